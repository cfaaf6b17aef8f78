//! Tests, without changing it, that a cluster can take what the survey found.

use std::collections::BTreeMap;

use indicatif::HumanBytes;

use super::{Archive, Options, Survey, has_expired};
use crate::cluster::{Batch, ClusterManager, Router};
use crate::error::{Code, Details, Guard, NodeError, Problem, Remedy, Result, Taken};
use crate::node::{ClusterNode, MemoryGuard, Reply};
use crate::plan::data::Existing;
use crate::topology::{Member, RdbFormat, first_rdb_readers, key_text};
use crate::transfer::rdb::{Record, payload};
use crate::transfer::{Key, key_total};

const KEYS_PER_BATCH: usize = 2048;
const KEYS_NAMED: usize = 10;

pub fn check(
    cluster: &mut ClusterManager,
    router: &mut Router,
    (archive, survey): (&Archive, &Survey),
    options: &Options,
) -> Result<()> {
    for &database in &survey.databases {
        router.select(database).map_err(|error| {
            let what = format!(
                "The backup has keys in database {database}, and the cluster has no such database. {error}"
            );
            Problem::new(Code::Unsupported, what, "Restore it into Valkey 9 with enough cluster-databases.")
        })?;
    }
    router.select(0)?;
    // A name that nothing has, in a slot of each master.
    let probe_keys: Vec<Key> =
        cluster.snapshot().owners().filter_map(|owner| owner.slots().unused_key()).collect();
    check_versions(router, &probe_keys, survey)?;
    if !options.allowed.has(Guard::Version) {
        for (&version, key) in &survey.versions {
            let release = format!("{} for key {}", first_rdb_readers(version), key_text(key));
            cluster.require_replicas_read(&RdbFormat {
                release,
                version: Some(version),
                ..RdbFormat::default()
            })?;
        }
    }
    check_modules(router, &probe_keys, archive, survey)?;
    check_libraries(cluster, survey, options.existing)?;
    check_largest_value(router, survey)?;
    if options.existing == Existing::Refuse {
        check_keys_are_absent(router, (archive, survey), options)?;
    }
    if options.allowed.has(Guard::Memory) { Ok(()) } else { check_memory(cluster, survey, options.existing) }
}

fn offer(router: &mut Router, probe_keys: &[Key], words: &[&[u8]]) -> Result<Vec<Reply>, NodeError> {
    let mut batch = Batch::default();
    probe_keys.iter().for_each(|name| batch.push("RESTORE", name, words));
    batch.is_change = false;
    router.run(batch)
}

fn check_versions(router: &mut Router, probe_keys: &[Key], survey: &Survey) -> Result<()> {
    for (&version, key) in survey.versions.iter().rev() {
        for error in
            offer(router, probe_keys, &[b"0", &payload::probe(version)])?.into_iter().filter_map(Result::err)
        {
            match error.refusal().unwrap_or_default() {
                text if text.contains("Bad data format") => {}
                text if text.contains("DUMP payload") => {
                    let what = format!(
                        "Node {} cannot read key {}, whose encoding needs {} (RDB version {version}).",
                        error.address,
                        key_text(key),
                        first_rdb_readers(version)
                    );
                    return Err(Problem::new(
                        Code::Unsupported,
                        what,
                        Remedy::options(
                            "Load it into a cluster of that kind, or leave such keys out with --match.",
                        ),
                    ));
                }
                _ => return Err(error.into()),
            }
        }
    }
    Ok(())
}

/// Offers each type's smallest value, with a lifetime that ended in 1970: it is parsed, and not stored.
fn check_modules(router: &mut Router, probe_keys: &[Key], archive: &Archive, survey: &Survey) -> Result<()> {
    let mut samples = BTreeMap::new();
    for part in archive.parts.iter().filter(|_| !survey.modules.is_empty()) {
        part.walk(true, |record| {
            if let Record::Key(entry) = record
                && let Some(module) = entry
                    .module
                    .filter(|module| survey.modules.get(module).is_some_and(|(_, key)| key == entry.name))
            {
                samples.insert(module, entry.payload.to_vec());
            }
            Ok(())
        })?;
    }
    for (module, sample) in samples {
        if let Some(error) =
            offer(router, probe_keys, &[b"1", &sample, b"ABSTTL"])?.into_iter().find_map(Result::err)
        {
            let what = format!("Node {} cannot read values of the module type {module}.", error.address);
            return Err(Problem::new(
                Code::Unsupported,
                what,
                "Load that module on every node, in the same version or a later one.",
            ));
        }
    }
    Ok(())
}

