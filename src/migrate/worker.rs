//! One key-by-key move's part in a run. It leaves the clients of both nodes their share of the nodes' time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::event::Report;
use super::pair::Pair;
use super::run::{Run, SharedNode};
use super::{Event, Notice};
use crate::error::{NodeError, Result};
use crate::node::{ClusterNode, KnownSizes, Lister, Listing, Side};
use crate::plan::slots::clients::Clients;
use crate::topology::{SlotKeys, SlotSet};

/// How long a pause may be put off while an open slot is refusing clients' commands.
const LONGEST_DEFERRAL: Duration = Duration::from_millis(50);

pub struct Worker<'a> {
    pub run: &'a Run<'a>,
    pub report: Report<'a>,
    pub source: Arc<SharedNode>,
    pub target: Arc<SharedNode>,
    /// The time of MIGRATEs since the last pause. Our own connection to the target does not show it.
    pub in_migrate: Duration,
    /// The share of the source's time below which the present window would move slower than under redis-cli.
    pub needed_share: f64,
    is_yielding: bool,
    /// Of keys that could not be sized.
    has_warned: bool,
}

impl<'a> Worker<'a> {
    /// Starts to watch the clients of both nodes.
    pub fn start(pair: &mut Pair, run: &'a Run<'a>, report: Report<'a>) -> Result<Self> {
        let (source, target) = pair.retry(run, |Pair { source, target, .. }| {
            Ok((run.shared_node(source.id, &mut source.node)?, run.shared_node(target.id, &mut target.node)?))
        })?;
        for node in [&mut pair.source.node, &mut pair.target.node] {
            node.take_busy_time(Duration::ZERO);
        }
        Ok(Self {
            run,
            report,
            source,
            target,
            in_migrate: Duration::ZERO,
            needed_share: 0.0,
            is_yielding: false,
            has_warned: false,
        })
    }

    /// The source's clients, who are the ones that use the moving slots.
    pub fn clients(&self) -> Clients {
        self.source.time.clients()
    }

    pub fn is_yielding(&self) -> bool {
        self.is_yielding
    }

    /// Pauses for as long as the work since the last call asks.
    pub fn give_way(&mut self, pair: &mut Pair) {
        let taken = self.take_time(pair);
        self.pause(taken, Duration::ZERO);
    }

    /// Like [`Self::give_way`], while slots are open.
    pub fn give_way_while_open(&mut self, pair: &mut Pair) {
        let taken = self.take_time(pair);
        self.pause(taken, if self.clients().use_several_keys { LONGEST_DEFERRAL } else { Duration::ZERO });
    }

    fn take_time(&mut self, Pair { source, target, round_trip, .. }: &mut Pair) -> [Duration; 2] {
        let in_migrate = std::mem::take(&mut self.in_migrate);
        [
            self.source.time.take_busy_time(&mut source.node, *round_trip),
            self.target.time.take_busy_time(&mut target.node, *round_trip) + in_migrate,
        ]
    }

    fn pause(&mut self, [on_source, on_target]: [Duration; 2], deferral: Duration) {
        let due = [
            self.source.time.charge(on_source, Instant::now(), Side::Source, self.needed_share),
            self.target.time.charge(on_target, Instant::now(), Side::Target, self.needed_share),
        ];
        let until = due.into_iter().flatten().max();
        if until.is_some() != self.is_yielding {
            self.is_yielding = !self.is_yielding;
            (self.report)(Event::Yielding(self.is_yielding));
        }
        if let Some(until) = until.filter(|&until| until > Instant::now() + deferral) {
            self.run.sleep_until(until);
        }
    }

    /// Lists and sizes the source's keys. `known` is relied on as long as no client has stored anything.
    pub fn list_keys(
        &mut self,
        pair: &mut Pair,
        (slots, counts): (&SlotSet, &SlotKeys),
        known: &KnownSizes,
    ) -> Result<Listing, NodeError> {
        let Pair { source, round_trip, can_size_keys, is_gathering, .. } = pair;
        let is_unchanged = !known.largest.is_empty()
            && known.stores.is_some()
            && known.stores == self.source.time.read_traffic(&mut source.node)?.map(|traffic| traffic.stores);
        let give_way = &mut |node: &mut ClusterNode| {
            self.pause([self.source.time.take_busy_time(node, *round_trip), Duration::ZERO], Duration::ZERO);
            self.is_yielding
        };
        let mut lister =
            Lister { node: &mut source.node, asking: *is_gathering, can_size: can_size_keys, give_way };
        let nothing = KnownSizes::default();
        let listing =
            lister.list(slots, counts, if is_unchanged { &known.largest } else { &nothing.largest })?;
        if listing.has_unsized_keys && !std::mem::replace(&mut self.has_warned, true) {
            (self.report)(Event::Notice(Notice::KeysUnsized { source: source.node.address().clone() }));
        }
        Ok(listing)
    }
}

impl Drop for Worker<'_> {
    fn drop(&mut self) {
        if self.is_yielding {
            (self.report)(Event::Yielding(false));
        }
    }
}
