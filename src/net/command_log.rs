//! Logs the commands that change a server, and their outcomes.
//!
//! Only words that are known to be harmless are logged, so an unknown command shows by its name alone.

use std::collections::VecDeque;

use redis::{Arg, Cmd};

use crate::error::NodeError;
use crate::topology::{Address, Slot};

/// Commands that change nothing. Any other counts as a change.
const READS: &[&str] = &[
    "ACL DRYRUN",
    "ACL LIST",
    "ASKING",
    "CLIENT ID",
    "CLIENT INFO",
    "CLIENT LIST",
    "CLIENT SETNAME",
    "CLIENT TRACKING",
    "CLUSTER COUNTKEYSINSLOT",
    "CLUSTER GETKEYSINSLOT",
    "CLUSTER GETSLOTMIGRATIONS",
    "CLUSTER INFO",
    "CLUSTER LINKS",
    "CLUSTER MIGRATION STATUS",
    "CLUSTER NODES",
    "CLUSTER SLOT-STATS",
    "COMMAND",
    "CONFIG GET",
    "DBSIZE",
    "DISCARD",
    "DUMP",
    "EXISTS",
    "FT._LIST",
    "FUNCTION DUMP",
    "FUNCTION LIST",
    "GET",
    "HGETALL",
    "HOTKEYS GET",
    "INFO",
    "LRANGE",
    "MEMORY USAGE",
    "MODULE LIST",
    "MULTI",
    "PING",
    "PSUBSCRIBE",
    "PTTL",
    "RANDOMKEY",
    "REPLCONF",
    "SCAN",
    "SELECT",
    "SMEMBERS",
    "SUBSCRIBE",
    "SYNC",
    "TIME",
    "TYPE",
    "WAIT",
    "WATCH",
    "XINFO",
    "XRANGE",
    "ZRANGE",
];

/// Commands with how many of their words may be logged. The first that fits counts.
const SHOWN: &[(&str, usize)] = &[
    ("CLUSTER KEYSLOT", 2),
    ("CLUSTER", MOST_WORDS),
    ("CONFIG SET CLUSTER-NODE-TIMEOUT", 4),
    ("CONFIG SET CLUSTER-ALLOW-REPLICA-MIGRATION", 4),
    ("CONFIG SET CLUSTER-SLAVE-VALIDITY-FACTOR", 4),
    ("CONFIG SET CLUSTER-SLAVE-NO-FAILOVER", 4),
    ("CONFIG SET", 3),
    ("ACL SETUSER", 3),
    ("CLIENT KILL ID", 4),
    ("CLIENT KILL TYPE", 4),
    ("MIGRATE", 3),
    ("HOTKEYS", MOST_WORDS),
    ("ACL", 2),
    ("CLIENT", 2),
    ("CONFIG", 2),
    ("FUNCTION", 2),
    ("SCRIPT", 2),
];
const MOST_WORDS: usize = 12;

fn words(command: &Cmd) -> impl Iterator<Item = &[u8]> {
    command.args_iter().filter_map(|word| if let Arg::Simple(word) = word { Some(word) } else { None })
}

fn starts_with(command: &Cmd, start: &str) -> bool {
    let mut words = words(command);
    start
        .split(' ')
        .all(|expected| words.next().is_some_and(|word| word.eq_ignore_ascii_case(expected.as_bytes())))
}

/// A changing command as the log shows it. `None` for one that changes nothing.
fn describe(command: &Cmd) -> Option<String> {
    if READS.iter().any(|read| starts_with(command, read)) {
        return None;
    }
    let shown = SHOWN.iter().find(|(start, _)| starts_with(command, start)).map_or(1, |&(_, shown)| shown);
    // A word with spaces is a whole line that was quoted by mistake, and may hold a value.
    let plain = words(command)
        .take(shown)
        .map_while(|word| str::from_utf8(word).ok().filter(|word| !word.contains(char::is_whitespace)));
    let mut line: Vec<String> = plain.map(str::to_owned).collect();
    let hidden = words(command).count() - line.len();
    if starts_with(command, "MIGRATE") {
        let keys: Vec<&[u8]> = words(command).skip_while(|&word| word != b"KEYS").skip(1).collect();
        line.extend(
            keys.first()
                .map(|first| format!("({} keys, the first in slot {})", keys.len(), Slot::of_key(first))),
        );
    } else if hidden > 0 {
        line.push(format!("({hidden} more words)"));
    }
    Some(line.join(" "))
}

/// The commands of one connection whose replies are due. It stays empty without `--log`.
#[derive(Default)]
pub struct CommandLog {
    due: VecDeque<Option<String>>,
    /// The commands that follow only test the server, and are not logged.
    pub is_probing: bool,
}

impl CommandLog {
    /// Logs a pipeline. To be called before the commands leave, so that a run which is killed has logged
    /// them.
    pub fn sending(&mut self, node: &Address, commands: &[Cmd]) {
        if !tracing::enabled!(tracing::Level::INFO) {
            return;
        }
        let earlier = self.due.len();
        self.due.extend(commands.iter().map(|command| describe(command).filter(|_| !self.is_probing)));
        let mut changes = self.due.iter().skip(earlier).flatten();
        if let Some(first) = changes.next() {
            tracing::info!(event = "send", %node, command = first, count = changes.count() + 1);
        }
    }

    /// Expects the replies to commands that their sender logs as a batch.
    pub fn skip(&mut self, count: usize) {
        if tracing::enabled!(tracing::Level::INFO) {
            self.due.extend(std::iter::repeat_n(None, count));
        }
    }

    /// Logs the outcome of the oldest command. `refusal` is the error that the oldest command got, if any.
    pub fn answered(&mut self, node: &Address, refusal: impl FnOnce() -> Option<NodeError>) {
        let Some(Some(command)) = self.due.pop_front() else { return };
        let refusal = refusal();
        let quotes_no_data = command.to_ascii_uppercase().starts_with("CLUSTER ");
        let error = refusal.as_ref().map(|error| {
            error.refusal().filter(|_| quotes_no_data).map_or_else(|| error.without_data(), str::to_owned)
        });
        tracing::info!(event = "command", %node, command, outcome = if error.is_some() { "refused" } else { "ok" }, error);
    }

    /// The connection has gone, so the commands that are due may or may not have run.
    pub fn abandoned(&mut self, node: &Address, cause: Option<&NodeError>) {
        for command in self.due.drain(..).flatten() {
            tracing::info!(event = "command", %node, command, outcome = "unknown", error = cause.map(NodeError::without_data));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::command;

    #[test]
    fn reads_are_left_out_and_no_password_key_or_value_is_shown() {
        let described = |line| describe(&command!(shlex::split(line).unwrap()));
        assert_eq!(["cluster nodes", "CONFIG GET masterauth"].map(described), [None, None]);
        for (line, shown) in [
            ("cluster setslot 7 stable", "cluster setslot 7 stable"),
            ("MIGRATE h 1 '' 0 50 AUTH2 u secret KEYS b c", "MIGRATE h 1 (2 keys, the first in slot 3300)"),
            ("config set masterauth secret", "config set masterauth (1 more words)"),
            (
                "config set cluster-node-timeout 900 requirepass secret",
                "config set cluster-node-timeout 900 (2 more words)",
            ),
            ("acl setuser app >secret", "acl setuser app (1 more words)"),
            ("set key secret", "set (2 more words)"),
            ("'set key secret'", "(1 more words)"),
            ("config 'set requirepass secret'", "config (1 more words)"),
        ] {
            assert_eq!(described(line).as_deref(), Some(shown));
        }
    }
}
