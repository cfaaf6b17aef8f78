//! The lines of `failover` and `spread-replicas`.

use std::collections::HashMap;

use serde_json::json;

use super::{Ui, json};
use crate::error::Guard;
use crate::plan::roles::failover::{Mode, Promotion, Refusal};
use crate::plan::roles::spread::Resync;
use crate::topology::{Closeness, Link, LinkState, NodeId, Places, Snapshot};

const FORCE_RISK: &str = "Writes that the master had not replicated are lost.";
const TAKEOVER_RISK: &str =
    "If the other masters are only cut off, both sides take writes, and one side's are lost.";

fn never_synced(replica: &str) -> String {
    format!("Replica {replica} has yet to sync with its master, so it may lack any or all keys.")
}

impl Ui {
    pub fn promotion_plan(
        &mut self,
        snapshot: &Snapshot,
        promotions: &[Promotion],
        links: &HashMap<NodeId, Link>,
    ) {
        let name = |mode| match mode {
            Mode::Coordinated => "coordinated",
            Mode::Force => "force",
            Mode::Takeover => "takeover",
        };
        self.record_more("promotions", promotions.iter().map(|step| {
            json!({ "replica": json::node(snapshot, step.replica), "master": json::node(snapshot, step.master), "mode": name(step.mode) })
        }));
        if promotions.is_empty() {
            return self.say("*** Nothing to do: no master with slots is on that host.");
        }
        self.say(format!(">>> Plan: promote {} replica(s)", promotions.len()));
        for step in promotions {
            let (replica, master) = (snapshot.label(step.replica), snapshot.label(step.master));
            self.say(format!("    {replica} takes over from {master} ({})", name(step.mode)));
        }
        let riskiest = promotions.iter().map(|step| step.mode).max();
        if riskiest > Some(Mode::Coordinated) {
            self.say(format!("[WARNING] {FORCE_RISK}"));
        }
        if riskiest == Some(Mode::Takeover) {
            self.say(format!("[WARNING] {TAKEOVER_RISK}"));
        }
        let unsynced =
            promotions.iter().filter(|step| !links.get(&step.replica).is_some_and(Link::has_synced));
        self.say_all(
            unsynced.map(|step| format!("[WARNING] {}", never_synced(&snapshot.label(step.replica)))),
        );
    }

    pub fn already_replaced(&mut self, snapshot: &Snapshot, master: NodeId) {
        self.record_more("promotions", []);
        self.say(format!("*** Nothing to do: {} has no slots left to take over.", snapshot.label(master)));
    }

    pub fn resting(&mut self, why: &str) {
        self.say(format!("*** {why} The failover waits that long."));
    }

    pub fn cannot_promote(&mut self, snapshot: &Snapshot, refusal: &Refusal) -> anyhow::Error {
        let label = |id: &NodeId| snapshot.label(*id);
        let doctor = format!("Run: {}", self.suggest("doctor", &[]));
        let (what, next) = match refusal {
            Refusal::UnreadReplica { node } => {
                return self.refuse_for_state(snapshot, *node, "It cannot be promoted.");
            }
            Refusal::Alive { master } => {
                return self.refuse_for_state(
                    snapshot,
                    *master,
                    "Nothing replaces it by force while it is alive.",
                );
            }
            Refusal::Unread { master } => {
                let line = format!(
                    "[ERR] {} We cannot check it before it hands over.",
                    snapshot.account_of(*master)
                );
                let next = snapshot.absent(*master).map(|absent| self.next_step_for(snapshot, absent));
                return self.refuse_by(Guard::UnreadNode, line, next.unwrap_or_default());
            }
            Refusal::NoVoters { master } => (
                format!("We reach too few masters to elect a replica, and {} is alive.", label(master)),
                format!("Bring the other masters back first. {doctor}"),
            ),
            Refusal::NoSlots { master } => (
                format!("Master {} has no slots to hand over.", label(master)),
                format!("It may have been failed over already. {doctor}"),
            ),
            Refusal::NoReplica { master } => (
                format!("Master {} has no replica that could take over.", label(master)),
                format!(
                    "Add one on another host with: {}",
                    self.suggest("add-node", &["--slave", "--master-id", &label(master)])
                ),
            ),
            Refusal::OpenSlots { master } => (
                format!(
                    "Slots are being moved to or from {}, and a failover would split their keys.",
                    label(master)
                ),
                format!("Let the move end, or run: {}", self.suggest("fix", &[])),
            ),
            Refusal::NotCurrent { replica, state } => {
                let state = match state {
                    LinkState::Behind { bytes } => format!("is {bytes} bytes behind its master"),
                    LinkState::Syncing => "is still in a full sync".to_owned(),
                    _ => "has no link to its master".to_owned(),
                };
                (
                    format!("Replica {} {state}.", label(replica)),
                    format!("Promoting it would lose writes. {doctor}"),
                )
            }
            Refusal::NeverSynced { replica } => (
                never_synced(&label(replica)),
                format!(
                    "Start its master, or name another replica. {} promotes it regardless.",
                    self.flag("takeover")
                ),
            ),
            Refusal::Needs { mode: Mode::Takeover, .. } => (
                "Too few masters are up to elect a replica, or this is the smaller side of a partition."
                    .to_owned(),
                format!("Start them, or add {}. {FORCE_RISK} {TAKEOVER_RISK}", self.flag("takeover")),
            ),
            Refusal::Needs { master, .. } => {
                let line = format!(
                    "[ERR] Master {} cannot hand over: it {}.",
                    label(master),
                    snapshot.state_words(*master)
                );
                let next = format!(
                    "Starting it loses nothing if it has an append-only file; without one, its replica would copy its \
                     older keys. If the replica is promoted: {FORCE_RISK}"
                );
                return self.refuse_by(Guard::DeadMaster, line, next);
            }
        };
        self.refuse(format!("[ERR] {what}"), next)
    }

