//! The one definition from which parsing, help, completions and the man page all come.

use std::ffi::OsString;
use std::num::{NonZeroU64, NonZeroUsize};
use std::time::Duration;

use clap::builder::PossibleValuesParser;
use clap::{Args, Parser, Subcommand, ValueEnum};

use super::connection::ConnectionArgs;
use super::data_args::{BackupArgs, ImportArgs, RestoreArgs, VerifyArgs};
use super::values::{self, Weight};
use crate::cluster::Measure;
use crate::error::Guard;
use crate::migrate::Engine;
use crate::plan::diagnosis::KINDS;
use crate::topology::{Address, NodeName, SlotSet, Zone};

const AFTER_HELP: &str = "\
ADDR is the host:port of any node of the cluster. NODE is a node's ID, a unique prefix of it, or its \
host:port.

redis-cli's spelling works too: redis-trib --cluster SUBCOMMAND ARGUMENTS --cluster-OPTION.";

/// Create, reshape, repair and back up Redis and Valkey clusters
#[derive(Parser)]
#[command(name = "redis-trib", version, after_help = AFTER_HELP, args_override_self = true, max_term_width = 100)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub general: GeneralArgs,
    #[command(flatten)]
    pub connection: ConnectionArgs,
}

#[derive(Args, Clone)]
#[command(next_help_heading = "General options")]
pub struct GeneralArgs {
    /// Accept the plan without asking (for fix's coverage questions, see its --cover)
    #[arg(long, global = true)]
    pub yes: bool,
    /// Show the plan and change nothing
    #[arg(long, global = true)]
    pub simulate: bool,
    /// The same as --simulate; rebalance then also estimates keys and bytes in a pipe
    #[arg(long, global = true)]
    pub dry_run: bool,
    /// Print one JSON document and ask nothing (beside --cluster: --cluster-json)
    #[arg(long, global = true)]
    pub json: bool,
    /// Go ahead despite these guards; each refusal names its own
    #[arg(
        long,
        value_name = "GUARD,...",
        value_enum,
        value_delimiter = ',',
        ignore_case = true,
        global = true
    )]
    pub allow: Vec<Guard>,
    /// Go ahead despite all guards. Nothing overrides evidence that a node is alive
    #[arg(long, global = true)]
    pub force: bool,
    /// Print detail for each slot and node
    #[arg(long, global = true)]
    pub verbose: bool,
}

#[derive(Subcommand)]
pub enum Command {
    /// Make a cluster from empty nodes
    Create(CreateArgs),
    /// Check that the nodes agree, no slot is open and all are covered
    Check(CheckArgs),
    /// Show each master's keys, slots and replicas
    Info(Entry),
    /// Close open slots, cover uncovered ones and settle disputed ones
    Fix(FixArgs),
    /// Move slots to one master
    Reshard(ReshardArgs),
    /// Even out the masters' slots
    Rebalance(RebalanceArgs),
    /// Join an empty node as a master or a replica
    AddNode(AddNodeArgs),
    /// Remove a node, alive or dead
    DelNode(DelNodeArgs),
    /// Promote a replica without losing a write
    Failover(FailoverArgs),
    /// Even out the replicas, and move them off their masters' hosts and zones
    SpreadReplicas(PlacedArgs),
    /// Find the risks that check does not look for, each with its remedy
    Doctor(DoctorArgs),
    /// Bring the nodes together again after their addresses have changed
    Rejoin(RejoinArgs),
    /// Copy ACL users or masterauth from one node to another, without showing them
    CopyConfig(CopyConfigArgs),
    /// Set cluster-node-timeout on every node
    SetTimeout(SetTimeoutArgs),
    /// Run a command on every node
    Call(CallArgs),
    /// Move or copy keys into the cluster, from a server, a cluster or an RDB file
    Import(ImportArgs),
    /// Save every master's RDB file and the cluster's layout
    Backup(BackupArgs),
    /// Load a backup into a cluster of any shape
    Restore(RestoreArgs),
    /// Compare the cluster's keys with a source's
    Verify(VerifyArgs),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
    /// Print the man page
    Man,
    /// Print a redis-trib.rb that runs this program, with or without Ruby
    Shim,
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
pub struct PlacedArgs {
    #[command(flatten)]
    pub entry: Entry,
    #[command(flatten)]
    pub placing: ZoneArgs,
}

#[derive(Args)]
pub struct DoctorArgs {
    #[command(flatten)]
    pub placed: PlacedArgs,
    /// Leave out findings of these kinds, such as no-persistence for a cache; may be repeated
    #[arg(long, value_name = "KIND", value_delimiter = ',', hide_possible_values = true,
          value_parser = PossibleValuesParser::new(KINDS))]
    pub ignore: Vec<String>,
}

