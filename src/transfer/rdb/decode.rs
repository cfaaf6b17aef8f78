//! Reads the elements of a payload, a page at a time.

use super::input::{Input, RdbError};
use super::opcodes::AUXILIARY;
use super::{packed, payload, stream, template};
use crate::node::value::{Element, Outline, PAGE_BYTES, PAGE_ELEMENTS, StreamDigest, in_rows, parse};
use crate::topology::{KeyType, Product};

/// A list's node that is one large item, not a listpack.
const PLAIN_NODE: u64 = 1;

pub struct Decoder<'a> {
    pub outline: Outline,
    input: Input<&'a [u8]>,
    /// The RDB type.
    encoding: u8,
    /// How many more times [`Self::read_unit`] has something to read.
    units: u64,
    /// What Redis counts a hash's field TTLs from.
    earliest_expiry: i64,
    /// Elements that were read, and are not yet in a page.
    waiting: std::vec::IntoIter<Element>,
}

/// The type of a payload whose elements can be read.
pub fn type_of(payload: &[u8]) -> Option<KeyType> {
    let product = Product::of_rdb_version(payload::version(payload)?);
    Some(match (*payload.first()?, product) {
        (0, _) => KeyType::String,
        (1 | 10 | 14 | 18, _) => KeyType::List,
        (2 | 11 | 20, _) => KeyType::Set,
        (3 | 5 | 12 | 17, _) => KeyType::SortedSet,
        (4 | 13 | 16, _) | (22, Product::Valkey) | (24 | 25 | 29 | 31, Product::Redis) => KeyType::Hash,
        (15 | 19 | 21, _) | (26 | 27, Product::Redis) => KeyType::Stream,
        _ => return None,
    })
}

/// `None` unless the payload is a stream that we can read.
pub fn stream_digest(payload: &[u8]) -> Option<StreamDigest> {
    Some(Decoder::open(payload).ok()??.outline.stream?.digest())
}

/// Whether it is in an encoding of a hash whose fields may have TTLs.
pub fn may_have_field_ttls(payload: &[u8]) -> bool {
    type_of(payload) == Some(KeyType::Hash) && matches!(payload.first(), Some(22 | 24 | 25))
}

impl<'a> Decoder<'a> {
    /// `None` for an encoding that only a server can read.
    pub fn open(payload: &'a [u8]) -> Result<Option<Self>, RdbError> {
        let (Some(kind), [encoding, value @ ..]) = (type_of(payload), payload::body(payload)) else {
            return Ok(None);
        };
        let mut input = Input::of(value);
        let stream =
            stream::generation(*encoding).map(|generation| stream::state(&mut Input::of(value), generation));
        let earliest_expiry =
            if matches!(encoding, 24 | 25) { i64::from_le_bytes(input.array()?) } else { 0 };
        let is_one_unit = matches!(encoding, 0 | 10..=13 | 16 | 17 | 20 | 25 | 29 | 31);
        let mut decoder = Self {
            outline: Outline { kind, stream: stream.transpose()? },
            units: if is_one_unit { 1 } else { input.length()? },
            input,
            encoding: *encoding,
            earliest_expiry,
            waiting: Vec::new().into_iter(),
        };
        if kind == KeyType::String {
            decoder.fill()?;
        }
        Ok(Some(decoder))
    }

    /// How much is left of a string. `None` for another type.
    pub fn string_length(&self) -> Option<u64> {
        let pieces = self.waiting.as_slice().iter();
        (self.outline.kind == KeyType::String).then(|| pieces.map(|piece| piece.byte_count() as u64).sum())
    }

    fn fill(&mut self) -> Result<(), RdbError> {
        self.units -= 1;
        self.waiting = self.read_unit()?.ok_or_else(|| self.input.invalid("a value"))?.into_iter();
        Ok(())
    }

    /// `None` after the last page.
    pub fn next_page(&mut self) -> Result<Option<Vec<Element>>, RdbError> {
        let (mut page, mut bytes) = (Vec::new(), 0);
        while page.len() < PAGE_ELEMENTS && bytes < PAGE_BYTES {
            if let Some(element) = self.waiting.next() {
                bytes += element.byte_count();
                page.push(element);
            } else if self.units > 0 {
                self.fill()?;
            } else if self.outline.kind == KeyType::Stream || self.input.is_at_end() {
                break;
            } else if self.input.byte()? == AUXILIARY {
                // KeyDB adds the time of the key's last change, which RESTORE passes over.
                self.input.skip_strings(2)?;
            } else {
                return Err(self.input.invalid("a value's length"));
            }
        }
        Ok((!page.is_empty()).then_some(page))
    }

    /// One element, or one packed string of them. `None` if that is damaged.
    fn read_unit(&mut self) -> Result<Option<Vec<Element>>, RdbError> {
        let (input, kind) = (&mut self.input, self.outline.kind);
        let one = |element| Ok(Some(vec![element]));
        let words = match self.encoding {
            // An empty string is one empty piece.
            0 => input.string().map(|text| match text.len() {
                ..=PAGE_BYTES => Some(vec![text]),
                _ => Some(text.chunks(PAGE_BYTES).map(<[u8]>::to_vec).collect()),
            })?,
            1 | 2 => return one(Element::Plain(input.string()?)),
            3 => Some(vec![input.string()?, input.score_as_text()?]),
            4 => {
                return one(Element::Field {
                    name: input.string()?,
                    value: input.string()?,
                    expires_at: None,
                });
            }
            5 => {
                return one(Element::Scored {
                    member: input.string()?,
                    score: f64::from_le_bytes(input.array()?),
                });
            }
            10 | 12..=14 => packed::ziplist(&input.packed_string()?),
            11 => packed::intset(&input.packed_string()?),
            16 | 17 | 20 => packed::listpack(&input.packed_string()?),
            18 => match input.length()? {
                PLAIN_NODE => Some(vec![input.string()?]),
                _ => packed::listpack(&input.packed_string()?),
            },
            22 => {
                let (name, value, time) =
                    (input.string()?, input.string()?, i64::from_le_bytes(input.array()?));
                return one(Element::Field { name, value, expires_at: (time >= 0).then_some(time) });
            }
            24 => {
                let later = input.length()?.checked_sub(1);
                let expires_at = later.map(|later| self.earliest_expiry.saturating_add_unsigned(later));
                return one(Element::Field { name: input.string()?, value: input.string()?, expires_at });
            }
            25 => {
                let field = |[name, value, time]: [Vec<u8>; 3]| {
                    Some(Element::Field {
                        name,
                        value,
                        expires_at: Some(parse(&time)?).filter(|&time| time != 0),
                    })
                };
                return Ok(packed::listpack(&input.packed_string()?).and_then(|words| in_rows(words, field)));
            }
            29 | 31 => template::names_and_values(input, self.encoding)?,
            _ => {
                let (base, node) = (input.string()?, input.packed_string()?);
                return Ok(stream::entries(&base, &node, |bytes| {
                    input.require_fit("a decoded value", bytes).is_ok()
                }));
            }
        };
        Ok(words.and_then(|words| Element::from_words(kind, words)))
    }
}
