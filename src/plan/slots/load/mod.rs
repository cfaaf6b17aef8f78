//! Evens out keys, bytes or traffic by weight, moving little more than each master's surplus.

use std::cmp::Reverse;
use std::collections::HashMap;

use super::moves::Move;
use super::rebalance::{Goal, NoWeight};
use crate::plan::Holding;
use crate::plan::repair::coverage;
use crate::topology::{NodeId, SLOT_COUNT, Slot, SlotSet};

/// Slots above this part of a surplus are placed first, while there is room. Lighter ones go in
/// runs, which keeps ranges few.
const HEAVY: f64 = 0.01;
/// So many empty slots between two that move together go along.
const LONGEST_BRIDGE: usize = 16;
/// Under a threshold of 0, a master is still not blamed for less than this, in percent.
const LEAST_BLAMED: f64 = 2.0;
/// Tables and buffers grow with the keys, and a sample is only a sample.
pub const MEMORY_MARGIN: f64 = 1.1;

#[derive(Debug)]
pub struct LoadPlan {
    pub moves: Vec<Move>,
    pub loads: Vec<Load>,
    /// Slots that leave their master above its share wherever they go, with their loads.
    pub too_large: Vec<(Slot, u64)>,
    /// Masters that stay below their share, since they have no memory for more.
    pub out_of_memory: Vec<NodeId>,
}

/// The limit on a balance of traffic, which says nothing of the keys that move with it.
pub struct Memory {
    /// The size of every slot.
    pub bytes: Vec<u64>,
    /// What each master can still take. What it gives away is not added, since that may leave later.
    pub room: HashMap<NodeId, u64>,
}

#[derive(Debug)]
pub struct Load {
    pub master: NodeId,
    pub before: u64,
    pub after: u64,
}

struct Bin<'a> {
    master: &'a Holding,
    weight: f64,
    /// Its load minus its share.
    excess: f64,
    share: f64,
    /// How many of its own slots it still has. With none, it could turn into a replica mid-run.
    kept: usize,
    room: f64,
    /// Whether its share has been lowered to the load that its memory allows.
    is_full: bool,
}

struct Packing<'a> {
    bins: Vec<Bin<'a>>,
    loads: &'a [u64],
    memory: Option<&'a Memory>,
    origins: Vec<usize>,
    owners: Vec<usize>,
    /// Slots that fill a master by themselves.
    pinned: SlotSet,
}

/// Plans the moves that even out the load. `loads` has an entry for every slot, and every slot has a master.
pub fn plan(
    masters: &[Holding],
    loads: &[u64],
    memory: Option<&Memory>,
    goal: &Goal,
) -> Result<LoadPlan, NoWeight> {
    goal.shares(masters)?;
    let mut packing = Packing::new(masters, loads, memory, goal);
    packing.set_shares();
    packing.evacuate();
    while packing.pack(goal.threshold) | packing.improve(goal.threshold)
        || packing.pass_on_share(goal.threshold)
    {}
    packing.bridge_gaps();
    Ok(packing.into_plan(goal.threshold))
}

impl Bin<'_> {
    fn is_off(&self, threshold: f64) -> bool {
        self.excess.abs() > self.share * threshold / 100.0
    }
}

