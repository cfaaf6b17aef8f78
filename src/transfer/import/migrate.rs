//! Has the source send keys itself, with MIGRATE, and relays those for which that fails.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::Ordering;
use std::time::Duration;

use redis::Value;

use super::carrier::{Carried, Carrier, CopyOwner, Delivered, Transit};
use super::engine::Engine;
use crate::cluster::Batch;
use crate::error::{Cause, NodeError, Result};
use crate::node::{Delivery, Reply, Route};
use crate::plan::data::Existing;
use crate::topology::{Address, KeyType};
use crate::transfer::KeyOutcome;
use crate::transfer::large::LargeKey;
use crate::transfer::read::take_batch;
use crate::transfer::write::Written;

/// A source serves nobody while it tries to connect, so its first try at each master is short.
const FIRST_TIMEOUT: Duration = Duration::from_secs(2);

/// A key, and the memory that it takes.
type SizedKey = (Transit, u64);

impl Carrier {
    /// Copies keys by the present engine.
    pub fn copy(&mut self, items: Vec<Transit>, carried: &mut Carried) -> Result<()> {
        if self.engine == Engine::Migrate {
            self.copy_by_migrate(items, carried)
        } else {
            self.relay(items, carried)
        }
    }

    fn copy_by_migrate(&mut self, items: Vec<Transit>, carried: &mut Carried) -> Result<()> {
        let (limits, size_limits) = (self.copier.source.limits.clone(), self.copier.target.size_limits);
        let sizes = self.copier.source.sizes(&items)?;
        let kinds = if self.options.copy { Vec::new() } else { self.copier.source.types(&items)? };
        let (mut sized, mut relayed) = (VecDeque::new(), Vec::new());
        for (position, (item, bytes)) in items.into_iter().zip(sizes).enumerate() {
            // A move needs a stream's dump, and must know whether a key that has changed is still there. Of a key that
            // is too large for the cluster, a source would only learn that the cluster has hung up.
            if kinds.get(position) == Some(&Some(KeyType::Stream))
                || item.claim == CopyOwner::Ours
                || (carried.goes_whole && size_limits.require_below("it", bytes).is_err())
            {
                relayed.push(item);
            } else {
                sized.push_back((item, bytes));
            }
        }
        while !sized.is_empty() {
            let (small, large) =
                take_batch(&mut sized, if carried.goes_whole { u64::MAX } else { limits.batch_bytes()? });
            carried.large.extend(large.into_iter().map(|(item, bytes)| LargeKey {
                key: item.key,
                bytes,
                refusal: None,
            }));
            limits.require_room_to_write(small.iter().map(|&(_, bytes)| bytes).sum())?;
            let free = self.without_collisions(small, carried)?;
            for (owner, keys) in self.by_owner(free, |(item, _)| &item.key) {
                self.send_copies(owner, keys, carried)?;
            }
        }
        self.relay(relayed, carried)
    }

    /// A MIGRATE reports only its first error, so keys that would collide are set apart beforehand.
    fn without_collisions(
        &mut self,
        mut keys: Vec<SizedKey>,
        carried: &mut Carried,
    ) -> Result<Vec<SizedKey>> {
        let existing = self.options.existing;
        if existing != Existing::Replace {
            let questions = Batch::for_each(keys.iter().map(|(item, _)| item), "EXISTS");
            let mut answers = self.copier.target.router.run(questions)?.into_iter();
            let taken = keys.extract_if(.., |_| matches!(answers.next(), Some(Ok(Value::Int(1)))));
            carried
                .results
                .extend(taken.map(|(item, _)| (item.key, KeyOutcome::of(Written::Busy, existing))));
        }
        Ok(keys)
    }

    fn by_owner<T>(&self, keys: Vec<T>, name: impl Fn(&T) -> &[u8]) -> BTreeMap<Option<Address>, Vec<T>> {
        let mut groups: BTreeMap<Option<&Address>, Vec<T>> = BTreeMap::new();
        keys.into_iter().for_each(|key| {
            groups.entry(self.copier.target.router.owner_of(name(&key))).or_default().push(key)
        });
        groups.into_iter().map(|(owner, keys)| (owner.cloned(), keys)).collect()
    }

    fn send_copies(
        &mut self,
        owner: Option<Address>,
        mut keys: Vec<SizedKey>,
        carried: &mut Carried,
    ) -> Result<()> {
        let replace = self.options.existing == Existing::Replace;
        while let Some(owner) = owner.as_ref().filter(|_| self.engine == Engine::Migrate && !keys.is_empty())
        {
            let batch = keys.split_off(keys.len().saturating_sub(self.most_keys(&carried.holder, owner)?));
            let names = Vec::from_iter(batch.iter().map(|(item, _)| &item.key[..]));
            match self.migrate(
                &carried.holder,
                owner,
                &names,
                Delivery { copy: true, replace, ..Delivery::default() },
            )? {
                Ok(_) => carried
                    .delivered
                    .extend(batch.into_iter().map(|(item, bytes)| Delivered::new(item, bytes, None))),
                Err(refusal) => {
                    self.give_up_migrate(&refusal);
                    let in_doubt = |(item, _)| Transit { claim: CopyOwner::InDoubt, ..item };
                    self.relay(batch.into_iter().map(in_doubt).collect(), carried)?;
                }
            }
        }
        self.relay(keys.into_iter().map(|(item, _)| item).collect(), carried)
    }

