//! Corrects the config epochs that the nodes hold for each other.
//!
//! When nodes exchange addresses, Redis 7 credits the one that it dialled with the epoch of the one that answered,
//! and it never lowers an epoch. Slots then cannot be handed over, and the peers can refuse that master's failover.

use std::collections::HashMap;

use redis::Value;

use super::{Agreement, ClusterManager};
use crate::error::{Code, Problem, Remedy, Result};
use crate::net::{Wait, command};
use crate::topology::NodeId;

impl ClusterManager {
    /// Has each master take a new epoch, if a peer credits it with a higher one than it has. Where a slot's owner is
    /// in doubt it does nothing.
    pub fn correct_epochs(&mut self) -> Result<()> {
        let mut wait = Wait::up_to(self.connector().settings().timeouts.wait);
        while let Some(overrated @ (master, _)) = self.snapshot().overrated_master() {
            self.await_gossip()?;
            if !self.snapshot().may_raise_epoch_of(master) {
                return Ok(());
            }
            // The first reading may have missed a rise of its epoch, which a peer had just heard of.
            if self.snapshot().overrated_master() == Some(overrated)
                && self.node(master)?.optional::<Value>(command!("CLUSTER", "BUMPEPOCH"))?.is_none()
            {
                return Ok(());
            }
            // All must hear of it before the next, or two could take the same epoch and change it in mid-move.
            self.spread_epoch_of(master, &mut wait)?;
        }
        Ok(())
    }

    /// Uses up some of `wait` even if all have heard, so that an epoch which stays overrated ends in an error.
    fn spread_epoch_of(&mut self, master: NodeId, wait: &mut Wait) -> Result<()> {
        let mut met = HashMap::new();
        loop {
            self.refresh()?;
            let lags = self.snapshot().lags_behind_epoch_of(master);
            self.push_news(&lags, &Agreement::default(), &mut met)?;
            if !wait.again() {
                let what =
                    format!("The nodes do not agree on the epoch of {}.", self.snapshot().label(master));
                let remedy = Remedy::doctor("Check that they reach each other on the cluster bus, with");
                return Err(Problem::new(Code::TimedOut, what, remedy));
            }
            if lags.is_empty() {
                return Ok(());
            }
        }
    }
}
