//! The traffic of each slot of a cluster, and the memory that its masters have for more slots.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::ClusterManager;
use crate::error::{NodeError, Result};
use crate::explain;
use crate::net::Wait;
use crate::node::{ClusterNode, LEAST_MARGIN};
use crate::plan::slots::traffic;
use crate::signals::Signals;
use crate::topology::{Activity, Member, Missing, NodeId, SLOT_COUNT, Slot, SlotUsage, Usage};

/// The time is measured in this many parts, so that a pause in one of them shows.
const PARTS: u32 = 5;

fn sleep_until(due: Instant, signals: &Signals) {
    let mut wait = Wait::up_to(due.saturating_duration_since(Instant::now()));
    while !signals.received() && wait.again() {}
}

impl ClusterManager {
    /// Measures every member at once. A signal ends the time early.
    pub fn activity(
        &mut self,
        time: Duration,
        top: usize,
        signals: &Signals,
    ) -> Vec<Result<Activity, NodeError>> {
        let _deferral = signals.defer();
        self.on_each(|node, _| node.activity(time, top, || sleep_until(Instant::now() + time, signals)))
    }

    /// One `figure` of what each slot takes on its master during `time`, by slot number.
    pub fn slot_traffic(
        &mut self,
        figure: fn(&Usage) -> u64,
        time: Duration,
        signals: &Signals,
    ) -> Result<Vec<u64>> {
        let _deferral = signals.defer();
        // Replicas too, so that the advice turns the statistics on for after a failover.
        let first = self.try_on(|_| true, |node, _| Ok((node.capabilities()?, node.slot_usage()?.err())))?;
        let is_off = |(id, (release, why)): &(NodeId, (_, _))| {
            (*why == Some(Missing::Off)).then(|| (*id, Clone::clone(release)))
        };
        let off = Vec::from_iter(first.iter().filter_map(is_off));
        let is_owner = |member: &Member| !member.slots().is_empty();
        if let Some((id, why)) = first
            .iter()
            .find_map(|(id, (_, why))| self.member(*id).is_ok_and(is_owner).then_some(*id).zip(*why))
        {
            return Err(explain::traffic_unknown(self.snapshot(), id, why, &off));
        }

        let measured = self.try_on(is_owner, |node, _| measure_parts(node, time, signals))?;
        signals.require_none()?;
        let mut loads = vec![0; SLOT_COUNT];
        for (id, parts) in measured {
            let parts = parts.map_err(|why| explain::traffic_unknown(self.snapshot(), id, why, &off))?;
            let of_slot = |slot: Slot| parts.iter().map(|part| part.get(&slot).map_or(0, figure)).collect();
            self.member(id)?
                .slots()
                .iter()
                .for_each(|slot| loads[slot.index()] = traffic::steady_sum(of_slot(slot)));
        }
        Ok(loads)
    }

    /// The bytes of keys that each master and all of its replicas can still take. A node without `maxmemory` is
    /// bounded by its machine.
    pub fn memory_room(&mut self) -> Result<HashMap<NodeId, u64>, NodeError> {
        let rooms = self.try_on(
            |_| true,
            |node, member| {
                let memory = node.info("memory")?;
                let (used, limit) = memory.memory_use();
                let limit = limit.or(memory.get("total_system_memory").filter(|&bytes| bytes > 0));
                let room =
                    limit.map_or(u64::MAX, |limit| traffic::room(used.saturating_add(LEAST_MARGIN), limit));
                Ok((member.shard(), room))
            },
        )?;
        let mut shards = HashMap::new();
        for (_, (master, room)) in rooms {
            shards.entry(master).and_modify(|least: &mut u64| *least = room.min(*least)).or_insert(room);
        }
        Ok(shards)
    }
}

fn measure_parts(
    node: &mut ClusterNode,
    time: Duration,
    signals: &Signals,
) -> Result<Result<Vec<SlotUsage>, Missing>, NodeError> {
    let (before, started) = (node.counters()?, Instant::now());
    let read = |part| {
        sleep_until(started + time * part / PARTS, signals);
        node.slot_usage()
    };
    let readings: Result<Vec<SlotUsage>, Missing> = (0..=PARTS).map(read).collect::<Result<_, _>>()?;
    let readings = node.counters()?.rates_since(&before).and(readings);
    Ok(readings.map(|all| all.windows(2).map(|pair| Usage::between(&pair[0], &pair[1])).collect()))
}
