//! What `doctor` makes of a cluster that another run is changing.

use super::{Examination, Finding};
use crate::error::Suggestion;
use crate::topology::SLOT_COUNT;

/// What every move causes while it lasts.
const KINDS_OF_A_MOVE: [&str; 6] =
    ["check-fails", "stray-keys", "timeout-raised", "key-skew", "memory-skew", "fragmented-slots"];

/// A run that holds the lease.
#[derive(Debug, Clone)]
pub struct OtherRun {
    /// Such as `'reshard', process 71 on db1`.
    pub who: String,
    /// The slots that its present move has moved, and all of that move's slots.
    pub progress: Option<(usize, usize)>,
}

/// Reports the run in place of what it causes.
pub fn allow_for(case: &Examination, findings: &mut Vec<Finding>) {
    let Some(OtherRun { who, progress }) = &case.other_run else { return };
    // The nodes are not read at one moment, so a slot that is being handed over can seem to have no owner.
    let entries = case.snapshot.members.iter().flat_map(|member| member.view.nodes());
    let has_unbound_slots =
        entries.map(|entry| &entry.slots).collect::<crate::topology::SlotSet>().len() < SLOT_COUNT;
    findings.retain(|finding| !KINDS_OF_A_MOVE.contains(&finding.kind) || has_unbound_slots);
    for finding in
        findings.iter_mut().filter(|finding| !["doctor", "call"].contains(&finding.remedy.subcommand))
    {
        finding.remedy = Suggestion::look_again("First let the other run end");
    }
    let progress =
        progress.map(|(moved, all)| format!(" It has moved {moved} of {all} slots.")).unwrap_or_default();
    let what = format!("Another redis-trib run is changing this cluster: {who}.{progress}");
    findings.insert(
        0,
        Finding::warning("run-in-progress", Vec::new(), what, Suggestion::look_again("Let it end")),
    );
}
