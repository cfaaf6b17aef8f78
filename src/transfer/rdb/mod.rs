//! Walks an RDB file, finding each value's bounds without decoding it.

mod input;
mod lzf;
pub mod payload;
mod template;
#[cfg(test)]
mod tests;
mod value;

use std::io::Read;

use crate::topology::Product;
use input::Input;
use template::Templates;

pub use input::{Damage, RdbError};

const TEMPLATE: u8 = 242;
/// Redis: what modules attach to the next key. Valkey: a running slot import.
const KEY_META_OR_SLOT_IMPORT: u8 = 243;
const SLOT_INFO: u8 = 244;
const FUNCTION: u8 = 245;
const MODULE_DATA: u8 = 247;
const IDLE_TIME: u8 = 248;
const FREQUENCY: u8 = 249;
const AUXILIARY: u8 = 250;
const TABLE_SIZES: u8 = 251;
const EXPIRY_MILLISECONDS: u8 = 252;
const EXPIRY_SECONDS: u8 = 253;
const DATABASE: u8 = 254;
pub const END: u8 = 255;
const FIRST_VERSION_WITH_CHECKSUM: u16 = 5;
/// Several files are read at once, and each must not hold on to room for its largest value.
const KEPT_PAYLOAD_BYTES: usize = 1 << 20;

#[derive(Debug)]
pub enum Record<'a> {
    Key(Entry<'a>),
    /// A function library's source.
    Library(Vec<u8>),
    /// Data of a module that belongs to no key, and that no command can load.
    ModuleData {
        module: String,
    },
}

#[derive(Debug)]
pub struct Entry<'a> {
    pub database: u32,
    pub name: &'a [u8],
    /// In milliseconds since 1970.
    pub expires_at: Option<i64>,
    /// The oldest RDB version that has the value's encoding.
    pub version: u16,
    /// The module whose type it is.
    pub module: Option<String>,
    /// For RESTORE. Empty unless payloads were asked for.
    pub payload: &'a [u8],
    pub bytes: u64,
}

pub struct Walker<R> {
    input: Input<R>,
    product: Product,
    version: u16,
    wants_payloads: bool,
    database: u32,
    is_preamble: bool,
    templates: Templates,
    name: Vec<u8>,
    payload: Vec<u8>,
}

impl<R: Read> Walker<R> {
    /// `length` is the file's, against which every length in it is checked before memory is taken.
    pub fn new(reader: R, length: u64, wants_payloads: bool) -> Result<Self, RdbError> {
        let mut input = Input::new(reader, length);
        let header: [u8; 9] = input.array().map_err(|_| RdbError { offset: 0, damage: Damage::NotRdb })?;
        let (product, digits) = match (header.strip_prefix(b"REDIS"), header.strip_prefix(b"VALKEY")) {
            (Some(digits), _) => (Product::Redis, digits),
            (_, digits) => (Product::Valkey, digits.unwrap_or_default()),
        };
        let version = std::str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok());
        let version = version.ok_or(RdbError { offset: 0, damage: Damage::NotRdb })?;
        if version > product.newest_rdb_version() {
            return Err(RdbError { offset: 0, damage: Damage::TooNew(version) });
        }
        Ok(Self {
            input,
            product,
            version,
            wants_payloads,
            database: 0,
            is_preamble: false,
            templates: Templates::default(),
            name: Vec::new(),
            payload: Vec::new(),
        })
    }

    /// `None` at the end, once the checksum has been verified.
    pub fn next_record(&mut self) -> Result<Option<Record<'_>>, RdbError> {
        let mut expires_at = None;
        self.payload.clear();
        self.payload.shrink_to(KEPT_PAYLOAD_BYTES);
        loop {
            let input = &mut self.input;
            match input.byte()? {
                END => return self.end().map(|()| None),
                DATABASE => {
                    self.database =
                        input.length()?.try_into().map_err(|_| input.invalid("a database number"))?
                }
                EXPIRY_SECONDS => expires_at = Some(i64::from(i32::from_le_bytes(input.array()?)) * 1000),
                EXPIRY_MILLISECONDS => expires_at = Some(i64::from_le_bytes(input.array()?)),
                TABLE_SIZES => input.skip_lengths(2)?,
                AUXILIARY => {
                    self.is_preamble |= [input.string()?, input.string()?] == [&b"aof-preamble"[..], b"1"]
                }
                FREQUENCY => input.skip(1)?,
                IDLE_TIME => input.skip_lengths(1)?,
                SLOT_INFO => input.skip_lengths(3)?,
                FUNCTION => return Ok(Some(Record::Library(input.string()?))),
                MODULE_DATA => return Ok(Some(Record::ModuleData { module: value::skip_module(input)? })),
                KEY_META_OR_SLOT_IMPORT if self.product == Product::Valkey => {
                    input.skip_strings(1)?;
                    input.repeat(|input| input.skip_lengths(2))?;
                }
                KEY_META_OR_SLOT_IMPORT => {
                    self.payload.push(KEY_META_OR_SLOT_IMPORT);
                    input.keeping(Some(&mut self.payload), value::skip_key_meta)?;
                }
                TEMPLATE if self.product == Product::Redis => self.templates.define(input)?,
                kind => return self.entry(kind, expires_at).map(|entry| Some(Record::Key(entry))),
            }
        }
    }

    fn end(&mut self) -> Result<(), RdbError> {
        self.input.verify_end(self.version >= FIRST_VERSION_WITH_CHECKSUM)?;
        if self.is_preamble && !self.input.is_at_end() {
            return Err(RdbError { offset: self.input.offset(), damage: Damage::AppendOnly });
        }
        Ok(())
    }

    fn entry(&mut self, kind: u8, expires_at: Option<i64>) -> Result<Entry<'_>, RdbError> {
        let (input, product) = (&mut self.input, self.product);
        let unknown = || RdbError { offset: input.offset() - 1, damage: Damage::UnknownType(kind) };
        let oldest = product.oldest_rdb_version_with(kind).ok_or_else(unknown)?;
        let version = if self.payload.is_empty() { oldest } else { self.version };
        input.string_into(&mut self.name)?;
        let start = input.offset();
        let module = if template::refers_to_one(kind) {
            self.templates.expand(input, kind, &mut self.payload).map(|()| None)?
        } else {
            self.payload.push(kind);
            input
                .keeping(self.wants_payloads.then_some(&mut self.payload), |input| value::skip(input, kind))?
        };
        if self.wants_payloads {
            payload::seal(&mut self.payload, version);
        } else {
            self.payload.clear();
        }
        let bytes = input.offset() - start;
        Ok(Entry {
            database: self.database,
            name: &self.name,
            expires_at,
            version,
            module,
            payload: &self.payload,
            bytes,
        })
    }
}
