//! Shows slots moving. However many moves run at once, every line is whole and in the plan's order.

use indicatif::HumanBytes;
use serde_json::json;

use super::progress::keys_and_rate;
use super::{Ui, key_text};
use crate::cli::Dialect;
use crate::error::Guard;
use crate::migrate::{Engine, Event, MoveOptions, Notice, Unfinished};
use crate::node::{Evictions, SlotKeys};
use crate::plan::Move;
use crate::topology::{JobApi, Slot, Snapshot};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MoveStyle {
    /// A line for each slot, with a dot for each key.
    PerSlot,
    /// A heading for each move, then a line with a `#` for each slot.
    PerMove,
}

#[derive(Default)]
struct Row {
    route: String,
    slots: usize,
    is_started: bool,
    is_finished: bool,
    has_heading: bool,
    hashes_due: usize,
}

pub struct MoveDisplay<'a> {
    ui: &'a mut Ui,
    style: MoveStyle,
    rows: Vec<Row>,
    /// The first row that is not printed in full.
    current: usize,
    /// Held back while a line of `#` is unfinished.
    notices: Vec<String>,
    slots_moved: usize,
    keys_moved: u64,
}

pub fn route(snapshot: &Snapshot, step: &Move) -> String {
    format!("from {} to {}", snapshot.label(step.source), snapshot.label(step.target))
}

pub fn heading(slots: usize, route: &str) -> String {
    format!("Moving {slots} slots {route}")
}

fn slot_line(slot: Slot, route: &str, keys: u64) -> String {
    // More dots than any real slot has keys would only be a server's way to exhaust our memory.
    format!("Moving slot {slot} {route}: {}", ".".repeat(keys.min(1 << 24) as usize))
}

/// The options by which a move was asked to spare its cluster, or to bear with it.
fn pace_options(options: &MoveOptions) -> Vec<String> {
    let stall = Some(options.max_stall).filter(|&stall| stall != MoveOptions::DEFAULT_MAX_STALL);
    let lasting = options.allowed.guards().filter(|guard| matches!(guard, Guard::Memory | Guard::Msetex));
    let given = [
        ("--max-keys-per-second", options.max_keys_per_second.map(|keys| keys.to_string())),
        ("--pipeline", options.keys_per_migrate.map(|keys| keys.to_string())),
        ("--max-stall", stall.map(|stall| (stall.as_secs_f64() * 1000.0).to_string())),
        ("--allow", Some(super::join(lasting.map(Guard::name), ",")).filter(|names| !names.is_empty())),
        ("--engine", (options.engine == Engine::Keys).then(|| "keys".to_owned())),
    ];
    given.into_iter().filter_map(|(flag, value)| Some([flag.to_owned(), value?])).flatten().collect()
}

impl Ui {
    pub fn watch_moves(&mut self, snapshot: &Snapshot, moves: &[Move], style: MoveStyle) -> MoveDisplay<'_> {
        let row =
            |step: &Move| Row { route: route(snapshot, step), slots: step.slots.len(), ..Row::default() };
        MoveDisplay {
            ui: self,
            style,
            rows: moves.iter().map(row).collect(),
            current: 0,
            notices: Vec::new(),
            slots_moved: 0,
            keys_moved: 0,
        }
    }

    pub fn gathered(
        &mut self,
        snapshot: &Snapshot,
        step: &Move,
        moved: &SlotKeys,
        was_open: impl Fn(Slot) -> bool,
    ) {
        let (route, holder) = (route(snapshot, step), snapshot.label(step.source));
        self.say_all(step.slots.iter().flat_map(|slot| {
            let closed = was_open(slot).then(|| format!(">>> Setting {slot} as STABLE in {holder}"));
            [slot_line(slot, &route, moved.get(&slot).copied().unwrap_or(0))].into_iter().chain(closed)
        }));
    }

    pub(super) fn unfinished(&mut self, state: &Unfinished) {
        match &state.cause {
            Some(cause) => self.failure(cause),
            None => self.say("*** Stopped by a signal."),
        }
        let left: usize = state.left.iter().map(|step| step.slots.len()).sum();
        self.say(format!("*** {} slots were moved, and {left} were not.", state.moved));
        for job in &state.jobs {
            self.say(format!("*** An atomic migration of slots {} has not ended.", job.slots));
        }
        if state.open.is_empty() && state.jobs.is_empty() {
            self.say("*** No slot is left open.");
        } else {
            if !state.open.is_empty() {
                self.say(format!("*** Slots left open: {}", state.open));
            }
            self.say(format!(
                "*** After fixing the cause, finish those with:\n    {}",
                self.suggest("fix", &[])
            ));
        }
        // Open slots are among them, since fix closes one in its source's favour if its move had not begun.
        let command = |step: &Move| {
            let (slots, pace) = (step.slots.to_string(), pace_options(&state.options));
            let words = ["--slot-range", &slots, "--to", step.target.as_str(), "--yes"];
            self.suggest(
                "reshard",
                &words.into_iter().chain(pace.iter().map(String::as_str)).collect::<Vec<_>>(),
            )
        };
        let commands: Vec<String> = state.left.iter().map(command).collect();
        self.record(
            "unfinished",
            json!({ "slots_moved": state.moved, "slots_left": left, "commands": commands }),
        );
        if !commands.is_empty() {
            self.say(format!("*** Move the rest with:\n    {}", commands.join("\n    ")));
        }
    }
}

