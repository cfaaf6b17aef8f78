//! Waits for a node that was told to restart, wherever it comes back.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use crate::cluster::ClusterManager;
use crate::error::{Cause, Code, NodeError, Problem, Remedy, Result};
use crate::net::Wait;
use crate::topology::{Member, Process};

/// Waits until another process answers as that node, has loaded its files, and is listed where it is.
/// The time that it spends loading does not count.
pub fn wait_for_return(
    cluster: &mut ClusterManager,
    former: &Member,
    before: &Process,
    tick: &mut dyn FnMut(),
) -> Result<Process> {
    let (timeouts, started, mut found) = (cluster.timeouts(), Instant::now(), Ok(before.clone()));
    Wait::renewable(timeouts.wait, timeouts.long_wait).until(|wait| {
        tick();
        found = look_for(cluster, former);
        if found.as_ref().is_err_and(|error| error.code() == Some("LOADING")) {
            wait.renew();
        }
        let is_final = |error: &NodeError| error.is_denied() || matches!(error.cause, Cause::Login(_));
        Ok::<_, Problem>(found.as_ref().map_or_else(is_final, |process| process.run_id != before.run_id))
    })?;
    let process = match found {
        Ok(process) if process.run_id != before.run_id => process,
        other => return Err(not_back(former, other.err(), started.elapsed())),
    };
    cluster.move_lease();
    cluster.wait_for(timeouts.connect, |snapshot| snapshot.stale_entries().is_empty()).map(|_| process)
}

/// The node's process, at its former address or at any where its peers list it.
fn look_for(cluster: &mut ClusterManager, former: &Member) -> Result<Process, NodeError> {
    let id = former.id();
    // This fails only if no member is left, as when the node is the only one.
    cluster.reread_members().ok();
    if cluster.snapshot().absent(id).is_some() {
        let listed = cluster.snapshot().entries_about(id).filter_map(|entry| entry.address.clone());
        let addresses = BTreeSet::from_iter(listed.chain([former.address.clone()]));
        cluster.try_other_addresses(addresses.into_iter().map(|address| (id, address)).collect());
    }
    match cluster.node(id) {
        Ok(node) => node.fail_if_loading().and_then(|()| node.process()),
        Err(problem) => Err(problem.node_error().cloned().unwrap_or_else(|| NodeError {
            address: former.address.clone(),
            cause: Cause::Unreachable("no node has an address for it".to_owned()),
        })),
    }
}

/// `error` is `None` if the same process still answers.
fn not_back(former: &Member, error: Option<NodeError>, waited: Duration) -> Problem {
    let (address, waited) = (&former.address, waited.as_secs());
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
