//! One run of the tool: the real rules before each step, then the model, with a fault now and then.

use crate::plan::Purpose;
use std::collections::BTreeSet;

use rand::RngExt;

use crate::error::{Allowed, Guard};
use crate::plan::roles::failover::{Mode, Promotion};
use crate::plan::roles::spread::Resync;
use crate::plan::{Follower, Move, Plan, Refusal, Step, support};
use crate::rules;
use crate::rules::{Verdict, Violation};
use crate::simulator::incidents::Incident;
use crate::simulator::ledger::Breach;
use crate::simulator::world::{Status, World};
use crate::topology::{Absent, Contact, Libraries, Look, Member, NodeId, Scope, SlotSet, Snapshot};

/// Why a run ends early.
#[derive(Debug)]
pub enum Stop {
    NoPlan(#[expect(dead_code, reason = "the diary shows it")] Refusal),
    Refused(Violation),
    /// The cluster fails its check, or a server would refuse the step or let it run out of time.
    Failed,
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::NoPlan(refusal)
    }
}

pub struct Run<'a> {
    pub world: &'a mut World,
    pub allowed: Allowed,
    /// The nodes whose addresses the command was given, besides the entry node.
    pub given: Vec<NodeId>,
    /// The violations that this run overlooks, to show that the simulator notices.
    pub is_overlooked: Overlooked,
    /// How likely a fault is before each step, and after the last. There is at most one.
    pub fault_chance: f64,
    pub has_had_fault: bool,
    /// Whether the command promises not to leave a master without a replica.
    pub keeps_replicas: bool,
}

pub type Overlooked = fn(&Violation) -> bool;

