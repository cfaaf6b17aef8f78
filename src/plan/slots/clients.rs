//! Judges from a node's command statistics how much room its clients need, and whether an open slot
//! could make their commands fail.

use std::time::Duration;

/// Our share of a node's time falls with its clients' demand: quickly to this, and then slowly to the least.
/// At these shares a move still ends before redis-cli's, and leaves clients as much as that does.
const FAIR_SHARE: f64 = 0.62;
pub const LEAST_SHARE: f64 = 0.36;
/// The demand at which we take the least, which is about 3,000 commands a second.
const FULL_DEMAND: f64 = 3.0;
/// The room left for each command. It is far more than a server needs, since a client that waits for
/// each reply sends only as many commands as we let through, and would never show its true demand.
const ROOM_PER_COMMAND: Duration = Duration::from_millis(1);
/// Health checks, which need no room: so many PINGs each second, so many other commands without keys, and a few at once.
const PINGS_OF_HEALTH_CHECKS: f64 = 1000.0;
const OTHER_COMMANDS_OF_HEALTH_CHECKS: f64 = 100.0;
const HEALTH_CHECKS_AT_ONCE: f64 = 8.0;
/// A demand below this is met by the gaps between our bursts.
const NEGLIGIBLE_DEMAND: f64 = 0.1;
/// Demand counts at once, and halves in this time.
const DEMAND_HALF_LIFE: Duration = Duration::from_millis(200);
/// Clients count as present for this long after their last command on a key.
const PRESENCE: Duration = Duration::from_secs(10);
/// How long a node that has run multi-key commands must be watched before we believe that nobody is there.
const LEAST_WATCH: Duration = Duration::from_millis(200);

/// Counts of what clients have run on a node. Our own commands are left out.
#[derive(Debug, Clone, Copy, Default)]
pub struct Traffic {
    pub key_commands: u64,
    pub pings: u64,
    pub other_commands: u64,
    /// Commands of the kinds that we send too, less all that we have sent. It is too low while ours are under way.
    pub commands_like_ours: i64,
    /// AUTH and SELECT, which are among those. Another node's MIGRATE sends them too, with its `restores`.
    pub greetings: u64,
    pub restores: u64,
    pub microseconds: u64,
    /// Commands that may take several keys, scripts among them, and TRYAGAIN replies.
    pub multi_key: u64,
    /// Our own are among these, and contain no command on a key.
    pub transactions: u64,
    /// Writes that may create or grow a key.
    pub stores: u64,
    /// Commands that came by an ASK redirection. Our own are among these.
    pub redirected: u64,
    /// Writes that may delete one key, and those that may delete any number.
    pub deletions: u64,
    pub bulk_deletions: u64,
    pub flushes: u64,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Clients {
    /// The part of the node's time that we may take. `None` where there is no need to hold back.
    pub our_share: Option<f64>,
    pub are_present: bool,
    /// Whether they may send commands that an open slot answers with TRYAGAIN.
    pub use_several_keys: bool,
}

impl Clients {
    /// What we assume of a node that shows no statistics: clients that get half of its time.
    pub const UNKNOWN: Self = Self { our_share: Some(0.5), are_present: true, use_several_keys: true };
}

/// Follows one node's [`Traffic`]. Times count from the first reading.
#[derive(Debug, Clone)]
pub struct ClientMeter {
    last: Traffic,
    last_at: Duration,
    /// The highest [`Traffic::commands_like_ours`] so far.
    most_like_ours: i64,
    /// The room that its clients should be left, as a multiple of the node's whole time.
    demand: f64,
    last_key_command_at: Option<Duration>,
    has_seen_several_keys: bool,
}

impl ClientMeter {
    pub fn new(first: Traffic) -> Self {
        Self {
            last: first,
            last_at: Duration::ZERO,
            most_like_ours: first.commands_like_ours,
            demand: 0.0,
            last_key_command_at: None,
            has_seen_several_keys: false,
        }
    }

    pub fn latest(&self) -> Traffic {
        self.last
    }

