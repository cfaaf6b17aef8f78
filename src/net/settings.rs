//! How to reach the servers.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use crate::topology::AddressMap;

#[derive(Debug, Clone)]
pub struct Settings {
    pub login: Option<Login>,
    pub tls: Option<TlsOptions>,
    pub family: Option<Family>,
    pub timeouts: Timeouts,
    pub map: AddressMap,
    /// In a simulation. Not even a mark that a transaction takes back is set.
    pub is_read_only: bool,
}

#[derive(Debug, Clone)]
pub struct Login {
    pub user: Option<String>,
    pub password: Secret,
}

/// Bytes that no formatter can print.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(Vec<u8>);

impl Secret {
    pub fn new(bytes: impl Into<Vec<u8>>) -> Self {
        Self(bytes.into())
    }

    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("***")
    }
}

#[derive(Debug, Clone, Default)]
pub struct TlsOptions {
    pub ca_file: Option<PathBuf>,
    pub ca_directory: Option<PathBuf>,
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub server_name: Option<String>,
    pub ciphers: Option<String>,
    pub ciphersuites: Option<String>,
    pub insecure: bool,
    pub verify_hostname: bool,
}

/// The kind of address to try first when a name has both.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Family {
    V4,
    V6,
}

#[derive(Debug, Clone, Copy)]
pub struct Timeouts {
    /// To connect, log in and describe the cluster: a node that takes longer is left unread.
    pub connect: Duration,
    /// For any other reply.
    pub reply: Duration,
    /// For the nodes to agree, and for retries.
    pub wait: Duration,
    /// For work that the servers do on their own and that grows with the data.
    pub long_wait: Duration,
}
