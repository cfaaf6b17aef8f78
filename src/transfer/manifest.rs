//! Writes a backup's `nodes.json` as redis-cli lays it out.

use std::collections::BTreeMap;

use serde_json::json;

use crate::topology::{Member, NodeId, Slot, Snapshot};

pub const FILE_NAME: &str = "nodes.json";

pub fn render(snapshot: &Snapshot, findings: usize) -> String {
    let nodes: Vec<String> = snapshot.members.iter().map(|member| render_node(member, findings)).collect();
    format!("[\n{}\n]", nodes.join(",\n"))
}

fn render_node(member: &Member, findings: usize) -> String {
    let own = member.own();
    let range = |(first, last): (Slot, Slot)| {
        if first == last { vec![first.index()] } else { vec![first.index(), last.index()] }
    };
    let mut fields = vec![
        ("name", json!(own.id.as_str()).to_string()),
        ("host", json!(member.address.host).to_string()),
        ("port", member.address.port.to_string()),
        ("replicate", json!(own.master.as_ref().map(NodeId::as_str)).to_string()),
        ("slots", json!(own.slots.ranges().map(range).collect::<Vec<_>>()).to_string()),
        ("slots_count", own.slots.len().to_string()),
        ("flags", json!(own.flags).to_string()),
        ("current_epoch", own.epoch.to_string()),
    ];
    if findings > 0 {
        fields.push(("cluster_errors", findings.to_string()));
    }
    for (name, marks) in [("migrating", &own.migrating), ("importing", &own.importing)] {
        if !marks.is_empty() {
            fields.push((name, render_marks(marks)));
        }
    }
    let lines: Vec<String> = fields.iter().map(|(name, value)| format!("    \"{name}\": {value}")).collect();
    format!("  {{\n{}\n  }}", lines.join(",\n"))
}

fn render_marks(marks: &BTreeMap<Slot, NodeId>) -> String {
    let pairs: Vec<String> = marks.iter().map(|(slot, node)| format!("\"{slot}\": \"{node}\"")).collect();
    format!("{{{}}}", pairs.join(","))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::testing::snapshot;

    #[test]
    fn the_layout_is_redis_clis() {
        let cluster = snapshot(&[
            "A h:1 myself,master - 0 0 4 connected 0-5 7 [5->-B]",
            "C h:3 myself,slave A 0 0 4 connected",
        ]);
        insta::assert_snapshot!(render(&cluster, 2));
    }
}
