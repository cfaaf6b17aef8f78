//! Decides which way the open slots of a move are closed. A wrong answer here would strand keys.
//!
//! A mark is a node's MIGRATING or IMPORTING state for a slot.

use crate::topology::{Member, NodeEntry, NodeId, SlotSet, Snapshot};

/// What one master says of its own slots.
#[derive(Debug, Clone, Default)]
pub struct Claims {
    pub owned: SlotSet,
    pub marked: SlotSet,
}

impl From<&NodeEntry> for Claims {
    fn from(own: &NodeEntry) -> Self {
        Self { owned: own.slots.clone(), marked: own.open_slots() }
    }
}

/// The slots that lack a mark on either side. Clients may have written to the source, so they must not be handed over.
pub fn not_fully_open(slots: &SlotSet, source: &Claims, target: &Claims) -> SlotSet {
    slots - &(&source.marked & &target.marked)
}

/// The slots that the source has yet to let go of, after their handover.
pub fn unreleased(slots: &SlotSet, source: &Claims) -> SlotSet {
    slots & &(&source.owned | &source.marked)
}

/// What becomes of the source's slots after a failure.
#[derive(Debug)]
pub struct Salvage {
    /// Open on both nodes, and empty on the source.
    pub hand_over: SlotSet,
    /// Every other slot with a mark. [`Rollback`] decides which of them can close.
    pub roll_back: SlotSet,
}

impl Salvage {
    /// Divides the slots that are still the source's. `on_source` are the slots of which the source has keys.
    pub fn plan(pending: &SlotSet, source: &Claims, target: &Claims, on_source: &SlotSet) -> Self {
        let hand_over = &(pending - &not_fully_open(pending, source, target)) - on_source;
        Self { roll_back: &(pending & &(&source.marked | &target.marked)) - &hand_over, hand_over }
    }
}

/// Closes slots in the source's favour, in two stages: only a closed target is sure to take no more
/// redirected writes, so its keys are counted before and after.
#[derive(Debug)]
pub struct Rollback {
    pub close_on_target: SlotSet,
}

#[derive(Debug)]
pub struct RollbackEnd {
    /// A client wrote to the target just before it closed.
    pub reopen_on_target: SlotSet,
    pub close_on_source: SlotSet,
}

impl Rollback {
    /// Plans the first stage. `on_target` are the slots of which the target has keys.
    pub fn plan(slots: &SlotSet, on_target: &SlotSet) -> Self {
        Self { close_on_target: slots - on_target }
    }

    /// Plans the second stage. `on_target` is counted after the target has closed.
    pub fn end(&self, on_target: &SlotSet) -> RollbackEnd {
        RollbackEnd {
            reopen_on_target: &self.close_on_target & on_target,
            close_on_source: &self.close_on_target - on_target,
        }
    }
}

/// The marks that the present masters of a move need, after one of its two shards has failed over.
#[derive(Debug)]
pub struct Remarking {
    /// The target has keys of these, and the source has no mark that sends clients there.
    pub urgent_on_source: SlotSet,
    /// The source's slots that the target is importing.
    pub importing: SlotSet,
    /// These end marked on both nodes.
    pub open: SlotSet,
}

impl Remarking {
    /// Plans the marks. `on_target` are the slots of which the target has keys.
    pub fn plan(slots: &SlotSet, source: &Claims, target: &Claims, on_target: &SlotSet) -> Self {
        let pending = &(slots & &source.owned) - &target.owned;
        let importing = &pending & &target.marked;
        let begun = &importing & on_target;
        Self {
            urgent_on_source: &begun - &source.marked,
            open: &begun | &(&pending & &source.marked),
            importing,
        }
    }
}

/// Why the source lacks a key of a MIGRATE that gave up.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Absence {
    Moved,
    Deleted,
    Unclear,
}

/// Explains each key that `is_absent`. The target confirms keys in their order, and the source dropped at most
/// `confirmed` of them. A key that was gone before is skipped, so the confirmed ones may lie further on.
pub fn absences(is_absent: &[bool], confirmed: u64) -> impl Iterator<Item = Option<Absence>> {
    let first_kept = is_absent.iter().position(|is_absent| !is_absent).unwrap_or(is_absent.len());
    is_absent.iter().enumerate().map(move |(position, is_absent)| {
        is_absent.then_some(match position {
            _ if confirmed == 0 || position > first_kept => Absence::Deleted,
            _ if (position as u64) < confirmed => Absence::Moved,
            _ => Absence::Unclear,
        })
    })
}