impl<'a> Packing<'a> {
    fn new(masters: &'a [Holding], loads: &'a [u64], memory: Option<&'a Memory>, goal: &Goal) -> Self {
        let bin = |master: &'a Holding| Bin {
            master,
            weight: goal.weight_of(master),
            excess: master.slots.iter().map(|slot| loads[slot.index()] as f64).sum(),
            share: 0.0,
            kept: master.slots.len(),
            room: memory.and_then(|it| it.room.get(&master.id)).map_or(f64::INFINITY, |&room| room as f64),
            is_full: false,
        };
        let bins: Vec<Bin> = masters.iter().filter(|master| goal.involves(master)).map(bin).collect();
        let mut origins = vec![0; SLOT_COUNT];
        for (position, bin) in bins.iter().enumerate() {
            bin.master.slots.iter().for_each(|slot| origins[slot.index()] = position);
        }
        Self { bins, loads, memory, owners: origins.clone(), origins, pinned: SlotSet::default() }
    }

    fn load(&self, slot: Slot) -> f64 {
        self.loads[slot.index()] as f64
    }

    fn bytes(&self, slot: Slot) -> f64 {
        self.memory.map_or(0.0, |memory| memory.bytes[slot.index()] as f64 * MEMORY_MARGIN)
    }

    fn fits(&self, slot: Slot, bin: usize) -> bool {
        bin == self.origins[slot.index()] || self.bytes(slot) <= self.bins[bin].room
    }

    fn give(&mut self, slot: Slot, to: usize) {
        let (load, origin) = (self.load(slot), self.origins[slot.index()]);
        let from = std::mem::replace(&mut self.owners[slot.index()], to);
        self.bins[from].excess -= load;
        self.bins[to].excess += load;
        let bytes = self.bytes(slot);
        self.bins[from].room += if from == origin { 0.0 } else { bytes };
        self.bins[to].room -= if to == origin { 0.0 } else { bytes };
        self.bins[origin].kept =
            self.bins[origin].kept + usize::from(to == origin) - usize::from(from == origin);
    }

    fn may_leave(&self, slot: Slot) -> bool {
        let (owner, origin) = (self.owners[slot.index()], self.origins[slot.index()]);
        !self.pinned.contains(slot)
            && (owner != origin || self.bins[owner].kept > 1 || self.bins[owner].weight == 0.0)
    }

    fn slots_of(&self, bin: usize) -> impl Iterator<Item = Slot> {
        (0..SLOT_COUNT).filter(move |&slot| self.owners[slot] == bin).filter_map(Slot::new)
    }

    fn emptiest(&self, among: impl Iterator<Item = usize>) -> Option<usize> {
        among
            .filter(|&bin| self.bins[bin].weight > 0.0)
            .min_by(|&a, &b| self.bins[a].excess.total_cmp(&self.bins[b].excess))
    }

    /// Sets each master's share of the load. A slot above every share gets a master to itself, and the others
    /// divide the rest.
    fn set_shares(&mut self) {
        let mut free: Vec<usize> = (0..self.bins.len()).filter(|&bin| self.bins[bin].weight > 0.0).collect();
        let mut slots: Vec<Slot> = SlotSet::all().iter().collect();
        slots.sort_by_key(|slot| Reverse(self.loads[slot.index()]));
        let mut left: f64 = slots.iter().map(|&slot| self.load(slot)).sum();
        for slot in slots {
            let weights = || free.iter().map(|&bin| self.bins[bin].weight);
            let largest_share = left * weights().fold(0.0, f64::max) / weights().sum::<f64>();
            let owner = Some(self.owners[slot.index()]).filter(|owner| free.contains(owner));
            let holder =
                owner.or_else(|| self.emptiest(free.iter().copied().filter(|&bin| self.fits(slot, bin))));
            let Some(holder) = holder.filter(|_| free.len() > 1 && self.load(slot) > largest_share) else {
                break;
            };
            self.give(slot, holder);
            self.pinned.insert(slot);
            self.bins[holder].share = self.load(slot);
            left -= self.load(slot);
            free.retain(|&bin| bin != holder);
        }
        let weight: f64 = free.iter().map(|&bin| self.bins[bin].weight).sum();
        free.into_iter().for_each(|bin| self.bins[bin].share = left * self.bins[bin].weight / weight);
        self.bins.iter_mut().for_each(|bin| bin.excess -= bin.share);
    }

    /// Offers each of a giver's loaded slots to the last receiver, then to the emptiest.
    fn shed(&mut self, giver: usize, must_go: bool) -> bool {
        let heavy = self.bins[giver].excess * HEAVY;
        let mut slots: Vec<Slot> = self.slots_of(giver).filter(|&slot| self.load(slot) > 0.0).collect();
        slots
            .sort_by_key(|&slot| Reverse(if self.load(slot) > heavy { self.loads[slot.index()] } else { 0 }));
        let mut last = None;
        for slot in slots {
            let load = self.load(slot);
            if !must_go && (load > self.bins[giver].excess || !self.may_leave(slot)) {
                continue;
            }
            let has_room = |&bin: &usize| load <= -self.bins[bin].excess && self.fits(slot, bin);
            let other = || match self.emptiest((0..self.bins.len()).filter(|&bin| self.fits(slot, bin))) {
                // The move's own test of memory then refuses the plan.
                None if must_go => self.emptiest(0..self.bins.len()),
                fitting => fitting.filter(|bin| must_go || has_room(bin)),
            };
            if let Some(receiver) = last.filter(has_room).or_else(other) {
                self.give(slot, receiver);
                last = Some(receiver);
            }
        }
        last.is_some()
    }

    /// Empties the masters that weigh 0.
    fn evacuate(&mut self) {
        let (leavers, stayers): (Vec<usize>, Vec<usize>) =
            (0..self.bins.len()).partition(|&bin| self.bins[bin].weight == 0.0);
        if leavers.is_empty() {
            return;
        }
        for &leaver in &leavers {
            self.shed(leaver, true);
        }
        self.bridge_gaps();
        let empty: SlotSet = leavers.iter().flat_map(|&leaver| self.slots_of(leaver)).collect();
        let holding =
            |&bin: &usize| Holding { id: self.bins[bin].master.id, slots: self.slots_of(bin).collect() };
        let shares = coverage::deal(&stayers.iter().map(holding).collect::<Vec<_>>(), &empty);
        for (bin, share) in stayers.into_iter().zip(shares) {
            share.iter().for_each(|slot| self.give(slot, bin));
        }
    }

    /// Unless all are within the threshold, moves slots without taking anyone past its share.
    /// Returns whether it moved any.
    fn pack(&mut self, threshold: f64) -> bool {
        if !self.bins.iter().any(|bin| bin.is_off(threshold)) {
            return false;
        }
        let mut givers: Vec<usize> =
            (0..self.bins.len()).filter(|&bin| self.bins[bin].excess >= 1.0).collect();
        // Surpluses that together come to little against the threshold are not worth a move.
        let least_share =
            self.bins.iter().map(|bin| bin.share).filter(|&share| share > 0.0).fold(f64::MAX, f64::min);
        let mut slack = least_share * threshold / 100.0 / 4.0;
        givers.sort_by(|&a, &b| self.bins[a].excess.total_cmp(&self.bins[b].excess));
        givers.retain(|&giver| {
            slack -= self.bins[giver].excess;
            slack < 0.0
        });
        givers.into_iter().filter(|&giver| self.shed(giver, false)).count() > 0
    }

    /// Moves one slot that overshoots, if it clearly narrows a gap that the threshold does not allow.
    fn improve(&mut self, threshold: f64) -> bool {
        let open = (0..self.bins.len()).filter(|&bin| !self.bins[bin].is_full);
        let Some(receiver) = self.emptiest(open) else { return false };
        let gap = |slot: Slot| self.bins[self.owners[slot.index()]].excess - self.bins[receiver].excess;
        let helps = |&slot: &Slot| {
            let is_needed =
                [self.owners[slot.index()], receiver].iter().any(|&bin| self.bins[bin].is_off(threshold));
            self.load(slot) > 0.0
                && self.load(slot) <= gap(slot) * 0.75
                && is_needed
                && self.may_leave(slot)
                && self.fits(slot, receiver)
        };
        let gain = |&slot: &Slot| self.load(slot) * (gap(slot) - self.load(slot));
        let best = SlotSet::all().iter().filter(helps).max_by(|a, b| gain(a).total_cmp(&gain(b)));
        best.map(|slot| self.give(slot, receiver)).is_some()
    }

    /// Lowers the share of one master that lacks the memory to reach it, and raises those of the others.
    /// Returns whether there was one.
    fn pass_on_share(&mut self, threshold: f64) -> bool {
        let is_open = |bin: &Bin| !bin.is_full && bin.weight > 0.0;
        let lacks_memory = |&position: &usize| {
            let bin = &self.bins[position];
            let is_wanted = |&slot: &Slot| {
                self.load(slot) > 0.0
                    && self.load(slot) < -bin.excess
                    && self.bins[self.owners[slot.index()]].excess >= 1.0
            };
            is_open(bin)
                && bin.is_off(threshold)
                && SlotSet::all().iter().filter(is_wanted).any(|slot| !self.fits(slot, position))
        };
        let Some(full) = (0..self.bins.len()).find(lacks_memory) else { return false };
        let lack = -std::mem::take(&mut self.bins[full].excess);
        (self.bins[full].share, self.bins[full].is_full) = (self.bins[full].share - lack, true);
        let holders = Vec::from_iter(self.pinned.iter().map(|slot| self.owners[slot.index()]));
        let takers = self
            .bins
            .iter_mut()
            .enumerate()
            .filter(|(position, bin)| is_open(bin) && !holders.contains(position));
        let takers = Vec::from_iter(takers.map(|(_, bin)| bin));
        let weight: f64 = takers.iter().map(|bin| bin.weight).sum();
        for bin in takers {
            (bin.share, bin.excess) =
                (bin.share + lack * bin.weight / weight, bin.excess - lack * bin.weight / weight);
        }
        true
    }

    fn bridge_gaps(&mut self) {
        let loaded: Vec<Slot> = SlotSet::all().iter().filter(|&slot| self.load(slot) > 0.0).collect();
        for pair in loaded.windows(2) {
            let (below, above) = (pair[0].index(), pair[1].index());
            let (origin, owner) = (self.origins[below], self.owners[below]);
            if owner != origin
                && (self.origins[above], self.owners[above]) == (origin, owner)
                && above - below <= LONGEST_BRIDGE
            {
                for slot in (below + 1..above).filter_map(Slot::new) {
                    if self.owners[slot.index()] == origin && self.may_leave(slot) && self.bytes(slot) == 0.0
                    {
                        self.give(slot, owner);
                    }
                }
            }
        }
    }

    fn into_plan(self, threshold: f64) -> LoadPlan {
        let (mut moves, mut loads, mut too_large) = (Vec::new(), Vec::new(), self.pinned.clone());
        let masters: Vec<Holding> = self.bins.iter().map(|bin| bin.master.clone()).collect();
        let total = |slots: &SlotSet| {
            slots.iter().fold(0u64, |sum, slot| sum.saturating_add(self.loads[slot.index()]))
        };
        for (position, bin) in self.bins.iter().enumerate() {
            let slots: SlotSet = self.slots_of(position).collect();
            moves.extend(super::scale::hand_to(&masters, bin.master.id, &slots));
            loads.push(Load {
                master: bin.master.id,
                before: total(&bin.master.slots),
                after: total(&slots),
            });
            if bin.excess >= 1.0 && bin.is_off(threshold.max(LEAST_BLAMED)) {
                too_large |= &slots.iter().max_by_key(|slot| self.loads[slot.index()]).into_iter().collect();
            }
        }
        LoadPlan {
            moves,
            loads,
            out_of_memory: self.bins.iter().filter(|bin| bin.is_full).map(|bin| bin.master.id).collect(),
            too_large: too_large.iter().map(|slot| (slot, self.loads[slot.index()])).collect(),
        }
    }
}

#[cfg(test)]
mod tests;
