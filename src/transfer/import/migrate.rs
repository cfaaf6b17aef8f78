//! Has the source send keys itself, with MIGRATE, and relays those for which that fails.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use redis::Value;

use super::engine::Engine;
use super::relay::{CopyOwner, Load};
use super::{Import, KeyOutcome, Options};
use crate::cluster::{Batch, Router};
use crate::error::{Cause, NodeError, Result};
use crate::node::{Delivery, Reply, Route};
use crate::plan::data::Existing;
use crate::topology::Address;
use crate::transfer::Key;
use crate::transfer::large::LargeKey;
use crate::transfer::read::take_batch;
use crate::transfer::write::Written;

/// A source serves nobody while it tries to connect, so its first try at each master is short.
const FIRST_TIMEOUT: Duration = Duration::from_secs(2);

impl Import<'_> {
    pub(super) fn migrate_page(&mut self, holder: &Address, keys: Vec<Key>) -> Result<()> {
        let limits = self.relay.copier.source.limits.clone();
        let sizes = self.relay.copier.source.sizes(&keys)?;
        let mut sized = VecDeque::from_iter(keys.into_iter().zip(sizes));
        while !sized.is_empty() && !self.must_stop() && !self.signals.received() {
            let (small, large) = take_batch(&mut sized, limits.batch_bytes()?);
            limits.require_room_to_write(small.iter().map(|&(_, bytes)| bytes).sum())?;
            self.migrate_keys(holder, small.into_iter().map(|(key, _)| key).collect())?;
            for (key, bytes) in large {
                self.send_large(holder, &LargeKey { key, bytes, refusal: None })?;
            }
        }
        Ok(())
    }

    /// Sends keys that are known to fit in one batch.
    pub(super) fn migrate_keys(&mut self, holder: &Address, keys: Vec<Key>) -> Result<()> {
        let asked = self.options.keys_per_migrate;
        let most = self.source().node(holder)?.most_keys_per_migrate(asked)?;
        let mut by_owner: BTreeMap<Option<Address>, Vec<Key>> = BTreeMap::new();
        for key in keys {
            let owner = self.target().owner_of(&key);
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
                let most = if self.reached.contains(&owner) { most } else { 1 };
                let batch = keys.split_off(keys.len().saturating_sub(most));
                self.send_batch(holder, &owner, batch)?;
            }
        }
        Ok(())
    }

    fn send_batch(&mut self, holder: &Address, owner: &Address, keys: Vec<Key>) -> Result<()> {
        if matches!(self.engine, Engine::RelayOnly(_)) {
            return self.carry(Load::measured(holder.clone(), keys, CopyOwner::Theirs));
        }
        // A batch reports only its first error. Moved keys are told from the rest by being gone, but
        // copied ones are not, so keys that will collide are set apart beforehand.
        let Options { copy, existing, .. } = *self.options;
        let (mut taken, free) = match existing {
            Existing::Refuse if copy => split_by_presence(self.target(), keys)?,
            Existing::Skip => split_by_presence(self.target(), keys)?,
            _ => (Vec::new(), keys),
        };
        if existing == Existing::Skip {
            self.conclude(&std::mem::take(&mut taken), Some(owner), &KeyOutcome::Skipped);
        }
        match self.migrate(holder, owner, &free)? {
            None => self.conclude(&free, Some(owner), &KeyOutcome::Arrived),
            Some(refusal) => {
                let (left, gone) =
                    if copy { (free, Vec::new()) } else { split_by_presence(self.source(), free)? };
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
                Some(_) => self.conclude(&key, Some(owner), &KeyOutcome::of(Written::Busy, existing)),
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
                    return Ok(Some(self.source().node(holder)?.error(Cause::Refused("IOERR".to_owned()))));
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
        let route =
            Route { target: owner.clone(), login: self.target().connector().settings().login.clone() };
        let source = self.source().node(holder)?;
        let time = source.timeouts().reply + delivery.timeout;
        source.send(&[route.migrate(keys, delivery)])?;
        source.receive_within(time)
    }

    /// How many RESTORE commands a master has run. `None` if the node does not say.
    fn restores_on(&mut self, master: &Address) -> Option<u64> {
        Some(
            self.target()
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
            && !matches!(self.engine, Engine::RelayOnly(_))
        {
            self.use_engine(Engine::RelayOnly(
                match (refusal.code(), refusal.refusal().unwrap_or_default()) {
                    (Some("IOERR"), _) => "the source cannot reach the cluster",
                    (_, text) if text.contains("DUMP payload") => {
                        "the source's payloads are too new for the cluster"
                    }
                    (_, text) if text.contains("Target instance") => "the cluster refuses the source",
                    _ => "the source does not offer MIGRATE as it is needed",
                },
            ));
        }
        self.carry(Load::measured(holder.clone(), keys, CopyOwner::InDoubt))
    }
}

/// Those that exist, and the others.
fn split_by_presence(router: &mut Router, keys: Vec<Key>) -> Result<(Vec<Key>, Vec<Key>), NodeError> {
    let mut answers = router.query::<bool>(Batch::for_each(&keys, &["EXISTS"]))?.into_iter();
    Ok(keys.into_iter().partition(|_| answers.next() == Some(true)))
}
