//! Empties slots in every database, deciding about keys that both nodes hold.

use super::progress::Progress;
use super::pump::pump;
use crate::error::{Code, Conflict, Details, NodeError, Problem, Remedy, Result};
use crate::migrate::pair::Pair;
use crate::migrate::worker::Worker;
use crate::migrate::{Event, Key, Notice};
use crate::net::command;
use crate::node::Delivery;
use crate::node::content::{Comparison, compare};
use crate::topology::{Capability, Slot, SlotKeys, SlotSet};

/// The node whose copy of a key clients are being served.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Served {
    Source,
    Target,
}

/// Moves all keys of the slots. It fails on keys with two values only after every slot without such a key is empty.
pub fn empty_slots<'a>(
    pair: &mut Pair,
    worker: &mut Worker<'a>,
    (slots, counts): (&SlotSet, &SlotKeys),
    served: Served,
    progress: &mut Progress<'a>,
) -> Result<()> {
    let mut different = Vec::new();
    // No key can be created in an open slot, so a database that is empty now has nothing to move.
    let databases = match pair.source.node.has(Capability::ClusterDatabases)? {
        true => pair.source.node.info("keyspace")?.databases().into_keys().collect(),
        false => vec![0],
    };
    for database in databases {
        if !pair.select(database, slots)? {
            continue;
        }
        let mut left = slots.clone();
        while !left.is_empty() {
            let collisions = pump(pair, worker, (&left, counts), progress)?;
            left = SlotSet::default();
            if !collisions.is_empty() {
                progress.empty_on_target.confirm(pair)?;
            }
            for (slot, keys) in collisions {
                let unresolved = resolve(pair, worker, (slot, keys), served, progress)?;
                if unresolved.is_empty() {
                    left.insert(slot);
                }
                different.extend(unresolved);
            }
        }
    }
    if different.is_empty() {
        return Ok(());
    }
    let (from, to) = (pair.source.node.address().clone(), pair.target.node.address().clone());
    let (served, other) = if served == Served::Source { (&from, &to) } else { (&to, &from) };
    let what = format!("{} keys have different values on {from} and {to}.", different.len());
    let advice = format!(
        "Clients are served the copies on {served}. Those on {other} may have writes that these lack. Delete the wrong ones, or discard those on {other} with"
    );
    let problem = Problem::new(Code::KeyConflict, what, Remedy::run(advice, "fix", &["--replace"]));
    Err(problem.with(Details::Conflict(Conflict { from, to, keys: different })))
}

/// Compares the keys of a batch that collided, and moves or drops them. Returns the keys whose copies differ
/// and may not be replaced.
fn resolve(
    pair: &mut Pair,
    worker: &mut Worker,
    (slot, keys): (Slot, Vec<Key>),
    served: Served,
    progress: &mut Progress,
) -> Result<Vec<Key>, NodeError> {
    let (mut different, mut replaced, mut gone) = (Vec::new(), 0, 0);
    for key in keys {
        let is_ours = served == Served::Source
            && (progress.empty_on_target.contains(slot) || progress.unconfirmed.contains(&key));
        match compare(&mut pair.source.node, &mut pair.target.node, &key)? {
            Comparison::OnlyFirst => continue,
            // The rest of a batch moves even when one of its keys collides.
            Comparison::FirstMissing => {}
            Comparison::Different if !worker.run.options.replace && !is_ours => {
                different.push(key);
                continue;
            }
            verdict => {
                replaced += usize::from(verdict == Comparison::Different && !is_ours);
                match served {
                    Served::Target => {
                        pair.source.node.query_asking::<u64>(command!("DEL", &key)).map(drop)?
                    }
                    Served::Source => {
                        let delivery = Delivery { replace: true, ..pair.delivery(1, 0) };
                        progress.unconfirmed.insert(key.clone());
                        pair.source.node.run(pair.route.migrate([&key], delivery))?;
                    }
                }
            }
        }
        gone += 1;
    }
    progress.count(slot, gone, worker.report);
    if replaced > 0 {
        let loser = if served == Served::Source { &pair.target } else { &pair.source };
        (worker.report)(Event::Notice(Notice::Replaced {
            keys: replaced,
            node: loser.node.address().clone(),
        }));
    }
    Ok(different)
}
