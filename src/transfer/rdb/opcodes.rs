//! The bytes that start those records of an RDB file which are not keys.

pub const TEMPLATE: u8 = 242;
/// Redis: what modules attach to the next key. Valkey: a running slot import.
pub const KEY_META_OR_SLOT_IMPORT: u8 = 243;
pub const SLOT_INFO: u8 = 244;
pub const FUNCTION: u8 = 245;
pub const MODULE_DATA: u8 = 247;
pub const IDLE_TIME: u8 = 248;
pub const FREQUENCY: u8 = 249;
pub const AUXILIARY: u8 = 250;
pub const TABLE_SIZES: u8 = 251;
pub const EXPIRY_MILLISECONDS: u8 = 252;
pub const EXPIRY_SECONDS: u8 = 253;
pub const DATABASE: u8 = 254;
pub const END: u8 = 255;
