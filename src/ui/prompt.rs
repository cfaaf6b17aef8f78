//! Questions. End of input means no.
//!
//! Answers are plain lines, also on a terminal: a line editor would redraw the prompts that expect
//! scripts match, and would not report Ctrl-D.

use std::io::{self, BufRead, IsTerminal, Read};

use rustix::termios::{self, OptionalActions};

use super::Ui;
use crate::error::Problem;
use crate::net::Secret;
use crate::signals::Signals;

const LONGEST_ANSWER: u64 = 64 << 10;

fn read_line() -> Option<Vec<u8>> {
    let mut line = Vec::new();
    io::stdin().lock().take(LONGEST_ANSWER).read_until(b'\n', &mut line).ok().filter(|&length| length > 0)?;
    let line = line.strip_suffix(b"\n").unwrap_or(&line);
    let line = line.strip_suffix(b"\r").unwrap_or(line);
    Some(line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).to_vec())
}

impl Ui {
    pub(super) fn ask(&mut self, prompt: &str) -> Option<String> {
        if self.is_json() {
            return None;
        }
        self.begin(prompt);
        let answer = read_line()?;
        // The terminal has echoed the end of the line.
        self.is_mid_line &= !(io::stdin().is_terminal() && self.stdout.is_terminal);
        Some(String::from_utf8_lossy(&answer).trim().to_owned())
    }

    pub(super) fn ask_yes(&mut self, prompt: &str) -> bool {
        self.ask(prompt).is_some_and(|answer| answer.eq_ignore_ascii_case("yes"))
    }

    pub fn confirm(&mut self, question: &str) -> bool {
        let is_accepted = self.ask_yes(&format!("{question} (type 'yes' to accept): "));
        if !is_accepted && self.is_trib() && !self.is_json() {
            self.say("*** Aborting...");
        }
        is_accepted
    }

    pub fn ask_password(&mut self, prompt: &str, signals: &Signals) -> Result<Secret, Problem> {
        if self.is_json() && io::stdin().is_terminal() {
            return Err(Problem::new(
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
        password
            .map(Secret::new)
            .ok_or_else(|| Problem::new("No password was given.", "Type it, or pipe it in as one line."))
    }

    pub fn read_input(&mut self) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        io::stdin().read_to_end(&mut bytes).map(|_| bytes)
    }
}
