//! Chooses whether the source sends the copies itself, with MIGRATE, or we relay them.
//!
//! MIGRATE does not use our link. But it costs the source several times as much, the source serves nobody while the
//! cluster stores the keys, and their LRU and LFU data is lost. It also hands the source the cluster's password.

use std::time::Duration;

use super::options::Options;
use crate::cluster::Router;
use crate::error::NodeError;
use crate::net::{Wire, command};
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
        if options.relay {
            return Ok(Self::RelayAsAsked);
        }
        if let Some(why) = obstacle_to_migrate(copier)? {
            return Ok(Self::RelayOnly(why));
        }
        let source = &mut copier.source.router;
        let is_near = !source.is_any_master(|node| Ok(node.round_trip()? >= NEAR))?;
        let is_faulty = source.is_any_master(|node| node.has(Capability::MigrateSpreadsTtls))?;
        let why = match (options.keys_per_migrate, copier.source.marks.usage) {
            (None, Some(_)) => "MIGRATE drops LRU and LFU data",
            (None, None) if is_faulty => "the source's MIGRATE is safe only for one key at a time",
            (None, None) if copier.target.shift != 0 => "MIGRATE does not allow for clocks that differ",
            (None, None) if is_near => "that is faster, and blocks the source less",
            _ => return Ok(Self::Migrate),
        };
        let reads = [command!("DUMP", UNUSED_KEY), command!("PTTL", UNUSED_KEY)];
        let is_denied = source.is_any_master(|node| Ok(node.offers(&reads)? != [true; 2]))?;
        Ok(if is_denied { Self::Migrate } else { Self::RelayIsBetter(why) })
    }

    pub fn may_migrate(self) -> bool {
        matches!(self, Self::Migrate | Self::RelayIsBetter(_))
    }

    pub fn why_relay(self) -> Option<&'static str> {
        match self {
            Self::Migrate | Self::RelayAsAsked => None,
            Self::RelayIsBetter(why) | Self::RelayOnly(why) => Some(why),
        }
    }
}

/// What is known without trying. Trying could give the password away, or send keys to a stranger.
fn obstacle_to_migrate(copier: &mut Copier) -> Result<Option<&'static str>, NodeError> {
    let (source, target) = (&mut copier.source.router, &copier.target.router);
    let is_local = |router: &Router| {
        router.masters().iter().try_fold(false, |any, master| {
            Ok(any || router.connector().resolve(master)?.iter().any(|found| found.ip().is_loopback()))
        })
    };
    let (wire, has_password) = (target.connector().wire(), target.connector().settings().login.is_some());
    Ok(Some(if source.is_cluster() {
        "the source is a cluster"
    } else if source.connector().wire() != wire {
        "only one side uses TLS"
    } else if wire == Wire::Encrypted
        && source.is_any_master(|node| Ok(node.migrate_wire()? != Some(wire)))?
    {
        "the source is not known to use TLS for MIGRATE (tls-cluster)"
    } else if has_password && source.is_any_master(|node| Ok(!node.has(Capability::RedactsMigrate)?))? {
        "the source's SLOWLOG would show the cluster's password"
    } else if is_local(target)? && !is_local(source)? {
        "the cluster's addresses mean another machine to the source"
    } else if copier.target.exits_on_module_value
        && source.is_any_master(|node| Ok(node.modules()?.is_some_and(|modules| !modules.is_empty())))?
    {
        "a value of the source's modules would crash the cluster's servers"
    } else {
        return Ok(None);
    }))
}
