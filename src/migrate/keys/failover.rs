//! Keeps open slots reachable after a failover, until `fix` closes them, and closes those that are empty.
//!
//! Redis does not replicate marks. A source's successor would tell clients that the keys which have left
//! do not exist, and let them be created anew; a target's would send them back to the source. Valkey
//! replicates marks, but drops them where it has yet to hear that the successor is of the same shard.

use crate::error::{Cause, Code, NodeError, Problem, Remedy, Result};
use crate::migrate::pair::{Pair, Side};
use crate::migrate::run::SharedNode;
use crate::net::Wait;
use crate::node::{ClusterNode, SlotState};
use crate::plan::slots::closing::{Claims, Remarking, Salvage};
use crate::topology::{NodeId, SlotKeys, SlotSet};

impl Pair {
    /// Marks those of the slots that are open on the masters which now serve them.
    pub fn remark_after_failover(&mut self, slots: &SlotSet) -> Result<(), NodeError> {
        let originals = (self.source.id, self.target.id);
        let ((source_id, source), (target_id, target)) = (self.source.master(), self.target.master());
        if (source_id, target_id) == originals {
            return Ok(());
        }
        let (giver, taker) = (Claims::from(source.view()?.own()), Claims::from(target.view()?.own()));
        let on_target = target.occupied_slots(&(slots & &taker.marked))?;
        let Remarking { urgent_on_source, importing, open } =
            Remarking::plan(slots, &giver, &taker, &on_target);
        // Clients can already split these keys, so they do not wait for the nodes to hear of each other.
        source.set_slots(&urgent_on_source, SlotState::Migrating(target_id))?;

        // News of the failover that arrived later could clear the marks again.
        let known_slots = await_news(target, source_id)?;
        await_news(source, target_id)?;
        // Redis ignores news of a slot that it imports. Once the old source has stepped down, the target
        // would see no owner for it, and refuse every client with CLUSTERDOWN.
        target.set_slots(&(&importing - &known_slots), SlotState::Node(source_id))?;

        let unmarked = &open - &target.view()?.own().open_slots();
        target.set_slots(&unmarked, SlotState::Importing(source_id))?;
        let marks = source.view()?.own().migrating.clone();
        let misdirected = open.iter().filter(|slot| marks.get(slot) != Some(&target_id)).collect();
        source.set_slots(&misdirected, SlotState::Migrating(target_id))
    }

    /// Gives the target's successor, if it has one, those of the open slots that have no key left on the source.
    ///
    /// The former target may have claimed them just as it died, unheard. If they stayed open, it would take them when
    /// it starts again, without the writes that its successor has got since.
    pub fn hand_over_to_successor(&mut self, slots: &SlotSet, target: &SharedNode) -> Result<SlotSet> {
        let former_id = self.target.id;
        let (id, node) = self.target.master();
        // A replica that is a master without slots was reset, and has none of the keys.
        if id == former_id || node.view()?.own().slots.is_empty() {
            return Ok(SlotSet::default());
        }
        let successor = Side::alone(id, node.new_connection());
        let former = std::mem::replace(&mut self.target, successor);
        let outcome = self.plan_salvage(slots).and_then(|Salvage { hand_over: emptied, .. }| {
            self.close_forward(&emptied, target).map(|()| emptied)
        });
        self.target = former;
        outcome
    }

    /// The loss, if the source's successor has won some of the `handed` slots back, and the target has therefore deleted
    /// the keys that were `moved` there. No order of commands prevents that, if its election falls within a handover.
    pub fn loss_by_election(&mut self, handed: &SlotSet, moved: &SlotKeys) -> Option<Problem> {
        let former_id = self.source.id;
        let (_, successor) = Some(self.source.master()).filter(|(id, _)| *id != former_id)?;
        let taken_back = &(handed & &moved.keys().copied().collect()) & &successor.view().ok()?.own().slots;
        let emptied = &taken_back - &self.target.node.occupied_slots(&taken_back).ok()?;
        let keys: u64 = emptied.iter().map(|slot| moved[&slot]).sum();
        let what = format!(
            "Node {} was elected just as slots {emptied} were handed over, and has taken them back. {} has therefore deleted their {keys} keys.",
            successor.address(),
            self.target.node.address()
        );
        let next =
            "An RDB file or a backup from before this run still has those keys: copy it away now. Then run";
        (keys > 0).then(|| Problem::new(Code::KeysLost, what, Remedy::fix(next)))
    }
}

impl Side {
    /// The replica that has taken this side's place, or else its own node.
    fn master(&mut self) -> (NodeId, &mut ClusterNode) {
        let successor = self.watch.replicas.iter_mut().find_map(|replica| {
            replica.node.view().is_ok_and(|view| view.own().is_master()).then_some(replica)
        });
        successor.map_or((self.id, &mut self.node), |replica| (replica.id, &mut replica.node))
    }
}

/// Waits until `node` knows `peer` as a master, and returns the slots that it sees with it.
fn await_news(node: &mut ClusterNode, peer: NodeId) -> Result<SlotSet, NodeError> {
    let mut wait = Wait::up_to(node.timeouts().connect);
    loop {
        if let Some(seen) = node.view()?.get(peer).filter(|seen| seen.is_master()) {
            return Ok(seen.slots.clone());
        }
        if !wait.again() {
            return Err(node.error(Cause::Unreachable("it has not heard of the failover".to_owned())));
        }
    }
}
