//! Moves keys: watches them, copies them, waits for the cluster's replicas, and deletes them last.
//!
//! The WATCH begins before a key is read. If the key changes after that, its deletion does not happen, and it is
//! copied again.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use redis::{Cmd, Value};

use super::carrier::{Carried, Carrier, Delivered, Transit};
use crate::error::{Code, NodeError, Problem, Remedy, Result};
use crate::net::command;
use crate::node::ClusterNode;
use crate::node::value::Dump;
use crate::topology::{Address, Slot};
use crate::transfer::KeyOutcome;
use crate::transfer::custody::Custody;
use crate::transfer::rdb::{decode, payload};
use crate::transfer::read::{Read, UNUSED_KEY, Unread};
use crate::transfer::write::Write;

/// The most keys of one transaction, by how often they have changed before. One change spoils the whole transaction,
/// and servers take quadratic time over its WATCH.
const KEYS_PER_TRANSACTION: [usize; 3] = [64, 8, 1];
/// A connection has one WATCH, so several run abreast.
const MOST_WATCHES: usize = 32;
/// What a connection takes on the source, with its buffers.
const CONNECTION_BYTES: u64 = 32 << 10;
/// A round copies about this much, since a longer one leaves its keys more time to change.
const ROUND_BYTES: u64 = 4 << 20;
const MOST_ATTEMPTS: usize = 20;
/// An attempt counts once more for each so many bytes, since it blocks the source for longer.
const BYTES_PER_ATTEMPT: u64 = 256 << 10;
/// The least `timeout` after which a server closes an idle connection, and so ends its WATCH.
const IDLE: Duration = Duration::from_secs(1);

pub struct Removal {
    pub custody: Custody,
    watches: Vec<ClusterNode>,
    /// The mean size of the last round's keys.
    key_bytes: u64,
}

/// What has kept keys on the source.
#[derive(Default)]
struct Kept {
    changed: Vec<Delivered>,
    /// Their transaction was refused, with this error.
    refused: Vec<Delivered>,
    refusal: Option<NodeError>,
}

/// Fails if keys could not be taken off a source, before any is copied.
pub fn require_possible(carrier: &mut Carrier) -> Result<()> {
    let refusal = |source: &mut ClusterNode| {
        let mut trial = source.new_connection();
        let steps = [command!("WATCH", UNUSED_KEY), command!("MULTI"), command!("DEL", UNUSED_KEY)];
        // One at a time: were MULTI denied, the deletion behind it would run.
        match steps.into_iter().try_for_each(|step| trial.probe(|node| node.run(step))) {
            Err(error) if error.refusal().is_none() => Err(error),
            outcome => {
                Ok(outcome.err().filter(|error| error.redirection().is_none() && !error.is_off_limits()))
            }
        }
    };
    let refusals = carrier.copier.source.router.ask_masters(refusal)?.into_iter().flatten();
    let is_final = |error: &NodeError| !carrier.engine.may_migrate() || error.code() == Some("READONLY");
    refusals.into_iter().find(is_final).map_or(Ok(()), |error| Err(cannot_delete(error)))
}

impl Removal {
    pub fn new(custody: Custody) -> Self {
        Self { custody, watches: Vec::new(), key_bytes: ROUND_BYTES / KEYS_PER_TRANSACTION[0] as u64 }
    }

    pub fn move_keys(
        &mut self,
        carrier: &mut Carrier,
        items: Vec<Transit>,
        carried: &mut Carried,
    ) -> Result<()> {
        let is_cluster = carrier.copier.source.router.is_cluster();
        let mut waiting = VecDeque::from(items);
        while !waiting.is_empty() {
            let watches = (carrier.copier.source.limits.batch_bytes()? / CONNECTION_BYTES) as usize;
            let keys = (ROUND_BYTES / self.key_bytes.max(1)).max(1) as usize;
            let round = take_round(&mut waiting, (watches.clamp(1, MOST_WATCHES), keys), is_cluster);
            waiting.extend(self.move_round(carrier, round, carried)?);
        }
        Ok(())
    }

    /// See [`Custody::confirm`].
    pub fn confirm(&mut self, carrier: &mut Carrier) -> Result<bool> {
        self.custody.confirm(&mut carrier.copier.target.router)
    }

