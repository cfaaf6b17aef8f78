//! States that are too rare in the drawn rounds to be left to them.

use super::world::{Files, Status, World, vitals_of};
use crate::error::Allowed;
use crate::plan::repair::{rejoin, rounds};
use crate::rules::findings::{Fault, WayBack};
use crate::rules::{self, Violation, findings};
use crate::topology::{Look, Member, NodeId, Snapshot};

/// Three masters. Gives the first of them and its replicas too.
fn cluster<const REPLICAS: usize>(files: Files) -> (World, NodeId, [NodeId; REPLICAS]) {
    let mut world = World::new(0, false);
    world.create_with(files, 3, REPLICAS);
    let master = world.running(Member::has_slots)[0];
    let replicas = world.running(|it| it.master() == Some(master)).try_into().unwrap();
    (world, master, replicas)
}

fn look(world: &mut World) -> Snapshot {
    world.pass_time();
    world.look(&[], &Look::default())
}

fn way_back(world: &mut World, node: NodeId) -> Option<WayBack> {
    findings::of_cluster(&look(world)).into_iter().find_map(|finding| match finding.fault {
        Fault::Lost { way_back, .. } if finding.nodes == [node] => Some(way_back),
        _ => None,
    })
}

/// The frozen node for whose sake `fix` does not give up any slots.
fn spared(world: &mut World) -> Option<NodeId> {
    let snapshot = look(world);
    rules::check(&snapshot, &rounds::give_up(&snapshot)?).violations.into_iter().find_map(|it| match it {
        Violation::Frozen { node } => Some(node),
        _ => None,
    })
}

#[test]
fn a_frozen_master_is_not_given_up_for_a_replica_that_is_empty() {
    let (mut world, master, [replica]) = cluster(Files::None);
    (world.are_elections_slow, world.server(master).status) = (true, Status::Frozen);
    assert_eq!(spared(&mut world), None);
    world.restart(replica);
    assert_eq!(spared(&mut world), Some(master));
}

#[test]
fn a_dead_master_is_not_given_up_while_the_one_before_it_is_frozen() {
    let (mut world, master, [replica]) = cluster(Files::None);
    world.server(master).status = Status::Frozen;
    world.pass_time();
    world.kill(replica);
    assert_eq!(spared(&mut world), Some(master));
}

#[test]
fn a_master_is_not_to_be_started_from_an_older_file_while_its_replica_is_out_of_reach() {
    for (files, expected) in [(Files::Rdb, WayBack::ReachReplicaFirst), (Files::AppendOnly, WayBack::Start)] {
        let (mut world, master, [replica]) = cluster(files);
        world.server(replica).is_beyond = true;
        world.kill(master);
        assert_eq!(way_back(&mut world, master), Some(expected));
    }
}

#[test]
fn a_frozen_replica_is_to_be_saved_once_its_master_has_restarted() {
    let (mut world, master, [replica]) = cluster(Files::Rdb);
    world.server(replica).status = Status::Frozen;
    assert_eq!(way_back(&mut world, replica), Some(WayBack::Wake { must_not_restart: false }));
    world.restart(master);
    assert_eq!(way_back(&mut world, replica), Some(WayBack::SaveFromRestartedMaster));
}

#[test]
fn a_rescue_of_either_of_two_replicas_stands_until_the_master_takes_a_write() {
    let (mut world, master, replicas) = cluster::<2>(Files::Rdb);
    replicas.into_iter().for_each(|replica| world.break_link(replica));
    world.restart(master);
    let before = look(&mut world);
    let plan = rejoin::plan(&before, Allowed::default());
    assert!(rules::check_plan(&before, &plan).violations.is_empty());
    world.write(1);
    let violations = rules::check(&world.look(&[], &rules::look_for(&plan.0[..1])), &plan.0[0]).violations;
    assert!(matches!(violations[..], [Violation::MasterLostWrites { .. }]), "{violations:?}");
}

#[test]
fn no_rescue_drops_what_a_master_has_saved_between_two_restarts() {
    let (mut world, master, [replica]) = cluster(Files::Rdb);
    world.break_link(replica);
    world.restart(master);
    assert_eq!(rejoin::rescues(&look(&mut world)).len(), 1);
    world.write(1);
    world.save(master);
    world.restart(master);
    let snapshot = look(&mut world);
    assert!(snapshot.member(replica).unwrap().ahead().is_some() && rejoin::rescues(&snapshot).is_empty());
}

#[test]
fn the_best_successor_had_a_link_last_and_has_the_memory() {
    let (mut world, master, [stale, small, best]) = cluster(Files::AppendOnly);
    world.break_link(stale);
    world.restart(master);
    world.pass_time();
    world.write(1);
    let vitals = vitals_of(world.member_mut(small));
    (vitals.limit_bytes, vitals.used_bytes, world.are_elections_slow) = (Some(1), 2, true);
    world.kill(master);
    assert_eq!(look(&mut world).best_replica(master, |_| true, &[]).map(Member::id), Some(best));
}
