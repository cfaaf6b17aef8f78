//! Hears from one source server which of its keys change, without changing the server.

use redis::Value;

use crate::error::{Cause, Code, NodeError, Problem, Result};
use crate::net::command;
use crate::node::value::bytes_in;
use crate::node::{ClusterNode, Info, TrafficReader};
use crate::topology::Address;
use crate::transfer::Key;

const INVALIDATIONS: &[u8] = b"__redis__:invalidate";
/// Commands that change a stream without announcing it.
const GROUP_COMMANDS: [&str; 10] = [
    "xgroup",
    "xreadgroup",
    "xack",
    "xackdel",
    "xclaim",
    "xautoclaim",
    "xnack",
    "xsetid",
    "xcfgset",
    "xdelex",
];
/// Commands that can change a key without a keyspace notification.
const QUIET_COMMANDS: [&str; 7] =
    ["move", "sinterstore", "pfcount", "persist", "restore", "restore-asking", "migrate"];
const NOTIFICATIONS: &str = "notify-keyspace-events";

/// Changes that the source does not announce by a key's name.
#[derive(Default)]
pub struct UnnamedChanges {
    pub was_flushed: bool,
    pub groups_changed: bool,
    pub had_quiet_commands: bool,
    /// Other keyspace notifications are sent than were subscribed to.
    pub was_reconfigured: bool,
    /// A command has run that writes, or the server does not tell.
    pub was_written: bool,
    /// A server that is a replica without a link to its master.
    pub unlinked: Option<Address>,
}

/// Enough to tell a server that lost its keys from one that was told to delete them.
pub struct SourceState {
    /// A restart begins a new one, also for the replicas of the server that restarted.
    pub history: Option<String>,
    pub keys: u64,
}

pub struct Listener {
    subscriber: ClusterNode,
    /// A subscribed connection can do nothing else.
    asker: ClusterNode,
    /// Before a key's name in a channel's, where keyspace notifications are used.
    channel_prefix: Option<Vec<u8>>,
    /// The server's setting, where keyspace notifications are used.
    notifications: Option<String>,
    calls: Calls,
    traffic: TrafficReader,
}

#[derive(PartialEq, Eq, Default)]
struct Calls {
    /// With swaps of databases. Not all of them are announced.
    flushes: u64,
    group_commands: u64,
    quiet_commands: u64,
    writes: Option<u64>,
    is_unlinked: bool,
    /// A source that is a replica replaces its keys in a full sync, and then has a new history.
    history: Option<String>,
}

impl Listener {
    pub fn start(server: &ClusterNode) -> Result<Self> {
        let mut listener = Self {
            subscriber: server.new_connection(),
            asker: server.new_connection(),
            channel_prefix: None,
            notifications: None,
            calls: Calls::default(),
            traffic: TrafficReader::default(),
        };
        listener.calls = listener.count_calls()?;
        let subscriber = &mut listener.subscriber;
        let tracking = match subscriber.optional::<u64>(command!("CLIENT", "ID"))? {
            Some(id) => {
                subscriber.optional::<Value>(command!("CLIENT", "TRACKING", "ON", "REDIRECT", id, "BCAST"))?
            }
            None => None,
        };
        let subscription = if tracking.is_some() {
            command!("SUBSCRIBE", INVALIDATIONS)
        } else {
            listener.choose_notifications()?
        };
        listener.subscriber.send_in_session(&[subscription])?;
        match listener.subscriber.receive()? {
            Err(error) if error.code() == Some("NOPERM") => {
                let next = "The source's user needs SUBSCRIBE and the channel &__redis__:invalidate, and CLIENT TRACKING.";
                Err(Problem::new(Code::CommandDenied, error.to_string(), next))
            }
            reply => Ok(reply.map(|_| listener)?),
        }
    }

