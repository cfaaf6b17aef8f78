//! Points nodes at new masters, so that none can be elected before it has its new master's keys.
//!
//! A replica may stand for election if it had a link to any master lately, and the highest offset wins. One that has
//! just changed masters would win with the keys of its former shard, and the other replicas would copy those.

use redis::Value;

use super::Executor;
use crate::cluster::{Agreement, ClusterManager};
use crate::error::{Code, Problem, Remedy, Result, Suggestion};
use crate::net::{Wait, command};
use crate::node::{ClusterNode, Info};
use crate::plan::Follower;
use crate::plan::roles::spread::Resync;
use crate::topology::settings::{FACTOR_UNTIL_SYNCED, VALIDITY_FACTOR};
use crate::topology::{Capability, LinkState, Member, NodeId};

const NO_FAILOVER: &str = "cluster-slave-no-failover";

/// A setting that keeps a replica out of elections until it has synced.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum ElectionBar {
    /// In place of a validity factor of 0. It does no harm if it stays.
    ValidityFactor,
    /// For servers on which nothing else works.
    NoFailover,
}

impl ElectionBar {
    /// The setting, its value meanwhile, and its usual value.
    fn setting(self) -> (&'static str, String, &'static str) {
        match self {
            Self::ValidityFactor => (VALIDITY_FACTOR, FACTOR_UNTIL_SYNCED.to_string(), "0"),
            Self::NoFailover => (NO_FAILOVER, "yes".to_owned(), "no"),
        }
    }
}

impl Executor<'_> {
    pub(super) fn replicate(&mut self, followers: &[Follower]) -> Result<()> {
        followers.iter().try_for_each(|follower| self.cluster.member(follower.replica).map(drop))?;
        // In a cluster that is being formed, an early election would cost no keys.
        if self.memory.census.0.values().any(|node| node.keys > 0) {
            followers.iter().try_for_each(|follower| self.bar_until_synced(follower.replica))?;
        }
        let master_of =
            |member: &Member| followers.iter().find(|it| it.replica == member.id()).map(|it| it.master);
        self.cluster.try_on(
            |member| master_of(member).is_some(),
            |node, member| master_of(member).map_or(Ok(()), |master| node.replicate(master)),
        )?;
        Ok(())
    }

    pub(super) fn resync(&mut self, &Resync { replica, to, .. }: &Resync) -> Result<()> {
        let _deferral = self.signals.defer();
        self.follow(replica, to)?;
        wait_for_sync(self.cluster, replica, &mut || self.signals.require_none())?;
        self.lift_election_bars()
    }

    pub(super) fn join_shard(&mut self, nodes: &[NodeId], master: NodeId) -> Result<()> {
        nodes.iter().try_for_each(|&node| self.follow(node, master))?;
        self.cluster.settle(&Agreement::ROLES)
    }

    /// Points a node at a master of another shard. A signal waits until it has that master.
    /// [`Self::lift_election_bars`] must follow.
    pub(super) fn follow(&mut self, id: NodeId, master: NodeId) -> Result<()> {
        let _deferral = self.signals.defer();
        self.bar_until_synced(id)?;
        if self.cluster.member(id)?.own().master.is_none_or(|present| present == master) {
            return Ok(self.cluster.node(id)?.replicate(master)?);
        }
        let node = self.cluster.node(id)?;
        if node.has(Capability::KeepsLinkTimeAfterReset)? {
            if node.setting::<String>(NO_FAILOVER)?.as_deref() == Some("no") {
                self.bar(id, ElectionBar::NoFailover)?;
            }
            return Ok(self.cluster.node(id)?.replicate(master)?);
        }
        // A reset makes it a node that has never had a link, whatever becomes of this run. It also makes it forget its
        // peers, so the MEETs go in the same write.
        self.cluster.learn_bus_hosts();
        let peers =
            Vec::from_iter(self.cluster.snapshot().insiders().map(Member::id).filter(|&peer| peer != id));
        let mut commands = vec![command!("CLUSTER", "RESET", "SOFT")];
        peers
            .into_iter()
            .try_for_each(|peer| self.cluster.meet_command(peer).map(|meet| commands.push(meet)))?;
        self.cluster.node(id)?.retry(|node| node.query_all::<Value>(&commands))?;
        let goal = Agreement { joining: &[id], only_until_known: &[(id, master)], serving: false };
        let advice = format!(
            "Node {} has left its master, and is empty now. To make it a replica again, give its address for NEW_ADDR",
            self.cluster.snapshot().label(id)
        );
        self.cluster
            .settle(&goal)
            .and_then(|()| Ok(self.cluster.node(id)?.replicate(master)?))
            .map_err(|problem| problem.then(Remedy::run(advice, "add-node", &["--slave"])))?;
        self.cluster.settle(&Agreement::on_joining(&[id]))
    }

    /// Keeps a node with a validity factor of 0 from being elected before its first sync.
    pub(super) fn bar_until_synced(&mut self, id: NodeId) -> Result<()> {
        match self.cluster.node(id)?.retry(|node| node.setting::<u64>(VALIDITY_FACTOR))? {
            Some(0 | FACTOR_UNTIL_SYNCED) => self.bar(id, ElectionBar::ValidityFactor),
            _ => Ok(()),
        }
    }

    fn bar(&mut self, id: NodeId, bar: ElectionBar) -> Result<()> {
        let (name, value, _) = bar.setting();
        self.cluster.node(id)?.run(command!("CONFIG", "SET", name, value))?;
        self.election_bars.push((id, bar));
        Ok(())
    }

    /// Waits until each barred replica has synced, and puts its setting back. A signal ends the wait.
    pub(super) fn lift_election_bars(&mut self) -> Result<()> {
        let _deferral = self.signals.defer();
        while let Some(&(id, bar)) = self.election_bars.last() {
            wait_for_sync(self.cluster, id, &mut || self.signals.require_none())?;
            let (name, _, usual) = bar.setting();
            self.cluster.node(id)?.retry(|node| node.run(command!("CONFIG", "SET", name, usual)))?;
            self.election_bars.pop();
        }
        Ok(())
    }

    /// Adds to a failure how to lift the bars that would outlast their replicas' syncs.
    pub(super) fn with_lasting_bars(&self, problem: Problem) -> Problem {
        let lasting = self.election_bars.iter().filter(|(_, bar)| *bar == ElectionBar::NoFailover);
        lasting.fold(problem, |problem, &(id, _)| {
            let node = self.cluster.snapshot().label(id);
            let advice = format!("Replica {node} is kept out of elections. Once it has synced, run");
            problem.then(Remedy::from(Suggestion::call_on(
                advice,
                &node,
                &["config", "set", NO_FAILOVER, "no"],
            )))
        })
    }
}