    /// Takes keys off the source that the cluster has already, without a transaction. MIGRATE sends each once more and
    /// deletes it, in one step.
    pub(super) fn migrate_off(
        &mut self,
        keys: Vec<Delivered>,
        carried: &mut Carried,
    ) -> Result<(), NodeError> {
        let last = Delivery { replace: true, ..Delivery::default() };
        for (owner, mut keys) in self.by_owner(keys, Delivered::as_ref) {
            let unserved = Cause::Refused("CLUSTERDOWN Hash slot not served".to_owned());
            let owner = owner.ok_or(NodeError { address: carried.holder.clone(), cause: unserved })?;
            while !keys.is_empty() {
                let batch =
                    keys.split_off(keys.len().saturating_sub(self.most_keys(&carried.holder, &owner)?));
                let names = Vec::from_iter(batch.iter().map(Delivered::as_ref));
                if !self.reached.contains(&owner) {
                    self.migrate(&carried.holder, &owner, &names, Delivery { copy: true, ..last })??;
                }
                // Otherwise the key had gone, and the source has not tried to connect.
                if self.reached.contains(&owner) {
                    self.migrate(&carried.holder, &owner, &names, last)??;
                }
                carried.conclude(batch, &KeyOutcome::Arrived);
            }
        }
        Ok(())
    }

    fn most_keys(&mut self, holder: &Address, owner: &Address) -> Result<usize, NodeError> {
        let most =
            self.copier.source.router.node(holder)?.most_keys_per_migrate(self.options.keys_per_migrate)?;
        Ok(if self.reached.contains(owner) { most } else { 1 })
    }

    /// Has the source send keys, and gives its reply. To the source, the address may mean another server. So the first
    /// key for each master must be seen to arrive.
    fn migrate(
        &mut self,
        holder: &Address,
        owner: &Address,
        keys: &[&[u8]],
        delivery: Delivery,
    ) -> Result<Reply, NodeError> {
        let (is_trial, timeout) = (!self.reached.contains(owner), self.options.timeout);
        let before = if is_trial { self.restores_on(owner) } else { None };
        let cluster = &self.copier.target.router;
        let delivery = Delivery {
            database: cluster.database(),
            timeout: if is_trial { timeout.min(FIRST_TIMEOUT) } else { timeout },
            ..delivery
        };
        // The engine is not chosen unless the source connects as we do.
        let mut route = Route::new(owner.clone(), cluster.connector());
        route.wire = cluster.connector().wire();
        // Or the master's statistics would show the source as a client to yield to.
        let sent = keys.len() as u64 + u64::from(route.has_login());
        cluster.connector().commands_sent(owner).fetch_add(sent, Ordering::SeqCst);
        let source = self.copier.source.router.node(holder)?;
        source.send(&[route.migrate(keys, delivery)])?;
        let reply = source.receive_within(source.timeouts().reply + delivery.timeout)?;
        if is_trial && matches!(reply, Ok(Value::Okay)) {
            if before.zip(self.restores_on(owner)).is_none_or(|(then, now)| then == now) {
                return Ok(Err(NodeError {
                    address: holder.clone(),
                    cause: Cause::Refused("IOERR".to_owned()),
                }));
            }
            self.reached.push(owner.clone());
        }
        Ok(reply)
    }

    /// How many RESTORE commands a master has run. `None` if the node does not say.
    fn restores_on(&mut self, master: &Address) -> Option<u64> {
        let stats = self.copier.target.router.node(master).ok()?.info("commandstats").ok()?;
        Some(stats.calls_of(&["restore", "restore-asking"]))
    }

    /// Relays all later keys, unless MIGRATE has failed for a passing reason.
    fn give_up_migrate(&mut self, refusal: &NodeError) {
        self.engine = Engine::RelayOnly(match (refusal.code(), refusal.refusal().unwrap_or_default()) {
            (Some("BUSYKEY" | "MOVED" | "ASK" | "TRYAGAIN" | "OOM"), _) => return,
            (Some("IOERR"), _) => "the source cannot reach the cluster",
            (_, text) if text.contains("DUMP payload") => "the source's payloads are too new for the cluster",
            (_, text) if text.contains("Target instance") => "the cluster refuses the source",
            _ => "the source does not offer MIGRATE as it is needed",
        });
    }
}
