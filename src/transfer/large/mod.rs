//! Copies or moves one key that is too large for a batch, reading it in pages and building it in pieces.
//!
//! Pages are of different moments, so a value that has changed between two of them is never published.

mod watch;

use std::time::Duration;

use indicatif::HumanBytes;

use self::watch::Watch;
use super::Key;
use super::copier::Copier;
use super::custody::Custody;
use super::event::Remark;
use super::read::{Pages, Reader};
use super::setback::{Setback, import_stopped};
use super::write::{LONGEST_STALL, MOST_REBUILDS, Rebuild, Written};
use crate::error::{Code, Guard, Problem, Result, unless_refused};
use crate::net::command;
use crate::node::RestartWatch;
use crate::node::value::{StreamState, Summary};
use crate::plan::slots::big_keys::{WORTH_NAMING, stall_of};
use crate::topology::KeyType;

/// A key that cannot go in pieces goes whole if that blocks the source no longer, which causes no failover.
pub const LONGEST_LAST_RESORT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct LargeKey {
    pub key: Key,
    /// The memory that it takes.
    pub bytes: u64,
    /// The source's refusal to dump it, or the cluster's of its dump, if that is why it is here.
    pub refusal: Option<String>,
}

#[derive(Clone, Copy)]
pub struct Order<'a> {
    pub replace: bool,
    /// How often it is read if it changes.
    pub attempts: u32,
    /// For how long the key may block the source, if it cannot go in pieces.
    pub longest_stall: Duration,
    pub must_stop: &'a dyn Fn() -> bool,
}

pub enum LargeOutcome {
    Written(Written),
    Gone,
    /// The caller is to send it in one piece.
    TakeWhole(Option<Remark>),
    /// The text says why that is a failure.
    KeepsChanging(String),
}

impl Copier {
    /// With `custody`, the key is then taken off the source.
    pub fn copy_large(
        &mut self,
        large: &LargeKey,
        order: Order,
        mut custody: Option<&mut Custody>,
    ) -> Result<LargeOutcome> {
        // It may have waited for its turn.
        let bytes = self.source.sizes(&[&large.key])?.pop().unwrap_or(large.bytes);
        let large = &LargeKey { bytes, ..large.clone() };
        let LargeKey { key, bytes, refusal } = large;
        if *bytes == 0 && !self.source.router.ask::<bool>(key, command!("EXISTS", key))? {
            return Ok(LargeOutcome::Gone);
        }
        let kind = self.source.type_of(key)?;
        let has_room = self.source.limits.has_room_to_dump(*bytes)?;
        if refusal.is_none()
            && has_room
            && stall_of(*bytes, kind) <= LONGEST_STALL
            && self.target.size_limits.accept(*bytes)
        {
            return Ok(LargeOutcome::TakeWhole(None));
        }
        let Some(kind) = kind else {
            return Ok(self.last_resort(
                large,
                None,
                "its type cannot be read in pages".to_owned(),
                Duration::MAX,
            ));
        };
        if !order.replace
            && unless_refused(self.target.router.ask(key, command!("EXISTS", key)))? == Some(true)
        {
            return Ok(LargeOutcome::Written(Written::Busy));
        }
        let (mut is_published, mut attempts, mut losses) = (false, order.attempts, 0);
        let outcome = loop {
            let order = Order { replace: order.replace || is_published, ..order };
            match self.attempt(large, kind, order, custody.as_deref_mut(), &mut is_published) {
                Ok(written @ LargeOutcome::Written(_)) => return Ok(written),
                Ok(outcome) => break Ok(outcome),
                Err(Setback::Fatal(problem)) if matches!(problem.code, Code::Interrupted | Code::Guard) => {
                    break Err(problem);
                }
                Err(Setback::Fatal(problem)) => return Err(problem),
                Err(Setback::Changed) if attempts > 1 => attempts -= 1,
                Err(Setback::Lost(_)) if losses + 1 < MOST_REBUILDS => losses += 1,
                Err(Setback::Changed) => {
                    let why = "it keeps changing while it is read in pages".to_owned();
                    break Ok(match self.last_resort(large, Some(kind), why, order.longest_stall) {
                        LargeOutcome::Written(Written::Refused(why)) => LargeOutcome::KeepsChanging(why),
                        whole => whole,
                    });
                }
                Err(Setback::Denied(error)) => {
                    break Ok(self.last_resort(large, Some(kind), error.to_string(), Duration::MAX));
                }
                Err(Setback::Lost(why) | Setback::Unfit(why)) => {
                    break Ok(self.last_resort(large, Some(kind), why, order.longest_stall));
                }
            }
        };
        // A key that fails to move is left on the source alone, as one that collides is.
        if is_published {
            self.target.unlink(key)?;
        }
        outcome
    }

