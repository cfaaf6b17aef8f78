//! Empties open slots of one database in short bursts, each with at most one MIGRATE.
//!
//! Most keys were listed and sized before their slot opened. For the rest, one burst carries a later stage
//! of some slots and an earlier stage of others, so no round trip is spent on listing or sizing alone.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::thread;
use std::time::{Duration, Instant};

use redis::{Cmd, Value};

use super::doubts::{Interrupted, counted, keys_gone};
use super::progress::Progress;
use crate::error::{Code, NodeError, Problem, Remedy, Result};
use crate::migrate::Key;
use crate::migrate::pace::weight_of;
use crate::migrate::pair::Pair;
use crate::migrate::worker::Worker;
use crate::net::{Throttle, command};
use crate::node::sizing::size_in;
use crate::node::{Reply, SizedKey};
use crate::plan::slots::big_keys::LEAST_NAMED_BYTES;
use crate::topology::{Slot, SlotKeys, SlotSet, key_text};

const FEWEST_KEYS_LISTED: usize = 128;
const MOST_KEYS_LISTED: usize = 2000;
const MOST_LISTINGS_PER_BURST: usize = 256;
/// A key that outlives this many of its own migrations will not go.
const MOST_SIGHTINGS: u32 = 4;
/// A server frees the buffer that a large value arrived in after two idle seconds, and counts in whole ones.
const BUFFER_LIFE: Duration = Duration::from_secs(4);
/// What one key may take, where the source cannot tell.
const UNSIZED_KEY_BYTES: u64 = 512 << 10;

/// Batches in which the target already had some key. Their slots are not empty yet.
pub type Collisions = BTreeMap<Slot, Vec<Key>>;

struct Batch {
    slot: Slot,
    keys: VecDeque<SizedKey>,
}

impl Batch {
    fn bytes(&self) -> u64 {
        self.keys.iter().fold(0, |sum, key| sum.saturating_add(key.1))
    }

    fn weight(&self) -> f64 {
        self.keys.iter().map(|key| weight_of(key.1)).sum()
    }
}

enum Step {
    List { slot: Slot, expected: usize },
    Size(Batch),
}

struct Burst {
    /// The keys of its MIGRATE, which runs before the steps.
    migrate: Option<Batch>,
    steps: Vec<Step>,
    patience: Duration,
    sent: Instant,
}

struct Pump<'p, 'a> {
    pair: &'p mut Pair,
    worker: &'p mut Worker<'a>,
    progress: &'p mut Progress<'a>,
    unlisted: VecDeque<(Slot, usize)>,
    listed: VecDeque<Batch>,
    ready: VecDeque<Batch>,
    in_flight: VecDeque<Burst>,
    keys_per_burst: usize,
    last_answer: Instant,
    first_keys: HashMap<Slot, (Key, u32)>,
    collisions: Collisions,
    /// The first refusal. The bursts that are under way are read to their end before it is returned.
    refusal: Option<NodeError>,
}

pub fn pump<'a>(
    pair: &mut Pair,
    worker: &mut Worker<'a>,
    (slots, counts): (&SlotSet, &SlotKeys),
    progress: &mut Progress<'a>,
) -> Result<Collisions> {
    let (mut unlisted, mut ready) = (VecDeque::new(), VecDeque::new());
    for slot in slots.iter() {
        match progress.listing.keys.remove(&(pair.source.node.database(), slot)) {
            Some(keys) => ready.push_back(Batch { slot, keys: keys.into() }),
            None => unlisted.push_back((slot, counts.get(&slot).map_or(0, |&keys| keys as usize))),
        }
    }
    let mut pump = Pump {
        pair,
        worker,
        progress,
        unlisted,
        listed: VecDeque::new(),
        ready,
        in_flight: VecDeque::new(),
        keys_per_burst: FEWEST_KEYS_LISTED,
        last_answer: Instant::now(),
        first_keys: HashMap::new(),
        collisions: Collisions::new(),
        refusal: None,
    };
    let outcome = pump.until_empty();
    if outcome.is_err() {
        pump.abandon();
    }
    outcome.map(|()| pump.collisions)
}

