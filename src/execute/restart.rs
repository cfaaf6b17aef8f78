//! The step that restarts one node, and proves that it is back.

use super::comeback::wait_for_return;
use super::shell::{self, Ending};
use super::{Event, Events, Executor, require_working_addresses, wait_for_sync};
use crate::error::{Code, Problem, Remedy, Result};
use crate::node::ClusterNode;
use crate::plan::repair::rejoin;
use crate::plan::roles::restart::Procedure;
use crate::rules::{self, Verdict};
use crate::topology::{Address, Look, NodeId, Process, Scope, Snapshot};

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
        let vitals = node.retry(ClusterNode::vitals)?;
        let before = &vitals.process;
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
            return Err(self.command_failed(id, before, ending, procedure));
        }
        let process = wait_for_return(self.cluster, &member, before, &mut || {
            tell(events, Restart::Stage(Stage::Return))
        })?;
        self.memory.census.accept_restart(id, &process.run_id);
        let address = self.cluster.member(id)?.address.clone();
        if let Some(least) = procedure.version.as_ref().filter(|least| !process.release.is_at_least(least)) {
            let what =
                format!("Node {address} has restarted, but runs {}, not {least} or later.", process.release);
            return Err(Problem::new(Code::ExecFailed, what, "Have the command install the new version."));
        }
        // Before its sync, which a lost setting or module may keep from ending.
        let snapshot = self.look_after_restart(id)?;
        self.count(&snapshot, &Scope::Shards(vec![id]), events)?;
        self.enforce(
            &snapshot,
            &Verdict { remarks: Vec::new(), ..rules::after_restart(&snapshot, id, &vitals) },
            events,
        )?;
        // Its peers learn a new address from its pings, but it goes on giving the old one to its clients.
        if let Some(step) = rejoin::update_addresses(&snapshot) {
            self.perform(&step, events)?;
            require_working_addresses(self.cluster)?;
        }
        if !member.is_master() {
            self.bar_until_synced(id)?;
        }
        wait_for_sync(self.cluster, id, &mut || {
            tell(events, Restart::Stage(Stage::Sync));
            Ok(())
        })?;
        self.lift_election_bars()?;
        // Again, since a node that is loading answers only some questions.
        let snapshot = self.look_after_restart(id)?;
        self.enforce(&snapshot, &rules::after_restart(&snapshot, id, &vitals), events)?;
        self.memory.restarted.push(id);
        self.cluster.settle_fully()?;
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

    fn look_after_restart(&mut self, id: NodeId) -> Result<Snapshot> {
        let look = Look { scope: Scope::Shards(vec![id]), tries_addresses: true, ..Look::default() };
        let mut snapshot = self.memory.examine(self.cluster, &look)?;
        // It may be loading its master's keys just now.
        if let Some(member) = snapshot.member_mut(id).filter(|member| member.vitals.is_err()) {
            member.vitals = Ok(Box::new(self.cluster.node(id)?.retry(ClusterNode::vitals)?));
        }
        Ok(snapshot)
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
