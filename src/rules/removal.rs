//! When a node may leave the cluster.

use super::{Contents, Verdict, Violation};
use crate::plan::Step;
use crate::topology::{Member, Snapshot, known};

/// A node leaves only if it has no slots, is getting none, and holds nothing but a replica's copy.
pub fn node_is_empty(snapshot: &Snapshot, step: &Step, verdict: &mut Verdict) {
    let Some(node) = step.emptied_node() else { return };
    let contents = match snapshot.member(node) {
        _ if !snapshot.slots_of(node).is_empty() => Some(Contents::Slots),
        Some(master) if master.is_master() => {
            match snapshot.is_migration_target(node)
                || !master.own().importing.is_empty()
                || !master.jobs.is_empty()
            {
                true => Some(Contents::Arrivals),
                false => verdict.need(node, master.keys()).filter(|&keys| keys > 0).map(Contents::StrayKeys),
            }
        }
        _ => None,
    };
    verdict.add(contents.map(|contents| Violation::NotEmpty { node, contents }));
}

/// A node is forgotten only while every other node that is alive can be told.
pub fn all_nodes_are_told(snapshot: &Snapshot, step: &Step, verdict: &mut Verdict) {
    let &Step::Forget { node, .. } = step else { return };
    verdict.add_if(!snapshot.has_majority(), Violation::Minority { node });
    verdict.add(snapshot.absent_alive().map(|unread| Violation::NotTold { node: unread.id() }));
    verdict.add_if(snapshot.is_undecided, Violation::Undecided);
}

/// Functions do not travel with slots, so a library that only a drained master has would go with it.
pub fn libraries_stay(snapshot: &Snapshot, step: &Step, verdict: &mut Verdict) {
    let &Step::MoveSlots { leaving: Some(master), .. } = step else { return };
    let libraries = |id| known(&snapshot.vitals(id)?.libraries);
    let others = snapshot.masters().map(Member::id).filter(|&other| other != master);
    let is_kept = |name: &Vec<u8>| others.clone().flat_map(libraries).any(|kept| kept.contains_key(name));
    let only = libraries(master).map(|own| own.keys().find(|name| !is_kept(name)).cloned()).transpose();
    let is_master = snapshot.member(master).is_some_and(Member::is_master);
    verdict.add(only.filter(|_| is_master).map(|name| Violation::OnlyLibrary { master, name }));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::testing::{examined, id, snapshot};

    #[test]
    fn only_a_replica_or_a_master_without_slots_and_keys_is_empty() {
        let is_empty = |(node, keys)| {
            let mut cluster = examined(snapshot(&[
                "B b:1 myself,master - 0 0 2 connected 0-16383",
                "C c:1 myself,slave B 0 0 2 connected",
                "D d:1 myself,master - 0 0 3 connected",
            ]));
            cluster.member_mut(id(node)).unwrap().vitals.as_mut().unwrap().keys = keys;
            crate::rules::check(&cluster, &Step::ConfirmRemovable { node: id(node) }).violations.is_empty()
        };
        assert_eq!([('b', 0), ('c', 9), ('d', 0), ('d', 9)].map(is_empty), [false, true, true, false]);
    }
}
