//! Finds the streams whose groups have changed. Servers do not announce that; only their command counts show that
//! some group may have. So the two sides' groups are compared, a few streams at a time.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use crate::error::Result;
use crate::node::value::StreamState;
use crate::topology::KeyType;
use crate::transfer::copier::Copier;
use crate::transfer::read::Reader;
use crate::transfer::scan::Scan;
use crate::transfer::setback::Setback;
use crate::transfer::{Key, KeyFilter};

/// Beyond this many, streams are found by a scan instead of by name.
const MOST_NAMES: usize = 50_000;
/// XINFO STREAM sends two entries of each.
const STREAMS_PER_STEP: usize = 64;
/// The pause after a comparison of all streams, as a multiple of the time that it took.
const REST_FACTOR: u32 = 20;
/// The same where XINFO is denied, so that each stream is copied again unseen.
const BLIND_REST: Duration = Duration::from_secs(10);

pub struct Groups {
    cluster: Reader,
    /// The source's streams. `None` once there are too many.
    names: Option<HashSet<Key>>,
    /// Whether a group command has run since the last comparison began.
    pub may_have_changed: bool,
    is_hurried: bool,
    sweep: Option<Sweep>,
    rests_until: Instant,
}

/// One comparison of all streams.
struct Sweep {
    scan: Option<Scan>,
    keys: Vec<Key>,
    rest: Duration,
}

impl Groups {
    pub fn new(copier: &Copier) -> Result<Self> {
        let cluster = Reader::open(&copier.target.router, &copier.target.limits)?;
        Ok(Self {
            cluster,
            names: Some(HashSet::new()),
            may_have_changed: false,
            is_hurried: false,
            sweep: None,
            rests_until: Instant::now(),
        })
    }

    pub fn note_kind(&mut self, key: &Key, is_stream: bool) {
        let Some(names) = &mut self.names else { return };
        if is_stream {
            names.insert(key.clone());
        } else if !names.is_empty() {
            names.remove(key);
        }
        self.names.take_if(|names| names.len() > MOST_NAMES);
    }

    pub fn is_comparing(&self) -> bool {
        self.sweep.is_some() || self.is_hurried
    }

    /// Begins a comparison now, if any change may have been missed.
    pub fn hurry(&mut self) {
        self.is_hurried = self.sweep.take().is_some() || self.may_have_changed;
    }

    /// Compares some streams if it is time to, and gives those that differ. Unless it `may_begin`, a comparison
    /// begins only after [`Self::hurry`].
    pub fn step(&mut self, source: &mut Reader, filter: &KeyFilter, may_begin: bool) -> Result<Vec<Key>> {
        let started = Instant::now();
        if self.sweep.is_none()
            && (self.is_hurried || (may_begin && self.may_have_changed && self.rests_until <= started))
        {
            let scan = self.names.is_none().then(|| Scan::new(&mut source.router, filter)).transpose()?;
            let keys = self.names.iter().flatten().cloned().collect();
            self.sweep = Some(Sweep { scan, keys, rest: Duration::ZERO });
            (self.may_have_changed, self.is_hurried) = (false, false);
        }
        let Some(mut sweep) = self.sweep.take() else { return Ok(Vec::new()) };
        // A comparison that fails must be made again.
        let different = self.compare_some(&mut sweep, source).inspect_err(|_| self.is_hurried = true)?;
        sweep.rest += started.elapsed() * REST_FACTOR;
        self.rests_until = Instant::now() + sweep.rest;
        self.sweep = (sweep.scan.is_some() || !sweep.keys.is_empty()).then_some(sweep);
        Ok(different)
    }

    fn compare_some(&mut self, sweep: &mut Sweep, source: &mut Reader) -> Result<Vec<Key>> {
        if let Some(scan) = sweep.scan.as_mut().filter(|_| sweep.keys.is_empty()) {
            match scan.next_page(&mut source.router, usize::MAX)? {
                Some((_, keys)) => {
                    let streams = source
                        .types(&keys)?
                        .into_iter()
                        .zip(keys)
                        .filter(|(kind, _)| *kind == Some(KeyType::Stream));
                    sweep.keys = streams.map(|(_, key)| key).collect();
                }
                None => sweep.scan = None,
            }
        }
        let mut keys = sweep.keys.split_off(sweep.keys.len().saturating_sub(STREAMS_PER_STEP));
        let digests = |reader: &mut Reader| {
            reader.stream_states(&keys).map(|states| {
                Vec::from_iter(states.iter().map(|state| state.as_ref().map(StreamState::digest)))
            })
        };
        match digests(source).and_then(|ours| Ok((ours, digests(&mut self.cluster)?))) {
            Ok((ours, theirs)) => {
                let mut differs = ours.into_iter().zip(theirs).map(|(ours, theirs)| {
                    ours.is_some_and(|ours| theirs.is_none_or(|theirs| !ours.agrees_with(theirs)))
                });
                keys.retain(|_| differs.next() == Some(true));
            }
            Err(Setback::Fatal(problem)) => return Err(problem),
            Err(_) => sweep.rest = sweep.rest.max(BLIND_REST),
        }
        Ok(keys)
    }
}
