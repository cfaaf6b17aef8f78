//! What all connections of a run share: the settings, what nodes call themselves, and the lease.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;

use super::connection::Connection;
use super::lease_state::LeaseState;
use super::lock;
use super::tls::Tls;
use super::{Settings, transport};
use crate::error::{Cause, NodeError, Result};
use crate::topology::{Address, View};

#[derive(Clone)]
pub struct Connector(Arc<Shared>);

struct Shared {
    settings: Settings,
    tls: Option<Tls>,
    /// From `cluster-announce-hostname`, for certificates and `--map` rules that go by name.
    hostnames: Mutex<HashMap<Address, String>>,
    lease_state: OnceLock<Arc<LeaseState>>,
    commands_sent: Mutex<HashMap<Address, Arc<AtomicU64>>>,
    answered: Mutex<HashSet<Address>>,
}

impl Connector {
    pub fn new(settings: Settings) -> Result<Self> {
        let tls = settings.tls.as_ref().map(Tls::new).transpose()?;
        Ok(Self(Arc::new(Shared {
            settings,
            tls,
            hostnames: Mutex::default(),
            lease_state: OnceLock::new(),
            commands_sent: Mutex::default(),
            answered: Mutex::default(),
        })))
    }

    #[cfg(test)]
    pub fn for_tests() -> Self {
        let time = testbed::PATIENCE;
        let settings = Settings {
            login: None,
            tls: None,
            family: None,
            timeouts: super::Timeouts { connect: time, reply: time, wait: time, long_wait: time },
            map: Default::default(),
            is_read_only: false,
        };
        Self::new(settings).unwrap()
    }

    pub fn settings(&self) -> &Settings {
        &self.0.settings
    }

    pub fn lease_state(&self) -> &OnceLock<Arc<LeaseState>> {
        &self.0.lease_state
    }

    /// How many commands this run has sent to a node, on all of its connections.
    pub fn commands_sent(&self, address: &Address) -> Arc<AtomicU64> {
        lock(&self.0.commands_sent).entry(address.clone()).or_default().clone()
    }

    pub fn note_answer(&self, address: &Address) {
        lock(&self.0.answered).insert(address.clone());
    }

    /// Whether a server has answered this run at that address, on any connection.
    pub fn has_answered(&self, address: &Address) -> bool {
        lock(&self.0.answered).contains(address)
    }

    /// Tells other runs how far a move is, with the next renewal of the lease.
    pub fn publish_progress(&self, progress: Option<(usize, usize)>) {
        self.lease_state().get().into_iter().for_each(|lease| lease.set_progress(progress));
    }

    fn verifies_names(&self) -> bool {
        self.settings().tls.as_ref().is_some_and(|tls| tls.verify_hostname && tls.server_name.is_none())
    }

    pub fn learn_hostnames(&self, view: &View) {
        if self.verifies_names() || !self.settings().map.0.is_empty() {
            let named = view.nodes().filter_map(|entry| entry.address.clone().zip(entry.hostname.clone()));
            lock(&self.0.hostnames).extend(named);
        }
    }

    /// Notes the name that an address was resolved from.
    pub fn learn_hostname(&self, address: &Address, name: &str) {
        lock(&self.0.hostnames).insert(address.clone(), name.to_owned());
    }

    fn hostname_of(&self, address: &Address) -> Option<String> {
        lock(&self.0.hostnames).get(address).cloned()
    }

    /// Connects to a node, by way of the `--map` rules. A certificate may name the node's host name or its
    /// address, but never the end of a tunnel.
    pub fn open(&self, address: &Address) -> Result<Connection, Cause> {
        let (settings, hostname) = (self.settings(), self.hostname_of(address));
        let dialled = settings.map.dialled(address, hostname.as_deref());
        let open = |name: &str| {
            Connection::open(
                &dialled,
                settings,
                self.0.tls.as_ref().map(|tls| (tls, name)),
                self.commands_sent(address),
            )
        };
        match hostname.filter(|_| self.verifies_names()).map(|name| open(&name)) {
            None => open(&address.host),
            Some(Err(cause @ Cause::Tls(_))) => open(&address.host).map_err(|_| cause),
            Some(outcome) => outcome,
        }
    }

    /// The IP addresses of a host, at least one.
    pub fn resolve(&self, address: &Address) -> Result<Vec<SocketAddr>, NodeError> {
        let deadline = Instant::now() + self.settings().timeouts.connect;
        transport::resolve(address, self.settings().family, deadline)
            .map_err(|error| NodeError { address: address.clone(), cause: transport::cause_of(&error) })
    }

    pub fn port_is_open(&self, address: &Address) -> bool {
        let deadline = Instant::now() + self.settings().timeouts.connect;
        let dialled = self.settings().map.dialled(address, None);
        transport::Socket::connect(&dialled, self.settings().family, deadline).is_ok()
    }
}