/// For each master, those of `slots` that its replicas have marked and it has not.
pub fn marks_of_replicas_alone(snapshot: &Snapshot, slots: &SlotSet) -> Vec<(NodeId, SlotSet)> {
    let stale = |master: &Member| {
        let marked: Vec<_> =
            snapshot.replicas_of(master.id()).map(|replica| replica.own().open_slots()).collect();
        (master.id(), &(slots & &marked.iter().collect()) - &master.own().open_slots())
    };
    snapshot.masters().map(stale).filter(|(_, slots)| !slots.is_empty()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::Slot;
    use crate::topology::testing::{id, snapshot};

    /// One slot for each combination of `N` facts, and for each fact the slots of which it holds.
    fn all_cases<const N: usize>() -> (impl Iterator<Item = (Slot, [bool; N])>, [SlotSet; N]) {
        let cases = (0..1 << N)
            .map(|bits| (Slot::new(bits).unwrap(), std::array::from_fn(|fact| bits >> fact & 1 == 1)));
        let sets = std::array::from_fn(|fact| {
            cases.clone().filter(|(_, facts): &(_, [bool; N])| facts[fact]).map(|(slot, _)| slot).collect()
        });
        (cases, sets)
    }

    #[test]
    fn a_salvage_strands_no_key_and_closes_all_that_it_safely_can() {
        let (cases, [pending, migrating, importing, on_source, on_target, written_late]) = all_cases();
        let [source, target] = [migrating, importing].map(|marked| Claims { marked, ..Claims::default() });
        let salvage = Salvage::plan(&pending, &source, &target, &on_source);
        let rollback = Rollback::plan(&salvage.roll_back, &on_target);
        let end = rollback.end(&(&on_target | &written_late));
        for (slot, facts @ [is_ours, migrates, imports, source_has_keys, had_keys, is_written_late]) in cases
        {
            let is_handed_over = salvage.hand_over.contains(slot);
            let (is_closed_on_source, target_has_keys) =
                (end.close_on_source.contains(slot), had_keys || is_written_late);
            let is_closed_on_target =
                rollback.close_on_target.contains(slot) && !end.reopen_on_target.contains(slot);
            // A source without its mark takes new keys, so its count would prove nothing.
            assert!(!is_handed_over || (!source_has_keys && migrates && imports), "{facts:?}");
            assert!(!(is_closed_on_source && (target_has_keys || is_handed_over)), "{facts:?}");
            assert_eq!(is_closed_on_source, is_closed_on_target, "{facts:?}");
            let can_close =
                (migrates && imports && !source_has_keys) || ((migrates || imports) && !target_has_keys);
            assert_eq!(is_handed_over || is_closed_on_source, is_ours && can_close, "{facts:?}");
        }
    }

    #[test]
    fn after_a_failover_clients_are_led_to_every_key_that_has_left() {
        let (cases, [slots, source_owns, migrating, target_owns, importing, on_target]) = all_cases();
        let (source, target) = (
            Claims { owned: source_owns, marked: migrating },
            Claims { owned: target_owns, marked: importing },
        );
        let marks = Remarking::plan(&slots, &source, &target, &on_target);
        let left = unreleased(&slots, &source);
        for (slot, facts @ [is_ours, source_owns, migrates, target_owns, imports, has_keys]) in cases {
            let is_in_transit = is_ours && source_owns && !target_owns;
            // Keys on a target that does not import their slot may be old strays.
            let is_split = imports && has_keys;
            assert_eq!(marks.open.contains(slot), is_in_transit && (is_split || migrates), "{facts:?}");
            assert_eq!(
                marks.urgent_on_source.contains(slot),
                is_in_transit && is_split && !migrates,
                "{facts:?}"
            );
            assert_eq!(marks.importing.contains(slot), is_in_transit && imports, "{facts:?}");
            assert_eq!(left.contains(slot), is_ours && (source_owns || migrates), "{facts:?}");
        }
    }

    #[test]
    fn no_key_that_the_target_has_confirmed_counts_as_deleted() {
        for (_, facts) in all_cases::<8>().0 {
            let (was_gone, is_deleted) = facts.split_at(4);
            for confirmed in 0..=was_gone.iter().filter(|gone| !**gone).count() {
                let moved = Vec::from_iter((0..4).filter(|&key| !was_gone[key]).take(confirmed));
                let is_absent = Vec::from_iter(
                    (0..4).map(|key| was_gone[key] || is_deleted[key] || moved.contains(&key)),
                );
                for (key, absence) in absences(&is_absent, confirmed as u64).enumerate() {
                    assert_eq!(absence.is_some(), is_absent[key]);
                    assert!(!moved.contains(&key) || absence != Some(Absence::Deleted), "{facts:?}");
                    assert!(
                        moved.contains(&key) || was_gone[key] || absence != Some(Absence::Moved),
                        "{facts:?}"
                    );
                }
            }
        }
    }

    #[test]
    fn a_mark_that_the_master_shares_is_not_the_replicas_alone() {
        let cluster = snapshot(&[
            "A a:1@2 myself,master - 0 0 1 connected 0-9 [1->-C]",
            "B b:1@2 myself,slave A 0 0 1 connected [1->-C] [2->-C] [3->-C]",
        ]);
        assert_eq!(
            marks_of_replicas_alone(&cluster, &"0-2".parse().unwrap()),
            [(id('A'), "2".parse().unwrap())]
        );
    }
}
