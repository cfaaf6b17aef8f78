//! Builds one value with ordinary commands, under a name of its own in the same slot, and renames it when it is whole.

use std::sync::LazyLock;
use std::time::Duration;

use redis::{Cmd, Value};

use super::stream::StreamRebuild;
use super::{Writer, Written};
use crate::cluster::Batch;
use crate::error::NodeError;
use crate::net::{Wait, command};
use crate::node::value::{Element, Marks, Outline, PAGE_BYTES, score_text};
use crate::topology::{Capability, KeyType, SLOT_COUNT, Slot};
use crate::transfer::Key;
use crate::transfer::setback::Setback;

const SUFFIX: &[u8] = b":redis-trib-partial";
/// What a killed run leaves expires this many milliseconds after its last piece.
const PARTIAL_LIFETIME: i64 = 3_600_000;
/// RENAME cannot run in an open slot. One that is being moved closes soon.
const OPEN_SLOT_PATIENCE: Duration = Duration::from_secs(2);
const SLOT_IS_OPEN: &str =
    "it must be built in pieces, which cannot be done while its slot is open. Run fix on the cluster";

/// For each slot, a number that hashes to it.
static TAGS: LazyLock<Vec<u32>> = LazyLock::new(|| {
    let mut tags = vec![0; SLOT_COUNT];
    (0..1 << 17).for_each(|number: u32| tags[Slot::of_key(number.to_string().as_bytes()).index()] = number);
    tags
});

/// Dropping it deletes what was not published.
pub struct Rebuild<'a> {
    writer: &'a mut Writer,
    key: &'a [u8],
    partial: Key,
    kind: KeyType,
    stream: Option<StreamRebuild>,
    /// The length that it must have, by what we have sent and the master has answered.
    length: u64,
    /// How many fields may expire before it is whole.
    expiring: u64,
    is_published: bool,
}

/// A name in the key's slot. It starts with the key if it can, so that the same ACL patterns cover it.
fn partial_name(key: &[u8]) -> Key {
    let (slot, name) = (Slot::of_key(key), [key, SUFFIX].concat());
    let tag = format!("{{{}}}", TAGS[slot.index()]).into_bytes();
    let keeps_start =
        [name.clone(), [&name[..], &tag].concat()].into_iter().find(|name| Slot::of_key(name) == slot);
    keeps_start.unwrap_or_else(|| [tag, name].concat())
}

/// Whether a key is one that is being built, or that a killed run has left to expire.
pub fn is_partial(key: &[u8]) -> bool {
    key.windows(SUFFIX.len()).any(|part| part == SUFFIX)
}

/// What a failure to write means for the value.
fn setback(error: NodeError) -> Setback {
    match error.code() {
        _ if error.is_denied() => Setback::Denied(error),
        Some("NOGROUP") => Setback::Lost(error.to_string()),
        Some("ERR") if error.refusal() == Some("ERR no such key") => Setback::Lost(error.to_string()),
        Some("TRYAGAIN") => Setback::Lost(SLOT_IS_OPEN.to_owned()),
        Some("ERR") => Setback::Unfit(error.to_string()),
        None if error.is_transient() => Setback::Lost(error.to_string()),
        _ => Setback::Fatal(error.into()),
    }
}

/// An open slot answers TRYAGAIN to a command on two keys, of which one is missing.
fn require_closed_slot(writer: &mut Writer, key: &[u8], partial: &[u8]) -> Result<(), Setback> {
    let mut wait = Wait::up_to(OPEN_SLOT_PATIENCE);
    loop {
        let mut batch = Batch::default();
        batch.is_sent_once = true;
        batch.push("EXISTS", partial, &[key]);
        match writer.router.query::<Value>(batch) {
            Err(error) if error.code() == Some("TRYAGAIN") && wait.again() => {}
            Err(error) if error.code() == Some("TRYAGAIN") => {
                return Err(Setback::Unfit(SLOT_IS_OPEN.to_owned()));
            }
            _ => return Ok(()),
        }
    }
}

