//! How a run that fails says so.

use serde::Serialize;

use super::json::Bytes;
use super::originals::RemedyShown;
use super::{Report, Ui};
use crate::error::{Code, Conflict, Details, Problem, RemedyPart, Suggestion, Taken, Unfinished, name_of};
use crate::topology::key_text;

const KEYS_NAMED: usize = 100;

#[derive(Serialize)]
struct ConflictingKeys<'a> {
    conflicting_keys: Vec<Bytes<'a>>,
}

impl<'a> ConflictingKeys<'a> {
    fn of(keys: &'a [Vec<u8>]) -> Self {
        Self { conflicting_keys: keys.iter().map(|key| Bytes(key)).collect() }
    }
}

impl Report for ConflictingKeys<'_> {}

#[derive(Serialize)]
struct UnfinishedMove<'a> {
    unfinished: Rest,
    #[serde(skip)]
    state: &'a Unfinished,
}

#[derive(Serialize)]
struct Rest {
    slots_moved: usize,
    slots_left: usize,
    commands: Vec<String>,
}

impl Report for UnfinishedMove<'_> {
    fn write(&self, ui: &mut Ui) {
        let (Rest { slots_moved, slots_left, commands }, Unfinished { open, jobs, .. }) =
            (&self.unfinished, self.state);
        ui.note(format!("{slots_moved} slots were moved, and {slots_left} were not."));
        jobs.iter().for_each(|slots| ui.note(format!("An atomic migration of slots {slots} has not ended.")));
        if !open.is_empty() {
            ui.note(format!("Slots left open: {open}"));
        }
        if open.is_empty() && jobs.is_empty() {
            ui.note("No slot is left open.");
        } else {
            let fix = ui.command_line(&Suggestion::new("", "fix", &[]));
            ui.note(format!("After fixing the cause, finish those with:\n    {fix}"));
        }
        if !commands.is_empty() {
            ui.note(format!("Move the rest with:\n    {}", commands.join("\n    ")));
        }
    }
}

impl Ui {
    pub(super) fn record_failure(&mut self, code: Code, message: &str) {
        if let Some(document) = &mut self.document {
            (document.error.code, document.error.message) = (Some(name_of(&code)), Some(message.to_owned()));
        }
    }

    /// What went wrong goes on stdout, where the originals put it, and the remedy on stderr.
    pub fn failure(&mut self, problem: &Problem) {
        self.hide_progress();
        self.record_failure(problem.code, &problem.what);
        let (shown, remedy) = (self.state_cause(problem), self.remedy_text(&problem.remedy));
        match shown {
            _ if remedy.is_empty() => {}
            RemedyShown::InJson if !self.is_json() => {}
            RemedyShown::AfterCause(cause) => self.hint(format!("It {cause}. {remedy}")),
            RemedyShown::Always if !problem.is_remedy_for_people => self.hint(remedy),
            _ => self.tip(remedy),
        }
        let guard = problem.guard.as_ref().map(name_of);
        if let Some(guard) = &guard {
            self.hint(self.spelled(&format!(
                "To go ahead regardless, add --allow {guard}; or add --force to waive every guard."
            )));
        }
        let command = |part: &RemedyPart| {
            if let RemedyPart::Run(command) = part { Some(self.command_line(command)) } else { None }
        };
        let commands = problem.remedy.0.iter().filter_map(command).collect();
        if let Some(document) = &mut self.document {
            (document.error.guard, document.error.commands) = (guard, commands);
        }
        if let Some(state) = &problem.unfinished {
            let commands = state.rest.iter().map(|command| self.command_line(command)).collect();
            let unfinished = Rest { slots_moved: state.slots_moved, slots_left: state.slots_left, commands };
            self.show(&UnfinishedMove { unfinished, state });
        }
    }

    fn state_cause(&mut self, problem: &Problem) -> RemedyShown {
        if !matches!(problem.details, Details::Reported | Details::Advised | Details::Original(_)) {
            self.end_line();
        }
        match &problem.details {
            Details::Reported => {}
            Details::Advised => return RemedyShown::InJson,
            Details::Node(error) => return self.node_failure(error),
            Details::Original(original) => return self.refuse_as_original(original),
            Details::None if problem.code == Code::Interrupted && problem.unfinished.is_some() => {
                self.note(&problem.what)
            }
            Details::None => self.error(&problem.what),
            Details::Taken(Taken { examples, .. }) => {
                self.show(&ConflictingKeys::of(examples));
                self.error(&problem.what);
                self.lines(examples.iter().map(|key| format!("    {}", key_text(key))));
            }
            Details::Conflict(Conflict { from, to, keys }) => {
                self.show(&ConflictingKeys::of(keys));
                self.note(format!(
                    "Found {} key(s) in both source node and target node having different values.",
                    keys.len()
                ));
                self.line(format!("    Source node: {from}\n    Target node: {to}\n    Keys(s):"));
                self.lines(keys.iter().take(KEYS_NAMED).map(|key| format!("    - {}", key_text(key))));
                if keys.len() > KEYS_NAMED {
                    self.line(format!("    and {} more", keys.len() - KEYS_NAMED));
                }
            }
        }
        RemedyShown::Always
    }
}
