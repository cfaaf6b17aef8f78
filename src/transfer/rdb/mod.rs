//! RDB files, and the payloads of DUMP and RESTORE.

pub mod decode;
pub mod encode;
mod input;
mod lzf;
mod opcodes;
mod packed;
pub mod payload;
mod stream;
mod template;
#[cfg(test)]
mod tests;
mod value;
mod walker;

pub use input::{CRC64, Damage, RdbError};
pub use opcodes::END;
pub use walker::{Entry, Record, Walker, starts_like_rdb};
