//! Moves or copies the keys of a standalone server into the cluster, a batch per master.

use std::collections::{BTreeMap, HashSet};
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use anyhow::Result;
use redis::Value;

use crate::cluster::content::{Comparison, KeyReader, compare};
use crate::cluster::{ClusterManager, ClusterNode, Delivery, NodeError, Route, command};
use crate::problem::Problem;
use crate::signals::Signals;
use crate::topology::{Address, NodeId, SLOT_COUNT, Slot};

/// How long one page of keys should hold the source.
const PAGE_TIME: Duration = Duration::from_millis(20);
const FIRST_PAGE_KEYS: usize = 32;
const MOST_PAGE_KEYS: usize = 8192;

type Key = Vec<u8>;

#[derive(Debug, Clone)]
pub struct Options {
    pub copy: bool,
    pub replace: bool,
    pub keys_per_migrate: Option<NonZeroUsize>,
    pub timeout: Duration,
    pub stops_at_failure: bool,
}

/// What became of some keys that were bound for one master.
#[derive(Debug)]
pub struct Outcome {
    pub keys: Vec<Key>,
    pub target: Option<Address>,
    /// The source's error reply, if they did not arrive.
    pub failure: Option<String>,
}

pub struct Import<'a> {
    cluster: &'a mut ClusterManager,
    source: &'a mut ClusterNode,
    options: &'a Options,
    report: &'a mut dyn FnMut(Outcome),
    owners: Vec<Option<NodeId>>,
    failed: u64,
}

impl<'a> Import<'a> {
    pub fn new(
        cluster: &'a mut ClusterManager,
        source: &'a mut ClusterNode,
        options: &'a Options,
        report: &'a mut dyn FnMut(Outcome),
    ) -> Self {
        let mut owners = vec![None; SLOT_COUNT];
        for master in cluster.snapshot().masters() {
            master.slots().iter().for_each(|slot| owners[slot.index()] = Some(master.id()));
        }
        Self { cluster, source, options, report, owners, failed: 0 }
    }

    /// Returns the number of keys that failed.
    pub fn run(mut self, signals: &Signals) -> Result<u64> {
        let _deferral = signals.defer();
        let (mut cursor, mut page_size) = (0u64, FIRST_PAGE_KEYS);
        let mut last_page = HashSet::new();
        loop {
            let started = Instant::now();
            let (next, mut keys): (u64, Vec<Key>) =
                self.source.query(command!("SCAN", cursor, "COUNT", page_size))?;
            if self.options.copy {
                // After a table shrinks, SCAN repeats some of its last keys, which would collide with themselves.
                let page: HashSet<Key> = keys.iter().cloned().collect();
                keys.retain(|key| !last_page.contains(key));
                last_page = page;
            }
            self.send_page(keys)?;
            if next == 0 || (self.failed > 0 && self.options.stops_at_failure) {
                return Ok(self.failed);
            }
            if signals.received() {
                return Err(Problem::new(
                    "Stopped by a signal, between two batches.",
                    "Run the import again for the rest.",
                )
                .into());
            }
            cursor = next;
            let scale = (PAGE_TIME.as_secs_f64() / started.elapsed().as_secs_f64()).clamp(0.5, 2.0);
            page_size = ((page_size as f64 * scale) as usize).clamp(FIRST_PAGE_KEYS, MOST_PAGE_KEYS);
        }
    }

    fn send_page(&mut self, keys: Vec<Key>) -> Result<()> {
        let mut by_owner: BTreeMap<Option<NodeId>, Vec<Key>> = BTreeMap::new();
        for key in keys {
            by_owner.entry(self.owners[Slot::of_key(&key).index()]).or_default().push(key);
        }
        for (owner, keys) in by_owner {
            match owner {
                _ if self.failed > 0 && self.options.stops_at_failure => break,
                None => self.conclude(keys, None, Some("CLUSTERDOWN Hash slot not served".to_owned())),
                Some(owner) => {
                    let size = self.options.keys_per_migrate.map_or(keys.len(), usize::from);
                    keys.chunks(size).try_for_each(|batch| self.send_batch(owner, batch.to_vec()))?;
                }
            }
        }
        Ok(())
    }

    fn conclude(&mut self, keys: Vec<Key>, target: Option<Address>, failure: Option<String>) {
        self.failed += if failure.is_some() { keys.len() as u64 } else { 0 };
        (self.report)(Outcome { keys, target, failure });
    }

    fn send_batch(&mut self, owner: NodeId, keys: Vec<Key>) -> Result<()> {
        let target = self.cluster.member(owner)?.address.clone();
        let route =
            Route { target: target.clone(), login: self.cluster.connector().settings().login.clone() };
        let Options { copy, replace, timeout, .. } = *self.options;
        let delivery = Delivery { database: 0, timeout, copy, replace };

        // A batch reports only its first error. Moved keys are told from the rest by being gone, but
        // copied ones are not, so keys that will collide are set apart beforehand.
        let (taken, free) =
            if copy && !replace { self.split_by_presence(owner, keys)? } else { (Vec::new(), keys) };
        let mut singles: Vec<(Key, bool)> = taken.into_iter().map(|key| (key, false)).collect();
        match migrate(self.source, &route, &free, delivery)? {
            None => self.conclude(free, Some(target.clone()), None),
            Some(_) => singles.extend(free.into_iter().map(|key| (key, true))),
        }
        for (key, was_sent) in singles {
            let mut refusal = migrate(self.source, &route, std::slice::from_ref(&key), delivery)?;
            if was_sent && copy && refusal.as_ref().is_some_and(|error| error.code() == Some("BUSYKEY")) {
                let mut arrived = KeyReader { node: self.cluster.node(owner)?, asking: false };
                if compare(&mut KeyReader { node: self.source, asking: false }, &mut arrived, &key)?
                    == Comparison::Equal
                {
                    refusal = None;
                }
            }
            self.conclude(
                vec![key],
                Some(target.clone()),
                refusal.and_then(|error| error.refusal().map(str::to_owned)),
            );
        }
        Ok(())
    }

    fn split_by_presence(&mut self, owner: NodeId, keys: Vec<Key>) -> Result<(Vec<Key>, Vec<Key>)> {
        let questions: Vec<_> = keys.iter().map(|key| command!("EXISTS", key)).collect();
        let mut answers = self.cluster.node(owner)?.pipeline(&questions)?.into_iter();
        Ok(keys.into_iter().partition(|_| matches!(answers.next(), Some(Ok(Value::Int(1))))))
    }
}

/// Returns a refusal that concerns particular keys; one that concerns them all is an error.
fn migrate(
    source: &mut ClusterNode,
    route: &Route,
    keys: &[Key],
    delivery: Delivery,
) -> Result<Option<NodeError>> {
    if keys.is_empty() {
        return Ok(None);
    }
    let patience = source.timeouts().reply + delivery.timeout;
    match source.query_within::<Value>(route.migrate(keys, delivery), patience) {
        Ok(_) => Ok(None),
        Err(error) if matches!(error.code(), Some("BUSYKEY" | "MOVED" | "ASK" | "TRYAGAIN")) => {
            Ok(Some(error))
        }
        Err(error) => match error.refusal() {
            Some(text) => {
                let what =
                    format!("Source {} cannot send keys to {}: {text}", source.address(), route.target);
                Err(Problem::new(what, "The source must reach each master's client port, and the cluster must be up and have room.").into())
            }
            None => Err(error.into()),
        },
    }
}
