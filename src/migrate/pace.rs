//! Sizes bursts and windows from measured time. Nothing here does I/O.

use std::time::Duration;

use crate::topology::{SlotKeys, SlotSet};

/// A key weighs 1, and 1 more for each this many bytes: about the same work for a server.
const BYTES_PER_WEIGHT: f64 = 1024.0;
/// However slow the servers seem, a burst carries this much, so that noise cannot stall a move.
const LEAST_WEIGHT: f64 = 16.0;
/// How much of the measurements so far each new one keeps.
const MEMORY: f64 = 0.8;
const MOST_BURSTS_IN_FLIGHT: usize = 32;
/// What a unit of weight is taken to cost before the first burst, in seconds.
const FIRST_COST: f64 = 10e-6;
/// The servers' work to open a slot and hand it over, in seconds. Each rewrites its nodes.conf.
const MARKING_COST: f64 = 500e-6;
/// The round trips for which a slot is open besides those of its keys.
const MARKING_ROUND_TRIPS: f64 = 3.0;
/// redis-cli lists and moves this many keys at a time, of one slot at a time.
const REDIS_CLI_BATCH: usize = 10;
/// Slots with few keys may stay open for this multiple of the time that the marking alone takes. Opened one by
/// one, they would move no faster than under redis-cli, and slower once we pause.
const LEAST_NARROW_AGE: f64 = 2.0;
/// How long redis-cli leaves the source to its clients for each slot, besides the round trips of its keys, in seconds.
const REDIS_CLI_SLOT_PAUSE: f64 = 0.9e-3;
const MOST_NARROW_SLOTS: usize = 32;
/// A batch's bounds fall no lower than this part of the first one's. Beyond that, its size is hardly
/// what makes it slow, and smaller batches would only pay the same price more often.
const LEAST_SHARE: f64 = 1.0 / 16.0;

pub fn weight_of(bytes: u64) -> f64 {
    1.0 + bytes as f64 / BYTES_PER_WEIGHT
}

/// The cost of a MIGRATE without its keys, from the time that a trial with one key of this size took.
pub fn cost_of_migrate(trial: Duration, bytes: u64) -> Duration {
    trial.saturating_sub(Duration::from_secs_f64(weight_of(bytes) * FIRST_COST))
}

/// Models a burst's time on the source as a cost per MIGRATE plus a cost per unit of weight.
#[derive(Debug, Clone)]
pub struct BurstPace {
    stall: f64,
    round_trip: f64,
    per_migrate: f64,
    recent_time: f64,
    recent_weight: f64,
    /// Bursts at most double, since the first keys say little about the rest.
    ceiling: f64,
    typical_time: f64,
    quickest_marking: Option<f64>,
    /// What opening and handing over one slot usually takes. On a starved machine that is far above the quickest.
    usual_marking: f64,
    /// What each slot adds to that. Valkey hands over one at a time.
    marking_per_slot: f64,
}

impl BurstPace {
    /// Starts with small bursts. `round_trip` is ours to the source; `per_migrate` is the source's to the
    /// target.
    pub fn new(stall: Duration, round_trip: Duration, per_migrate: Duration) -> Self {
        Self {
            // A client that arrives during one burst is answered after the next, which is queued already.
            stall: stall.as_secs_f64() / 2.0,
            round_trip: round_trip.as_secs_f64(),
            per_migrate: per_migrate.as_secs_f64(),
            recent_time: 0.0,
            recent_weight: 0.0,
            ceiling: LEAST_WEIGHT,
            typical_time: stall.as_secs_f64(),
            quickest_marking: None,
            usual_marking: 0.0,
            marking_per_slot: 0.0,
        }
    }

    fn per_weight(&self) -> f64 {
        if self.recent_weight > 0.0 { (self.recent_time / self.recent_weight).max(1e-8) } else { FIRST_COST }
    }

    /// The weight that a burst may carry.
    fn capacity(&self) -> f64 {
        // On a slow link even one key overruns the stall. Small batches would only repeat that cost.
        ((self.stall - self.per_migrate).max(self.per_migrate) / self.per_weight())
            .clamp(LEAST_WEIGHT, self.ceiling)
    }