impl Pump<'_, '_> {
    fn until_empty(&mut self) -> Result<()> {
        loop {
            let depth = self.depth();
            if self.in_flight.len() < depth && self.send_burst(depth)? {
                continue;
            }
            if self.in_flight.is_empty() {
                return Ok(());
            }
            self.receive(1)?;
        }
    }

    /// How many bursts may be under way. They share the time for which the source may wait for a paused target,
    /// so where clients could delete keys meanwhile, one gets it all.
    fn depth(&self) -> usize {
        if self.worker.run.throttle.is_some()
            || self.worker.is_yielding()
            || self.worker.clients().are_present
        {
            return 1;
        }
        self.pair.pace.bursts_in_flight().min(self.pair.most_migrates_in_flight())
    }

    /// Receives some bursts, and all of them after a refusal.
    fn receive(&mut self, bursts: usize) -> Result<()> {
        (0..bursts).try_for_each(|_| self.receive_burst())?;
        while self.refusal.is_some() && !self.in_flight.is_empty() {
            self.receive_burst()?;
        }
        self.refusal.take().map_or(Ok(()), |error| Err(error.into()))
    }

    fn abandon(&mut self) {
        self.pair.source.node.disconnect();
        let keys = self.in_flight.drain(..).flat_map(|burst| burst.migrate).flat_map(|batch| batch.keys);
        self.progress.unconfirmed.extend(keys.map(|key| key.0));
    }

    /// Sends the next burst. False if there is nothing to send until a reply comes.
    fn send_burst(&mut self, depth: usize) -> Result<bool> {
        let (migrate, mut steps) = self.pack_migration();
        self.pack_lookahead(&mut steps, (depth + 1) * self.keys_per_burst);
        if migrate.is_none() && steps.is_empty() {
            return Ok(false);
        }
        if let Some(batch) = &migrate {
            self.clear_late_big_key(batch)?;
            self.make_room(batch.bytes())?;
            let admitted = self.progress.admitted.min(batch.keys.len());
            self.progress.admitted -= admitted;
            self.worker.run.admit(batch.keys.len() - admitted);
        }
        self.worker.give_way_while_open(self.pair);
        // Bursts that arrive together run as one, and the source's clients wait for all of them.
        if let Some(Burst { migrate: Some(last), sent, .. }) = self.in_flight.back() {
            thread::sleep(self.pair.pace.predict(last.weight()).saturating_sub(sent.elapsed()));
        }
        let delivery = self.pair.delivery(depth, migrate.as_ref().map_or(0, Batch::bytes));
        let mut commands = Vec::new();
        if let Some(Batch { slot, keys }) = &migrate {
            commands.extend(counted(*slot, self.pair.route.migrate(keys.iter().map(|key| &key.0), delivery)));
        }
        steps.iter().for_each(|step| self.add_commands(step, &mut commands));
        let patience = self.pair.patience(delivery);
        self.in_flight.push_back(Burst { migrate, steps, patience, sent: Instant::now() });
        self.pair.source.node.send(&commands)?;
        Ok(true)
    }

    fn pack_migration(&mut self) -> (Option<Batch>, Vec<Step>) {
        let throttled = self.worker.run.throttle.as_ref().map_or(usize::MAX, Throttle::keys_in_burst);
        let most = self.pair.most_keys_per_migrate.min(self.most_unsized_keys()).min(throttled);
        let Some(batch) = self.ready.front_mut() else { return (None, Vec::new()) };
        let count = self.pair.pace.keys_in_burst(batch.keys.iter().take(most).map(|key| weight_of(key.1)));
        let count = batch
            .keys
            .iter()
            .take(count)
            .position(|key| key.1 >= LEAST_NAMED_BYTES)
            .map_or(count, |big| big.max(1));
        let migrate = Batch { slot: batch.slot, keys: batch.keys.drain(..count).collect() };
        // A listing starts from the top, so the next must follow the last of these keys.
        let listing = self
            .ready
            .pop_front_if(|batch| batch.keys.is_empty())
            .map(|it| Step::List { slot: it.slot, expected: 0 });
        (Some(migrate), Vec::from_iter(listing))
    }

