//! A run that falls silent.

use testbed::{Cluster, Signal, eventually};

use super::{BYTES, KEYS, filled};
use crate::support::{calls, reshard, trib};

/// To the servers, a stopped process looks like a machine that is cut off: its connections stay, and go idle.
#[test]
fn the_lease_of_a_silent_run_lapses_and_that_run_stops() {
    let cluster = filled(Cluster::standard());
    let mut first = reshard(&cluster, 0, 1, 5000, "--max-keys-per-second 100 --engine keys").spawn();
    eventually("slots are open", || {
        first.signal(Signal::STOP);
        cluster[0].slots().contains('[') || {
            first.signal(Signal::CONT);
            false
        }
    });
    let fix = || trib(&format!("fix {}", cluster.entry())).run();
    eventually("the lease lapses", || {
        let outcome = fix();
        outcome.code == Some(0) || outcome.fails("--allow other-run").code.is_none()
    });
    let slots = cluster.slot_counts();
    first.signal(Signal::CONT);
    first.finish().fails("lease has lapsed");
    assert_eq!(cluster.slot_counts(), slots);
    cluster.assert_settled();
    cluster.assert_filled(KEYS, BYTES);
}

#[test]
fn a_run_that_was_only_suspended_goes_on() {
    let cluster = filled(Cluster::standard());
    let mut run = reshard(&cluster, 0, 1, 1000, "--max-keys-per-second 100 --engine keys").spawn();
    eventually("keys move", || calls(&cluster[1], "restore-asking") > 5);
    run.signal(Signal::STOP);
    eventually("its lease is idle", || {
        let clients: String = cluster[2].get("client list");
        let lease = clients.lines().find(|line| line.contains(":lease:")).unwrap();
        lease
            .split(' ')
            .any(|field| field.strip_prefix("idle=").is_some_and(|idle| idle.parse::<u8>().unwrap() > 5))
    });
    run.signal(Signal::CONT);
    run.finish().exits(0);
    cluster.assert_filled(KEYS, BYTES);
}