#[derive(Args)]
pub struct RejoinArgs {
    /// Where the nodes are now. A DNS name stands for all of its addresses
    #[arg(value_name = "ADDR", required = true)]
    pub addresses: Vec<Address>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Copied {
    /// Every ACL user of the source; the target keeps any others
    Users,
    /// masterauth and masteruser
    Masterauth,
}

#[derive(Args)]
pub struct CopyConfigArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// What to copy
    #[arg(value_enum, required = true, ignore_case = true)]
    pub what: Vec<Copied>,
    /// The node that has it
    #[arg(long, value_name = "NODE")]
    pub from: NodeName,
    /// The node that gets it
    #[arg(long, value_name = "NODE")]
    pub to: NodeName,
}

#[derive(Args)]
pub struct CreateArgs {
    /// The nodes; masters are taken from each host in turn
    #[arg(value_name = "ADDR", required = true)]
    pub addresses: Vec<Address>,
    /// Replicas for each master
    #[arg(long, value_name = "N", default_value = "0", value_parser = values::whole::<u16>)]
    pub replicas: u16,
    #[command(flatten)]
    pub placing: ZoneArgs,
}

#[derive(Args)]
pub struct CheckArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// Also look for keys on masters that do not own their slots
    #[arg(long)]
    pub search_multiple_owners: bool,
}

#[derive(Args)]
pub struct FixArgs {
    #[command(flatten)]
    pub check: CheckArgs,
    /// Give away the slots of masters that show no sign of life, abandoning their keys
    #[arg(long, alias = "fix-with-unreachable-primaries")]
    pub fix_with_unreachable_masters: bool,
    /// Answer yes to the questions about uncovered slots
    #[arg(long)]
    pub cover: bool,
    #[command(flatten)]
    pub keys: KeyArgs,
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
    /// Run up to this many moves at once, if they share no node
    #[arg(long, value_name = "N", default_value = "4", value_parser = values::positive::<NonZeroUsize>)]
    pub parallel: NonZeroUsize,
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
pub struct ReshardArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// The masters that give slots, separated by commas, or 'all' [default: ask]
    #[arg(long, value_name = "NODES", value_delimiter = ',')]
    pub from: Vec<NodeName>,
    /// The master that receives them [default: ask]
    #[arg(long, value_name = "NODE")]
    pub to: Option<NodeName>,
    /// How many slots move [default: ask]
    #[arg(long, value_name = "N", value_parser = values::slot_count)]
    pub slots: Option<usize>,
    /// Move exactly these slots, such as 0-99,4000, from whoever owns them
    #[arg(long, value_name = "SLOTS", value_parser = values::slots, conflicts_with_all = ["from", "slots"])]
    pub slot_range: Vec<SlotSet>,
    #[command(flatten)]
    pub moving: MoveArgs,
}

