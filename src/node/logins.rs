//! A node's ACL users, and the login that it gives its master.

use super::ClusterNode;
use crate::error::NodeError;
use crate::net::command;
use crate::topology::{Capability, MasterLogin, Users, Vitals};

const MASTER_LOGIN: [&str; 2] = ["masteruser", "masterauth"];

impl ClusterNode {
    /// Like [`Self::users`]. A server without ACLs counts as having a default user with its `requirepass`.
    pub fn users_or_password(&mut self) -> Result<Users, NodeError> {
        if self.has(Capability::Acl)? {
            return self.users();
        }
        let (_, password): (String, Option<Vec<u8>>) =
            self.query(command!("CONFIG", "GET", "requirepass"))?;
        let rule =
            password.filter(|password| !password.is_empty()).map_or("nopass".to_owned(), |it| as_rule(&it));
        Ok(Users::from([("default".to_owned(), vec!["on".to_owned(), rule])]))
    }

    pub fn users(&mut self) -> Result<Users, NodeError> {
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

    pub fn hashed_master_login(&mut self) -> Result<MasterLogin, NodeError> {
        let login = self.master_login()?;
        let value =
            |wanted| login.iter().find(|(name, value)| name == wanted && !value.is_empty()).map(|(_, it)| it);
        Ok(value("masterauth").map_or(MasterLogin::Missing, |password| MasterLogin::Given {
            user: value("masteruser").map(|user| String::from_utf8_lossy(user).into_owned()),
            rule: as_rule(password),
        }))
    }

    /// Whether `follower` could log in here as a replica. `None` if we could not tell.
    pub fn admits(&mut self, follower: &mut Self) -> Result<Option<bool>, NodeError> {
        let own = Vitals {
            asks_for_login: self.asks_for_login()?,
            users: self.users_or_password().ok(),
            ..Vitals::default()
        };
        Ok(own.admits(&Vitals { master_login: follower.hashed_master_login().ok(), ..Vitals::default() }))
    }

    pub fn set_master_login(&mut self, login: &[(String, Vec<u8>)]) -> Result<(), NodeError> {
        login.iter().try_for_each(|(name, value)| self.run(command!("CONFIG", "SET", name, value)))
    }

    /// Rewrites its configuration and ACL files.
    pub fn save_configuration(&mut self) -> Result<(), NodeError> {
        let has_acl_file = self.setting::<String>("aclfile")?.is_some_and(|path| !path.is_empty());
        let users = if has_acl_file { self.run(command!("ACL", "SAVE")) } else { Ok(()) };
        self.run(command!("CONFIG", "REWRITE")).and(users)
    }
}

/// A password as ACL LIST shows it.
pub(super) fn as_rule(password: &[u8]) -> String {
    openssl::sha::sha256(password).iter().fold("#".to_owned(), |rule, byte| format!("{rule}{byte:02x}"))
}
