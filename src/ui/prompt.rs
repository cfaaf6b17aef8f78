//! Questions. End of input means no.
//!
//! The originals' prompts are plain lines, also on a terminal, since expect scripts match them exactly.

use std::io::{self, BufRead, IsTerminal, Read};

use indicatif::HumanBytes;
use rustix::termios::{self, OptionalActions};

use super::Ui;
use super::terminal_question::confirm_on_terminal;
use crate::error::{Code, Problem, Result};
use crate::net::{Secret, within_memory_cap};
use crate::plan::repair::coverage::Kind;
use crate::signals::Signals;
use crate::topology::SLOT_COUNT;

const LONGEST_ANSWER: u64 = 64 << 10;
/// What a server takes in one command by default.
const MOST_INPUT_BYTES: u64 = 1 << 30;

fn read_line() -> Option<Vec<u8>> {
    let mut line = Vec::new();
    io::stdin().lock().take(LONGEST_ANSWER).read_until(b'\n', &mut line).ok().filter(|&length| length > 0)?;
    let line = line.strip_suffix(b"\n").unwrap_or(&line);
    let line = line.strip_suffix(b"\r").unwrap_or(line);
    Some(line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).to_vec())
}

/// A question that is answered with yes or no.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Question {
    /// Whether to carry out the plan of one of our own commands.
    Plan,
    Create,
    FewMasters,
    Reshard,
    Cover(Kind),
}

/// What an interactive `reshard` asks for.
#[derive(Debug, Clone, Copy)]
pub enum Wanted {
    SlotCount,
    Target,
    /// Counted from 1.
    Source(usize),
}

impl Ui {
    /// Whether a person will answer the questions.
    pub fn is_interactive(&self) -> bool {
        io::stdin().is_terminal() && !self.is_json()
    }

    pub fn ask(&mut self, wanted: Wanted) -> Option<String> {
        self.read_answer(&match wanted {
            Wanted::SlotCount => format!("How many slots do you want to move (from 1 to {SLOT_COUNT})? "),
            Wanted::Target => "What is the receiving node ID? ".to_owned(),
            Wanted::Source(number) => {
                format!("Source node #{number}:{}", if self.is_trib() { "" } else { " " })
            }
        })
    }

    fn read_answer(&mut self, prompt: &str) -> Option<String> {
        if self.is_json() {
            return None;
        }
        self.begin(prompt);
        let answer = read_line()?;
        // The terminal has echoed the end of the line.
        self.is_mid_line &= !(io::stdin().is_terminal() && self.stdout.is_terminal);
        Some(String::from_utf8_lossy(&answer).trim().to_owned())
    }

    pub fn confirm(&mut self, question: Question) -> bool {
        let is_yes = |answer: String| answer.eq_ignore_ascii_case("yes");
        let text = match question {
            Question::Reshard => {
                return self
                    .read_answer("Do you want to proceed with the proposed reshard plan (yes/no)? ")
                    .is_some_and(is_yes);
            }
            Question::Plan => "Go ahead with this plan?",
            Question::Create => "Can I set the above configuration?",
            Question::FewMasters => {
                "Valkey cluster requires at least 3 primary nodes for automatic failover. Are you sure?"
            }
            Question::Cover(Kind::NoKeys) => "Fix these slots by covering with a random node?",
            Question::Cover(Kind::OneHolder) => "Fix these slots by covering with those nodes?",
            Question::Cover(Kind::SeveralHolders) => "Fix these slots by moving keys into a single node?",
        };
        let prompt = format!("{text} (type 'yes' to accept)");
        let is_accepted = match question {
            Question::Plan if self.is_interactive() && self.stdout.is_terminal => {
                confirm_on_terminal(&prompt)
            }
            _ => self.read_answer(&format!("{prompt}: ")).is_some_and(is_yes),
        };
        if !is_accepted && self.is_trib() {
            self.line("*** Aborting...");
        }
        is_accepted
    }

    pub fn ask_password(&mut self, prompt: &str, signals: &Signals) -> Result<Secret> {
        if self.is_json() && io::stdin().is_terminal() {
            return Err(Problem::new(
                Code::Usage,
                "With --json, nothing is asked.",
                "Pipe the password in, or set REDISCLI_AUTH.",
            ));
        }
        let password = if io::stdin().is_terminal() && self.stderr.is_terminal {
            let question =
                dialoguer::Password::new().with_prompt(prompt).allow_empty_password(true).report(false);
            let before = termios::tcgetattr(io::stdin()).ok();
            let restore_echo = || {
                before
                    .iter()
                    .for_each(|before| _ = termios::tcsetattr(io::stdin(), OptionalActions::Now, before))
            };
            signals.tidying(restore_echo, || question.interact()).ok().map(String::into_bytes)
        } else {
            read_line()
        };
        password.map(Secret::new).ok_or_else(|| {
            Problem::new(Code::Usage, "No password was given.", "Type it, or pipe it in as one line.")
        })
    }

    pub fn read_input(&mut self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let limit = within_memory_cap(MOST_INPUT_BYTES, 8);
        match io::stdin().take(limit + 1).read_to_end(&mut bytes)? as u64 <= limit {
            true => Ok(bytes),
            false => {
                let what = format!("Standard input is larger than the limit of {}.", HumanBytes(limit));
                Err(Problem::new(Code::Usage, what, "It is sent as one argument of the command. Give less."))
            }
        }
    }
}
