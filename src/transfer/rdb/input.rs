//! The bytes of an RDB file, with its encodings of lengths and strings.

use std::io::{self, Read};

use crc_fast::{CrcAlgorithm, Digest};
use indicatif::HumanBytes;

use super::lzf;
use crate::net::within_memory_cap;
use crate::node::value::Element;

/// The checksum of files and of payloads.
pub const CRC64: CrcAlgorithm = CrcAlgorithm::Crc64Redis;
pub const TIME_BYTES: u64 = 8;

const BUFFER_BYTES: usize = 256 << 10;
/// Of a key, a group, a consumer or a function library.
const MOST_NAME_BYTES: u64 = 64 << 20;
/// Eight times what a server takes by default.
const MOST_STRING_BYTES: u64 = 4 << 30;
/// Of a value as it lies in the file, and of what is decoded from one value at a time.
const MOST_VALUE_BYTES: u64 = 16 << 30;

#[derive(Debug, thiserror::Error)]
#[error("{damage}, at offset {offset}")]
pub struct RdbError {
    pub offset: u64,
    pub damage: Damage,
}

#[derive(Debug, thiserror::Error)]
pub enum Damage {
    #[error("it does not start like an RDB file")]
    NotRdb,
    #[error("its RDB version {0} is newer than any that this program knows")]
    TooNew(u16),
    #[error("it has a value of the unknown type {0}")]
    UnknownType(u8),
    #[error("it is cut short, or a length is damaged")]
    CutShort,
    #[error("{0} is damaged")]
    Invalid(&'static str),
    #[error("it is an append-only file, and commands follow its RDB part")]
    AppendOnly,
    #[error("another RDB file follows its end")]
    Concatenated,
    #[error("{what} takes at least {}, and the limit is {}", HumanBytes(*.bytes), HumanBytes(*.limit))]
    Excessive { what: &'static str, bytes: u64, limit: u64 },
    #[error("it fails its checksum")]
    Checksum,
    #[error("it cannot be read: {0}")]
    Unreadable(io::Error),
}

/// What stands where a string's length may.
enum Prefix {
    Length(u64),
    Integer { bytes: u64 },
    Compressed,
}

pub struct Input<R> {
    reader: R,
    length: u64,
    buffer: Vec<u8>,
    /// Of the buffer's first byte, in the file.
    base: u64,
    position: usize,
    /// Covers the file up to `base`.
    digest: Digest,
    kept: Option<Vec<u8>>,
    /// Where the present record began, and the memory that has been decoded from it.
    record: (u64, u64),
    most_value_bytes: u64,
}

impl<'a> Input<&'a [u8]> {
    pub fn of(bytes: &'a [u8]) -> Self {
        Self::new(bytes, bytes.len() as u64)
    }
}

impl<R: Read> Input<R> {
    pub fn new(reader: R, length: u64) -> Self {
        Self {
            reader,
            length,
            buffer: Vec::new(),
            base: 0,
            position: 0,
            digest: Digest::new(CRC64),
            kept: None,
            record: (0, 0),
            most_value_bytes: within_memory_cap(MOST_VALUE_BYTES, 2),
        }
    }

    pub fn offset(&self) -> u64 {
        self.base + self.position as u64
    }

    pub fn is_at_end(&self) -> bool {
        self.offset() >= self.length
    }

    fn error(&self, damage: Damage) -> RdbError {
        RdbError { offset: self.offset(), damage }
    }

    pub fn invalid(&self, what: &'static str) -> RdbError {
        self.error(Damage::Invalid(what))
    }

    /// Starts the count towards the limit on one value anew.
    pub fn begin_record(&mut self) {
        self.record = (self.offset(), 0);
    }

    /// Fails if this many bytes are more than one value may take in memory.
    pub fn require_fit(&self, what: &'static str, bytes: u64) -> Result<(), RdbError> {
        self.require_below(what, bytes, self.most_value_bytes)
    }

    fn require_below(&self, what: &'static str, bytes: u64, limit: u64) -> Result<(), RdbError> {
        let limit = limit.min(self.most_value_bytes);
        if bytes <= limit { Ok(()) } else { Err(self.error(Damage::Excessive { what, bytes, limit })) }
    }

    /// Counts memory that the present record is decoded into.
    pub fn hold(&mut self, bytes: usize) -> Result<(), RdbError> {
        self.record.1 = self.record.1.saturating_add(bytes as u64);
        self.require_fit("a decoded value", self.record.1)
    }

    /// False at the end.
    fn refill(&mut self) -> Result<bool, RdbError> {
        self.digest.update(&self.buffer);
        (self.base, self.position) = (self.offset(), 0);
        self.buffer.clear();
        match self.reader.by_ref().take(BUFFER_BYTES as u64).read_to_end(&mut self.buffer) {
            Ok(bytes) => Ok(bytes > 0),
            Err(error) => Err(self.error(Damage::Unreadable(error))),
        }
    }

    fn take(&mut self, mut count: u64, mut sink: impl FnMut(&[u8])) -> Result<(), RdbError> {
        if count > self.length.saturating_sub(self.offset()) {
            return Err(self.error(Damage::CutShort));
        }
        self.require_fit("a value", (self.offset() - self.record.0).saturating_add(count))?;
        while count > 0 {
            if self.position == self.buffer.len() && !self.refill()? {
                return Err(self.error(Damage::CutShort));
            }
            let piece = &self.buffer[self.position..];
            let piece = &piece[..count.min(piece.len() as u64) as usize];
            sink(piece);
            self.kept.iter_mut().for_each(|kept| kept.extend_from_slice(piece));
            self.position += piece.len();
            count -= piece.len() as u64;
        }
        Ok(())
    }

    /// Appends to `out`, as they are, the bytes that `walk` passes over.
    pub fn keeping<T>(
        &mut self,
        out: Option<&mut Vec<u8>>,
        walk: impl FnOnce(&mut Self) -> Result<T, RdbError>,
    ) -> Result<T, RdbError> {
        let Some(out) = out else { return walk(self) };
        self.kept = Some(std::mem::take(out));
        let outcome = walk(self);
        *out = self.kept.take().unwrap_or_default();
        outcome
    }

    pub fn skip(&mut self, count: u64) -> Result<(), RdbError> {
        self.take(count, |_| {})
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], RdbError> {
        let (mut bytes, mut filled) = ([0; N], 0);
        self.take(N as u64, |piece| {
            bytes[filled..filled + piece.len()].copy_from_slice(piece);
            filled += piece.len();
        })?;
        Ok(bytes)
    }

    pub fn byte(&mut self) -> Result<u8, RdbError> {
        self.array().map(|[byte]| byte)
    }

    fn prefix(&mut self) -> Result<Prefix, RdbError> {
        Ok(match self.byte()? {
            short @ 0x00..0x40 => Prefix::Length(short.into()),
            high @ 0x40..0x80 => Prefix::Length(u16::from_be_bytes([high - 0x40, self.byte()?]).into()),
            0x80 => Prefix::Length(u32::from_be_bytes(self.array()?).into()),
            0x81 => Prefix::Length(u64::from_be_bytes(self.array()?)),
            width @ 0xc0..=0xc2 => Prefix::Integer { bytes: 1 << (width - 0xc0) },
            0xc3 => Prefix::Compressed,
            _ => return Err(self.invalid("a length")),
        })
    }

    pub fn length(&mut self) -> Result<u64, RdbError> {
        match self.prefix()? {
            Prefix::Length(length) => Ok(length),
            _ => Err(self.invalid("a length")),
        }
    }

    pub fn skip_lengths(&mut self, count: usize) -> Result<(), RdbError> {
        (0..count).try_for_each(|_| self.length().map(drop))
    }

    pub fn skip_strings(&mut self, count: u64) -> Result<(), RdbError> {
        self.require_fit("a value", count)?;
        (0..count).try_for_each(|_| {
            let bytes = match self.prefix()? {
                Prefix::Length(bytes) | Prefix::Integer { bytes } => bytes,
                Prefix::Compressed => self.compressed_lengths(MOST_STRING_BYTES)?.0,
            };
            self.require_string(bytes, MOST_STRING_BYTES).and_then(|()| self.skip(bytes))
        })
    }

    /// A file that is known to end sooner is damaged, whatever the limit.
    fn require_string(&self, bytes: u64, limit: u64) -> Result<(), RdbError> {
        if bytes > self.length.saturating_sub(self.offset()) {
            return Err(self.error(Damage::CutShort));
        }
        self.require_below(if limit <= MOST_NAME_BYTES { "a name" } else { "a string" }, bytes, limit)
    }

    /// As it lies in the file, and once it is expanded. Only the server expands most strings, so our own memory does not
    /// bound the latter here.
    fn compressed_lengths(&mut self, limit: u64) -> Result<(u64, u64), RdbError> {
        match (self.length()?, self.length()?) {
            (_, bytes) if bytes > limit => {
                Err(self.error(Damage::Excessive { what: "a compressed string", bytes, limit }))
            }
            lengths => Ok(lengths),
        }
    }

    /// A count, and that many of something. Each takes a byte at least.
    pub fn repeat(
        &mut self,
        mut each: impl FnMut(&mut Self) -> Result<(), RdbError>,
    ) -> Result<(), RdbError> {
        (0..self.count()?).try_for_each(|_| each(self))
    }

    /// A number of things that follow.
    pub fn count(&mut self) -> Result<u64, RdbError> {
        self.length().and_then(|count| self.require_fit("a value", count).map(|()| count))
    }

    fn string_into(&mut self, out: &mut Vec<u8>, limit: u64) -> Result<(), RdbError> {
        out.clear();
        let number = match self.prefix()? {
            Prefix::Length(bytes) => {
                self.require_string(bytes, limit)?;
                return self.take(bytes, |piece| out.extend_from_slice(piece));
            }
            Prefix::Integer { bytes: 1 } => i8::from_le_bytes(self.array()?).into(),
            Prefix::Integer { bytes: 2 } => i16::from_le_bytes(self.array()?).into(),
            Prefix::Integer { .. } => i32::from_le_bytes(self.array()?),
            Prefix::Compressed => {
                let ((packed_bytes, bytes), mut packed) = (self.compressed_lengths(limit)?, Vec::new());
                self.require_fit("a compressed string", bytes)?;
                self.require_string(packed_bytes, limit)?;
                self.take(packed_bytes, |piece| packed.extend_from_slice(piece))?;
                return lzf::expand(&packed, bytes, out).ok_or_else(|| self.invalid("a compressed string"));
            }
        };
        out.extend(number.to_string().bytes());
        Ok(())
    }

    pub fn string(&mut self) -> Result<Vec<u8>, RdbError> {
        let mut text = Vec::new();
        self.string_into(&mut text, MOST_STRING_BYTES).map(|()| text)
    }

    /// A string of packed elements. Each of its bytes may become an element.
    pub fn packed_string(&mut self) -> Result<Vec<u8>, RdbError> {
        let packed = self.string()?;
        self.require_fit("a decoded value", packed.len().saturating_mul(size_of::<Element>() / 2) as u64)
            .map(|()| packed)
    }

    pub fn name_into(&mut self, out: &mut Vec<u8>) -> Result<(), RdbError> {
        self.string_into(out, within_memory_cap(MOST_NAME_BYTES, 16))
    }

    pub fn name(&mut self) -> Result<Vec<u8>, RdbError> {
        let mut name = Vec::new();
        self.name_into(&mut name).map(|()| name)
    }

    /// A score of a sorted set that has them as text.
    pub fn score_as_text(&mut self) -> Result<Vec<u8>, RdbError> {
        let mut text = Vec::new();
        match self.byte()? {
            253 => text.extend(b"nan"),
            254 => text.extend(b"inf"),
            255 => text.extend(b"-inf"),
            length => self.take(length.into(), |piece| text.extend_from_slice(piece))?,
        }
        Ok(text)
    }

    /// Reads all that is left. Gives its first few bytes, and how many there are in all.
    pub fn rest(&mut self) -> Result<(Vec<u8>, u64), RdbError> {
        const FEW: usize = 16;
        let (start, mut first) = (self.offset(), Vec::new());
        while self.position < self.buffer.len() || self.refill()? {
            first.extend(self.buffer[self.position..].iter().take(FEW - first.len()));
            self.position = self.buffer.len();
        }
        Ok((first, self.offset() - start))
    }

    /// Checks the file's checksum.
    pub fn verify_end(&mut self, has_checksum: bool) -> Result<(), RdbError> {
        let mut digest = self.digest;
        digest.update(&self.buffer[..self.position]);
        let failure = self.error(Damage::Checksum);
        // A server with `rdbchecksum no` writes zeroes.
        if !has_checksum || [0, digest.finalize()].contains(&u64::from_le_bytes(self.array()?)) {
            Ok(())
        } else {
            Err(failure)
        }
    }
}
