//! Reads what streams hold besides their entries.

use std::collections::{HashMap, VecDeque};

use redis::{FromRedisValue, Value};

use super::Reader;
use crate::cluster::Batch;
use crate::net::command;
use crate::node::value::{Group, Idempotence, PAGE_ELEMENTS, PendingEntry, StreamId, StreamState};
use crate::node::{Reply, now_in_milliseconds};
use crate::transfer::setback::Setback;

/// One reply of XINFO.
struct Fields(HashMap<String, Value>);

impl Fields {
    fn get<T: FromRedisValue>(&mut self, name: &str) -> Option<T> {
        T::from_redis_value(self.0.remove(name)?).ok()
    }

    fn id(&mut self, name: &str) -> Option<StreamId> {
        self.get::<String>(name)?.parse().ok()
    }
}

/// The pending entries of one group that are yet to be read.
struct PendingRange {
    stream: usize,
    group: usize,
    from: StreamId,
    count: usize,
}

impl Reader {
    /// `None` for a key that is no stream, or that lost a group while it was read.
    pub fn stream_states<K: AsRef<[u8]>>(&mut self, keys: &[K]) -> Result<Vec<Option<StreamState>>, Setback> {
        let keys = Vec::from_iter(keys.iter().map(K::as_ref));
        let mut batch = Batch::default();
        for key in &keys {
            // In this order, no group is ahead of the last ID.
            batch.add(key, command!("XINFO", "GROUPS", key));
            batch.add(key, command!("XINFO", "STREAM", key));
        }
        let (mut replies, mut states, mut ranges) =
            (self.router.run(batch)?.into_iter(), Vec::new(), VecDeque::new());
        while let (Some(groups), Some(stream)) = (replies.next(), replies.next()) {
            let (groups, stream) = (self.unless_changed::<Vec<_>>(groups)?, self.unless_changed(stream)?);
            let mut state = stream.map(Fields).and_then(state_in).filter(|_| groups.is_some());
            for (position, mut fields) in groups.into_iter().flatten().map(Fields).enumerate() {
                let count = fields.get("pending").unwrap_or(0);
                ranges.push_back(PendingRange {
                    stream: states.len(),
                    group: position,
                    from: StreamId(0),
                    count,
                });
                state = state.zip(group_in(fields)).map(|(mut state, group)| {
                    state.groups.push(group);
                    state
                });
            }
            states.push(state);
        }
        self.add_consumers(&keys, &mut states, &ranges)?;
        ranges.retain(|range| range.count > 0);
        while !ranges.is_empty() {
            self.add_pending(&keys, &mut states, &mut ranges)?;
        }
        Ok(states)
    }

    fn unless_changed<T: FromRedisValue>(&self, reply: Reply) -> Result<Option<T>, Setback> {
        match self.router.convert(reply).map_err(Setback::from) {
            Err(Setback::Changed) => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    fn add_consumers(
        &mut self,
        keys: &[&[u8]],
        states: &mut [Option<StreamState>],
        groups: &VecDeque<PendingRange>,
    ) -> Result<(), Setback> {
        let (mut batch, mut asked) = (Batch::default(), Vec::new());
        for range in groups {
            if let Some(group) = range.group_in(states) {
                let key = keys[range.stream];
                batch.add(key, command!("XINFO", "CONSUMERS", key, &group.name));
                asked.push(range);
            }
        }
        for (range, reply) in asked.into_iter().zip(self.router.run(batch)?) {
            match (self.unless_changed::<Vec<_>>(reply)?, range.group_in(states)) {
                (Some(consumers), Some(group)) => {
                    group.consumers =
                        consumers.into_iter().filter_map(|fields| Fields(fields).get("name")).collect()
                }
                _ => states[range.stream] = None,
            }
        }
        Ok(())
    }

    /// Reads one page of pending entries, from as many groups as it holds.
    fn add_pending(
        &mut self,
        keys: &[&[u8]],
        states: &mut [Option<StreamState>],
        ranges: &mut VecDeque<PendingRange>,
    ) -> Result<(), Setback> {
        let (mut batch, mut asked, mut room) = (Batch::default(), Vec::new(), PAGE_ELEMENTS);
        while let Some(range) = ranges.pop_front_if(|_| room > 0) {
            let Some(group) = range.group_in(states) else { continue };
            let count = range.count.min(room);
            room -= count;
            let key = keys[range.stream];
            batch.add(key, command!("XPENDING", key, &group.name, range.from, "+", count));
            asked.push(range);
        }
        for (range, reply) in asked.into_iter().zip(self.router.run(batch)?) {
            let entries = self.unless_changed::<Vec<(String, Vec<u8>, i64, u64)>>(reply)?;
            let (Some(entries), Some(group)) = (entries, range.group_in(states)) else {
                states[range.stream] = None;
                continue;
            };
            let (now, count) = (now_in_milliseconds(), range.count.saturating_sub(entries.len()));
            let has_more = count > 0 && !entries.is_empty();
            group.pending.extend(entries.into_iter().filter_map(|(id, consumer, idle, deliveries)| {
                // An entry that was handed back has no idle time, and is the first to be claimed.
                let delivered_at = if idle < 0 { 0 } else { now - idle };
                Some(PendingEntry { id: id.parse().ok()?, consumer, delivered_at, deliveries })
            }));
            let from = group.pending.last().and_then(|last| last.id.next()).filter(|_| has_more);
            ranges.extend(from.map(|from| PendingRange { from, count, ..range }));
        }
        Ok(())
    }
}

impl PendingRange {
    fn group_in<'s>(&self, states: &'s mut [Option<StreamState>]) -> Option<&'s mut Group> {
        states.get_mut(self.stream)?.as_mut()?.groups.get_mut(self.group)
    }
}

fn state_in(mut fields: Fields) -> Option<StreamState> {
    let counters = fields.get("entries-added").zip(fields.id("max-deleted-entry-id"));
    let idempotence = match ["idmp-duration", "idmp-maxsize", "iids-tracked"].map(|name| fields.get(name)) {
        [Some(seconds), Some(most_messages), Some(messages)] => {
            Some(Idempotence { seconds, most_messages, messages })
        }
        _ => None,
    };
    Some(StreamState { last_id: fields.id("last-generated-id")?, counters, groups: Vec::new(), idempotence })
}

fn group_in(mut fields: Fields) -> Option<Group> {
    Some(Group {
        name: fields.get("name")?,
        last_delivered: fields.id("last-delivered-id")?,
        entries_read: fields.get("entries-read"),
        ..Group::default()
    })
}
