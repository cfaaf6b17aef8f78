//! The lines of `copy-config`.

use serde_json::json;

use super::{Ui, join, json};
use crate::topology::{Address, NodeId, Snapshot, Users};

impl Ui {
    pub fn copy_plan(
        &mut self,
        snapshot: &Snapshot,
        (from, to): (NodeId, NodeId),
        users: Option<&Users>,
        has_login: bool,
    ) {
        let names: Vec<&String> = users.into_iter().flat_map(Users::keys).collect();
        let plan = json!({
            "from": json::node(snapshot, from),
            "to": json::node(snapshot, to),
            "users": names,
            "masterauth": has_login,
        });
        self.record("copy", plan);
        self.say(format!(">>> Plan: copy from {} to {}", snapshot.label(from), snapshot.label(to)));
        self.say_all(users.map(|_| format!("    the ACL users {}", join(&names, ", "))));
        self.say_all(has_login.then(|| "    masterauth and masteruser".to_owned()));
    }

    pub fn copied(&mut self, node: &Address, is_saved: bool) {
        self.record("saved", is_saved.into());
        if !is_saved {
            self.say(format!(
                "*** {node} could not rewrite its configuration files, so this lasts until it restarts."
            ));
        }
        self.say(format!("[OK] Copied to {node}."));
    }
}
