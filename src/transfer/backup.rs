//! Writes each master's RDB file and the cluster's layout into a directory.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::mpsc::Sender;

use anyhow::Context;
use tempfile::NamedTempFile;

use super::event::{Event, Report};
use super::manifest;
use super::rdb::{Damage, RdbError, Walker};
use super::restore::node_ids_of_backup;
use super::sync::{self, Framing};
use crate::cluster::ClusterManager;
use crate::error::{Code, OrAdvise, Problem, Result};
use crate::net::{in_parallel, with_messages};
use crate::node::ClusterNode;
use crate::plan::data::BackupFile;
use crate::signals::Signals;
use crate::topology::{Health, Member, NodeId, SlotSet, Snapshot};

pub struct Backup<'a> {
    pub directory: &'a Path,

    pub per_host: NonZeroUsize,
}

/// How many keys each master has got by MIGRATE. Those of a slot that stays open show in no view.
fn arrivals(cluster: &mut ClusterManager) -> Result<BTreeMap<NodeId, u64>> {
    let counts = cluster
        .try_on(Member::is_master, |node, _| Ok(node.info("commandstats")?.calls_of(&["restore-asking"])))?;
    Ok(counts.into_iter().collect())
}

struct Download {
    node: ClusterNode,
    path: PathBuf,
}

