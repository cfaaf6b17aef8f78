//! What makes a step unsafe, and what is wrong with a cluster.
//!
//! Each rule looks at a snapshot and at one step, never at the command, and the executor asks before every step. Nothing
//! here does I/O or has words.

mod advice;
mod census;
mod counts;
mod elections;
pub mod findings;
mod meeting;
mod ownership;
mod promotion;
mod removal;
mod restart;
mod takeover;
mod violation;

use std::borrow::Cow;

use crate::plan::roles::failover::{Mode, Promotion};
use crate::plan::{Meeting, Plan, Purpose, Step};
use crate::topology::{Look, Scope, Snapshot};

pub use advice::{Advice, Caveat, Copied, Obstacle, Spreading};
pub use census::{Census, Count};
pub use counts::{Deletions, missing_keys};
pub use elections::{is_gone, unread_replicas};
pub use restart::{check_declaration, check_every_node, check_shape};
pub use takeover::after_restart;
pub use violation::{Change, Contents, Remark, Verdict, Violation};

type Rule = fn(&Snapshot, &Step, &mut Verdict);

/// A refusal names the first violation, so the graver rules come first.
const RULES: [Rule; 14] = [
    ownership::no_twins,
    promotion::master_hands_over_or_is_dead,
    removal::node_is_empty,
    meeting::nodes_keep_their_keys,
    elections::only_copy_stays,
    removal::all_nodes_are_told,
    ownership::given_up_nodes_are_dead,
    ownership::keys_and_slots_belong,
    removal::libraries_stay,
    restart::node_may_stop,
    takeover::successor_is_alike,
    elections::successor_has_the_keys,
    elections::master_keeps_a_replica,
    takeover::replica_can_read,
];

/// What the rules for these steps must know.
pub fn look_for(steps: &[Step]) -> Look {
    // `None` where the views and the processes are enough.
    let scope = |step: &Step| match *step {
        // With a dead master, any replica that has synced is better than none, and every second counts.
        Step::Promote { promotion: Promotion { replica, master, mode }, purpose, .. } => {
            let is_alive = mode == Mode::Coordinated || matches!(purpose, Purpose::Rescue { .. });
            is_alive.then(|| Scope::Shards(vec![replica, master]))
        }
        Step::Restart { node, .. } => Some(Scope::Shards(vec![node])),
        Step::CopyConfig { to, masterauth, .. } => masterauth.then(|| Scope::Shards(vec![to])),
        Step::Meet(Meeting::Rejoin | Meeting::Nodes { .. })
        | Step::ConfirmRemovable { .. }
        | Step::ConfirmStillDown { .. } => Some(Scope::All),
        Step::Meet(_) | Step::SettleJobs | Step::ReleaseClaim(_) | Step::DiscardKeys { .. } => None,
        _ => (step.reshapes() || step.moves_keys_in()).then_some(Scope::All),
    };
    let scope = steps.iter().filter_map(scope).reduce(|one, other| match (one, other) {
        (Scope::Shards(one), Scope::Shards(other)) => Scope::Shards([one, other].concat()),
        _ => Scope::All,
    });
    let gathered = steps.iter().filter(|step| matches!(step, Step::GatherKeys { .. })).flat_map(Step::moves);
    Look {
        scope: scope.unwrap_or(Scope::Shards(Vec::new())),
        tries_addresses: steps.iter().any(|step| matches!(step, Step::ConfirmStillDown { .. })),
        stray_slots: gathered.map(|it| &it.slots).collect(),
        ..Look::default()
    }
}

/// Whether the rules judge this plan. The operator's own command is not ours to judge, and may be how a fault is mended.
pub fn judges(plan: &Plan) -> bool {
    !matches!(plan.0[..], [Step::Call { .. }])
}

/// Whether the rules are asked again just before this step.
pub fn is_checked(step: &Step) -> bool {
    step.reshapes()
        || matches!(
            step,
            Step::ConfirmRemovable { .. } | Step::ConfirmStillDown { .. } | Step::RaiseEpoch { .. }
        )
}

/// Every rule, for one step.
pub fn check(snapshot: &Snapshot, step: &Step) -> Verdict {
    let mut verdict = Verdict::default();
    RULES.iter().for_each(|rule| rule(snapshot, step, &mut verdict));
    verdict.without_repeats()
}

/// Every rule for each step of a plan, on the state that the steps before it would leave.
pub fn check_plan(snapshot: &Snapshot, plan: &Plan) -> Verdict {
    let (mut state, mut verdict) = (Cow::Borrowed(snapshot), Verdict::default());
    for (position, step) in plan.0.iter().enumerate() {
        // What a restart leaves of a node's settings is not known before it has happened.
        let follows_restart = matches!(step, Step::Promote { promotion, purpose: Purpose::HandBack, .. }
            if state.restarted.contains(&promotion.replica));
        if !follows_restart {
            let Verdict { violations, remarks } = check(&state, step);
            verdict.violations.extend(violations);
            verdict.remarks.extend(remarks);
        }
        if position + 1 < plan.0.len() {
            state = Cow::Owned(state.into_owned().after(step));
        }
    }
    verdict.without_repeats()
}
