//! Carries keys through this program, for sources that cannot send them to the cluster themselves.
//!
//! A key that is moved is deleted under a WATCH that began before it was read. If it changed
//! meanwhile, the deletion does not happen and the key is carried again.

use std::collections::{BTreeMap, VecDeque};

use redis::{Cmd, Value};

use super::Key;
use super::copy::{BatchSize, Dump, READS, concerns_one_key};
use super::rdb::payload;
use super::verify::compare;
use crate::cluster::{Batch, Router};
use crate::error::{Code, NodeError, Problem, Remedy, Result};
use crate::net::command;
use crate::node::{ClusterNode, Reply};
use crate::plan::data::Existing;
use crate::topology::{Address, Slot};

/// One change spoils a whole transaction, and older servers take quadratic time over its WATCH.
const KEYS_PER_TRANSACTION: usize = 64;
/// A connection has one WATCH, so several run abreast.
const MOST_LANES: usize = 32;
const MOST_ATTEMPTS: u32 = 20;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum KeyOutcome {
    Arrived,
    Skipped,
    /// It left the source before it could be carried.
    Vanished,
    Failed(String),
}

/// Whose a copy in the cluster would be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CopyOwner {
    Theirs,
    /// A MIGRATE that failed may have delivered it.
    InDoubt,
    Ours,
}

struct KeyInTransit {
    key: Key,
    claim: CopyOwner,
    attempts: u32,
}

pub struct Relay {
    existing: Existing,
    deletes: bool,
    batch_size: BatchSize,
    lanes: Vec<ClusterNode>,
}

impl Relay {
    pub fn new(existing: Existing, deletes: bool) -> Self {
        Self { existing, deletes, batch_size: BatchSize::default(), lanes: Vec::new() }
    }

    /// Carries keys to the cluster. `keys` are on `holder`. Each one's result is pushed to `results`, also if the
    /// rest then fails.
    pub fn carry(
        &mut self,
        ends: (&mut Router, &mut Router),
        holder: &Address,
        (keys, claim): (Vec<Key>, CopyOwner),
        results: &mut Vec<(Key, KeyOutcome)>,
    ) -> Result<()> {
        let (source, target) = ends;
        let mut groups: BTreeMap<Option<Slot>, Vec<KeyInTransit>> = BTreeMap::new();
        for key in keys {
            // In a cluster, a transaction stays within one slot.
            groups.entry(source.is_cluster().then(|| Slot::of_key(&key))).or_default().push(KeyInTransit {
                key,
                claim,
                attempts: 0,
            });
        }
        let mut waiting: VecDeque<Vec<KeyInTransit>> = groups.into_values().collect();
        while !waiting.is_empty() {
            let mut round = self.next_round(&mut waiting);
            let mut dumps = if self.deletes {
                self.read_watching(source.node(holder)?, &round)?
            } else {
                Dump::read_all(
                    source,
                    &round.iter().flatten().map(|item| item.key.clone()).collect::<Vec<_>>(),
                )?
            };
            self.batch_size.record(&dumps);
            let verdicts = self.write((source, target), round.iter_mut().flatten(), &mut dumps)?;
            let mut outcomes = verdicts.into_iter().zip(dumps);
            let mut delivered = Vec::new();
            for group in round {
                let (arrived, others): (Vec<_>, Vec<_>) = group
                    .into_iter()
                    .zip(&mut outcomes)
                    .partition(|(_, (result, _))| *result == KeyOutcome::Arrived);
                results.extend(others.into_iter().map(|(item, (result, _))| (item.key, result)));
                delivered
                    .push(arrived.into_iter().filter_map(|(item, (_, dump))| Some((item, dump?))).collect());
            }
            waiting.extend(self.conclude(target, delivered, results)?.into_iter().map(|item| vec![item]));
        }
        Ok(())
    }

    fn next_round(&self, waiting: &mut VecDeque<Vec<KeyInTransit>>) -> Vec<Vec<KeyInTransit>> {
        let (mut round, mut room) = (Vec::new(), self.batch_size.keys());
        while let Some(group) =
            waiting.front_mut().filter(|_| room > 0 && (round.len() < MOST_LANES || !self.deletes))
        {
            let taken = group.split_off(group.len().saturating_sub(room.min(KEYS_PER_TRANSACTION)));
            room -= taken.len();
            round.push(taken);
            waiting.pop_front_if(|group| group.is_empty());
        }
        round
    }

    fn read_watching(
        &mut self,
        holder: &ClusterNode,
        round: &[Vec<KeyInTransit>],
    ) -> Result<Vec<Option<Dump>>> {
        self.lanes.retain(|lane| lane.address() == holder.address());
        while self.lanes.len() < round.len() {
            let mut lane = holder.new_connection();
            // Were MULTI denied, the deletion behind it would run unguarded.
            lane.query_all::<Value>(&[command!("MULTI"), command!("DISCARD")]).map_err(cannot_delete)?;
            self.lanes.push(lane);
        }
        for (lane, group) in self.lanes.iter_mut().zip(round) {
            let keys: Vec<&Key> = group.iter().map(|item| &item.key).collect();
            let reads = keys.iter().flat_map(|key| READS.map(|name| command!(name, key)));
            lane.send(&[command!("WATCH", &keys)].into_iter().chain(reads).collect::<Vec<_>>())?;
        }
        let mut dumps = Vec::new();
        for (lane, group) in self.lanes.iter_mut().zip(round) {
            lane.receive()?.map_err(cannot_delete)?;
            for _ in group {
                dumps.push(Dump::from_replies(lane.receive()?, lane.receive()?)?);
            }
        }
        Ok(dumps)
    }

