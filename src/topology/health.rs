//! What `check` finds in a snapshot.

use std::collections::BTreeMap;

use super::{Job, Member, NodeId, SlotSet, Snapshot};

#[derive(Debug, Clone)]
pub struct Marks {
    pub node: NodeId,
    pub migrating: SlotSet,
    pub importing: SlotSet,
}

#[derive(Debug, Clone)]
pub struct Health {
    pub nodes_agree: bool,
    pub marks: Vec<Marks>,
    pub open: SlotSet,
    pub uncovered: SlotSet,
    pub jobs: Vec<Job>,
}

impl Health {
    pub fn of(snapshot: &Snapshot) -> Self {
        let marks: Vec<Marks> = snapshot.members.iter().filter_map(marks_of).collect();
        let mut slot_maps = snapshot.members.iter().map(slot_map);
        let first_map = slot_maps.next();
        let jobs = snapshot.members.iter().flat_map(|member| &member.jobs);
        let jobs_by_name: BTreeMap<_, _> = jobs.map(|job| (&job.name, job.clone())).collect();
        Self {
            nodes_agree: slot_maps.all(|map| Some(&map) == first_map.as_ref()),
            open: marks.iter().flat_map(|marks| [&marks.migrating, &marks.importing]).collect(),
            marks,
            uncovered: snapshot.uncovered(),
            jobs: jobs_by_name.into_values().collect(),
        }
    }

    /// The number of findings, as redis-cli counts a backup's `cluster_errors`.
    pub fn finding_count(&self) -> usize {
        let kinds = self.marks.iter().flat_map(|marks| [&marks.migrating, &marks.importing]);
        kinds.filter(|slots| !slots.is_empty()).count()
            + usize::from(!self.nodes_agree)
            + usize::from(!self.uncovered.is_empty())
            + self.jobs.len()
    }

    pub fn is_good(&self) -> bool {
        self.finding_count() == 0
    }
}

fn marks_of(member: &Member) -> Option<Marks> {
    let own = member.own();
    (!own.migrating.is_empty() || !own.importing.is_empty()).then(|| Marks {
        node: own.id,
        migrating: own.migrating.keys().copied().collect(),
        importing: own.importing.keys().copied().collect(),
    })
}

fn slot_map(member: &Member) -> BTreeMap<NodeId, &SlotSet> {
    let owners = member.view.nodes().filter(|entry| !entry.slots.is_empty());
    owners.map(|entry| (entry.id, &entry.slots)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::testing::snapshot;

    #[test]
    fn a_dropped_slot_is_uncovered_and_disputed() {
        let health = Health::of(&snapshot(&[
            "A h:1 myself,master - 0 0 1 connected 1-99\nB h:2 master - 0 0 2 connected 100-16383",
            "A h:1 master - 0 0 1 connected 0-99\nB h:2 myself,master - 0 0 2 connected 100-16383 [5-<-A]",
        ]));
        assert!(!health.nodes_agree);
        assert_eq!((health.uncovered.to_string(), health.open.to_string()), ("0".into(), "5".into()));
        assert_eq!(health.finding_count(), 3);
    }

    #[test]
    fn slotless_nodes_do_not_count_toward_agreement() {
        let health = Health::of(&snapshot(&[
            "A h:1 myself,master - 0 0 1 connected 0-16383",
            "A h:1 master - 0 0 1 connected 0-16383\nB h:2 myself,master - 0 0 2 connected",
        ]));
        assert!(health.is_good());
    }
}