/// Waits until a replica has all that its master had when their link came up, and all nodes agree. The time
/// of a full sync does not count against `--wait-timeout`. A failure of `tick` ends the wait.
pub(super) fn wait_for_sync(
    cluster: &mut ClusterManager,
    id: NodeId,
    tick: &mut dyn FnMut() -> Result<()>,
) -> Result<()> {
    // A replica that loads a snapshot may have become absent for that.
    let loading = cluster.error_of(id).filter(|error| error.code() == Some("LOADING"));
    let mut replica = loading
        .map_or_else(|| cluster.new_connection(id), |it| Ok(cluster.connector().node(it.address.clone())))?;
    let (timeouts, mut goal, mut failure) = (cluster.timeouts(), None, None);
    let has_synced = Wait::renewable(timeouts.wait, timeouts.long_wait).until(|wait| {
        failure = None;
        match sync_state(cluster, &mut replica, &mut goal) {
            Ok(LinkState::Current) => return Ok(true),
            Ok(LinkState::Syncing) => wait.renew(),
            Ok(_) => {}
            Err(problem) if problem.transient_cause().is_some() => failure = Some(problem),
            Err(problem) => return Err(problem),
        }
        tick().map(|()| false)
    })?;
    if !has_synced {
        let master = cluster.member(id).ok().and_then(Member::master).map(|it| cluster.snapshot().label(it));
        let what = format!(
            "Replica {} has not synced with {}.",
            replica.address(),
            master.as_deref().unwrap_or("its master")
        );
        let advice =
            "See its log and its masterauth, or allow more time with --wait-timeout. For other causes, run";
        return Err(
            failure.unwrap_or_else(|| Problem::new(Code::ReplicaNotReady, what, Remedy::doctor(advice)))
        );
    }
    if cluster.member(id).is_err() {
        cluster.retry_absent()?;
    }
    cluster.settle(&Agreement::ROLES)?;
    cluster.confirm_links_of(id)
}

/// `goal` is its master's INFO from when the link came up. A node that has become a master counts as current.
fn sync_state(
    cluster: &mut ClusterManager,
    replica: &mut ClusterNode,
    goal: &mut Option<Info>,
) -> Result<LinkState> {
    let master = match replica.fail_if_loading().and_then(|()| replica.view()) {
        Err(error) if error.code() == Some("LOADING") => return Ok(LinkState::Syncing),
        view => view?.own().master,
    };
    let Some(master) = master else { return Ok(LinkState::Current) };
    let source =
        goal.take().map_or_else(|| Ok::<_, Problem>(cluster.node(master)?.info("replication")?), Ok)?;
    Ok(match replica.link(Some(&source))?.state {
        LinkState::Down if source.has_syncing_replicas() => LinkState::Syncing,
        state => {
            *goal = matches!(state, LinkState::Behind { .. }).then_some(source);
            state
        }
    })
}
