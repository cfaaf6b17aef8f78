//! Shows slots moving. However many moves run at once, every line is whole and in the plan's order.

use serde::Serialize;

use crate::cli::Dialect;
use crate::error::NodeError;
use crate::migrate::{Event, Notice};
use crate::node::Evictions;
use crate::plan::Move;
use crate::topology::{JobApi, Slot, SlotKeys, SlotSet, Snapshot, key_text};
use crate::ui::json::Bytes;
use crate::ui::progress::keys_and_rate;
use crate::ui::reports::{heading, route};
use crate::ui::{Report, Ui, join};

/// Callers take a server's error code on stdout for a failure, even one that we got past.
fn plain_reason(why: &str) -> String {
    if why.contains("AUTH") || why.contains("WRONGPASS") {
        return "the source could not log in to the target (set primaryauth on it).".to_owned();
    }
    let is_code = |word: &str| {
        word.len() > 2 && word.trim_matches(['-', '(', ':']).bytes().all(|byte| byte.is_ascii_uppercase())
    };
    join(
        why.split(' ')
            .map(|word| if is_code(word) { word.to_lowercase() } else { word.to_owned() })
            .filter(|word| word != "err"),
        " ",
    )
}

pub fn stays_raised(error: &NodeError) -> String {
    format!(
        "{error}. Its cluster-node-timeout may still be raised, which delays any failover. fix puts it back."
    )
}

fn slot_line(slot: Slot, route: &str, keys: u64) -> String {
    // More dots than any real slot has keys would only be a server's way to exhaust our memory.
    format!("Moving slot {slot} {route}: {}", ".".repeat(keys.min(1 << 24) as usize))
}

#[derive(Default)]
struct Row {
    route: String,
    slots: usize,
    is_started: bool,
    is_finished: bool,
    has_heading: bool,
    hashes_due: usize,
    /// Moved slots with their keys, which wait for the lines of earlier rows.
    lines_due: Vec<(Slot, u64)>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum MoveStyle {
    /// A line for each slot, with a dot for each key.
    #[default]
    PerSlot,
    /// A heading for each move, then a line with a `#` for each slot.
    PerMove,
}

#[derive(Default)]
pub struct MoveLines {
    style: MoveStyle,
    rows: Vec<Row>,
    /// The first row that is not printed in full.
    current: usize,
    /// Held back while a line of `#` is unfinished.
    notices: Vec<String>,
    slots_moved: usize,
    keys_moved: u64,
    /// How many moves are pausing for clients.
    yielding: usize,
    /// While stray keys are gathered: their route, and the node that holds them.
    gathering: (String, String),
}

#[derive(Serialize)]
struct Moved {
    moved: Counts,
}

#[derive(Serialize)]
struct Counts {
    slots: usize,
    keys: u64,
}

impl Report for Moved {}

#[derive(Serialize)]
struct InDoubt<'a> {
    keys_in_doubt: Vec<Bytes<'a>>,
}

impl Report for InDoubt<'_> {}

impl MoveLines {
    pub fn of_moves(snapshot: &Snapshot, moves: &[Move], style: MoveStyle) -> Self {
        let row =
            |step: &Move| Row { route: route(snapshot, step), slots: step.slots.len(), ..Row::default() };
        Self { style, rows: moves.iter().map(row).collect(), ..Self::default() }
    }

    pub fn of_gathering(snapshot: &Snapshot, keys: &Move) -> Self {
        Self { gathering: (route(snapshot, keys), snapshot.label(keys.source)), ..Self::default() }
    }

    /// Shows the stray keys that were moved. `open` are the slots that had a mark.
    pub fn show_gathered(&self, ui: &mut Ui, slots: &SlotSet, moved: &SlotKeys, open: &SlotSet) {
        let (route, holder) = &self.gathering;
        ui.lines(slots.iter().flat_map(|slot| {
            let closed = open.contains(slot).then(|| format!(">>> Setting {slot} as STABLE in {holder}"));
            [slot_line(slot, route, moved.get(&slot).copied().unwrap_or(0))].into_iter().chain(closed)
        }));
    }

    pub fn finish(mut self, ui: &mut Ui) {
        if !self.rows.is_empty() {
            let (slots, keys) = (ui.moved.0 + self.slots_moved, ui.moved.1.saturating_add(self.keys_moved));
            ui.moved = (slots, keys);
            ui.show(&Moved { moved: Counts { slots, keys } });
        }
        // After a stop, a move that never started must not hide later ones that did.
        while self.current < self.rows.len() {
            self.print_due(ui);
            self.current += 1;
        }
        self.notices.into_iter().for_each(|notice| ui.note(notice));
    }