    /// How many of a slot's keys, which have these weights, the next burst carries. A key that is too heavy for any
    /// burst travels alone.
    pub fn keys_in_burst(&self, weights: impl Iterator<Item = f64>) -> usize {
        // To spare a slot a second MIGRATE, a burst may take the whole stall. On a busy machine that MIGRATE would
        // cost about as much, and make keys seem slower still.
        let capacity = self.capacity();
        let stretched = (capacity + self.stall / self.per_weight()).min(self.ceiling);
        let (mut sum, mut fitting, mut all) = (0.0, 0, 0);
        for weight in weights {
            (sum, all) = (sum + weight, all + 1);
            if sum > stretched {
                return fitting.max(1);
            }
            fitting += usize::from(sum <= capacity);
        }
        all
    }

    /// How many slots to open together where an open slot hurts clients: as many as stay open for about as long
    /// as each would under redis-cli, and at least one. `slots` are each one's keys and their weight.
    pub fn narrow_opening(&self, slots: impl Iterator<Item = (usize, f64)>) -> usize {
        let marking = (MARKING_COST + MARKING_ROUND_TRIPS * self.round_trip).max(self.usual_marking);
        let (mut together, mut one_by_one) = (marking, 0.0);
        let fits = |&(position, (keys, weight)): &(usize, (usize, f64))| {
            let on_keys = self.per_weight() * weight;
            together += on_keys + (weight / self.capacity()).ceil() * (self.round_trip + self.per_migrate);
            one_by_one += marking + on_keys + self.redis_cli_batches(keys);
            let with_marks = together + self.marking_per_slot * position as f64;
            position == 0
                || with_marks <= (one_by_one / (position + 1) as f64).max(LEAST_NARROW_AGE * marking)
        };
        slots.take(MOST_NARROW_SLOTS).enumerate().take_while(fits).count()
    }

    /// Notes how long it took to open slots and to hand them over, without their keys. A slow disk, or Valkey's wait
    /// for its replicas, makes that far longer than the round trips.
    pub fn record_marking(&mut self, slots: usize, took: Duration) {
        let took = took.as_secs_f64();
        let quickest = *self.quickest_marking.insert(took.min(self.quickest_marking.unwrap_or(took)));
        // One pause must neither widen nor shrink the next dozen openings. A long time for several slots may be
        // due to their number, and would make openings grow without end.
        let usual = self.usual_marking.max(quickest);
        let sample = took.min(if slots == 1 { usual * 3.0 } else { usual });
        self.usual_marking = usual * MEMORY + sample * (1.0 - MEMORY);
        let per_slot = ((took - usual) / slots.max(1) as f64).clamp(0.0, usual / 2.0);
        self.marking_per_slot = self.marking_per_slot * MEMORY + per_slot * (1.0 - MEMORY);
    }

    /// The time that redis-cli would spend on listing and sending this many keys, besides the keys' own.
    fn redis_cli_batches(&self, keys: usize) -> f64 {
        keys.div_ceil(REDIS_CLI_BATCH) as f64 * (2.0 * self.round_trip + self.per_migrate)
    }

    /// The share of the source's time that redis-cli would take for these slots, and with which they move no slower.
    /// With large values that is most of it.
    pub fn share_to_keep_up(&self, slots: impl Iterator<Item = (usize, f64)>) -> f64 {
        let add = |(on_keys, pauses): (f64, f64), (keys, weight): (usize, f64)| {
            let round_trips = 2 * keys.div_ceil(REDIS_CLI_BATCH);
            (
                on_keys + self.per_weight() * weight + if keys > 0 { self.per_migrate } else { 0.0 },
                pauses + REDIS_CLI_SLOT_PAUSE + self.round_trip * round_trips as f64,
            )
        };
        let (on_keys, pauses) = slots.fold((0.0, f64::MIN_POSITIVE), add);
        on_keys / (on_keys + pauses)
    }

    /// How long to wait after a burst of this weight before the next is sent.
    pub fn predict(&self, weight: f64) -> Duration {
        Duration::from_secs_f64((self.per_migrate + self.per_weight() * weight).min(self.round_trip))
    }

