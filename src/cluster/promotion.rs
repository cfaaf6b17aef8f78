//! Carries out a failover.

use std::time::Duration;

use super::ClusterManager;
use crate::error::{Code, NodeError, Problem, Remedy, Result};
use crate::net::{Wait, command};
use crate::node::{ClusterNode, RestartWatch};
use crate::plan::roles::failover::{Mode, Promotion, Refusal};
use crate::topology::{LinkState, Member, NodeId, SLOT_COUNT};

/// The servers give a manual failover 5 s.
const ELECTION: Duration = Duration::from_secs(6);
const RECONNECTION: Duration = Duration::from_secs(2);
/// A master pings its replicas every 10 s by default, which counts as a write.
const FIRST_PING: Duration = Duration::from_secs(12);
/// For the other replicas to follow a new master by themselves.
const GOSSIP: Duration = Duration::from_secs(1);
/// Each that fails has paused the master's writers, so there are few.
const ATTEMPTS: usize = 2;

impl ClusterManager {
    /// Notes which process each replica is. To be called before the replicas are compared, so that one which
    /// restarts afterwards is not promoted on the strength of keys that it may have lost.
    pub fn note_candidates(&mut self) {
        let watches = self.on_each(|node, member| {
            let mut watch = RestartWatch::default();
            (!member.is_master() && watch.has_restarted(node).is_ok()).then(|| (member.id(), watch))
        });
        self.candidates = watches.into_iter().flatten().collect();
    }

    fn require_same_process(&mut self, replica: NodeId) -> Result<()> {
        let watch = self.candidates.get(&replica).cloned();
        let node = self.node(replica)?;
        if watch.map_or(Ok(true), |mut watch| watch.has_restarted(node))? {
            let what = format!(
                "Replica {} has restarted or changed its role since it was chosen, and may have lost its keys.",
                node.address()
            );
            return Err(Problem::new(Code::ClusterChanged, what, Remedy::doctor("It was not promoted. Run")));
        }
        Ok(())
    }

    /// Promotes a replica. Returns once every node that is up knows the new master, and the rest of its shard
    /// follows it.
    pub fn fail_over(&mut self, promotion: Promotion) -> Result<()> {
        let Promotion { replica, master, .. } = promotion;
        let slots = self
            .member(master)
            .map_or_else(|_| self.snapshot().slots_left_with(master), |live| live.slots().clone());
        self.require_elected(promotion)?;
        self.await_shard(promotion).map_err(|error| match error.node_error() {
            Some(error) => roles_may_have_changed(error),
            None => error,
        })?;
        if let Ok(former) = self.node(master) {
            // If this fails, the pause runs out by itself.
            former.end_failover_pause().ok();
        }
        if !(&slots - self.member(replica)?.slots()).is_empty() {
            let what = format!(
                "Node {} was elected, but does not own its master's slots.",
                self.snapshot().label(replica)
            );
            return Err(Problem::new(
                Code::ClusterChanged,
                what,
                Remedy::check("Another failover or a move came in between. Run"),
            ));
        }
        Ok(())
    }

    /// Which of `rivals` has won in place of the planned replica, if any. Returns once its shard follows it.
    pub fn await_rival(&mut self, planned: Promotion, rivals: &[NodeId]) -> Result<Option<NodeId>> {
        self.refresh()?;
        let winner = self.snapshot().owners().map(Member::id).find(|owner| rivals.contains(owner));
        winner.map(|replica| self.await_shard(Promotion { replica, ..planned })).transpose()?;
        Ok(winner)
    }

    /// Has a replica stand for election. Returns once the replica is a master by its own word.
    pub fn require_elected(&mut self, promotion: Promotion) -> Result<()> {
        let Promotion { replica, master, mode } = promotion;
        if mode == Mode::Coordinated {
            self.await_first_write(promotion)?;
            self.correct_epochs()?;
        }
        if !(0..ATTEMPTS).try_fold(false, |has_won, _| Ok::<_, Problem>(has_won || self.elect(promotion)?))? {
            let what = format!(
                "Node {} was not elected; {} is still the master.",
                self.snapshot().label(replica),
                self.snapshot().label(master)
            );
            let next = "Masters vote for a shard at most once in two node timeouts, and must reach the replica on the \
                        cluster bus. See its log, and try again after that time.";
            return Err(Problem::new(Code::TimedOut, what, next));
        }
        Ok(())
    }

    fn await_first_write(&mut self, Promotion { replica, master, .. }: Promotion) -> Result<()> {
        let mut wait = Wait::up_to(FIRST_PING);
        while self.node(replica)?.is_stuck_at_offset_zero()? {
            if !wait.again() {
                let (replica, master) = (self.snapshot().label(replica), self.snapshot().label(master));
                let what = format!(
                    "The replication offset of {replica} is 0, at which Redis before 6.2.2 cannot fail over."
                );
                let next = format!("Write a new key to {master}, and try again.");
                return Err(Problem::new(Code::ReplicaNotReady, what, next));
            }
        }
        Ok(())
    }

