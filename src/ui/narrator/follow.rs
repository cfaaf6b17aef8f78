//! Shows how far `import --follow` is.

use std::time::{Duration, Instant};

use indicatif::HumanCount;
use serde::Serialize;

use crate::transfer::{FollowStatus, Rescan};
use crate::ui::{Report, Ui};

/// Without a terminal, a line this often takes the place of the spinner.
const LINE_EVERY: Duration = Duration::from_secs(2);

#[derive(Serialize)]
struct Copies {
    keys: Counts,
    /// Known only at the end.
    #[serde(skip_serializing_if = "Option::is_none")]
    still_written: Option<bool>,
}

#[derive(Serialize)]
struct Counts {
    imported: u64,
    copies: u64,
    deletions: u64,
}

impl Report for Copies {}

pub fn show_counts(
    ui: &mut Ui,
    FollowStatus { keys, copies, deletions, .. }: FollowStatus,
    still_written: Option<bool>,
) {
    ui.show(&Copies { keys: Counts { imported: keys, copies, deletions }, still_written });
}

pub fn describe_rescan(cause: Rescan) -> &'static str {
    match cause {
        Rescan::Flush => "the source was flushed or reloaded",
        Rescan::LostConnection => "a connection was lost",
        Rescan::Overflow => "more keys changed than the backlog holds",
        Rescan::SourceChanged => "the source's slots or masters changed",
        Rescan::ClusterChanged => {
            "a master of the cluster restarted, was flushed or replaced, or slots moved"
        }
        Rescan::Notifications => "the source's keyspace notifications were changed",
        Rescan::QuietCommands => "the source ran commands that it does not announce",
    }
}

#[derive(Default)]
pub struct FollowLines {
    last_line: Option<Instant>,
    /// The worst since the last line.
    backlog: usize,
    lag: Duration,
}

impl FollowLines {
    pub fn progress(&mut self, ui: &mut Ui, status: FollowStatus) {
        show_counts(ui, status, None);
        let state = match status {
            FollowStatus { is_unlinked: true, .. } => "Waiting for the source's master",
            FollowStatus { is_scanning: true, .. } => "Scanning",
            _ => "Following",
        };
        let describe = |backlog: usize, lag: Duration| {
            format!(
                "{state}: {} keys, backlog {backlog}, lag {} ms",
                HumanCount(status.keys),
                lag.as_millis()
            )
        };
        ui.update_progress(status.keys, |_| describe(status.backlog, status.lag));
        (self.backlog, self.lag) = (self.backlog.max(status.backlog), self.lag.max(status.lag));
        if self.last_line.get_or_insert_with(Instant::now).elapsed() >= LINE_EVERY && !ui.bar_replaces_lines()
        {
            ui.line(describe(std::mem::take(&mut self.backlog), std::mem::take(&mut self.lag)));
            self.last_line = Some(Instant::now());
        }
    }
}
