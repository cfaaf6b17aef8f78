//! The commands that give a rebuilt stream its groups and its last ID.

use std::collections::BTreeSet;

use crate::cluster::Batch;
use crate::node::now_in_milliseconds;
use crate::node::value::{Group, Idempotence, PAGE_ELEMENTS, StreamId, StreamState};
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
        batch.push_words(key, &[b"XGROUP", b"CREATE", key, b"-", b"0", b"MKSTREAM"], &[]);
        batch.push_words(key, &[b"XGROUP", b"DESTROY", key, b"-"], &[]);
    }

    /// Adds the stand-ins that come before the `next` entry, or all that are left.
    pub fn push_stand_ins(&mut self, batch: &mut Batch, key: &[u8], next: Option<StreamId>) {
        next.iter().for_each(|&id| self.entries.get_or_insert((id, 0)).1 += 1);
        while let Some(&id) = self.ahead.first().filter(|&&id| next.is_none_or(|next| id <= next)) {
            self.ahead.remove(&id);
            if Some(id) != next {
                batch.push("XADD", key, &[id.to_string().as_bytes(), b"-", b"-"]);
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
        let mut send_if_full = |batch: &mut Batch| match batch.len() < PAGE_ELEMENTS {
            true => Ok(()),
            false => send(std::mem::replace(batch, Batch::of_single_writes())),
        };
        self.push_stand_ins(&mut batch, key, None);
        let now = now_in_milliseconds();
        for group in &self.state.groups {
            push_group(&mut batch, key, group, has);
            for entry in &group.pending {
                let idle = now.saturating_sub(entry.delivered_at).clamp(0, LONGEST_IDLE_MILLISECONDS);
                let [id, idle, count] =
                    [entry.id.to_string(), idle.to_string(), entry.deliveries.to_string()]
                        .map(String::into_bytes);
                if entry.consumer.is_empty()
                    && !group.consumers.contains(&entry.consumer)
                    && has(Capability::Xnack)
                {
                    batch.push(
                        "XNACK",
                        key,
                        &[&group.name, b"FAIL", b"IDS", b"1", &id, b"RETRYCOUNT", &count, b"FORCE"],
                    );
                } else {
                    batch.push(
                        "XCLAIM",
                        key,
                        &[
                            &group.name,
                            &entry.consumer,
                            b"0",
                            &id,
                            b"IDLE",
                            &idle,
                            b"RETRYCOUNT",
                            &count,
                            b"FORCE",
                            b"JUSTID",
                        ],
                    );
                }
                send_if_full(&mut batch)?;
            }
            send_if_full(&mut batch)?;
        }
        // XDEL raises the highest deleted ID, and XSETID cannot put that back to none. Trimming leaves it alone.
        for id in self.stand_ins.iter().filter(|&&id| self.entries.is_some_and(|(first, _)| id > first)) {
            batch.push("XDEL", key, &[id.to_string().as_bytes()]);
            send_if_full(&mut batch)?;
        }
        if !self.stand_ins.is_empty() {
            batch.push(
                "XTRIM",
                key,
                &[b"MAXLEN", self.entries.map_or(0, |(_, count)| count).to_string().as_bytes()],
            );
        }
        let mut words = vec![self.state.last_id.to_string()];
        if let Some((added, deleted)) = self.state.counters.filter(|_| has(Capability::StreamCounters)) {
            words.extend([
                "ENTRIESADDED".to_owned(),
                added.to_string(),
                "MAXDELETEDID".to_owned(),
                deleted.to_string(),
            ]);
        }
        batch.push("XSETID", key, &Vec::from_iter(words.iter().map(String::as_bytes)));
        // After XSETID: from Redis 8.2, a group cannot have read more entries than the stream has had added.
        for group in self.state.groups.iter().filter(|_| has(Capability::StreamCounters)) {
            let Some(count) = group.entries_read else { continue };
            let [id, count] = [group.last_delivered.to_string(), count.to_string()].map(String::into_bytes);
            batch.push_words(key, &[b"XGROUP", b"SETID", key, &group.name, &id, b"ENTRIESREAD", &count], &[]);
            send_if_full(&mut batch)?;
        }
        if let Some(it) = self.state.idempotence.filter(|_| has(Capability::IdempotentProducers)) {
            let [seconds, most] =
                [it.seconds, it.most_messages].map(|number| number.to_string().into_bytes());
            batch.push("XCFGSET", key, &[b"IDMP-DURATION", &seconds, b"IDMP-MAXSIZE", &most]);
        }
        send(batch)
    }
}

/// Creates a group with its consumers.
fn push_group(batch: &mut Batch, key: &[u8], group: &Group, has: &dyn Fn(Capability) -> bool) {
    batch.push_words(
        key,
        &[b"XGROUP", b"CREATE", key, &group.name, group.last_delivered.to_string().as_bytes()],
        &[],
    );
    for consumer in &group.consumers {
        if has(Capability::CreatesConsumers) {
            batch.push_words(key, &[b"XGROUP", b"CREATECONSUMER", key, &group.name, consumer], &[]);
        } else {
            // Reading its own pending entries, of which it has none yet, creates a consumer.
            batch.push_words(
                key,
                &[b"XREADGROUP", b"GROUP", &group.name, consumer, b"STREAMS", key, b"0"],
                &[],
            );
        }
    }
}