    fn elect(&mut self, Promotion { replica, master, mode }: Promotion) -> Result<bool> {
        self.await_bus_links(replica)?;
        let view = self.node(replica)?.view()?;
        if view.own().is_master() {
            return Ok(true);
        }
        // The plan may have waited long for its answer.
        if view.own().master != Some(master) {
            let what = format!(
                "Replica {} no longer follows {}.",
                self.snapshot().label(replica),
                self.snapshot().label(master)
            );
            return Err(Problem::new(
                Code::ClusterChanged,
                what,
                Remedy::doctor("Another failover came in between. Run"),
            ));
        }
        // A master that we cannot read does the comparing itself, before it lets go.
        if mode == Mode::Coordinated
            && self.member(master).is_ok()
            && self.links()?.get(&replica).is_none_or(|link| link.state != LinkState::Current)
        {
            let what = format!(
                "Replica {} has fallen behind {}.",
                self.snapshot().label(replica),
                self.snapshot().label(master)
            );
            return Err(Problem::new(
                Code::ReplicaNotReady,
                what,
                Remedy::doctor("Before you try again, run"),
            ));
        }
        if mode != Mode::Coordinated {
            self.require_still_silent(master)?;
            self.require_same_process(replica)?;
        } else if self.member(master).is_ok_and(Member::is_moving_slots) {
            return Err(Refusal::OpenSlots { master }.explain(self.snapshot()));
        }
        let node = self.node(replica)?;
        // A master that we could not reach may have come back, or be serving everyone but us.
        let may_hand_over = mode == Mode::Force
            && view.get(master).is_some_and(|entry| !entry.is_suspected())
            && node.info("replication")?.is_master_link_up();
        let epoch = match may_hand_over.then(|| stand_for_election(node, master, Mode::Coordinated)) {
            Some(Ok(Some(epoch))) => Some(epoch),
            // Force would now depose the replica that has won meanwhile.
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
    pub fn take_over_alone(&mut self, Promotion { replica, master, mode }: Promotion) -> Result<()> {
        self.require_same_process(replica)?;
        let former = self.member(master)?.own().epoch;
        if stand_for_election(self.node(replica)?, master, mode)?.is_none_or(|epoch| epoch <= former) {
            let what = format!(
                "Node {} did not get a higher epoch than its master.",
                self.snapshot().label(replica)
            );
            return Err(Problem::new(
                Code::ClusterChanged,
                what,
                Remedy::keep_keys(&self.member(replica)?.address),
            ));
        }
        Ok(self.refresh()?)
    }

    /// Refuses if the master shows life. The plan may have waited long enough for the master to come back.
    fn require_still_silent(&mut self, master: NodeId) -> Result<()> {
        self.retry_absent()?;
        let snapshot = self.snapshot();
        if snapshot.absent(master).is_some_and(|absent| !snapshot.state_of(absent).is_alive()) {
            return Ok(());
        }
        let what = snapshot.describe_reported_return(master).unwrap_or_else(|| {
            format!("Master {} is back, so nothing replaces it by force.", snapshot.label(master))
        });
        Err(Problem::new(Code::ClusterChanged, what, Remedy::doctor("Run")))
    }

    /// Waits until the replica and the voters are linked on the cluster bus. A MEET, such as the last command
    /// may have sent, breaks a link for up to 100 ms. A vote that is lost in that time loses the election,
    /// and the replica cannot stand again for four node timeouts.
    fn await_bus_links(&mut self, replica: NodeId) -> Result<()> {
        let mut wait = Wait::up_to(RECONNECTION);
        loop {
            self.refresh()?;
            let (candidate, snapshot) = (self.member(replica)?, self.snapshot());
            let is_linked =
                |from: &Member, to: &Member| from.view.get(to.id()).is_some_and(|entry| entry.is_linked);
            let is_ready =
                snapshot.owners().all(|voter| is_linked(candidate, voter) && is_linked(voter, candidate));
            if (is_ready && !snapshot.has_handshakes()) || !wait.again() {
                return Ok(());
            }
        }
    }

    fn await_shard(
        &mut self,
        Promotion { replica: successor, master: former, mode }: Promotion,
    ) -> Result<()> {
        let was_up = mode == Mode::Coordinated;
        let mut wait = Wait::up_to(self.connector().settings().timeouts.wait);
        loop {
            self.settle()?;
            let snapshot = self.snapshot();
            let is_still_master = was_up && snapshot.member(former).is_some_and(|member| member.is_master());
            if !is_still_master && snapshot.replicas_of(former).next().is_none() {
                break;
            }
            if !wait.again() {
                let what = format!("The shard of {} does not follow its new master.", snapshot.label(former));
                return Err(Problem::new(Code::TimedOut, what, Remedy::doctor("Run")));
            }
            if wait.elapsed() > GOSSIP {
                self.redirect_stranded_replicas(former, successor)?;
            }
        }
        if self.snapshot().covered().len() == SLOT_COUNT { self.await_service() } else { Ok(()) }
    }

    /// Points the former master's replicas at its successor. A replica that hears of the failover from the
    /// former master, before it hears from the successor, may go on following the former for good. It could
    /// then never stand in for the successor.
    fn redirect_stranded_replicas(&mut self, former: NodeId, successor: NodeId) -> Result<()> {
        let is_stranded = |member: &Member| {
            member.own().master == Some(former)
                && member.view.get(former).is_some_and(|entry| entry.master == Some(successor))
                && member.view.get(successor).is_some_and(|entry| entry.is_master())
        };
        self.try_on(is_stranded, |node, _| node.replicate(successor))?;
        Ok(())
    }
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
