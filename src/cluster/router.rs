//! Sends commands on keys to whichever node serves them: in a cluster, or on one standalone server.

use std::collections::{BTreeMap, BTreeSet};

use redis::{FromRedisValue, Value};

use super::{Batch, Cause, ClusterNode, Connector, NodeError, Reply, Wait};
use crate::topology::{Address, SLOT_COUNT, Slot, SlotSet, Snapshot};

const ASKING: &[u8] = b"*1\r\n$6\r\nASKING\r\n";
/// Redirections are followed at once for this many rounds; more mean that the nodes disagree.
const PROMPT_ROUNDS: usize = 3;
/// A command of this size is written as it lies, not copied behind its neighbours.
const LARGE_COMMAND: usize = 64 << 10;

pub struct Router {
    connector: Connector,
    is_cluster: bool,
    database: u32,
    stops: Vec<Stop>,
    /// Positions in `stops`, by slot.
    owners: Vec<Option<usize>>,
}

struct Stop {
    node: ClusterNode,
    run_id: Option<String>,
    interruptions: u64,
}

/// One command of a batch on its way. `asked` is the node that an ASK has pointed to.
#[derive(Clone, Copy)]
struct Errand {
    position: usize,
    asked: Option<usize>,
}

/// A batch whose replies have yet to be read. Nothing else may be sent before they are.
pub struct Pending {
    batch: Batch,
    sent: Vec<Dispatch>,
}

/// The errands for one node, or for none if their slots have no owner.
struct Dispatch {
    stop: Option<usize>,
    errands: Vec<Errand>,
    sent: Result<(), NodeError>,
}

impl Router {
    fn new(connector: &Connector, is_cluster: bool) -> Self {
        Self {
            connector: connector.clone(),
            is_cluster,
            database: 0,
            stops: Vec::new(),
            owners: vec![None; SLOT_COUNT],
        }
    }

    pub fn standalone(connector: &Connector, address: &Address) -> Self {
        let mut router = Self::new(connector, false);
        router.owners = vec![Some(router.stop_at(address)); SLOT_COUNT];
        router
    }

    pub fn of_cluster(connector: &Connector, snapshot: &Snapshot) -> Self {
        let mut router = Self::new(connector, true);
        for master in snapshot.masters() {
            let stop = router.stop_at(&master.address);
            master.slots().iter().for_each(|slot| router.owners[slot.index()] = Some(stop));
        }
        router
    }

    pub fn connector(&self) -> &Connector {
        &self.connector
    }

    pub fn is_cluster(&self) -> bool {
        self.is_cluster
    }

    pub fn database(&self) -> u32 {
        self.database
    }

    pub fn select(&mut self, database: u32) -> Result<(), NodeError> {
        self.database = database;
        self.masters().iter().try_for_each(|master| self.node(master).map(drop))
    }

    fn stop_at(&mut self, address: &Address) -> usize {
        self.stops.iter().position(|stop| stop.node.address() == address).unwrap_or_else(|| {
            self.stops.push(Stop {
                node: self.connector.node(address.clone()),
                run_id: None,
                interruptions: 0,
            });
            self.stops.len() - 1
        })
    }

    /// In the selected database.
    pub fn node(&mut self, address: &Address) -> Result<&mut ClusterNode, NodeError> {
        let stop = self.stop_at(address);
        self.open(stop)
    }

    fn open(&mut self, stop: usize) -> Result<&mut ClusterNode, NodeError> {
        let Stop { node, run_id, .. } = &mut self.stops[stop];
        if run_id.is_none() {
            *run_id = Some(node.identity()?.text("run_id").unwrap_or_default().to_owned());
        }
        node.select(self.database).map(|()| node)
    }

    fn serving(&self) -> BTreeSet<usize> {
        self.owners.chunk_by(PartialEq::eq).filter_map(|run| run[0]).collect()
    }

    /// The nodes that serve slots, as far as is known.
    pub fn masters(&self) -> Vec<Address> {
        self.serving().into_iter().map(|stop| self.stops[stop].node.address().clone()).collect()
    }

