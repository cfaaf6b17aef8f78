//! When a replica may take over from its master.

use super::{Change, Verdict, Violation};
use crate::plan::roles::failover::{Mode, Promotion};
use crate::plan::{Purpose, Step};
use crate::topology::{LinkState, Snapshot};

/// A live master hands over only to a replica that has all of its writes. Any other is replaced only while it is silent.
pub fn master_hands_over_or_is_dead(snapshot: &Snapshot, step: &Step, verdict: &mut Verdict) {
    let Step::Promote { promotion: Promotion { replica, master, mode }, purpose, run_id } = step else {
        return;
    };
    let (replica, master) = (*replica, *master);
    // One that the cluster has elected meanwhile needs nothing more.
    let Some(candidate) = snapshot.member(replica).filter(|it| !it.is_master()) else { return };
    if candidate.master() != Some(master) {
        return verdict
            .violations
            .push(Violation::Overtaken(Change::OtherMaster { replica, former: master }));
    }
    match (mode, snapshot.member(master)) {
        (Mode::Coordinated, Some(live)) => {
            verdict.add_if(live.is_moving_slots(), Violation::OpenSlots { master });
            let state = verdict.need(replica, candidate.link).map(|link| link.state);
            verdict.add(
                state
                    .filter(|&state| state != LinkState::Current)
                    .map(|state| Violation::NotCurrent { replica, state }),
            );
        }
        // Such a master does the comparing itself, before it lets go.
        (Mode::Coordinated, None) => verdict.violations.push(Violation::UnreadMaster { master }),
        (Mode::Force | Mode::Takeover, _) => {
            let is_back = step.counts_on_absence() && !snapshot.is_down(master);
            verdict.add_if(is_back, Violation::Overtaken(Change::MasterIsBack(master)));
            let is_same_process = run_id.is_ok() && *run_id == candidate.run_id;
            verdict.add_if(!is_same_process, Violation::Overtaken(Change::ReplicaRestarted(replica)));
            if *purpose == Purpose::Failover {
                verdict.violations.push(Violation::DeadMaster { master });
                verdict.add_if(snapshot.is_undecided, Violation::Undecided);
            }
            if matches!(purpose, Purpose::Rescue { .. }) {
                // Clients may have written to the master since the plan was made, and it would drop those keys.
                let has_own_writes = candidate.ahead().is_some_and(|pair| !pair.can_replace_master());
                verdict.add_if(has_own_writes, Violation::MasterLostWrites { replica });
            }
        }
    }
}
