//! Whether a key is the same on two sides: by payload where that is equal, else by content.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::{Duration, Instant};

use redis::{Cmd, FromRedisValue, Value};

use crate::cluster::{Batch, Router};
use crate::error::{NodeError, Result};
use crate::net::{command, in_parallel};
use crate::node::value::{Dump, Element, Marks, Summary};
use crate::topology::KeyType;
use crate::transfer::copier::Copier;
use crate::transfer::limits::Limits;
use crate::transfer::rdb::decode::{Decoder, may_have_field_ttls};
use crate::transfer::rdb::payload;
use crate::transfer::read::{Found, Pages, Read, Reader, Unread};
use crate::transfer::setback::Setback;

const VECTORS_PER_BATCH: usize = 256;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Difference {
    Missing,
    Extra,
    Type {
        source: String,
        cluster: String,
    },
    Value,
    /// The payloads differ, and there is no way to read the value itself.
    Opaque {
        kind: String,
    },
    /// The milliseconds that are left.
    Lifetime {
        source: Option<u64>,
        cluster: Option<u64>,
    },
    FieldLifetimes,
    Groups,
    /// Of function libraries: the text says how.
    Library(&'static str),
    /// Of search indexes, likewise.
    Index(&'static str),
}

/// One look at a key that differs.
pub struct Look {
    pub difference: Difference,
    /// A hash of the source's value.
    pub seen: u64,
    /// Whether the value was read in pages, which is costly to repeat.
    pub is_large: bool,
}

pub struct Comparer {
    pub source: Reader,
    pub target: Reader,
    tolerance: Duration,
}

/// A key that one side has.
struct Held {
    marks: Marks,
    payload: Option<Vec<u8>>,
    /// `None` for a type that has no elements to read.
    summary: Option<Summary>,
}

impl Comparer {
    pub fn open(
        source: &Router,
        target: &Router,
        limits: &Arc<Limits>,
        tolerance: Duration,
    ) -> Result<Self, NodeError> {
        Ok(Self { source: Reader::open(source, limits)?, target: Reader::open(target, limits)?, tolerance })
    }

    pub fn of(Copier { source, target, .. }: &Copier, tolerance: Duration) -> Result<Self, NodeError> {
        Self::open(&source.router, &target.router, &source.limits, tolerance)
    }

    pub fn new_connections(&self) -> Self {
        Self { source: self.source.new_connections(), target: self.target.new_connections(), ..*self }
    }

    /// Gives each key back, in another order, with its difference if it has one.
    pub fn compare<T: AsRef<[u8]>>(&mut self, items: Vec<T>) -> Result<Vec<(T, Option<Look>)>> {
        let (mut looks, mut ours) = (Vec::with_capacity(items.len()), Unread::of(items));
        loop {
            let started = Instant::now();
            let Some(batch) = self.source.next_batch(&mut ours)? else { return Ok(looks) };
            let mut theirs = Unread::of(batch);
            while let Some(batch) = self.target.next_batch(&mut theirs)? {
                let slack = (self.tolerance + started.elapsed()).as_millis() as u64;
                for Read { item: Read { item, found: ours }, found: theirs } in batch {
                    let look = self.look(item.as_ref(), ours, theirs, slack)?;
                    looks.push((item, look));
                }
            }
        }
    }

    fn look(&mut self, key: &[u8], ours: Found, theirs: Found, slack: u64) -> Result<Option<Look>> {
        let mut hasher = DefaultHasher::new();
        let mut is_large = false;
        let difference = match (ours, theirs) {
            (Found::Missing, Found::Missing) => None,
            (Found::Missing, _) => Some(Difference::Extra),
            (ours, Found::Missing) => {
                ours.payload().iter().for_each(|payload| hash_value(payload, &mut hasher));
                Some(Difference::Missing)
            }
            (Found::Whole(ours), Found::Whole(theirs))
                if payload::body(&ours.payload) == payload::body(&theirs.payload)
                    && (self.shift() == 0 || !may_have_field_ttls(&ours.payload)) =>
            {
                self.lifetime_difference(ours.marks, theirs.marks, slack)
                    .inspect(|_| hash_value(&ours.payload, &mut hasher))
            }
            (ours, theirs) => {
                is_large = ours.payload().and(theirs.payload()).is_none();
                match self.content_difference(key, [ours, theirs], slack, &mut hasher) {
                    Ok(difference) => difference,
                    Err(Setback::Fatal(problem)) => return Err(problem),
                    Err(Setback::Denied(error)) => return Err(error.into()),
                    // A later look will show what the key has become.
                    Err(_) => {
                        rand::random::<u64>().hash(&mut hasher);
                        Some(Difference::Value)
                    }
                }
            }
        };
        Ok(difference.map(|difference| Look { difference, seen: hasher.finish(), is_large }))
    }

    /// What to add to a time of the source's clock.
    fn shift(&self) -> i64 {
        self.source.marks.clock.shift_to(self.target.marks.clock)
    }

    fn lifetime_difference(&self, ours: Marks, theirs: Marks, slack: u64) -> Option<Difference> {
        let clocks = (self.source.marks.clock, self.target.marks.clock);
        let shifted = ours.expires_at.map(|time| time.saturating_add(self.shift()));
        let left =
            |marks: Marks, now: i64| marks.expires_at.map(|time| time.saturating_sub(now).max(0) as u64);
        (!is_close(shifted, theirs.expires_at, slack)).then(|| Difference::Lifetime {
            source: left(ours, clocks.0.now()),
            cluster: left(theirs, clocks.1.now()),
        })
    }

    fn content_difference(
        &mut self,
        key: &[u8],
        found: [Found; 2],
        slack: u64,
        seen: &mut DefaultHasher,
    ) -> Result<Option<Difference>, Setback> {
        let are_large = found.iter().all(|found| found.payload().is_none());
        let sides = [&mut self.source, &mut self.target].into_iter().zip(found);
        let read = |(reader, found): (&mut Reader, Found)| read_content(reader, key, found);
        let mut held =
            if are_large { in_parallel(sides, read) } else { sides.map(read).collect() }.into_iter();
        let (Some(ours), Some(theirs)) = (held.next().transpose()?, held.next().transpose()?) else {
            return Ok(None);
        };
        match &ours.summary {
            Some(summary) => summary.hash(seen),
            None => ours.payload.as_deref().hash(seen),
        }
        let bodies = [&ours, &theirs].map(|held| held.payload.as_deref().map(payload::body));
        let difference = match (&ours.summary, &theirs.summary) {
            (Some(ours), Some(theirs)) if ours.kind == theirs.kind => match () {
                () if ours.content() != theirs.content() => Some(Difference::Value),
                () if ours
                    .stream
                    .zip(theirs.stream)
                    .is_some_and(|(ours, theirs)| !ours.agrees_with(theirs)) =>
                {
                    Some(Difference::Groups)
                }
                () if ours.expiries == theirs.expiries && (ours.expiries == 0 || self.shift() == 0) => None,
                () => (!self.has_close_field_expiries(key, slack)?).then_some(Difference::FieldLifetimes),
            },
            _ if bodies[0].is_some() && bodies[0] == bodies[1] => None,
            _ => match self.ask_both::<String>(key, command!("TYPE", key))? {
                [source, cluster] if source != cluster => Some(Difference::Type { source, cluster }),
                [kind, _] if kind == "vectorset" => {
                    (!self.has_same_vectors(key)?).then_some(Difference::Value)
                }
                [kind, _] => Some(Difference::Opaque { kind }),
            },
        };
        Ok(difference.or_else(|| self.lifetime_difference(ours.marks, theirs.marks, slack)))
    }

    fn ask_both<T: FromRedisValue>(&mut self, key: &[u8], command: Cmd) -> Result<[T; 2], NodeError> {
        Ok([self.source.router.ask(key, command.clone())?, self.target.router.ask(key, command)?])
    }

    fn has_close_field_expiries(&mut self, key: &[u8], slack: u64) -> Result<bool, Setback> {
        let bytes = self.source.sizes(&[key])?.pop().unwrap_or(0);
        let mut pages = Pages::open(&mut self.source, key, KeyType::Hash, bytes)?;
        while let Some(mut fields) = pages.next_page(&mut self.source)? {
            let ours = Vec::from_iter(
                fields.iter().map(|field| Some(field.expires_at()?.saturating_add(self.shift()))),
            );
            self.target.add_field_expiries(key, &mut fields)?;
            if !ours
                .into_iter()
                .zip(fields.iter().map(Element::expires_at))
                .all(|(ours, theirs)| is_close(ours, theirs, slack))
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// A vector set's dump changes with each RESTORE. Its links are left out: they only serve the search.
    fn has_same_vectors(&mut self, key: &[u8]) -> Result<bool, NodeError> {
        let [count, their_count] = self.ask_both::<usize>(key, command!("VCARD", key))?;
        if count != their_count {
            return Ok(false);
        }
        let names: Vec<Vec<u8>> = self.source.router.ask(key, command!("VRANDMEMBER", key, count))?;
        for names in names.chunks(VECTORS_PER_BATCH) {
            let read = |reader: &mut Reader| {
                let mut batch = Batch::default();
                for name in names {
                    batch.push("VEMB", key, &[name, b"RAW"]);
                    batch.push("VGETATTR", key, &[name]);
                }
                reader.router.query::<Value>(batch)
            };
            if read(&mut self.source)? != read(&mut self.target)? {
                return Ok(false);
            }
        }
        Ok(names.len() == count)
    }
}

fn is_close(ours: Option<i64>, theirs: Option<i64>, slack: u64) -> bool {
    ours.zip(theirs).map_or(ours == theirs, |(ours, theirs)| ours.abs_diff(theirs) <= slack)
}

/// Reads a value's elements: from its payload if it has one that we can read, else in pages, and else from a dump
/// of whatever size.
fn read_content(reader: &mut Reader, key: &[u8], found: Found) -> Result<Held, Setback> {
    let bytes = match &found {
        Found::Whole(Dump { payload, marks }) => match summary_of(payload) {
            Some(summary) => return Ok(Held { marks: *marks, payload: None, summary: Some(summary) }),
            None => payload.len() as u64,
        },
        Found::Large { bytes, .. } => *bytes,
        Found::Missing => return Err(Setback::Changed),
    };
    if let Some(kind) = reader.type_of(key)? {
        match reader.summarize(key, kind, bytes) {
            Err(Setback::Denied(_)) => {}
            summary => {
                let (summary, (_, marks)) =
                    (Some(summary?), reader.type_and_marks(key)?.ok_or(Setback::Changed)?);
                return Ok(Held { marks, payload: None, summary });
            }
        }
    }
    let Dump { payload, marks } = match found {
        Found::Whole(dump) => dump,
        _ => reader.dump_alone(key, bytes)?.ok_or(Setback::Changed)?,
    };
    Ok(Held { marks, summary: summary_of(&payload), payload: Some(payload) })
}

/// By content where it can, since one value has different payloads by the way in which it was read.
fn hash_value(payload: &[u8], hasher: &mut DefaultHasher) {
    match summary_of(payload) {
        Some(summary) => summary.hash(hasher),
        None => Some(payload).hash(hasher),
    }
}

fn summary_of(payload: &[u8]) -> Option<Summary> {
    let mut decoder = Decoder::open(payload).ok()??;
    let mut summary = Summary::new(&decoder.outline);
    while let Some(page) = decoder.next_page().ok()? {
        summary.add(&page);
    }
    Some(summary)
}
