//! Reads one value of any size, a page at a time.

use redis::Value;

use super::Reader;
use crate::error::{Cause, NodeError};
use crate::net::command;
use crate::node::value::{Element, Outline, PAGE_BYTES, PAGE_ELEMENTS, StreamId, Summary};
use crate::topology::KeyType;
use crate::transfer::setback::Setback;

/// The first page is small, in case the elements are larger than the key's size suggests.
const FIRST_ELEMENTS: u64 = 16;
/// What HPEXPIRETIME answers for a missing field.
const GONE: i64 = -2;

pub struct Pages<'a> {
    key: &'a [u8],
    pub outline: Outline,
    /// The value's length when the reading began.
    pub length: u64,
    /// How much of a length has been read.
    pub read: u64,
    /// A cursor, an index or a stream's ID. `None` at the end.
    position: Option<u128>,
    /// The mean, by the key's size, and by the last page.
    element_bytes: (u64, u64),
    most_elements: u64,
}

impl Reader {
    /// Sets the expiry time of each field that has one, and [`GONE`] for one that is missing.
    pub fn add_field_expiries(&mut self, key: &[u8], fields: &mut [Element]) -> Result<(), NodeError> {
        let names = Vec::from_iter(fields.iter().filter_map(|field| match field {
            Element::Field { name, .. } => Some(&name[..]),
            _ => None,
        }));
        let mut times = Vec::new();
        if self.has_field_ttls && !names.is_empty() {
            times = self.router.ask(key, command!("HPEXPIRETIME", key, "FIELDS", names.len(), &names))?;
        }
        times.resize(fields.len(), -1);
        for (field, time) in fields.iter_mut().zip(times) {
            if let Element::Field { expires_at, .. } = field {
                *expires_at = (time != -1).then_some(time);
            }
        }
        Ok(())
    }

    /// Reads a whole value, and keeps only its summary.
    pub fn summarize(&mut self, key: &[u8], kind: KeyType, bytes: u64) -> Result<Summary, Setback> {
        let mut pages = Pages::open(self, key, kind, bytes)?;
        let mut summary = Summary::new(&pages.outline);
        while let Some(page) = pages.next_page(self)? {
            summary.add(&page);
        }
        Ok(summary)
    }
}

impl<'a> Pages<'a> {
    /// `bytes` is the memory that the key takes.
    pub fn open(reader: &mut Reader, key: &'a [u8], kind: KeyType, bytes: u64) -> Result<Self, Setback> {
        // The groups come first, so that none is ahead of the entries that are then read.
        let stream = match kind {
            KeyType::Stream => Some(reader.stream_states(&[key])?.pop().flatten().ok_or(Setback::Changed)?),
            _ => None,
        };
        let length: u64 = reader.router.ask(key, command!(kind.length_command(), key))?;
        let is_string = kind == KeyType::String;
        Ok(Self {
            key,
            outline: Outline { kind, stream },
            length,
            read: 0,
            position: Some(0),
            element_bytes: (if is_string { 1 } else { bytes / length.max(1) }, 1),
            most_elements: if is_string { PAGE_BYTES as u64 } else { FIRST_ELEMENTS },
        })
    }

    /// Some elements, perhaps none. `None` after the last page.
    pub fn next_page(&mut self, reader: &mut Reader) -> Result<Option<Vec<Element>>, Setback> {
        let Some(position) = self.position else { return Ok(None) };
        let bytes = reader.limits.batch_bytes()?.min(PAGE_BYTES as u64);
        let count = (bytes / self.element_bytes.0.max(self.element_bytes.1)).clamp(1, self.most_elements);
        let (kind, (next, page)) = (self.outline.kind, self.read_from(reader, position, count)?);
        self.position = next;
        let Some(mut page) = page else {
            let address = reader.router.owner_of(self.key).cloned().ok_or(Setback::Changed)?;
            return Err(NodeError {
                address,
                cause: Cause::Malformed("a page of a value is not of its type".to_owned()),
            }
            .into());
        };
        reader.add_field_expiries(self.key, &mut page)?;
        page.retain(|element| !matches!(element, Element::Field { expires_at: Some(GONE), .. }));
        let length: u64 = page.iter().map(|element| element.length_in(kind)).sum();
        self.read += length;
        self.element_bytes.1 =
            (page.iter().map(Element::byte_count).sum::<usize>() as u64 / length.max(1)).max(1);
        self.most_elements = self.most_elements.max((self.most_elements * 2).min(PAGE_ELEMENTS as u64));
        Ok(Some(page))
    }

    /// Gives the next position, and the elements unless the reply makes no sense. It goes no further than the
    /// value did at first, since a value may grow faster than it is read.
    fn read_from(
        &self,
        reader: &mut Reader,
        position: u128,
        count: u64,
    ) -> Result<(Option<u128>, Option<Vec<Element>>), NodeError> {
        let (key, kind, end) = (self.key, self.outline.kind, position.saturating_add(count.into()));
        let next_index = (end < self.length.into()).then_some(end);
        let scan = match kind {
            KeyType::String | KeyType::List => {
                let name = if kind == KeyType::String { "GETRANGE" } else { "LRANGE" };
                return Ok((
                    next_index,
                    Element::from_reply(
                        kind,
                        reader.router.ask(key, command!(name, key, position, end - 1))?,
                    ),
                ));
            }
            KeyType::Stream => {
                let last_id =
                    self.outline.stream.as_ref().map_or_else(StreamId::default, |state| state.last_id);
                let range = command!("XRANGE", key, StreamId(position), last_id, "COUNT", count);
                let entries = Element::from_reply(kind, reader.router.ask(key, range)?);
                let next = match entries.as_ref().and_then(|entries| entries.last()) {
                    Some(&Element::Entry { id, .. }) if (position..last_id.0).contains(&id.0) => {
                        Some(id.0 + 1)
                    }
                    _ => None,
                };
                return Ok((next, entries));
            }
            KeyType::Set => "SSCAN",
            KeyType::SortedSet => "ZSCAN",
            KeyType::Hash => "HSCAN",
        };
        let (cursor, words): (u64, Value) =
            reader.router.ask(key, command!(scan, key, position, "COUNT", count))?;
        Ok(((cursor != 0).then_some(cursor.into()), Element::from_reply(kind, words)))
    }
}
