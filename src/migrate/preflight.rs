//! Checks, before any slot opens, that a move can be carried through.

use std::time::{Duration, Instant};

use super::atomic::hazards;
use super::pace::{BurstPace, cost_of_migrate};
use super::pair::Pair;
use super::restart_check::RestartCheck;
use super::task::Task;
use super::{Engine, Key, MoveOptions};
use crate::error::{Cause, Code, Guard, NodeError, Problem, Remedy, Result};
use crate::net::{Retry, command};
use crate::node::{ClusterNode, Delivery, Lister, SizedKey, SlotState, quickest_of_three};
use crate::plan::slots::big_keys::LEAST_BIG_BYTES;
use crate::topology::{Capability, JobApi, Slot, SlotKeys, SlotSet, Writes};

/// Where a small key is looked for: in this many slots, among this many keys of each.
const PROBE_SLOTS: usize = 8;
const PROBE_KEYS: usize = 8;
/// How long connections from source to target may keep breaking before we take it that there is no way.
const CUT_CONNECTIONS: Duration = Duration::from_secs(2);

/// Counts the keys, and chooses and tests the engine.
pub fn survey(task: &mut Task, options: &MoveOptions) -> Result<()> {
    let pair = &mut task.pair;
    pair.measure(options)?;
    let source = if pair.have_met { pair.look()?.source } else { pair.source.node.view()? };
    let foreign = &task.left - &source.own().slots;
    if !foreign.is_empty() {
        let what = format!("Node {} no longer owns slots {foreign}.", pair.source.node.address());
        return Err(Problem::new(
            Code::ClusterChanged,
            what,
            "The cluster changed after the plan was made. Run the command again.",
        ));
    }
    task.counts = pair.source.node.count_keys(&task.left)?;
    task.bytes_per_key = pair.source.node.mean_key_bytes()?;
    task.restart_check = RestartCheck::take(pair, &task.counts)?;
    for database in pair.source.node.info("keyspace")?.databases().into_keys() {
        pair.select(database, &task.left)?;
    }
    if !task.counts.is_empty() {
        check_writes(pair)?;
        // A target refuses a newer format only once clients have begun to write to it.
        if !options.allowed.has(Guard::Version) {
            pair.require_readers()?;
        }
    }
    // Slots that are open already are better closed.
    if !options.allowed.has(Guard::Msetex) && (&task.left & &source.own().open_slots()).is_empty() {
        check_redirection(&mut pair.source.node)?;
    }
    if !options.allowed.has(Guard::ServerCrash) {
        check_stream_readers(&mut pair.source.node, &task.counts)?;
    }
    task.api = choose_engine(task, options)?;
    if task.api.is_none() {
        check_keys_engine(&mut task.pair, &task.counts, options)?;
    }
    Ok(())
}

/// Refuses a source that would go on accepting MSETEX. Valkey 9.1 runs MSETEX for any slot, so after a move
/// it stores keys where no client will read them.
fn check_redirection(source: &mut ClusterNode) -> Result<()> {
    if !source.has(Capability::MayMisrouteMsetex)? || source.info("commandstats")?.calls_of(&["msetex"]) == 0
    {
        return Ok(());
    }
    // The options contradict each other, so this never writes. A server that routes it sees two slots first.
    let verdict = match source.probe(|node| node.run(command!("MSETEX", 2, "a", "", "b", "", "NX", "XX"))) {
        Err(error) if error.is_denied() => "and we may not test whether it",
        Err(error) if error.code() == Some("ERR") => "which",
        Err(error) if error.is_transient() => return Err(error.into()),
        _ => return Ok(()),
    };
    let what = format!(
        "Clients use MSETEX on {}, {verdict} would go on accepting it for slots that it has given away.",
        source.address()
    );
    let next = "Those writes would be lost. Upgrade the server, or stop those clients.";
    Err(Problem::guarded(Guard::Msetex, what, next))
}

