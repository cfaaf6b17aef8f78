//! Chooses whether the source sends its keys itself, with MIGRATE, or we relay them.
//!
//! MIGRATE takes a key off the source in one step, and does not use our link. But the source serves nobody while
//! the cluster stores the keys, and their LRU and LFU data is lost.

use std::time::Duration;

use redis::Value;

use super::Options;
use crate::cluster::Router;
use crate::error::{NodeError, unless_refused};
use crate::net::command;
use crate::node::ClusterNode;
use crate::topology::Capability;
use crate::transfer::copier::Copier;
use crate::transfer::read::UNUSED_KEY;

/// Beyond this round trip we are taken to be behind a tunnel, which is slower than the servers' own link.
const NEAR: Duration = Duration::from_millis(3);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Engine {
    Migrate,
    /// `--relay`.
    RelayAsAsked,
    /// Either would work. Each text completes "since".
    RelayIsBetter(&'static str),
    RelayOnly(&'static str),
}

impl Engine {
    pub fn choose(copier: &mut Copier, options: &Options) -> Result<Self, NodeError> {
        let (source, target) = (&mut copier.source.router, &copier.target.router);
        if options.relay {
            return Ok(Self::RelayAsAsked);
        }
        if let Some(why) = obstacle_to_migrate(source, target)? {
            return Ok(Self::RelayOnly(why));
        }
        if copier.target.exits_on_module_value
            && source.is_any_master(|node| Ok(node.modules()?.is_some_and(|modules| !modules.is_empty())))?
        {
            return Ok(Self::RelayOnly("a value of the source's modules would crash the cluster's servers"));
        }
        let is_near = !source.is_any_master(|node| Ok(node.round_trip()? >= NEAR))?;
        let is_faulty = source.is_any_master(|node| node.has(Capability::MigrateSpreadsTtls))?;
        let why = match (options.keys_per_migrate, copier.source.marks.usage) {
            (None, Some(_)) => "MIGRATE drops LRU and LFU data",
            (None, None) if is_faulty => "the source's MIGRATE is safe only for one key at a time",
            (None, None) if options.copy && is_near => "that is faster, and blocks the source less",
            _ => return Ok(Self::Migrate),
        };
        let is_denied = source.is_any_master(|node| Ok(!allows_relay(node, !options.copy)?))?;
        Ok(if is_denied { Self::Migrate } else { Self::RelayIsBetter(why) })
    }

    pub fn why_relay(self) -> Option<&'static str> {
        match self {
            Self::Migrate | Self::RelayAsAsked => None,
            Self::RelayIsBetter(why) | Self::RelayOnly(why) => Some(why),
        }
    }
}

/// What is known without trying. Trying could send the password unencrypted, or keys to a stranger.
fn obstacle_to_migrate(source: &Router, target: &Router) -> Result<Option<&'static str>, NodeError> {
    let is_local = |router: &Router| {
        router.masters().iter().try_fold(false, |any, master| {
            Ok(any || router.connector().resolve(master)?.iter().any(|found| found.ip().is_loopback()))
        })
    };
    let uses_tls = |router: &Router| router.connector().settings().tls.is_some();
    Ok(if source.is_cluster() {
        Some("the source is a cluster")
    } else if uses_tls(source) != uses_tls(target) {
        Some("only one side uses TLS")
    } else {
        (is_local(target)? && !is_local(source)?)
            .then_some("the cluster's addresses mean another machine to the source")
    })
}

/// Whether a source takes the commands of a relay. One that is out of memory queues none in a transaction.
fn allows_relay(source: &mut ClusterNode, deletes: bool) -> Result<bool, NodeError> {
    if source.offers(&[command!("DUMP", UNUSED_KEY), command!("PTTL", UNUSED_KEY)])? != [true; 2] {
        return Ok(false);
    }
    let mut trial = source.new_connection();
    let mut is_taken =
        |command| Ok(unless_refused(trial.probe(|node| node.query::<Value>(command)))?.is_some());
    Ok(!deletes
        || (is_taken(command!("WATCH", UNUSED_KEY))?
            && is_taken(command!("MULTI"))?
            && is_taken(command!("DEL", UNUSED_KEY))?))
}
