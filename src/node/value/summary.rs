//! A few bytes that are equal for equal values, so that values of any size can be compared.

use std::hash::{BuildHasher, DefaultHasher, Hash, Hasher, RandomState};
use std::sync::LazyLock;

use super::{Element, Idempotence, Outline, StreamState};
use crate::topology::KeyType;

/// Keyed anew for each run. Two values that differ get the same hash once in 10^19.
static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

pub struct Summary {
    pub kind: KeyType,
    /// Of elements whose order counts.
    sequence: DefaultHasher,
    /// Of the others: a sum is the same in any order.
    sum: u64,
    /// Of the times at which a hash's fields expire.
    pub expiries: u64,
    pub stream: Option<StreamDigest>,
}

/// Of what a stream holds besides its entries. It leaves out idle times, and the nameless consumer that holds
/// handed-back entries where there is no XNACK.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct StreamDigest {
    groups: u64,
    /// Of the counts from which a group's lag follows. Servers before 7.0 have none.
    counters: Option<u64>,
    idempotence: Option<Idempotence>,
}

impl StreamDigest {
    /// Whether two servers, perhaps of different releases, have the same state.
    pub fn agrees_with(self, other: Self) -> bool {
        let messages = |digest: Self| digest.idempotence.map_or(0, |it| it.messages);
        self.groups == other.groups
            && self.counters.zip(other.counters).is_none_or(|(ours, theirs)| ours == theirs)
            && self.idempotence.zip(other.idempotence).is_none_or(|(ours, theirs)| ours == theirs)
            && messages(self) == messages(other)
    }
}

impl Summary {
    pub fn new(outline: &Outline) -> Self {
        let stream = outline.stream.as_ref().map(StreamState::digest);
        Self { kind: outline.kind, sequence: HASHER.build_hasher(), sum: 0, expiries: 0, stream }
    }

    pub fn add(&mut self, elements: &[Element]) {
        elements.iter().for_each(|element| self.add_one(element));
    }

    fn add_one(&mut self, element: &Element) {
        let unordered = match element {
            // Where a string is cut into pieces makes no difference to this.
            Element::Plain(piece) if self.kind == KeyType::String => return self.sequence.write(piece),
            Element::Plain(item) if self.kind == KeyType::List => return item.hash(&mut self.sequence),
            Element::Entry { id, words } => return (id, words).hash(&mut self.sequence),
            Element::Plain(member) => HASHER.hash_one(member),
            // Adding 0 turns -0 into 0, which some encodings do.
            Element::Scored { member, score } => HASHER.hash_one((member, (score + 0.0).to_bits())),
            Element::Field { name, value, expires_at } => {
                let expiry = expires_at.map_or(0, |time| HASHER.hash_one((name, time)));
                self.expiries = self.expiries.wrapping_add(expiry);
                HASHER.hash_one((name, value))
            }
        };
        self.sum = self.sum.wrapping_add(unordered);
    }

    /// Of the elements, without their expiry times.
    pub fn content(&self) -> u64 {
        self.sequence.finish().wrapping_add(self.sum)
    }
}

impl Hash for Summary {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (self.content(), self.expiries, self.stream).hash(hasher);
    }
}

impl StreamState {
    pub fn digest(&self) -> StreamDigest {
        let mut hasher = HASHER.build_hasher();
        self.last_id.hash(&mut hasher);
        for group in &self.groups {
            let consumers = Vec::from_iter(group.consumers.iter().filter(|name| !name.is_empty()));
            (&group.name, group.last_delivered, consumers, group.pending.len()).hash(&mut hasher);
            group
                .pending
                .iter()
                .for_each(|entry| (entry.id, &entry.consumer, entry.deliveries).hash(&mut hasher));
        }
        let read = Vec::from_iter(self.groups.iter().map(|group| group.entries_read));
        let counters = self.counters.map(|counters| HASHER.hash_one((counters, read)));
        StreamDigest { groups: hasher.finish(), counters, idempotence: self.idempotence }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn content(kind: KeyType, words: &str) -> u64 {
        let mut summary = Summary::new(&Outline { kind, stream: None });
        let elements = Element::from_words(kind, words.split(' ').map(Vec::from).collect()).unwrap();
        summary.add(&elements);
        summary.content()
    }

    #[test]
    fn scores_compare_as_numbers() {
        assert_eq!(
            content(KeyType::SortedSet, "a 0.10000000000000001"),
            content(KeyType::SortedSet, "a 0.1")
        );
        assert_ne!(content(KeyType::SortedSet, "a 0.1"), content(KeyType::SortedSet, "a 0.2"));
    }

    #[test]
    fn order_and_boundaries_count_only_where_the_type_has_them() {
        assert_eq!(content(KeyType::Hash, "a 1 b 2"), content(KeyType::Hash, "b 2 a 1"));
        assert_ne!(content(KeyType::Hash, "a 1 b 2"), content(KeyType::Hash, "a 2 b 1"));
        assert_eq!(content(KeyType::Set, "a b"), content(KeyType::Set, "b a"));
        assert_ne!(content(KeyType::List, "a b"), content(KeyType::List, "b a"));
        assert_ne!(content(KeyType::List, "ab c"), content(KeyType::List, "a bc"));
        assert_eq!(content(KeyType::String, "abcdefghij k"), content(KeyType::String, "a bcdefghijk"));
        assert_ne!(content(KeyType::String, "a b"), content(KeyType::String, "b a"));
    }
}
