//! A node's ACL users, and the login that it gives its master.

use super::ClusterNode;
use crate::error::NodeError;
use crate::net::{Secret, command};
use crate::topology::{Capability, MasterLogin, Users};

/// The login that a node gives its master. Either part may be empty.
pub struct Credentials {
    /// `None` on a server without ACLs.
    user: Option<String>,
    password: Secret,
}

impl Credentials {
    pub fn is_empty(&self) -> bool {
        self.user.as_ref().is_none_or(String::is_empty) && self.password.is_empty()
    }
}

impl ClusterNode {
    /// Like [`Self::users`]. A server without ACLs counts as having a default user with its `requirepass`.
    pub fn users_or_password(&mut self) -> Result<Users, NodeError> {
        if self.has(Capability::Acl)? {
            return self.users();
        }
        let (_, password): (String, Option<Vec<u8>>) =
            self.query(command!("CONFIG", "GET", "requirepass"))?;
        let rule = password
            .filter(|password| !password.is_empty())
            .map_or("nopass".to_owned(), |it| Secret::new(it).as_acl_rule());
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
    pub fn master_login(&mut self) -> Result<Credentials, NodeError> {
        let requests = ["masteruser", "masterauth"].map(|name| command!("CONFIG", "GET", name));
        let pairs: Vec<Vec<(String, Option<Vec<u8>>)>> = self.query_all(&requests)?;
        let mut values =
            pairs.into_iter().map(|mut pair| pair.pop().map(|(_, value)| value.unwrap_or_default()));
        let user = values.next().flatten().map(|user| String::from_utf8_lossy(&user).into_owned());
        Ok(Credentials { user, password: Secret::new(values.next().flatten().unwrap_or_default()) })
    }

    pub fn hashed_master_login(&mut self) -> Result<MasterLogin, NodeError> {
        let Credentials { user, password } = self.master_login()?;
        Ok(match password.is_empty() {
            true => MasterLogin::Missing,
            false => MasterLogin::Given {
                user: user.filter(|user| !user.is_empty()),
                rule: password.as_acl_rule(),
            },
        })
    }

    pub fn set_master_login(
        &mut self,
        Credentials { user, password }: &Credentials,
    ) -> Result<(), NodeError> {
        user.iter().try_for_each(|user| self.run(command!("CONFIG", "SET", "masteruser", user)))?;
        self.run(password.as_masterauth())
    }

    /// Rewrites its configuration and ACL files.
    pub fn save_configuration(&mut self) -> Result<(), NodeError> {
        let has_acl_file = self.setting::<String>("aclfile")?.is_some_and(|path| !path.is_empty());
        let users = if has_acl_file { self.run(command!("ACL", "SAVE")) } else { Ok(()) };
        self.run(command!("CONFIG", "REWRITE")).and(users)
    }
}