    pub fn record(&mut self, now: Traffic, at: Duration) {
        // After CONFIG RESETSTAT a count falls, which counts as no commands.
        let new = |count: fn(&Traffic) -> u64| count(&now).saturating_sub(count(&self.last)) as f64;
        let (key_commands, seconds) =
            (new(|it| it.key_commands), at.saturating_sub(self.last_at).as_secs_f64());
        let of_migrates = if now.restores > self.last.restores { new(|it| it.greetings) } else { 0.0 };
        let like_ours =
            now.commands_like_ours.saturating_sub(self.most_like_ours).max(0) as f64 - of_migrates;
        self.most_like_ours = self.most_like_ours.max(now.commands_like_ours);
        let beyond = |commands: f64, per_second: f64| {
            (commands - per_second * seconds - HEALTH_CHECKS_AT_ONCE).max(0.0)
        };
        let commands = key_commands
            + beyond(new(|it| it.pings), PINGS_OF_HEALTH_CHECKS)
            + beyond(new(|it| it.other_commands) + like_ours.max(0.0), OTHER_COMMANDS_OF_HEALTH_CHECKS);
        let room = commands * ROOM_PER_COMMAND.as_secs_f64() + new(|it| it.microseconds) * 2e-6;
        let remembered = self.demand * 0.5f64.powf(seconds / DEMAND_HALF_LIFE.as_secs_f64());
        self.demand = (room / seconds.max(1e-3)).clamp(remembered, FULL_DEMAND);
        self.has_seen_several_keys |=
            new(|it| it.multi_key) > 0.0 || (key_commands > 0.0 && new(|it| it.transactions) > 0.0);
        self.last_key_command_at = if key_commands > 0.0 { Some(at) } else { self.last_key_command_at };
        (self.last, self.last_at) = (now, at);
    }

    pub fn clients(&self) -> Clients {
        let are_present = match self.last_key_command_at {
            Some(at) => self.last_at.saturating_sub(at) < PRESENCE,
            // One reading shows only that there have been clients at some time.
            None => self.last_at.is_zero() && self.last.key_commands > 0,
        };
        let ever_used_several =
            self.last.key_commands > 0 && (self.last.multi_key > 0 || self.last.transactions > 0);
        let floor = FAIR_SHARE - (FAIR_SHARE - LEAST_SHARE) * self.demand / FULL_DEMAND;
        Clients {
            our_share: (self.demand >= NEGLIGIBLE_DEMAND).then(|| (1.0 - self.demand).max(floor)),
            are_present,
            use_several_keys: self.has_seen_several_keys
                || (ever_used_several && (are_present || self.last_at < LEAST_WATCH)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STEP: Duration = Duration::from_millis(50);

    /// Takes `steps` more readings, each changed by `change`.
    fn watch(meter: &mut ClientMeter, steps: u32, change: impl Fn(&mut Traffic)) -> Clients {
        for _ in 0..steps {
            let mut now = meter.latest();
            change(&mut now);
            meter.record(now, meter.last_at + STEP);
        }
        meter.clients()
    }

    #[test]
    fn our_share_follows_the_clients_and_a_health_check_is_no_client() {
        let mut meter = ClientMeter::new(Traffic::default());
        let pinged = watch(&mut meter, 9, |it| it.pings += 50);
        assert_eq!(pinged, Clients { our_share: None, are_present: false, use_several_keys: false });
        let share = watch(&mut meter, 1, |it| it.key_commands += 10).our_share.unwrap();
        assert!((share - 0.8).abs() < 1e-9, "{share}");
        // A client that gets one command through for each of our bursts.
        assert!(watch(&mut meter, 1, |it| it.key_commands += 40).our_share.unwrap() < FAIR_SHARE);
        assert_eq!(watch(&mut meter, 1, |it| it.key_commands += 400).our_share, Some(LEAST_SHARE));
        assert_eq!(watch(&mut meter, 30, |_| {}), Clients { are_present: true, ..pinged });
        assert_eq!(watch(&mut meter, 200, |it| *it = Traffic::default()), pinged);
    }

    #[test]
    fn any_client_counts_and_our_own_commands_under_way_do_not() {
        let share =
            |change: fn(&mut Traffic)| watch(&mut ClientMeter::new(Traffic::default()), 4, change).our_share;
        assert_eq!(share(|it| it.pings += 400), Some(LEAST_SHARE));
        assert_eq!(share(|it| it.other_commands += 400), Some(LEAST_SHARE));
        assert_eq!(share(|it| it.commands_like_ours += 400), Some(LEAST_SHARE));
        assert_eq!(share(|it| it.commands_like_ours = -8000 - it.commands_like_ours), None);
        let migrates = |it: &mut Traffic| {
            (it.commands_like_ours, it.greetings, it.restores) =
                (it.commands_like_ours + 400, it.greetings + 400, it.restores + 9)
        };
        assert_eq!(share(migrates), None);
    }

    #[test]
    fn past_multi_key_commands_count_until_the_node_is_seen_idle_and_new_ones_for_good() {
        let mut meter = ClientMeter::new(Traffic { key_commands: 9, multi_key: 1, ..Traffic::default() });
        assert!(watch(&mut meter, 1, |_| {}).use_several_keys);
        assert!(!watch(&mut meter, 5, |it| it.transactions += 1).use_several_keys);
        assert!(watch(&mut meter, 1, |it| it.key_commands += 1).use_several_keys);
        assert!(!watch(&mut meter, 300, |_| {}).use_several_keys);
        watch(&mut meter, 1, |it| it.multi_key += 1);
        assert!(watch(&mut meter, 300, |_| {}).use_several_keys);
    }
}