    /// Gives the keys that must be copied again.
    fn move_round(
        &mut self,
        carrier: &mut Carrier,
        round: Vec<Vec<Transit>>,
        carried: &mut Carried,
    ) -> Result<Vec<Transit>> {
        let (started, count) = (Instant::now(), round.len());
        let refusal = self.watch(carrier, &carried.holder, &round)?;
        let copied = carrier.copy(round.into_iter().flatten().collect(), carried);
        let mut delivered = std::mem::take(&mut carried.delivered);
        self.key_bytes = delivered.iter().map(|it| it.bytes).sum::<u64>() / delivered.len().max(1) as u64;
        match copied.and_then(|()| self.confirm(carrier)) {
            Ok(true) => {}
            Ok(false) => {
                self.watches.clear();
                return Ok(delivered.into_iter().map(|it| it.item).collect());
            }
            Err(problem) => {
                self.watches.clear();
                // A cluster that is down would be waited for a second time.
                if problem.node_error().is_none_or(|error| !error.is_transient()) {
                    carrier.take_back(&delivered).ok();
                }
                return Err(problem);
            }
        }
        let mut kept = Kept { changed: take_changed_streams(carrier, &mut delivered)?, ..Kept::default() };
        if started.elapsed() > IDLE && self.watches.iter_mut().any(ClusterNode::notice_hang_up) {
            self.watches.clear();
            kept.changed.extend(delivered);
        } else if refusal.is_some() {
            (kept.refused, kept.refusal) = (delivered, refusal);
        } else {
            self.delete(carrier, (count, delivered), &mut kept, carried)?;
        }
        self.settle(carrier, kept, carried)
    }

    /// Starts the WATCH of each transaction. Gives the source's refusal, if there is one.
    fn watch(
        &mut self,
        carrier: &Carrier,
        holder: &Address,
        round: &[Vec<Transit>],
    ) -> Result<Option<NodeError>> {
        let source = &carrier.copier.source.router;
        self.watches.retain(|watch| watch.address() == holder);
        while self.watches.len() < round.len() {
            let mut watch = source.new_connection_to(holder);
            // Were MULTI denied, the deletion behind it would run unguarded.
            match watch.query_all::<Value>(&[command!("MULTI"), command!("DISCARD")]) {
                Err(error) if error.refusal().is_some() => return Ok(Some(error)),
                outcome => outcome.map(|_| self.watches.push(watch))?,
            }
        }
        let watches = &mut self.watches[..round.len()];
        watches.iter_mut().try_for_each(|watch| source.give_way(watch))?;
        for (watch, group) in watches.iter_mut().zip(round) {
            watch.send(&[command!("WATCH", Vec::from_iter(group.iter().map(|it| &it.key)))])?;
        }
        let replies = ClusterNode::receiving_in_turn(watches)
            .map(ClusterNode::receive)
            .collect::<Result<Vec<_>, _>>()?;
        Ok(replies.into_iter().find_map(Result::err).inspect(|_| self.watches.clear()))
    }

