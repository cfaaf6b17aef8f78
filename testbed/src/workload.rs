//! Clients that write counters, lists, hashes and expiring keys, and remember what was acknowledged.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use redis::{FromRedisValue, cmd};

use crate::client::Answer;
use crate::{Client, Cluster, eventually, key_in};

const WRITERS: usize = 2;
const SHORT_PAUSE: Duration = Duration::from_micros(200);
const TIME_TO_LIVE: u64 = 86_400;

/// An acknowledged write.
#[derive(Debug, Clone)]
pub struct Write {
    pub key: String,
    /// What it added: an element, a field or a value, or the counter's new value.
    pub token: u64,
    pub node: usize,
    pub at: Instant,
}

pub struct Workload {
    is_stopping: Arc<AtomicBool>,
    count: Arc<AtomicUsize>,
    writers: Vec<JoinHandle<Vec<Write>>>,
}

impl Workload {
    /// Keys are named after the seed, so runs with different seeds do not touch each other's.
    pub fn start(cluster: &Cluster, slots: &[usize], seed: u64) -> Self {
        Self::of_kinds(cluster, slots, seed, 4, SHORT_PAUSE).under_way()
    }

    /// Without the expiring keys, so that the number of keys stays small.
    pub fn on_few_keys(cluster: &Cluster, slots: &[usize]) -> Self {
        Self::of_kinds(cluster, slots, 0, 3, SHORT_PAUSE).under_way()
    }

    /// Like [`Self::on_few_keys`], with a few hundred writes a second. The cluster need not be up.
    pub fn light(cluster: &Cluster, slots: &[usize], seed: u64) -> Self {
        Self::of_kinds(cluster, slots, seed, 3, SHORT_PAUSE * 40)
    }

    fn under_way(self) -> Self {
        self.await_writes(100);
        self
    }

    fn of_kinds(cluster: &Cluster, slots: &[usize], seed: u64, kinds: u8, pause: Duration) -> Self {
        let (is_stopping, count) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicUsize::new(0)));
        let writer = |number: usize| {
            let (is_stopping, count, slots) = (is_stopping.clone(), count.clone(), slots.to_vec());
            let mut client = Client::new(cluster, Duration::from_millis(500));
            let mut random = SmallRng::seed_from_u64(seed * WRITERS as u64 + number as u64);
            thread::spawn(move || {
                let tokens = (1..).take_while(|_| !is_stopping.load(Ordering::Relaxed));
                let attempt = |token| {
                    let name = key_in(slots[random.random_range(0..slots.len())], format!("{seed}.{number}"));
                    let write = write(&mut client, &name, random.random_range(0..kinds), token);
                    thread::sleep(if write.is_some() { pause } else { pause.max(SHORT_PAUSE * 10) });
                    count.fetch_add(usize::from(write.is_some()), Ordering::Relaxed);
                    write
                };
                tokens.filter_map(attempt).collect()
            })
        };
        Self { writers: (0..WRITERS).map(writer).collect(), is_stopping, count }
    }

    pub fn await_writes(&self, more: usize) {
        let goal = self.count.load(Ordering::Relaxed) + more;
        eventually("writes are acknowledged", || self.count.load(Ordering::Relaxed) >= goal);
    }

    pub fn stop(mut self) -> Audit {
        self.is_stopping.store(true, Ordering::Relaxed);
        Audit { writes: self.writers.drain(..).flat_map(|writer| writer.join().unwrap()).collect() }
    }
}

impl Drop for Workload {
    fn drop(&mut self) {
        self.is_stopping.store(true, Ordering::Relaxed);
    }
}

fn write(client: &mut Client, name: &str, kind: u8, token: u64) -> Option<Write> {
    let key = if kind == 3 {
        format!("{name}.{token}:expiring")
    } else {
        format!("{name}:{}", ["counter", "list", "hash"][usize::from(kind)])
    };
    let command = match kind {
        0 => cmd("INCR").arg(&key).clone(),
        1 => cmd("RPUSH").arg(&key).arg(token).clone(),
        2 => cmd("HSET").arg(&key).arg(token).arg(token).clone(),
        _ => cmd("SET").arg(&key).arg(token).arg("EX").arg(TIME_TO_LIVE).clone(),
    };
    let Answer::Done { node, value } = client.send(&key, &command) else { return None };
    Some(Write {
        token: if kind == 0 { u64::from_redis_value(value).unwrap() } else { token },
        key,
        node,
        at: Instant::now(),
    })
}

pub struct Audit {
    /// Those of one key are in the order in which they were made.
    pub writes: Vec<Write>,
}

impl Audit {
    /// The acknowledged writes that clients can no longer read.
    pub fn lost(&self, cluster: &Cluster) -> Vec<&Write> {
        let mut by_key: HashMap<&str, Vec<&Write>> = HashMap::new();
        self.writes.iter().for_each(|write| by_key.entry(&write.key).or_default().push(write));
        let mut client = Client::new(cluster, crate::PATIENCE);
        by_key.into_iter().flat_map(|(key, writes)| lost_of(&mut client, key, writes)).collect()
    }

    #[track_caller]
    pub fn assert_nothing_lost(&self, cluster: &Cluster) {
        let lost = self.lost(cluster);
        assert!(
            lost.is_empty(),
            "{} of {} acknowledged writes are lost, such as {:?}",
            lost.len(),
            self.writes.len(),
            lost[0]
        );
    }
}

fn lost_of<'a>(client: &mut Client, key: &str, mut writes: Vec<&'a Write>) -> Vec<&'a Write> {
    let present: HashSet<u64> = match key.rsplit(':').next().unwrap() {
        "list" => client.get(&format!("lrange {key} 0 -1")),
        "hash" => client.get(&format!("hkeys {key}")),
        "expiring" if client.get::<i64>(&format!("ttl {key}")) > 0 => {
            HashSet::from([client.get(&format!("get {key}"))])
        }
        "expiring" => HashSet::new(),
        _ => {
            // An increment is lost if the counter was ever seen below it afterwards.
            let mut lowest_since = client.get::<Option<u64>>(&format!("get {key}")).unwrap_or(0) + 1;
            writes.reverse();
            writes.retain(|write| {
                let is_lost = write.token >= lowest_since;
                lowest_since = lowest_since.min(write.token);
                is_lost
            });
            return writes;
        }
    };
    writes.retain(|write| !present.contains(&write.token));
    writes
}
