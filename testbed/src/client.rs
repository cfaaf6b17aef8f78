//! A cluster client that follows redirections, as an application's would.

use std::collections::HashMap;
use std::time::Duration;

use redis::{Cmd, ConnectionLike, Value};

use crate::{Cluster, Connection, slot_of};

const MOST_REDIRECTIONS: usize = 8;

pub struct Client {
    /// Each node's announced address, and the host and port on which we reach it directly.
    nodes: Vec<(String, String, u16)>,
    password: Option<String>,
    timeout: Duration,
    connections: HashMap<usize, Connection>,
    owners: Vec<usize>,
}

#[derive(Debug)]
pub enum Answer {
    Done {
        node: usize,
        value: Value,
    },
    /// It was not carried out. With the code of the last error, such as `TRYAGAIN`.
    Refused(String),
    /// It may or may not have been.
    Unknown,
}

impl Client {
    pub fn new(cluster: &Cluster, timeout: Duration) -> Self {
        Self {
            nodes: cluster
                .servers
                .iter()
                .map(|server| (server.address(), server.setup.host.clone(), server.port.number))
                .collect(),
            password: cluster[0].setup.password.clone(),
            timeout,
            connections: HashMap::new(),
            owners: vec![0; 16384],
        }
    }

    pub fn send(&mut self, key: &str, command: &Cmd) -> Answer {
        let slot = slot_of(key);
        let (mut node, mut is_asking) = (self.owners[slot], false);
        let mut code = String::new();
        for _ in 0..MOST_REDIRECTIONS {
            let Some(reply) = self.exchange(node, command, is_asking) else {
                self.connections.remove(&node);
                self.owners[slot] = (node + 1) % self.nodes.len();
                return Answer::Unknown;
            };
            let Value::ServerError(error) = reply else { return Answer::Done { node, value: reply } };
            error.code().clone_into(&mut code);
            let address = error.details().and_then(|details| details.split(' ').nth(1));
            let Some(next) =
                self.nodes.iter().position(|(announced, ..)| Some(announced.as_str()) == address)
            else {
                break;
            };
            (node, is_asking) = (next, code == "ASK");
            if !is_asking {
                self.owners[slot] = node;
            }
        }
        Answer::Refused(code)
    }

    /// Runs a shell-quoted command whose second word is its key, until a node carries it out.
    #[track_caller]
    pub fn get<T: redis::FromRedisValue>(&mut self, line: &str) -> T {
        let words = shlex::split(line).unwrap();
        let mut result = None;
        crate::eventually(&format!("'{line}' is served"), || {
            if let Answer::Done { value, .. } = self.send(&words[1], Cmd::new().arg(&words)) {
                result = Some(value);
            }
            result.is_some()
        });
        T::from_redis_value(result.unwrap()).unwrap()
    }

    fn exchange(&mut self, node: usize, command: &Cmd, is_asking: bool) -> Option<Value> {
        if !self.connections.contains_key(&node) {
            let (_, host, port) = &self.nodes[node];
            let connection = Connection::open(host, *port, self.password.as_deref(), self.timeout).ok()?;
            self.connections.insert(node, connection);
        }
        let connection = self.connections.get_mut(&node)?;
        if is_asking {
            redis::cmd("ASKING").exec(connection).ok()?;
        }
        connection.req_command(command).ok()
    }
}
