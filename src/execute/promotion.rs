//! The step that promotes a replica.

use std::time::{Duration, Instant};

use super::{Event, Events, Executor};
use crate::cluster::{Agreement, ClusterManager};
use crate::error::{Code, NodeError, Problem, Remedy, Result};
use crate::net::{Wait, command};
use crate::node::ClusterNode;
use crate::plan::roles::failover::{Mode, Promotion};
use crate::plan::{Purpose, Step};
use crate::topology::{Member, NodeId, Snapshot};

/// The servers give a manual failover 5 s.
const ELECTION: Duration = Duration::from_secs(6);
const RECONNECTION: Duration = Duration::from_secs(2);
/// A master pings its replicas every 10 s by default, which counts as a write.
const FIRST_PING: Duration = Duration::from_secs(12);
/// For the other replicas to follow a new master by themselves.
const GOSSIP: Duration = Duration::from_secs(1);

impl Executor<'_> {
    /// Notes when all of these replicas can stand for election, and refuses if that is too far off.
    pub(super) fn plan_rest(&mut self, replicas: &[NodeId], events: Events) -> Result<()> {
        let rests =
            self.cluster.try_on(|member| replicas.contains(&member.id()), |node, _| node.election_delay())?;
        let longest = rests.into_iter().filter(|(_, rest)| !rest.is_zero()).max_by_key(|&(_, rest)| rest);
        let Some((replica, rest)) = longest else { return Ok(()) };
        let why = format!(
            "Replica {} may have been elected lately, and would lose writes if it stood again within {} s.",
            self.cluster.snapshot().label(replica),
            rest.as_secs_f64().ceil()
        );
        if rest > self.cluster.timeouts().wait {
            return Err(Problem::new(
                Code::ReplicaNotReady,
                why,
                "Run this again then, or raise --wait-timeout.",
            ));
        }
        events(Event::Resting(&why));
        self.memory.rested_at = Some(Instant::now() + rest);
        Ok(())
    }

    /// Waits until an election can be won, and reads the cluster again.
    pub(super) fn prepare_election(
        &mut self,
        Promotion { replica, master, mode }: Promotion,
        purpose: Purpose,
    ) -> Result<()> {
        if let Some(rested_at) = self.memory.rested_at.take() {
            let _deferral = self.signals.defer();
            Wait::up_to(rested_at.saturating_duration_since(Instant::now()))
                .until(|_| self.signals.require_none().map(|()| false))?;
        }
        let node = self.cluster.node(replica)?;
        if mode == Mode::Coordinated
            && !Wait::up_to(FIRST_PING).until(|_| node.is_stuck_at_offset_zero().map(|is| !is))?
        {
            let what = format!(
                "The replication offset of {} is 0, at which Redis before 6.2.2 cannot fail over.",
                node.address()
            );
            let next =
                format!("Write a new key to {}, and try again.", self.cluster.snapshot().label(master));
            return Err(Problem::new(Code::ReplicaNotReady, what, next));
        }
        self.cluster.refresh()?;
        if matches!(purpose, Purpose::Rescue { .. }) {
            return Ok(());
        }
        // A MEET, such as the last command may have sent, breaks a link on the cluster bus for up to 100 ms. A vote that is
        // lost in that time loses the election, and the replica cannot stand again for four node timeouts.
        let is_linked =
            |from: &Member, to: &Member| from.view.get(to.id()).is_some_and(|entry| entry.is_linked);
        let reaches_voters = |snapshot: &Snapshot| {
            let is_ready =
                |it: &Member| snapshot.owners().all(|voter| is_linked(it, voter) && is_linked(voter, it));
            snapshot.member(replica).is_none_or(is_ready) && !snapshot.has_handshakes()
        };
        self.cluster.wait_for(RECONNECTION, reaches_voters).map(drop)
    }

    pub(super) fn promote(
        &mut self,
        step: &Step,
        promotion: Promotion,
        purpose: Purpose,
        events: Events,
    ) -> Result<()> {
        let (_deferral, Promotion { replica, master, .. }) = (self.signals.defer(), promotion);
        if let Purpose::Rescue { .. } = purpose {
            return take_over_alone(self.cluster, promotion);
        }
        let slots = self.cluster.snapshot().slots_of(master);
        // Each election that fails has paused the master's writers, so there are only two.
        if !elect(self.cluster, promotion)? {
            self.prepare_election(promotion, purpose)?;
            self.check_step(step, events)?;
            if !elect(self.cluster, promotion)? {
                let [replica, master] = [replica, master].map(|id| self.cluster.snapshot().label(id));
                let next = "Masters vote for a shard at most once in two node timeouts, and must reach the replica on the \
                            cluster bus. See its log, and try again after that time.";
                return Err(Problem::new(
                    Code::TimedOut,
                    format!("Node {replica} was not elected; {master} is still the master."),
                    next,
                ));
            }
        }
        // The cluster may be down until later steps have run.
        if purpose == Purpose::Cover {
            return Ok(());
        }
        settle_shard(self.cluster, promotion)
            .map_err(|problem| problem.node_error().map(roles_may_have_changed).unwrap_or(problem))?;
        if let Ok(former) = self.cluster.node(master) {
            // If this fails, the pause runs out by itself.
            former.end_failover_pause().ok();
        }
        let successor = self.cluster.member(replica)?;
        if !(&slots - successor.slots()).is_empty() {
            let what =
                format!("Node {} was elected, but does not own its master's slots.", successor.address);
            return Err(Problem::new(
                Code::ClusterChanged,
                what,
                Remedy::check("Another failover or a move came in between. Run"),
            ));
        }
        Ok(())
    }
}

