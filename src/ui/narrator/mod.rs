//! Shows the executor's events as they come.

mod data;
mod follow;
mod moves;
mod restart;

use data::DataLines;
use moves::MoveLines;
use serde::Serialize;

use super::reports::{BigKeys, ClusterState, Repairs, Replies, outline_of};
use super::{Report, Ui};
use crate::execute::Event;
use crate::plan::roles::spread::Resync;
use crate::plan::{Meeting, Purpose, RemovalAction, Step};
use crate::topology::{Address, NodeId, Snapshot};

pub use moves::MoveStyle;

pub struct Narrator<'a> {
    ui: &'a mut Ui,
    style: MoveStyle,
    moves: MoveLines,
    data: DataLines,
    /// The meeting whose line of dots is still open.
    joining: Option<Joining>,
    /// Whether steps are named as in the outline of their plan, and not in the originals' words.
    is_outlined: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Joining {
    Cluster,
    Replica,
}

#[derive(Serialize)]
struct Timeouts<'a> {
    timeouts: [Timeout<'a>; 1],
}

#[derive(Serialize)]
struct Timeout<'a> {
    address: &'a str,
    ok: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    saved: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

impl Report for Timeouts<'_> {
    fn write(&self, ui: &mut Ui) {
        let [Timeout { address, saved, error, .. }] = &self.timeouts;
        match error {
            Some(why) => ui.line(format!("ERR setting node-timeout for {address}: {why}")),
            None => ui.note(format!("New timeout set for {address}")),
        }
        if *saved == Some(false) {
            ui.note(format!(
                "{address} could not rewrite a configuration file, so the value lasts until it restarts."
            ));
        }
    }
}

#[derive(Serialize)]
struct Copied<'a> {
    saved: bool,
    #[serde(skip)]
    node: &'a Address,
}

impl Report for Copied<'_> {
    fn write(&self, ui: &mut Ui) {
        match self.saved {
            true => ui.ok(format!("Copied to {}.", self.node)),
            false => ui.error(format!("Copied to {}, but it could not rewrite its configuration files, so this lasts until it restarts.", self.node)),
        }
    }
}

impl<'a> Narrator<'a> {
    pub fn new(ui: &'a mut Ui, style: MoveStyle, is_outlined: bool) -> Self {
        Self {
            ui,
            style,
            moves: MoveLines::default(),
            data: DataLines::default(),
            joining: None,
            is_outlined,
        }
    }

    pub fn tell(&mut self, event: Event) {
        let ui = &mut *self.ui;
        match event {
            Event::Begun(step, snapshot) => self.begin(step, snapshot),
            Event::Ended { step, snapshot, succeeded } => self.end(step, snapshot, succeeded),
            Event::Waiting if self.joining.is_some() => ui.begin("."),
            Event::Waiting => {}
            Event::Remark(what) => {
                ui.end_line();
                ui.note(what)
            }
            Event::Waived(what) => {
                ui.end_line();
                ui.warning(what)
            }
            Event::Awaited(what) => ui.note(format!("{what} The move waits for it.")),
            Event::ClientsStay(node) => ui.note(format!("Could not close the connections of the clients of {node} (CLIENT KILL). Its subscribers hear nothing until they reconnect.")),
            Event::Discarded { node, keys } => ui.heading(format!("Discarded {keys} old key(s) on {node}")),
            Event::Banned => {
                ui.end_line();
                ui.note("The cluster forgot this node less than 60 s ago, and drops it again until then. Waiting.");
            }
            Event::Resting(_) | Event::Dismissing(_) | Event::NotTold(_) if self.is_outlined => {}
            Event::Resting(why) => ui.note(format!("{why} The failover waits that long.")),
            Event::MovesUnchecked(why) => ui.note(format!("Could not tell whether these moves would be refused, since {why}.")),
            Event::CheckingMoves => ui.show_search(),
            Event::BigKeysAhead(keys) => {
                ui.hide_progress();
                ui.show(&BigKeys::Ahead(keys));
            }
            Event::TimeoutStaysRaised(error) => ui.warning(moves::stays_raised(error)),
            Event::Restart(event) => restart::show(ui, &event),
                        Event::Dismissing(RemovalAction::Shutdown) => ui.heading("SHUTDOWN the node."),
            Event::Dismissing(RemovalAction::Reset) => ui.heading("Sending CLUSTER RESET SOFT to the deleted node."),
            Event::RemovedWhileDown { node, state } => ui.note(format!("{node} was not told, since it {state}. If it comes back, run CLUSTER RESET on it.")),
            Event::NotTold(node) => ui.note(format!("{node} was not reached, and still knows the removed node. If it comes back, run del-node again.")),
            Event::Move(event) => self.moves.show(ui, event),
            Event::Gathered { keys, moved, open } => self.moves.show_gathered(ui, &keys.slots, moved, open),
            Event::TimeoutSet { node, outcome } => {
                let saved = outcome.as_ref().ok().map(Result::is_ok);
                ui.show(&Timeouts { timeouts: [Timeout { address: node, ok: saved == Some(true), saved, error: outcome.flatten().err() }] })
            }
            Event::TimeoutsSet { taken, failed } => ui.heading(format!("New node timeout set. {taken} OK, {failed} ERR.")),
            Event::ConfigCopied { node, is_saved } => ui.show(&Copied { saved: is_saved, node }),
            Event::Reply(node, reply) => ui.show(&Replies::of(node, reply)),
            Event::Data(event) => self.data.show(ui, event),
}
    }