#[derive(Args)]
pub struct RebalanceArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// A master's share against the default of 1; 0 empties it. Takes several, and may be repeated
    #[arg(long, value_name = "NODE=W", value_delimiter = ',', value_parser = values::weight)]
    pub weight: Vec<Weight>,
    /// Give slots to masters that have none
    #[arg(long, alias = "use-empty-primaries")]
    pub use_empty_masters: bool,
    /// Do nothing unless some master is off its share by more than this; 0 balances exactly
    #[arg(long, value_name = "PERCENT", default_value = "2", value_parser = values::percentage)]
    pub threshold: f64,
    /// What to even out. Shows the plan and asks first [default: slots, without asking]
    #[arg(long, value_enum, ignore_case = true)]
    pub by: Option<Measure>,
    /// End with one range of slots for each master
    #[arg(long)]
    pub defrag: bool,
    #[arg(long, hide = true)]
    pub auto_weights: bool,
    #[command(flatten)]
    pub moving: MoveArgs,
}

#[derive(Args)]
pub struct AddNodeArgs {
    /// The empty node
    #[arg(value_name = "NEW_ADDR")]
    pub new: Address,
    #[command(flatten)]
    pub entry: Entry,
    /// Join as a replica
    #[arg(long, visible_alias = "replica")]
    pub slave: bool,
    /// With --slave, the master to follow [default: the one with the fewest replicas]
    #[arg(long, value_name = "NODE", aliases = ["primary-id", "primaries-id"])]
    pub master_id: Option<NodeName>,
    /// Give the new master its share of the slots
    #[arg(long, conflicts_with = "slave")]
    pub rebalance: bool,
    #[command(flatten)]
    pub placing: ZoneArgs,
    #[command(flatten)]
    pub moving: MoveArgs,
}

#[derive(Args)]
pub struct DelNodeArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// The node to remove. It is shut down; with --cluster, it is reset and keeps running
    pub node: NodeName,
    /// First move its slots to the other masters
    #[arg(long)]
    pub drain: bool,
    #[command(flatten)]
    pub placing: ZoneArgs,
    #[command(flatten)]
    pub moving: MoveArgs,
}

#[derive(Args)]
#[command(override_usage = "redis-trib failover [OPTIONS] <ADDR> <NODE|--host HOST>")]
pub struct FailoverArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// A replica to promote, or a master to replace with its most current replica. If the master
    /// is down, add --allow dead-master, which loses the writes that had not reached the replica
    #[arg(required_unless_present = "host")]
    pub node: Option<NodeName>,
    /// Replace every master on this host with a replica on another
    #[arg(long, conflicts_with = "node")]
    pub host: Option<String>,
    /// Promote without an election if most masters are down. If they are only cut off, both sides take writes
    #[arg(long)]
    pub takeover: bool,
}

#[derive(Args)]
pub struct SetTimeoutArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// The node timeout, at least 100
    #[arg(value_parser = values::whole::<u32>)]
    pub milliseconds: u32,
}

#[derive(Args)]
pub struct CallArgs {
    #[command(flatten)]
    pub entry: Entry,
    /// The command and its arguments. Put -- before any that look like our options
    #[arg(value_name = "WORD", required = true)]
    pub words: Vec<OsString>,
    /// Leave out the replicas
    #[arg(long, alias = "only-primaries")]
    pub only_masters: bool,
    /// Leave out the masters
    #[arg(long, alias = "only-slaves")]
    pub only_replicas: bool,
    /// Call these nodes alone, separated by commas
    #[arg(long, value_name = "NODES", value_delimiter = ',')]
    pub only: Vec<NodeName>,
    /// Exit 1 if any node answers with an error or cannot be reached
    #[arg(long)]
    pub fail_on_error: bool,
    /// Read the last argument from standard input
    #[arg(short = 'x')]
    pub last_from_input: bool,
    /// Read the argument that is written as TAG from standard input
    #[arg(short = 'X', value_name = "TAG")]
    pub tag_from_input: Option<OsString>,
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_definition_is_consistent() {
        super::Cli::command().debug_assert();
    }
}
