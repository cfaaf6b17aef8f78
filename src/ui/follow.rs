//! The lines of `import --follow`.

use std::time::{Duration, Instant};

use indicatif::HumanCount;
use serde_json::json;

use super::Ui;
use crate::transfer::follow::{Event, Rescan, Status};

/// Without a terminal, a line this often takes the place of the spinner.
const LINE_EVERY: Duration = Duration::from_secs(2);

pub struct FollowDisplay<'a> {
    ui: &'a mut Ui,
    last_line: Instant,
    /// The worst since the last line.
    backlog: usize,
    lag: Duration,
}

impl Ui {
    pub fn watch_following(&mut self) -> FollowDisplay<'_> {
        self.keys_begin(None);
        FollowDisplay { ui: self, last_line: Instant::now(), backlog: 0, lag: Duration::ZERO }
    }

    fn record_following(&mut self, status: Status) {
        self.record(
            "keys",
            json!({ "imported": status.keys, "copies": status.copies, "deletions": status.deletions }),
        );
    }

    pub fn following_ends(&mut self, status: Status) {
        self.hide_progress();
        self.record_following(status);
        self.record("still_written", json!(status.is_still_written));
        if status.is_still_written {
            self.say(
                "[WARNING] The source is still being written to. Its later changes are not in the cluster.",
            );
        }
        self.say(format!(
            "[OK] The backlog is drained: {} keys, after {} copies and {} deletions.",
            status.keys, status.copies, status.deletions
        ));
    }
}

impl FollowDisplay<'_> {
    pub fn show(&mut self, event: &Event, status: Status) {
        match event {
            Event::Progress => self.progress(status),
            Event::Current => self.ui.say(format!(
                ">>> In sync with {} keys; following changes. Interrupt to finish.",
                status.keys
            )),
            Event::Retrying(cause) => {
                self.ui.say(format!("*** {cause}. Retrying, for up to --wait-timeout."))
            }
            Event::Abandoned => {
                self.ui.say("*** Following has ended, and the cluster may lack the source's changes.")
            }
            Event::Stopping if status.is_scanning => {
                self.ui.say(">>> Finishing the scan and the backlog. A second signal stops at once.")
            }
            Event::Stopping => self.ui.say(">>> Draining the backlog"),
            Event::Rescanning(cause) => self.ui.say(format!(
                "*** Scanning again, since {}.",
                match cause {
                    Rescan::Flush => "the source was flushed or reloaded",
                    Rescan::LostConnection => "a connection was lost",
                    Rescan::Overflow => "more keys changed than the backlog holds",
                    Rescan::SourceChanged => "the source's slots or masters changed",
                    Rescan::ClusterChanged =>
                        "a master of the cluster restarted, was flushed or replaced, or slots moved",
                    Rescan::Notifications => "the source's keyspace notifications were changed",
                    Rescan::QuietCommands => "the source ran commands that it does not announce",
                    Rescan::Streams => "a group changed in one of very many streams",
                }
            )),
        }
    }

    fn progress(&mut self, status: Status) {
        self.ui.record_following(status);
        let state = if status.is_scanning { "Scanning" } else { "Following" };
        let describe = |backlog: usize, lag: Duration| {
            format!(
                "{state}: {} keys, backlog {backlog}, lag {} ms",
                HumanCount(status.keys),
                lag.as_millis()
            )
        };
        self.ui.update_progress(status.keys, |_| describe(status.backlog, status.lag));
        (self.backlog, self.lag) = (self.backlog.max(status.backlog), self.lag.max(status.lag));
        if self.last_line.elapsed() >= LINE_EVERY && !self.ui.bar_replaces_lines() {
            self.ui.say(describe(std::mem::take(&mut self.backlog), std::mem::take(&mut self.lag)));
            self.last_line = Instant::now();
        }
    }
}
