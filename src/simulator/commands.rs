//! The commands, each as the real planners in the order in which the program calls them.

use std::ffi::OsString;
use std::time::Duration;

use rand::RngExt;

use crate::error::Guard;
use crate::plan::repair::{rejoin, rounds};
use crate::plan::roles::failover::Mode;
use crate::plan::roles::restart::Procedure;
use crate::plan::roles::{failover, joining, removal, restart, spread};
use crate::plan::shape::Declaration;
use crate::plan::slots::scale;
use crate::plan::{Holding, Plan, RemovalAction, shape};
use crate::rules;
use crate::rules::Advice;
use crate::simulator::commands::joining::Newcomer;
use crate::simulator::commands::rounds::Wishes;
use crate::simulator::runs::{Run, Stop};
use crate::topology::{Health, Look, Member, NodeId, SlotSet, Snapshot};

#[derive(Debug, Clone)]
pub enum Command {
    Fix(Wishes),
    /// With the addresses of all nodes.
    Rejoin,
    Failover(NodeId, Mode),
    DelNode {
        node: NodeId,
        drains: bool,
    },
    AddReplica(NodeId),
    /// Moves a slot with keys to this master.
    Reshard(NodeId),
    SpreadReplicas,
    RollingRestart,
    /// With all nodes but one, and some new ones.
    Apply,
    /// Any other command of `doctor`.
    Advised(Advice),
}

impl Run<'_> {
    pub fn command(&mut self, command: &Command) -> Result<(), Stop> {
        if let Command::Rejoin = command {
            self.given = self.world.running(|it| !it.is_alone());
        }
        let snapshot = &self.look(&Look::at_roles(&[]));
        self.world.entrust(snapshot);
        let require_health = || Health::of(snapshot).is_good().then_some(()).ok_or(Stop::Failed);
        match *command {
            Command::Fix(ref wishes) => self.fix(snapshot, wishes),
            Command::Rejoin => self.apply(rejoin::plan(snapshot, self.allowed)),
            Command::Failover(node, mode) => {
                let promotion =
                    failover::Planner { snapshot, may_take_over: mode == Mode::Takeover }.for_node(node)?;
                self.apply(failover::plan(snapshot, &[promotion]))
            }
            Command::DelNode { node, .. } if snapshot.member(node).is_none() && !snapshot.is_down(node) => {
                Err(Stop::Failed)
            }
            Command::DelNode { node, drains } => {
                let drain = drains.then(|| removal::drain(snapshot, node)).transpose()?;
                drain.iter().flatten().next().map_or(Ok(()), |_| require_health())?;
                self.apply(removal::plan(snapshot, node, drain, RemovalAction::Shutdown)?)
            }
            Command::AddReplica(master) => {
                require_health()?;
                let id = self.new_server();
                self.apply(joining::add_node(Newcomer {
                    id,
                    must_join: true,
                    master: Some(master),
                    libraries: None,
                    moves: Vec::new(),
                }))
            }
            Command::Reshard(target) => {
                require_health()?;
                let slots = Vec::from_iter(self.world.ledger.owed.keys().copied());
                let slots = SlotSet::from_iter(self.world.pick(&slots));
                self.apply(Plan::moving(scale::hand_to(&Holding::all(snapshot), target, &slots)))
            }
            Command::SpreadReplicas => {
                self.keeps_replicas = !self.allowed.has(Guard::ReplicaGap);
                require_health().and_then(|()| self.apply(spread::of(snapshot).into_plan()))
            }
            Command::RollingRestart => {
                self.enforce(rules::check_every_node(snapshot)).and_then(|()| require_health())?;
                let procedure =
                    &Procedure { command: OsString::new(), time_limit: Duration::ZERO, version: None };
                self.apply(restart::Planner { snapshot, procedure, started_before: None }.plan()?)
            }
            Command::Apply => self.reshape(snapshot),
            Command::Advised(ref advice) => self.apply(advice.plan(snapshot)?),
        }
    }

    fn new_server(&mut self) -> NodeId {
        let id = self.world.start_server(self.world.servers.values().next().unwrap().files);
        self.given.push(id);
        id
    }

    fn fix(&mut self, first: &Snapshot, wishes: &Wishes) -> Result<(), Stop> {
        rounds::require_repairable(first, wishes)?;
        self.review(Plan(Vec::from_iter(rounds::give_up(first))))?;
        for _ in 0..rounds::MOST_ROUNDS {
            let snapshot = self.look(&rounds::look(&self.look(&Look::default()), wishes));
            match rounds::next(&snapshot, wishes)? {
                Some((_, plan)) => self.apply(plan)?,
                None => return Ok(()),
            }
        }
        Err(Stop::Failed)
    }

    fn reshape(&mut self, first: &Snapshot) -> Result<(), Stop> {
        let mut listed = Vec::from_iter(first.members.iter().map(Member::id));
        let left_out = self.world.pick(&listed);
        listed.retain(|&id| Some(id) != left_out);
        let replicas = first.owners().map(|owner| first.replicas_of(owner.id()).count()).max();
        let new = self.world.random.random_range(1..=2);
        listed.extend(Vec::from_iter((0..new).map(|_| self.new_server())));
        self.given.clone_from(&listed);
        for _ in 0..rounds::MOST_ROUNDS {
            let snapshot = &self.look(&Look::at_roles(&[]));
            let is_whole = snapshot.absent_holders().is_empty() && snapshot.absent_alive().next().is_none();
            let joining = Vec::from_iter(snapshot.members.iter().filter(|it| it.is_alone()).map(Member::id));
            let cluster = Snapshot {
                members: snapshot.members.iter().filter(|it| !it.is_alone()).cloned().collect(),
                ..Snapshot::default()
            };
            if !is_whole
                || !Health::of(&cluster).is_good()
                || listed.iter().any(|&id| snapshot.member(id).is_none())
            {
                return Err(Stop::Failed);
            }
            let rescues = Plan(rejoin::rescue_steps(snapshot, self.allowed));
            if !rescues.is_empty() {
                self.apply(rescues)?;
                continue;
            }
            let declared = Declaration {
                listed: listed.clone(),
                joining,
                replicas,
                prune: true,
                allowed: self.allowed,
                ..Declaration::default()
            };
            match self.review(shape::plan(snapshot, &declared)?.plan)? {
                plan if plan.is_empty() => return Ok(()),
                plan => self.act(&shape::first_stage(plan))?,
            }
        }
        Err(Stop::Failed)
    }
}