impl Run<'_> {
    pub fn look(&self, look: &Look) -> Snapshot {
        self.world.look(&self.given, look)
    }

    pub fn enforce(&self, verdict: Verdict) -> Result<(), Stop> {
        // The wait for a replica that is behind would run out, since none here catches up by itself.
        let stands = |it: &Violation| !it.is_waived(self.allowed) && !(self.is_overlooked)(it);
        verdict.violations.into_iter().find(stands).map_or(Ok(()), |violation| Err(Stop::Refused(violation)))
    }

    /// Completes a plan and checks it whole.
    pub fn review(&mut self, plan: Plan) -> Result<Plan, Stop> {
        let snapshot = self.look(&rules::look_for(&plan.0));
        let plan = support::complete(&snapshot, plan);
        self.enforce(rules::check_plan(&snapshot, &plan)).map(|()| plan)
    }

    pub fn apply(&mut self, plan: Plan) -> Result<(), Stop> {
        let plan = self.review(plan)?;
        self.act(&plan)
    }

    pub fn act(&mut self, plan: &Plan) -> Result<(), Stop> {
        for step in &plan.0 {
            self.tempt_fate();
            if rules::is_checked(step) || matches!(step, Step::CopyConfig { .. }) {
                let snapshot = self.look(&rules::look_for(std::slice::from_ref(step)));
                if support::is_obsolete(&snapshot, step) {
                    continue;
                }
                self.enforce(rules::check(&snapshot, step))?;
            }
            self.world.note(|_| format!("    {}", serde_json::to_string(step).unwrap()));
            self.take(step).ok_or(Stop::Failed)?;
            self.world.steps += u64::from(!matches!(step, Step::UpdateAddresses { .. } | Step::Meet(_)));
            self.world.audit();

            if self.world.ledger.breach.is_some() {
                return Err(Stop::Failed);
            }
        }
        Ok(())
    }

    /// `None` if the servers would not do it.
    fn take(&mut self, step: &Step) -> Option<()> {
        let (world, given) = (&mut *self.world, &self.given);
        let reached = world.reached(given);
        let views = world.look(given, &Look { scope: Scope::Shards(Vec::new()), ..Look::default() });
        is_possible(world, &views, step).then_some(())?;
        let has_library = |world: &World| {
            world
                .members
                .iter()
                .any(|it| it.has_slots() && it.vitals().unwrap().libraries != Ok(Libraries::new()))
        };
        let had_library = has_library(world);

        let unread = Vec::from_iter(views.absent.iter().map(Absent::id));
        match step {
            // A master's old file may be the last to have keys that were moved away. They look like deleted ones.
            Step::Promote { promotion, purpose: Purpose::Rescue { .. }, .. } => {
                world.accept_consent(&world.ledger.moved.clone(), &views.shard_ids(promotion.master))
            }
            Step::Promote { purpose: Purpose::Failover, .. } if !self.allowed.has(Guard::DeadMaster) => {}
            Step::Promote { promotion, .. } if promotion.mode != Mode::Coordinated => {
                let mut given_up = unread;
                // Of two replicas that each lack some of the other's keys, either may be chosen.
                let chosen = world.member(promotion.replica).occupied_slots();
                let replicas = views.replicas_of(promotion.master).map(Member::id);
                given_up.extend(
                    replicas.filter(|&it| !(&chosen - &world.member(it).occupied_slots()).is_empty()),
                );

                // A replica with too little memory evicts keys, and may still be the best there is.
                if world.member(promotion.replica).vitals().unwrap().is_over_its_limit() {
                    given_up.extend(views.shard_ids(promotion.master));
                }
                let held = world.member(promotion.master).occupied_slots();
                world.accept_consent(
                    &[views.slots_left_with(promotion.master), held].iter().collect(),
                    &given_up,
                )
            }
            // Only a frozen node can be told from a dead one.
            Step::Cover { .. } => {
                let cut_off = views.absent.iter().filter(|it| it.contact != Contact::Silent).map(Absent::id);
                world.accept_consent(&SlotSet::all(), &Vec::from_iter(cut_off))
            }
            Step::Forget { node, .. } if unread.contains(node) => {
                world.accept_consent(&SlotSet::all(), &[*node])
            }
            Step::GatherKeys { gather, .. } if !self.allowed.has(Guard::OldKeys) => {
                let back = &(&world.member(gather.keys.source).occupied_slots() & &gather.keys.slots)
                    & &world.ledger.deleted;
                // No server tells which keys are old on a master that has also been a move's target since its start, or
                // on a replica that was elected without having heard of the move.
                let holder = &world.servers[&gather.keys.source];
                if !back.is_empty() && !holder.has_imported && holder.origin.loaded_keys > Some(0) {
                    world.breach(Breach::DeletedKeysAreBack, || back.to_string());
                }
            }
            _ => {}
        }

        let mut nodes = BTreeSet::from_iter(reached.iter().copied());
        nodes.extend(world.neighbours(*reached.first()?));
        match *step {
            Step::Restart { node, .. } => {
                world.save(node);
                world.restart(node);
            }
            _ => world.change(&Vec::from_iter(nodes), |snapshot| snapshot.after(step)),
        }
        match step {
            Step::UpdateAddresses { .. } | Step::Meet(_) => {
                let groups = Vec::from_iter(reached.iter().map(|node| world.servers[node].group));
                let met = world.servers.values_mut().filter(|server| groups.contains(&server.group));
                met.for_each(|server| server.group = groups[0]);
            }
            Step::Forget { node, .. } | Step::Prune { node } => {
                world.remove(*node);
                world.members.iter_mut().for_each(|member| member.view.retain_peers(|peer| peer != *node));
            }
            _ => step.moves().iter().for_each(|it| world.note_move(it)),
        }
        // A rescue's next step comes before any node has heard of it.
        if step.reshapes() || matches!(step, Step::CopyConfig { .. }) {
            world.pass_time();
        }
        if had_library && !has_library(world) && matches!(step, Step::MoveSlots { leaving: Some(_), .. }) {
            world.breach(Breach::LibraryLost, String::new);
        }
        match *step {
            Step::AwaitSync { replica }
            | Step::Restart { node: replica, .. }
            | Step::Resync { resync: Resync { replica, .. }, .. } => {
                (!world.member(replica).is_offline()).then_some(())
            }
            _ => Some(()),
        }
    }

    /// Now and then, something happens between two steps.
    pub fn tempt_fate(&mut self) {
        let world = &mut *self.world;
        if self.has_had_fault || !world.chance(self.fault_chance) {
            return;
        }
        self.has_had_fault = true;
        let entrusted = std::mem::take(&mut world.ledger.entrusted);
        let frozen = Vec::from_iter(
            world.servers.iter().filter(|(_, it)| it.status == Status::Frozen).map(|(&id, _)| id),
        );
        match world.random.random_range(0..5) {
            0 if world.are_elections_slow => {
                world.note(|_| "  fault: the elections are held".to_owned());
                world.are_elections_slow = false;
            }
            0 | 1 if !frozen.is_empty() => {
                world.note(|_| "  fault: the frozen nodes wake".to_owned());
                frozen.into_iter().for_each(|node| world.server(node).status = Status::Running);
                world.pass_time();
                world.accept_incident();
                world.write(1);
            }
            2 => {
                let incident = world.pick(&[Incident::Crash, Incident::BrokenLink]).unwrap();
                world.strike(incident);
                world.write(1);
            }
            _ => {
                let Some(master) = world.pick(&world.running(Member::has_slots)) else { return };
                world.note(|_| format!("  fault: {master} dies"));
                // A master's keys are the command's to protect only if it has a replica that could stand in.
                let can_stand_in = |it: &Member| {
                    it.master() == Some(master)
                        && !it.own().never_fails_over()
                        && it.link.is_ok_and(|link| link.has_synced)
                };
                let replicas = world.running(can_stand_in);
                let is_sound = |id: &NodeId| {
                    world.neighbours(master).contains(id)
                        && !world.member(*id).vitals().unwrap().is_over_its_limit()
                };
                if replicas.iter().all(is_sound) && (self.keeps_replicas || !replicas.is_empty()) {
                    world.ledger.entrusted = entrusted;
                }
                world.kill(master);
            }
        }
        world.pass_time();
        world.accept_incident();
        world.ledger.entrusted = SlotSet::default();
    }
}