fn check_libraries(cluster: &mut ClusterManager, survey: &Survey, existing: Existing) -> Result<()> {
    for (id, loaded) in cluster
        .try_on(|member| member.is_master() && !survey.libraries.is_empty(), |node, _| node.libraries())?
    {
        let node = cluster.snapshot().label(id);
        let loaded = loaded.ok_or_else(|| {
            Problem::new(
                Code::Unsupported,
                format!("Node {node} has no functions, and there are some to load."),
                Remedy::options("They need Redis 7 or Valkey. --match '*' loads the keys alone."),
            )
        })?;
        let differs = |&(name, code): &(&Key, &Vec<u8>)| loaded.get(name).is_some_and(|other| other != code);
        if let Some((name, _)) =
            survey.libraries.iter().find(differs).filter(|_| existing == Existing::Refuse)
        {
            let what =
                format!("Node {node} already has another function library named {}.", name.escape_ascii());
            return Err(Problem::new(
                Code::KeyConflict,
                what,
                Remedy::options("Add --replace or --skip-existing."),
            ));
        }
    }
    Ok(())
}

fn check_largest_value(router: &mut Router, survey: &Survey) -> Result<()> {
    let (bytes, key) = &survey.largest;
    let Some(owner) = router.owner_of(key).cloned() else { return Ok(()) };
    for setting in ["proto-max-bulk-len", "client-query-buffer-limit"] {
        if router.node(&owner)?.setting::<u64>(setting)?.is_some_and(|limit| limit <= *bytes) {
            let what = format!(
                "Key {} takes {}, more than {owner} accepts in one command.",
                key_text(key),
                HumanBytes(*bytes)
            );
            return Err(Problem::new(
                Code::Unsupported,
                what,
                format!("Raise {setting} on the cluster's nodes."),
            ));
        }
    }
    Ok(())
}

fn check_keys_are_absent(
    router: &mut Router,
    (archive, survey): (&Archive, &Survey),
    options: &Options,
) -> Result<()> {
    let mut taken = Taken::default();
    for &database in &survey.databases {
        router.select(database)?;
        if key_total(router)? == 0 {
            continue;
        }
        let mut keys = Vec::new();
        let mut ask = |keys: &mut Vec<Key>| {
            let answers: Vec<bool> = router.query(Batch::for_each(&*keys, &["EXISTS"]))?;
            for (key, _) in keys.drain(..).zip(answers).filter(|&(_, exists)| exists) {
                taken.count += 1;
                taken.examples.extend((taken.examples.len() < KEYS_NAMED).then_some(key));
            }
            Ok::<_, Problem>(())
        };
        for part in &archive.parts {
            part.walk(false, |record| {
                if let Record::Key(entry) = record
                    && options.destination(&entry) == Some(database)
                    && !has_expired(&entry)
                {
                    keys.push(entry.name.to_vec());
                }
                if keys.len() < KEYS_PER_BATCH { Ok(()) } else { ask(&mut keys) }
            })?;
        }
        ask(&mut keys)?;
    }
    if taken.count == 0 {
        return Ok(());
    }
    let what = format!("The cluster already has {} of these keys.", taken.count);
    Err(Problem::new(
        Code::KeyConflict,
        what,
        Remedy::options("Nothing was written. Add --replace or --skip-existing."),
    )
    .with(Details::Taken(taken)))
}

fn check_memory(cluster: &mut ClusterManager, survey: &Survey, existing: Existing) -> Result<()> {
    let fits = |node: &mut ClusterNode, master: &Member| {
        let need = || Ok(master.slots().iter().map(|slot| survey.bytes[slot.index()]).sum());
        if master.is_master() {
            MemoryGuard::require_fit(node, existing != Existing::Refuse, need)
        } else {
            Ok(())
        }
    };
    cluster.on_each(fits).into_iter().collect()
}
