//! Lists the keys of a server or of a whole cluster, a page at a time.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use super::Key;
use super::filter::KeyFilter;
use crate::cluster::Router;
use crate::error::{Code, NodeError, Problem, Result};
use crate::net::command;
use crate::node::ClusterNode;
use crate::topology::{Address, Slot, SlotSet};

/// A page has this many keys for each millisecond of a round trip, so that a slow link is not idle.
const USUAL_KEYS: usize = 1024;
const MOST_KEYS: usize = 8192;
/// The first page is small, and so measures the round trip.
const FIRST_KEYS: usize = 32;

/// Each master, with its own and its open slots if it is in a cluster.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Layout(Vec<(Address, Option<SlotSet>)>);

impl Layout {
    pub fn read(router: &mut Router) -> Result<Self, NodeError> {
        let is_cluster = router.is_cluster();
        let slots =
            |node: &mut ClusterNode| node.view().map(|view| &view.own().slots | &view.own().open_slots());
        router.ask_masters_by_address(|node| is_cluster.then(|| slots(node)).transpose()).map(Self)
    }

    pub fn slots_of(&self, master: &Address) -> Option<SlotSet> {
        self.0.iter().find(|(address, _)| address == master)?.1.clone()
    }
}

pub struct Scan {
    layout: Layout,
    filter: KeyFilter,
    master: usize,
    cursor: u64,
    last_page: HashSet<Key>,
    quickest_reply: Option<Duration>,
    /// How many keys were left out since their node does not serve their slot.
    pub strays: u64,
}

impl Scan {
    pub fn new(router: &mut Router, filter: &KeyFilter) -> Result<Self, NodeError> {
        Ok(Self {
            layout: Layout::read(router)?,
            filter: filter.clone(),
            master: 0,
            cursor: 0,
            last_page: HashSet::new(),
            quickest_reply: None,
            strays: 0,
        })
    }

    /// Up to about `most` keys, perhaps none, and the node that has them. Keys that no client can reach are left
    /// out.
    pub fn next_page(
        &mut self,
        router: &mut Router,
        most: usize,
    ) -> Result<Option<(Address, Vec<Key>)>, NodeError> {
        let Some((address, slots)) = self.layout.0.get(self.master) else { return Ok(None) };
        let count = self.quickest_reply.map_or(FIRST_KEYS, |time| {
            (time.as_millis() as usize).saturating_mul(USUAL_KEYS).clamp(USUAL_KEYS, MOST_KEYS)
        });
        let pattern = self.filter.scan_pattern().map(|pattern| ("MATCH", pattern));
        let scan = command!("SCAN", self.cursor, pattern, "COUNT", count.min(most));
        let ((cursor, keys), took): ((u64, Vec<Key>), _) = router.retry(
            |router| router.masters().contains(address),
            |router| {
                let (node, asked) = (router.node(address)?, Instant::now());
                Ok((node.query(scan.clone())?, asked.elapsed()))
            },
        )?;
        self.quickest_reply = Some(self.quickest_reply.map_or(took, |time| time.min(took)));
        // After a table shrinks, SCAN repeats some of its last keys, which would collide with themselves.
        let page: HashSet<Key> = keys.into_iter().collect();
        let mut keys =
            Vec::from_iter(page.difference(&self.last_page).filter(|key| self.filter.admits(key)).cloned());
        let is_stray = |key: &mut Key| slots.as_ref().is_some_and(|slots| !slots.contains(Slot::of_key(key)));
        self.strays += keys.extract_if(.., is_stray).count() as u64;
        (self.cursor, self.last_page) = (cursor, page);
        self.master += usize::from(cursor == 0);
        Ok(Some((address.clone(), keys)))
    }

    /// How many keys pass the filter.
    pub fn count(router: &mut Router, filter: &KeyFilter) -> Result<u64, NodeError> {
        let (mut scan, mut count) = (Self::new(router, filter)?, 0);
        while let Some((_, keys)) = scan.next_page(router, usize::MAX)? {
            count += keys.len() as u64;
        }
        Ok(count)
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
