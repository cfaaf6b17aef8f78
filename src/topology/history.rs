//! Whose writes a node has, by its replication IDs. This is the one answer to "may this replica be ahead?".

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
        let unchanged_since = other.former.as_ref().filter(|(_, offset)| *offset == other.offset);
        other
            .id
            .iter()
            .chain(unchanged_since.map(|(id, _)| id))
            .any(|id| self.offset_in(id) >= Some(other.offset))
    }

    /// How far it has the history of that ID.
    fn offset_in(&self, id: &String) -> Option<u64> {
        let former = self.former.as_ref().filter(|(former, _)| former == id).map(|&(_, offset)| offset);
        (self.id.as_ref() == Some(id)).then_some(self.offset).or(former)
    }
}

/// What a node tells of where its keys came from.
#[derive(Debug, Clone, Default)]
pub struct Origin {
    pub history: History,
    pub uptime_seconds: Option<u64>,
    pub has_append_only_file: bool,
    /// The keys that it read from an RDB file, at its start or in a sync. `None` before Redis 7.
    pub loaded_keys: Option<u64>,
    /// Whether it has been elected, or has fed a replica, since it started.
    pub has_led_its_shard: bool,
    /// Whether clients may have written to it since it started.
    pub may_have_writes: bool,
}

/// A replica without a link, and its master.
#[derive(Debug, Clone, Default)]
pub struct Unlinked {
    pub replica: Origin,
    /// Its keys of its master's slots. One that has just changed masters still has those of others.
    pub keys: u64,
    /// `None` if it has had no link since it started, or is in a full sync.
    pub down_seconds: Option<u64>,
    pub master: Origin,
    pub master_keys: u64,
}

/// Both times are in whole seconds.
pub(super) const SLACK_SECONDS: u64 = 2;

impl Unlinked {
    /// Whether it may have writes that its master has lost, and so would lose them as well in its next sync.
    ///
    /// Counts of keys decide only where there is no history to go by. Clients go on writing to a master that came back
    /// empty, and an older file may have the same key names.
    pub fn may_be_ahead(&self) -> bool {
        let (replica, master) = (&self.replica, &self.master);
        if self.keys == 0 || master.history.includes(&replica.history) {
            return false;
        }
        if self.master_keys.saturating_mul(2) < self.keys {
            return true;
        }
        if master.has_append_only_file || !self.has_master_restarted() {
            return false;
        }
        match &master.history.former {
            _ if self.down_seconds.is_some() || master.loaded_keys == Some(0) => true,
            _ if replica.has_append_only_file => true,
            // Both have started from files. Offsets go on across the failovers and restarts of one shard.
            Some((_, saved)) => replica.history.offset > *saved,
            None => self.keys > self.master_keys,
        }
    }

    /// Whether the replica has all that its master has, so that promoting it loses nothing.
    pub fn can_replace_master(&self) -> bool {
        let (replica, master) = (&self.replica, &self.master);
        let has_masters_file = master
            .history
            .former
            .as_ref()
            .is_some_and(|(id, saved)| replica.history.offset_in(id) >= Some(*saved));
        // A file with a history that the replica never had is of a later run of the master, which may have taken writes.
        let was_linked_to_the_end =
            master.history.former.is_none() && self.down_seconds.is_some() && self.has_master_restarted();
        let has_older_file = !master.has_append_only_file
            && (has_masters_file
                || was_linked_to_the_end
                || (replica.has_append_only_file && self.keys >= self.master_keys));
        self.master_keys == 0 || (has_older_file && !master.may_have_writes)
    }

    /// Whether the master has started since the replica last had a link to it.
    fn has_master_restarted(&self) -> bool {
        match self.down_seconds {
            Some(down) => {
                self.master.uptime_seconds.is_some_and(|up| up <= down.saturating_add(SLACK_SECONDS))
            }
            None => !self.master.has_led_its_shard,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A master that has started `uptime` seconds ago, from a file at offset `saved` of the history "old" or from none.
    fn master(saved: Option<u64>, uptime: u64) -> Origin {
        Origin {
            history: History {
                id: Some("new".to_owned()),
                offset: saved.unwrap_or(0),
                former: saved.map(|offset| ("old".to_owned(), offset)),
            },
            uptime_seconds: Some(uptime),
            loaded_keys: Some(saved.map_or(0, |_| 100)),
            ..Origin::default()
        }
    }

    /// A replica with 100 keys, at offset 50 of the history "old".
    fn replica_of(master: Origin, master_keys: u64, down_seconds: Option<u64>) -> Unlinked {
        let history = History { id: Some("old".to_owned()), offset: 50, former: None };
        let replica = Origin { history, ..Origin::default() };
        Unlinked { replica, keys: 100, down_seconds, master, master_keys }
    }

    #[test]
    fn a_replica_is_ahead_of_a_master_that_restarted_without_its_writes_however_many_keys_that_has() {
        for down_seconds in [Some(60), None] {
            let is_ahead = |master, keys| replica_of(master, keys, down_seconds).may_be_ahead();
            assert!(is_ahead(master(None, 55), 500) && is_ahead(master(Some(40), 55), 100));
            assert!(is_ahead(master(None, 9000), 1));
            // It saved as it stopped; it took over from this replica, which led by a write.
            assert!(!is_ahead(master(Some(50), 55), 100));
            assert!(!is_ahead(Origin { has_led_its_shard: true, ..master(Some(49), 9000) }, 99));
            let flushed = Origin {
                history: History { id: Some("old".to_owned()), offset: 60, former: None },
                ..master(None, 9000)
            };
            assert!(!is_ahead(flushed, 0));
        }
    }

    #[test]
    fn a_replica_replaces_its_master_only_if_that_has_no_writes_of_its_own() {
        let written = |master| Origin { may_have_writes: true, ..master };
        assert!(replica_of(master(Some(40), 55), 100, None).can_replace_master());
        assert!(replica_of(written(master(None, 55)), 0, None).can_replace_master());
        assert!(!replica_of(written(master(Some(40), 55)), 100, None).can_replace_master());
        assert!(!replica_of(written(master(None, 55)), 500, Some(60)).can_replace_master());
    }
}