/// Refuses a source that would crash when a stream leaves, while a client is blocked in XREADGROUP on it.
fn check_stream_readers(source: &mut ClusterNode, counts: &SlotKeys) -> Result<()> {
    if !source.has(Capability::CrashesOnBlockedStreamReader)?
        || !source.may_have_group_readers()?
        || source.streams_in(&counts.keys().copied().collect())?.is_some_and(|streams| streams.is_empty())
    {
        return Ok(());
    }
    let release = source.capabilities()?;
    let what = format!(
        "Node {} runs {release}, which crashes when a stream moves while a client is blocked in XREADGROUP on it. These slots may have such streams.",
        source.address()
    );
    let next = "Redis 7.2.7 and Valkey 7.2.6 mend that: upgrade first. Or stop those clients, and run CONFIG RESETSTAT on the node.";
    Err(Problem::guarded(Guard::ServerCrash, what, next))
}

/// Refuses a target that takes no writes. Where we could not tell, MIGRATE will: a key that the target
/// refuses stays on the source.
fn check_writes(pair: &mut Pair) -> Result<()> {
    let writes = pair.target.node.writes()?;
    let error = pair.target.node.error(Cause::RefusesWrites(writes));
    match writes {
        Writes::Taken | Writes::Unknown => Ok(()),
        // Replicas that it has may be about to come online.
        Writes::TooFewReplicas if !pair.target.watch.replicas.is_empty() => Err(error.into()),
        _ => Err(Problem::new(Code::ServerError, error.to_string(), error.diagnose().1)),
    }
}

/// The kind of job with which the slots can move, or why they must move key by key.
pub fn job_or_obstacle(
    pair: &mut Pair,
    slots: &SlotSet,
    options: &MoveOptions,
) -> Result<Result<JobApi, String>, NodeError> {
    if let Some(obstacle) = options.obstacle_to_jobs() {
        return Ok(Err(obstacle.to_owned()));
    }
    Ok(match pair.source.node.job_api()? {
        Some(api) if Some(api) == pair.target.node.job_api()? => {
            hazards::obstacle(pair, api, slots)?.map_or(Ok(api), Err)
        }
        _ => Err(format!(
            "{} and {} do not both offer it to this user",
            pair.source.node.capabilities()?,
            pair.target.node.capabilities()?
        )),
    })
}

/// Chooses the kind of job, or `None` for the key-by-key engine, and logs why.
fn choose_engine(task: &mut Task, options: &MoveOptions) -> Result<Option<JobApi>> {
    let mut choice = job_or_obstacle(&mut task.pair, &task.left, options)?;
    if choice == Ok(JobApi::Valkey) {
        task.missing_rights = hazards::missing_rights(&mut task.pair)?;
        if let Some((user, rules)) = &task.missing_rights {
            choice = Err(format!("the replication user {user} lacks the ACL rules {rules}"));
        }
    }
    // Otherwise each job leaves out such slots, by a look just before it starts.
    if choice.is_ok()
        && options.engine == Engine::Atomic
        && !hazards::slots_with_fragile_streams(&mut task.pair, &task.counts.keys().copied().collect())?
            .is_empty()
    {
        choice = Err(hazards::FRAGILE_STREAMS.to_owned());
    }
    let (source, target) = (task.pair.source.node.address(), task.pair.target.node.address());
    let (engine, why) = match &choice {
        Ok(_) => ("atomic", "both nodes offer it, and no known hazard applies".to_owned()),
        Err(obstacle) if options.engine == Engine::Atomic => {
            let what = format!("Slots cannot move atomically from {source} to {target}: {obstacle}.");
            return Err(Problem::new(
                Code::Unsupported,
                what,
                Remedy::options("Use --engine auto or --engine keys."),
            ));
        }
        Err(obstacle) => ("keys", format!("no atomic migration: {obstacle}")),
    };
    tracing::info!(event = "engine", %source, %target, engine, why);
    Ok(choice.ok())
}

