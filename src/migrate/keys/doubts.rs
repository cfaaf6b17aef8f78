//! Settles the keys of a MIGRATE that gave up on a paused target.
//!
//! The target stores those keys once it wakes. The source has kept them, and its clients may have deleted some
//! meanwhile. Nothing would then overwrite the target's copy, and the deleted key would be back.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::time::Duration;

use redis::{Cmd, Value};

use crate::error::{NodeError, unless_refused};
use crate::migrate::pair::Pair;
use crate::migrate::worker::Worker;
use crate::migrate::{Event, Key, Notice};
use crate::net::{Wait, command};
use crate::node::{Delivery, Info, RestartWatch, SizedKey};
use crate::plan::slots::clients::Traffic;
use crate::plan::slots::closing::{Absence, absences};
use crate::topology::Slot;

/// A target that has stored nothing for this long has read all that was sent to it.
const QUIET: Duration = Duration::from_millis(20);
/// Other sources may keep a target storing for good.
const LONGEST_WAIT_FOR_QUIET: Duration = Duration::from_millis(500);

/// A client that deletes one of the keys itself makes our transaction fail.
const DELETION_TRIES: usize = 10;

/// A MIGRATE that ended with IOERR.
pub struct Interrupted {
    pub database: u32,
    pub slot: Slot,
    pub keys: Vec<SizedKey>,
    /// How many keys the slot lost on the source while it ran.
    pub confirmed: u64,
}

#[derive(Default)]
pub struct Doubts {
    interrupted: Vec<Interrupted>,
    /// Keys that clients have deleted on the source, by database and slot.
    deleted: BTreeMap<(u32, Slot), Vec<Key>>,
    /// Keys of which we cannot tell whether they were moved or deleted.
    unclear: Vec<Key>,
    /// The target's, from before the keys were listed. `None` if it shows none, or has restarted since.
    traffic_before: Option<Traffic>,
    /// The source's and the target's.
    processes: Option<[RestartWatch; 2]>,
}

impl Doubts {
    /// To be called before the keys are listed, so that any later write to one of them on the target shows.
    pub fn begin(&mut self, pair: &mut Pair, worker: &Worker) -> Result<(), NodeError> {
        if self.processes.is_none() {
            let watches =
                [RestartWatch::of(&mut pair.source.node)?, RestartWatch::of(&mut pair.target.node)?];
            (self.processes, self.traffic_before) = (Some(watches), worker.target.time.recent_traffic());
        }
        Ok(())
    }

    pub fn add(&mut self, migrate: Interrupted) {
        // Stray keys are sent to the node that serves them, where arriving late does no harm.
        self.interrupted.extend(self.processes.is_some().then_some(migrate));
    }

    /// Sends the keys again that the source still has, and deletes the target's copies of those that clients
    /// have deleted. Safe to repeat after a failure. Gives how many keys of each slot have moved.
    pub fn settle(&mut self, pair: &mut Pair, worker: &Worker) -> Result<Vec<(Slot, usize)>, NodeError> {
        let mut moved = Vec::new();
        if self.interrupted.is_empty() && self.deleted.is_empty() {
            return Ok(moved);
        }
        await_late_keys(pair)?;
        let [mut source, mut target] = self.processes.clone().unwrap_or_default();
        // What a source has forgotten in a restart was not deleted by a client.
        if source.has_restarted(&mut pair.source.node)? {
            self.interrupted.clear();
        }
        if target.has_restarted(&mut pair.target.node)? {
            self.traffic_before = None;
        }
        while let Some(migrate) = self.interrupted.last() {
            pair.source.node.select(migrate.database)?;
            // Once the keys are sent again, their absence from the source proves nothing.
            let Some(migrate) = self.interrupted.pop() else { break };
            let sent = (migrate.slot, migrate.keys.len());
            self.send_again(pair, migrate)?;
            moved.push(sent);
        }
        while let Some((&(database, _), keys)) = self.deleted.first_key_value() {
            let mut left = keys.clone();
            for _ in 0..DELETION_TRIES {
                if !left.is_empty() {
                    left = self.delete_copies(pair, worker, database, &left)?;
                }
            }
            self.unclear.extend(left);
            self.deleted.pop_first();
        }
        Ok(moved)
    }

