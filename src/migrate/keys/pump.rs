//! Empties open slots of one database in short bursts.
//!
//! Keys are listed, sized and migrated. One burst carries a later stage of some slots and an earlier
//! stage of others, so no round trip is spent on listing or sizing alone.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::thread;
use std::time::{Duration, Instant};

use redis::{Cmd, Value};

use super::empty_on_target::EmptyOnTarget;
use crate::error::{Code, Problem, Remedy, Result};
use crate::migrate::event::Report;
use crate::migrate::pace::weight_of;
use crate::migrate::pair::Pair;
use crate::migrate::run::Run;
use crate::migrate::{Event, Key, Notice};
use crate::net::command;
use crate::node::{Reply, SlotKeys};
use crate::topology::{Slot, SlotSet};

const FEWEST_KEYS_LISTED: usize = 128;
const MOST_KEYS_LISTED: usize = 2000;
const MOST_LISTINGS_PER_BURST: usize = 256;
/// Each may run into its timeout, one after the other, when the target freezes.
const MOST_MIGRATES_PER_BURST: usize = 16;
/// A key that outlives this many of its own migrations will not go.
const MOST_SIGHTINGS: u32 = 4;
/// A server frees the buffer that a large value arrived in after two idle seconds, and counts in whole ones.
const BUFFER_LIFE: Duration = Duration::from_secs(4);
/// What one key may take, where the source cannot tell.
const UNSIZED_KEY_BYTES: u64 = 512 << 10;
const THROTTLED_BURST: Duration = Duration::from_millis(50);

/// What outlives a failed attempt at one set of slots.
#[derive(Default)]
pub struct Progress {
    pub moved: SlotKeys,
    /// Sent without a confirmation, so the target may hold a stale copy of our own making.
    pub in_doubt: HashSet<Key>,
    pub empty_on_target: EmptyOnTarget,
}

impl Progress {
    pub fn count(&mut self, slot: Slot, keys: usize, report: Report) {
        *self.moved.entry(slot).or_default() += keys as u64;
        report(Event::KeysMoved(keys as u64));
    }
}

/// Batches in which the target already had some key. Their slots are not empty yet.
pub type Collisions = BTreeMap<Slot, Vec<Key>>;

struct Batch {
    slot: Slot,
    /// Each with its size in bytes, or 0 while that is unknown.
    keys: VecDeque<(Key, u64)>,
}

enum Step {
    List { slot: Slot, expected: usize },
    Size(Batch),
    Migrate(Batch),
}

#[derive(Default)]
struct Load {
    migrates: usize,
    keys: usize,
    bytes: u64,
    weight: f64,
}

struct Burst {
    steps: Vec<Step>,
    load: Load,
    sent: Instant,
}

struct Pump<'a> {
    pair: &'a mut Pair,
    run: &'a Run<'a>,
    progress: &'a mut Progress,
    report: Report<'a>,
    unlisted: VecDeque<(Slot, usize)>,
    listed: VecDeque<Batch>,
    ready: VecDeque<Batch>,
    in_flight: VecDeque<Burst>,
    keys_per_burst: usize,
    last_answer: Instant,
    first_keys: HashMap<Slot, (Key, u32)>,
    collisions: Collisions,
}

pub fn pump<'a>(
    pair: &'a mut Pair,
    run: &'a Run<'a>,
    (slots, counts): (&SlotSet, &SlotKeys),
    progress: &'a mut Progress,
    report: Report<'a>,
) -> Result<Collisions> {
    let mut pump = Pump {
        unlisted: slots
            .iter()
            .map(|slot| (slot, counts.get(&slot).map_or(0, |&keys| keys as usize)))
            .collect(),
        pair,
        run,
        progress,
        report,
        listed: VecDeque::new(),
        ready: VecDeque::new(),
        in_flight: VecDeque::new(),
        keys_per_burst: FEWEST_KEYS_LISTED,
        last_answer: Instant::now(),
        first_keys: HashMap::new(),
        collisions: Collisions::new(),
    };
    let outcome = pump.until_empty();
    if outcome.is_err() {
        pump.abandon();
    }
    outcome.map(|()| pump.collisions)
}