    fn write<'a>(
        &self,
        (source, target): (&mut Router, &mut Router),
        items: impl Iterator<Item = &'a mut KeyInTransit>,
        dumps: &mut [Option<Dump>],
    ) -> Result<Vec<KeyOutcome>> {
        let (mut batch, items): (_, Vec<&mut KeyInTransit>) = (Batch::default(), items.collect());
        for (KeyInTransit { key, claim, .. }, dump) in items.iter().map(|item| &**item).zip(&mut *dumps) {
            match dump {
                Some(dump) => dump.push_restore(
                    &mut batch,
                    key,
                    *claim == CopyOwner::Ours || self.existing == Existing::Replace,
                ),
                None => batch.push(if *claim == CopyOwner::Ours { "DEL" } else { "EXISTS" }, key, &[]),
            }
        }
        let replies = target.run(batch)?;
        let judge = |((item, dump), reply): ((&mut KeyInTransit, &Option<Dump>), Reply)| {
            let is_busy = reply.as_ref().is_err_and(|error| error.code() == Some("BUSYKEY"));
            let result = match reply {
                _ if dump.is_none() => KeyOutcome::Vanished,
                Ok(_) => KeyOutcome::Arrived,
                Err(_)
                    if is_busy
                        && item.claim == CopyOwner::InDoubt
                        && compare::is_same(source, target, &item.key)? =>
                {
                    KeyOutcome::Arrived
                }
                Err(_) if is_busy && self.existing == Existing::Skip => KeyOutcome::Skipped,
                Err(error) if concerns_one_key(&error) => KeyOutcome::Failed(format!(
                    "ERR Target instance replied with error: {}",
                    error.refusal().unwrap_or_default()
                )),
                Err(error) => return Err(error.into()),
            };
            item.claim = CopyOwner::Ours;
            Ok(result)
        };
        items.into_iter().zip(&*dumps).zip(replies).map(judge).collect()
    }

    /// Deletes from the source what has arrived, if it is to move. Returns the keys that changed first.
    fn conclude(
        &mut self,
        target: &mut Router,
        delivered: Vec<Vec<(KeyInTransit, Dump)>>,
        results: &mut Vec<(Key, KeyOutcome)>,
    ) -> Result<Vec<KeyInTransit>> {
        let arrived = |(item, _): (KeyInTransit, Dump)| (item.key, KeyOutcome::Arrived);
        if !self.deletes {
            results.extend(delivered.into_iter().flatten().map(arrived));
            return Ok(Vec::new());
        }
        let transactions: Vec<Vec<Cmd>> = delivered.iter().map(|group| deletion(group)).collect();
        self.lanes
            .iter_mut()
            .zip(&transactions)
            .try_for_each(|(lane, commands)| lane.send_in_session(commands))?;
        let (mut changed, mut amendments, mut failure) = (Vec::new(), Batch::default(), None);
        for ((lane, commands), mut group) in self.lanes.iter_mut().zip(&transactions).zip(delivered) {
            let replies: Result<Vec<Value>, NodeError> = commands.iter().map(|_| lane.receive()?).collect();
            match replies.map(|mut replies| replies.pop()) {
                Ok(Some(Value::Array(executed))) => {
                    let streams = group.iter_mut().filter(|(_, dump)| payload::is_stream(&dump.payload));
                    for ((item, dump), last) in streams.zip(executed) {
                        if let Value::BulkString(last) = last
                            && payload::body(&last) != payload::body(&dump.payload)
                        {
                            Dump { payload: last, lifetime: dump.lifetime }.push_restore(
                                &mut amendments,
                                &item.key,
                                true,
                            );
                        }
                    }
                    results.extend(group.into_iter().map(arrived));
                }
                Ok(_) => changed.extend(
                    group.into_iter().map(|(item, _)| KeyInTransit { attempts: item.attempts + 1, ..item }),
                ),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        // A key that fails is left on the source alone, as one that collides is.
        for changing in changed.extract_if(.., |item| item.attempts >= MOST_ATTEMPTS) {
            amendments.push("DEL", &changing.key, &[]);
            results.push((
                changing.key,
                KeyOutcome::Failed("ERR the key keeps changing on the source".to_owned()),
            ));
        }
        target.query::<Value>(amendments)?;
        failure.map_or(Ok(changed), |error| Err(cannot_delete(error)))
    }
}

/// The transaction that deletes delivered keys from the source. WATCH overlooks changes to a stream's groups,
/// so streams are dumped once more as they go.
fn deletion(group: &[(KeyInTransit, Dump)]) -> Vec<Cmd> {
    let streams = group.iter().filter(|(_, dump)| payload::is_stream(&dump.payload));
    let keys: Vec<&Key> = group.iter().map(|(item, _)| &item.key).collect();
    let steps = streams
        .map(|(item, _)| command!("DUMP", &item.key))
        .chain((!keys.is_empty()).then(|| command!("DEL", &keys)));
    [command!("MULTI")].into_iter().chain(steps).chain([command!("EXEC")]).collect()
}

fn cannot_delete(error: NodeError) -> Problem {
    let next = "Moving needs WATCH, MULTI and DEL on a writable source whose slots stay put; --copy does not. The last \
                keys may be on both sides, so the next run needs --replace.";
    Problem::new(
        Code::ServerError,
        format!("Keys cannot be taken off the source. {error}"),
        Remedy::options(next),
    )
}
