//! What a node has been busy with over some seconds.

use std::collections::BTreeMap;

use super::{Capabilities, Slot};

/// What a node has done in each second, on average.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Rates {
    pub operations: f64,
    /// Of the thread that runs commands where the server tells, and else of its process. 1 is a whole core.
    pub cpu: f64,
    pub bytes_in: f64,
    pub bytes_out: f64,
}

/// What the commands on a slot or a key have taken.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Usage {
    pub microseconds: u64,
    /// In and out.
    pub bytes: u64,
}

pub type SlotUsage = BTreeMap<Slot, Usage>;

/// The keys that have taken the most, each with how much.
#[derive(Debug, Clone, Default)]
pub struct HotKeys {
    pub microseconds: Vec<(Vec<u8>, u64)>,
    pub bytes: Vec<(Vec<u8>, u64)>,
}

/// Why a node gives no figures of some kind.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Missing {
    Unsupported,
    /// `cluster-slot-stats-enabled` is off.
    Off,
    Denied,
    /// Someone else's HOTKEYS collection is running.
    InUse,
    /// A simulation starts no collection.
    Skipped,
    /// It restarted, or its statistics were reset, while we measured.
    Reset,
}

#[derive(Debug, Clone)]
pub struct Activity {
    pub release: Capabilities,
    pub seconds: f64,
    pub rates: Result<Rates, Missing>,
    pub slots: Result<SlotUsage, Missing>,
    pub keys: Result<HotKeys, Missing>,
}

impl Usage {
    /// What each slot has taken between two readings. One that came or went meanwhile is left out.
    pub fn between(before: &SlotUsage, after: &SlotUsage) -> SlotUsage {
        let growth = |(slot, now): (&Slot, &Self)| {
            let then = before.get(slot)?;
            let microseconds = now.microseconds.saturating_sub(then.microseconds);
            Some((*slot, Self { microseconds, bytes: now.bytes.saturating_sub(then.bytes) }))
        };
        after.iter().filter_map(growth).filter(|(_, usage)| *usage != Self::default()).collect()
    }
}
