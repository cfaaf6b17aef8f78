//! Whose writes a node has, by its replication IDs.

#[derive(Debug, Clone, Default)]
pub struct History {
    /// `None` before Redis 4.
    pub id: Option<String>,
    pub offset: u64,
    /// The history that it went on from, and how far it has that.
    pub former: Option<(String, u64)>,
}

impl History {
    /// Whether it is known to have every write that `other` has.
    pub fn includes(&self, other: &Self) -> bool {
        let Some(id) = &other.id else { return false };
        (self.id.as_ref() == Some(id) && self.offset >= other.offset)
            || self.former.as_ref().is_some_and(|(former, offset)| former == id && *offset >= other.offset)
    }
}

/// A replica without a link, and its master.
#[derive(Debug, Clone, Default)]
pub struct Unlinked {
    pub history: History,
    /// Its keys of its master's slots. One that has just changed masters still has those of others.
    pub keys: u64,
    /// `None` if it has had no link since it started, or is in a full sync.
    pub down_seconds: Option<u64>,
    pub master_history: History,
    pub master_keys: u64,
    pub master_uptime_seconds: Option<u64>,
    pub master_has_append_only_file: bool,
}

impl Unlinked {
    /// Whether it may have keys that its master has lost, and so would lose them as well in its next sync.
    ///
    /// A count alone does not tell, since clients go on writing to a master that came back empty.
    pub fn may_be_ahead(&self) -> bool {
        /// Both times are in whole seconds.
        const SLACK_SECONDS: u64 = 2;
        let times = self.master_uptime_seconds.zip(self.down_seconds);
        let has_restarted = times.is_some_and(|(up, down)| up <= down.saturating_add(SLACK_SECONDS));
        let has_lost_keys = self.master_keys.saturating_mul(2) < self.keys;
        self.keys > 0
            && !self.master_history.includes(&self.history)
            && (has_lost_keys || (has_restarted && !self.master_has_append_only_file))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replica_is_ahead_of_a_master_that_restarted_without_its_writes_however_many_keys_that_has() {
        let history = |id: &str, offset, former: Option<u64>| History {
            id: Some(id.to_owned()),
            offset,
            former: former.map(|offset| ("old".to_owned(), offset)),
        };
        let is_ahead = |master_history, master_keys, uptime| {
            let (history, master_uptime_seconds) = (history("old", 50, None), Some(uptime));
            let replica = Unlinked { history, keys: 100, down_seconds: Some(60), ..Unlinked::default() };
            Unlinked { master_history, master_keys, master_uptime_seconds, ..replica }.may_be_ahead()
        };
        assert!(
            is_ahead(history("new", 900, None), 500, 55) && is_ahead(history("new", 0, Some(40)), 99, 55)
        );
        assert!(is_ahead(history("new", 0, None), 1, 9000));
        // It was flushed on purpose; it saved as it stopped; it took over from this replica, which led by a write.
        assert!(
            !is_ahead(history("old", 60, None), 0, 9000) && !is_ahead(history("new", 0, Some(50)), 100, 55)
        );
        assert!(!is_ahead(history("new", 900, Some(49)), 99, 9000));
    }
}
