//! The two ends of an import, for one thread.

use std::sync::Arc;

use super::event::{Event, Remark, Report};
use super::limits::Limits;
use super::read::{Reader, UNUSED_KEY, UsageKind};
use super::write::Writer;
use crate::cluster::Router;
use crate::error::NodeError;
use crate::net::command;

pub struct Copier {
    pub source: Reader,
    pub target: Writer,
}

impl Copier {
    pub fn open(
        source: &Router,
        target: &Router,
        limits: &Arc<Limits>,
        report: Report,
    ) -> Result<Self, NodeError> {
        let (mut source, mut target) = (Reader::open(source, limits)?, Writer::open(target, limits)?);
        limits.watch(&mut source.router)?;
        target.shift = source.marks.clock.shift_to(target.clock);
        let (ours, theirs) = (evicts_by(&mut source.router)?, evicts_by(&mut target.router)?);
        let trial = [command!("OBJECT", "IDLETIME", UNUSED_KEY)];
        let may_ask = !source.router.is_any_master(|node| Ok(node.offers(&trial)? == [false]))?;
        // As in an RDB file, usage is left out where nothing evicts by it. A server has idle times unless it uses LFU.
        source.marks.usage = ours.or(theirs.filter(|&kind| kind == UsageKind::Idle)).filter(|_| may_ask);
        let remarks = [
            (target.shift != 0).then_some(Remark::ClocksDiffer(target.shift)),
            (ours.is_some() && !source.is_no_touch).then_some(Remark::ReadsCountAsUses),
        ];
        remarks.into_iter().flatten().map(Event::Remark).for_each(report);
        Ok(Self { source, target })
    }

    pub fn new_connections(&self) -> Self {
        Self { source: self.source.new_connections(), target: self.target.new_connections() }
    }
}

/// What the masters' eviction policy goes by, if by usage.
fn evicts_by(router: &mut Router) -> Result<Option<UsageKind>, NodeError> {
    Ok(router.ask_masters(|node| node.info("memory"))?.iter().find_map(|memory| {
        match memory.text("maxmemory_policy")?.rsplit('-').next()? {
            "lru" => Some(UsageKind::Idle),
            "lfu" => Some(UsageKind::Frequency),
            _ => None,
        }
    }))
}
