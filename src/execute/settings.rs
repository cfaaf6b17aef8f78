//! The steps that change settings, or run the operator's own command.

use redis::Value;

use super::{Event, Events, Executor};
use crate::error::{Code, Details, NodeError, Problem, Result};
use crate::net::{Wait, command};
use crate::plan::slots::raised_timeout::replaced_by;
use crate::topology::{Absent, Address, Contact, Libraries, Member, NodeId, Users};

fn cause_of(error: &NodeError) -> String {
    error.refusal().map_or_else(|| format!("it {}", error.cause), str::to_owned)
}

impl Executor<'_> {
    pub(super) fn set_node_timeout(&mut self, milliseconds: u32, events: Events) -> Result<()> {
        let outcomes = self.cluster.on_each(|node, _| node.set_node_timeout(milliseconds));
        let snapshot = self.cluster.snapshot();
        for (member, outcome) in snapshot.members.iter().zip(&outcomes) {
            events(Event::TimeoutSet {
                node: &member.address.to_string(),
                outcome: outcome
                    .as_ref()
                    .map(|saving| saving.as_ref().copied().map_err(cause_of))
                    .map_err(cause_of),
            });
        }
        for id in snapshot.absent.iter().map(Absent::id) {
            let why = self
                .cluster
                .error_of(id)
                .map_or_else(|| format!("it {}", snapshot.state_words(id)), cause_of);
            events(Event::TimeoutSet { node: &snapshot.label(id), outcome: Err(why) });
        }
        let taken = outcomes.iter().flatten().count();
        let failed = outcomes.len() - taken + snapshot.absent.len();
        self.outcome.unsaved.extend(outcomes.iter().flatten().filter_map(|saving| saving.clone().err()));
        let unsaved = self.outcome.unsaved.len();
        events(Event::TimeoutsSet { taken: taken - unsaved, failed: failed + unsaved });
        if failed == 0 {
            return Ok(());
        }
        let state = match taken {
            0 => "No node took it.",
            _ => {
                "The nodes now differ in their timeouts. Run set-timeout again once all of them can take it."
            }
        };
        let problem =
            Problem::new(Code::PartlyDone, format!("{failed} node(s) did not take the new timeout."), state)
                .with(Details::Reported);
        Err(match outcomes.iter().find_map(|outcome| outcome.as_ref().err()) {
            Some(error) if error.is_unknown_command() => {
                problem.then(format!("CONFIG is disabled on {}.", error.address))
            }
            Some(error) if taken == 0 => problem.then(error.diagnose().1),
            _ => problem,
        })
    }

    /// A node that keeps its timeout is no reason to leave the other repairs undone.
    pub(super) fn put_back_timeouts(&mut self, events: Events) -> Result<()> {
        // The MIGRATE of the run that raised them may still be blocking the nodes that are silent.
        let may_be_blocked = |absent: &Absent| absent.contact == Contact::Silent && !absent.entry.is_failed();
        Wait::up_to(self.cluster.timeouts().wait).until(|_| {
            self.cluster.retry_absent().map(|()| !self.cluster.snapshot().absent.iter().any(may_be_blocked))
        })?;
        let outcomes = self.cluster.on_each(|node, _| {
            match node.configured_node_timeout().ok().flatten().and_then(replaced_by) {
                Some(usual) => node.lower_node_timeout(usual),
                None => Ok(()),
            }
        });
        outcomes
            .iter()
            .filter_map(|outcome| outcome.as_ref().err())
            .for_each(|error| events(Event::TimeoutStaysRaised(error)));
        Ok(self.cluster.refresh()?)
    }

    /// Copies users, the master login or functions, and saves the target's files. The secrets are read only now, so that
    /// no plan holds them.
    pub(super) fn copy_config(
        &mut self,
        (from, to): (NodeId, NodeId),
        names: Option<&[String]>,
        (masterauth, functions): (bool, bool),
        events: Events,
    ) -> Result<()> {
        let source = self.cluster.node(from)?;
        let login = masterauth.then(|| source.master_login()).transpose()?;
        let mut users = if names.is_some() { source.users()? } else { Users::new() };
        users.retain(|name, _| names.is_some_and(|names| names.contains(name)));
        let libraries = if functions { source.libraries()?.unwrap_or_default() } else { Libraries::new() };
        let target = self.cluster.node(to)?;
        login.iter().try_for_each(|login| target.set_master_login(login))?;
        target.set_users(&users)?;
        libraries.values().try_for_each(|code| target.load_library(code))?;
        // Functions are saved with the keys.
        let saving = if masterauth || names.is_some() { target.save_configuration() } else { Ok(()) };
        events(Event::ConfigCopied { node: target.address(), is_saved: saving.is_ok() });
        self.outcome.unsaved.extend(saving.err());
        Ok(())
    }

    /// Runs a command on the nodes in turn, as the originals do: one that blocks or saves must not hit all at
    /// once.
    pub(super) fn call(&mut self, nodes: &[Address], words: &[Vec<u8>], events: Events) {
        for address in nodes {
            let member = self
                .cluster
                .snapshot()
                .members
                .iter()
                .find(|member| member.address == *address)
                .map(Member::id);
            let mut unread = self.cluster.connector().node(address.clone());
            let node = member.and_then(|id| self.cluster.node(id).ok()).unwrap_or(&mut unread);
            let reply =
                node.send(&[command!(words)]).and_then(|()| node.receive_value(node.timeouts().reply));
            events(Event::Reply(address, &reply));
            if matches!(reply, Err(_) | Ok(Value::ServerError(_))) {
                self.outcome.failed_calls.push(address.clone());
            }
        }
    }
}