    /// Keeps about `wanted` keys sized, and as many again listed, ahead of the migrations.
    fn pack_lookahead(&mut self, steps: &mut Vec<Step>, wanted: usize) {
        if self.listed.is_empty() && self.unlisted.is_empty() {
            return;
        }
        let (mut sized, mut listed) = (key_count(&self.ready), key_count(&self.listed));
        for step in self.in_flight.iter().flat_map(|burst| &burst.steps) {
            match step {
                Step::Size(batch) => sized += batch.keys.len(),
                Step::List { expected, .. } => listed += expected,
            }
        }
        listed += sized;
        while let Some(batch) = (sized < wanted).then(|| self.listed.pop_front()).flatten() {
            sized += batch.keys.len();
            steps.push(Step::Size(batch));
        }
        for _ in 0..MOST_LISTINGS_PER_BURST {
            let Some((slot, expected)) = (listed < 2 * wanted).then(|| self.unlisted.pop_front()).flatten()
            else {
                break;
            };
            let expected = expected.min(self.listing_size());
            listed += expected;
            steps.push(Step::List { slot, expected });
        }
    }

    /// The most keys in one burst, where they cannot be sized. A burst that was sized for small keys must not
    /// fill the target if they turn out large.
    fn most_unsized_keys(&self) -> usize {
        let room = self.pair.memory.room().filter(|_| !self.pair.can_size_keys);
        room.map_or(usize::MAX, |room| (room / UNSIZED_KEY_BYTES).max(1) as usize)
    }

    fn listing_size(&self) -> usize {
        (2 * self.keys_per_burst).clamp(FEWEST_KEYS_LISTED, MOST_KEYS_LISTED)
    }

    /// Deals with a big key that the listing before the opening did not show.
    fn clear_late_big_key(&mut self, batch: &Batch) -> Result<()> {
        let is_new =
            |key: &&SizedKey| key.1 >= LEAST_NAMED_BYTES && !self.progress.big_keys.has_cleared(&key.0);
        let Some(key) = batch.keys.front().filter(is_new) else { return Ok(()) };
        self.receive(self.in_flight.len())?;
        let big_keys = self.pair.source.node.big_keys_among(&[key], self.pair.is_gathering)?;
        self.progress.big_keys.clear(self.worker, &big_keys)
    }

    fn make_room(&mut self, bytes: u64) -> Result<()> {
        let in_flight = self.in_flight.iter().flat_map(|burst| &burst.migrate).map(Batch::bytes);
        if !self.pair.memory.lacks_room(in_flight.fold(bytes, u64::saturating_add)) {
            return Ok(());
        }
        // What is under way ends first, or a stop would close slots by a count that it outdates.
        self.receive(self.in_flight.len())?;
        self.pair.memory.require_room(bytes, BUFFER_LIFE)
    }

    fn add_commands(&self, step: &Step, commands: &mut Vec<Cmd>) {
        match step {
            Step::List { slot, .. } => {
                commands.push(command!("CLUSTER", "GETKEYSINSLOT", slot, self.listing_size()))
            }
            Step::Size(batch) => {
                for key in &batch.keys {
                    commands.extend(self.pair.is_gathering.then(|| command!("ASKING")));
                    commands.push(command!("MEMORY", "USAGE", &key.0));
                }
            }
        }
    }