pub fn check_keys_engine(pair: &mut Pair, counts: &SlotKeys, options: &MoveOptions) -> Result<()> {
    let setslot = || SlotState::Stable.commands(&SlotSet::from_iter([Slot::FIRST]));
    let mut on_source = setslot();
    on_source.push(command!("CLUSTER", "GETKEYSINSLOT", Slot::FIRST, 1));
    // Also without keys, since clients may add some once the slots are open.
    pair.require_safe_login()?;
    if !counts.is_empty() {
        on_source.push(pair.route.migrate::<Key>([], pair.delivery(1, 0)));
    }
    pair.source.node.require_rights(&on_source)?;
    pair.target.node.require_rights(&setslot())?;

    let importing = pair.target.node.view()?.own().open_slots();
    let slots: SlotSet =
        counts.keys().copied().filter(|&slot| !importing.contains(slot)).take(PROBE_SLOTS).collect();
    if !pair.have_met || slots.is_empty() {
        return Ok(());
    }
    small_key(&mut pair.source.node, &slots)?.map_or(Ok(()), |key| check_route(pair, key, options))
}

/// Has the source offer the target a copy of one key. The target is not importing its slot, so it
/// redirects the key, which it does only after accepting the login and the command.
fn check_route(pair: &mut Pair, (key, bytes): SizedKey, options: &MoveOptions) -> Result<()> {
    let error = match time_offer(pair, key) {
        Ok(took) => {
            let per_migrate = cost_of_migrate(took.saturating_sub(pair.round_trip), bytes);
            pair.pace = BurstPace::new(options.max_stall, pair.round_trip, per_migrate);
            return Ok(());
        }
        Err(error) if error.is_transient() && error.code() != Some("IOERR") => return Err(error.into()),
        Err(error) => error,
    };
    let why = error.refusal().map_or_else(|| error.to_string(), str::to_owned);
    let what =
        format!("Node {} cannot send keys to {}: {why}", pair.source.node.address(), pair.route.target);
    let next = match error.code() {
        Some("IOERR") => {
            "The source must reach the target's client port at that address. MIGRATE uses TLS just if the source has \
             tls-cluster yes: if the nodes have both a TLS port and a plain one, connect to the other kind."
        }
        Some("MISCONF") => return Err(Problem::new(Code::ServerError, what, error.diagnose().1)),
        _ if error.refusal() == Some("ERR syntax error") => {
            "MIGRATE carries a password from Redis 4.0.7, and a user name from 6.0."
        }
        _ => "The same login must work on every node, with the rights to SELECT and RESTORE-ASKING.",
    };
    Err(Problem::new(
        if error.code() == Some("IOERR") { Code::Unreachable } else { Code::ServerError },
        what,
        next,
    ))
}

/// Times the trial MIGRATE. An IOERR that comes at once may be a connection that was cut, and is tried again.
/// One that took its time is not, since the source serves nobody while it waits.
fn time_offer(pair: &mut Pair, key: Key) -> Result<Duration, NodeError> {
    // A copy leaves no key in doubt, so it need not wait as long as a move does.
    let delivery = Delivery { copy: true, ..pair.delivery(2, 0) };
    let (offer, mut retry) = (pair.route.migrate([key], delivery), Retry::up_to(CUT_CONNECTIONS));
    loop {
        let started = Instant::now();
        let timing = quickest_of_three(|| match pair.source.node.probe(|node| node.run(offer.clone())) {
            Err(error) if error.code() != Some("MOVED") => Err(error),
            _ => Ok(()),
        });
        let is_cut =
            |error: &NodeError| error.code() == Some("IOERR") && started.elapsed() < delivery.timeout;
        if !timing.as_ref().is_err_and(|error| is_cut(error) && retry.after(error)) {
            return timing;
        }
    }
}

/// A key for the trial, whose database it leaves selected. A big one would block the source before anything
/// guards against that.
fn small_key(node: &mut ClusterNode, slots: &SlotSet) -> Result<Option<SizedKey>, NodeError> {
    let listing = Lister { node, asking: false, can_size: &mut true, give_way: &mut |_| false }
        .sample(slots, PROBE_KEYS)?;
    let keys =
        listing.keys.iter().flat_map(|(&(database, _), keys)| keys.iter().map(move |key| (database, key)));
    // A size of 0 is that of a key which has gone, or could not be sized.
    let smallest = keys.filter(|(_, key)| key.1 < LEAST_BIG_BYTES).min_by_key(|(_, key)| (key.1 == 0, key.1));
    smallest.map(|(database, key)| node.select(database).map(|()| key.clone())).transpose()
}
