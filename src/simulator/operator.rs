//! Someone who runs commands without looking first, and who does what `doctor` and the refusals say.

use super::commands::Command;
use crate::error::{Allowed, Guard};
use crate::plan::repair::rounds::Wishes;
use crate::plan::roles::failover::Mode;
use crate::rules::findings::{Fault, Finding, Severity, WayBack};
use crate::rules::{Advice, Caveat, Copied, Violation, findings};
use crate::simulator::ledger::Breach;
use crate::simulator::runs::{Overlooked, Run, Stop};
use crate::simulator::world::{Status, World, set_flag, set_keys, vitals_of};
use crate::topology::{Absent, Look, MasterLogin, Member, NodeId, SlotKeys, SlotSet, Snapshot};

/// How many refusals in a row the operator mends.
const MOST_REFUSALS: usize = 8;

pub struct Operator {
    pub is_overlooked: Overlooked,
    pub fault_chance: f64,
    pub commands: u64,
}

/// The commands that are run without a look at the cluster.
#[derive(Debug, Clone, Copy)]
pub enum Blind {
    Fix,
    Rejoin,
    Failover,
    ForcedFailover,
    DelNode,
    Reshard,
    SpreadReplicas,
    RollingRestart,
    Apply,
}

impl Blind {
    /// The likelier ones come more than once.
    pub const DRAWN: [Self; 14] = [
        Self::Fix,
        Self::Fix,
        Self::Rejoin,
        Self::Failover,
        Self::Failover,
        Self::ForcedFailover,
        Self::DelNode,
        Self::DelNode,
        Self::DelNode,
        Self::Reshard,
        Self::Reshard,
        Self::SpreadReplicas,
        Self::RollingRestart,
        Self::Apply,
    ];
}

/// What a visit of `doctor` has led to.
#[derive(PartialEq, Eq)]
pub enum Visit {
    Healthy,
    Unwell,
}

impl Operator {
    /// Also gives whether a fault came in between.
    fn run(&mut self, world: &mut World, command: &Command, allowed: Allowed) -> (Result<(), Stop>, bool) {
        world.note(|_| format!("$ {command:?}, allowing {:?}", Vec::from_iter(allowed.guards())));
        self.commands += 1;
        let (is_overlooked, fault_chance) = (self.is_overlooked, self.fault_chance);
        let mut run = Run {
            world,
            allowed,
            given: Vec::new(),
            is_overlooked,
            fault_chance,
            has_had_fault: false,
            keeps_replicas: false,
        };
        let outcome = run.command(command);
        let has_had_fault = run.has_had_fault;
        run.tempt_fate();
        world.note(|_| format!("  {outcome:?}"));
        world.ledger.entrusted = SlotSet::default();
        world.running(Member::is_alone).into_iter().for_each(|unused| world.remove(unused));
        (outcome, has_had_fault)
    }

    /// Runs a command on some node, as a script would that knows nothing of the incident.
    pub fn act_blindly(&mut self, world: &mut World, blind: Blind) {
        let snapshot = world.look(&[], &Look::default());
        let nodes = Vec::from_iter(
            snapshot.members.iter().map(Member::id).chain(snapshot.absent.iter().map(Absent::id)),
        );
        let (Some(node), Some(master)) =
            (world.pick(&nodes), world.pick(&Vec::from_iter(snapshot.owners().map(Member::id))))
        else {
            return;
        };
        let (command, guards): (_, &[Guard]) = match blind {
            Blind::Fix => {
                let (may_abandon, gathers_stray_keys) = (snapshot.has_majority(), world.chance(0.5));
                (Command::Fix(Wishes { may_abandon, gathers_stray_keys, ..Wishes::default() }), &[])
            }
            Blind::Rejoin => (Command::Rejoin, &[]),
            Blind::Failover => (Command::Failover(node, Mode::Coordinated), &[]),
            Blind::ForcedFailover => (
                Command::Failover(snapshot.absent_holders().first().copied().unwrap_or(node), Mode::Force),
                &[Guard::DeadMaster],
            ),
            Blind::DelNode => (Command::DelNode { node, drains: world.chance(0.5) }, &[]),
            Blind::Reshard => (Command::Reshard(master), &[]),
            Blind::SpreadReplicas => (Command::SpreadReplicas, &[]),
            Blind::RollingRestart => (Command::RollingRestart, &[Guard::NoReplica]),
            Blind::Apply => (Command::Apply, &[]),
        };
        self.run(world, &command, Allowed::new(false, guards)).0.ok();
    }