/// Whether the servers would take the step.
fn is_possible(world: &World, views: &Snapshot, step: &Step) -> bool {
    let is_master = |id: NodeId| views.member(id).is_some_and(Member::is_master);
    let is_up = views.has_majority() && views.uncovered().is_empty();
    let can_follow = |it: &Follower| {
        let is_free = |node: &Member| {
            !node.is_master() || (!node.has_slots() && world.member(node.id()).keys() == Ok(0))
        };
        is_master(it.master) && views.member(it.replica).is_some_and(is_free)
    };
    let can_move = |it: &Move| is_up && is_master(it.source) && is_master(it.target);
    match step {
        Step::Promote { promotion: Promotion { replica, master, mode }, .. } => {
            views.member(*replica).is_some_and(|it| it.master() == Some(*master))
                && (*mode == Mode::Takeover || views.has_majority())
                && (*mode != Mode::Coordinated || world.member(*replica).is_online())
        }
        Step::MoveSlots { moves, .. } => {
            moves.iter().all(|it| can_move(it) && (&it.slots - &views.slots_of(it.source)).is_empty())
        }
        Step::GatherKeys { gather, .. } => can_move(&gather.keys),
        Step::Cover { owners, .. } => owners.keys().all(|&owner| is_master(owner)),
        Step::AwaitAgreement { serving: true, .. } => is_up,
        Step::Reset { node } | Step::Prune { node } => {
            views.member(*node).is_some() && (!is_master(*node) || world.member(*node).keys() == Ok(0))
        }
        Step::Restart { node, .. }
        | Step::AwaitSync { replica: node }
        | Step::CopyConfig { to: node, .. } => views.member(*node).is_some(),
        Step::CloseSlots { node, .. } | Step::DiscardKeys { node, .. } => is_master(*node),
        _ => step.new_followers().iter().all(can_follow),
    }
}
