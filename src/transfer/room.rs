//! Stops a load before it makes a master evict keys, which the server would do without a word.

use crate::cluster::{ClusterManager, ClusterNode, Info, NodeError, command};
use crate::problem::Problem;
use crate::topology::{Address, Member};

/// The least room that must be left, however little the last batches took.
const LEAST_MARGIN: u64 = 1 << 20;

pub struct Room {
    /// Only masters that evict. Any other refuses what does not fit.
    gauges: Vec<Gauge>,
    is_forced: bool,
}

struct Gauge {
    node: ClusterNode,
    first: Reading,
    used: u64,
    largest_growth: u64,
}

struct Reading {
    used: u64,
    /// `None` if the node does not evict.
    limit: Option<u64>,
    evicted: u64,
}

impl Reading {
    fn take(node: &mut ClusterNode) -> Result<Self, NodeError> {
        let sections = node.query_all::<Info>(&[command!("INFO", "memory"), command!("INFO", "stats")])?;
        let [memory, stats] = sections.try_into().unwrap_or_default();
        let (used, limit) = memory.memory_use();
        let limit = limit.filter(|_| memory.text("maxmemory_policy") != Some("noeviction"));
        Ok(Self { used, limit, evicted: stats.get("evicted_keys").unwrap_or(0) })
    }
}

impl Room {
    pub fn watch(cluster: &mut ClusterManager, is_forced: bool) -> Result<Self, NodeError> {
        let gauges = cluster.try_on(Member::is_master, |node, _| {
            let first = Reading::take(node)?;
            Ok(Gauge { node: node.twin(), used: first.used, first, largest_growth: 0 })
        })?;
        let gauges = gauges.into_iter().map(|(_, gauge)| gauge).filter(|gauge| gauge.first.limit.is_some());
        Ok(Self { gauges: gauges.collect(), is_forced })
    }

    pub fn is_watched(&self) -> bool {
        !self.is_forced && !self.gauges.is_empty()
    }

    /// To be called before each batch. A master that does not answer is left to the batch to find.
    pub fn require(&mut self) -> Result<(), Problem> {
        for gauge in self.gauges.iter_mut().filter(|_| !self.is_forced) {
            let Ok(Reading { used, limit: Some(limit), evicted }) = Reading::take(&mut gauge.node) else {
                continue;
            };
            gauge.largest_growth = gauge.largest_growth.max(used.saturating_sub(gauge.used));
            gauge.used = used;
            let margin = gauge.largest_growth.saturating_mul(3).max(LEAST_MARGIN);
            if evicted > gauge.first.evicted || limit.saturating_sub(used) < margin {
                let state = if evicted > gauge.first.evicted { "has evicted" } else { "is about to evict" };
                return Err(Problem::new(
                    format!("Node {} {state} keys, to stay below its maxmemory.", gauge.node.address()),
                    "Raise its maxmemory, or add --force. Then run this again; keys that have arrived need --replace or --skip-existing.",
                ));
            }
        }
        Ok(())
    }

    /// At the end: the masters that have evicted keys since the start.
    pub fn evictors(&mut self) -> Vec<Address> {
        let evictor = |gauge: &mut Gauge| {
            let now = Reading::take(&mut gauge.node).ok()?;
            (now.evicted > gauge.first.evicted).then(|| gauge.node.address().clone())
        };
        self.gauges.iter_mut().filter_map(evictor).collect()
    }
}
