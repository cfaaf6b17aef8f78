//! Shares one node's time between its clients and all of our workers.

use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use super::ClusterNode;
use super::traffic::TrafficReader;
use crate::error::NodeError;
use crate::net::lock;
use crate::plan::slots::clients::{ClientMeter, Clients, Traffic};

/// The statistics are read soon after the start, and then at intervals that double up to the longest.
const FIRST_INTERVAL: Duration = Duration::from_millis(5);
const LONGEST_INTERVAL: Duration = Duration::from_millis(50);
/// How much of the time that a node was left alone counts towards the next pause.
const CREDIT: Duration = Duration::from_millis(5);
/// A longer wait was for a big key or a frozen node, and pausing in proportion would help nobody.
const LONGEST_CHARGE: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Source,
    /// It is charged with the whole of each MIGRATE, and works for about half of that.
    Target,
}

pub struct TimeShare {
    state: Arc<Mutex<State>>,
    /// From `--max-load`, as a fraction.
    cap: Option<f64>,
    /// Dropping it ends the thread that reads the statistics.
    _reading: Sender<()>,
}

struct State {
    /// `None` while the node shows no statistics.
    meter: Option<ClientMeter>,
    reader: TrafficReader,
    paid_until: Instant,
    quickest_reading: Duration,
}

impl TimeShare {
    /// Starts to watch a node's clients, on a connection of its own.
    pub fn start(
        node: &mut ClusterNode,
        mut reader: TrafficReader,
        cap: Option<f64>,
    ) -> Result<Self, NodeError> {
        let meter = reader.read(node)?.map(ClientMeter::new);
        let (started, mut node) = (Instant::now(), node.new_connection());
        let state = Arc::new(Mutex::new(State {
            meter,
            reader: reader.clone(),
            paid_until: started,
            quickest_reading: Duration::MAX,
        }));
        let (shared, (sender, ended)) = (state.clone(), mpsc::channel());
        let reading = thread::Builder::new().spawn(move || {
            let mut interval = FIRST_INTERVAL;
            while ended.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                interval = (interval * 2).min(LONGEST_INTERVAL);
                let asked = Instant::now();
                // A node that does not answer is left to the workers to find.
                let Ok(traffic) = reader.read(&mut node) else { continue };
                let State { meter, quickest_reading, .. } = &mut *lock(&shared);
                *quickest_reading = asked.elapsed().min(*quickest_reading);
                match (meter.as_mut(), traffic) {
                    (Some(meter), Some(traffic)) => meter.record(traffic, started.elapsed()),
                    _ => *meter = None,
                }
            }
        });
        lock(&state).meter.take_if(|_| reading.is_err());
        Ok(Self { state, cap, _reading: sender })
    }

    pub fn clients(&self) -> Clients {
        lock(&self.state).meter.as_ref().map_or(Clients::UNKNOWN, ClientMeter::clients)
    }

    /// The latest reading, which is up to one interval old.
    pub fn recent_traffic(&self) -> Option<Traffic> {
        lock(&self.state).meter.as_ref().map(ClientMeter::latest)
    }

    pub fn read_traffic(&self, node: &mut ClusterNode) -> Result<Option<Traffic>, NodeError> {
        let mut reader = lock(&self.state).reader.clone();
        reader.read(node)
    }

    /// The node's work for a connection since the last call. A `round_trip` that was measured at a busy moment
    /// would hide that work, so a quicker reading of the statistics replaces it.
    pub fn take_busy_time(&self, node: &mut ClusterNode, round_trip: Duration) -> Duration {
        node.take_busy_time(round_trip.min(lock(&self.state).quickest_reading))
    }

    /// The part of its time that we may be charged with. `None` where nothing limits it.
    fn limit(&self, side: Side, needed: f64) -> Option<f64> {
        let for_clients = self
            .clients()
            .our_share
            .map(|share| share.max(needed))
            .map(|share| if side == Side::Target { share * 2.0 } else { share });
        for_clients.into_iter().chain(self.cap).reduce(f64::min)
    }

    /// Counts `time` as taken from the node until `ended`. Gives the moment until which we must leave it alone,
    /// or `None` if nothing limits us.
    ///
    /// Clients do not hold us below the share that is `needed`; `--max-load` does.
    pub fn charge(&self, time: Duration, ended: Instant, side: Side, needed: f64) -> Option<Instant> {
        let (time, limit) = (time.min(LONGEST_CHARGE), self.limit(side, needed)?);
        let paid_until = &mut lock(&self.state).paid_until;
        let began = ended.checked_sub(time + CREDIT).unwrap_or(ended);
        *paid_until = (*paid_until).max(began) + time.div_f64(limit);
        Some(*paid_until)
    }

    /// Charges what a connection has taken of the node's time, and pauses for that. False if nothing limits us.
    pub fn give_way(&self, node: &mut ClusterNode, round_trip: Duration) -> bool {
        let until = self.charge(self.take_busy_time(node, round_trip), node.last_io(), Side::Source, 0.0);
        until.inspect(|until| thread::sleep(until.saturating_duration_since(Instant::now()))).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cap_of_a_tenth_makes_each_charge_last_ten_times_as_long() {
        let (began, time) = (Instant::now(), Duration::from_millis(20));
        let meter = Some(ClientMeter::new(Traffic::default()));
        let state =
            State { meter, reader: TrafficReader::default(), paid_until: began, quickest_reading: time };
        let share =
            TimeShare { state: Arc::new(Mutex::new(state)), cap: Some(0.1), _reading: mpsc::channel().0 };
        let charged = [Side::Source, Side::Target].map(|side| share.charge(time, began + time, side, 0.9));
        assert_eq!(
            charged.map(|until| (until.unwrap() - began).as_secs_f64().mul_add(1000.0, 0.5) as u64),
            [200, 400]
        );
    }
}
