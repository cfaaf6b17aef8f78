//! Stops a load before it makes a master evict keys.

use crate::cluster::{ClusterManager, Gauge, NodeError, Pressure};
use crate::problem::Problem;
use crate::topology::{Address, Member};

pub struct Room {
    /// Only masters that evict. Any other refuses what does not fit.
    gauges: Vec<Gauge>,
    is_forced: bool,
}

impl Room {
    pub fn watch(cluster: &mut ClusterManager, is_forced: bool) -> Result<Self, NodeError> {
        let gauges = cluster.try_on(Member::is_master, |node, _| Gauge::of(node))?;
        let gauges = gauges.into_iter().filter_map(|(_, gauge)| gauge).filter(Gauge::evicts);
        Ok(Self { gauges: gauges.collect(), is_forced })
    }

    pub fn is_watched(&self) -> bool {
        !self.is_forced && !self.gauges.is_empty()
    }

    /// To be called before each batch.
    pub fn require(&mut self) -> Result<(), Problem> {
        for gauge in self.gauges.iter_mut().filter(|_| !self.is_forced) {
            if let Some(pressure) = gauge.pressure(0) {
                let state = if pressure == Pressure::NearLimit { "is about to evict" } else { "has evicted" };
                return Err(Problem::new(
                    format!("Node {} {state} keys, to stay below its maxmemory.", gauge.address()),
                    "Raise its maxmemory, or add --force. Then run this again; keys that have arrived need --replace or --skip-existing.",
                ));
            }
        }
        Ok(())
    }

    /// At the end: the masters that have evicted keys since the start.
    pub fn evictors(&mut self) -> Vec<Address> {
        self.gauges.iter_mut().filter_map(|gauge| gauge.verdict().map(|_| gauge.address().clone())).collect()
    }
}