    pub fn owner_of(&self, key: &[u8]) -> Option<&Address> {
        self.owners[Slot::of_key(key).index()].map(|stop| self.stops[stop].node.address())
    }

    /// Whether the two have a server process in common, whatever they call it.
    pub fn overlaps(&mut self, other: &mut Router) -> Result<bool, NodeError> {
        self.select(self.database)?;
        other.select(other.database)?;
        let is_shared =
            |id: &String| !id.is_empty() && other.stops.iter().any(|stop| stop.run_id.as_ref() == Some(id));
        Ok(self.stops.iter().filter_map(|stop| stop.run_id.as_ref()).any(is_shared))
    }

    /// Whether a node has restarted or gone since the last call, and so may have lost writes.
    pub fn take_restart(&mut self) -> bool {
        let mut has_restarted = false;
        for stop in self.stops.iter_mut().filter(|stop| stop.interruptions != stop.node.interruptions()) {
            let run_id =
                stop.node.info("server").ok().map(|info| info.text("run_id").unwrap_or_default().to_owned());
            has_restarted |= run_id.is_none() || run_id != stop.run_id;
            (stop.run_id, stop.interruptions) = (run_id.or(stop.run_id.take()), stop.node.interruptions());
        }
        has_restarted
    }

    /// Repeats `step` through failures that pass, while `has_hope`. The owners are learnt again between
    /// two tries, since a dead master never answers, but its successor does.
    pub fn persist<T>(
        &mut self,
        has_hope: impl Fn(&Self) -> bool,
        mut step: impl FnMut(&mut Self) -> Result<T, NodeError>,
    ) -> Result<T, NodeError> {
        let mut wait = Wait::up_to(self.connector.settings().timeouts.wait);
        loop {
            match step(self) {
                Err(error) if error.is_passing() && has_hope(self) && wait.again() => _ = self.refresh(),
                outcome => return outcome,
            }
        }
    }

    /// Asks each node that serves slots, as they are now.
    pub fn ask_masters<T>(
        &mut self,
        question: impl Fn(&mut ClusterNode) -> Result<T, NodeError>,
    ) -> Result<Vec<(Address, T)>, NodeError> {
        self.persist(
            |_| true,
            |router| {
                router.refresh()?;
                let masters = router.masters();
                let ask = |master: Address| question(router.node(&master)?).map(|answer| (master, answer));
                masters.into_iter().map(ask).collect()
            },
        )
    }