impl<'a> Rebuild<'a> {
    pub fn begin(writer: &'a mut Writer, key: &'a [u8], outline: Outline) -> Result<Self, Setback> {
        if outline.kind == KeyType::Stream && !writer.has(Capability::Streams) {
            return Err(Setback::Unfit("it is a stream, which needs Redis 5".to_owned()));
        }
        let (partial, stream) = (partial_name(key), outline.stream.map(StreamRebuild::new).transpose()?);
        writer.unlink(&partial).map_err(setback)?;
        require_closed_slot(writer, key, &partial)?;
        let mut batch = Batch::of_single_writes();
        stream.iter().for_each(|_| StreamRebuild::push_creation(&mut batch, &partial));
        let mut rebuild = Self {
            writer,
            key,
            partial,
            kind: outline.kind,
            stream,
            length: 0,
            expiring: 0,
            is_published: false,
        };
        rebuild.send(batch)?;
        Ok(rebuild)
    }

    fn send(&mut self, mut batch: Batch) -> Result<Vec<Value>, Setback> {
        batch.add(self.key, command!("PEXPIRE", &self.partial, PARTIAL_LIFETIME));
        let bytes = batch.as_bytes().len() as u64;
        self.writer.limits.require_room_to_write(bytes)?;
        let limits = self.writer.size_limits;
        self.writer
            .router
            .query(batch)
            .map_err(|error| limits.explain(bytes, &error).map_or_else(|| setback(error), Setback::Unfit))
    }

    pub fn add(&mut self, mut elements: &[Element]) -> Result<(), Setback> {
        self.writer.require_field_ttls_fit(elements)?;
        while !elements.is_empty() {
            let mut bytes = 0;
            let fitting = elements.iter().take_while(|element| {
                bytes += element.byte_count();
                bytes <= 2 * PAGE_BYTES
            });
            let (now, later) = elements.split_at(fitting.count().max(1));
            self.add_batch(now)?;
            elements = later;
        }
        Ok(())
    }

    fn add_batch(&mut self, elements: &[Element]) -> Result<(), Setback> {
        let largest = elements.iter().map(Element::byte_count).max().unwrap_or(0);
        self.writer.size_limits.require_below("one of its elements", largest as u64)?;
        let (mut batch, added) = (
            Batch::of_single_writes(),
            elements.iter().map(|element| element.length_in(self.kind)).sum::<u64>(),
        );
        let (name, per_command) = match self.kind {
            KeyType::String => ("APPEND", 1),
            KeyType::List => ("RPUSH", elements.len()),
            KeyType::Set => ("SADD", elements.len()),
            KeyType::SortedSet => ("ZADD", elements.len()),
            KeyType::Hash => {
                ("HSET", if self.writer.has(Capability::HsetOfMany) { elements.len() } else { 1 })
            }
            KeyType::Stream => ("XADD", 1),
        };
        for elements in elements.chunks(per_command) {
            if let (Some(stream), [Element::Entry { id, .. }]) = (&mut self.stream, elements) {
                stream.push_stand_ins(&mut batch, &self.partial, Some(*id));
            }
            let texts = Vec::from_iter(elements.iter().map(leading_text));
            batch.push(name, &self.partial, &words_of(elements, &texts));
        }
        let additions = batch.len();
        self.push_field_expiries(&mut batch, elements);
        let counts = self.send(batch)?.into_iter().take(additions).map(|reply| match reply {
            Value::Int(count) => count.unsigned_abs(),
            _ => 0,
        });
        // A scan may give an element twice, so only the master knows how many were new.
        self.length = self.length.saturating_add(if self.kind.is_flat() {
            added
        } else {
            counts.fold(0, u64::saturating_add)
        });
        Ok(())
    }

    fn push_field_expiries(&mut self, batch: &mut Batch, elements: &[Element]) {
        let soon = self.writer.clock.now().saturating_add(PARTIAL_LIFETIME);
        for element in elements {
            if let Element::Field { name, expires_at: Some(time), .. } = element {
                let time = time.saturating_add(self.writer.shift);
                self.expiring += u64::from(time < soon);
                batch.add(&self.partial, command!("HPEXPIREAT", &self.partial, time, "FIELDS", 1, name));
            }
        }
    }

