//! Stops a load before it makes a master evict keys.

use crate::cluster::ClusterManager;
use crate::error::{Allowed, Guard, NodeError, Problem};
use crate::node::{MemoryWatch, Pressure};
use crate::topology::{Address, Member};

pub struct EvictionGuard {
    /// Only masters that evict. Any other refuses what does not fit.
    gauges: Vec<MemoryWatch>,
}

pub struct Evictions {
    pub node: Address,
    pub keys: u64,
    /// The operator allowed them, or the node is a cache that was evicting before.
    pub are_accepted: bool,
}

impl EvictionGuard {
    pub fn watch(cluster: &mut ClusterManager, allowed: Allowed) -> Result<Self, NodeError> {
        let gauges =
            cluster.try_on(Member::is_master, |node, _| MemoryWatch::of(node, allowed.has(Guard::Memory)))?;
        Ok(Self {
            gauges: gauges.into_iter().filter_map(|(_, gauge)| gauge).filter(MemoryWatch::evicts).collect(),
        })
    }

    pub fn is_watched(&self) -> bool {
        !self.gauges.iter().all(MemoryWatch::is_lenient)
    }

    /// To be called before each batch.
    pub fn require(&mut self) -> Result<(), Problem> {
        for gauge in &mut self.gauges {
            if let Some(pressure) = gauge.pressure(0) {
                let state = if pressure == Pressure::NearLimit { "is about to evict" } else { "has evicted" };
                return Err(Problem::guarded(
                    Guard::Memory,
                    format!("Node {} {state} keys, to stay below its maxmemory.", gauge.address()),
                    "Raise its maxmemory, then run this again; keys that have arrived need --replace or --skip-existing.",
                ));
            }
        }
        Ok(())
    }

    /// At the end: what the masters have evicted since the start.
    pub fn evictions(&mut self) -> Vec<Evictions> {
        let count = |gauge: &mut MemoryWatch| {
            let keys = gauge.verdict()?;
            Some(Evictions { node: gauge.address().clone(), keys, are_accepted: gauge.is_lenient() })
        };
        self.gauges.iter_mut().filter_map(count).collect()
    }
}