    /// Learns the owners again from the first node that answers.
    pub fn refresh(&mut self) -> Result<(), NodeError> {
        let mut outcome = Ok(());
        let mut stops = Vec::from_iter(0..if self.is_cluster { self.stops.len() } else { 0 });
        // A former master may be frozen, and would cost a timeout each time.
        let serving = self.serving();
        stops.sort_by_key(|stop| !serving.contains(stop));
        for stop in stops {
            outcome = self.stops[stop].node.view().map(|view| {
                for entry in view.nodes().filter(|entry| entry.is_master() && !entry.slots.is_empty()) {
                    let owner = if entry.id == view.own().id {
                        Some(stop)
                    } else {
                        self.stop_listed_as(entry.address.as_ref(), &entry.slots)
                    };
                    entry.slots.iter().for_each(|slot| self.owners[slot.index()] = owner);
                }
            });
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    fn stop_listed_as(&mut self, address: Option<&Address>, slots: &SlotSet) -> Option<usize> {
        address.map(|address| self.stop_at(address)).or_else(|| self.owners[slots.iter().next()?.index()])
    }

    pub fn run(&mut self, batch: Batch) -> Result<Vec<Reply>, NodeError> {
        let pending = self.start(batch);
        self.finish(pending)
    }

    /// A batch in which every command must succeed.
    pub fn query<T: FromRedisValue>(&mut self, batch: Batch) -> Result<Vec<T>, NodeError> {
        let replies = self.run(batch)?;
        replies.into_iter().map(|reply| self.stops[0].node.convert(reply)).collect()
    }

    /// Sends a batch, so that the caller can prepare the next while the servers work.
    pub fn start(&mut self, batch: Batch) -> Pending {
        let errands = (0..batch.len()).map(|position| Errand { position, asked: None }).collect();
        self.dispatch(batch, errands)
    }

    fn dispatch(&mut self, batch: Batch, errands: Vec<Errand>) -> Pending {
        let mut queues: BTreeMap<Option<usize>, Vec<Errand>> = BTreeMap::new();
        for errand in errands {
            queues
                .entry(errand.asked.or(self.owners[batch.command(errand.position).0.index()]))
                .or_default()
                .push(errand);
        }
        let send = |(stop, errands): (Option<usize>, Vec<Errand>)| {
            let sent = stop.map_or(Ok(()), |stop| send_errands(self.open(stop)?, &batch, &errands));
            Dispatch { stop, errands, sent }
        };
        Pending { sent: queues.into_iter().map(send).collect(), batch }
    }

    /// Each command's reply, after following redirections and outlasting failures that pass. A command
    /// whose connection was lost is sent again, so it may have run twice.
    pub fn finish(&mut self, mut pending: Pending) -> Result<Vec<Reply>, NodeError> {
        let mut replies: Vec<Reply> = (0..pending.batch.len()).map(|_| Ok(Value::Nil)).collect();
        let mut wait = Wait::up_to(self.connector.settings().timeouts.wait);
        for round in 1.. {
            let (mut again, mut obstacles) = (Vec::new(), Vec::new());
            for Dispatch { stop, errands, sent } in pending.sent {
                let mut failure = sent.err();
                for errand in errands {
                    let reply = match (stop, &failure) {
                        (None, _) => Err(self.stops[0]
                            .node
                            .error(Cause::Refused("CLUSTERDOWN Hash slot not served".to_owned()))),
                        (_, Some(error)) => Err(error.clone()),
                        (Some(stop), None) => receive(&mut self.stops[stop].node, errand)
                            .unwrap_or_else(|error| Err(failure.insert(error).clone())),
                    };
                    match reply {
                        Err(error)
                            if stop.is_some()
                                && (failure.is_some()
                                    || error.is_passing()
                                    || error.redirection().is_some()) =>
                        {
                            again.push(self.reroute(errand, &error));
                            obstacles.push(error);
                        }
                        reply => replies[errand.position] = reply,
                    }
                }
            }
            let is_redirected = |error: &NodeError| error.redirection().is_some();
            let Some(worst) =
                obstacles.iter().max_by_key(|error| (!is_redirected(error), !error.is_passing()))
            else {
                break;
            };
            let is_prompt = is_redirected(worst) && round <= PROMPT_ROUNDS;
            if !is_prompt && (!(worst.is_passing() || is_redirected(worst)) || !wait.again()) {
                return Err(worst.clone());
            }
            if !is_redirected(worst) {
                // If no node answers now, the next round says so.
                self.refresh().ok();
            }
            pending = self.dispatch(pending.batch, again);
        }
        Ok(replies)
    }

    fn reroute(&mut self, errand: Errand, error: &NodeError) -> Errand {
        let Some((slot, address)) = error.redirection() else { return Errand { asked: None, ..errand } };
        let stop = Some(self.stop_at(&address));
        if error.code() == Some("ASK") {
            return Errand { asked: stop, ..errand };
        }
        self.owners[slot.index()] = stop;
        Errand { asked: None, ..errand }
    }
}

fn send_errands(node: &mut ClusterNode, batch: &Batch, errands: &[Errand]) -> Result<(), NodeError> {
    let (mut bytes, mut count) = (Vec::new(), 0);
    for errand in errands {
        let (_, command) = batch.command(errand.position);
        if errand.asked.is_some() {
            bytes.extend_from_slice(ASKING);
            count += 1;
        }
        if command.len() < LARGE_COMMAND {
            bytes.extend_from_slice(command);
            count += 1;
        } else {
            node.send_packed(&std::mem::take(&mut bytes), std::mem::take(&mut count))?;
            node.send_packed(command, 1)?;
        }
    }
    node.send_packed(&bytes, count)
}

fn receive(node: &mut ClusterNode, errand: Errand) -> Result<Reply, NodeError> {
    if errand.asked.is_some() {
        node.receive().map(drop)?;
    }
    node.receive()
}
