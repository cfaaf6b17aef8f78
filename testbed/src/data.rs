//! Keys to put in, and checks that they are all still there.

use std::sync::LazyLock;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::{Cluster, Server, eventually};

const PIPELINE_BYTES: usize = 1 << 20;

/// For keys whose only braces, if any, are a tag at the start.
pub fn slot_of(key: &str) -> usize {
    let hashed = key.strip_prefix('{').and_then(|rest| rest.split_once('}')).map_or(key, |(tag, _)| tag);
    usize::from(crc16::State::<crc16::XMODEM>::calculate(hashed.as_bytes())) % 16384
}

static TAGS: LazyLock<Vec<u32>> = LazyLock::new(|| {
    let mut tags = vec![0; 16384];
    (0..120_000u32).rev().for_each(|tag| tags[slot_of(&tag.to_string())] = tag);
    tags
});

pub fn key_in(slot: usize, name: impl std::fmt::Display) -> String {
    format!("{{{}}}{name}", TAGS[slot])
}

pub fn numbered_key(number: usize) -> String {
    format!("key:{number}")
}

/// Differs for each key, and does not compress.
pub fn numbered_value(number: usize, bytes: usize) -> Vec<u8> {
    let mut value = vec![0; bytes];
    SmallRng::seed_from_u64(number as u64).fill(&mut value[..]);
    value
}

/// Sets `key:<number>` for each number.
pub fn filling(numbers: &[usize], bytes: usize) -> redis::Pipeline {
    let mut pipeline = redis::pipe();
    for &number in numbers {
        pipeline.cmd("SET").arg(numbered_key(number)).arg(numbered_value(number, bytes));
    }
    pipeline
}

impl Server {
    pub fn fill(&self, numbers: &[usize], bytes: usize) {
        let mut connection = self.connect();
        for chunk in numbers.chunks(PIPELINE_BYTES / (bytes + 100) + 1) {
            filling(chunk, bytes).exec(&mut connection).unwrap();
        }
    }

    #[track_caller]
    fn assert_values(&self, numbers: &[usize], bytes: usize) {
        let mut connection = self.connect();
        for chunk in numbers.chunks(PIPELINE_BYTES / (bytes + 100) + 1) {
            let mut pipeline = redis::pipe();
            for &number in chunk {
                pipeline.cmd("GET").arg(numbered_key(number));
            }
            let values: Vec<Option<Vec<u8>>> = pipeline.query(&mut connection).unwrap();
            for (&number, value) in chunk.iter().zip(values) {
                assert!(
                    value == Some(numbered_value(number, bytes)),
                    "key:{number} is wrong or missing on {}",
                    self.address()
                );
            }
        }
    }

    /// Exactly these keys, with their values.
    #[track_caller]
    pub fn assert_holds(&self, numbers: &[usize], bytes: usize) {
        self.assert_values(numbers, bytes);
        // After an atomic migration, the source clears its copies away in the background.
        eventually(&format!("{} holds no other keys", self.address()), || self.key_count() == numbers.len());
    }

    /// Sets `{tag}<prefix>0` and so on, in a slot that this master owns or is importing.
    pub fn put(&self, slot: usize, prefix: &str, count: usize, value: &str) {
        (0..count).for_each(|number| {
            self.run(&format!("asking ; set {} {value}", key_in(slot, format!("{prefix}{number}"))))
        });
    }
}

impl Cluster {
    /// For each master, which of `key:0` to `key:<count - 1>` belong to it.
    pub fn shares(&self, count: usize) -> Vec<(&Server, Vec<usize>)> {
        let mut shares: Vec<(&Server, Vec<usize>)> =
            self.masters().map(|master| (master, Vec::new())).collect();
        let mut owners = vec![usize::MAX; 16384];
        for (position, (master, _)) in shares.iter().enumerate() {
            master.owned_slots().into_iter().for_each(|slot| owners[slot] = position);
        }
        (0..count).for_each(|number| shares[owners[slot_of(&numbered_key(number))]].1.push(number));
        shares
    }

    pub fn fill(&self, count: usize, bytes: usize) {
        self.shares(count).iter().for_each(|(master, numbers)| master.fill(numbers, bytes));
    }

    /// Has every node write what it has, once the replicas have it too.
    pub fn save(&self) {
        self.await_replication();
        self.servers.iter().for_each(|server| eventually("it saves", || server.try_run("save").is_ok()));
    }

    /// Each key of [`Self::fill`] is on its slot's owner.
    #[track_caller]
    pub fn assert_values(&self, count: usize, bytes: usize) {
        self.shares(count).iter().for_each(|(master, numbers)| master.assert_values(numbers, bytes));
    }

    /// Like [`Self::assert_values`], and there are no other keys.
    #[track_caller]
    pub fn assert_filled(&self, count: usize, bytes: usize) {
        self.shares(count).iter().for_each(|(master, numbers)| master.assert_holds(numbers, bytes));
    }

    /// Leaves keys on a master that does not own their slot, which stays closed.
    pub fn strand(&self, holder: usize, slot: usize, prefix: &str, count: usize, value: &str) {
        let owner = self.masters().find(|master| master.owned_slots().contains(&slot)).unwrap();
        self[holder].run(&format!("cluster setslot {slot} importing {}", owner.id()));
        self[holder].put(slot, prefix, count, value);
        self[holder].run(&format!("cluster setslot {slot} stable"));
    }
}

impl Server {
    /// Fills a key with `count` elements of about `bytes` each. `kind` is as TYPE names it.
    pub fn fill_key(&self, key: &str, kind: &str, count: usize, bytes: usize) {
        let mut connection = self.connect();
        for numbers in Vec::from_iter(0..count).chunks(PIPELINE_BYTES / (bytes + 100) + 1) {
            let mut pipeline = redis::pipe();
            for &number in numbers {
                let value = numbered_value(number, bytes);
                match kind {
                    "string" => pipeline.cmd("APPEND").arg(key),
                    "list" => pipeline.cmd("RPUSH").arg(key),
                    "set" => pipeline.cmd("SADD").arg(key),
                    "zset" => pipeline.cmd("ZADD").arg(key).arg(number as f64 / 7.0),
                    "hash" => pipeline.cmd("HSET").arg(key).arg(number),
                    "stream" => pipeline.cmd("XADD").arg(key).arg(format!("{}-0", number + 1)).arg("field"),
                    other => panic!("cannot fill a {other}"),
                }
                .arg(value);
            }
            pipeline.exec(&mut connection).unwrap();
        }
    }
}
