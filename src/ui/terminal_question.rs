//! Our own question, as a terminal gets it.

use std::io::{self, Stdout, Write};
use std::os::fd::{AsRawFd, RawFd};

use dialoguer::console::Term;

/// Ctrl-D, and what it turns into if it is typed just before the terminal leaves line mode.
const END_OF_INPUT: [&[u8]; 2] = [b"\x04", b"\0"];

/// Asks again after an unclear answer, so that a slip of the finger does not discard a plan.
///
/// It takes a whole line. dialoguer's `Confirm` goes by the last `y` or `n` typed, and would accept "not yet".
pub fn confirm_on_terminal(prompt: &str) -> bool {
    let meaning = |answer: &str| match answer.trim().to_ascii_lowercase().as_str() {
        "yes" => Some(true),
        "no" | "n" | "" => Some(false),
        _ => None,
    };
    let question = dialoguer::Input::<String>::new()
        .with_prompt(prompt)
        .allow_empty(true)
        .validate_with(|answer: &String| meaning(answer).map(drop).ok_or("Type yes or no."));
    question
        .interact_on(&Term::read_write_pair(io::stdin(), Echo(io::stdout())))
        .is_ok_and(|answer| meaning(&answer) == Some(true))
}

/// Stdout, which ends the question at Ctrl-D. dialoguer takes that key for a character, echoes it, and waits on.
#[derive(Debug)]
struct Echo(Stdout);

impl Write for Echo {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if END_OF_INPUT.contains(&bytes) {
            self.0.write_all(b"\n")?;
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl AsRawFd for Echo {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
