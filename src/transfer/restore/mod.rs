//! Loads RDB files into a cluster of any shape. Nothing is written until all of them have been read once.

mod append_only;
mod archive;
mod folder;
mod load;
mod options;
mod part;
mod preflight;
mod survey;

pub use self::archive::{Archive, node_ids_of_backup};
pub use self::load::load;
pub use self::options::Options;
pub use self::preflight::check;
pub use self::survey::Survey;