    /// Finds out which keys have gone, in the pipeline that replaces the target's copies of the others.
    fn send_again(&mut self, pair: &mut Pair, migrate: Interrupted) -> Result<(), NodeError> {
        let Interrupted { database, slot, keys, confirmed } = migrate;
        let bytes = keys.iter().fold(0, |sum: u64, key| sum.saturating_add(key.1));
        let delivery = Delivery { replace: true, ..pair.delivery(1, bytes) };
        let mut commands = Vec::from_iter(keys.iter().map(|key| command!("TYPE", &key.0)));
        commands.extend(counted(slot, pair.route.migrate(keys.iter().map(|key| &key.0), delivery)));
        let (patience, source) = (pair.patience(delivery), &mut pair.source.node);
        let replies: Vec<_> = source
            .send(&commands)
            .and_then(|()| commands.iter().map(|_| source.receive_within(patience)).collect())
            .inspect_err(|_| self.unclear.extend(keys.iter().map(|key| key.0.clone())))?;
        // Only a source that still migrates the slot answers ASK, and it does so just for a key that it lacks.
        let is_absent = Vec::from_iter(
            replies[..keys.len()]
                .iter()
                .map(|reply| reply.as_ref().is_err_and(|error| error.code() == Some("ASK"))),
        );
        let mut present = Vec::new();
        for (key, absence) in keys.into_iter().zip(absences(&is_absent, confirmed)) {
            match absence {
                None => present.push(key),
                Some(Absence::Moved) => {}
                Some(Absence::Deleted) => self.deleted.entry((database, slot)).or_default().push(key.0),
                Some(Absence::Unclear) => self.unclear.push(key.0),
            }
        }
        let [before, Err(error), after] = &replies[is_absent.len()..] else { return Ok(()) };
        if error.code() == Some("IOERR") {
            self.interrupted.push(Interrupted {
                database,
                slot,
                keys: present,
                confirmed: keys_gone(before, after),
            });
        }
        Err(error.clone())
    }

    /// Deletes the target's copies, if no client can have written them. Gives the keys that it still has.
    fn delete_copies(
        &self,
        pair: &mut Pair,
        worker: &Worker,
        database: u32,
        keys: &[Key],
    ) -> Result<Vec<Key>, NodeError> {
        let target = &mut pair.target.node;
        target.select(database)?;
        let each = |name: &'static str| keys.iter().map(move |key| (name, key));
        // WATCH covers the time from the reading of the statistics to the deletion.
        let (is_watched, session) =
            (target.ask_each(each("WATCH"), true)?.iter().all(Result::is_ok), target.interruptions());
        let is_untouched =
            self.traffic_before.zip(worker.target.time.read_traffic(target)?).is_some_and(|(before, now)| {
                now.stores == before.stores
                    || now.redirected == before.redirected.wrapping_add(keys.len() as u64)
            });
        if is_watched
            && is_untouched
            && target.interruptions() == session
            && target.pipeline_in_session(&[command!("ASKING"), command!("MULTI")])?.iter().all(Result::is_ok)
        {
            let deletions = keys.iter().map(|key| command!("DEL", key));
            target.pipeline_in_session(&Vec::from_iter(deletions.chain([command!("EXEC")])))?;
        }
        // This ends the WATCH, and a transaction whose EXEC was refused.
        target.disconnect();
        let kinds = target.ask_each(each("TYPE"), true)?.into_iter();
        let is_gone = |kind| {
            unless_refused(target.convert::<String>(kind)).is_ok_and(|kind| kind.as_deref() == Some("none"))
        };
        Ok(keys
            .iter()
            .zip(kinds.map(is_gone))
            .filter(|(_, is_gone)| !is_gone)
            .map(|(key, _)| key.clone())
            .collect())
    }

    /// Names the keys that were not settled.
    pub fn name_rest(&mut self, pair: &Pair, worker: &mut Worker) {
        let sent = self.interrupted.drain(..).flat_map(|migrate| migrate.keys).map(|key| key.0);
        let deleted = std::mem::take(&mut self.deleted).into_values().flatten();
        let keys = Vec::from_iter(self.unclear.drain(..).chain(deleted).chain(sent));
        if !keys.is_empty() {
            worker.run.keys_in_doubt.fetch_add(keys.len(), Ordering::SeqCst);
            (worker.report)(Event::Notice(Notice::KeysInDoubt {
                keys,
                node: pair.target.node.address().clone(),
            }));
        }
    }
}

/// A MIGRATE between two counts of its slot's keys, which tell how far it got before it gave up.
pub fn counted(slot: Slot, migrate: Cmd) -> [Cmd; 3] {
    let count = command!("CLUSTER", "COUNTKEYSINSLOT", slot);
    [count.clone(), migrate, count]
}

/// By how much a slot's count of keys fell. If a count is missing, all keys may have left.
pub fn keys_gone(before: &Result<Value, NodeError>, after: &Result<Value, NodeError>) -> u64 {
    match (before, after) {
        (Ok(Value::Int(before)), Ok(Value::Int(after))) => before.abs_diff(*after),
        _ => u64::MAX,
    }
}

/// Waits until the target has stored what the source sent before it gave up.
fn await_late_keys(pair: &mut Pair) -> Result<(), NodeError> {
    Wait::up_to(LONGEST_WAIT_FOR_QUIET).until_unchanged(QUIET, || {
        let stats: Option<Info> = pair.target.node.optional(command!("INFO", "commandstats"))?;
        Ok(Some(stats.unwrap_or_default().calls_of(&["restore-asking"])))
    })
}
