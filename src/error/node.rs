//! What can go wrong with one node.

use std::fmt;
use std::time::Duration;

use super::{Code, Remedy};
use crate::topology::{Address, Contact, Fact, NodeId, Slot, Unknown, Writes};

#[derive(Debug, Clone, thiserror::Error)]
pub struct NodeError {
    pub address: Address,
    pub cause: Cause,
}

#[derive(Debug, Clone)]
pub enum Cause {
    Unreachable(String),
    Silent(Duration),
    Dropped(String),
    /// It hung up on our first plain-text words, as a TLS port does.
    MayExpectTls,
    LacksTls,
    Tls(String),
    NotRedis,
    Login(String),
    NotCluster,
    /// An error reply, in the server's words.
    Refused(String),
    RefusesWrites(Writes),
    Loading {
        percent: Option<u8>,
    },
    Malformed(String),
    /// Another process answers than before, which may lack keys.
    Restarted,
    /// Another node now answers at the address.
    Replaced(NodeId),
    /// We held a command back, since no node has confirmed this run's lease lately.
    LeaseInDoubt,
    /// We held a command back, since this run's lease has lapsed.
    LeaseLost,
    /// This process may open no more files, and so no connection. It says nothing about the node.
    OutOfFiles,
}

const TRANSIENT_ERRORS: [&str; 8] =
    ["LOADING", "TRYAGAIN", "CLUSTERDOWN", "NOREPLICAS", "IOERR", "UNBLOCKED", "MASTERDOWN", "BUSY"];

impl NodeError {
    /// The server's error reply, if that is the cause.
    pub fn refusal(&self) -> Option<&str> {
        match &self.cause {
            Cause::Refused(text) => Some(text),
            _ => None,
        }
    }

    /// The first word of an error reply. For MIGRATE it is that of the target's reply inside it.
    pub fn code(&self) -> Option<&str> {
        let text = match self.cause {
            Cause::RefusesWrites(Writes::TooFewReplicas) => "NOREPLICAS",
            Cause::RefusesWrites(_) => "MISCONF",
            Cause::Loading { .. } => "LOADING",
            _ => self.refusal()?,
        };
        text.split_once("replied with error: ").map_or(text, |(_, inner)| inner).split(' ').next()
    }

    /// The cause, for the log. An error reply may quote keys and values, so only its code is kept.
    pub fn without_data(&self) -> String {
        match (&self.cause, self.code()) {
            (Cause::Refused(_), Some(code)) if code.bytes().all(|letter| letter.is_ascii_uppercase()) => {
                code.to_owned()
            }
            (Cause::Refused(_), _) => "ERR".to_owned(),
            (cause, _) => cause.to_string(),
        }
    }

    /// Where a MOVED or an ASK points. One without a host means the host that sent it.
    pub fn redirection(&self) -> Option<(Slot, Address)> {
        let ["MOVED" | "ASK", slot, place] = self.refusal()?.split(' ').collect::<Vec<_>>()[..] else {
            return None;
        };
        let host = if place.starts_with(':') && !place.starts_with("::") { &self.address.host } else { "" };
        Some((slot.parse().ok()?, format!("{host}{place}").parse().ok()?))
    }

    /// Whether the same request may well succeed a little later.
    pub fn is_transient(&self) -> bool {
        matches!(
            self.cause,
            Cause::Unreachable(_)
                | Cause::Silent(_)
                | Cause::Dropped(_)
                | Cause::MayExpectTls
                | Cause::LeaseInDoubt
                | Cause::Restarted
        ) || self.code().is_some_and(|code| TRANSIENT_ERRORS.contains(&code))
            || self.is_held_by_job()
    }

    /// Redis refuses SETSLOT while an atomic job has the slot, and until that job's keys are trimmed.
    pub fn is_held_by_job(&self) -> bool {
        self.refusal().is_some_and(|text| {
            text.contains("in an active atomic slot migration") || text.contains("pending trim job")
        })
    }

    /// Whether the server's certificate is for another name.
    pub fn has_other_name(&self) -> bool {
        matches!(&self.cause, Cause::Tls(why) if why.ends_with("mismatch)"))
    }

    pub fn is_out_of_files(&self) -> bool {
        matches!(self.cause, Cause::OutOfFiles)
    }

