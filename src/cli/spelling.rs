//! Rewrites any of the three spellings as `redis-trib SUBCOMMAND --option=value... -- OPERAND...`.
//!
//! clap cannot do this part: options stand anywhere, each has a `--cluster-` twin, and `call` takes
//! words such as `-1`. Which options exist is still read from clap's definition.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use clap::{Arg, Command, ValueEnum};

use super::{Usage, operands, repeats};
use crate::error::Guard;
use crate::topology::Mapping;

/// redis-cli options that mean nothing to a cluster command, and whether each takes a value.
const IGNORED: &[(&str, bool)] = &[("-h", true), ("-p", true), ("-s", true), ("-n", true), ("-c", false)];
/// More of them, which in our own spelling are likelier to be a mistake.
const IGNORED_BESIDE_CLUSTER: &[(&str, bool)] = &[
    ("-r", true),
    ("-i", true),
    ("-d", true),
    ("-D", true),
    ("--name", true),
    ("--show-pushes", true),
    ("-2", false),
    ("-3", false),
    ("-e", false),
    ("--raw", false),
    ("--no-raw", false),
    ("--csv", false),
    ("--json", false),
    ("--quoted-json", false),
    ("--quoted-input", false),
];
/// Options of redis-cli's other modes. Among the words of our own `call`, they are words.
const OF_OTHER_MODES: &[(&str, bool)] = &[
    ("--count", true),
    ("--cursor", true),
    ("--top", true),
    ("--pattern", true),
    ("--quoted-pattern", true),
    ("--pipe-timeout", true),
    ("--memkeys-samples", true),
    ("--keystats-samples", true),
    ("--hotkeys-count", true),
    ("--latency-percentiles", true),
    ("--mono", false),
    ("--mptcp", false),
];

struct Typed {
    /// As written, without a value.
    text: String,
    /// Without the `cluster-` prefix.
    flag: String,
    values: Vec<OsString>,
}

pub struct Line {
    definition: Command,
    pub has_cluster_flag: bool,
    options: Vec<Typed>,
    /// The subcommand first.
    operands: Vec<OsString>,
    lacks_value: Option<String>,
}

impl Line {
    pub fn read(definition: Command, words: Vec<OsString>) -> Self {
        let mut line = Self {
            definition,
            has_cluster_flag: false,
            options: Vec::new(),
            operands: Vec::new(),
            lacks_value: None,
        };
        let mut words = VecDeque::from(words);
        while let Some(word) = words.pop_front() {
            match word.as_bytes() {
                b"--" => line.operands.extend(words.drain(..)),
                b"--cluster" if line.operands.is_empty() => line.has_cluster_flag = true,
                _ if line.is_option(&word, words.front()) => line.read_option(&word, &mut words),
                _ => line.operands.push(word),
            }
        }
        line
    }

    /// Whether our `--json` was given. redis-cli has a `--json` of its own, which its cluster commands
    /// ignore.
    pub fn asks_for_json(&self) -> bool {
        self.options
            .iter()
            .any(|option| option.flag == "--json" && !(self.has_cluster_flag && option.text == "--json"))
    }

    pub fn command_name(&self) -> String {
        self.operands
            .first()
            .map(|name| name.to_string_lossy().trim().to_ascii_lowercase())
            .unwrap_or_default()
    }

    /// The name to print. A word before the subcommand may be a password whose option was mistyped.
    pub fn shown_name(&self) -> String {
        let known = self
            .operands
            .iter()
            .take(2)
            .find_map(|word| self.definition.find_subcommand(word.to_ascii_lowercase()));
        known
            .filter(|_| !self.options.is_empty())
            .map_or_else(|| self.command_name(), |command| command.get_name().to_owned())
    }

