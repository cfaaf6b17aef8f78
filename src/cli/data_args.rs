//! The arguments of the commands that carry data in and out.

use std::ffi::OsString;
use std::num::{NonZeroU64, NonZeroUsize};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use super::connection::Source;
use super::{Entry, values};
use crate::transfer::Existing;
use crate::transfer::pattern::Pattern;

#[derive(Args)]
pub struct SourceArgs {
    /// The source is a cluster, of which --from names any node
    #[arg(long)]
    pub from_cluster: bool,
    /// The source's database [default: the URI's, or 0]
    #[arg(long, value_name = "N", value_parser = values::whole::<u32>)]
    pub from_db: Option<u32>,
    /// The user to log in to the source as
    #[arg(long, value_name = "USER")]
    pub from_user: Option<String>,
    /// The source's password
    #[arg(long, value_name = "PASSWORD")]
    pub from_pass: Option<OsString>,
    /// Ask for the source's password
    #[arg(long)]
    pub from_askpass: bool,
}

#[derive(Args)]
pub struct MatchArgs {
    /// Only keys that match, as for SCAN: user:*
    #[arg(long = "match", value_name = "PATTERN")]
    pattern: Option<OsString>,
}

impl MatchArgs {
    pub fn pattern(&self) -> Option<Pattern> {
        self.pattern.as_ref().map(|pattern| Pattern::new(pattern.as_bytes()))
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

#[derive(Args)]
pub struct ImportArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// The server that has the keys: host:port, or a redis:// or rediss:// URI
    #[arg(long, value_name = "SOURCE", required_unless_present = "from_file")]
    pub from: Option<Source>,
    /// Load an RDB file instead
    #[arg(long, value_name = "FILE", conflicts_with_all = ["from", "from_cluster", "follow", "relay"])]
    pub from_file: Option<PathBuf>,
    #[command(flatten)]
    pub source: SourceArgs,
    #[command(flatten)]
    pub matching: MatchArgs,
    /// Leave the keys on the source too
    #[arg(long)]
    pub copy: bool,
    #[command(flatten)]
    pub existing: ExistingArgs,
    /// Copy, then keep the cluster current until interrupted. The source is never changed
    #[arg(long, conflicts_with = "skip_existing")]
    pub follow: bool,
    /// Carry the keys through this program, even where the source could send them itself
    #[arg(long)]
    pub relay: bool,
    /// Send at most this many keys with one MIGRATE
    #[arg(long, value_name = "N", value_parser = values::positive::<NonZeroUsize>)]
    pub pipeline: Option<NonZeroUsize>,
}

#[derive(Args)]
pub struct BackupArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// An existing directory
    #[arg(value_name = "DIR")]
    pub directory: PathBuf,
    /// Fetch each master's keys from a replica that is in sync, where it has one
    #[arg(long)]
    pub from_replicas: bool,
    /// How many nodes of one host save at once; each save forks its server
    #[arg(long, value_name = "N", default_value = "1", value_parser = values::positive::<NonZeroUsize>)]
    pub per_host: NonZeroUsize,
}

#[derive(Args)]
pub struct RestoreArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// A directory that backup wrote, ours or redis-cli's
    #[arg(value_name = "DIR")]
    pub directory: PathBuf,
    #[command(flatten)]
    pub matching: MatchArgs,
    #[command(flatten)]
    pub existing: ExistingArgs,
}

#[derive(Args)]
pub struct VerifyArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// The server or cluster to compare with: host:port, or a redis:// or rediss:// URI
    #[arg(long, value_name = "SOURCE")]
    pub from: Source,
    #[command(flatten)]
    pub source: SourceArgs,
    #[command(flatten)]
    pub matching: MatchArgs,
    /// Look at only about this many random keys of each side
    #[arg(long, value_name = "N", value_parser = values::positive::<NonZeroU64>)]
    pub sample: Option<NonZeroU64>,
    /// How far two lifetimes may be apart
    #[arg(long, value_name = "MS", default_value = "2000", value_parser = values::milliseconds)]
    pub ttl_tolerance: Duration,
}
