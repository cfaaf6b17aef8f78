//! A node's ACL users, and the login that it gives its master.

use redis::Value;

use super::{ClusterNode, NodeError, command};
use crate::topology::Users;

const MASTER_LOGIN: [&str; 2] = ["masteruser", "masterauth"];

impl ClusterNode {
    /// Empty on a server without ACLs.
    pub fn users(&mut self) -> Result<Users, NodeError> {
        if self.identity()?.major_version() < 6 {
            return Ok(Users::new());
        }
        let user = |line: &String| {
            let mut words = line.split(' ').skip(1).map(str::to_owned);
            Some((words.next()?, words.collect()))
        };
        Ok(self.query::<Vec<String>>(command!("ACL", "LIST"))?.iter().filter_map(user).collect())
    }

    /// Replaces these users, and leaves any others.
    pub fn set_users(&mut self, users: &Users) -> Result<(), NodeError> {
        users.iter().try_for_each(|(name, rules)| self.run(command!("ACL", "SETUSER", name, "reset", rules)))
    }

    /// `masteruser` and `masterauth`, as far as the server has them.
    pub fn master_login(&mut self) -> Result<Vec<(String, Vec<u8>)>, NodeError> {
        let requests = MASTER_LOGIN.map(|name| command!("CONFIG", "GET", name));
        let pairs: Vec<Vec<(String, Option<Vec<u8>>)>> = self.query_all(&requests)?;
        Ok(pairs.into_iter().flatten().map(|(name, value)| (name, value.unwrap_or_default())).collect())
    }

    pub fn has_master_login(&mut self) -> Result<bool, NodeError> {
        Ok(self.master_login()?.iter().any(|(name, value)| name == "masterauth" && !value.is_empty()))
    }

    pub fn set_master_login(&mut self, login: &[(String, Vec<u8>)]) -> Result<(), NodeError> {
        login.iter().try_for_each(|(name, value)| self.run(command!("CONFIG", "SET", name, value)))
    }

    /// Returns whether the settings and users reached the node's files.
    pub fn save_configuration(&mut self) -> Result<bool, NodeError> {
        let has_acl_file = self.setting::<String>("aclfile")?.is_some_and(|path| !path.is_empty());
        let are_users_saved = !has_acl_file || self.optional::<Value>(command!("ACL", "SAVE"))?.is_some();
        Ok(self.optional::<Value>(command!("CONFIG", "REWRITE"))?.is_some() && are_users_saved)
    }
}
