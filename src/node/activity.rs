//! Measures a node's load from its counters, SLOT-STATS and HOTKEYS. None of that slows it as MONITOR would.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use redis::{FromRedisValue, Value};

use super::slot_stats::{SlotStats, slot_stats_command};
use super::{ClusterNode, Info};
use crate::error::NodeError;
use crate::net::command;
use crate::topology::{Activity, Capability, HotKeys, Missing, Rates, Slot, SlotUsage, Usage};

/// A collection ends by itself this long after we mean to end it, in case we are killed.
const SPARE_SECONDS: u64 = 5;

type Collection = HashMap<String, Value>;

/// A node's running totals at one moment.
pub struct Counters {
    at: Instant,
    run_id: Option<String>,
    /// Commands, seconds of CPU, bytes in and bytes out.
    totals: [f64; 4],
}

impl Counters {
    pub fn seconds_since(&self, before: &Self) -> f64 {
        (self.at - before.at).as_secs_f64().max(f64::MIN_POSITIVE)
    }

    pub fn rates_since(&self, before: &Self) -> Result<Rates, Missing> {
        let rates = [0, 1, 2, 3].map(|it| (self.totals[it] - before.totals[it]) / self.seconds_since(before));
        let [operations, cpu, bytes_in, bytes_out] = rates;
        let is_whole =
            self.run_id == before.run_id && rates.iter().all(|rate| rate.is_finite() && *rate >= 0.0);
        if is_whole { Ok(Rates { operations, cpu, bytes_in, bytes_out }) } else { Err(Missing::Reset) }
    }
}

impl ClusterNode {
    /// Measures for as long as `sleep` takes, which is `time` at most. It asks for `top` keys.
    pub fn activity(&mut self, time: Duration, top: usize, sleep: impl Fn()) -> Result<Activity, NodeError> {
        // The slots' figures are a large reply, which stays outside the time that the counters cover.
        let slots_before = self.slot_usage()?;
        let collection = self.start_collection(time, top)?;
        let before = self.counters()?;
        sleep();
        let after = self.counters()?;
        let keys = collection.map_or_else(|why| Ok(Err(why)), |started| self.end_collection(started))?;
        let (slots, rates) = (self.slot_usage()?, after.rates_since(&before));
        Ok(Activity {
            release: self.capabilities()?,
            seconds: after.seconds_since(&before),
            slots: slots_before.and_then(|before| Ok(Usage::between(&before, &rates.and(slots)?))),
            rates,
            keys,
        })
    }

    pub fn counters(&mut self) -> Result<Counters, NodeError> {
        let sections: Vec<Info> = self.query_all(&["stats", "cpu"].map(|it| command!("INFO", it)))?;
        let at = Instant::now();
        let number = |name: &str| sections.iter().find_map(|section| section.get::<f64>(name));
        // I/O threads spin while they wait, so the process's time says little where there are any.
        let cpu = |suffix| {
            Some(number(&format!("used_cpu_sys{suffix}"))? + number(&format!("used_cpu_user{suffix}"))?)
        };
        let totals = [
            number("total_commands_processed"),
            cpu("_main_thread").or_else(|| cpu("")),
            number("total_net_input_bytes"),
            number("total_net_output_bytes"),
        ];
        let run_id = self.identity()?.text("run_id").map(str::to_owned);
        Ok(Counters { at, run_id, totals: totals.map(|total| total.unwrap_or(f64::NAN)) })
    }

    /// What each of its slots has taken since the statistics began.
    pub fn slot_usage(&mut self) -> Result<Result<SlotUsage, Missing>, NodeError> {
        if !self.has(Capability::SlotStats)? {
            return Ok(Err(Missing::Unsupported));
        }
        let Some(rows) = self.optional::<SlotStats>(slot_stats_command())? else {
            return Ok(Err(Missing::Denied));
        };
        let row = |(slot, figures): (usize, HashMap<String, u64>)| {
            let bytes = figures.get("network-bytes-in")?.saturating_add(*figures.get("network-bytes-out")?);
            Some((Slot::new(slot)?, Usage { microseconds: *figures.get("cpu-usec")?, bytes }))
        };
        Ok(rows.into_iter().map(row).collect::<Option<_>>().ok_or(Missing::Off))
    }

    /// Starts to collect hot keys, and gives the server's time for that. A node has one collection.
    fn start_collection(
        &mut self,
        time: Duration,
        top: usize,
    ) -> Result<Result<Option<u64>, Missing>, NodeError> {
        if !self.has(Capability::HotKeys)? {
            return Ok(Err(Missing::Unsupported));
        }
        if self.is_read_only() {
            return Ok(Err(Missing::Skipped));
        }
        let seconds = time.as_secs() + SPARE_SECONDS;
        match self
            .run(command!("HOTKEYS", "START", "METRICS", 2, "CPU", "NET", "COUNT", top, "DURATION", seconds))
        {
            Ok(()) => Ok(self.collection()?.map(|it| start_of(&it)).ok_or(Missing::Denied)),
            Err(error) if error.refusal().is_some_and(|text| text.contains("in progress")) => {
                Ok(Err(Missing::InUse))
            }
            Err(error) if error.refusal().is_some() => Ok(Err(Missing::Denied)),
            Err(error) => Err(error),
        }
    }

    fn collection(&mut self) -> Result<Option<Collection>, NodeError> {
        let reply = self.optional::<Option<Vec<Collection>>>(command!("HOTKEYS", "GET"))?;
        Ok(reply.flatten().and_then(|mut all| all.pop()))
    }

    fn end_collection(&mut self, started: Option<u64>) -> Result<Result<HotKeys, Missing>, NodeError> {
        let Some(mut collection) = self.collection()?.filter(|it| start_of(it) == started) else {
            return Ok(Err(Missing::Reset));
        };
        // If these are denied, it ends by itself.
        self.pipeline(&["STOP", "RESET"].map(|it| command!("HOTKEYS", it)))?;
        let mut list =
            |name| collection.remove(name).and_then(|it| Vec::from_redis_value(it).ok()).unwrap_or_default();
        Ok(Ok(HotKeys { microseconds: list("by-cpu-time-us"), bytes: list("by-net-bytes") }))
    }
}

fn start_of(collection: &Collection) -> Option<u64> {
    u64::from_redis_value_ref(collection.get("collection-start-time-unix-ms")?).ok()
}