    /// Runs `doctor`, and takes the first step that it gives. `may_lift` is whether the outside causes can be removed.
    pub fn visit(&mut self, world: &mut World, may_lift: bool) -> Visit {
        let look = Look { tries_addresses: true, stray_slots: SlotSet::all(), ..Look::at_roles(&[]) };
        let snapshot = world.look(&[], &look);
        let mut findings = findings::of_cluster(&snapshot);
        // Where the nodes run is the draw's doing, and new machines are not to be had.
        findings.retain(|it| {
            !matches!(
                it.fault,
                Fault::SinglePlace(_) | Fault::ShardInOnePlace(_) | Fault::MajorityInOnePlace { .. }
            )
        });
        for Finding { fault, nodes, advice, .. } in &findings {
            let detail = if let Fault::Lost { way_back, .. } = fault { Some(way_back) } else { None };
            world.note(|_| format!("doctor: {:?} {nodes:?} {detail:?} {advice:?}", fault.kind()));
        }
        let is_due = |it: &&Finding| it.severity == Severity::Serious || !snapshot.absent.is_empty();
        if !snapshot.members.is_empty() && !findings.iter().any(|it| is_due(&it)) {
            return Visit::Healthy;
        }
        if may_lift {
            findings.iter().for_each(|finding| stop_if_restarted(world, finding));
        }
        let steps = world.steps;
        findings.iter().any(|finding| self.obey(world, &snapshot, finding, may_lift) || world.steps > steps);
        Visit::Unwell
    }

    /// False if the finding gives nothing to do.
    fn obey(&mut self, world: &mut World, snapshot: &Snapshot, finding: &Finding, may_lift: bool) -> bool {
        let node = finding.nodes.first().copied().unwrap_or(NodeId::NONE);
        // Its first choice is to bring the node back.
        if let Fault::Lost { way_back, .. } = finding.fault
            && may_lift
            && bring_back(world, node, way_back)
        {
            return true;
        }
        let fix = |gathers_stray_keys, may_abandon| {
            Command::Fix(Wishes { gathers_stray_keys, may_abandon, ..Wishes::default() })
        };
        let command = match (&finding.advice, &finding.fault) {
            (Advice::Fix, _) => fix(false, false),
            (Advice::GatherStrayKeys, _) => fix(true, false),
            (Advice::GiveUp, _) => fix(false, true),
            (Advice::FindNodes, Fault::Lost { way_back: WayBack::DoNotStart, .. })
                if may_lift && !world.is_running(node) =>
            {
                Command::Failover(node, Mode::Takeover)
            }
            (Advice::Rejoin(_) | Advice::FindNodes, _) => Command::Rejoin,
            (Advice::BringBack(_), _) if world.runs_elsewhere(node) => Command::Rejoin,
            (&Advice::Failover(node, mode), _) => Command::Failover(node, mode),
            (Advice::BringBack(Caveat::TakeOverIfSure), _) if may_lift && !world.is_running(node) => {
                Command::Failover(node, Mode::Takeover)
            }
            (&Advice::DelNode(node), _) => Command::DelNode { node, drains: false },
            (&Advice::AddReplica(Some(master)), _) => Command::AddReplica(master),
            (Advice::SpreadReplicas { .. }, _) => Command::SpreadReplicas,
            (Advice::Copy { what: Copied::Masterauth, .. }, _) => Command::Advised(finding.advice.clone()),
            (Advice::Refused(violation), _) => return self.mend(world, violation, &fix(true, false)),
            _ => return by_hand(world, snapshot, finding),
        };
        let allowed = if let Command::Failover(_, Mode::Takeover) = command {
            Allowed::new(false, &[Guard::DeadMaster])
        } else {
            finding.advice.allowed()
        };
        match self.run(world, &command, allowed) {
            (Ok(()), _) => {
                !matches!(finding.advice, Advice::FindNodes)
                    || world.reached(&[]).len() > snapshot.members.len()
            }
            (Err(_), true) => true,
            // doctor cannot see the nodes at their new addresses, so it is rejoin that tells the rest.
            (Err(Stop::Refused(violation)), _)
                if matches!(finding.advice, Advice::FindNodes | Advice::BringBack(_)) =>
            {
                self.mend(world, &violation, &command)
            }
            (Err(Stop::NoPlan(_)), _) if matches!(finding.advice, Advice::BringBack(_)) => false,
            // A new replica needs a master that it can copy, and a cluster that passes its check.
            (Err(Stop::Failed), _) => false,
            (Err(stop), _) => {
                world.breach(Breach::AdviceRefused, || format!("{stop:?}"));
                true
            }
        }
    }