    pub fn is_unknown_command(&self) -> bool {
        self.refusal().is_some_and(|text| text.to_ascii_lowercase().starts_with("err unknown"))
    }

    /// Whether the command never ran: our user lacks the right, or the server lacks the command.
    pub fn is_denied(&self) -> bool {
        self.code() == Some("NOPERM") || self.is_unknown_command()
    }

    /// Whether our user may run the command, but not on that key or channel.
    pub fn is_off_limits(&self) -> bool {
        self.code() == Some("NOPERM")
            && self.refusal().is_some_and(|text| text.contains("permissions to access"))
    }

    /// What this failure to read a node says about it.
    pub fn contact(&self) -> Contact {
        match (&self.cause, self.code()) {
            (&Cause::Loading { percent }, _) => Contact::Loading { percent },
            (_, Some("LOADING")) => Contact::Loading { percent: None },
            (_, Some("BUSY")) => Contact::Busy,
            (Cause::Login(text), _) if text.contains("max number of clients") => Contact::Refuses,
            (Cause::Login(_), _) | (_, Some("NOAUTH" | "NOPERM")) => Contact::RefusesLogin,
            (Cause::Tls(_), _) => Contact::RefusesTls,
            (Cause::Refused(_) | Cause::Malformed(_), _) => Contact::Refuses,
            (Cause::Replaced(_) | Cause::NotCluster | Cause::NotRedis, _) => Contact::Replaced,
            (Cause::Unreachable(why), _) if why == "Connection refused" => Contact::Closed,
            (Cause::Silent(_) | Cause::LacksTls, _) => Contact::Silent,
            // Also a hang-up: a tunnel does that whenever its far end fails, for any reason.
            _ => Contact::NoRoute,
        }
    }