    fn is_option(&self, word: &OsStr, next: Option<&OsString>) -> bool {
        let (text, flag, attached) = split_option(word);
        if self.command_name() != "call" || self.operands.len() < 3 {
            return text.len() > 1 && text.starts_with(['-', '\u{2013}', '\u{2014}']);
        }
        // Among call's words. redis-cli never passed on a long option, so there it is a typing mistake.
        let is_meant_for_us =
            text.starts_with("--cluster-") || (self.has_cluster_flag && text.starts_with("--"));
        // Scripts older than these options may pass them as words, so only a fitting value makes them ours.
        let value = attached.as_ref().or(next).map(|value| value.to_string_lossy());
        let fits =
            |is_valid: fn(&str) -> bool| value.as_ref().is_some_and(|value| value.split(',').all(is_valid));
        let is_word = match text.as_str() {
            "--map" => !fits(|rule| rule.parse::<Mapping>().is_ok()),
            "--allow" => !fits(|name| Guard::from_str(name, true).is_ok()),
            "--log" => !fits(|path| path.contains(['.', '/'])),
            "--only" => {
                !fits(|node| node.contains(':') || node.bytes().all(|digit| digit.is_ascii_hexdigit()))
            }
            _ => text.parse::<f64>().is_ok(),
        };
        is_meant_for_us || (!is_word && self.takes_value(&text, &flag).is_some())
    }

    /// Whether an option takes a value. `None` for an unknown option.
    fn takes_value(&self, text: &str, flag: &str) -> Option<bool> {
        let is_ours = || {
            let own = self.definition.find_subcommand(self.command_name()).into_iter();
            let others = self
                .definition
                .get_subcommands()
                .filter(|_| self.has_cluster_flag || self.command_name() != "call");
            own.chain([&self.definition]).chain(others).find_map(|command| find(command, flag))
        };
        let of_other_modes =
            OF_OTHER_MODES.iter().filter(|_| self.has_cluster_flag || self.operands.is_empty());
        let ignored = IGNORED
            .iter()
            .chain(IGNORED_BESIDE_CLUSTER)
            .chain(of_other_modes)
            .find(|(ignored, _)| *ignored == text);
        is_ours().map(|arg| arg.get_action().takes_values()).or(ignored.map(|&(_, takes_value)| takes_value))
    }

    fn read_option(&mut self, word: &OsStr, rest: &mut VecDeque<OsString>) {
        let (text, mut flag, attached) = split_option(word);
        let mut values = Vec::from_iter(attached);
        let is_value = |next: &OsString| !next.as_bytes().starts_with(b"-");
        if flag == "-h" && rest.is_empty() {
            flag = "--help".to_owned();
        } else if flag == "-h" && !rest.front().is_some_and(is_value) {
            // After an empty host variable, help would pass for a success.
            self.lacks_value = Some(text.clone());
        } else if values.is_empty() && self.takes_value(&text, &flag) == Some(true) {
            // After an empty variable, the password would become an operand, and be printed as a wrong one.
            let is_password_flag = |word: &OsStr| word == "-a" || word == "--pass";
            values
                .extend(rest.pop_front_if(|next| is_password_flag(flag.as_ref()) || !is_password_flag(next)));
            self.lacks_value = self.lacks_value.take().or(values.is_empty().then(|| text.clone()));
        }
        if flag == "--weight" {
            values.extend(std::iter::from_fn(|| {
                rest.pop_front_if(|next| is_value(next) && next.as_bytes().contains(&b'='))
            }));
            let listed = values.iter().map(|list| list.to_string_lossy()).collect::<Vec<_>>().join(" ");
            values = listed
                .split(' ')
                .filter(|weight| !weight.is_empty() || listed.trim().is_empty())
                .map(OsString::from)
                .collect();
        }
        if flag == "--from-file" {
            // A shell turns *.rdb into several words. Before the cluster's address, only a word like a path is one.
            let has_address = self.operands.len() > 2
                || self.operands.iter().skip(1).any(|word| word.as_bytes().contains(&b':'));
            let is_like_path =
                |word: &str| !word.contains("://") && (word.contains('/') || word.contains(".rdb"));
            let is_file = |next: &mut OsString| {
                is_value(next) && (has_address || is_like_path(&next.to_string_lossy()))
            };
            values.extend(std::iter::from_fn(|| rest.pop_front_if(is_file)));
        }
        self.options.push(Typed { text, flag, values });
    }

