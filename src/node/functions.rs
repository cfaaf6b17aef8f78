//! Function libraries, which every master holds a copy of.

use std::collections::HashMap;

use redis::{FromRedisValue, Value};

use super::ClusterNode;
use crate::error::NodeError;
use crate::net::command;
use crate::topology::Libraries;

impl ClusterNode {
    /// Its function libraries. `None` on a server without functions.
    pub fn libraries(&mut self) -> Result<Option<Libraries>, NodeError> {
        let listed: Vec<HashMap<String, Value>> = match self.query(command!("FUNCTION", "LIST", "WITHCODE")) {
            Err(error) if error.is_unknown_command() => return Ok(None),
            listed => listed?,
        };
        let library = |mut fields: HashMap<String, Value>| {
            let mut take = |name| Vec::<u8>::from_redis_value(fields.remove(name)?).ok();
            Some((take("library_name")?, take("library_code")?))
        };
        Ok(Some(listed.into_iter().filter_map(library).collect()))
    }

    /// Like [`Self::libraries`], where our user may lack the right. Empty on a server without functions.
    /// `None` if it has some that we may not list.
    pub fn readable_libraries(&mut self) -> Result<Option<Libraries>, NodeError> {
        match self.libraries() {
            Ok(Some(libraries)) => Ok(Some(libraries)),
            Err(error) if error.refusal().is_none() => Err(error),
            _ => {
                Ok((self.info("memory")?.get("number_of_libraries").unwrap_or(0) == 0u64)
                    .then(Libraries::new))
            }
        }
    }

    /// Loads by source code, which servers of any version take from one another.
    pub fn load_library(&mut self, code: &[u8]) -> Result<(), NodeError> {
        self.run(command!("FUNCTION", "LOAD", "REPLACE", code))
    }
}