    /// What becomes of a key that cannot go in pieces, for the reason `why`.
    fn last_resort(
        &self,
        large: &LargeKey,
        kind: Option<KeyType>,
        why: String,
        longest_stall: Duration,
    ) -> LargeOutcome {
        let (limits, size, stall) =
            (&self.source.limits, HumanBytes(large.bytes), stall_of(large.bytes, kind));
        let why = match &large.refusal {
            Some(refusal) => format!("{refusal}; {why}"),
            None if !limits.may_dump(large.bytes) => {
                format!(
                    "{why}. In one piece, its {size} would make the source evict keys. Raise the source's maxmemory"
                )
            }
            None if stall > longest_stall && !limits.allowed.has(Guard::BigKey) => format!(
                "{why}. In one piece, its {size} would block the source for about {:.1} s, which --allow big-key accepts",
                stall.as_secs_f64()
            ),
            None => {
                let remark = Remark::TakenWhole { key: large.key.clone(), stall, why };
                return LargeOutcome::TakeWhole((stall >= WORTH_NAMING).then_some(remark));
            }
        };
        LargeOutcome::Written(Written::Refused(why))
    }

    fn attempt(
        &mut self,
        &LargeKey { ref key, bytes, .. }: &LargeKey,
        kind: KeyType,
        order: Order,
        custody: Option<&mut Custody>,
        is_published: &mut bool,
    ) -> Result<LargeOutcome, Setback> {
        let Self { source, target, .. } = self;
        let holder = source.router.owner_of(key).cloned().ok_or(Setback::Changed)?;
        let mut restarts = RestartWatch::of(source.router.node(&holder)?)?;
        // A WATCH tells only once. One tells before the key is published, and one guards its deletion.
        let mut check = unless_refused(Watch::start(source.router.node(&holder)?, key, None))?;
        let mut guard = |name| Watch::start(source.router.node(&holder)?, key, Some(command!(name, key)));
        let deletion = custody.is_some().then(|| {
            guard("UNLINK").or_else(|error| if error.is_denied() { guard("DEL") } else { Err(error) })
        });
        let mut deletion = deletion.transpose().map_err(|error| match error.refusal() {
            Some(_) => Setback::Denied(error),
            None => error.into(),
        })?;
        let mut pages = Pages::open(source, key, kind, bytes)?;
        let mut summary = Summary::new(&pages.outline);
        if kind == KeyType::String {
            target.size_limits.require_string_fits(pages.length)?;
        }
        let mut rebuild = Rebuild::begin(target, key, pages.outline.clone())?;

        while let Some(page) = pages.next_page(source)? {
            rebuild.add(&page)?;
            check.is_none().then(|| summary.add(&page));
            check.iter_mut().chain(&mut deletion).try_for_each(Watch::keep_alive)?;
            if (order.must_stop)() {
                return Err(import_stopped("within a large key").into());
            }
        }
        let Some((kind_now, marks)) = source.type_and_marks(key)? else { return Ok(LargeOutcome::Gone) };
        let is_untouched = match check {
            Some(check) => check.commit()?,
            // Without WATCH, a second reading tells.
            None => source
                .summarize(key, kind, bytes)
                .map(|again| again.content() == summary.content() && again.expiries == summary.expiries)?,
        };
        // WATCH overlooks changes to a stream's groups.
        let has_same_groups = |source: &mut Reader| -> Result<bool, Setback> {
            let now =
                if kind == KeyType::Stream { source.stream_states(&[key])?.pop().flatten() } else { None };
            Ok(now.as_ref().map(StreamState::digest) == summary.stream)
        };
        // A cursor means nothing to another server or another type, which may end the scan early.
        let is_same_value = kind_now == Some(kind)
            && source.router.owner_of(key) == Some(&holder)
            && !restarts.has_restarted(source.router.node(&holder)?)?;
        if !(is_same_value && is_untouched && pages.read == pages.length && has_same_groups(source)?) {
            return Err(Setback::Changed);
        }
        let written = rebuild.publish(marks, order.replace)?;
        if let Some((deletion, custody)) = deletion.zip(custody).filter(|_| written == Written::Stored) {
            *is_published = true;
            if !custody.confirm(&mut target.router)? {
                return Err(Setback::Lost("a master has changed meanwhile".to_owned()));
            }
            // If the answer is lost, the cluster may have the only copy, and must keep it.
            if !has_same_groups(source)? || !deletion.commit().map_err(Problem::from)? {
                return Err(Setback::Changed);
            }
        }
        Ok(LargeOutcome::Written(written))
    }
}
