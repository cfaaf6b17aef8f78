use std::fmt;
use std::ops::{BitAnd, BitOr, BitOrAssign, Sub};
use std::str::FromStr;

use range_set_blaze::RangeSetBlaze;

use super::Slot;

/// Slots held as ranges, so that every node's view of a large cluster stays small.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct SlotSet(RangeSetBlaze<u16>);

impl SlotSet {
    pub fn all() -> Self {
        Self::range(Slot::FIRST, Slot::LAST)
    }

    pub fn range(first: Slot, last: Slot) -> Self {
        Self(RangeSetBlaze::from_iter([first.0..=last.0]))
    }

    /// The slots that are in more than one of these sets.
    pub fn overlap<'a>(sets: impl Iterator<Item = &'a Self>) -> Self {
        let (mut seen, mut repeated) = (Self::default(), Self::default());
        for set in sets {
            repeated |= &(&seen & set);
            seen |= set;
        }
        repeated
    }

    pub fn len(&self) -> usize {
        self.0.len() as usize
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, slot: Slot) -> bool {
        self.0.contains(slot.0)
    }

    pub fn insert(&mut self, slot: Slot) {
        self.0.insert(slot.0);
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Slot> + '_ {
        self.0.iter().map(Slot)
    }

    /// The first and last slot of each run.
    pub fn ranges(&self) -> impl Iterator<Item = (Slot, Slot)> + '_ {
        self.0.ranges().map(|range| (Slot(*range.start()), Slot(*range.end())))
    }

    /// Each run as `first-last`, or as a lone number.
    pub fn range_texts(&self) -> impl Iterator<Item = String> + '_ {
        self.ranges()
            .map(|(first, last)| if first == last { first.to_string() } else { format!("{first}-{last}") })
    }

    /// Removes and returns up to `count` of the lowest slots.
    pub fn take_lowest(&mut self, count: usize) -> SlotSet {
        let taken: SlotSet = self.iter().take(count).collect();
        *self = &*self - &taken;
        taken
    }

    /// A key name that nobody uses, in one of these slots.
    pub fn unused_key(&self) -> Option<Vec<u8>> {
        let name = |number| format!("redis-trib:probe:{}:{number}", std::process::id()).into_bytes();
        (0..1 << 20).take_while(|_| !self.is_empty()).map(name).find(|name| self.contains(Slot::of_key(name)))
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        Self(slots.into_iter().map(|slot| slot.0).collect())
    }
}

impl<'a> FromIterator<&'a SlotSet> for SlotSet {
    fn from_iter<I: IntoIterator<Item = &'a SlotSet>>(sets: I) -> Self {
        Self(sets.into_iter().flat_map(|set| set.0.ranges()).collect())
    }
}

impl BitOrAssign<&SlotSet> for SlotSet {
    fn bitor_assign(&mut self, other: &SlotSet) {
        self.0 |= &other.0;
    }
}

impl BitOr for &SlotSet {
    type Output = SlotSet;

    fn bitor(self, other: &SlotSet) -> SlotSet {
        SlotSet(&self.0 | &other.0)
    }
}

impl BitAnd for &SlotSet {
    type Output = SlotSet;

    fn bitand(self, other: &SlotSet) -> SlotSet {
        SlotSet(&self.0 & &other.0)
    }
}

impl Sub for &SlotSet {
    type Output = SlotSet;

    fn sub(self, other: &SlotSet) -> SlotSet {
        SlotSet(&self.0 - &other.0)
    }
}

/// Reads `0-99,103`; spaces may stand for the commas.
impl FromStr for SlotSet {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut slots = SlotSet::default();
        for range in text.split([',', ' ']).filter(|range| !range.is_empty()) {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            let (first, last): (Slot, Slot) = (first.parse()?, last.parse()?);
            if first > last {
                return Err(format!("the range {range} runs backwards"));
            }
            slots.0.ranges_insert(first.0..=last.0);
        }
        Ok(slots)
    }
}

impl fmt::Display for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.range_texts().collect::<Vec<_>>().join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_round_trips_in_order() {
        let slots: SlotSet = "103 0-50,51-99".parse().unwrap();
        assert_eq!((slots.to_string().as_str(), slots.len()), ("0-99,103", 101));
    }

    #[test]
    fn bad_ranges_are_refused() {
        for text in ["5-1", "16384", "-1", "1-", "a"] {
            assert!(text.parse::<SlotSet>().is_err(), "{text}");
        }
    }

    #[test]
    fn taking_splits_the_set() {
        let mut slots: SlotSet = "1-2,7-9".parse().unwrap();
        assert_eq!(slots.take_lowest(3).to_string(), "1-2,7");
        assert_eq!(slots.take_lowest(9).to_string(), "8-9");
        assert!(slots.is_empty());
    }
}