    pub fn record(&mut self, weight: f64, took: Duration) {
        let took = took.as_secs_f64();
        let mut for_keys = (took - self.per_migrate).max(took / 16.0);
        if self.recent_weight > 0.0 {
            // One pause, ours or the server's, must not shrink the next dozen bursts.
            for_keys = for_keys.min((self.per_weight() * weight).max(self.stall / 4.0) * 3.0);
        }
        self.recent_time = self.recent_time * MEMORY + for_keys;
        self.recent_weight = self.recent_weight * MEMORY + weight;
        self.ceiling = self.ceiling.max(weight * 2.0);
        self.typical_time = self.typical_time * MEMORY + took * (1.0 - MEMORY);
    }

    /// How many bursts to send ahead. Enough to keep the source busy while we read one reply and send the
    /// next burst.
    pub fn bursts_in_flight(&self) -> usize {
        ((self.round_trip / self.typical_time).ceil() as usize)
            .saturating_add(1)
            .clamp(2, MOST_BURSTS_IN_FLIGHT)
    }
}

/// Bounds a batch of slots by count and by keys, and adapts both so that one takes about `age`.
#[derive(Debug, Clone)]
pub struct BatchPace {
    age: Duration,
    most_slots: f64,
    least_slots: f64,
    least_keys: f64,
    slots: f64,
    keys: f64,
}

impl BatchPace {
    pub fn new(age: Duration, first_slots: usize, most_slots: usize, first_keys: u64) -> Self {
        let (slots, keys) = (first_slots as f64, first_keys as f64);
        let [least_slots, least_keys] = [slots, keys].map(|first| (first * LEAST_SHARE).max(1.0));
        Self { age, most_slots: most_slots as f64, least_slots, least_keys, slots, keys }
    }

    /// The lowest slots of `left` that fit, and always at least one.
    pub fn next(&self, left: &SlotSet, counts: &SlotKeys) -> SlotSet {
        let mut keys = 0.0;
        let fits = |&(position, slot): &(usize, _)| {
            keys += counts.get(&slot).copied().unwrap_or(0) as f64;
            position == 0 || (keys <= self.keys && (position as f64) < self.slots)
        };
        left.iter().enumerate().take_while(fits).map(|(_, slot)| slot).collect()
    }

