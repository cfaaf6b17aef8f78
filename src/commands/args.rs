//! The arguments that several subcommands share.

use std::ffi::OsString;
use std::num::{NonZeroU64, NonZeroUsize};
use std::os::unix::ffi::OsStringExt;
use std::time::Duration;

use clap::Args;

use crate::cli::values;
use crate::migrate::Engine;
use crate::plan::data::Existing;
use crate::topology::{Address, Zone};
use crate::transfer::{KeyFilter, Pace};

/// The end of a subcommand's help. Each line is what follows the program's name.
pub fn examples(lines: &[&str]) -> String {
    lines.iter().fold("Examples:".to_owned(), |text, line| format!("{text}\n  redis-trib {line}"))
}

#[derive(Args)]
pub struct Entry {
    /// Any node of the cluster
    #[arg(value_name = "ADDR")]
    pub address: Address,
}

#[derive(Args)]
pub struct ZoneArgs {
    /// The zone that a host is in; may be repeated [default: Valkey's availability-zone]
    #[arg(long = "zone", value_name = "HOST=NAME", value_delimiter = ',')]
    pub zones: Vec<Zone>,
}

#[derive(Args)]
pub struct SecondsArgs {
    /// Measure the traffic for this long
    #[arg(long, value_name = "N", default_value = "5", value_parser = values::positive_seconds)]
    pub seconds: Duration,
}

#[derive(Args)]
#[command(next_help_heading = "Moving slots")]
pub struct KeyArgs {
    /// Where two nodes hold different values for a key, keep the one that clients were served
    #[arg(long)]
    pub replace: bool,
    /// Send at most this many keys with one MIGRATE [default: as many as fit --max-stall]
    #[arg(long, value_name = "N", value_parser = values::positive::<NonZeroUsize>)]
    pub pipeline: Option<NonZeroUsize>,
    /// Hold the source for about this long at a time
    #[arg(long, value_name = "MS", default_value = "2", value_parser = values::positive_milliseconds)]
    pub max_stall: Duration,
    /// Move no more keys than this each second, over all nodes
    #[arg(long, value_name = "N", value_parser = values::positive::<NonZeroU64>)]
    pub max_keys_per_second: Option<NonZeroU64>,
    /// Take at most this part of any node's time [default: all while it has no clients, down to 36]
    #[arg(long, value_name = "PERCENT", value_parser = values::share)]
    pub max_load: Option<f64>,
    /// Run up to this many moves at once [default: one for each master, from 4 to 32]
    #[arg(long, value_name = "N", value_parser = values::positive::<NonZeroUsize>)]
    pub parallel: Option<NonZeroUsize>,
}

#[derive(Args)]
#[command(next_help_heading = "Moving slots")]
pub struct MoveArgs {
    /// How slots move
    #[arg(long, value_enum, default_value = "auto", ignore_case = true)]
    pub engine: Engine,
    /// The same as --engine atomic
    #[arg(long, conflicts_with = "engine")]
    pub use_atomic_slot_migration: bool,
    #[command(flatten)]
    pub keys: KeyArgs,
}

#[derive(Args)]
pub struct MatchArgs {
    /// Only keys that match, as for SCAN: user:*; may be repeated
    #[arg(long = "match", value_name = "PATTERN")]
    matches: Vec<OsString>,
    /// Leave out keys that match; may be repeated
    #[arg(long = "exclude", value_name = "PATTERN")]
    excludes: Vec<OsString>,
}

impl MatchArgs {
    pub fn filter(&self) -> KeyFilter {
        let bytes =
            |patterns: &[OsString]| patterns.iter().cloned().map(OsString::into_vec).collect::<Vec<_>>();
        KeyFilter::new(bytes(&self.matches), bytes(&self.excludes))
    }
}

#[derive(Args)]
pub struct PaceArgs {
    /// Take no more keys than this each second
    #[arg(long, value_name = "N", value_parser = values::positive::<NonZeroU64>)]
    max_keys_per_second: Option<NonZeroU64>,
    /// Take at most this part of any server's time
    #[arg(long, value_name = "PERCENT", value_parser = values::share)]
    max_load: Option<f64>,
}

impl PaceArgs {
    pub fn pace(&self) -> Pace {
        Pace { max_load: self.max_load, max_keys_per_second: self.max_keys_per_second }
    }
}

#[derive(Args)]
pub struct ExistingArgs {
    /// Overwrite keys that the cluster already has
    #[arg(long)]
    replace: bool,
    /// Leave keys that the cluster already has as they are
    #[arg(long, conflicts_with = "replace")]
    skip_existing: bool,
}

impl ExistingArgs {
    pub fn policy(&self) -> Existing {
        match (self.replace, self.skip_existing) {
            (true, _) => Existing::Replace,
            (_, true) => Existing::Skip,
            _ => Existing::Refuse,
        }
    }
}