impl MoveDisplay<'_> {
    pub fn show(&mut self, event: Event) {
        match event {
            Event::Counted { keys } => {
                self.ui.show_progress(Some(keys.saturating_add(self.slot_total() as u64)))
            }
            Event::KeysMoved(keys) => self.keys_moved = self.keys_moved.saturating_add(keys),
            Event::Started { step } if self.ui.bar_replaces_lines() => {
                self.ui.say(heading(self.rows[step].slots, &self.rows[step].route))
            }
            Event::Started { step } => self.rows[step].is_started = true,
            Event::Finished { step } => self.rows[step].is_finished = true,
            Event::JobStarted { step, api, name, slots } if self.names_jobs(Some(api)) => {
                self.ui.say(format!(
                    "{}\nWaiting for migration task {name} to complete.",
                    heading(slots, &self.rows[step].route)
                ));
            }
            Event::JobStarted { .. } => {}
            Event::SlotsMoved { step, slots, by } => {
                self.slots_moved += slots.len();
                self.rows[step].hashes_due += slots.len();
                if self.style == MoveStyle::PerSlot && !self.ui.bar_replaces_lines() && !self.names_jobs(by) {
                    self.ui.say_all(
                        slots.into_iter().map(|(slot, keys)| slot_line(slot, &self.rows[step].route, keys)),
                    );
                }
            }
            Event::Notice(notice) => self.notice(&notice),
        }
        if self.style == MoveStyle::PerMove {
            self.print_rows();
        }
        let (slots, total, keys) = (self.slots_moved, self.slot_total(), self.keys_moved);
        self.ui.update_progress(keys.saturating_add(slots as u64), |seconds| {
            format!("{slots}/{total} slots, {}", keys_and_rate(keys, seconds))
        });
    }

    fn slot_total(&self) -> usize {
        self.rows.iter().map(|row| row.slots).sum()
    }

    /// redis-cli's reshard prints a Redis job in place of its slots.
    fn names_jobs(&self, api: Option<JobApi>) -> bool {
        let is_redis_cli = self.ui.dialect == Dialect::RedisCli && api == Some(JobApi::Redis);
        is_redis_cli && self.style == MoveStyle::PerSlot && !self.ui.bar_replaces_lines()
    }

    fn print_rows(&mut self) {
        while let Some(row) = self.rows.get_mut(self.current).filter(|row| row.is_started) {
            // The bar would overwrite an unfinished line.
            if self.ui.bar.is_some() && self.ui.stdout.is_terminal && !row.is_finished {
                return;
            }
            if !std::mem::replace(&mut row.has_heading, true) {
                self.ui.say(heading(row.slots, &row.route));
            }
            let end = if row.is_finished { "\n" } else { "" };
            self.ui.begin(&("#".repeat(std::mem::take(&mut row.hashes_due)) + end));
            if !row.is_finished {
                return;
            }
            self.ui.say_all(self.notices.drain(..));
            self.current += 1;
        }
    }

    fn notice(&mut self, notice: &Notice) {
        let line = match notice {
            Notice::Stopping => {
                return self
                    .ui
                    .tip("Stopping once the open slots are closed. A second signal stops at once.");
            }
            Notice::BigKey { key, bytes, node } => {
                format!(
                    "*** Key {} on {node} takes {}. It moves alone, and blocks both nodes meanwhile.",
                    key_text(key),
                    HumanBytes(*bytes)
                )
            }
            Notice::Replaced { keys, node } => {
                format!("*** Target key exists\n*** Discarded {keys} unserved key(s) on {node}.")
            }
            Notice::Evicted(Evictions { keys, node }) => {
                format!("*** {node} is at its maxmemory, and evicted {keys} key(s) during the move.")
            }
            Notice::ReplicaBehind { replica } => {
                format!("*** Replica {replica} has not confirmed the moved keys; going on without it.")
            }
            Notice::MarkedTargetGone { target } => {
                format!(
                    "*** If a replica replaces {target}, delete the [SLOT-<-ID] marks from that node's nodes.conf \
                     before it starts again. With them, it may depose the replica and discard its writes."
                )
            }
            Notice::SuccessorUnmarked { why } => {
                format!(
                    "*** After the failover, clients may miss keys of the open slots until fix runs. {why}"
                )
            }
            Notice::Restarted { node } => {
                format!("*** Node {node} has restarted, and lost any writes that it had not saved.")
            }
            Notice::FallingBack { source, target, why } => {
                format!(
                    "*** Moving key by key from {source} to {target}, since the atomic migration failed: {}",
                    plain_reason(why)
                )
            }
        };
        if self.style == MoveStyle::PerSlot || !self.ui.is_mid_line {
            self.ui.say(line);
        } else if matches!(notice, Notice::BigKey { .. }) {
            // This one is of no use afterwards.
            self.ui.end_line();
            self.ui.say(line);
        } else {
            self.notices.push(line);
        }
    }
}

/// Callers take a server's error code on stdout for a failure, even one that we got past.
fn plain_reason(why: &str) -> String {
    if why.contains("AUTH") || why.contains("WRONGPASS") {
        return "the source could not log in to the target (set primaryauth on it).".to_owned();
    }
    let is_code = |word: &str| {
        word.len() > 2 && word.trim_matches(['-', '(', ':']).bytes().all(|byte| byte.is_ascii_uppercase())
    };
    super::join(
        why.split(' ')
            .map(|word| if is_code(word) { word.to_lowercase() } else { word.to_owned() })
            .filter(|word| word != "err"),
        " ",
    )
}

impl Drop for MoveDisplay<'_> {
    fn drop(&mut self) {
        self.ui.hide_progress();
        if !self.rows.is_empty() {
            self.ui.record("moved", json!({ "slots": self.slots_moved, "keys": self.keys_moved }));
        }
        // After a stop, a move that never started must not hide later ones that did.
        while self.style == MoveStyle::PerMove && self.current < self.rows.len() {
            self.print_rows();
            self.current += 1;
        }
        self.ui.say_all(self.notices.drain(..));
    }
}