    fn begin(&mut self, step: &Step, snapshot: &Snapshot) {
        let (ui, label) = (&mut *self.ui, |id: &NodeId| snapshot.label(*id));
        match step {
            Step::MoveSlots { moves, .. } => self.moves = MoveLines::of_moves(snapshot, moves, self.style),
            Step::GatherKeys { gather, .. } => self.moves = MoveLines::of_gathering(snapshot, &gather.keys),
            _ if self.is_outlined => begin_outlined(ui, step, snapshot),
            Step::RaiseEpoch { .. } | Step::JoinShard { .. } => begin_outlined(ui, step, snapshot),
            Step::AssignEpochs { .. } => ui.heading("Assign a different config epoch to each node"),
            Step::LoadFunctions { node, .. } if !ui.is_trib() => {
                ui.heading(format!("Send FUNCTION RESTORE to {}", label(node)))
            }
            Step::Meet(Meeting::NewCluster { .. }) => {
                ui.heading("Sending CLUSTER MEET messages to join the cluster");
                self.open_dots(Joining::Cluster);
            }
            Step::Meet(meeting @ (Meeting::NewMaster { node } | Meeting::NewReplica { node })) => {
                ui.heading(format!("Send CLUSTER MEET to node {} to make it join the cluster.", label(node)));
                if let Meeting::NewReplica { .. } = meeting {
                    self.open_dots(Joining::Replica);
                }
            }
            Step::Replicate { followers } if self.joining.is_none() => {
                followers.iter().for_each(|it| {
                    ui.heading(format!("Configure node as replica of {}.", label(&it.master)))
                });
            }
            Step::Resync { resync, .. } => {
                ui.heading(format!("Syncing {} with {}", label(&resync.replica), label(&resync.to)))
            }
            Step::Forget { resyncs, .. } => {
                ui.heading("Sending CLUSTER FORGET messages to the cluster...");
                resyncs.iter().for_each(|step| {
                    ui.heading(format!("{} as replica of {}", label(&step.replica), label(&step.to)))
                });
            }
            Step::PutBackNodeTimeouts { usual } => {
                ui.heading(format!("Putting back cluster-node-timeout on {} node(s)", usual.len()))
            }
            Step::SaveBackup { .. } | Step::FollowSource { .. } => ui.keys_begin(None),
            Step::ImportKeys { source, keys, .. } => {
                self.data.source = source.to_string();
                ui.keys_begin(*keys);
            }
            Step::LoadFiles(load) => ui.keys_begin(Some(load.keys)),
            _ => Repairs::of_step(snapshot, step).iter().for_each(|repair| ui.show(repair)),
        }
    }

    fn open_dots(&mut self, joining: Joining) {
        self.joining = Some(joining);
        self.ui.begin(if self.ui.is_trib() {
            "Waiting for the cluster to join"
        } else {
            "Waiting for the cluster to join\n"
        });
    }

    fn end(&mut self, step: &Step, snapshot: &Snapshot, succeeded: bool) {
        let ui = &mut *self.ui;
        ui.hide_progress();
        std::mem::take(&mut self.moves).finish(ui);
        if !snapshot.members.is_empty() {
            ui.show(&ClusterState { cluster: snapshot });
        }
        match (step, succeeded, self.joining) {
            _ if self.is_outlined => {}
            (Step::MoveSlots { leaving: Some(_), .. }, false, _) => {
                ui.note(
                    "The node is not removed. Run this command again to finish; if the node was failed over, drain its successor.",
                );
            }
            (Step::AssignSlots { .. }, true, _) => ui.heading("Nodes configuration updated"),
            (Step::Meet(_), true, Some(Joining::Replica))
            | (Step::AwaitAgreement { .. }, true, Some(Joining::Cluster)) => {
                self.joining = None;
                ui.begin("\n");
            }
            (Step::ConfirmJoined { .. }, true, _) => ui.ok("New node added correctly."),
            (Step::Promote { promotion, purpose: Purpose::Failover, .. }, true, _) => {
                ui.ok(format!(
                    "{} is now a master, and all nodes that are up agree.",
                    snapshot.label(promotion.replica)
                ));
            }
            _ => {}
        }
    }
}

fn begin_outlined(ui: &mut Ui, step: &Step, snapshot: &Snapshot) {
    for line in outline_of(snapshot, step) {
        let (first, rest) = line.split_at_checked(1).unwrap_or_default();
        ui.paragraph(format!(">>> {}{rest}", first.to_uppercase()));
    }
    match step {
        Step::AwaitSync { replica } | Step::Resync { resync: Resync { replica, .. }, .. } => {
            ui.show_wait(&format!("Waiting for {} to sync", snapshot.label(*replica)))
        }
        Step::Meet(_) | Step::AwaitAgreement { .. } | Step::UpdateAddresses { .. } => {
            ui.show_wait("Waiting for the nodes to agree")
        }
        Step::AwaitRedirects { .. } => ui.show_wait("Waiting for its clients to move on"),
        Step::Promote { .. } => ui.show_wait("Waiting for the election"),
        _ => {}
    }
}
