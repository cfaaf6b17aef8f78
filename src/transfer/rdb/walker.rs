//! Walks an RDB file, finding each value's bounds without decoding it.

use std::io::Read;

use super::input::{Damage, Input, RdbError};
use super::opcodes::*;
use super::template::{self, Templates};
use super::{payload, value};
use crate::node::value::{Marks, Usage};
use crate::topology::Product;

const FIRST_VERSION_WITH_CHECKSUM: u16 = 5;

const KEPT_PAYLOAD_BYTES: usize = 1 << 20;
const LIBRARY_OVERHEAD_BYTES: u64 = 128;

#[derive(Debug)]
pub enum Record<'a> {
    Key(Entry<'a>),
    /// A function library's source.
    Library(Vec<u8>),
    /// Data of a module that belongs to no key, and that no command can load.
    ModuleData {
        module: String,
    },
    /// KeyDB has given a member of the last key a TTL, which no payload carries.
    MemberTtl,
    /// The file is the base of an append-only file. The writes that came later are in other files.
    AppendOnlyBase,
    /// Bytes after the end. redis-cli leaves the tail of a longer file that it overwrites.
    Tail {
        bytes: u64,
    },
}

#[derive(Debug)]
pub struct Entry<'a> {
    pub database: u32,
    pub name: &'a [u8],
    pub marks: Marks,
    /// The oldest RDB version that has the value's encoding.
    pub version: u16,
    /// The module whose type it is.
    pub module: Option<String>,
    /// For RESTORE. Empty unless payloads were asked for.
    pub payload: Vec<u8>,
    pub bytes: u64,
}

pub fn starts_like_rdb(bytes: &[u8]) -> bool {
    bytes.starts_with(b"REDIS0") || bytes.starts_with(b"VALKEY")
}

pub struct Walker<R> {
    input: Input<R>,
    product: Product,
    version: u16,
    wants_payloads: bool,
    database: u32,
    is_preamble: bool,
    has_ended: bool,
    templates: Templates,
    library_bytes: u64,
    name: Vec<u8>,
    payload: Vec<u8>,
}

impl<R: Read> Walker<R> {
    /// `length` is the file's, or more if that is not known. Memory is taken only as bytes arrive.
    pub fn new(reader: R, length: u64, wants_payloads: bool) -> Result<Self, RdbError> {
        let mut input = Input::new(reader, length);
        let header: [u8; 9] = input.array().map_err(|error| match error.damage {
            Damage::Unreadable(_) => error,
            _ => RdbError { offset: 0, damage: Damage::NotRdb },
        })?;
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
            has_ended: false,
            templates: Templates::default(),
            library_bytes: 0,
            name: Vec::new(),
            payload: Vec::new(),
        })
    }

    /// `None` at the end, once the checksum has been verified.
    pub fn next_record(&mut self) -> Result<Option<Record<'_>>, RdbError> {
        let (mut expires_at, mut usage) = (None, None);
        self.payload.clear();

        while !self.has_ended {
            let input = &mut self.input;
            // What modules attach to a key is part of its payload.
            if self.payload.is_empty() {
                input.begin_record();
            }
            match input.byte()? {
                END => return self.end(),
                DATABASE => {
                    self.database =
                        input.length()?.try_into().map_err(|_| input.invalid("a database number"))?
                }
                EXPIRY_SECONDS => expires_at = Some(i64::from(i32::from_le_bytes(input.array()?)) * 1000),
                EXPIRY_MILLISECONDS => expires_at = Some(i64::from_le_bytes(input.array()?)),
                TABLE_SIZES => input.skip_lengths(2)?,
                AUXILIARY => match (&input.name()?[..], &input.name()?[..]) {
                    (b"aof-preamble", b"1") => self.is_preamble = true,
                    (b"keydb-subexpire-when", _) => return Ok(Some(Record::MemberTtl)),
                    (b"aof-base", b"1") => return Ok(Some(Record::AppendOnlyBase)),
                    _ => {}
                },
                FREQUENCY => usage = Some(Usage::Frequency(input.byte()?)),
                IDLE_TIME => usage = Some(Usage::IdleSeconds(input.length()?)),
                SLOT_INFO => input.skip_lengths(3)?,
                FUNCTION => {
                    let code = input.name()?;
                    // Each is kept under its name, which may be as long as its code.
                    self.library_bytes += 2 * code.len() as u64 + LIBRARY_OVERHEAD_BYTES;
                    return input
                        .require_fit("the function code", self.library_bytes)
                        .map(|()| Some(Record::Library(code)));
                }
                MODULE_DATA => {
                    // A module that has nothing to keep may still write counts of 0.
                    if let (module, true) = value::skip_module(input)? {
                        return Ok(Some(Record::ModuleData { module }));
                    }
                }
                KEY_META_OR_SLOT_IMPORT if self.product == Product::Valkey => {
                    input.skip_strings(1)?;
                    input.repeat(|input| input.skip_lengths(2))?;
                }
                KEY_META_OR_SLOT_IMPORT => {
                    self.payload.push(KEY_META_OR_SLOT_IMPORT);
                    input.keeping(Some(&mut self.payload), value::skip_key_meta)?;
                }
                TEMPLATE if self.product == Product::Redis => self.templates.define(input)?,
                kind => {
                    return self
                        .entry(kind, Marks { expires_at, usage })
                        .map(|entry| Some(Record::Key(entry)));
                }
            }
        }
        Ok(None)
    }

    fn end(&mut self) -> Result<Option<Record<'_>>, RdbError> {
        self.input.verify_end(self.version >= FIRST_VERSION_WITH_CHECKSUM)?;
        self.has_ended = true;
        let (offset, (start, bytes)) = (self.input.offset(), self.input.rest()?);
        let damage = match &start[..] {
            [] => return Ok(None),
            [b'*', b'1'..=b'9', b'\r', b'\n', ..] => Damage::AppendOnly,
            _ if self.is_preamble => Damage::AppendOnly,
            _ if starts_like_rdb(&start) => Damage::Concatenated,
            _ => return Ok(Some(Record::Tail { bytes })),
        };
        Err(RdbError { offset, damage })
    }

    fn entry(&mut self, kind: u8, marks: Marks) -> Result<Entry<'_>, RdbError> {
        let (input, product) = (&mut self.input, self.product);
        let unknown = || RdbError { offset: input.offset() - 1, damage: Damage::UnknownType(kind) };
        let oldest = product.oldest_rdb_version_with(kind).ok_or_else(unknown)?;
        let version = if self.payload.is_empty() { oldest } else { self.version };
        input.name_into(&mut self.name)?;
        let start = input.offset();
        let module = if template::refers_to_one(kind) {
            self.templates.expand(input, kind, &mut self.payload).map(|()| None)?
        } else {
            self.payload.push(kind);
            input
                .keeping(self.wants_payloads.then_some(&mut self.payload), |input| value::skip(input, kind))?
        };
        let payload = match self.wants_payloads {
            true => {
                payload::seal(&mut self.payload, version);
                // A large one is handed over, not copied. Several files are read at once, and none keeps room for it.
                if self.payload.len() > KEPT_PAYLOAD_BYTES {
                    std::mem::take(&mut self.payload)
                } else {
                    self.payload.clone()
                }
            }
            false => Vec::new(),
        };
        let bytes = input.offset() - start;
        Ok(Entry { database: self.database, name: &self.name, marks, version, module, payload, bytes })
    }
}
