//! The step that restarts one node, and proves that it is back.

use super::shell::{self, Ending};
use super::{Event, Events, Executor};
use crate::error::{Code, Guard, Problem, Remedy, Result};
use crate::node::ClusterNode;
use crate::plan::advice;
use crate::plan::diagnosis::Examination;
use crate::plan::roles::restart::Procedure;
use crate::rules::{self, Verdict};
use crate::topology::{Address, NodeId, Process, Vitals};

/// What a restart tells as it goes.
pub enum Restart<'a> {
    /// What it is waiting for now.
    Stage(Stage),
    /// A line that the operator's command has printed.
    Output(&'a str),
    /// A signal has come, and the run stops once this node is back.
    Stopping,
    /// `moved_from` is its former address, if it has another now.
    Done { node: NodeId, address: &'a Address, moved_from: Option<&'a Address>, process: &'a Process },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Command,
    Return,
    Sync,
}

impl Executor<'_> {
    /// A signal does not end this step, which would leave the node in an unknown state.
    pub(super) fn restart(&mut self, id: NodeId, procedure: &Procedure, events: Events) -> Result<()> {
        let (member, node) = (self.cluster.member(id)?.clone(), self.cluster.node(id)?);
        let (before, vitals) = (node.process()?, node.retry(ClusterNode::shard_vitals)?);
        let listed = self.cluster.snapshot().working_address(&member).clone();
        let name =
            member.own().hostname.as_ref().and_then(|name| format!("{name}:1").parse::<Address>().ok());
        let environment = [
            ("TRIB_HOST", listed.host.clone()),
            ("TRIB_PORT", listed.port.to_string()),
            ("TRIB_NODE_ID", id.to_string()),
            ("TRIB_HOSTNAME", name.map(|name| name.host).unwrap_or_default()),
        ];
        self.signals.require_none()?;

        let (signals, mut is_stopping) = (self.signals, false);
        let mut tell = |events: Events, event: Restart| {
            if signals.received() && !std::mem::replace(&mut is_stopping, true) {
                events(Event::Restart(Restart::Stopping));
            }
            events(Event::Restart(event));
        };
        // The lease holds back only what we send to servers, and this run may have been suspended since its last look.
        self.cluster.require_lease()?;
        let ending = shell::run(&procedure.command, &environment, procedure.time_limit, &mut |line| {
            tell(events, line.map_or(Restart::Stage(Stage::Command), Restart::Output))
        })?;
        if ending != Ending::Exited(0) {
            return Err(self.command_failed(id, &before, ending, procedure));
        }
        let process = self
            .cluster
            .await_restart(&member, &before, &mut || tell(events, Restart::Stage(Stage::Return)))?;
        self.memory.census.accept_restart(id, &process.run_id);
        let address = self.cluster.member(id)?.address.clone();
        if let Some(least) = procedure.version.as_ref().filter(|least| !process.release.is_at_least(least)) {
            let what =
                format!("Node {address} has restarted, but runs {}, not {least} or later.", process.release);
            return Err(Problem::new(Code::ExecFailed, what, "Have the command install the new version."));
        }
        self.count(events)?;
        if !self.options.allowed.has(Guard::Version) {
            // It would try one full sync after another.
            self.cluster.require_can_follow(member.own().master.map(|master| (id, master)))?;
        }
        // Before its sync, which a lost setting or module may keep from ending.
        let verdict = Verdict { remarks: Vec::new(), ..self.compare_after_restart(id, &vitals)? };
        self.enforce(&Examination::of(self.cluster.snapshot()), verdict, events)?;
        if !member.is_master() {
            self.cluster.bar_until_synced(id)?;
        }
        self.cluster.await_sync(id, &mut || {
            tell(events, Restart::Stage(Stage::Sync));
            Ok(())
        })?;
        self.cluster.lift_election_bars(&mut || Ok(()))?;
        // Again, since a node that is loading answers only some questions.
        let verdict = self.compare_after_restart(id, &vitals)?;
        self.enforce(&Examination::of(self.cluster.snapshot()), verdict, events)?;
        self.memory.restarted.insert(id);
        self.cluster.await_service()?;
        self.cluster.await_cleared_suspicions()?;
        let has_moved = *self.cluster.snapshot().working_address(self.cluster.member(id)?) != listed;
        tell(
            events,
            Restart::Done {
                node: id,
                address: &address,
                moved_from: has_moved.then_some(&listed),
                process: &process,
            },
        );
        Ok(())
    }

    fn compare_after_restart(&mut self, id: NodeId, before: &Vitals) -> Result<Verdict> {
        let now = self.cluster.node(id)?.retry(ClusterNode::shard_vitals)?;
        Ok(rules::after_restart(id, before, &now, &self.memory.meant_changes))
    }

    /// Refuses once a node has gone that was up at the start. It may be one that fails on its new version.
    pub(super) fn require_nobody_left(&mut self) -> Result<()> {
        if self.first_members.iter().any(|&id| self.cluster.member(id).is_err()) {
            self.cluster.retry_absent()?;
        }
        let snapshot = self.cluster.snapshot();
        let gone = self.first_members.iter().find(|&&id| snapshot.member(id).is_none());
        gone.map_or(Ok(()), |&id| Err(advice::node_unread(snapshot, id, "It was up when this run began.")))
    }

    fn command_failed(
        &mut self,
        id: NodeId,
        before: &Process,
        ending: Ending,
        procedure: &Procedure,
    ) -> Problem {
        let (how, next) = match ending {
            Ending::Exited(code) => (format!("exited with {code}"), Remedy::default()),
            Ending::Signalled(signal) => (format!("was ended by signal {signal}"), Remedy::default()),
            Ending::TimedOut => (
                format!("did not end within {:.0?}, and was sent SIGTERM", procedure.time_limit),
                Remedy::options(
                    "It must not run the server in the foreground. --exec-timeout allows more time.",
                ),
            ),
            Ending::Stopped => (
                "asked for input on the terminal, and was sent SIGTERM".to_owned(),
                "It cannot ask questions: use ssh keys and sudo -n.".into(),
            ),
        };
        let label = self.cluster.snapshot().label(id);
        let now = self.cluster.new_connection(id).and_then(|mut node| Ok(node.process()?));
        let (state, next) = match now {
            Ok(now) if now.run_id == before.run_id => ("is still running, and has not restarted", next),
            Ok(_) => ("has restarted", next),
            Err(_) => ("does not answer now", next.then("Start that node.")),
        };
        // So that the advice names a node that is up.
        self.cluster.refresh().ok();
        Problem::new(Code::ExecFailed, format!("The command for {label} {how}. The node {state}."), next)
    }
}
