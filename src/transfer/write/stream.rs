//! The commands that give a rebuilt stream its groups and its last ID.

use std::collections::BTreeSet;

use redis::Cmd;

use crate::cluster::Batch;
use crate::net::command;
use crate::node::now_in_milliseconds;
use crate::node::value::{Group, Idempotence, PAGE_ELEMENTS, PendingEntry, StreamId, StreamState};
use crate::topology::Capability;
use crate::transfer::setback::Setback;

/// A server takes an idle time that reaches back before 1970 for none.
const LONGEST_IDLE_MILLISECONDS: i64 = 1 << 40;

pub struct StreamRebuild {
    state: StreamState,
    /// The pending entries that the stream has not reached yet.
    ahead: BTreeSet<StreamId>,
    /// Only an entry that exists can be made pending. One that was deleted has a stand-in until the end.
    stand_ins: Vec<StreamId>,
    /// The first of the stream's own entries, and how many it has.
    entries: Option<(StreamId, u64)>,
}

impl StreamRebuild {
    pub fn new(mut state: StreamState) -> Result<Self, Setback> {
        if let Some(Idempotence { seconds, .. }) = state.idempotence.filter(|it| it.messages > 0) {
            return Err(Setback::Unfit(format!(
                "its idempotent producers (XADD IDMP) can only be copied in one piece, into Redis 8.6 or later. The source forgets them {seconds} s after their last message"
            )));
        }
        // A stream that is in use may have delivered more since its last ID was read.
        state.groups.iter_mut().for_each(|group| group.pending.retain(|entry| entry.id <= state.last_id));
        let ahead = state.groups.iter().flat_map(|group| &group.pending).map(|entry| entry.id).collect();
        Ok(Self { state, ahead, stand_ins: Vec::new(), entries: None })
    }

    /// Creates an empty stream, which only making a group can do.
    pub fn push_creation(batch: &mut Batch, key: &[u8]) {
        batch.add(key, command!("XGROUP", "CREATE", key, "-", 0, "MKSTREAM"));
        batch.add(key, command!("XGROUP", "DESTROY", key, "-"));
    }

    /// Adds the stand-ins that come before the `next` entry, or all that are left.
    pub fn push_stand_ins(&mut self, batch: &mut Batch, key: &[u8], next: Option<StreamId>) {
        next.iter().for_each(|&id| self.entries.get_or_insert((id, 0)).1 += 1);
        while let Some(&id) = self.ahead.first().filter(|&&id| next.is_none_or(|next| id <= next)) {
            self.ahead.remove(&id);
            if Some(id) != next {
                batch.add(key, command!("XADD", key, id, "-", "-"));
                self.stand_ins.push(id);
            }
        }
    }

    /// To be called after the last entry.
    pub fn finish(
        mut self,
        key: &[u8],
        has: &dyn Fn(Capability) -> bool,
        send: &mut dyn FnMut(Batch) -> Result<(), Setback>,
    ) -> Result<(), Setback> {
        let mut batch = Batch::of_single_writes();
        self.push_stand_ins(&mut batch, key, None);
        let mut add = |command: Cmd| {
            batch.add(key, command);
            if batch.len() < PAGE_ELEMENTS {
                Ok(())
            } else {
                send(std::mem::replace(&mut batch, Batch::of_single_writes()))
            }
        };
        let now = now_in_milliseconds();
        for Group { name, last_delivered, consumers, pending, .. } in &self.state.groups {
            add(command!("XGROUP", "CREATE", key, name, last_delivered))?;
            for consumer in consumers {
                add(match has(Capability::CreatesConsumers) {
                    true => command!("XGROUP", "CREATECONSUMER", key, name, consumer),
                    // Reading its own pending entries, of which it has none yet, creates a consumer.
                    false => command!("XREADGROUP", "GROUP", name, consumer, "STREAMS", key, 0),
                })?;
            }
            for PendingEntry { id, consumer, delivered_at, deliveries } in pending {
                let idle = now.saturating_sub(*delivered_at).clamp(0, LONGEST_IDLE_MILLISECONDS);
                let options = ("RETRYCOUNT", deliveries, "FORCE");
                add(match consumer.is_empty() && !consumers.contains(consumer) && has(Capability::Xnack) {
                    true => command!("XNACK", key, name, "FAIL", "IDS", 1, id, options),
                    false => command!("XCLAIM", key, name, consumer, 0, id, "IDLE", idle, options, "JUSTID"),
                })?;
            }
        }
        // XDEL raises the highest deleted ID, and XSETID cannot put that back to none. Trimming leaves it alone.
        for id in self.stand_ins.iter().filter(|&&id| self.entries.is_some_and(|(first, _)| id > first)) {
            add(command!("XDEL", key, id))?;
        }
        if !self.stand_ins.is_empty() {
            add(command!("XTRIM", key, "MAXLEN", self.entries.map_or(0, |(_, count)| count)))?;
        }
        let counters = self.state.counters.filter(|_| has(Capability::StreamCounters));
        let counters = counters.map(|(added, deleted)| ("ENTRIESADDED", added, "MAXDELETEDID", deleted));
        add(command!("XSETID", key, self.state.last_id, counters))?;
        // After XSETID: from Redis 8.2, a group cannot have read more entries than the stream has had added.
        for group in self.state.groups.iter().filter(|_| has(Capability::StreamCounters)) {
            let Some(count) = group.entries_read else { continue };
            add(command!("XGROUP", "SETID", key, &group.name, group.last_delivered, "ENTRIESREAD", count))?;
        }
        if let Some(it) = self.state.idempotence.filter(|_| has(Capability::IdempotentProducers)) {
            add(command!("XCFGSET", key, "IDMP-DURATION", it.seconds, "IDMP-MAXSIZE", it.most_messages))?;
        }
        send(batch)
    }
}
