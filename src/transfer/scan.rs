//! Lists the keys of a server or of a whole cluster, a page at a time.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use super::Key;
use super::pattern::Pattern;
use crate::cluster::Router;
use crate::error::{Code, NodeError, Problem, Result};
use crate::net::command;
use crate::node::ClusterNode;
use crate::topology::{Address, Slot, SlotSet};

/// How long one page should take, with whatever is done to its keys.
const PAGE_TIME: Duration = Duration::from_millis(20);
/// On a slow link, a page takes this many round trips instead; it spends several on waiting alone.
const PAGE_ROUND_TRIPS: u32 = 20;
const FEWEST_KEYS: usize = 32;
const MOST_KEYS: usize = 8192;

/// Each master, with its own and its open slots if it is in a cluster.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Layout(Vec<(Address, Option<SlotSet>)>);

impl Layout {
    pub fn read(router: &mut Router) -> Result<Self, NodeError> {
        let is_cluster = router.is_cluster();
        let slots =
            |node: &mut ClusterNode| node.view().map(|view| &view.own().slots | &view.own().open_slots());
        router.ask_masters(|node| is_cluster.then(|| slots(node)).transpose()).map(Self)
    }

    pub fn slots_of(&self, master: &Address) -> Option<SlotSet> {
        self.0.iter().find(|(address, _)| address == master)?.1.clone()
    }
}

pub struct Scan {
    layout: Layout,
    pattern: Option<Pattern>,
    master: usize,
    cursor: u64,
    page_size: usize,
    last_page: HashSet<Key>,
    last_started: Option<Instant>,
    quickest_reply: Duration,
}

impl Scan {
    pub fn new(router: &mut Router, pattern: Option<&Pattern>) -> Result<Self, NodeError> {
        Ok(Self {
            layout: Layout::read(router)?,
            pattern: pattern.cloned(),
            master: 0,
            cursor: 0,
            page_size: FEWEST_KEYS,
            last_page: HashSet::new(),
            last_started: None,
            quickest_reply: Duration::MAX,
        })
    }

    /// Some keys, perhaps none, and the node that has them. Keys that no client can reach are left out.
    pub fn next_page(&mut self, router: &mut Router) -> Result<Option<(Address, Vec<Key>)>, NodeError> {
        let Some((address, slots)) = self.layout.0.get(self.master) else { return Ok(None) };
        if let Some(started) = self.last_started.replace(Instant::now()) {
            let goal = PAGE_TIME.max(self.quickest_reply.saturating_mul(PAGE_ROUND_TRIPS));
            let scale = (goal.as_secs_f64() / started.elapsed().as_secs_f64()).clamp(0.5, 2.0);
            self.page_size = ((self.page_size as f64 * scale) as usize).clamp(FEWEST_KEYS, MOST_KEYS);
        }
        let filter = self.pattern.as_ref().map(|pattern| ("MATCH", pattern.as_bytes()));
        let scan = command!("SCAN", self.cursor, filter, "COUNT", self.page_size);
        let asked = Instant::now();
        let (cursor, keys): (u64, Vec<Key>) = router.retry(
            |router| router.masters().contains(address),
            |router| router.node(address)?.query(scan.clone()),
        )?;
        self.quickest_reply = self.quickest_reply.min(asked.elapsed());
        // After a table shrinks, SCAN repeats some of its last keys, which would collide with themselves.
        let page: HashSet<Key> = keys.into_iter().collect();
        let is_served = |key: &&Key| slots.as_ref().is_none_or(|slots| slots.contains(Slot::of_key(key)));
        let keys = page.difference(&self.last_page).filter(is_served).cloned().collect();
        (self.cursor, self.last_page) = (cursor, page);
        self.master += usize::from(cursor == 0);
        Ok(Some((address.clone(), keys)))
    }

    pub fn skip_rest_of(&mut self, master: &Address) {
        if self.layout.0.get(self.master).is_some_and(|(current, _)| current == master) {
            (self.master, self.cursor) = (self.master + 1, 0);
        }
    }

    /// Whether the scan has seen every key. A cursor means nothing after a restart, and keys that move
    /// between nodes can escape it.
    pub fn is_complete(&self, router: &mut Router) -> Result<bool, NodeError> {
        Ok(router.take_restart().is_none() && Layout::read(router)? == self.layout)
    }

    pub fn confirm_complete(&self, router: &mut Router) -> Result<()> {
        if self.is_complete(router)? {
            return Ok(());
        }
        let what =
            "A node restarted or slots moved while its keys were being listed, so some may have been missed.";
        Err(Problem::new(Code::ClusterChanged, what, "Run the command again once that is over."))
    }
}

/// The keys on all masters, in the selected database.
pub fn key_total(router: &mut Router) -> Result<u64, NodeError> {
    router
        .masters()
        .iter()
        .try_fold(0u64, |sum, master| Ok(sum.saturating_add(router.node(master)?.query(command!("DBSIZE"))?)))
}

/// The servers of a source that are replicas without a link. They answer as if they were current.
pub fn stale_replicas(source: &mut Router) -> Result<Vec<Address>, NodeError> {
    let states = source.ask_masters(|node| node.info("replication"))?;
    Ok(states
        .into_iter()
        .filter(|(_, state)| state.text("master_link_status") == Some("down"))
        .map(|(address, _)| address)
        .collect())
}