    fn choose_notifications(&mut self) -> Result<redis::Cmd> {
        let flags = self.asker.setting::<String>(NOTIFICATIONS)?.unwrap_or_default();
        if !flags.contains('A') || !flags.contains(['K', 'E']) {
            let what = format!(
                "Source {} offers no CLIENT TRACKING, and its keyspace notifications are off or cannot be read.",
                self.asker.address()
            );
            return Err(Problem::new(
                Code::Unsupported,
                what,
                "Turn them on there with: CONFIG SET notify-keyspace-events KA",
            ));
        }
        let channel = format!(
            "__key{}@{}__:",
            if flags.contains('K') { "space" } else { "event" },
            self.asker.database()
        );
        self.channel_prefix = flags.contains('K').then(|| channel.clone().into_bytes());
        self.notifications = Some(flags);
        Ok(command!("PSUBSCRIBE", channel + "*"))
    }

    fn count_calls(&mut self) -> Result<Calls, NodeError> {
        let [stats, replication] = self.asker.sections(["commandstats", "replication"])?;
        let is_replica = replication.text("role") != Some("master");
        Ok(Calls {
            flushes: stats.flushes().wrapping_add(stats.calls_of(&["swapdb"])),
            group_commands: stats.calls_of(&GROUP_COMMANDS),
            quiet_commands: stats.calls_of(&QUIET_COMMANDS),
            writes: self.traffic.read(&mut self.asker)?.map(|it| it.stores.wrapping_add(it.bulk_deletions)),
            is_unlinked: replication.is_master_link_down(),
            history: replication.history().id.filter(|_| is_replica),
        })
    }

    pub fn address(&self) -> &Address {
        self.asker.address()
    }

    pub fn state(&mut self) -> Result<SourceState, NodeError> {
        let mut replies =
            self.asker.pipeline(&[command!("INFO", "replication"), command!("DBSIZE")])?.into_iter();
        let mut next = || replies.next().unwrap_or(Ok(Value::Nil));
        let replication: Info = self.asker.convert(next())?;
        Ok(SourceState { history: replication.history().id, keys: self.asker.convert(next())? })
    }

    /// Passes on each name that has arrived. The answer to a PING marks their end, and shows that the link is alive.
    pub fn poll(&mut self, changed: &mut dyn FnMut(Key), news: &mut UnnamedChanges) -> Result<(), NodeError> {
        self.subscriber.send_in_session(&[command!("PING")])?;
        loop {
            let Value::Array(words) = self.subscriber.receive()?? else { return Err(self.unexpected()) };
            match <[Value; 3]>::try_from(words) {
                Ok([_, _, Value::Array(keys)]) => {
                    keys.into_iter().filter_map(bytes_in).for_each(&mut *changed)
                }
                Ok(_) => news.was_flushed = true,
                Err(words) => match <[Value; 4]>::try_from(words) {
                    Ok([_, _, channel, message]) => {
                        changed(self.key_of(channel, message).ok_or_else(|| self.unexpected())?)
                    }
                    Err(_) => return Ok(()),
                },
            }
        }
    }

    /// Finds the changes that are not announced, by how often their commands have run.
    pub fn audit(&mut self, news: &mut UnnamedChanges) -> Result<(), NodeError> {
        let calls = self.count_calls()?;
        let before = std::mem::replace(&mut self.calls, calls);
        news.was_flushed |= (before.flushes, &before.history) != (self.calls.flushes, &self.calls.history);
        news.groups_changed |= before.group_commands != self.calls.group_commands;
        news.was_written |= before.writes.is_none() || before.writes != self.calls.writes;
        news.unlinked =
            news.unlinked.take().or_else(|| self.calls.is_unlinked.then(|| self.address().clone()));
        if self.notifications.is_some() {
            news.had_quiet_commands |= before.quiet_commands != self.calls.quiet_commands;
            news.was_reconfigured |= self.asker.setting::<String>(NOTIFICATIONS)? != self.notifications;
        }
        Ok(())
    }

    fn key_of(&self, channel: Value, message: Value) -> Option<Key> {
        match &self.channel_prefix {
            Some(prefix) => bytes_in(channel)?.strip_prefix(&prefix[..]).map(<[u8]>::to_vec),
            None => bytes_in(message),
        }
    }

    fn unexpected(&self) -> NodeError {
        self.subscriber.error(Cause::Malformed("it is not a notification".to_owned()))
    }
}
