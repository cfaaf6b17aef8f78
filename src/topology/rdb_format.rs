//! Which servers can read the keys that another sends, in a sync or with MIGRATE.

use super::Product;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct RdbFormat {
    /// Such as `Valkey 9.1.2`.
    pub release: String,
    pub product: Product,
    /// `None` if we could not tell.
    pub version: Option<u16>,
    /// Valkey's `rdb-version-check relaxed`, with which it tries any version.
    pub is_relaxed: bool,
    /// See [`super::Capability::SyncsOlderReplicas`].
    pub syncs_older_replicas: bool,
}

impl RdbFormat {
    /// Whether it reads the keys that `writer` sends. `None` if we could not tell.
    pub fn reads(&self, writer: &Self) -> Option<bool> {
        if self.is_relaxed || self.release == writer.release {
            return Some(true);
        }
        let (own, written) = (self.version?, writer.version?);
        Some(written <= own && self.product.may_read_rdb(written))
    }

    /// Whether it would write a full sync in the version of that replica.
    pub fn adapts_sync_to(&self, replica: &Self) -> bool {
        self.syncs_older_replicas && replica.product == self.product
    }

    /// Whether it is known that a replica of this release could never sync with `master`.
    pub fn cannot_follow(&self, master: &Self) -> bool {
        self.reads(master) == Some(false) && !master.adapts_sync_to(self)
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    fn format(version: Option<u16>, is_valkey: bool) -> RdbFormat {
        let product = if is_valkey { Product::Valkey } else { Product::Redis };
        RdbFormat { release: format!("{version:?}"), product, version, ..RdbFormat::default() }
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
    fn an_unknown_version_is_neither_read_nor_refused() {
        assert_eq!(format(Some(12), false).reads(&format(None, false)), None);
    }
}
