//! Which process a node is, and since when.

use super::{ClusterNode, Info, now_in_milliseconds};
use crate::error::{Cause, NodeError};
use crate::net::command;
use crate::topology::Process;

impl ClusterNode {
    pub fn process(&mut self) -> Result<Process, NodeError> {
        let (server, has_stood_for_election) =
            (self.info("server")?, self.has_stood_for_election()? == Some(true));
        self.process_in(&server, has_stood_for_election)
    }

    /// `server` is that section of INFO, and must just have been read.
    pub(super) fn process_in(
        &mut self,
        server: &Info,
        has_stood_for_election: bool,
    ) -> Result<Process, NodeError> {
        let own_now = now_in_milliseconds();
        let run_id = server.text("run_id").filter(|id| !id.is_empty());
        let run_id = run_id.ok_or_else(|| self.error(Cause::Malformed("INFO has no run_id".to_owned())))?;
        let now = match server.get::<i64>("server_time_usec") {
            Some(microseconds) => microseconds / 1000,
            None => own_now.saturating_add(self.clock_lead()?.unwrap_or(0)),
        };
        // The uptime is a difference of the server's whole seconds, so our clock is applied in whole seconds too.
        let lead = (now.saturating_sub(own_now) as f64 / 1000.0).round() as i64;
        let started = |uptime: u32| (now / 1000).saturating_sub(lead).saturating_sub(uptime.into());
        Ok(Process {
            release: server.capabilities(),
            run_id: run_id.to_owned(),
            started: server.get("uptime_in_seconds").map(started),
            has_stood_for_election,
        })
    }

    /// Whether it has asked for votes since it started. `None` if it does not tell.
    pub(super) fn has_stood_for_election(&mut self) -> Result<Option<bool>, NodeError> {
        let state = self.optional::<Info>(command!("CLUSTER", "INFO"))?;
        Ok(state.as_ref().map(Info::has_asked_for_votes))
    }
}
