//! The kinds of failure. Programs rely on these names, so none is ever renamed. `docs/json.md` lists them.

use clap::ValueEnum;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Code {
    Usage,
    InvalidRequest,
    NoSuchNode,
    Declined,
    Interrupted,
    Guard,
    CheckFailed,
    NotOkToStop,
    NodeNotEmpty,
    NodeUnread,
    ReplicaNotReady,
    ClusterChanged,
    TimedOut,
    ExecFailed,
    KeyConflict,
    KeysLost,
    KeysInDoubt,
    PartlyDone,
    Unreachable,
    NoAnswer,
    WrongServer,
    Tls,
    LoginRefused,
    CommandDenied,
    ServerError,
    Unsupported,
    LeaseLost,
    File,
    Internal,
}

/// The name of a value on the command line, and in JSON.
pub fn name_of(value: &impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_exactly_these_codes() {
        let table = include_str!("../../docs/json.md")
            .split("## Error codes")
            .nth(1)
            .unwrap()
            .split("\n## ")
            .next()
            .unwrap();
        let listed: Vec<_> =
            table.lines().filter_map(|row| row.strip_prefix("| `")?.split('`').next()).collect();
        assert_eq!(listed, Code::value_variants().iter().map(name_of).collect::<Vec<_>>());
    }
}
