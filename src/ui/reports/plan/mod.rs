//! Shows a [`Plan`], whichever command made it. The fields here are its JSON form.

mod outline;
mod text;

use serde::Serialize;

use crate::cluster::Estimate;
use crate::plan::data::FileLoad;
use crate::plan::roles::failover::Mode;
use crate::plan::roles::spread::Resync;
use crate::plan::{Plan, Step};
use crate::topology::{Address, Member, SlotSet, Snapshot};
use crate::ui::NodeRef;

pub use outline::outline_of;

/// How much of a plan is shown as text.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Detail {
    /// A load of files alone, since other steps announce themselves as they run.
    Brief,
    /// Every step, for a question.
    Full,
    /// Every step, and what each node would have got.
    Simulation,
    /// A line for each change, for a plan of many kinds of steps.
    Outline,
    /// The lines of the originals' `rebalance --simulate`, and no other.
    OriginalRebalance,
}

#[derive(Serialize)]
pub struct PlanReport<'a> {
    plan: &'a Plan,
    #[serde(flatten)]
    lists: Lists<'a>,
    #[serde(skip)]
    snapshot: &'a Snapshot,
    #[serde(skip)]
    detail: Detail,
}

/// Each is there only if the plan has a step of its kind.
#[derive(Default, Serialize)]
struct Lists<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    moves: Option<Vec<PlannedMove<'a>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    promotions: Option<Vec<PlannedPromotion>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    resyncs: Option<Vec<PlannedResync>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    copy: Option<PlannedCopy<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    found: Option<FoundInFiles>,
    #[serde(skip_serializing_if = "Option::is_none")]
    timeouts: Option<Vec<OldTimeout>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    replies: Option<Vec<NotCalled<'a>>>,
}

#[derive(Serialize)]
struct PlannedMove<'a> {
    source: NodeRef,
    target: NodeRef,
    slots: &'a SlotSet,
    slot_count: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    estimate: Option<Estimate>,
}

#[derive(Serialize)]
struct PlannedPromotion {
    replica: NodeRef,
    master: NodeRef,
    mode: Mode,
}

#[derive(Serialize)]
pub(super) struct PlannedResync {
    replica: NodeRef,
    from: NodeRef,
    to: NodeRef,
}

#[derive(Serialize)]
struct PlannedCopy<'a> {
    from: NodeRef,
    to: NodeRef,
    users: &'a [String],
    masterauth: bool,
    functions: bool,
}

#[derive(Serialize)]
struct FoundInFiles {
    keys: u64,
    expired: u64,
    libraries: usize,
}

#[derive(Serialize)]
struct OldTimeout {
    address: String,
    before: Option<u64>,
}

#[derive(Serialize)]
struct NotCalled<'a> {
    address: &'a Address,
}

impl PlannedResync {
    pub(super) fn of(snapshot: &Snapshot, step: &Resync) -> Self {
        let [replica, from, to] = [step.replica, step.from, step.to].map(|id| NodeRef::of(snapshot, id));
        Self { replica, from, to }
    }

    pub(super) fn line(&self) -> String {
        format!("    {} leaves {} and follows {}", self.replica, self.from, self.to)
    }
}

impl<'a> PlanReport<'a> {
    /// Describes a plan. `estimates` has one for each of the plan's moves, or none.
    pub fn new(plan: &'a Plan, snapshot: &'a Snapshot, estimates: &[Estimate], detail: Detail) -> Self {
        let (mut lists, mut estimates) = (Lists::default(), estimates.iter().copied());
        let node = |id| NodeRef::of(snapshot, id);
        for step in &plan.0 {
            match step {
                Step::MoveSlots { moves, .. } => {
                    lists.moves.get_or_insert_default().extend(moves.iter().map(|step| PlannedMove {
                        source: node(step.source),
                        target: node(step.target),
                        slots: &step.slots,
                        slot_count: step.slots.len(),
                        estimate: estimates.next(),
                    }))
                }
                Step::Promote { promotion: step, .. } => {
                    let planned = PlannedPromotion {
                        replica: node(step.replica),
                        master: node(step.master),
                        mode: step.mode,
                    };
                    lists.promotions.get_or_insert_default().push(planned);
                }
                Step::Resync { resync, .. } => {
                    lists.resyncs.get_or_insert_default().push(PlannedResync::of(snapshot, resync))
                }
                Step::Forget { resyncs, .. } => lists
                    .resyncs
                    .get_or_insert_default()
                    .extend(resyncs.iter().map(|step| PlannedResync::of(snapshot, step))),
                Step::CopyConfig { from, to, users, masterauth, functions } => {
                    let users = users.as_deref().unwrap_or_default();
                    lists.copy = Some(PlannedCopy {
                        from: node(*from),
                        to: node(*to),
                        users,
                        masterauth: *masterauth,
                        functions: *functions,
                    });
                }
                &Step::LoadFiles(FileLoad { keys, expired, libraries, .. }) => {
                    lists.found = Some(FoundInFiles { keys, expired, libraries })
                }
                Step::SetNodeTimeout { before, .. } if detail == Detail::Simulation => {
                    let old = |member: &Member| {
                        Some(OldTimeout {
                            address: member.address.to_string(),
                            before: *before.get(&member.id())?,
                        })
                    };
                    lists.timeouts = Some(snapshot.members.iter().filter_map(old).collect());
                }
                Step::Call { nodes, .. } if detail == Detail::Simulation => {
                    lists.replies = Some(nodes.iter().map(|address| NotCalled { address }).collect())
                }
                _ => {}
            }
        }
        Self { plan, lists, snapshot, detail }
    }
}
