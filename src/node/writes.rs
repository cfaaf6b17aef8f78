//! Whether a node takes writes: by trying one that changes nothing, or by what the node reports.

use super::{ClusterNode, Info};
use crate::error::NodeError;
use crate::net::command;
use crate::topology::Writes;

impl ClusterNode {
    /// Sends a write that changes nothing, and so is held up or refused just when any other would be.
    pub fn write_nothing(&mut self) -> Result<Writes, NodeError> {
        self.probe(Self::send_empty_write)
    }

    fn send_empty_write(&mut self) -> Result<Writes, NodeError> {
        let migrate = |key: Option<Vec<u8>>| command!("MIGRATE", "", 0, "", 0, 1, "COPY", "KEYS", key);
        let mut outcome = self.run(migrate(None));
        // Redis 8.10 takes that for a command on slot 0. No function library can have this name.
        if outcome.as_ref().is_err_and(|error| error.redirection().is_some()) {
            outcome = self.run(command!("FUNCTION", "DELETE", "-"));
            if outcome.as_ref().is_err_and(NodeError::is_denied) {
                let key = self.view()?.own().slots.unused_key();
                outcome = if key.is_some() { self.run(migrate(key)) } else { outcome };
            }
        }
        let Err(error) = outcome else { return Ok(Writes::Taken) };
        match error.code() {
            None => Err(error),
            Some("MISCONF") => Ok(Writes::CannotSave),
            Some("NOREPLICAS") => Ok(Writes::TooFewReplicas),
            Some("ERR") if !error.is_unknown_command() => Ok(Writes::Taken),
            Some(_) => Ok(Writes::Unknown),
        }
    }

    /// Like [`Self::write_nothing`], asking another way where that is denied.
    pub fn writes(&mut self) -> Result<Writes, NodeError> {
        match self.write_nothing()? {
            Writes::Unknown => {
                let [disk, replication] = self.sections(["persistence", "replication"])?;
                self.writes_reported_in(&disk, &replication)
            }
            known => Ok(known),
        }
    }

    /// Sends no write, so it never waits for a pause. A replica answers for the time after its promotion.
    pub(super) fn writes_reported_in(
        &mut self,
        disk: &Info,
        replication: &Info,
    ) -> Result<Writes, NodeError> {
        if disk.has_append_only_file() && disk.text("aof_last_write_status") == Some("err") {
            return Ok(Writes::CannotSave);
        }

        let is_master = replication.text("role") == Some("master");
        if disk.text("rdb_last_bgsave_status") == Some("err") {
            match self.stops_after_failed_save(is_master)? {
                None => return Ok(Writes::Unknown),
                Some(true) => return Ok(Writes::CannotSave),
                Some(false) => {}
            }
        }
        // The field is there only with a min-replicas-to-write.
        let Some(online) = replication.get::<u64>("min_slaves_good_slaves").filter(|_| is_master) else {
            return Ok(Writes::Taken);
        };
        Ok(match self.setting::<u64>("min-slaves-to-write")?.or((online == 0).then_some(1)) {
            Some(least) if online < least => Writes::TooFewReplicas,
            Some(_) => Writes::Taken,
            None => Writes::Unknown,
        })
    }

    fn stops_after_failed_save(&mut self, is_master: bool) -> Result<Option<bool>, NodeError> {
        // A master refuses PING for the same reason as writes.
        match is_master.then(|| self.run(command!("PING"))) {
            Some(Ok(())) => return Ok(Some(false)),
            Some(Err(error)) if error.code() == Some("MISCONF") => return Ok(Some(true)),
            _ => {}
        }
        let stops = self.setting::<String>("stop-writes-on-bgsave-error")?;
        Ok(stops.zip(self.setting::<String>("save")?).map(|(stops, save)| stops == "yes" && !save.is_empty()))
    }
}