    /// Runs the first `count` connections' transactions, which also ends their WATCHes.
    fn delete(
        &mut self,
        carrier: &mut Carrier,
        (count, delivered): (usize, Vec<Delivered>),
        kept: &mut Kept,
        carried: &mut Carried,
    ) -> Result<()> {
        let mut groups = Vec::from_iter((0..count).map(|_| Vec::new()));
        delivered.into_iter().for_each(|it| groups[it.item.transaction].push(it));
        let transactions = Vec::from_iter(groups.iter().map(|group| deletion(group)));
        let mut failure = None;
        for (watch, commands) in self.watches.iter_mut().zip(&transactions) {
            failure = failure.or(watch.send_in_session(commands).err());
        }
        let mut amendments = Vec::new();
        let watches = ClusterNode::receiving_in_turn(&mut self.watches);
        for ((commands, group), watch) in transactions.iter().zip(groups).zip(watches) {
            let replies = commands.iter().map(|_| watch.receive()).collect::<Result<Vec<_>, _>>();
            match replies
                .and_then(|replies| replies.into_iter().collect::<Result<Vec<_>, _>>())
                .map(|mut all| all.pop())
            {
                Ok(Some(Value::Array(executed))) => {
                    amendments.extend(last_changes(&group, executed));
                    carried.conclude(group, &KeyOutcome::Arrived);
                }
                Ok(_) => kept.changed.extend(group),
                Err(error) if error.refusal().is_some() => {
                    // Where EXEC itself is denied, the transaction may still be open.
                    watch.disconnect();
                    kept.refused.extend(group);
                    kept.refusal = Some(error);
                }
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        while !amendments.is_empty() {
            carrier.copier.target.write(&mut amendments)?;
            if self.confirm(carrier)? {
                break;
            }
        }
        failure.map_or(Ok(()), |error| Err(cannot_delete(error)))
    }

    /// Deals with the keys that no transaction has deleted. Gives those that are to be copied again.
    fn settle(&mut self, carrier: &mut Carrier, kept: Kept, carried: &mut Carried) -> Result<Vec<Transit>> {
        let Kept { mut changed, mut refused, refusal } = kept;
        changed.iter_mut().for_each(|it| it.item.attempts += 1 + (it.bytes / BYTES_PER_ATTEMPT) as usize);
        let mut restless = Vec::from_iter(changed.extract_if(.., |it| it.item.attempts >= MOST_ATTEMPTS));
        if carrier.options.may_leave_data && carrier.engine.may_migrate() {
            refused.append(&mut restless);
        }
        carrier.take_back(&restless)?;
        carried.conclude(restless, &KeyOutcome::Failed("the key keeps changing on the source".to_owned()));
        if let Some(error) = refusal.filter(|error| !carrier.engine.may_migrate() || error.is_off_limits()) {
            carrier.take_back(&refused)?;
            return Err(match error.is_off_limits() {
                true => {
                    Problem::from(error).then(Remedy::options("--copy needs only the right to read them."))
                }
                false => cannot_delete(error),
            });
        }
        if !refused.is_empty() {
            carrier.migrate_off(refused, carried).map_err(cannot_delete)?;
            self.confirm(carrier)?;
        }
        Ok(changed.into_iter().map(|it| it.item).collect())
    }
}

/// Takes keys off the front for at most so many transactions and keys. In a cluster, a transaction stays within one
/// slot.
fn take_round(
    waiting: &mut VecDeque<Transit>,
    (transactions, keys): (usize, usize),
    is_cluster: bool,
) -> Vec<Vec<Transit>> {
    let (mut round, mut open) = (Vec::<Vec<Transit>>::new(), HashMap::new());
    for _ in 0..keys {
        let Some(next) = waiting.front() else { break };
        let size = KEYS_PER_TRANSACTION[next.attempts.min(KEYS_PER_TRANSACTION.len() - 1)];
        let transaction =
            open.entry((size, is_cluster.then(|| Slot::of_key(&next.key)))).or_insert(round.len());
        if round.get(*transaction).is_none_or(|group| group.len() == size) {
            if round.len() == transactions {
                break;
            }
            *transaction = round.len();
            round.push(Vec::new());
        }
        round[*transaction]
            .extend(waiting.pop_front().map(|item| Transit { transaction: *transaction, ..item }));
    }
    round
}

/// WATCH overlooks changes to a stream's groups. So streams are read again after the wait for the replicas.
fn take_changed_streams(carrier: &mut Carrier, delivered: &mut Vec<Delivered>) -> Result<Vec<Delivered>> {
    let (mut unread, mut changed) =
        (Unread::of(delivered.extract_if(.., |it| it.stream.is_some()).collect()), Vec::new());
    while let Some(reads) = carrier.copier.source.next_batch(&mut unread)? {
        for Read { item, found } in reads {
            let before = item.stream.as_ref().map(|dump| decode::stream_digest(&dump.payload));
            let is_same = found.payload().is_none_or(|now| before == Some(decode::stream_digest(now)));
            if is_same { delivered.push(item) } else { changed.push(item) }
        }
    }
    Ok(changed)
}

/// The transaction that deletes delivered keys from the source. It dumps each stream a last time, for a change to its
/// groups within the last round trip.
fn deletion(group: &[Delivered]) -> Vec<Cmd> {
    let dumps = group.iter().filter(|it| it.stream.is_some()).map(|it| command!("DUMP", &it.item.key));
    let keys = Vec::from_iter(group.iter().map(|it| &it.item.key));
    let steps = dumps.chain((!keys.is_empty()).then(|| command!("DEL", &keys)));
    [command!("MULTI")].into_iter().chain(steps).chain([command!("EXEC")]).collect()
}

/// The writes for those streams of a [`deletion`] whose last dump is not the one that was delivered.
fn last_changes(group: &[Delivered], executed: Vec<Value>) -> impl Iterator<Item = Write> {
    let streams = group.iter().filter_map(|it| Some((&it.item.key, it.stream.as_ref()?)));
    streams.zip(executed).filter_map(|((key, dump), last)| match last {
        Value::BulkString(last) if payload::body(&last) != payload::body(&dump.payload) => {
            Some(Write { key: key.clone(), dump: Dump { payload: last, marks: dump.marks }, replace: true })
        }
        _ => None,
    })
}

fn cannot_delete(error: NodeError) -> Problem {
    let needs = match error.is_transient() {
        true => "Run this again once the source answers.",
        false => {
            "Moving needs WATCH, MULTI, DEL and EXEC, or else MIGRATE, on a writable source whose slots stay put. --copy needs none of them."
        }
    };
    let next = format!("{needs} If some keys are now on both sides, the next run needs --replace.");
    Problem::new(
        Code::ServerError,
        format!("Keys cannot be taken off the source. {error}"),
        Remedy::options(next),
    )
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn every_key_gets_one_transaction_within_the_limits(
            attempts in proptest::collection::vec(0..4usize, 0..300), transactions in 1..6usize, keys in 1..200usize, is_cluster: bool,
        ) {
            let item = |(number, &attempts)| Transit { attempts, ..Transit::of(format!("{{{}}}{number}", number % 3usize).into()) };
            let (mut waiting, mut taken) = (VecDeque::from_iter(attempts.iter().enumerate().map(item)), 0);
            while !waiting.is_empty() {
                let round = take_round(&mut waiting, (transactions, keys), is_cluster);
                let count: usize = round.iter().map(Vec::len).sum();
                prop_assert!(round.len() <= transactions && (1..=keys).contains(&count));
                for (position, group) in round.iter().enumerate() {
                    prop_assert!(group.iter().all(|it| it.transaction == position && (it.attempts < 2 || group.len() == 1)));
                    prop_assert!(!is_cluster || group.iter().all(|it| it.key[1] == group[0].key[1]));
                }
                taken += count;
            }
            prop_assert_eq!(taken, attempts.len());
        }
    }
}
