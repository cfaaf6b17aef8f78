//! An option that takes one value, and is given two.

use std::collections::HashMap;
use std::ffi::OsString;

use clap::{Arg, ArgAction};

use super::Usage;

/// The originals' options. There the last value wins, and scripts rely on that to override a default.
const LAST_WINS: [&str; 19] = [
    "cacert",
    "cacertdir",
    "cert",
    "connect-timeout",
    "from-pass",
    "from-user",
    "key",
    "master-id",
    "pass",
    "pipeline",
    "replicas",
    "slots",
    "sni",
    "threshold",
    "timeout",
    "tls-ciphers",
    "tls-ciphersuites",
    "uri",
    "user",
];
/// The same for names that are an original's only in one subcommand.
const LAST_WINS_IN: [(&str, &str); 2] = [("import", "from"), ("reshard", "to")];

/// Options that take pairs such as `HOST=NAME`, and keep one right side for each left one.
const OF_PAIRS: [&str; 2] = ["map", "zone"];

/// `given` are the options as they were typed, each with its values.
pub fn require_no_value_is_dropped(command: &str, given: &[(&Arg, &[OsString])]) -> Result<(), Usage> {
    for (position, (arg, values)) in given.iter().enumerate() {
        let name = arg.get_long().unwrap_or_default();
        let is_overridden = given[position..]
            .iter()
            .any(|(later, others)| later.get_id() == arg.get_id() && others != values);
        if is_overridden
            && matches!(arg.get_action(), ArgAction::Set)
            && !LAST_WINS.contains(&name)
            && !LAST_WINS_IN.contains(&(command, name))
        {
            return Err(Usage::Invalid(format!("--{name} takes one value, and was given different ones.")));
        }
    }
    OF_PAIRS.iter().try_for_each(|name| require_one_value_each(name, given))
}

fn require_one_value_each(name: &str, given: &[(&Arg, &[OsString])]) -> Result<(), Usage> {
    let lists = given.iter().filter(|(arg, _)| arg.get_long() == Some(name)).flat_map(|(_, values)| *values);
    let mut seen = HashMap::new();
    for (left, right) in lists
        .filter_map(|list| list.to_str())
        .flat_map(|list| list.split(','))
        .filter_map(|pair| pair.split_once('='))
    {
        if seen.insert(left.trim(), right.trim()).is_some_and(|earlier| earlier != right.trim()) {
            return Err(Usage::Invalid(format!("--{name} was given different values for {}.", left.trim())));
        }
    }
    Ok(())
}
