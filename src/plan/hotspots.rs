//! Where the load is, from what each node has measured.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use crate::topology::{Activity, HotKeys, Missing, NodeId, Rates, Slot, Snapshot};

/// A master is named as busy from this part of a core, and at this many times the masters' mean.
const NOTICEABLE_CPU: f64 = 0.02;
const SKEW: f64 = 1.25;

/// A slot or a key, on the node where it has the most bytes. That is a replica only if clients read there.
#[derive(Debug, Clone, PartialEq)]
pub struct Hot<T> {
    pub what: T,
    pub node: NodeId,
    /// Parts of a core, and bytes a second. `None` for a key that is among the hottest only by the other.
    pub cpu: Option<f64>,
    pub bytes: Option<f64>,
}

pub struct Measured<'a> {
    pub snapshot: &'a Snapshot,
    pub activity: &'a BTreeMap<NodeId, Activity>,
}

impl Measured<'_> {
    pub fn rates(&self, node: NodeId) -> Option<Rates> {
        self.activity.get(&node)?.rates.ok()
    }

    fn slots(&self) -> impl Iterator<Item = Hot<Slot>> {
        self.activity.iter().flat_map(|(&node, activity)| {
            activity.slots.iter().flatten().map(move |(&what, usage)| Hot {
                what,
                node,
                cpu: Some(usage.microseconds as f64 / 1e6 / activity.seconds),
                bytes: Some(usage.bytes as f64 / activity.seconds),
            })
        })
    }

    pub fn hottest_slots(&self, top: usize) -> Vec<Hot<Slot>> {
        hottest(self.slots().collect(), top)
    }

    pub fn hottest_keys(&self, top: usize) -> Vec<Hot<Vec<u8>>> {
        let mut all = Vec::new();
        for (&node, activity) in self.activity {
            let Ok(HotKeys { microseconds, bytes }) = &activity.keys else { continue };
            let rate = |list: &[(Vec<u8>, u64)], key: &[u8], unit: f64| {
                list.iter()
                    .find(|(name, _)| name == key)
                    .map(|&(_, total)| total as f64 / unit / activity.seconds)
            };
            all.extend(microseconds.iter().chain(bytes).map(|(key, _)| Hot {
                what: key.clone(),
                node,
                cpu: rate(microseconds, key, 1e6),
                bytes: rate(bytes, key, 1.0),
            }));
        }
        hottest(all, top)
    }

    /// The master with the most CPU and how many times the mean that is, if it stands out.
    pub fn busiest_master(&self) -> Option<(NodeId, f64)> {
        let cpu = |id| Some((id, self.rates(id)?.cpu));
        let masters: Vec<_> = self.snapshot.owners().map(|master| cpu(master.id())).collect::<Option<_>>()?;
        let mean = masters.iter().map(|(_, cpu)| cpu).sum::<f64>() / masters.len() as f64;
        let (master, cpu) = masters.into_iter().max_by(|a, b| a.1.total_cmp(&b.1))?;
        (cpu >= NOTICEABLE_CPU && cpu >= mean * SKEW).then_some((master, cpu / mean))
    }

    /// The slot that takes more CPU than a master's share of all, with its part of all. Only if every master tells.
    pub fn unsplittable_slot(&self) -> Option<(Slot, f64)> {
        let owners = Vec::from_iter(self.snapshot.owners().map(|master| master.id()));
        let is_known = owners.iter().all(|id| self.activity.get(id).is_some_and(|it| it.slots.is_ok()));
        let slots = Vec::from_iter(self.slots().filter(|slot| is_known && owners.contains(&slot.node)));
        let total: f64 = slots.iter().filter_map(|slot| slot.cpu).sum();
        let first = hottest(slots, 1).into_iter().next()?;
        let part = first.cpu? / total;
        (part * owners.len() as f64 > 1.0).then_some((first.what, part))
    }

    /// The nodes that lack a kind of figures, by the reason.
    pub fn gaps(&self, missing: impl Fn(&Activity) -> Option<Missing>) -> BTreeMap<Missing, Vec<NodeId>> {
        let mut gaps: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (&node, activity) in self.activity {
            missing(activity).into_iter().for_each(|why| gaps.entry(why).or_default().push(node));
        }
        gaps
    }
}

/// Up to `top`, the most CPU first. Half of the places go to those with the most bytes, which may take little CPU.
fn hottest<T: Clone + Ord>(mut all: Vec<Hot<T>>, top: usize) -> Vec<Hot<T>> {
    // No figure is negative, and the bits of such floats sort as the numbers do.
    let rank = |figure: Option<f64>| Reverse(figure.map(f64::to_bits));
    let mut seen = BTreeSet::new();
    all.sort_by_key(|hot| (rank(hot.bytes), rank(hot.cpu)));
    all.retain(|hot| seen.insert(hot.what.clone()));
    all.get_mut(top / 2..).unwrap_or_default().sort_by_key(|hot| rank(hot.cpu));
    all.truncate(top);
    all.sort_by_key(|hot| rank(hot.cpu));
    all
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::testing::id;

    #[test]
    fn each_slot_shows_once_and_the_most_bytes_show_despite_little_cpu() {
        let hot = |what, node, cpu, bytes| Hot { what, node: id(node), cpu: Some(cpu), bytes: Some(bytes) };
        let all =
            [hot(1, 'b', 0.2, 5.0), hot(1, 'a', 0.5, 9.0), hot(2, 'a', 0.4, 8.0), hot(3, 'a', 0.01, 900.0)];
        assert_eq!(hottest(all.to_vec(), 2), [all[1].clone(), all[3].clone()]);
        assert_eq!(hottest(all.to_vec(), 9), all[1..]);
    }
}