    /// Takes the steps that a refusal gives, and those of the refusals that follow. False if that has not led anywhere.
    fn mend(&mut self, world: &mut World, violation: &Violation, command: &Command) -> bool {
        let (mut violation, mut command, mut allowed) =
            (violation.clone(), command.clone(), Allowed::default());
        for _ in 0..MOST_REFUSALS {
            match violation {
                // Whether they are old copies is the operator's to know.
                Violation::OldKeys => {
                    world
                        .running(|it| it.is_master() && !(&it.occupied_slots() - it.slots()).is_empty())
                        .into_iter()
                        .for_each(|it| world.back_up(it));
                    command = Command::Fix(Wishes {
                        gathers_stray_keys: true,
                        discards_old_keys: true,
                        ..Wishes::default()
                    });
                }
                Violation::MasterLostWrites { replica } => {
                    let master = world.member(replica).shard();
                    world.back_up(master);
                    set_keys(world.member_mut(master), SlotKeys::new());
                    command = Command::Rejoin;
                }
                Violation::Unlike { new, .. } if violation.guard() == Some(Guard::Memory) => {
                    vitals_of(world.member_mut(new)).limit_bytes = None;
                    command = Command::Rejoin;
                }
                Violation::SlotsGivenAway { master, .. } => {
                    world.back_up(master);
                    allowed = allowed.and(Guard::ReplacedMaster);
                }
                _ => return false,
            }
            match self.run(world, &command, allowed).0 {
                Err(Stop::Refused(next)) => violation = next,
                outcome => return outcome.is_ok(),
            }
        }
        false
    }
}

/// One repair of the network brings back all nodes that are cut off, so this comes first for each of them.
fn stop_if_restarted(world: &mut World, Finding { fault, nodes, .. }: &Finding) {
    if let Fault::Lost { way_back: WayBack::RepairNetwork { must_not_restart: true }, .. } = fault
        && world.servers.get(&nodes[0]).is_some_and(|it| it.has_restarted_beyond)
    {
        world.kill(nodes[0]);
        world.accept_incident();
    }
}

/// Takes the step that is said to keep a lost node's keys. False if that is not to start it yet.
fn bring_back(world: &mut World, node: NodeId, way_back: WayBack) -> bool {
    let Some(server) = world.servers.get(&node).filter(|it| it.is_away()) else {
        return false;
    };
    let (status, is_beyond) = (server.status, server.is_beyond);
    world.note(|_| format!("  the operator takes {way_back:?} for {node}"));
    match way_back {
        WayBack::SaveFromEmptyMaster | WayBack::SaveFromSuccessor | WayBack::SaveFromRestartedMaster
            if status != Status::Stopped =>
        {
            world.back_up(node)
        }
        WayBack::DoNotStart | WayBack::ReachReplicaFirst | WayBack::StopOtherServer => return false,
        _ => {}
    }
    match status {
        _ if is_beyond => world.servers.values_mut().for_each(|server| server.is_beyond = false),
        Status::Frozen => world.server(node).status = Status::Running,
        _ => world.restart(node),
    }
    world.pass_time();
    world.audit();
    true
}

/// The remedies that are a `call`, or work by hand. False if the finding has none here.
fn by_hand(world: &mut World, snapshot: &Snapshot, Finding { fault, nodes, advice, .. }: &Finding) -> bool {
    let (Advice::ByHand | Advice::TypeMasterauth(_) | Advice::AddMaster, Some(&node)) =
        (advice, nodes.first())
    else {
        return false;
    };
    match *fault {
        Fault::FailoverDisabled => set_flag(world.member_mut(node).view.own_mut(), "nofailover", false),
        Fault::ReplicaTooSmall { .. } | Fault::MemoryNearLimit { .. } => {
            vitals_of(world.member_mut(node)).limit_bytes = None
        }
        Fault::ReplicaOfReplica { head } => world.change(&world.neighbours(node), |mut snapshot| {
            snapshot.follow(node, head);
            snapshot
        }),
        // Its keys go to a file, and from there into the cluster. It may then get its link back.
        Fault::AheadOfMaster => {
            world.back_up(node);
            let login = snapshot
                .with_vitals()
                .map(|(_, it)| it.master_login.clone())
                .find(|it| *it != Ok(MasterLogin::Missing));
            vitals_of(world.member_mut(node)).master_login = login.unwrap_or(Ok(MasterLogin::Missing));
        }
        _ => return false,
    }
    world.note(|_| format!("  the operator mends {:?} by hand", fault.kind()));
    world.pass_time();
    world.audit();
    true
}
