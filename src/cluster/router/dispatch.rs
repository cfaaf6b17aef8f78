//! Sends a batch to the nodes that serve its keys, and follows their redirections.

use std::collections::BTreeMap;

use redis::{Cmd, FromRedisValue, Value};

use super::{Batch, Router};
use crate::error::{Cause, NodeError};
use crate::net::Retry;
use crate::node::{ClusterNode, Reply};

const ASKING: &[u8] = b"*1\r\n$6\r\nASKING\r\n";
/// Redirections are followed at once for this many rounds; more mean that the nodes disagree.
const PROMPT_ROUNDS: usize = 3;
/// A command of this size is written as it lies, not copied behind its neighbours.
const LARGE_COMMAND: usize = 64 << 10;

/// One command of a batch on its way. `asked` is the node that an ASK has pointed to.
#[derive(Clone, Copy)]
struct RoutedCommand {
    position: usize,
    asked: Option<usize>,
}

/// The commands for one node, or for none if their slots have no owner.
struct Dispatch {
    index: Option<usize>,
    commands: Vec<RoutedCommand>,
    sent: Result<(), NodeError>,
}

impl Router {
    /// Runs one command on `key`.
    pub fn ask<T: FromRedisValue>(&mut self, key: &[u8], command: Cmd) -> Result<T, NodeError> {
        let mut batch = Batch::default();
        batch.add(key, command);
        let reply = self.run(batch)?.pop().unwrap_or(Ok(Value::Nil));
        self.convert(reply)
    }

    /// Runs `NAME KEY` for each key. All must succeed.
    pub fn query_each<T: FromRedisValue>(
        &mut self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
        name: &str,
    ) -> Result<Vec<T>, NodeError> {
        self.query(Batch::for_each(keys, name))
    }

    /// A batch in which every command must succeed.
    pub fn query<T: FromRedisValue>(&mut self, batch: Batch) -> Result<Vec<T>, NodeError> {
        let replies = self.run(batch)?;
        replies.into_iter().map(|reply| self.convert(reply)).collect()
    }

    fn dispatch(&mut self, batch: &Batch, commands: Vec<RoutedCommand>) -> Vec<Dispatch> {
        let mut queues: BTreeMap<Option<usize>, Vec<RoutedCommand>> = BTreeMap::new();
        for routed in commands {
            queues
                .entry(routed.asked.or(self.owners[batch.command(routed.position).0.index()]))
                .or_default()
                .push(routed);
        }
        let send = |(index, commands): (Option<usize>, Vec<RoutedCommand>)| {
            let sent = index.map_or(Ok(()), |index| send_commands(self.open(index)?, batch, &commands));
            Dispatch { index, commands, sent }
        };
        queues.into_iter().map(send).collect()
    }

    /// Each command's reply, after following redirections and outlasting failures that pass. A command
    /// whose connection was lost is sent again, so it may have run twice; see [`Batch::is_sent_once`].
    pub fn run(&mut self, batch: Batch) -> Result<Vec<Reply>, NodeError> {
        let mut again =
            Vec::from_iter((0..batch.len()).map(|position| RoutedCommand { position, asked: None }));
        let mut replies: Vec<Reply> = (0..batch.len()).map(|_| Ok(Value::Nil)).collect();
        let mut retry = Retry::up_to(self.connector.settings().timeouts.wait);
        for round in 1.. {
            let (mut obstacles, mut lost) = (Vec::new(), None);
            for Dispatch { index, commands, sent } in self.dispatch(&batch, std::mem::take(&mut again)) {
                let (mut failure, count, mut failed, mut first_error) = (sent.err(), commands.len(), 0, None);
                for routed in commands {
                    let reply = match (index, &failure) {
                        (None, _) => Err(self.nodes[0]
                            .node
                            .error(Cause::Refused("CLUSTERDOWN Hash slot not served".to_owned()))),
                        (_, Some(error)) => Err(error.clone()),
                        (Some(index), None) => receive(&mut self.nodes[index].node, routed)
                            .unwrap_or_else(|error| Err(failure.insert(error).clone())),
                    };
                    if let Err(error) = &reply {
                        failed += 1usize;
                        first_error.get_or_insert_with(|| error.without_data());
                    }
                    match reply {
                        Err(error) if batch.is_sent_once && error.code() == Some("TRYAGAIN") => {
                            replies[routed.position] = Err(error)
                        }
                        Err(error)
                            if index.is_some()
                                && (failure.is_some()
                                    || error.is_transient()
                                    || error.redirection().is_some()) =>
                        {
                            again.push(self.reroute(routed, &error));
                            obstacles.push(error);
                        }
                        reply => replies[routed.position] = reply,
                    }
                }
                if let Some(index) = index.filter(|_| batch.is_change) {
                    tracing::info!(event = "keys", node = %self.nodes[index].node.address(), count, failed, error = first_error);
                }
                lost = lost.or(failure);
            }
            if let Some(error) = lost.filter(|_| batch.is_sent_once) {
                return Err(error);
            }
            let is_redirected = |error: &NodeError| error.redirection().is_some();
            let Some(worst) =
                obstacles.iter().max_by_key(|error| (!is_redirected(error), !error.is_transient()))
            else {
                break;
            };
            let is_prompt = is_redirected(worst) && round <= PROMPT_ROUNDS;
            if !is_prompt && !retry.after(worst) {
                return Err(worst.clone());
            }
            if !is_redirected(worst) {
                // If no node answers now, the next round says so.
                self.refresh().ok();
            }
        }
        Ok(replies)
    }

    fn reroute(&mut self, routed: RoutedCommand, error: &NodeError) -> RoutedCommand {
        let Some((slot, address)) = error.redirection() else {
            return RoutedCommand { asked: None, ..routed };
        };
        let index = Some(self.index_of(&address));
        if error.code() == Some("ASK") {
            return RoutedCommand { asked: index, ..routed };
        }
        self.owners[slot.index()] = index;
        RoutedCommand { asked: None, ..routed }
    }
}

fn send_commands(node: &mut ClusterNode, batch: &Batch, commands: &[RoutedCommand]) -> Result<(), NodeError> {
    if commands.len() == batch.len()
        && commands
            .iter()
            .enumerate()
            .all(|(position, routed)| routed.position == position && routed.asked.is_none())
    {
        return node.send_packed(batch.as_bytes(), batch.len());
    }
    let (mut bytes, mut count) = (Vec::new(), 0);
    for routed in commands {
        let (_, command) = batch.command(routed.position);
        if routed.asked.is_some() {
            bytes.extend_from_slice(ASKING);
            count += 1;
        }
        if command.len() < LARGE_COMMAND {
            bytes.extend_from_slice(command);
            count += 1;
        } else {
            node.send_packed(&std::mem::take(&mut bytes), std::mem::take(&mut count))?;
            node.send_packed(command, 1)?;
        }
    }
    node.send_packed(&bytes, count)
}

fn receive(node: &mut ClusterNode, routed: RoutedCommand) -> Result<Reply, NodeError> {
    if routed.asked.is_some() {
        node.receive().map(drop)?;
    }
    node.receive()
}
