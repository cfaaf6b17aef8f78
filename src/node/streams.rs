//! Finds the streams of some slots, and what their consumer groups depend on.

use std::collections::HashMap;

use redis::{FromRedisValue, Value};

use super::{ClusterNode, Reply};
use crate::error::{NodeError, unless_refused};
use crate::net::command;
use crate::topology::{SLOT_COUNT, Slot, SlotSet};

/// What a server scans in about a millisecond.
const KEYS_PER_SCAN: usize = 4000;

type Fields = HashMap<String, Value>;

impl ClusterNode {
    /// The streams in these slots, each of which must have keys. `None` if our user may not scan.
    pub fn streams_in(&mut self, slots: &SlotSet) -> Result<Option<Vec<Vec<u8>>>, NodeError> {
        let (Some(first), Some(last)) = (slots.iter().next(), slots.iter().next_back()) else {
            return Ok(Some(Vec::new()));
        };
        unless_refused(self.scan_for_streams(first, last)).map(|streams| {
            streams
                .map(|streams| streams.into_iter().filter(|key| slots.contains(Slot::of_key(key))).collect())
        })
    }

    /// Newer servers scan slot by slot, and keep the slot in the low bits of the cursor. No server promises that, so
    /// the first and the last slot are tried, and any other answer means a scan of all keys.
    fn scan_for_streams(&mut self, first: Slot, last: Slot) -> Result<Vec<Vec<u8>>, NodeError> {
        let tries: Vec<(u64, Vec<Vec<u8>>)> =
            self.query_all(&[first, last].map(|slot| command!("SCAN", slot, "COUNT", 1)))?;
        let goes_by_slot = tries
            .iter()
            .zip([first, last])
            .all(|((_, keys), slot)| keys.first().is_some_and(|key| Slot::of_key(key) == slot));
        let (mut cursor, mut streams) = (if goes_by_slot { first.index() as u64 } else { 0 }, Vec::new());
        loop {
            let (next, keys): (u64, Vec<Vec<u8>>) =
                self.query(command!("SCAN", cursor, "COUNT", KEYS_PER_SCAN, "TYPE", "stream"))?;
            streams.extend(keys);
            if next == 0 || (goes_by_slot && next % SLOT_COUNT as u64 > last.index() as u64) {
                return Ok(streams);
            }
            cursor = next;
        }
    }

    /// The slots of those streams that have pending entries, and have had messages trimmed or deleted. A stream that
    /// we may not ask about counts as one.
    pub fn slots_with_trimmed_pending(&mut self, streams: &[Vec<u8>]) -> Result<SlotSet, NodeError> {
        let mut slots = SlotSet::default();
        for streams in streams.chunks(KEYS_PER_SCAN / 16) {
            let questions =
                streams.iter().flat_map(|key| ["STREAM", "GROUPS"].map(|what| ("XINFO", what, key)));
            for (key, replies) in streams.iter().zip(self.ask_each(questions, false)?.chunks(2)) {
                let is_gone = replies.iter().any(|reply| {
                    reply.as_ref().is_err_and(|error| error.code() == Some("ERR") && !error.is_denied())
                });
                if !is_gone && has_trimmed_pending(replies) != Some(false) {
                    slots.insert(Slot::of_key(key));
                }
            }
        }
        Ok(slots)
    }

    /// Whether clients read from consumer groups here. One that is still blocked has not been counted as a call.
    pub fn may_have_group_readers(&mut self) -> Result<bool, NodeError> {
        let [commands, clients] = self.sections(["commandstats", "clients"])?;
        Ok(commands.calls_of(&["xreadgroup"]) > 0 || clients.get::<u64>("blocked_clients") != Some(0))
    }
}

/// Reads the replies to XINFO STREAM and XINFO GROUPS.
fn has_trimmed_pending(replies: &[Reply]) -> Option<bool> {
    let [Ok(stream), Ok(groups)] = replies else { return None };
    let number = |fields: &Fields, name: &str| u64::from_redis_value_ref(fields.get(name)?).ok();
    let (stream, groups) =
        (Fields::from_redis_value_ref(stream).ok()?, Vec::<Fields>::from_redis_value_ref(groups).ok()?);
    Some(
        number(&stream, "entries-added")? > number(&stream, "length")?
            && groups.iter().any(|group| number(group, "pending") != Some(0)),
    )
}
