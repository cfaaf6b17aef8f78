//! Loads RDB files into a cluster of any shape. Nothing is written until all of them have been read once.

mod archive;
mod load;
mod preflight;
mod survey;

use std::time::SystemTime;

use super::pattern::{Pattern, admits};
use super::rdb::Entry;
use crate::error::Allowed;
use crate::plan::data::Existing;

pub use self::archive::Archive;
pub use self::load::{Tally, load};
pub use self::preflight::check;
pub use self::survey::Survey;

const FILES_AT_ONCE: usize = 8;

pub struct Options {
    /// One database, which goes to the cluster's first; or all, each to that of its number.
    pub database: Option<u32>,
    pub pattern: Option<Pattern>,
    pub existing: Existing,
    /// Go ahead although a master may run out of memory.
    pub allowed: Allowed,
}

impl Options {
    /// The cluster's database for an entry that is to be loaded.
    fn destination(&self, entry: &Entry) -> Option<u32> {
        let database =
            self.database.map_or(Some(entry.database), |chosen| (chosen == entry.database).then_some(0));
        database.filter(|_| admits(self.pattern.as_ref(), entry.name))
    }
}

fn now_in_milliseconds() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_millis() as i64)
}

fn has_expired(entry: &Entry) -> bool {
    entry.expires_at.is_some_and(|time| time <= now_in_milliseconds())
}