    /// Gives the value its name, if all of it is there. A failover, an eviction or a repeated command would each
    /// show in its length.
    pub fn publish(mut self, marks: Marks, replace: bool) -> Result<Written, Setback> {
        if let Some(stream) = self.stream.take() {
            let servers = self.writer.servers.clone();
            let has = |capability| servers.iter().all(|server| server.has(capability));
            stream.finish(&self.partial.clone(), &has, &mut |batch| self.send(batch).map(drop))?;
        }
        let length = command!(self.kind.length_command(), &self.partial);
        let length: u64 = self.writer.router.ask(self.key, length).map_err(setback)?;
        if !(self.length.saturating_sub(self.expiring)..=self.length).contains(&length) {
            return Err(Setback::Lost(format!("the cluster has {length} of its {} elements", self.length)));
        }
        let expires_at = marks.expires_at.map(|time| time.saturating_add(self.writer.shift));
        if expires_at.is_some_and(|time| time <= self.writer.clock.now())
            || (length == 0 && self.expiring > 0)
        {
            // RESTORE answers OK for a value that has expired, too.
            replace.then(|| self.writer.unlink(self.key)).transpose().map_err(setback)?;
            return Ok(Written::Stored);
        }
        // Before the renaming, or a killed run could leave the key with the lifetime of a partial one.
        let lifetime = if expires_at.is_some() { "PEXPIREAT" } else { "PERSIST" };
        self.write_once(command!(lifetime, &self.partial, expires_at)).map_err(setback)?;
        self.is_published = (replace && self.swap_in()) || self.rename(replace)?;
        Ok(if self.is_published { Written::Stored } else { Written::Busy })
    }

    /// Runs one command in the key's slot, and does not send it again after a lost connection.
    fn write_once(&mut self, command: Cmd) -> Result<Vec<Value>, NodeError> {
        let mut batch = Batch::of_single_writes();
        batch.add(self.key, command);
        self.writer.router.query(batch)
    }

    /// False if the name is taken.
    fn rename(&mut self, replace: bool) -> Result<bool, Setback> {
        let rename = command!(if replace { "RENAME" } else { "RENAMENX" }, &self.partial, self.key);
        Ok(self.write_once(rename).map_err(setback)? != [Value::Int(0)])
    }

    /// Renames it in one transaction with an UNLINK, since RENAME would block the master while it frees a large old
    /// value. False if that has not worked.
    fn swap_in(&mut self) -> bool {
        let Some(owner) = self.writer.router.owner_of(self.key).cloned() else { return false };
        let swap =
            [command!("UNLINK", self.key), command!("RENAME", &self.partial, self.key), command!("EXEC")];
        let replies = self.writer.router.node(&owner).and_then(|node| {
            node.run(command!("MULTI"))?;
            let replies = node.probe(|node| node.pipeline_in_session(&swap))?;
            // Where EXEC is denied, the transaction may still be open.
            if replies.iter().any(Result::is_err) {
                node.disconnect();
            }
            Ok(replies)
        });
        matches!(replies.as_deref(), Ok([_, _, Ok(Value::Array(done))]) if done.last() == Some(&Value::Okay))
    }
}

impl Drop for Rebuild<'_> {
    fn drop(&mut self) {
        // It is not sent again after a lost connection, since the key expires anyway.
        if !self.is_published
            && self.write_once(command!("UNLINK", &self.partial)).is_err_and(|it| it.is_denied())
        {
            self.write_once(command!("DEL", &self.partial)).ok();
        }
    }
}

/// The score or the ID that comes before an element's own words.
fn leading_text(element: &Element) -> String {
    match element {
        Element::Scored { score, .. } => score_text(*score),
        Element::Entry { id, .. } => id.to_string(),
        _ => String::new(),
    }
}

fn words_of<'e>(elements: &'e [Element], texts: &'e [String]) -> Vec<&'e [u8]> {
    let mut all: Vec<&[u8]> = Vec::new();
    for (element, text) in elements.iter().zip(texts) {
        match element {
            Element::Plain(bytes) => all.push(bytes),
            Element::Scored { member, .. } => all.extend([text.as_bytes(), member]),
            Element::Field { name, value, .. } => all.extend([&name[..], value]),
            Element::Entry { words, .. } => {
                all.extend([text.as_bytes()].into_iter().chain(words.iter().map(Vec::as_slice)))
            }
        }
    }
    all
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn every_slot_has_a_tag() {
        let slots = TAGS.iter().map(|number| Slot::of_key(number.to_string().as_bytes()).index());
        assert!(slots.eq(0..SLOT_COUNT));
    }

    proptest! {

        #[test]
        fn a_partial_key_is_in_its_keys_slot(key in "[ab{}]{0,6}") {
            let partial = partial_name(key.as_bytes());
            prop_assert_eq!(Slot::of_key(&partial), Slot::of_key(key.as_bytes()));
            prop_assert!(key.contains('{') || partial.starts_with(key.as_bytes()), "it starts otherwise");
        }
    }
}
