//! `--max-load` for the commands that read and write keys.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::net::lock;
use crate::node::ClusterNode;
use crate::topology::Address;

/// A longer wait was for a frozen node, and pausing in proportion would help nobody.
const LONGEST_CHARGE: Duration = Duration::from_millis(200);

/// Its clones share one account for each server.
#[derive(Clone)]
pub struct LoadCap {
    share: f64,
    round_trip: Duration,
    paid_until: Arc<Mutex<HashMap<Address, Instant>>>,
}

impl LoadCap {
    pub fn new(share: f64, round_trip: Duration) -> Self {
        Self { share, round_trip, paid_until: Arc::default() }
    }

    /// Sleeps until the time that the connection has waited for its server is no more than our share.
    pub fn give_way(&self, node: &mut ClusterNode) {
        let (ended, time) = (node.last_io(), node.take_busy_time(self.round_trip).min(LONGEST_CHARGE));
        let began = ended.checked_sub(time).unwrap_or(ended);
        let until = {
            let mut accounts = lock(&self.paid_until);
            let paid_until = accounts.entry(node.address().clone()).or_insert(began);
            *paid_until = began.max(*paid_until) + time.div_f64(self.share);
            *paid_until
        };
        std::thread::sleep(until.saturating_duration_since(Instant::now()));
    }
}
