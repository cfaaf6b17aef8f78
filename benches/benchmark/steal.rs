//! The CPU time that a virtual machine's host gave to others.

const STEAL_COLUMN: usize = 7;

pub struct HostTime {
    stolen: f64,
    total: f64,
}

impl HostTime {
    pub fn now() -> Self {
        let stat = std::fs::read_to_string("/proc/stat").unwrap();
        // The later columns count guests' time a second time.
        let columns = stat.split_whitespace().skip(1).take(STEAL_COLUMN + 1);
        let ticks: Vec<f64> = columns.map(|ticks| ticks.parse().unwrap()).collect();
        Self { stolen: ticks[STEAL_COLUMN], total: ticks.iter().sum() }
    }

    pub fn percent_stolen_since(&self, earlier: &Self) -> f64 {
        100.0 * (self.stolen - earlier.stolen) / (self.total - earlier.total).max(1.0)
    }
}
