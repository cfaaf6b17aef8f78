//! The connections that write values into the cluster, and what its masters can take.

mod rebuild;
mod restore;
mod size_limits;
mod stream;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use self::size_limits::SizeLimits;
use super::Key;
use super::clocks::Clock;
use super::limits::Limits;
use super::setback::Setback;
use crate::cluster::Router;
use crate::error::{NodeError, Result};
use crate::node::ClusterNode;
use crate::node::value::{Dump, Element};
use crate::topology::{Capabilities, Capability};

pub use self::rebuild::{Rebuild, is_partial};

/// A value that would block a server for longer goes in pieces.
pub const LONGEST_STALL: Duration = Duration::from_millis(50);
/// How often a value is built if the cluster loses some of it each time.
pub const MOST_REBUILDS: u32 = 3;
pub struct Write {
    pub key: Key,
    pub dump: Dump,
    pub replace: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Written {
    Stored,
    /// The cluster has the key, and it was not to be replaced.
    Busy,
    /// The text says why.
    Refused(String),
    /// Neither the cluster nor we can read the encoding. The text says what it needs.
    Unreadable(String),
}

pub struct Writer {
    pub router: Router,
    pub limits: Arc<Limits>,
    pub clock: Clock,
    /// What is added to expiry times, since they are by another clock.
    pub shift: i64,
    servers: Arc<[Capabilities]>,
    pub size_limits: SizeLimits,
    pub exits_on_module_value: bool,
    /// The RDB types that the cluster has refused as too new.
    too_new: BTreeSet<u8>,
}

impl Writer {
    /// Opens connections of its own to a router's servers.
    pub fn open(router: &Router, limits: &Arc<Limits>) -> Result<Self, NodeError> {
        let mut router = limits.connect(router);
        let servers = router.ask_masters(ClusterNode::capabilities)?;
        Ok(Self {
            clock: Clock::of(&mut router)?,
            size_limits: SizeLimits::of(&mut router)?,
            exits_on_module_value: router.is_any_master(ClusterNode::exits_on_module_value)?,
            router,
            limits: limits.clone(),
            shift: 0,
            servers: servers.into(),
            too_new: BTreeSet::new(),
        })
    }

    pub fn new_connections(&self) -> Self {
        Self {
            router: self.router.new_connections(),
            limits: self.limits.clone(),
            servers: self.servers.clone(),
            too_new: self.too_new.clone(),
            ..*self
        }
    }

    fn has(&self, capability: Capability) -> bool {
        self.servers.iter().all(|server| server.has(capability))
    }

    fn require_field_ttls_fit(&self, elements: &[Element]) -> Result<(), Setback> {
        if self.has(Capability::FieldTtl) || elements.iter().all(|it| it.expires_at().is_none()) {
            return Ok(());
        }
        Err(Setback::Unfit("it has fields with a TTL, which need Redis 7.4 or Valkey 9".to_owned()))
    }

    /// Deletes a key that may be large, without blocking its master where UNLINK is to be had.
    pub fn unlink(&mut self, key: &[u8]) -> Result<bool, NodeError> {
        match self.router.query_each([key], "UNLINK") {
            Err(error) if error.is_denied() => self.router.query_each([key], "DEL"),
            outcome => outcome,
        }
        .map(|deleted: Vec<bool>| deleted == [true])
    }
}
