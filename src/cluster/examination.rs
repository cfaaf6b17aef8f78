//! Gathers what decisions about roles rest on: links, places and each node's vitals.

use std::collections::HashMap;

use super::ClusterManager;
use crate::error::Result;
use crate::plan::diagnosis::Examination;
use crate::topology::{Link, NodeId, Zone};

impl ClusterManager {
    /// Examines the members, allowing for replicas that were added a moment ago.
    pub fn examine(&mut self, zones: &[Zone]) -> Result<Examination> {
        let links = self.links_after_pending_syncs()?;
        self.examine_with(links, zones)
    }

    /// Like [`Self::examine`], with the links as they are now.
    pub fn examine_now(&mut self, zones: &[Zone]) -> Result<Examination> {
        let links = self.links()?;
        self.examine_with(links, zones)
    }

    fn examine_with(&mut self, mut links: HashMap<NodeId, Link>, zones: &[Zone]) -> Result<Examination> {
        let places = self.places(zones)?;
        self.check_orphans(&mut links)?;
        let vitals = self.on_each(|node, member| Some((member.id(), node.shard_vitals().ok()?)));
        let vitals = vitals.into_iter().flatten().collect();
        Ok(Examination { snapshot: self.snapshot().clone(), links, places, vitals, ..Examination::default() })
    }
}
