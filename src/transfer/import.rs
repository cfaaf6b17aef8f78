//! Moves or copies a source's keys into the cluster: by MIGRATE where that works, else by relay.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::time::Duration;

use redis::Value;
use serde::Serialize;

use super::Key;
use super::pattern::Pattern;
use super::relay::{CopyOwner, Relay};
use super::scan::Scan;
use crate::cluster::{Batch, Router};
use crate::error::{Cause, Code, NodeError, Problem, Result};
use crate::node::{Delivery, MemoryGuard, Reply, Route};
use crate::plan::data::Existing;
use crate::signals::Signals;
use crate::topology::Address;

pub use super::relay::KeyOutcome;

/// A source serves nobody while it tries to connect, so its first try at each master is short.
const FIRST_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug, Clone)]
pub struct Options {
    pub copy: bool,
    pub existing: Existing,
    pub pattern: Option<Pattern>,
    pub relay: bool,
    pub keys_per_migrate: Option<NonZeroUsize>,
    pub timeout: Duration,
    pub stops_at_failure: bool,
}

pub enum Event<'a> {
    /// What became of some keys that were bound for one master.
    Concluded {
        keys: &'a [Key],
        target: Option<&'a Address>,
        result: &'a KeyOutcome,
    },
    Relaying {
        why: &'a str,
    },
}

#[derive(Debug, Default, Clone, Copy, Serialize)]
pub struct Tally {
    pub imported: u64,
    pub skipped: u64,
    pub failed: u64,
}

pub struct Import<'a> {
    source: &'a mut Router,
    target: &'a mut Router,
    options: &'a Options,
    report: &'a mut dyn FnMut(Event, Tally),
    relay: Relay,
    is_relaying: bool,
    /// Masters that the source has sent a key to.
    reached: Vec<Address>,
    tally: Tally,
}

impl<'a> Import<'a> {
    pub fn new(
        source: &'a mut Router,
        target: &'a mut Router,
        options: &'a Options,
        report: &'a mut dyn FnMut(Event, Tally),
    ) -> Self {
        let relay = Relay::new(options.existing, !options.copy);
        Self {
            source,
            target,
            options,
            report,
            relay,
            is_relaying: options.relay,
            reached: Vec::new(),
            tally: Tally::default(),
        }
    }

    pub fn run(mut self, signals: &Signals, memory: &mut MemoryGuard) -> Result<Tally> {
        let _deferral = signals.defer();
        if let Some(why) = self.obstacle_to_migrate()?.filter(|_| !self.is_relaying) {
            self.start_relaying(why);
        }
        let mut scan = Scan::new(self.source, self.options.pattern.as_ref())?;
        while let Some((holder, keys)) = scan.next_page(self.source)? {
            memory.require_room(0, Duration::ZERO)?;
            self.send_page(&holder, keys)?;
            if self.must_stop() {
                return Ok(self.tally);
            }
            if signals.received() {
                return Err(Problem::new(
                    Code::Interrupted,
                    "Stopped by a signal, between two batches.",
                    "Run the import again for the rest.",
                ));
            }
        }
        scan.confirm_complete(self.source).map(|()| self.tally)
    }

    fn must_stop(&self) -> bool {
        self.tally.failed > 0 && self.options.stops_at_failure
    }