/// Has a replica stand for election. True if it is a master afterwards, by its own word.
fn elect(cluster: &mut ClusterManager, Promotion { replica, master, mode }: Promotion) -> Result<bool> {
    let node = cluster.node(replica)?;
    let view = node.view()?;
    // An election that has been won since the rules were asked must not be overturned by force.
    if view.own().master != Some(master) {
        return Ok(view.own().is_master());
    }
    // A master that we could not reach may have come back, or be serving everyone but us.
    let may_hand_over = mode == Mode::Force
        && view.get(master).is_some_and(|entry| !entry.is_suspected())
        && node.info("replication")?.is_master_link_up();
    let epoch = match may_hand_over.then(|| stand_for_election(node, master, Mode::Coordinated)) {
        Some(Ok(Some(epoch))) => Some(epoch),
        Some(_) if node.view()?.own().master != Some(master) => None,
        _ => stand_for_election(node, master, mode)?,
    };
    if epoch.zip(view.get(master)).is_some_and(|(epoch, master)| epoch < master.epoch) {
        let what = format!(
            "Node {} took over with the votes of an earlier election, and is being deposed. Writes that it took meanwhile are lost.",
            node.address()
        );
        return Err(Problem::new(Code::KeysLost, what, "Try again after four node timeouts."));
    }
    Ok(epoch.is_some())
}

/// Makes a replica that no node can reach yet the master of its shard, above the one that it followed.
fn take_over_alone(
    cluster: &mut ClusterManager,
    Promotion { replica, master, mode }: Promotion,
) -> Result<()> {
    let (former, node) = (cluster.member(master)?.own().epoch, cluster.node(replica)?);
    if stand_for_election(node, master, mode)?.is_none_or(|epoch| epoch <= former) {
        let what = format!("Node {} did not get a higher epoch than its master.", node.address());
        return Err(Problem::new(Code::ClusterChanged, what, Remedy::keep_keys(node.address())));
    }
    Ok(cluster.refresh()?)
}

/// Waits until every node that is up knows the new master, and the rest of its shard follows it.
pub fn settle_shard(
    cluster: &mut ClusterManager,
    Promotion { replica: successor, master: former, mode }: Promotion,
) -> Result<()> {
    // A replica that hears of the failover from the former master, before it hears from the successor, may go on
    // following the former for good. It could then never stand in for the successor.
    let is_stranded = |member: &Member| {
        member.master() == Some(former)
            && member.view.get(former).is_some_and(|entry| entry.master == Some(successor))
            && member.view.get(successor).is_some_and(|entry| entry.is_master())
    };
    let follows = Wait::up_to(cluster.timeouts().wait).until(|wait| {
        if wait.elapsed() > GOSSIP {
            cluster.try_on(is_stranded, |node, _| node.replicate(successor))?;
        }
        cluster.settle(&Agreement::ROLES)?;
        let is_still_master =
            mode == Mode::Coordinated && cluster.member(former).is_ok_and(Member::is_master);
        Ok::<_, Problem>(!is_still_master && !cluster.snapshot().has_replica(former))
    })?;
    if !follows {
        let what =
            format!("The shard of {} does not follow its new master.", cluster.snapshot().label(former));
        return Err(Problem::new(Code::TimedOut, what, Remedy::doctor("Run")));
    }
    if cluster.snapshot().uncovered().is_empty() { cluster.settle(&Agreement::SERVICE) } else { Ok(()) }
}

fn roles_may_have_changed(error: &NodeError) -> Problem {
    let what = format!("{error}. CLUSTER FAILOVER had been sent, so the roles may have changed.");
    Problem::new(Code::NoAnswer, what, Remedy::check("Before you try again, see who is master"))
}

/// Sends CLUSTER FAILOVER, and gives the replica's new epoch if it won.
fn stand_for_election(replica: &mut ClusterNode, master: NodeId, mode: Mode) -> Result<Option<u64>> {
    let option = match mode {
        Mode::Coordinated => None,
        Mode::Force => Some("FORCE"),
        Mode::Takeover => Some("TAKEOVER"),
    };
    replica.send(&[command!("CLUSTER", "FAILOVER", option)])?;
    replica.receive().map_err(|error| roles_may_have_changed(&error))??;
    let mut wait = Wait::up_to(ELECTION);
    loop {
        let view = replica.retry(|node| node.view()).map_err(|error| roles_may_have_changed(&error))?;
        if view.own().master != Some(master) || !wait.again() {
            return Ok(view.own().is_master().then_some(view.own().epoch));
        }
    }
}
