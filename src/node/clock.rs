//! A server's clock, by which its keys expire.

use std::time::SystemTime;

use super::ClusterNode;
use crate::error::NodeError;
use crate::net::command;

/// This machine's time, since 1970.
pub fn now_in_milliseconds() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_millis() as i64)
}

impl ClusterNode {
    /// By how many milliseconds its clock is ahead of this machine's. `None` if it does not tell.
    pub fn clock_lead(&mut self) -> Result<Option<i64>, NodeError> {
        let mut readings = Vec::new();
        // The quickest reading leaves the least doubt about when the server looked at its clock.
        for _ in 0..3 {
            let asked = now_in_milliseconds();
            let Some(time) = self.time()? else { return Ok(None) };
            let waited = now_in_milliseconds() - asked;
            readings.push((waited, time.saturating_sub(asked + waited / 2)));
        }
        Ok(readings.into_iter().min().map(|(_, lead)| lead))
    }

    fn time(&mut self) -> Result<Option<i64>, NodeError> {
        Ok(match self.optional::<(u32, u32)>(command!("TIME"))? {
            Some((seconds, microseconds)) => Some(i64::from(seconds) * 1000 + i64::from(microseconds) / 1000),
            None => self.info("server")?.get::<i64>("server_time_usec").map(|time| time / 1000),
        })
    }
}
