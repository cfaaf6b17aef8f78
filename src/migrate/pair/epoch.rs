//! Makes the target's epoch higher than the source's, and watches for elections.

use std::time::Duration;

use redis::Value;

use super::{Pair, Views};
use crate::error::{Code, NodeError, Problem, Remedy, Result};
use crate::net::{Wait, command};

pub const GOSSIP_GRACE: Duration = Duration::from_millis(20);

impl Pair {
    /// The source's current epoch, if it has risen since the last call, and an election could harm us.
    pub fn new_epoch(&mut self) -> Result<Option<u64>, NodeError> {
        let Some(before) = self.last_epoch else { return Ok(None) };
        self.last_epoch = self.source.node.current_epoch()?;
        Ok(self.last_epoch.filter(|&now| now > before))
    }

    /// Raises the target's epoch above the source's. Until it is, any ping that the source sent before
    /// it let go would make the target drop the slots and delete their keys.
    pub fn raise_target_epoch(&mut self, look: fn(&mut Self) -> Result<Views>) -> Result<Views> {
        let mut wait = Wait::up_to(self.source.node.timeouts().wait);
        let mut has_sent_meet = false;
        loop {
            let views = look(self)?;
            let (source, target) = (views.source.own(), views.target.own());
            // The source would resolve a collision by taking a new, highest epoch.
            let collides = views
                .source
                .peers()
                .any(|peer| peer.is_master() && !peer.is_suspected() && peer.epoch == source.epoch);
            if target.epoch > source.epoch && !collides {
                return Ok(views);
            }
            let is_informed = views.target.get(source.id).is_some_and(|seen| seen.epoch == source.epoch);
            if is_informed && !collides {
                // Where BUMPEPOCH is denied, SETSLOT bumps by itself, and rightly so now.
                if self.target.node.optional::<Value>(command!("CLUSTER", "BUMPEPOCH"))?.is_none() {
                    return Ok(views);
                }
                if self.target.node.view()?.own().epoch > source.epoch && wait.elapsed() < GOSSIP_GRACE {
                    continue;
                }
            } else if !has_sent_meet && wait.elapsed() > GOSSIP_GRACE {
                has_sent_meet = true;
                let Some(seen) = views.source.get(target.id) else { continue };
                let meet = command!(
                    "CLUSTER",
                    "MEET",
                    &self.route.target.host,
                    self.route.target.port,
                    seen.bus_port
                );
                self.source.node.optional::<Value>(meet)?;
            }
            if !wait.again() {
                let what = format!(
                    "Node {} cannot get a higher epoch than {}.",
                    self.target.node.address(),
                    self.source.node.address()
                );
                return Err(Problem::new(
                    Code::TimedOut,
                    what,
                    Remedy::fix("Check that they reach each other on the cluster bus, then run"),
                ));
            }
        }
    }
}