    /// What is known without trying. Trying could send the password unencrypted, or keys to a stranger.
    fn obstacle_to_migrate(&self) -> Result<Option<&'static str>, NodeError> {
        let is_local = |router: &Router| {
            router.masters().iter().try_fold(false, |any, master| {
                Ok(any || router.connector().resolve(master)?.iter().any(|found| found.ip().is_loopback()))
            })
        };
        let uses_tls = |router: &Router| router.connector().settings().tls.is_some();
        Ok(if self.source.is_cluster() {
            Some("the source is a cluster")
        } else if uses_tls(self.source) != uses_tls(self.target) {
            Some("only one side uses TLS")
        } else {
            (is_local(self.target)? && !is_local(self.source)?)
                .then_some("the cluster's addresses mean another machine to the source")
        })
    }

    fn start_relaying(&mut self, why: &str) {
        self.is_relaying = true;
        tracing::info!(event = "engine", engine = "relay", why);
        (self.report)(Event::Relaying { why }, self.tally);
    }

    fn send_page(&mut self, holder: &Address, keys: Vec<Key>) -> Result<()> {
        if self.is_relaying {
            return self.carry(holder, keys, CopyOwner::Theirs);
        }
        let mut by_owner: BTreeMap<Option<Address>, Vec<Key>> = BTreeMap::new();
        for key in keys {
            let owner = self.target.owner_of(&key);
            match by_owner.iter_mut().find(|(known, _)| known.as_ref() == owner) {
                Some((_, keys)) => keys.push(key),
                None => drop(by_owner.insert(owner.cloned(), vec![key])),
            }
        }
        for (owner, mut keys) in by_owner {
            let Some(owner) = owner else {
                self.conclude(
                    &keys,
                    None,
                    &KeyOutcome::Failed("CLUSTERDOWN Hash slot not served".to_owned()),
                );
                continue;
            };
            while !keys.is_empty() && !self.must_stop() {
                let most = if self.reached.contains(&owner) {
                    self.options.keys_per_migrate.map_or(usize::MAX, usize::from)
                } else {
                    1
                };
                let batch = keys.split_off(keys.len().saturating_sub(most));
                self.send_batch(holder, &owner, batch)?;
            }
        }
        Ok(())
    }

    fn send_batch(&mut self, holder: &Address, owner: &Address, keys: Vec<Key>) -> Result<()> {
        if self.is_relaying {
            return self.carry(holder, keys, CopyOwner::Theirs);
        }
        // A batch reports only its first error. Moved keys are told from the rest by being gone, but
        // copied ones are not, so keys that will collide are set apart beforehand.
        let Options { copy, existing, .. } = *self.options;
        let (mut taken, free) = match existing {
            Existing::Refuse if copy => split_by_presence(self.target, keys)?,
            Existing::Skip => split_by_presence(self.target, keys)?,
            _ => (Vec::new(), keys),
        };
        if existing == Existing::Skip {
            self.conclude(&std::mem::take(&mut taken), Some(owner), &KeyOutcome::Skipped);
        }
        match self.migrate(holder, owner, &free)? {
            None => self.conclude(&free, Some(owner), &KeyOutcome::Arrived),
            Some(refusal) => {
                let (left, gone) =
                    if copy { (free, Vec::new()) } else { split_by_presence(self.source, free)? };
                self.conclude(&gone, Some(owner), &KeyOutcome::Arrived);
                if refusal.code() == Some("BUSYKEY") && !copy {
                    taken.extend(left);
                } else {
                    self.recover(holder, &refusal, left)?;
                }
            }
        }
        for key in taken {
            let key = vec![key];
            match self.migrate(holder, owner, &key)? {
                None => self.conclude(&key, Some(owner), &KeyOutcome::Arrived),
                Some(refusal) if refusal.code() != Some("BUSYKEY") => self.recover(holder, &refusal, key)?,
                Some(_) if existing == Existing::Skip => {
                    self.conclude(&key, Some(owner), &KeyOutcome::Skipped)
                }
                Some(refusal) => self.conclude(
                    &key,
                    Some(owner),
                    &KeyOutcome::Failed(refusal.refusal().unwrap_or_default().to_owned()),
                ),
            }
        }
        Ok(())
    }

    /// Has the source send keys. Returns the source's error reply, if any.
    fn migrate(&mut self, holder: &Address, owner: &Address, keys: &[Key]) -> Result<Option<NodeError>> {
        if keys.is_empty() {
            return Ok(None);
        }
        let Options { copy, existing, timeout, .. } = *self.options;
        let mut delivery = Delivery { database: 0, timeout, copy, replace: existing == Existing::Replace };
        if !self.reached.contains(owner) {
            // To the source, the address may mean another server. So the first key goes as a copy,
            // and must be seen to arrive.
            let before = self.restores_on(owner);
            let trial = Delivery { timeout: timeout.min(FIRST_TIMEOUT), copy: true, ..delivery };
            match self.deliver(holder, owner, keys, trial)? {
                Ok(Value::Okay)
                    if before.zip(self.restores_on(owner)).is_none_or(|(then, now)| then == now) =>
                {
                    return Ok(Some(self.source.node(holder)?.error(Cause::Refused("IOERR".to_owned()))));
                }
                Ok(Value::Okay) => self.reached.push(owner.clone()),
                // NOKEY, for which it has not connected, or a refusal.
                reply => return Ok(reply.err()),
            }
            if copy {
                return Ok(None);
            }
            delivery.replace = true;
        }
        Ok(self.deliver(holder, owner, keys, delivery)?.err())
    }

    fn deliver(
        &mut self,
        holder: &Address,
        owner: &Address,
        keys: &[Key],
        delivery: Delivery,
    ) -> Result<Reply, NodeError> {
        let route = Route { target: owner.clone(), login: self.target.connector().settings().login.clone() };
        let source = self.source.node(holder)?;
        let time = source.timeouts().reply + delivery.timeout;
        source.send(&[route.migrate(keys, delivery)])?;
        source.receive_within(time)
    }

    /// How many RESTORE commands a master has run. `None` if the node does not say.
    fn restores_on(&mut self, master: &Address) -> Option<u64> {
        Some(
            self.target
                .node(master)
                .ok()?
                .info("commandstats")
                .ok()?
                .calls_of(&["restore", "restore-asking"]),
        )
    }

    /// Relays the keys of a MIGRATE that failed, and all later ones unless it failed for a passing reason.
    fn recover(&mut self, holder: &Address, refusal: &NodeError, keys: Vec<Key>) -> Result<()> {
        if !matches!(refusal.code(), Some("BUSYKEY" | "MOVED" | "ASK" | "TRYAGAIN" | "OOM"))
            && !self.is_relaying
        {
            self.start_relaying(match (refusal.code(), refusal.refusal().unwrap_or_default()) {
                (Some("IOERR"), _) => "the source cannot reach the cluster",
                (_, text) if text.contains("DUMP payload") => {
                    "the source's payloads are too new for the cluster"
                }
                (_, text) if text.contains("Target instance") => "the cluster refuses the source",
                _ => "the source does not offer MIGRATE as it is needed",
            });
        }
        self.carry(holder, keys, CopyOwner::InDoubt)
    }

    fn carry(&mut self, holder: &Address, keys: Vec<Key>, claim: CopyOwner) -> Result<()> {
        let mut results = Vec::new();
        let outcome = self.relay.carry((self.source, self.target), holder, (keys, claim), &mut results);
        let mut groups: Vec<(Option<Address>, KeyOutcome, Vec<Key>)> = Vec::new();
        for (key, result) in results {
            let owner = self.target.owner_of(&key);
            match groups.iter_mut().find(|(known, shared, _)| known.as_ref() == owner && *shared == result) {
                Some((_, _, keys)) => keys.push(key),
                None => groups.push((owner.cloned(), result, vec![key])),
            }
        }
        groups.iter().for_each(|(owner, result, keys)| self.conclude(keys, owner.as_ref(), result));
        outcome
    }

    fn conclude(&mut self, keys: &[Key], target: Option<&Address>, result: &KeyOutcome) {
        *match result {
            KeyOutcome::Arrived => &mut self.tally.imported,
            KeyOutcome::Skipped => &mut self.tally.skipped,
            KeyOutcome::Failed(_) => &mut self.tally.failed,
            KeyOutcome::Vanished => return,
        } += keys.len() as u64;
        (self.report)(Event::Concluded { keys, target, result }, self.tally);
    }
}

/// Those that exist, and the others.
fn split_by_presence(router: &mut Router, keys: Vec<Key>) -> Result<(Vec<Key>, Vec<Key>), NodeError> {
    let mut answers = router.query::<bool>(Batch::for_each(&keys, &["EXISTS"]))?.into_iter();
    Ok(keys.into_iter().partition(|_| answers.next() == Some(true)))
}

/// Keys in each database of a source, summed over its masters.
pub fn databases(source: &mut Router) -> Result<BTreeMap<u32, u64>, NodeError> {
    let mut totals = BTreeMap::new();
    for master in source.masters() {
        for (database, keys) in source.node(&master)?.info("keyspace")?.databases() {
            totals
                .entry(database)
                .and_modify(|total: &mut u64| *total = total.saturating_add(keys))
                .or_insert(keys);
        }
    }
    Ok(totals)
}
