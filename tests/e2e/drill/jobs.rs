//! Incidents in which a node dies in the middle of `apply`, `rolling-restart` or `spread-replicas`.

use std::thread::{self, JoinHandle};
use std::time::Duration;

use rand::RngExt;
use rand::rngs::SmallRng;
use tempfile::TempDir;
use testbed::{Outcome, Server, Signal, eventually};

use super::incidents::{Kind, Lift, add_replica, insist};
use super::site::Site;
use crate::rolling_restart::supervisor::Supervisor;
use crate::support::trib;

const OPTIONS: &str = "--user ops -a operator --no-auth-warning -t 2 --wait-timeout 10";

/// Runs a job under writers, and kills any one node while it runs. That node stays down until the cause is lifted.
pub fn interrupt(site: &mut Site, kind: Kind, random: &mut SmallRng) -> Option<Lift> {
    let new_replicas = match kind {
        Kind::DeathInSpread => vec![0, 0],
        Kind::DeathInRollingRestart if site.first_nodes() < 6 => vec![2],
        _ => Vec::new(),
    };
    for master in new_replicas {
        let node = site.new_node(site.setup.flavour.clone());
        add_replica(site, node, master);
    }
    site.cluster.await_health();
    site.cluster.save();
    while kind == Kind::DeathInApply && site.cluster.servers.len() < 8 {
        site.new_node(site.setup.flavour.clone());
    }
    // A restart would lose a setting that was made at run time.
    for server in site.cluster.servers.iter().filter(|_| kind != Kind::DeathInRollingRestart) {
        insist(server, "config set repl-diskless-sync-delay 1");
    }
    site.start_writers();
    // Half of the time it is a master, which has more to lose.
    let among = if random.random() { 3 } else { site.cluster.servers.len() };
    let (victim, delay) = (random.random_range(0..among), Duration::from_millis(random.random_range(0..700)));
    let outcome = match kind {
        Kind::DeathInRollingRestart => {
            during_rolling_restart(site, victim, (random.random_range(0..6), delay))
        }
        Kind::DeathInApply => {
            let command =
                format!("apply {} --replicas 1 --max-keys-per-second 1000", site.cluster.addresses());
            during_steps(site, &command, victim, (random.random_range(1..7), delay))
        }
        _ => during_steps(site, &format!("spread-replicas {}", site.cluster.entry()), victim, (1, delay)),
    };
    site.note(format!(
        "node {victim} was killed, and the job ended with {:?}:\n{}",
        outcome.code,
        outcome.brief()
    ));
    site.has_interrupted_move = outcome.text().contains("Slots left open");
    site.struck.insert(victim);
    site.unusable.insert(victim);
    site.note_holdings();
    Some(Box::new(move |site| {
        site.cluster[victim].start();
        site.unusable.remove(&victim);
    }))
}

/// Kills the victim a while after the command has begun so many steps.
fn during_steps(site: &mut Site, command: &str, victim: usize, (steps, delay): (usize, Duration)) -> Outcome {
    let directory = TempDir::new().unwrap();
    let log = directory.path().join("log");
    let mut run = trib(&format!("{command} --yes {OPTIONS} --log {}", log.display())).spawn();
    let begun = || std::fs::read_to_string(&log).unwrap_or_default().matches("\"event\":\"step\"").count();
    eventually("it gets there", || begun() >= steps || run.has_ended());
    thread::sleep(delay);
    site.cluster[victim].kill();
    run.finish()
}

/// Kills the victim a while after so many restarts.
fn during_rolling_restart(site: &mut Site, victim: usize, (restarts, delay): (usize, Duration)) -> Outcome {
    let (mut supervisor, mut killer, mut done) = (Supervisor::new(), None::<JoinHandle<()>>, 0);
    let outcome =
        supervisor.serve(supervisor.spawn(&site.cluster, OPTIONS), &mut site.cluster, |cluster, node, _| {
            if let Some(killer) = killer.take() {
                killer.join().unwrap();
                cluster[victim].kill();
            }
            if !cluster[node].is_running() {
                return 1;
            }
            insist(&cluster[node], "save");
            cluster[node].kill();
            cluster[node].start();
            killer = (done == restarts).then(|| kill_later(&cluster[victim], delay));
            done += 1;
            0
        });
    killer.into_iter().for_each(|killer| killer.join().unwrap());
    site.cluster[victim].kill();
    outcome
}

fn kill_later(server: &Server, delay: Duration) -> JoinHandle<()> {
    let pid = rustix::process::Pid::from_raw(server.pid() as i32).unwrap();
    thread::spawn(move || {
        thread::sleep(delay);
        rustix::process::kill_process(pid, Signal::KILL).unwrap();
    })
}