impl Pump<'_> {
    fn until_empty(&mut self) -> Result<()> {
        loop {
            let depth = if self.run.throttle.is_some() { 1 } else { self.pair.pace.bursts_in_flight() };
            if self.in_flight.len() < depth && self.send_burst(depth)? {
                continue;
            }
            if self.in_flight.is_empty() {
                return Ok(());
            }
            self.receive_burst()?;
        }
    }

    fn abandon(&mut self) {
        self.pair.source.node.disconnect();
        for step in self.in_flight.drain(..).flat_map(|burst| burst.steps) {
            if let Step::Migrate(batch) = step {
                self.progress.in_doubt.extend(batch.keys.into_iter().map(|(key, _)| key));
            }
        }
    }

    /// Sends the next burst. False if there is nothing to send until a reply comes.
    fn send_burst(&mut self, depth: usize) -> Result<bool> {
        let (mut steps, load) = self.pack_migrations();
        self.pack_lookahead(&mut steps, (depth + 1) * self.keys_per_burst);
        if steps.is_empty() {
            return Ok(false);
        }
        if load.migrates > 0 {
            self.make_room(load.bytes)?;
        }
        if let Some(throttle) = &self.run.throttle {
            throttle.admit(load.keys, || self.run.is_stopping());
        }
        // Bursts that arrive together run as one, and the source's clients wait for all of them.
        if let Some(last) = self.in_flight.back() {
            thread::sleep(
                self.pair
                    .pace
                    .predict(last.load.migrates, last.load.weight)
                    .saturating_sub(last.sent.elapsed()),
            );
        }
        let commands = self.commands(&steps, &load);
        self.in_flight.push_back(Burst { steps, load, sent: Instant::now() });
        self.pair.source.node.send(&commands)?;
        Ok(true)
    }

    fn pack_migrations(&mut self) -> (Vec<Step>, Load) {
        let per_migrate = self.run.options.keys_per_migrate.map_or(usize::MAX, usize::from);
        let per_burst = self
            .run
            .throttle
            .as_ref()
            .map_or(usize::MAX, |throttle| throttle.keys_in(THROTTLED_BURST) as usize)
            .min(self.most_unsized_keys());
        let big = self.pair.big_key_bytes();
        let (mut steps, mut load) = (Vec::new(), Load::default());
        while let Some(batch) =
            self.ready.front_mut().filter(|_| load.migrates < MOST_MIGRATES_PER_BURST && load.bytes < big)
        {
            let (pace, most) = (&self.pair.pace, per_migrate.min(batch.keys.len()));
            let whole: f64 = batch.keys.iter().take(most).map(|&(_, bytes)| weight_of(bytes)).sum();
            let stretched =
                Some(pace.stretched_capacity()).filter(|&stretched| load.migrates == 0 && whole <= stretched);
            let capacity = stretched.unwrap_or_else(|| pace.capacity(load.migrates + 1));
            let mut weight = load.weight;
            let fitting =
                batch.keys.iter().take(most.min(per_burst - load.keys)).take_while(|&&(_, bytes)| {
                    weight += weight_of(bytes);
                    weight <= capacity && bytes < big
                });
            let count = match fitting.count() {
                // A key that is too heavy for any burst travels alone.
                0 if load.migrates == 0 => 1,
                0 => break,
                // Splitting a slot costs one more MIGRATE, which a half-full burst is not worth.
                count if count < most && load.weight > capacity / 2.0 => break,
                count => count,
            };
            let keys: VecDeque<_> = batch.keys.drain(..count).collect();
            load.migrates += 1;
            load.keys += count;
            load.bytes = keys.iter().fold(load.bytes, |sum, &(_, bytes)| sum.saturating_add(bytes));
            load.weight += keys.iter().map(|&(_, bytes)| weight_of(bytes)).sum::<f64>();
            let slot = batch.slot;
            steps.push(Step::Migrate(Batch { slot, keys }));
            // A listing starts from the top, so the next must follow the last of these keys.
            if batch.keys.is_empty() {
                self.ready.pop_front();
                steps.push(Step::List { slot, expected: 0 });
            }
        }
        (steps, load)
    }

    /// Keeps about `wanted` keys sized, and as many again listed, ahead of the migrations.
    fn pack_lookahead(&mut self, steps: &mut Vec<Step>, wanted: usize) {
        let (mut sized, mut listed) = (key_count(&self.ready), key_count(&self.listed));
        for step in self.in_flight.iter().flat_map(|burst| &burst.steps) {
            match step {
                Step::Size(batch) => sized += batch.keys.len(),
                Step::List { expected, .. } => listed += expected,
                Step::Migrate(_) => {}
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

    fn make_room(&mut self, bytes: u64) -> Result<()> {
        let in_flight = self.in_flight.iter().map(|burst| burst.load.bytes);
        if !self.pair.memory.lacks_room(in_flight.fold(bytes, u64::saturating_add)) {
            return Ok(());
        }
        // What is under way ends first, or a stop would close slots by a count that it outdates.
        while !self.in_flight.is_empty() {
            self.receive_burst()?;
        }
        self.pair.memory.require_room(bytes, BUFFER_LIFE)
    }

    fn commands(&self, steps: &[Step], load: &Load) -> Vec<Cmd> {
        let delivery = self.pair.delivery(load.migrates, load.bytes);
        let mut commands = Vec::new();
        for step in steps {
            match step {
                Step::List { slot, .. } => {
                    commands.push(command!("CLUSTER", "GETKEYSINSLOT", slot, self.listing_size()))
                }
                Step::Size(batch) => {
                    commands.extend(batch.keys.iter().map(|(key, _)| command!("MEMORY", "USAGE", key)))
                }
                Step::Migrate(batch) => {
                    commands.push(self.pair.route.migrate(batch.keys.iter().map(|(key, _)| key), delivery))
                }
            }
        }
        commands
    }

    fn receive_burst(&mut self) -> Result<()> {
        // The burst stays in flight until all is read, so that a failure leaves its keys in doubt.
        let Some(burst) = self.in_flight.front() else { return Ok(()) };
        let migrate_timeout = self.pair.delivery(burst.load.migrates, burst.load.bytes).timeout;
        let source = &mut self.pair.source.node;
        let patience = source.timeouts().reply + migrate_timeout * 2;
        let mut replies = Vec::new();
        for step in &burst.steps {
            for _ in 0..if let Step::Size(batch) = step { batch.keys.len() } else { 1 } {
                match source.receive_within(patience)? {
                    Err(error) if !matches!(step, Step::Size(_)) && error.code() != Some("BUSYKEY") => {
                        return Err(error.into());
                    }
                    reply => replies.push(reply),
                }
            }
        }
        let Some(Burst { steps, load, sent }) = self.in_flight.pop_front() else { return Ok(()) };
        let began = self.last_answer.max(sent + self.pair.round_trip);
        self.last_answer = Instant::now();
        if load.migrates > 0 {
            self.pair.pace.record(
                load.migrates,
                load.weight,
                self.last_answer.saturating_duration_since(began),
            );
            self.keys_per_burst = load.keys.max(self.keys_per_burst * 7 / 8);
        }

        let mut replies = replies.into_iter();
        for step in steps {
            match step {
                Step::Size(batch) => self.accept_sizes(batch, &mut replies),
                Step::List { slot, .. } => {
                    let keys = self.pair.source.node.convert(replies.next().unwrap_or(Ok(Value::Nil)))?;
                    self.accept_listing(slot, keys)?;
                }
                Step::Migrate(Batch { slot, keys }) => match replies.next() {
                    Some(Ok(_)) => self.progress.count(slot, keys.len(), self.report),
                    _ => {
                        self.collisions.entry(slot).or_default().extend(keys.into_iter().map(|(key, _)| key))
                    }
                },
            }
        }
        Ok(())
    }

    fn accept_sizes(&mut self, mut batch: Batch, replies: &mut impl Iterator<Item = Reply>) {
        for ((key, bytes), reply) in batch.keys.iter_mut().zip(replies) {
            match reply {
                Ok(Value::Int(size)) => *bytes = size.unsigned_abs(),
                // A key that has gone since it was listed is redirected.
                Err(error) if error.is_unknown_command() || error.code() == Some("NOPERM") => {
                    self.pair.can_size_keys = false
                }
                _ => {}
            }
            if *bytes >= self.pair.big_key_bytes() {
                let node = self.pair.source.node.address().clone();
                (self.report)(Event::Notice(Notice::BigKey { key: key.clone(), bytes: *bytes, node }));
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
                    first.escape_ascii(),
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
