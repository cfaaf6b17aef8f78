//! Confirms that the cluster will keep the keys that it was given, before they are taken off their source.

use std::sync::Arc;

use super::setback::import_stopped;
use super::{Limits, Remark};
use crate::cluster::{ClusterManager, ReplicaWait, ReplicaWatch, Replicated, Router};
use crate::error::{Allowed, Code, NodeError, Problem, Remedy, Result};
use crate::explain;
use crate::net::{Connector, Retry, in_parallel};
use crate::node::{ClusterNode, Info, RestartWatch};
use crate::rules::Violation;
use crate::signals::Signals;
use crate::topology::{Member, Snapshot};

/// The masters may be found changed this many times in a row.
const MOST_DOUBTS: u32 = 10;

pub struct Custody {
    shards: Vec<Shard>,
    snapshot: Snapshot,
    connector: Connector,
    limits: Arc<Limits>,
    signals: Signals,
    doubts: u32,
    /// What is yet to be told.
    pub remarks: Vec<Remark>,
}

struct Shard {
    master: ClusterNode,
    restarts: RestartWatch,
    /// Its replication ID before the keys were written. A restart or a failover gives it another.
    history: Option<String>,
    watch: ReplicaWatch,
    left_out: Vec<String>,
}

enum Verdict {
    Kept,
    /// The master is not the one that it was, or cannot be read.
    InDoubt,
    Interrupted,
    Refused(Violation),
}

impl Custody {
    /// To be called before the first write.
    pub fn of(cluster: &ClusterManager, limits: &Arc<Limits>, signals: &Signals) -> Result<Self> {
        // Masters without slots too: one that imports a slot gets its new keys.
        let shard = |master: &Member| {
            Shard::open(cluster.new_connection(master.id())?, ReplicaWatch::of(cluster, master.id())?)
        };
        Ok(Self {
            shards: in_parallel(cluster.snapshot().masters(), shard).into_iter().collect::<Result<_>>()?,
            snapshot: cluster.snapshot().clone(),
            connector: cluster.connector().clone(),
            limits: limits.clone(),
            signals: signals.clone(),
            doubts: 0,
            remarks: Vec::new(),
        })
    }

    /// Waits until every replica that could be elected has all writes since the last call. False if a master has
    /// changed meanwhile, so that those writes must be made again. `router` has made them.
    pub fn confirm(&mut self, router: &mut Router) -> Result<bool> {
        let (allowed, signals) = (self.limits.allowed, &self.signals);
        let verdicts = in_parallel(&mut self.shards, |shard| shard.confirm(allowed, signals));
        let left_out = self.shards.iter_mut().flat_map(|shard| shard.left_out.drain(..));
        self.remarks.extend(left_out.map(Remark::ReplicaLeftOut));
        // A master that could not be read at first, or that has joined since, may have got keys too.
        let is_watched = |id| self.shards.iter().any(|shard| shard.restarts.run_id() == Some(id));
        let mut is_kept = router.run_ids_of_masters().all(is_watched);
        for verdict in verdicts {
            match verdict
                .or_else(|error| if error.is_transient() { Ok(Verdict::InDoubt) } else { Err(error) })?
            {
                Verdict::Kept => {}
                Verdict::InDoubt => is_kept = false,
                Verdict::Interrupted => return Err(import_stopped("while a replica was behind")),
                Verdict::Refused(violation) => explain::violations(&self.snapshot, [&violation])?,
            }
        }
        if !is_kept {
            self.look_again()?;
            // If no node answers now, the next write says so.
            router.refresh().ok();
            return Ok(false);
        }
        self.doubts = 0;
        self.limits.confirm_cluster_lost_nothing().map(|()| true)
    }

    fn look_again(&mut self) -> Result<()> {
        if self.doubts == MOST_DOUBTS {
            let what = "The cluster's masters keep changing, so no more keys are taken off the source.";
            return Err(Problem::new(
                Code::ClusterChanged,
                what,
                Remedy::doctor("Before you import the rest, run"),
            ));
        }
        let mut retry = Retry::up_to(self.connector.settings().timeouts.wait);
        for member in self.snapshot.members.clone().iter().cycle() {
            let cluster = ClusterManager::load(&self.connector, &member.address).map_err(Problem::from);
            match cluster.and_then(|cluster| Self::of(&cluster, &self.limits, &self.signals)) {
                Ok(new) => {
                    *self =
                        Self { doubts: self.doubts + 1, remarks: std::mem::take(&mut self.remarks), ..new };
                    break;
                }
                Err(problem) if problem.node_error().is_some_and(|error| retry.after(error)) => {}
                Err(problem) => return Err(problem),
            }
        }
        Ok(())
    }
}

impl Shard {
    fn open(mut master: ClusterNode, watch: ReplicaWatch) -> Result<Self> {
        let restarts = RestartWatch::of(&mut master)?;
        let history = master.info("replication")?.history().id;
        Ok(Self { master, restarts, history, watch, left_out: Vec::new() })
    }

    /// The master's INFO replication, if it is still the master that it was.
    fn read_if_unchanged(&mut self) -> Result<Option<Info>, NodeError> {
        let now = self.master.info("replication")?;
        let is_same = now.text("role") == Some("master")
            && now.history().id == self.history
            && !self.restarts.has_restarted_or_gone(&mut self.master);
        Ok(is_same.then_some(now))
    }

    fn confirm(&mut self, allowed: Allowed, signals: &Signals) -> Result<Verdict, NodeError> {
        let goal @ Some(_) = self.read_if_unchanged()? else { return Ok(Verdict::InDoubt) };
        let (mut wait, mut has_waited) = (ReplicaWait::new(self.master.timeouts(), allowed, goal), false);
        loop {
            let replicated =
                self.watch.poll(&mut self.master, &mut wait, &mut |replica| self.left_out.push(replica))?;
            // The wait may have been for a replica that was elected, and its goal may be that of a later history.
            if has_waited && self.read_if_unchanged()?.is_none() {
                return Ok(Verdict::InDoubt);
            }
            match replicated {
                Replicated::Yes => return Ok(Verdict::Kept),
                Replicated::No(violation) => return Ok(Verdict::Refused(violation)),
                Replicated::NotYet if wait.is_long() && signals.received() => {
                    return Ok(Verdict::Interrupted);
                }
                Replicated::NotYet => has_waited = true,
            }
        }
    }
}
