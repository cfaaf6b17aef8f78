//! Waits for a node that was told to restart, wherever it comes back.

use std::collections::BTreeSet;

use super::ClusterManager;
use crate::error::{Cause, Code, NodeError, Problem, Remedy, Result};
use crate::net::Wait;
use crate::topology::{Member, Process};

impl ClusterManager {
    /// Waits until another process answers as that node, has loaded its files, and is listed where it is.
    /// The time that it spends loading does not count.
    pub fn await_restart(
        &mut self,
        former: &Member,
        before: &Process,
        tick: &mut dyn FnMut(),
    ) -> Result<Process> {
        let timeouts = self.connector().settings().timeouts;
        let (mut wait, mut idle) = (Wait::up_to(timeouts.long_wait), Wait::up_to(timeouts.wait));
        let process = loop {
            tick();
            let outcome = match self.look_for(former) {
                Ok(process) if process.run_id != before.run_id => break process,
                outcome => outcome,
            };
            if outcome.as_ref().is_err_and(|error| error.code() == Some("LOADING")) {
                idle = Wait::up_to(timeouts.wait);
            }
            let is_final = outcome
                .as_ref()
                .is_err_and(|error| error.is_denied() || matches!(error.cause, Cause::Login(_)));
            if is_final || idle.elapsed() > timeouts.wait || !wait.again() {
                return Err(not_back(former, outcome.err(), wait));
            }
        };
        self.move_lease();
        let mut wait = Wait::up_to(timeouts.connect);
        while !self.snapshot().stale_entries().is_empty() && wait.again() {
            self.refresh()?;
        }
        // Its peers learn a new address from its pings, but it goes on giving the old one to its clients.
        if !self.misplaced_nodes().is_empty() {
            self.update_addresses()?;
            self.require_working_addresses()?;
        }
        Ok(process)
    }

    /// The node's process, at its former address or at any where its peers list it.
    fn look_for(&mut self, former: &Member) -> Result<Process, NodeError> {
        let id = former.id();
        // This fails only if no member is left, as when the node is the only one.
        self.reread_members().ok();
        if self.snapshot().absent(id).is_some() {
            let listed = self.snapshot().entries_about(id).filter_map(|entry| entry.address.clone());
            let addresses = BTreeSet::from_iter(listed.chain([former.address.clone()]));
            self.try_other_addresses(addresses.into_iter().map(|address| (id, address)).collect());
        }
        match self.node(id) {
            Ok(node) => node.fail_if_loading().and_then(|()| node.process()),
            Err(problem) => Err(problem.node_error().cloned().unwrap_or_else(|| NodeError {
                address: former.address.clone(),
                cause: Cause::Unreachable("no node has an address for it".to_owned()),
            })),
        }
    }
}

/// `error` is `None` if the same process still answers.
fn not_back(former: &Member, error: Option<NodeError>, wait: Wait) -> Problem {
    let (address, waited) = (&former.address, wait.elapsed().as_secs());
    let Some(error) = error else {
        let what = format!("The command has succeeded, but {address} has the same run ID {waited} s later.");
        let next = "It has not restarted. Check that the command acts on $TRIB_HOST and $TRIB_PORT, and that it \
                    is in single quotes, so that your own shell leaves those alone.";
        return Problem::new(Code::ExecFailed, what, next);
    };
    let what = format!("Node {address} is not back after {waited} s. {error}.");
    match error.cause {
        Cause::Replaced(_) => {
            let advice =
                "It may have lost its nodes.conf, which must outlive a restart. For the next step, run";
            Problem::new(Code::WrongServer, what, Remedy::doctor(advice))
        }
        _ if error.is_transient() => {
            Problem::new(Code::TimedOut, what, "See its log, and start it. --wait-timeout allows more time.")
        }
        _ => Problem::new(error.diagnose().0, what, error.diagnose().1),
    }
}
