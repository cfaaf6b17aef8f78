//! A few bytes that are equal for equal values, so that values of any size can be compared.

use std::hash::{BuildHasher, DefaultHasher, Hash, Hasher, RandomState};
use std::sync::LazyLock;

use super::{Element, Outline, StreamState};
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
    /// Of a stream's last ID and groups.
    pub groups: Option<u64>,
}

impl Summary {
    pub fn new(outline: &Outline) -> Self {
        let groups = outline.stream.as_ref().map(StreamState::digest);
        Self { kind: outline.kind, sequence: HASHER.build_hasher(), sum: 0, expiries: 0, groups }
    }

    pub fn add(&mut self, element: &Element) {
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
        (self.content(), self.expiries, self.groups).hash(hasher);
    }
}

impl StreamState {
    pub fn digest(&self) -> u64 {
        HASHER.hash_one(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn content(kind: KeyType, words: &str) -> u64 {
        let mut summary = Summary::new(&Outline { kind, stream: None });
        words.split(' ').for_each(|word| summary.add(&Element::Plain(word.into())));
        summary.content()
    }

    #[test]
    fn order_and_boundaries_count_only_where_the_type_has_them() {
        assert_eq!(content(KeyType::Set, "a b"), content(KeyType::Set, "b a"));
        assert_ne!(content(KeyType::List, "a b"), content(KeyType::List, "b a"));
        assert_ne!(content(KeyType::List, "ab c"), content(KeyType::List, "a bc"));
        assert_eq!(content(KeyType::String, "abcdefghij k"), content(KeyType::String, "a bcdefghijk"));
        assert_ne!(content(KeyType::String, "a b"), content(KeyType::String, "b a"));
    }
}
