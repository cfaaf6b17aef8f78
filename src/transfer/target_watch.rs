//! Notices when a master may have lost keys that it was given, since it was flushed, restarted or replaced.

use crate::error::unless_refused;
use std::time::{Duration, Instant};

use crate::cluster::Router;
use crate::error::{Code, NodeError, Problem, Remedy, Result};
use crate::net::{Retry, Wait};
use crate::node::{ClusterNode, Info, RestartWatch};
use crate::topology::Address;

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// For a cut connection to come back, and for a former master to follow its successor.
const PATIENCE: Duration = Duration::from_secs(5);
const AFTER_FLUSH: &str = "Find who has run FLUSHALL or FLUSHDB there. Then run this again with --skip-existing. Keys that a move had taken off the source by then are only in its backups.";

/// The cluster's masters, as they were last seen. A follow asks [`Self::is_in_doubt`]. A load, which cannot repair a
/// loss, calls [`Self::check`] and [`Self::conclude`].
#[derive(Default)]
pub struct TargetWatch {
    masters: Vec<Master>,
    looked_at: Option<Instant>,
    /// What to do after a load has lost keys.
    next: &'static str,
}

struct Master {
    /// Only a load opens this connection.
    node: ClusterNode,
    restarts: RestartWatch,
    /// Its replication ID when it was last seen as a master.
    history: Option<String>,
    /// Without SWAPDB, which a cluster node refuses, and counts as a call all the same. `None` if it does not tell.
    flushes: Option<u64>,
    was_flushed: bool,
}

impl TargetWatch {
    pub fn of_load(cluster: &mut Router, next: &'static str) -> Result<Self> {
        let mut watch = Self { next, ..Self::default() };
        watch.require_no_loss(cluster).map(|()| watch)
    }

    /// Whether a master has restarted, been flushed or been replaced since the last call. `cluster` has sent the keys.
    /// Any doubt is enough, since a scan repairs the loss.
    pub fn is_in_doubt(&mut self, cluster: &mut Router, must_look: bool) -> Result<bool, NodeError> {
        let mut has_changed = false;
        if must_look || self.is_due() {
            let before = self.flush_counts();
            self.look(cluster, |stats| stats.map(Some))?;
            has_changed = !before.is_empty() && before != self.flush_counts();
        }
        Ok(cluster.take_restart().is_some() || has_changed)
    }

    /// To be called before each batch. It costs a round trip only now and then.
    pub fn check(&mut self, cluster: &mut Router) -> Result<()> {
        self.require_running()?;
        if self.is_due() { self.require_no_loss(cluster) } else { Ok(()) }
    }

    /// To be called after the last batch. A loss explains other failures of the load, and matters more.
    pub fn conclude(&mut self, cluster: &mut Router, outcome: Result<()>) -> Result<()> {
        match outcome {
            Ok(()) => self.require_no_loss(cluster),
            // The cluster may be down, and looking would wait for it a second time.
            Err(problem) => self.require_running().and(Err(problem)),
        }
    }

    fn is_due(&self) -> bool {
        self.looked_at.is_none_or(|at| at.elapsed() > LOOK_EVERY)
    }

    fn flush_counts(&self) -> Vec<(Address, Option<u64>)> {
        self.masters.iter().map(|master| (master.node.address().clone(), master.flushes)).collect()
    }

    /// Reads the present masters. Gives the former ones. A load can do without their statistics, and a follow cannot.
    fn look(
        &mut self,
        cluster: &mut Router,
        accept: fn(Result<Info, NodeError>) -> Result<Option<Info>, NodeError>,
    ) -> Result<Vec<Master>, NodeError> {
        let now = cluster.ask_masters_by_address(|node| {
            Ok((node.info("replication")?, accept(node.info("commandstats"))?))
        })?;
        let is_former = |master: &mut Master| now.iter().all(|(address, _)| address != master.node.address());
        let former = Vec::from_iter(self.masters.extract_if(.., is_former));
        for (address, (replication, stats)) in now {
            let history = replication.history().id;
            let Some(master) = self.masters.iter_mut().find(|master| *master.node.address() == address)
            else {
                let (node, restarts) = (cluster.new_connection_to(&address), RestartWatch::default());
                self.masters.push(Master {
                    node,
                    restarts,
                    history,
                    flushes: stats.map(|stats| stats.flushes()),
                    was_flushed: false,
                });
                continue;
            };
            stats.inspect(|stats| master.count_flushes(stats));
            // One that is no master any more is found to be a former one at the next look.
            if replication.text("role") == Some("master") {
                master.history = history;
            }
        }
        self.looked_at = Some(Instant::now());
        Ok(former)
    }

    fn require_running(&mut self) -> Result<()> {
        let ended = self.masters.iter_mut().find_map(|master| (!master.is_same_process()).then_some(master));
        ended.map_or(Ok(()), |master| Err(master.lost("has restarted or gone", self.next)))
    }

    fn require_no_loss(&mut self, cluster: &mut Router) -> Result<()> {
        // A machine that was reset has closed no connection, so only using one shows that.
        for master in &mut self.masters {
            master.node.info("commandstats").iter().for_each(|stats| master.count_flushes(stats));
        }
        self.require_running()?;
        let former = self.look(cluster, unless_refused)?;
        if let Some(master) = self.masters.iter().chain(&former).rfind(|master| master.was_flushed) {
            return Err(master.lost("was flushed", AFTER_FLUSH));
        }
        for mut master in former {
            if !master.has_handed_over_everything().unwrap_or(false) {
                return Err(master.lost("was replaced", self.next));
            }
        }
        // This takes note of a new master's process.
        for master in self.masters.iter_mut().filter(|master| master.restarts.run_id().is_none()) {
            master.restarts.has_restarted(&mut master.node)?;
        }
        Ok(())
    }
}

impl Master {
    fn count_flushes(&mut self, stats: &Info) {
        self.was_flushed |=
            self.flushes.replace(stats.flushes()).is_some_and(|before| before < stats.flushes());
    }

    fn lost(&self, event: &str, next: &str) -> Problem {
        let master = self.node.address();
        let what = format!(
            "Master {master} {event} during the load, so the cluster may have lost keys that had arrived."
        );
        Problem::new(Code::KeysLost, what, Remedy::options(next))
    }

    fn is_same_process(&mut self) -> bool {
        let mut retry = Retry::up_to(PATIENCE);
        loop {
            match self.restarts.has_restarted(&mut self.node) {
                Err(error) if retry.after(&error) => {}
                verdict => return verdict.is_ok_and(|has_restarted| !has_restarted),
            }
        }
    }

    /// A former master that had nothing more than its successor follows it without a full sync, and only then keeps
    /// its old replication ID as the second.
    fn has_handed_over_everything(&mut self) -> Result<bool, NodeError> {
        let mut wait = Wait::up_to(PATIENCE);
        loop {
            let replication = self.node.info("replication")?;
            let is_following = replication.is_master_link_up();
            if is_following || !wait.again() {
                return Ok(is_following
                    && self.history.is_some()
                    && replication.text("master_replid2") == self.history.as_deref());
            }
        }
    }
}