impl Backup<'_> {
    /// Fails unless a file can be created there.
    pub fn check_directory(&self) -> Result<()> {
        self.scratch_file().map(drop)
    }

    pub fn has_predecessor(&self) -> bool {
        self.directory.join(manifest::FILE_NAME).exists()
    }

    /// Refuses a directory that holds the backup of another cluster. Our `nodes.json` would take the place of its own.
    pub fn require_no_other_cluster(&self, snapshot: &Snapshot) -> Result<()> {
        let ids = node_ids_of_backup(self.directory);
        let is_ours = |id: &NodeId| snapshot.member(*id).is_some() || snapshot.absent(*id).is_some();
        if ids.is_empty() || ids.iter().any(is_ours) {
            return Ok(());
        }
        let what = format!(
            "'{}' holds the backup of another cluster: none of its nodes is in this one.",
            self.directory.display()
        );
        Err(Problem::new(
            Code::File,
            what,
            "Give another directory, or move that backup away. Nothing was replaced.",
        ))
    }

    /// Fails if `restore` could not open one of the files that were saved.
    pub fn require_restorable(&self, files: &[String]) -> Result<()> {
        for path in files.iter().map(|name| self.directory.join(name)) {
            if let Err(RdbError { damage: damage @ Damage::TooNew(_), .. }) =
                Walker::new(File::open(&path)?, u64::MAX, false)
            {
                let what =
                    format!("The backup is saved, but restore cannot load '{}': {damage}.", path.display());
                let next = "Upgrade redis-trib. Until then, start a server of that release on each file, and import from it.";
                return Err(Problem::new(Code::Unsupported, what, next));
            }
        }
        Ok(())
    }

    /// A new file in the directory. It is private to its owner, and removed unless it is kept.
    fn scratch_file(&self) -> Result<NamedTempFile> {
        let file = tempfile::Builder::new().prefix(".partial-").tempfile_in(self.directory);
        // The error itself names the scratch file, which the operator has never heard of.
        self.require_written(file.map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => io::Error::other("there is no such directory"),
            kind => kind.into(),
        }))
    }

    fn require_written<T>(&self, outcome: io::Result<T>) -> Result<T> {
        outcome
            .with_context(|| format!("Cannot write in '{}'", self.directory.display()))
            .or_advise("The directory must exist, be writable and have room for the whole backup.")
    }

    /// Saves the files and `nodes.json`. No file gets its name until all are whole, so a failure leaves an
    /// earlier backup as it was.
    pub fn take(
        &self,
        cluster: &mut ClusterManager,
        wanted: &[BackupFile],
        signals: &Signals,
        report: Report,
    ) -> Result<()> {
        let _deferral = signals.defer();
        let (before, arrived) = (cluster.snapshot().clone(), arrivals(cluster)?);
        // Each save forks its server, so nodes on one host take turns.
        let mut hosts: BTreeMap<&str, Vec<Download>> = BTreeMap::new();
        for file in wanted {
            let download =
                Download { node: cluster.new_connection(file.from)?, path: self.directory.join(&file.name) };
            hosts
                .entry(before.member(file.from).map_or("", |node| before.host_of(node)))
                .or_default()
                .push(download);
        }
        let mut lanes = Vec::new();
        for downloads in hosts.into_values() {
            let first = lanes.len();
            lanes.resize_with(first + downloads.len().min(self.per_host.get()), Vec::new);
            downloads
                .into_iter()
                .enumerate()
                .for_each(|(turn, download)| lanes[first + turn % self.per_host].push(download));
        }
        let mut files = self.download(lanes, signals, report)?;
        // A key that moved between two masters' snapshots may be in neither.
        cluster.refresh()?;
        let slots_now =
            |master: &Member| cluster.snapshot().member(master.id()).map(|now| now.slots().clone());
        let changed =
            before.masters().find(|master| slots_now(master).is_some_and(|now| now != *master.slots()));
        let opened: SlotSet = &Health::of(cluster.snapshot()).open - &Health::of(&before).open;
        if changed.is_some()
            || !opened.is_empty()
            || arrivals(cluster)?
                .iter()
                .any(|(master, now)| arrived.get(master).is_some_and(|then| then != now))
        {
            let what =
                "Slots moved while the backup was being taken, so it could lack keys. It was discarded.";
            return Err(Problem::new(
                Code::ClusterChanged,
                what,
                "Run it again once the move or failover has ended.",
            ));
        }

        // Another run may have written there meanwhile.
        self.require_no_other_cluster(&before)?;
        let path = self.directory.join(manifest::FILE_NAME);
        report(Event::SavingLayout(path.clone()));
        let mut file = self.scratch_file()?;
        let text = manifest::render(&before, Health::of(&before).finding_count());
        self.require_written(file.write_all(text.as_bytes()))?;
        files.push((file, path));
        self.require_written(self.publish(files))
    }

    fn download(
        &self,
        lanes: Vec<Vec<Download>>,
        signals: &Signals,
        report: Report,
    ) -> Result<Vec<(NamedTempFile, PathBuf)>> {
        // Only the first failure is kept, since it stops the other downloads and so causes theirs.
        let failure = OnceLock::new();
        let is_stopping = || signals.received() || failure.get().is_some();
        let fetch_all = |events: &Sender<Event>| {
            in_parallel(lanes, |downloads| {
                let fetch =
                    |download| self.fetch(download, &is_stopping, &mut |event| _ = events.send(event));
                let files = downloads.into_iter().map(fetch);
                Vec::from_iter(files.map_while(|file| file.map_err(|problem| failure.set(problem)).ok()))
            })
        };
        let files = with_messages(fetch_all, report).into_iter().flatten().collect();
        failure.into_inner().map_or(Ok(files), Err)
    }

    fn fetch(
        &self,
        download: Download,
        is_stopping: &dyn Fn() -> bool,
        report: Report,
    ) -> Result<(NamedTempFile, PathBuf)> {
        let Download { mut node, path } = download;
        let mut file = self.scratch_file()?;
        report(Event::Saving(node.address().clone()));
        let stale = node.file_that_would_go_stale()?;
        let framing = sync::request(&mut node, is_stopping)?;
        let size = if let Framing::Length(bytes) = framing { Some(bytes) } else { None };
        if let Some(path) = stale.filter(|_| size.is_some()) {
            report(Event::LeftFile { node: node.address().clone(), path });
        }
        report(Event::Receiving { path: path.clone(), bytes: size });
        sync::receive(&mut node, &framing, &mut file, is_stopping, &mut |bytes| {
            report(Event::Received(bytes))
        })?;
        report(Event::Saved { is_diskless: size.is_none(), bytes: file.as_file().metadata()?.len() });
        Ok((file, path))
    }

    fn publish(&self, files: Vec<(NamedTempFile, PathBuf)>) -> io::Result<()> {
        files.iter().try_for_each(|(file, _)| file.as_file().sync_all())?;
        for (file, path) in files {
            file.persist(path)?;
        }
        File::open(self.directory)?.sync_all()
    }
}
