//! Tests, without changing it, that a cluster can take what the survey found.

use std::collections::BTreeMap;

use super::options::{Options, has_expired};
use super::{Archive, Survey};
use crate::cluster::{Batch, ClusterManager, Router};
use crate::error::{Code, Details, Guard, NodeError, Problem, Remedy, Result, Taken};
use crate::node::{ClusterNode, MemoryGuard, Reply};
use crate::plan::data::Existing;
use crate::topology::{Member, RdbFormat, first_rdb_readers, key_text};
use crate::transfer::rdb::Record;
use crate::transfer::{Key, functions, key_total};

const KEYS_PER_BATCH: usize = 2048;

/// Gives the module types that the cluster cannot read. Their keys will fail, and the rest be loaded.
pub fn check(
    cluster: &mut ClusterManager,
    router: &mut Router,
    (archive, survey): (&Archive, &Survey),
    options: &Options,
) -> Result<Vec<String>> {
    for &database in &survey.databases {
        router.select(database).map_err(|error| {
            let what = format!(
                "Keys are to go into database {database}, and the cluster has no such database. {error}"
            );
            Problem::new(Code::Unsupported, what, "Restore it into Valkey 9 with enough cluster-databases.")
        })?;
    }
    router.select(0)?;
    // A name that nothing has, in a slot of each master.
    let probe_keys: Vec<Key> =
        cluster.snapshot().owners().filter_map(|owner| owner.slots().unused_key()).collect();
    check_restore_is_allowed(router, &probe_keys)?;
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
    let lacking = lacking_modules(router, &probe_keys, archive, survey)?;
    functions::check(cluster, &survey.libraries, options.existing)?;

    if options.existing == Existing::Refuse {
        check_keys_are_absent(router, (archive, survey), options)?;
    }
    if !options.allowed.has(Guard::Memory) {
        check_memory(cluster, survey, options.existing)?;
    }
    Ok(lacking)
}

fn offer(router: &mut Router, probe_keys: &[Key], words: &[&[u8]]) -> Result<Vec<Reply>, NodeError> {
    let mut batch = Batch::default();
    probe_keys.iter().for_each(|name| batch.push("RESTORE", name, words));
    batch.is_change = false;
    router.run(batch)
}

/// Offers a payload that no server takes.
fn check_restore_is_allowed(router: &mut Router, probe_keys: &[Key]) -> Result<(), NodeError> {
    let is_expected = |error: &NodeError| {
        error.is_off_limits() || error.refusal().is_some_and(|text| text.contains("DUMP payload"))
    };
    offer(router, probe_keys, &[b"0", b"-"])?
        .into_iter()
        .filter_map(Result::err)
        .find(|error| !is_expected(error))
        .map_or(Ok(()), Err)
}

/// Offers each type's smallest value, with a lifetime that ended in 1970: it is parsed, and not stored.
fn lacking_modules(
    router: &mut Router,
    probe_keys: &[Key],
    archive: &Archive,
    survey: &Survey,
) -> Result<Vec<String>> {
    if !survey.modules.is_empty() && router.is_any_master(ClusterNode::exits_on_module_value)? {
        return Ok(survey.modules.keys().cloned().collect());
    }
    let mut samples = BTreeMap::new();
    for part in archive.parts.iter().filter(|_| !survey.modules.is_empty()) {
        part.walk(true, |record| {
            if let Record::Key(entry) = record
                && let Some(module) = entry
                    .module
                    .filter(|module| survey.modules.get(module).is_some_and(|(_, key)| key == entry.name))
            {
                samples.insert(module, entry.payload);
            }
            Ok(())
        })?;
    }
    let mut lacking = Vec::new();
    for (module, sample) in samples {
        let replies = offer(router, probe_keys, &[b"1", &sample, b"ABSTTL"])?;
        lacking.extend(replies.iter().any(Result::is_err).then_some(module));
    }
    Ok(lacking)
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
            let answers: Vec<bool> = router.query_each(&*keys, "EXISTS")?;
            keys.drain(..).zip(answers).filter(|&(_, exists)| exists).for_each(|(key, _)| taken.add(&key));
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