    pub fn canonical(self) -> Result<Vec<OsString>, Usage> {
        let name = self.command_name();
        let command = self.definition.find_subcommand(&name);
        let asks_for =
            |flags: &[&str]| self.options.iter().any(|option| flags.contains(&option.flag.as_str()));
        let mut words: Vec<OsString> = vec!["redis-trib".into()];
        if asks_for(&["--version", "-V", "-v"]) {
            words.push("--version".into());
            return Ok(words);
        }
        if name == "help" || asks_for(&["--help"]) {
            let topic = self
                .operands
                .iter()
                .take(2)
                .find_map(|word| self.definition.find_subcommand(word.to_ascii_lowercase()));
            words.extend(topic.map(|topic| topic.get_name().into()).into_iter().chain(["--help".into()]));
            return Ok(words);
        }
        let refuse = |option: &str, why: String| Usage::UnknownOption {
            option: option.to_owned(),
            command: self.shown_name(),
            why,
        };
        if let Some(option) = &self.lacks_value {
            return Err(refuse(option, format!("{option} needs a value.")));
        }
        let (mut options, mut given) = (Vec::new(), Vec::new());
        for option in &self.options {
            if self.is_kept(command, option).map_err(|why| refuse(&option.shown(), why))? {
                options.extend(option.words());
                let arg = command
                    .into_iter()
                    .chain([&self.definition])
                    .find_map(|command| find(command, &option.flag));
                given.extend(arg.map(|arg| (arg, &option.values[..])));
            }
        }
        let Some(command) = command else {
            return Err(if self.operands.is_empty() {
                Usage::NoCommand { help: self.definition.clone().render_help().to_string() }
            } else if self.shown_name() != name {
                Usage::Invalid(format!("A word before '{}' belongs to no option.", self.shown_name()))
            } else {
                Usage::UnknownCommand(name)
            });
        };
        repeats::require_no_value_is_dropped(&name, &given)?;
        let operands = operands::tidy(command, self.operands[1..].to_vec());
        words.push(name.into());
        words.extend(operands.uri.map(|uri| [OsStr::new("--uri"), &uri].join(OsStr::new("="))));
        words.extend(options.into_iter().chain(["--".into()]).chain(operands.words));
        Ok(words)
    }

    /// Whether an option goes on to clap. False for an option that is accepted and has no effect.
    fn is_kept(&self, command: Option<&Command>, option: &Typed) -> Result<bool, String> {
        let is_among = |ignored: &[(&str, bool)]| ignored.iter().any(|(text, _)| *text == option.text);
        if is_among(IGNORED)
            || (self.has_cluster_flag && (is_among(IGNORED_BESIDE_CLUSTER) || is_among(OF_OTHER_MODES)))
        {
            return Ok(false);
        }
        if command.into_iter().chain([&self.definition]).any(|command| find(command, &option.flag).is_some())
        {
            return Ok(true);
        }
        let owners = self.definition.get_subcommands().filter(|other| find(other, &option.flag).is_some());
        match Vec::from_iter(owners.map(|owner| format!("'{}'", owner.get_name()))).split_last() {
            // redis-cli takes any of its cluster options with any subcommand.
            Some(_) if self.has_cluster_flag || command.is_none() => Ok(false),
            Some((only, [])) => Err(format!("{} is an option of {only}.", option.text)),
            Some((last, others)) => {
                Err(format!("{} is an option of {} and {last}.", option.text, others.join(", ")))
            }
            None if !option.text.starts_with('-') => {
                Err("It starts with a typographic dash; retype it with plain hyphens.".to_owned())
            }
            None => Err(match command {
                Some(command) => format!("See 'redis-trib help {}'.", command.get_name()),
                None => "See 'redis-trib help'.".to_owned(),
            }),
        }
    }
}

impl Typed {
    /// The option as a message may show it. `-aSECRET` is not valid, and must not be repeated either.
    fn shown(&self) -> String {
        if self.text.starts_with("-a") { "-a...".to_owned() } else { self.text.clone() }
    }

    fn words(&self) -> Vec<OsString> {
        let flag = OsStr::new(&self.flag);
        if self.values.is_empty() {
            return vec![flag.to_owned()];
        }
        self.values.iter().map(|value| [flag, value].join(OsStr::new("="))).collect()
    }
}

