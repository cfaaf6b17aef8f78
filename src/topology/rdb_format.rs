//! Which servers can read the keys that another sends, in a sync or with MIGRATE.

use std::ops::Range;

/// Those that Redis has used since Valkey left its numbers.
const REDIS_ONLY_VERSIONS: Range<u16> = 12..80;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct RdbFormat {
    /// Such as `Valkey 9.1.2`.
    pub release: String,
    pub is_valkey: bool,
    /// `None` if we could not tell.
    pub version: Option<u16>,
    /// Valkey's `rdb-version-check relaxed`, with which it tries any version.
    pub is_relaxed: bool,
    /// From 9.1, Valkey writes a sync in the version of the replica that asks, if its keys allow.
    pub syncs_older_replicas: bool,
}

impl RdbFormat {
    /// `None` for a release that is newer than this table.
    pub fn version_of(is_valkey: bool, [major, minor, _]: [u32; 3]) -> Option<u16> {
        Some(match (is_valkey, major, minor) {
            (true, 7 | 8, _) => 11,
            (true, 9, 0..=1) => 80,
            (false, 3, _) => 7,
            (false, 4, _) => 8,
            (false, 5 | 6, _) => 9,
            (false, 7, 0) => 10,
            (false, 7, 2) => 11,
            (false, 7, 4) | (false, 8, 0..=4) => 12,
            (false, 8, 6) => 13,
            (false, 8, 8) => 14,
            (false, 8, 10) => 15,
            _ => return None,
        })
    }

    /// `None` if we could not tell.
    pub fn reads(&self, writer: &Self) -> Option<bool> {
        if self.is_relaxed || self.release == writer.release {
            return Some(true);
        }
        let (own, written) = (self.version?, writer.version?);
        Some(written <= own && !(self.is_valkey && REDIS_ONLY_VERSIONS.contains(&written)))
    }

    /// Whether it is known that a replica of this release could never sync with `master`.
    pub fn cannot_follow(&self, master: &Self) -> bool {
        self.reads(master) == Some(false) && !(self.is_valkey && master.syncs_older_replicas)
    }
}

#[cfg(test)]
mod tests {
    use testbed::{Flavour, Setup};

    use super::*;

    fn format(version: Option<u16>, is_valkey: bool) -> RdbFormat {
        RdbFormat { release: format!("{version:?}"), is_valkey, version, ..RdbFormat::default() }
    }

    #[test]
    fn valkey_reads_the_versions_that_it_shares_with_redis_and_its_own() {
        let read_by = |own, is_valkey| {
            [11, 12, 15, 80].map(|written| format(Some(own), is_valkey).reads(&format(Some(written), false)))
        };
        assert_eq!(read_by(80, true), [true, false, false, true].map(Some));
        assert_eq!(read_by(12, false), [true, true, false, false].map(Some));
    }

    #[test]
    #[ignore = "needs scripts/get-servers"]
    fn the_table_agrees_with_the_servers() {
        let named = ["redis-3.2", "redis-5.0", "redis-6.2", "redis-8.10", "valkey-8.0", "valkey-9.1"];
        for flavour in named.map(Flavour::named).into_iter().chain([Flavour::under_test()]) {
            let payload: Vec<u8> = Setup::plain(flavour.clone()).standalone().start().get("set k v ; dump k");
            let listed = RdbFormat::version_of(flavour.is_valkey, [flavour.version.0, flavour.version.1, 0]);
            assert_eq!(listed, Some(payload[payload.len() - 10].into()), "{flavour:?}");
        }
    }

    #[test]
    fn an_unknown_version_is_neither_read_nor_refused() {
        assert_eq!(format(Some(12), false).reads(&format(None, false)), None);
    }
}
