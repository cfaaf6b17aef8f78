//! Holds back a sizeable key that changes again soon after it was copied, so that it cannot keep the servers busy.

use std::collections::HashMap;
use std::time::Instant;

use crate::transfer::Key;

#[derive(Default)]
pub struct Rests(HashMap<Key, Rest>);

struct Rest {
    /// `None` while the key is being copied.
    until: Option<Instant>,
    /// A time before which it had not changed again, if it has.
    changed: Option<Instant>,
}

impl Rests {
    /// Whether a key that has changed since then must wait. If so, [`Self::take_due`] will give it back.
    pub fn holds(&mut self, key: &[u8], since: Instant) -> bool {
        self.0
            .get_mut(key)
            .map(|rest| rest.changed = Some(rest.changed.map_or(since, |first| first.min(since))))
            .is_some()
    }

    /// Holds a key until that time, or with `None` until the next call.
    pub fn hold(&mut self, key: &[u8], until: Option<Instant>) {
        self.0.entry(key.to_vec()).or_insert(Rest { until, changed: None }).until = until;
    }

    /// Ends the rests that are over, and those of keys that changed before `cutoff`. Gives the keys that have
    /// changed meanwhile.
    pub fn take_due(&mut self, now: Instant, cutoff: Option<Instant>) -> Vec<(Key, Instant)> {
        let is_needed = |rest: &Rest| rest.changed.zip(cutoff).is_some_and(|(since, cutoff)| since <= cutoff);
        let over =
            self.0.extract_if(|_, rest| rest.until.is_some_and(|until| until <= now || is_needed(rest)));
        over.filter_map(|(key, rest)| Some((key, rest.changed?))).collect()
    }

    /// The keys that have changed, and wait.
    pub fn waiting(&self) -> impl Iterator<Item = (&Key, Instant)> {
        self.0.iter().filter_map(|(key, rest)| Some((key, rest.changed?)))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_change_comes_back_after_the_rest_or_at_the_end_but_never_during_the_copy() {
        let (mut rests, start) = (Rests::default(), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        assert!(!rests.holds(b"k", at(0)));
        rests.hold(b"k", None);
        assert!(rests.holds(b"k", at(1)) && rests.holds(b"k", at(2)));
        assert_eq!(rests.take_due(at(99), Some(at(99))), []);
        rests.hold(b"k", Some(at(10)));
        rests.hold(b"unchanged", Some(at(10)));
        assert_eq!([rests.take_due(at(9), None), rests.take_due(at(9), Some(at(0)))], [[], []]);
        assert_eq!(rests.take_due(at(9), Some(at(1))), [(b"k".to_vec(), at(1))]);
        assert_eq!(rests.take_due(at(10), None), []);
        assert!(!rests.holds(b"k", at(11)) && !rests.holds(b"unchanged", at(11)));
    }
}
