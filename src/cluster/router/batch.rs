//! Commands on single keys, encoded once, so that they can be sent to any node and sent again.

use std::ops::Range;

use redis::Cmd;

use crate::topology::Slot;

#[derive(Default)]
pub struct Batch {
    bytes: Vec<u8>,
    commands: Vec<(Slot, Range<usize>)>,
    /// Whether it writes keys, and so is logged.
    pub is_change: bool,
    /// Whether a lost connection fails it, and TRYAGAIN is a final reply. Otherwise its commands are sent again.
    pub is_sent_once: bool,
}

impl Batch {
    /// For writes that must not run twice, or that may be the reason why a server hangs up.
    pub fn of_single_writes() -> Self {
        Self { is_change: true, is_sent_once: true, ..Self::default() }
    }

    /// The command `NAME KEY`, for each key.
    pub fn for_each<K: AsRef<[u8]>>(keys: impl IntoIterator<Item = K>, name: &str) -> Self {
        let mut batch = Self::default();
        keys.into_iter().for_each(|key| batch.push(name, key.as_ref(), &[]));
        batch
    }

    /// Adds any command for the node that serves `key`. For one that goes out for every key, [`Self::push`] is quicker.
    pub fn add(&mut self, key: &[u8], command: Cmd) {
        let start = self.bytes.len();
        command.write_packed_command(&mut self.bytes);
        self.commands.push((Slot::of_key(key), start..self.bytes.len()));
    }

    pub fn push(&mut self, name: &str, key: &[u8], rest: &[&[u8]]) {
        self.is_change |= matches!(name, "RESTORE" | "DEL" | "UNLINK");
        self.push_in(Slot::of_key(key), &[name.as_bytes(), key], rest);
    }

    /// Adds a command for whichever node serves a slot.
    pub fn push_in(&mut self, slot: Slot, first: &[&[u8]], rest: &[&[u8]]) {
        let (start, words) = (self.bytes.len(), first.iter().chain(rest));
        self.bytes.reserve(words.clone().map(|word| word.len() + 32).sum());
        self.push_header(b'*', first.len() + rest.len());
        for word in words {
            self.push_header(b'$', word.len());
            self.bytes.extend_from_slice(word);
            self.bytes.extend_from_slice(b"\r\n");
        }
        self.commands.push((slot, start..self.bytes.len()));
    }

    fn push_header(&mut self, kind: u8, length: usize) {
        let digit = |number: usize| b'0' + (number % 10) as u8;
        // Copying a known number of bytes needs no call.
        match length {
            ..10 => self.bytes.extend_from_slice(&[kind, digit(length), b'\r', b'\n']),
            10..100 => self.bytes.extend_from_slice(&[kind, digit(length / 10), digit(length), b'\r', b'\n']),
            _ => {
                self.bytes.push(kind);
                self.bytes.extend_from_slice(itoa::Buffer::new().format(length).as_bytes());
                self.bytes.extend_from_slice(b"\r\n");
            }
        }
    }

    pub fn len(&self) -> usize {
        self.commands.len()
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(super) fn command(&self, position: usize) -> (Slot, &[u8]) {
        let (slot, range) = &self.commands[position];
        (*slot, &self.bytes[range.clone()])
    }
}
