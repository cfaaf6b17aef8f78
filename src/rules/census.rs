//! Notices, between the steps of a run, each node that has restarted and each shard that has lost its keys.

use std::collections::BTreeMap;

use super::{Deletions, Violation};
use crate::topology::{Member, NodeId};

/// Clients are taken to delete no more than one key in so many while a master restarts.
const MOST_DELETED_IN_A_RESTART: u64 = 100;
/// Without a restart, a shard has lost its keys if it keeps less than one in so many, of at least so many.
const LEAST_KEPT: u64 = 10;
const FEWEST_KEYS_TO_JUDGE: u64 = 100;

/// One node at one moment.
#[derive(Debug, Clone)]
pub struct Count {
    pub run_id: String,
    /// Its master, or itself.
    pub shard: NodeId,
    pub has_slots: bool,
    pub keys: u64,
    /// Keys without a TTL.
    pub lasting_keys: u64,
    pub deletions: Deletions,
    /// This run has restarted it since it was counted.
    pub was_restarted: bool,
}

impl Count {
    /// Whether clients may have deleted, one command at a time, the keys that were there `before`.
    fn may_have_deleted(&self, before: &Self) -> bool {
        self.deletions.flushes == before.deletions.flushes
            && self.deletions.most_since(before.deletions)
                >= before.lasting_keys.saturating_sub(self.lasting_keys)
    }
}

/// The nodes as a run last saw them, less the keys that it has moved away since.
#[derive(Debug, Clone, Default)]
pub struct Census(pub BTreeMap<NodeId, Count>);

impl Census {
    /// What has happened between this census and a later one. Lost keys come first.
    pub fn violations(&self, now: &Self) -> Vec<Violation> {
        let has_restarted = |id: &NodeId| {
            self.0.get(id).zip(now.0.get(id)).is_some_and(|(before, now)| before.run_id != now.run_id)
        };
        let loss = |(&former, before): (&NodeId, &Count)| {
            let was_in_shard = |id: &NodeId| self.0.get(id).is_some_and(|it| it.shard == former);
            // A master that was replaced can come back with a few slots of which its successor never heard.
            let masters = now.0.iter().filter(|(id, it)| it.has_slots && was_in_shard(id));
            let (&master, count) = masters.max_by_key(|(_, it)| it.keys)?;
            let was_restarted = self.0.get(&master).is_some_and(|it| it.was_restarted);
            let has_restarted = was_restarted || has_restarted(&former) || has_restarted(&master);
            let least = match has_restarted {
                true => before.lasting_keys - before.lasting_keys / MOST_DELETED_IN_A_RESTART,
                false if master == former && count.may_have_deleted(before) => 0,
                false if before.lasting_keys >= FEWEST_KEYS_TO_JUDGE => before.lasting_keys / LEAST_KEPT,
                false => 0,
            };
            let are_lasting = count.lasting_keys < least;
            let (before, now) = if are_lasting {
                (before.lasting_keys, count.lasting_keys)
            } else {
                (before.keys, count.keys)
            };
            (are_lasting || (has_restarted && now == 0 && before > 0)).then_some(Violation::KeysLost {
                master,
                before,
                now,
                are_lasting,
                has_restarted,
            })
        };
        let losses = self.0.iter().filter(|(_, before)| before.has_slots).filter_map(loss);
        losses
            .chain(now.0.keys().filter(|id| has_restarted(id)).map(|&node| Violation::Restarted { node }))
            .collect()
    }

    /// Whether it has counted the process that this member is now.
    pub fn knows(&self, member: &Member) -> bool {
        self.0.get(&member.id()).is_some_and(|count| member.run_id.as_ref() == Ok(&count.run_id))
    }

    /// Takes the later counts. A node that is missing from them is still known when it returns.
    pub fn update(&mut self, now: Self) {
        self.0.extend(now.0);
    }

    /// Notes a restart that this run has caused.
    pub fn accept_restart(&mut self, node: NodeId, run_id: &str) {
        self.0
            .entry(node)
            .and_modify(|count| (count.run_id, count.was_restarted) = (run_id.to_owned(), true));
    }

    /// Notes that this run has taken keys away from a master. `u64::MAX` stands for any number.
    pub fn accept_departure(&mut self, master: NodeId, keys: u64) {
        self.0.entry(master).and_modify(|count| {
            (count.keys, count.lasting_keys) =
                (count.keys.saturating_sub(keys), count.lasting_keys.saturating_sub(keys));
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::testing::id;

    /// A shard of two nodes, of which `master` has the slots. Each letter of `runs` is a node's run ID.
    fn shard(master: char, runs: &str, keys: u64) -> Census {
        let count = |(node, run): (char, char)| {
            (
                id(node),
                Count {
                    run_id: run.to_string(),
                    shard: id(master),
                    has_slots: node == master,
                    keys,
                    lasting_keys: keys,
                    deletions: Deletions::default(),
                    was_restarted: false,
                },
            )
        };
        Census("ab".chars().zip(runs.chars()).map(count).collect())
    }

    #[test]
    fn a_loss_is_told_from_clients_deleting_keys_and_from_our_own_move() {
        let mut before = shard('a', "11", 1000);
        let kinds = |before: &Census, now| {
            let letter = |it| if matches!(it, Violation::KeysLost { .. }) { 'L' } else { 'R' };
            String::from_iter(before.violations(&now).into_iter().map(letter))
        };
        assert_eq!(kinds(&before, shard('a', "11", 400)), "");
        assert_eq!(kinds(&before, shard('a', "12", 400)), "R");
        assert_eq!(kinds(&before, shard('a', "21", 995)), "R");
        assert_eq!(kinds(&before, shard('a', "21", 900)), "LR");
        assert_eq!(kinds(&before, shard('b', "11", 3)), "L");
        let mut split = shard('b', "21", 1000);
        split.0.entry(id('a')).and_modify(|it| (it.has_slots, it.keys, it.lasting_keys) = (true, 1, 1));
        assert_eq!(kinds(&before, split), "R");
        let mut emptied = shard('a', "11", 0);
        assert_eq!(kinds(&before, emptied.clone()), "L");
        emptied.0.entry(id('a')).and_modify(|it| it.deletions.single = 1000);
        assert_eq!(kinds(&before, emptied.clone()), "");
        emptied.0.entry(id('a')).and_modify(|it| it.deletions.flushes = 1);
        assert_eq!(kinds(&before, emptied), "L");
        before.accept_departure(id('a'), 950);
        assert_eq!(kinds(&before, shard('a', "11", 50)), "");
        before.accept_restart(id('a'), "2");
        assert_eq!([50, 40].map(|keys| kinds(&before, shard('a', "21", keys))), ["", "L"]);
    }
}