/// The option as written, the same without `cluster-`, and any value after `=`.
fn split_option(word: &OsStr) -> (String, String, Option<OsString>) {
    let bytes = word.as_bytes();
    let equals = bytes.iter().position(|&byte| byte == b'=').filter(|_| bytes.starts_with(b"--"));
    let text =
        String::from_utf8_lossy(&bytes[..equals.unwrap_or(bytes.len())]).trim_end_matches('\r').to_owned();
    let flag = text.strip_prefix("--cluster-").map_or_else(|| text.clone(), |name| format!("--{name}"));
    (text, flag, equals.map(|position| OsStr::from_bytes(&bytes[position + 1..]).to_owned()))
}

fn find<'a>(command: &'a Command, flag: &str) -> Option<&'a Arg> {
    command.get_arguments().find(|arg| match flag.strip_prefix("--") {
        Some(long) => {
            arg.get_long() == Some(long)
                || arg.get_all_aliases().is_some_and(|aliases| aliases.contains(&long))
        }
        None => arg.get_short().is_some_and(|short| flag == format!("-{short}")),
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn canonical(line: &str) -> String {
        let words = Line::read(
            crate::cli::definition::<crate::commands::Command>(),
            shlex::split(line).unwrap().into_iter().map(OsString::from).collect(),
        )
        .canonical()
        .unwrap();
        words[1..].join(OsStr::new(" ")).into_string().unwrap()
    }

    #[test]
    fn every_spelling_comes_to_the_same_words() {
        for (line, words) in [
            ("RESHARD --slots 1 h:1 --yes", "reshard --slots=1 --yes -- h:1"),
            (
                "-a -pw -p 1 --cluster reshard h 1 --cluster-slots=1 --cluster-copy -3",
                "reshard -a=-pw --slots=1 -- h:1",
            ),
            (
                "--cluster rebalance --cluster-weight a=1 'b=2 c=3' h:1",
                "rebalance --weight=a=1 --weight=b=2 --weight=c=3 -- h:1",
            ),
            ("create 'h:1 h:2,h:3' h:4@5,name", "create -- h:1 h:2 h:3 h:4@5"),
            ("check rediss://:pw@h:1/0", "check --uri=rediss://:pw@h:1/0 -- h:1"),
            ("--cluster info ::1 7000", "info -- ::1:7000"),
            ("--count 10 --mono --cluster info h:1", "info -- h:1"),
            ("check -h", "check --help"),
        ] {
            assert_eq!(canonical(line), words);
        }
    }

    #[test]
    fn calls_words_keep_their_dashes_and_our_options_are_still_found() {
        assert_eq!(canonical("--cluster call h:1 lrange k -2 -1 -a pw"), "call -a=pw -- h:1 lrange k -2 -1");
        assert_eq!(
            canonical("call h:1 acl setuser u -@all --only-masters --to"),
            "call --only-masters -- h:1 acl setuser u -@all --to"
        );
        assert_eq!(
            canonical("call h:1 echo --map x --allow --only"),
            "call -- h:1 echo --map x --allow --only"
        );
        assert_eq!(canonical("call h:1 ping --map a=b --only h:2"), "call --map=a=b --only=h:2 -- h:1 ping");
        assert_eq!(canonical("call h:1 echo --log x --log a.log"), "call --log=a.log -- h:1 echo --log x");
        assert_eq!(canonical("call h:1 echo -- --yes"), "call -- h:1 echo --yes");
    }

    proptest! {
        #[test]
        fn any_words_are_refused_or_start_with_the_program(
            words in proptest::collection::vec(prop_oneof!["--cluster|call|create|h:1|-a|--weight|--|-h|=", "-{0,2}\\PC{0,4}"], 0..7)
        ) {
            if let Ok(words) = Line::read(crate::cli::definition::<crate::commands::Command>(), words.into_iter().map(OsString::from).collect()).canonical() {
                prop_assert_eq!(&words[0], "redis-trib");
            }
        }
    }
}