    /// Adapts the bounds to a finished batch. `overhead` is the part of `took` that was not spent on keys,
    /// such as waiting for a replica. The keys get at least as long, whatever the age.
    pub fn record(&mut self, slots: usize, keys: u64, took: Duration, overhead: Duration) {
        let scale = (self.age.max(overhead * 2).as_secs_f64() / took.as_secs_f64()).clamp(0.25, 4.0);
        // A quick batch says nothing against a bound that it did not reach.
        let adapt = |bound: f64, used: f64| if scale < 1.0 { used * scale } else { bound.max(used * scale) };
        self.slots = adapt(self.slots, slots as f64).max(self.least_slots).min(self.most_slots);
        if keys > 0 {
            self.keys = adapt(self.keys, keys as f64).max(self.least_keys);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::SlotKeys;

    const MS: Duration = Duration::from_millis(1);

    /// Lets the pace meet a source with these costs, and gives the time of the last burst.
    fn settle(pace: &mut BurstPace, per_migrate: Duration, per_weight: Duration) -> f64 {
        let mut took = Duration::ZERO;
        for _ in 0..60 {
            let weight = pace.capacity();
            took = per_migrate + per_weight.mul_f64(weight);
            pace.record(weight, took);
        }
        took.as_secs_f64() * 1000.0
    }

    #[test]
    fn two_bursts_come_to_last_the_stall_as_values_change() {
        let mut pace = BurstPace::new(4 * MS, MS / 20, MS / 10);
        for per_weight in [MS / 200, MS / 20, MS / 1000] {
            assert!((settle(&mut pace, MS / 10, per_weight) - 2.0).abs() < 0.05);
        }
        assert_eq!(pace.bursts_in_flight(), 2);
    }

    #[test]
    fn a_slow_link_gets_full_batches_and_overlapping_bursts() {
        let mut pace = BurstPace::new(2 * MS, 10 * MS, 10 * MS);
        assert!((settle(&mut pace, 10 * MS, MS / 200) - 20.0).abs() < 0.5);

        assert_eq!(pace.bursts_in_flight(), 2);
    }

    #[test]
    fn more_slots_open_together_where_they_are_empty_or_round_trips_are_slow() {
        let opening = |round_trip, keys| {
            let mut pace = BurstPace::new(2 * MS, round_trip, MS / 10);
            settle(&mut pace, MS / 10, MS / 100);
            pace.narrow_opening(std::iter::repeat((keys, keys as f64)))
        };
        assert_eq!([0, 1, 60, 100_000].map(|keys| opening(MS / 20, keys)), [MOST_NARROW_SLOTS, 4, 2, 2]);
        assert!(opening(20 * MS, 60) > 10);
    }

    #[test]
    fn openings_widen_where_one_slot_is_usually_slow_to_mark_but_not_where_each_adds_to_that() {
        let last_opening = |marking: fn(usize) -> Duration| {
            let mut pace = BurstPace::new(2 * MS, MS / 20, MS / 10);
            settle(&mut pace, MS / 10, MS / 50);
            pace.record_marking(1, MS);
            let mut open = || {
                let slots = pace.narrow_opening(std::iter::repeat((60, 60.0)));
                pace.record_marking(slots, marking(slots));
                slots
            };
            (0..100).map(|_| open()).last().unwrap()
        };
        assert!(last_opening(|_| 8 * MS) > 1);
        assert_eq!(last_opening(|slots| MS * slots as u32), 1);
    }

    #[test]
    fn only_large_values_need_most_of_the_sources_time_to_keep_up() {
        let mut pace = BurstPace::new(2 * MS, MS / 20, MS / 10);
        settle(&mut pace, MS / 10, MS / 100);
        let share = |bytes| pace.share_to_keep_up([(60, 60.0 * weight_of(bytes))].into_iter());
        assert!(
            share(100) < crate::plan::slots::clients::LEAST_SHARE && share(100_000) > 0.9,
            "{} {}",
            share(100),
            share(100_000)
        );
    }

    #[test]
    fn a_large_key_in_the_trial_is_not_taken_for_a_slow_link() {
        assert_eq!(cost_of_migrate(MS, 100 << 10), Duration::ZERO);
        assert_eq!(cost_of_migrate(11 * MS, 99 << 10), 10 * MS);
    }

    #[test]
    fn a_batch_is_bounded_by_slots_keys_and_age() {
        let counts: SlotKeys = SlotSet::all().iter().take(100).map(|slot| (slot, 10)).collect();
        let mut pace = BatchPace::new(100 * MS, 32, 64, 200);
        assert_eq!(pace.next(&SlotSet::all(), &counts).len(), 20);
        assert_eq!(pace.next(&SlotSet::all(), &SlotKeys::new()).len(), 32);
        pace.record(20, 200, 200 * MS, MS);
        assert_eq!(pace.next(&SlotSet::all(), &counts).len(), 10);
        pace.record(1, 1, 900 * MS, MS);
        assert_eq!(pace.next(&SlotSet::all(), &counts).len(), 1);
    }

    #[test]
    fn a_cost_that_every_batch_has_does_not_shrink_them_to_one_slot() {
        let counts: SlotKeys = SlotSet::all().iter().map(|slot| (slot, 1)).collect();
        for (known_overhead, expected) in [(300 * MS, 299..=300), (Duration::ZERO, 4..=5)] {
            let mut pace = BatchPace::new(250 * MS, 64, 512, 2000);
            for _ in 0..50 {
                let slots = pace.next(&SlotSet::all(), &counts).len();
                pace.record(slots, slots as u64, (300 + slots as u32) * MS, known_overhead);
            }
            let slots = pace.next(&SlotSet::all(), &counts).len();
            assert!(expected.contains(&slots), "{slots}");
        }
    }
}