    fn receive_burst(&mut self) -> Result<()> {
        // The burst stays in flight until all is read, so that a failure leaves its keys unconfirmed.
        let Some(burst) = self.in_flight.front() else { return Ok(()) };
        let per_size = 1 + usize::from(self.pair.is_gathering);
        let of_step =
            |step: &Step| if let Step::Size(batch) = step { batch.keys.len() * per_size } else { 1 };
        let due = burst.steps.iter().map(of_step).sum::<usize>() + 3 * usize::from(burst.migrate.is_some());
        let replies = (0..due).map(|_| self.pair.source.node.receive_within(burst.patience));
        let mut replies = replies.collect::<Result<Vec<_>, _>>()?.into_iter();
        let Some(Burst { migrate, steps, sent, .. }) = self.in_flight.pop_front() else { return Ok(()) };

        let began = self.last_answer.max(sent + self.pair.round_trip);
        self.last_answer = Instant::now();
        if let Some(batch) = migrate {
            let took = self.last_answer.saturating_duration_since(began);
            self.pair.pace.record(batch.weight(), took);
            self.worker.in_migrate += took;
            self.keys_per_burst = batch.keys.len().max(self.keys_per_burst * 7 / 8);
            self.accept_outcome(batch, [(); 3].map(|()| replies.next().unwrap_or(Ok(Value::Nil))));
        }
        for step in steps {
            match step {
                _ if self.refusal.is_some() => break,
                Step::Size(batch) => {
                    self.accept_sizes(batch, replies.by_ref().skip(per_size - 1).step_by(per_size))
                }
                Step::List { slot, .. } => {
                    match self.pair.source.node.convert(replies.next().unwrap_or(Ok(Value::Nil))) {
                        Ok(keys) => self.accept_listing(slot, keys)?,
                        Err(error) => self.refusal = Some(error),
                    }
                }
            }
        }
        Ok(())
    }

    fn accept_outcome(&mut self, Batch { slot, keys }: Batch, [before, outcome, after]: [Reply; 3]) {
        let names = keys.iter().map(|key| key.0.clone());
        match outcome {
            Ok(_) => self.progress.count(slot, keys.len(), self.worker.report),
            Err(error) if error.code() == Some("BUSYKEY") => {
                self.collisions.entry(slot).or_default().extend(names)
            }
            Err(error) => {
                self.progress.unconfirmed.extend(names);
                if error.code() == Some("IOERR") {
                    let (database, confirmed) =
                        (self.pair.source.node.database(), keys_gone(&before, &after));
                    self.progress.doubts.add(Interrupted { database, slot, keys: keys.into(), confirmed });
                }
                self.refusal.get_or_insert(error);
            }
        }
    }

    fn accept_sizes(&mut self, mut batch: Batch, replies: impl Iterator<Item = Reply>) {
        for (key, reply) in batch.keys.iter_mut().zip(replies) {
            match size_in(reply) {
                Ok(Some(bytes)) => key.1 = bytes,
                Ok(None) => self.pair.can_size_keys = false,
                Err(error) => self.refusal = Some(error),
            }
        }
        self.ready.push_back(batch);
    }

    fn accept_listing(&mut self, slot: Slot, keys: Vec<Key>) -> Result<()> {
        let Some(first) = keys.first().filter(|_| !self.collisions.contains_key(&slot)) else {
            return Ok(());
        };
        let (seen, sightings) = self.first_keys.entry(slot).or_default();
        *sightings = if seen == first { *sightings + 1 } else { 1 };
        seen.clone_from(first);
        if *sightings > MOST_SIGHTINGS {
            return Err(Problem::new(
                Code::ClusterChanged,
                format!(
                    "Key {} stays on {} although MIGRATE succeeds.",
                    key_text(first),
                    self.pair.source.node.address()
                ),
                Remedy::fix("A script or module may be writing it there. Stop that, then run"),
            ));
        }
        let batch = Batch { slot, keys: keys.into_iter().map(|key| (key, 0)).collect() };
        if self.pair.can_size_keys { &mut self.listed } else { &mut self.ready }.push_back(batch);
        Ok(())
    }
}

fn key_count(batches: &VecDeque<Batch>) -> usize {
    batches.iter().map(|batch| batch.keys.len()).sum()
}