    pub fn promoted(&mut self, snapshot: &Snapshot, replica: NodeId) {
        self.state(snapshot);
        self.say(format!(
            "[OK] {} is now a master, and all nodes that are up agree.",
            snapshot.label(replica)
        ));
    }

    pub(super) fn record_resyncs(&mut self, snapshot: &Snapshot, steps: &[Resync]) {
        let describe = |step: &Resync| json!({ "replica": json::node(snapshot, step.replica), "from": json::node(snapshot, step.from), "to": json::node(snapshot, step.to) });
        self.record("resyncs", steps.iter().map(describe).collect());
    }

    pub(super) fn resync_plan(&mut self, snapshot: &Snapshot, steps: &[Resync]) {
        self.record_resyncs(snapshot, steps);
        self.say_all(steps.iter().map(|step| {
            format!(
                "    {} leaves {} and follows {}",
                snapshot.label(step.replica),
                snapshot.label(step.from),
                snapshot.label(step.to)
            )
        }));
    }

    pub fn spread_plan(&mut self, snapshot: &Snapshot, steps: &[Resync], has_gaps: bool) {
        self.say(format!(">>> Plan: {} resync(s), one after another", steps.len()));
        self.resync_plan(snapshot, steps);
        if has_gaps {
            self.say("[WARNING] Masters will be without a synced replica until their new one has synced.");
        }
    }

    pub fn left_out(&mut self, replica: &str) {
        self.say(format!("[WARNING] Replica {replica} is not in sync, and is neither moved nor counted."));
    }

    pub fn resyncing(&mut self, snapshot: &Snapshot, step: &Resync) {
        self.say(format!(">>> Syncing {} with {}", snapshot.label(step.replica), snapshot.label(step.to)));
    }

    pub fn swap_is_blocked(&mut self, snapshot: &Snapshot, steps: &[Resync]) -> anyhow::Error {
        self.say(">>> These replicas should change masters:");
        self.resync_plan(snapshot, steps);
        self.refuse_by(
            Guard::ReplicaGap,
            "[ERR] Each is its master's only replica, and there is no spare to stand in.",
            "Add one more replica and run this again. Without it, a swap leaves masters without a replica meanwhile.",
        )
    }

    pub fn spread_done(&mut self, snapshot: &Snapshot, places: &Places) {
        self.state(snapshot);
        self.record_more("resyncs", []);
        let is_close = |replica: &&crate::topology::Member| {
            replica
                .own()
                .master
                .is_some_and(|master| places.closeness(replica.id(), master) != Closeness::Apart)
        };
        let close = snapshot.members.iter().filter(is_close).count();
        if close > 0 {
            self.say(format!(
                "[WARNING] {close} replica(s) have no place but in their master's host or zone."
            ));
        }
        self.say("[OK] The replicas are as even and as far from their masters as they can be.");
    }
}
