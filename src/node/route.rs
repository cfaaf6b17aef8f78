//! The MIGRATE command.

use std::num::NonZeroUsize;
use std::time::Duration;

use redis::Cmd;

use super::ClusterNode;
use crate::error::NodeError;
use crate::net::{Login, command};
use crate::topology::{Address, Capability};

/// How a source reaches, and logs in to, a target.
#[derive(Debug, Clone)]
pub struct Route {
    pub target: Address,
    pub login: Option<Login>,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Delivery {
    pub database: u32,
    /// Bounds each of the source's I/O steps, during which it serves nobody.
    pub timeout: Duration,
    pub copy: bool,
    pub replace: bool,
}

impl ClusterNode {
    /// The most keys that one of its MIGRATEs may carry. `asked` is `--pipeline`.
    pub fn most_keys_per_migrate(&mut self, asked: Option<NonZeroUsize>) -> Result<usize, NodeError> {
        Ok(if self.has(Capability::MigrateSpreadsTtls)? { 1 } else { asked.map_or(usize::MAX, usize::from) })
    }
}

impl Route {
    pub fn migrate<K: AsRef<[u8]>>(&self, keys: impl IntoIterator<Item = K>, delivery: Delivery) -> Cmd {
        let Delivery { database, timeout, copy, replace } = delivery;
        let mut migrate = command!(
            "MIGRATE",
            &self.target.host,
            self.target.port,
            "",
            database,
            timeout.as_millis() as u64
        );
        migrate.arg(copy.then_some("COPY")).arg(replace.then_some("REPLACE"));
        if let Some(Login { user, password }) = &self.login {
            migrate.arg(if user.is_some() { "AUTH2" } else { "AUTH" }).arg(user).arg(password.expose());
        }
        migrate.arg("KEYS");
        for key in keys {
            migrate.arg(key.as_ref());
        }
        migrate
    }
}
