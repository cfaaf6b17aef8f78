//! What a backup saves, and what a restore loads.

use serde::Serialize;

use crate::topology::{Member, NodeId, Snapshot};

/// What becomes of a key that the cluster already has.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Existing {
    Refuse,
    Replace,
    Skip,
}

#[derive(Debug, Clone, Serialize)]
pub struct BackupFile {
    pub master: NodeId,
    /// The node that it is fetched from.
    pub from: NodeId,
    pub name: String,
}

/// One file for each master. It comes from a replica that the snapshot shows as current, if there is one.
/// `product` is the first word of each name.
pub fn backup_files(snapshot: &Snapshot, product: &str) -> Vec<BackupFile> {
    let file = |master: &Member| BackupFile {
        master: master.id(),
        from: snapshot.replicas_of(master.id()).find(|replica| replica.is_current()).unwrap_or(master).id(),
        // An address holds no path separator, so a server cannot steer the file elsewhere.
        name: format!("{product}-node-{}-{}-{}.rdb", master.address.host, master.address.port, master.id()),
    };
    snapshot.masters().map(file).collect()
}

/// What the first pass over some RDB files has found to load.
#[derive(Debug, Clone, Serialize)]
pub struct FileLoad {
    pub keys: u64,
    pub expired: u64,
    pub libraries: usize,
    pub existing: Existing,
}