    pub fn show(&mut self, ui: &mut Ui, event: Event) {
        match event {
            Event::Counted { keys } => ui.show_progress(Some(keys.saturating_add(self.slot_total() as u64))),
            Event::KeysMoved(keys) => self.keys_moved = self.keys_moved.saturating_add(keys),
            Event::Yielding(begins) => {
                self.yielding = if begins { self.yielding + 1 } else { self.yielding.saturating_sub(1) }
            }
            Event::Started { step } if ui.bar_replaces_lines() => {
                ui.line(heading(self.rows[step].slots, &self.rows[step].route))
            }
            Event::Started { step } => self.rows[step].is_started = true,
            Event::Finished { step } => self.rows[step].is_finished = true,
            Event::JobStarted { step, api, name, slots } if self.names_jobs(ui, Some(api)) => {
                ui.line(format!(
                    "{}\nWaiting for migration task {name} to complete.",
                    heading(slots, &self.rows[step].route)
                ));
            }
            Event::JobStarted { .. } => {}
            Event::SlotsMoved { step, slots, by } => {
                self.slots_moved += slots.len();
                self.rows[step].hashes_due += slots.len();
                if self.style == MoveStyle::PerSlot && !ui.bar_replaces_lines() && !self.names_jobs(ui, by) {
                    self.rows[step].lines_due.extend(slots);
                }
            }
            Event::Notice(notice) => self.notice(ui, &notice),
        }
        self.print_due(ui);
        let (slots, total, keys) = (self.slots_moved, self.slot_total(), self.keys_moved);
        ui.update_progress(keys.saturating_add(slots as u64), |seconds| {
            let yielding = if self.yielding > 0 { ", yielding" } else { "" };
            format!("{slots}/{total} slots, {}{yielding}", keys_and_rate(keys, seconds))
        });
    }

    fn slot_total(&self) -> usize {
        self.rows.iter().map(|row| row.slots).sum()
    }

    /// Whether jobs are printed. redis-cli's reshard prints a Redis job in place of its slots.
    fn names_jobs(&self, ui: &Ui, api: Option<JobApi>) -> bool {
        let is_redis_cli = ui.dialect == Dialect::RedisCli && api == Some(JobApi::Redis);
        is_redis_cli && self.style == MoveStyle::PerSlot && !ui.bar_replaces_lines()
    }

    fn print_due(&mut self, ui: &mut Ui) {
        if self.style == MoveStyle::PerMove {
            return self.print_rows(ui);
        }
        while let Some(row) = self.rows.get_mut(self.current) {
            ui.lines(row.lines_due.drain(..).map(|(slot, keys)| slot_line(slot, &row.route, keys)));
            if !row.is_finished {
                return;
            }
            self.current += 1;
        }
    }

    fn print_rows(&mut self, ui: &mut Ui) {
        while let Some(row) = self.rows.get_mut(self.current).filter(|row| row.is_started) {
            // The bar would overwrite an unfinished line.
            if ui.bar.is_some() && ui.stdout.is_terminal && !row.is_finished {
                return;
            }
            if !std::mem::replace(&mut row.has_heading, true) {
                ui.line(heading(row.slots, &row.route));
            }
            let end = if row.is_finished { "\n" } else { "" };
            ui.begin(&("#".repeat(std::mem::take(&mut row.hashes_due)) + end));
            if !row.is_finished {
                return;
            }
            self.notices.drain(..).for_each(|notice| ui.note(notice));
            self.current += 1;
        }
    }

    fn notice(&mut self, ui: &mut Ui, notice: &Notice) {
        let line = match notice {
            Notice::Stopping => {
                return ui.tip("Stopping once the open slots are closed. A second signal stops at once.");
            }
            Notice::BigKey(key) => {
                format!("{key}. It moves alone, and blocks both nodes for {}.", key.stall_text())
            }
            Notice::KeysUnsized { source } => format!(
                "Could not look for big keys on {source}, since it tells us neither their sizes nor their lengths."
            ),
            Notice::TimeoutsRaised => {
                "cluster-node-timeout is raised meanwhile. If this run is killed, fix puts it back."
                    .to_owned()
            }
            Notice::TimeoutStaysRaised(error) => stays_raised(error),
            Notice::KeysInDoubt { keys, node } => {
                ui.show(&InDoubt { keys_in_doubt: keys.iter().map(|key| Bytes(key)).collect() });
                format!(
                    "{node} may have stored these keys without confirming it. Any that a client has deleted since may come back:\n    {}",
                    join(keys.iter().map(|key| key_text(key)), "\n    ")
                )
            }
            Notice::Replaced { keys, node } => {
                format!("Target key exists\n*** Discarded {keys} unserved key(s) on {node}.")
            }
            Notice::Evicted(Evictions { keys, node }) => {
                format!("{node} is at its maxmemory, and evicted {keys} key(s) during the move.")
            }
            Notice::ReplicaBehind { replica } => super::data::describe_left_out(replica),
            Notice::JobLacksRights { target, user, rules } => {
                format!(
                    "Moving key by key to {target}. For an atomic migration, the replication user {user} needs these ACL rules too: {rules}"
                )
            }
            Notice::MarkedTargetGone { target } => {
                format!(
                    "If a replica replaces {target}, delete the [SLOT-<-ID] marks from that node's nodes.conf \
                     before it starts again. With them, it may depose the replica and discard its writes."
                )
            }
            Notice::SuccessorUnmarked { why } => {
                format!("After the failover, clients may miss keys of the open slots until fix runs. {why}")
            }
            Notice::Restarted { node } => {
                format!("Node {node} has restarted, and lost any writes that it had not saved.")
            }
            Notice::FallingBack { source, target, why } => {
                format!(
                    "Moving key by key from {source} to {target}, since the atomic migration failed: {}",
                    plain_reason(why)
                )
            }
        };
        if self.style == MoveStyle::PerSlot || !ui.is_mid_line {
            ui.note(line);
        } else if matches!(notice, Notice::BigKey(_) | Notice::TimeoutsRaised) {
            // These are of no use afterwards.
            ui.end_line();
            ui.note(line);
        } else {
            self.notices.push(line);
        }
    }
}
