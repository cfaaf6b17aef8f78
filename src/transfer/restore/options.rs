//! Which keys of the files are loaded, and how.

use crate::error::Allowed;
use crate::node::now_in_milliseconds;
use crate::plan::data::Existing;
use crate::transfer::rdb::Entry;
use crate::transfer::{KeyFilter, Pace};

pub struct Options {
    /// One database, and the cluster's that it goes to. `None` for all, each to that of its number.
    pub database: Option<(u32, u32)>,
    pub is_database_named: bool,
    pub filter: KeyFilter,
    pub loads_functions: bool,
    pub pace: Pace,
    pub existing: Existing,
    /// Go ahead although a master may run out of memory.
    pub allowed: Allowed,
}

impl Options {
    /// The cluster's database for an entry that is to be loaded.
    pub(super) fn destination(&self, entry: &Entry) -> Option<u32> {
        let database =
            self.database.map_or(Some(entry.database), |(from, to)| (from == entry.database).then_some(to));
        database.filter(|_| self.filter.admits(entry.name))
    }
}

pub fn has_expired(entry: &Entry) -> bool {
    entry.marks.expires_at.is_some_and(|time| time <= now_in_milliseconds())
}
