//! The moves that give new masters their shares, and empty the masters that are dropped.

use super::bookmark::Bookmark;
use crate::plan::repair::coverage;
use crate::plan::slots::scale;
use crate::plan::{Holding, Move, Plan, Step};
use crate::topology::{NodeId, SLOT_COUNT, Slot, SlotSet};

/// A master that has yet to get all of its share.
pub struct Filling {
    pub master: NodeId,
    pub bookmark: Bookmark,
}

/// The steps, each of which leaves a state from which this function goes on to the same end. No other slots move,
/// however uneven the masters are.
pub fn steps(kept: &[Holding], dropped: &[Holding], filling: &[Filling]) -> Vec<Step> {
    let mut now = Owners([kept, dropped].concat());
    let goal = goal(&now, kept.len(), filling);
    let is_kept = |master: &Holding| kept.iter().any(|it| it.id == master.id);
    let of_kept: SlotSet = kept.iter().map(|master| &master.slots).collect();

    // A drain shows by itself that it is unfinished, so only a share from masters that stay needs a bookmark.
    let (mut marking, mut marks, mut taken) = (Vec::new(), Vec::new(), SlotSet::default());
    for Filling { master, bookmark } in filling {
        let share = &(goal.of(*master) & &of_kept) - &(now.of(*master) | &bookmark.place);
        let empties = |giver: &Holding| {
            giver.id != *master && !giver.slots.is_empty() && (&giver.slots - &bookmark.slots).is_empty()
        };
        if !share.is_empty() && (&taken & &bookmark.place).is_empty() && !now.0.iter().any(empties) {
            taken |= &bookmark.place;
            marking.extend(now.hand_to(*master, &bookmark.slots));
            marks.push((*master, bookmark));
        }
    }
    let held: SlotSet =
        filling.iter().map(|it| &it.bookmark.slots & now.of(it.master)).collect::<Vec<_>>().iter().collect();
    let mut sharing = Vec::new();
    for &(master, bookmark) in &marks {
        sharing.extend(now.hand_to(master, &(&(goal.of(master) & &of_kept) - &(&held | &bookmark.place))));
    }

    let mut clearing = Vec::new();
    let movable = |now: &Owners| -> SlotSet {
        // A master that is left without slots, even for a moment, may turn into a replica.
        let givers = now.0.iter().filter(|it| is_kept(it) && !(&it.slots & goal.of(it.id)).is_empty());
        givers.map(|master| &master.slots).collect()
    };
    for master in kept {
        clearing.extend(now.hand_to(master.id, &(goal.of(master.id) & &movable(&now))));
    }
    let mut steps =
        Vec::from_iter([marking, sharing, clearing].into_iter().flat_map(|moves| Plan::moving(moves).0));
    for leaver in dropped {
        let left = now.of(leaver.id).clone();
        let moves = Vec::from_iter(
            kept.iter().flat_map(|master| now.hand_to(master.id, &(goal.of(master.id) & &left))),
        );
        steps.push(Step::move_slots(moves, Some(leaver.id)));
    }
    steps
}

/// Who owns what in the end. The first `kept` of the masters stay.
fn goal(now: &Owners, kept: usize, filling: &[Filling]) -> Owners {
    let mut goal = Owners(now.0.clone());
    // A bookmark is only borrowed, from the owner of the slot above.
    for Filling { master, bookmark } in filling {
        for slot in (&bookmark.slots & now.of(*master)).iter() {
            let lender = Slot::new(slot.index() + 1)
                .and_then(|above| now.0.iter().find(|it| it.slots.contains(above)));
            goal.hand_to(lender.map_or(*master, |lender| lender.id), &SlotSet::from_iter([slot]));
        }
    }
    // The new masters are served first, so that what they need of the others is the same in every later plan.
    let receivers = Vec::from_iter(filling.iter().map(|it| it.master));
    let mut drained: SlotSet = goal.0[kept..].iter().map(|master| &master.slots).collect();
    let lack = receivers.iter().map(|&id| (SLOT_COUNT / kept).saturating_sub(goal.of(id).len())).sum();
    goal.deal(&drained.take_lowest(lack), |_, id| receivers.contains(&id));
    goal.deal(&drained, |position, _| position < kept);
    for Move { target, slots, .. } in scale::give_shares(&goal.0[..kept], &receivers) {
        goal.hand_to(target, &slots);
    }
    goal
}

struct Owners(Vec<Holding>);

impl Owners {
    fn of(&self, master: NodeId) -> &SlotSet {
        static NONE: std::sync::LazyLock<SlotSet> = std::sync::LazyLock::new(SlotSet::default);
        self.0.iter().find(|it| it.id == master).map_or(&NONE, |it| &it.slots)
    }

    /// Gives slots to the emptiest of the masters that are chosen, by position or ID.
    fn deal(&mut self, slots: &SlotSet, is_chosen: impl Fn(usize, NodeId) -> bool) {
        let chosen = self.0.iter().enumerate().filter(|(position, master)| is_chosen(*position, master.id));
        let chosen = Vec::from_iter(chosen.map(|(_, master)| master.clone()));
        for (master, share) in chosen.iter().zip(coverage::deal(&chosen, slots)) {
            self.hand_to(master.id, &share);
        }
    }

    /// Changes the slots' owner, and gives the moves that would do so.
    fn hand_to(&mut self, target: NodeId, slots: &SlotSet) -> Vec<Move> {
        let moves = scale::hand_to(&self.0, target, slots);
        for master in &mut self.0 {
            master.slots = if master.id == target { &master.slots | slots } else { &master.slots - slots };
        }
        moves
    }
}