    /// The kind of this failure, and what to do about it.
    pub fn diagnose(&self) -> (Code, Remedy) {
        let text = |code, text: &str| (code, Remedy::from(text));
        match (&self.cause, self.code()) {
            (Cause::Unreachable(_), _) => {
                text(Code::Unreachable, "Check the address, and that the server runs and listens there.")
            }
            (Cause::Silent(_), _) => text(
                Code::NoAnswer,
                "The node may be frozen or busy, or this may be its cluster bus port. -t and --timeout allow it more time.",
            ),
            (Cause::Dropped(_) | Cause::Restarted, _) => text(
                Code::NoAnswer,
                "See the node's log for a crash or a restart, then run the command again.",
            ),
            (Cause::MayExpectTls, _) => text(
                Code::NoAnswer,
                "Add --tls if the node uses TLS; otherwise check that this is its client port.",
            ),
            (Cause::LacksTls, _) => text(Code::Tls, "Leave out --tls, or give the node's TLS port."),
            _ if self.has_other_name() => text(
                Code::Tls,
                "No password was sent. Use the host name that is in its certificate, or give that name with --sni. With the cluster's own CA in --cacert, any name is accepted.",
            ),
            (Cause::Tls(_), _) => text(
                Code::Tls,
                "Name the cluster's CA with --cacert, and a client certificate with --cert and --key.",
            ),
            (Cause::NotRedis | Cause::Malformed(_), _) => {
                text(Code::WrongServer, "Check that this is the client port of a Redis or Valkey server.")
            }
            (Cause::Login(_), _) => text(
                Code::LoginRefused,
                "Check the password and --user; give none to a node that has no password.",
            ),
            (Cause::NotCluster, _) => {
                text(Code::WrongServer, "Set 'cluster-enabled yes' in its configuration and restart it.")
            }
            (Cause::Replaced(_), _) => (
                Code::WrongServer,
                Remedy::doctor("Nodes may have changed addresses, or the old one may be gone. Run"),
            ),
            (Cause::LeaseInDoubt | Cause::LeaseLost, _) => (
                Code::LeaseLost,
                Remedy::check(
                    "This machine was cut off or suspended, and another run may have changed the cluster. Run",
                ),
            ),
            (Cause::OutOfFiles, _) => text(
                Code::File,
                "Raise the hard limit, with ulimit -n or the container's --ulimit nofile. Allow 4 for each node, and 100 more.",
            ),
            (Cause::Loading { .. }, _) | (_, Some("LOADING")) => {
                text(Code::ServerError, "Wait until it has loaded its data, or give another node's address.")
            }
            (_, Some("BUSY")) => (Code::ServerError, Remedy::end_script(&self.address.to_string())),
            (_, Some("NOAUTH")) => {
                text(Code::LoginRefused, "Give the password with -a, --askpass or REDISCLI_AUTH.")
            }
            _ if self.is_off_limits() => text(
                Code::CommandDenied,
                "Widen that user's patterns with ACL SETUSER on every node, or log in as another user. import, restore and verify can keep to the allowed keys with --match.",
            ),
            (_, Some("NOPERM")) => text(
                Code::CommandDenied,
                "Grant that right with ACL SETUSER on every node, or log in as another user.",
            ),
            (_, Some("OOM")) => {
                text(Code::ServerError, "Free memory or raise maxmemory, then run the command again.")
            }
            (_, Some("MISCONF")) => text(
                Code::ServerError,
                "It cannot save to its disk: see its log. Then run the command again.",
            ),
            (_, Some("NOREPLICAS")) => text(
                Code::ServerError,
                "It has fewer replicas online than min-replicas-to-write. Start them, then run the command again.",
            ),
            (Cause::Refused(reply), _) if reply.contains("invalid bulk length") => text(
                Code::ServerError,
                "A value is larger than the receiving node's proto-max-bulk-len. Raise that.",
            ),
            _ if self.is_unknown_command() => text(
                Code::CommandDenied,
                "That command is disabled with rename-command, or the server is too old for it. Enable it and restart the node.",
            ),
            (Cause::Refused(_) | Cause::RefusesWrites(_), _) => {
                (Code::ServerError, Remedy::check("See the node's log. Before you try again, run"))
            }
        }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unreachable(why) => write!(f, "cannot be reached: {why}"),
            Self::Silent(waited) => write!(f, "did not answer within {waited:.1?}"),
            Self::Dropped(why) => write!(f, "dropped the connection: {why}"),
            Self::MayExpectTls => f.write_str("closed the connection without answering; it may expect TLS"),
            Self::Restarted => f.write_str("has restarted"),
            Self::LacksTls => f.write_str("does not answer a TLS handshake"),
            Self::Tls(why) => write!(f, "failed the TLS handshake: {why}"),
            Self::NotRedis => f.write_str("does not speak the Redis protocol"),
            Self::Login(text) => write!(f, "refused the login: {text}"),
            Self::NotCluster => f.write_str("is not configured as a cluster node"),
            Self::Refused(text) => write!(f, "replied with error: {text}"),
            Self::RefusesWrites(Writes::TooFewReplicas) => f.write_str("refuses writes with NOREPLICAS"),
            Self::RefusesWrites(_) => f.write_str("refuses writes with MISCONF"),
            Self::Loading { percent: Some(percent) } => write!(f, "is LOADING its data ({percent}% done)"),
            Self::Loading { percent: None } => f.write_str("is LOADING its data"),
            Self::Malformed(why) => write!(f, "sent a reply that cannot be used: {why}"),
            Self::LeaseInDoubt => {
                f.write_str("was sent nothing more, since no node confirms this run's lease")
            }
            Self::LeaseLost => f.write_str("was sent nothing more, since this run's lease has lapsed"),
            Self::OutOfFiles => f.write_str(
                "was not dialled, since redis-trib has reached its own limit on open files (ulimit -n)",
            ),
            Self::Replaced(id) => write!(f, "now answers as another node, {id}"),
        }
    }
}

impl fmt::Display for NodeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Node {} {}", self.address, self.cause)
    }
}

/// Turns a server's refusal, whatever its reason, into `None`.
pub fn unless_refused<T>(outcome: Result<T, NodeError>) -> Result<Option<T>, NodeError> {
    match outcome {
        Err(error) if error.refusal().is_some() => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// Turns a server's refusal into a fact that is unknown. `commands` are those that were sent.
pub fn unless_unknown<T>(
    outcome: Result<T, NodeError>,
    commands: &'static str,
) -> Result<Fact<T>, NodeError> {
    match outcome {
        Err(error) if error.code() == Some("LOADING") => Ok(Err(Unknown::Loading)),
        Err(error) if error.code() == Some("BUSY") => Ok(Err(Unknown::Busy)),
        Err(error) if error.refusal().is_some() => Ok(Err(Unknown::Denied(commands))),
        outcome => outcome.map(Ok),
    }
}
