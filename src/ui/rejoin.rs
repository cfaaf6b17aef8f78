//! The lines of `rejoin`, and of the addresses that `fix` mends.

use serde_json::json;

use super::{Ui, json};
use crate::error::{Guard, NodeError};
use crate::plan::repair::rejoin::{Rescue, Stranger};
use crate::topology::{Address, Member, NodeId, Snapshot};

impl Ui {
    pub fn rejoin_command(&self) -> String {
        self.suggest("rejoin", &["NODE_ADDRS"])
    }

    pub fn how_to_keep_keys(&self, node: &Address) -> String {
        format!(
            "To keep its keys, make a directory DIR, save them with '{}', and load them later with '{}'.",
            self.suggest_at(Some(node), "backup", &["DIR"]),
            self.suggest("restore", &["DIR", "--skip-existing", "--allow", "missing-file"])
        )
    }

    pub fn address_not_read(&mut self, error: &NodeError) {
        self.record_more(
            "unread",
            [json!({ "address": error.address.to_string(), "error": error.to_string() })],
        );
        self.say(format!("[WARNING] {error}"));
    }

    pub fn awaiting_address(&mut self, error: &NodeError) {
        self.say(format!("*** {error}. Waiting for it."));
    }

    pub fn stranger(&mut self, node: &Member, why: Stranger) {
        let (name, words) = match why {
            Stranger::Foreign => ("foreign", "is a stranger to this cluster"),
            Stranger::Forgotten => ("forgotten", "was removed from this cluster"),
            Stranger::Reset => ("reset", "was reset, or has joined another cluster"),
        };
        let (id, address) = (node.id(), node.address.to_string());
        self.record_more("strangers", [json!({ "id": id.as_str(), "address": address, "why": name })]);
        self.say(format!("[WARNING] Node {address} ({id}) {words}, and is not met."));
    }

    pub fn rejoin_plan(&mut self, snapshot: &Snapshot, rescues: &[Rescue]) {
        self.record_more("strangers", []);
        self.record_more("unread", []);
        self.record_more("found", snapshot.members.iter().map(|member| json::node(snapshot, member.id())));
        self.record_more("promotions", rescues.iter().map(|step| {
            json!({ "replica": json::node(snapshot, step.replica), "master": json::node(snapshot, step.master), "mode": "takeover" })
        }));
        self.say(format!(">>> Introducing {} node(s) to each other", snapshot.members.len()));
        self.say_all(
            snapshot.members.iter().map(|member| format!("    {} at {}", member.id(), member.address)),
        );
        for rescue in rescues {
            let allow = format!("{} {}", self.flag("allow"), Guard::EmptyMaster.name());
            self.say(format!(
                "[WARNING] {} So the replica takes over first; {allow} lets it be emptied.",
                emptied(snapshot, rescue)
            ));
        }
    }

    pub fn master_is_empty(&mut self, snapshot: &Snapshot, rescue: &Rescue) -> anyhow::Error {
        let next = format!("This promotes the replica first: {}", self.suggest("rejoin", &[]));
        self.refuse_by(Guard::EmptyMaster, format!("[ERR] {}", emptied(snapshot, rescue)), next)
    }

    pub fn mending_addresses(&mut self, snapshot: &Snapshot, nodes: &[NodeId]) {
        self.record_more("readdressed", nodes.iter().map(|&id| json::node(snapshot, id)));
        self.say_all(nodes.iter().map(|&id| format!(">>> Introducing {id} at {}", snapshot.label(id))));
    }

    pub fn awaiting_ban(&mut self) {
        self.end_line();
        self.say(
            "*** The cluster forgot this node less than 60 s ago, and drops it again until then. Waiting.",
        );
    }

    pub fn replica_not_synced(&mut self, replica: &str) {
        self.say(format!("[WARNING] Replica {replica} has yet to sync with its master."));
    }

    /// `followers` are the replicas, with their masters, as they were before they met.
    pub fn rejoined(&mut self, snapshot: &Snapshot, followers: &[(NodeId, NodeId)]) {
        self.state(snapshot);
        let promoted =
            followers.iter().filter(|(replica, _)| snapshot.member(*replica).is_some_and(Member::is_master));
        self.say_all(promoted.map(|&(replica, master)| {
            format!(
                "*** The cluster has elected {} in place of {}.",
                snapshot.label(replica),
                snapshot.label(master)
            )
        }));
        if !snapshot.absent.is_empty() {
            let count = snapshot.absent.len();
            self.say(format!("[WARNING] {count} listed node(s) were not found. If they run elsewhere, give their addresses too."));
        }
        self.say(format!("[OK] {} nodes know each other, and serve all slots.", snapshot.members.len()));
    }
}

fn emptied(snapshot: &Snapshot, rescue: &Rescue) -> String {
    format!(
        "Master {} has come back empty, and would empty its replica {}, which has {} keys.",
        snapshot.label(rescue.master),
        snapshot.label(rescue.replica),
        rescue.keys
    )
}
