//! The second pass: sends each value, reading one batch while the servers take the last ones.

use std::collections::VecDeque;
use std::sync::Arc;

use super::options::{Options, has_expired};
use super::part::{FILES_AT_ONCE, Part, Reader};
use super::{Archive, Survey};
use crate::cluster::{ClusterManager, Router};
use crate::error::{Code, Problem, Remedy, Result};
use crate::net::Workers;
use crate::node::value::Dump;
use crate::plan::data::Existing;
use crate::signals::Signals;
use crate::topology::Slot;
use crate::transfer::event::{Event, LoadTally, Report};
use crate::transfer::fingerprints::Fingerprints;
use crate::transfer::rdb::{Entry, Record};
use crate::transfer::target_watch::TargetWatch;
use crate::transfer::write::{Write, Writer, Written};
use crate::transfer::{Key, Limits, functions};

const BATCH_KEYS: usize = 4096;
const BATCH_BYTES: usize = 1 << 20;
const AGAIN: &str = "Some keys are loaded. Run it again with --replace or --skip-existing for the rest.";

/// Values for one database.
#[derive(Default)]
struct Job {
    database: u32,
    writes: Vec<Write>,
    bytes: usize,
}

/// How many values were stored, and what became of the others.
type Outcome = Result<(u64, Vec<(Key, Written)>)>;

struct Loader<'a> {
    workers: Workers<Job, Outcome>,
    watch: TargetWatch,
    /// For the watch.
    router: Router,
    limits: &'a Limits,
    options: &'a Options,
    signals: &'a Signals,
    report: Report<'a>,
    /// The keys that may be in several files, and those of them that have been sent.
    contested: Option<(&'a Fingerprints, Fingerprints)>,
    job: Job,
    tally: LoadTally,
}

pub fn load(
    cluster: &mut ClusterManager,
    limits: &Arc<Limits>,
    (archive, survey): (&Archive, &Survey),
    (options, signals): (&Options, &Signals),
    report: Report,
) -> Result<LoadTally> {
    let _deferral = signals.defer();
    let mut router = Router::of_cluster(cluster);
    let writer = Writer::open(&router, limits)?;
    let mut loader = Loader {
        watch: TargetWatch::of_load(
            &mut router,
            "Once the cluster is healthy, run this again with --skip-existing.",
        )?,
        router,
        workers: Workers::start((0..limits.lanes()?).map(|_| writer.new_connections()), write)?,
        limits,
        options,
        signals,
        report,
        contested: survey.contested.as_ref().map(|contested| (contested, Fingerprints::default())),
        job: Job::default(),
        tally: LoadTally {
            libraries: functions::load(cluster, &survey.libraries, options.existing)?,
            ..LoadTally::default()
        },
    };
    let outcome = loader.load_archive(archive, survey);
    // What has arrived is counted, also after a failure.
    let outcome = loader.receive_all(outcome);
    loader.watch.conclude(&mut loader.router, outcome).map(|()| loader.tally)
}

fn write(writer: &mut Writer, Job { database, mut writes, .. }: Job) -> Outcome {
    if writer.router.database() != database {
        writer.router.select(database)?;
    }
    let results = writer.write(&mut writes)?;
    let all = writes.into_iter().map(|write| write.key).zip(results);
    let (count, others) = (all.len(), Vec::from_iter(all.filter(|(_, written)| *written != Written::Stored)));
    Ok(((count - others.len()) as u64, others))
}

impl Loader<'_> {
    /// Of several copies of a key, only the first that is read is sent. So keys in their own file's slots come before
    /// strays, and where a later file is to replace an earlier one, it is read first.
    fn load_archive(&mut self, archive: &Archive, survey: &Survey) -> Result<()> {
        let mut parts = Vec::from_iter(archive.parts.iter().enumerate());
        if self.options.existing == Existing::Replace && !archive.has_owners {
            parts.reverse();
        }
        let at_once = if survey.repeated.count > 0 { 1 } else { FILES_AT_ONCE };
        self.load_parts(parts.iter().map(|&(_, part)| part), at_once, false)?;
        parts.retain(|(position, _)| survey.with_strays.contains(position));
        self.load_parts(parts.iter().map(|&(_, part)| part), at_once, true)?;
        self.send()
    }

    /// Loads the keys of some files' own slots, or their `strays`. Files take turns: the keys of one mostly go to one
    /// master, and the others would stand idle.
    fn load_parts<'p>(
        &mut self,
        mut waiting: impl Iterator<Item = &'p Part>,
        at_once: usize,
        strays: bool,
    ) -> Result<()> {
        let mut readers = VecDeque::new();
        loop {
            for part in waiting.by_ref().take(at_once - readers.len()) {
                readers.push_back(part.read(true)?);
            }
            let Some(mut reader) = readers.pop_front() else { return Ok(()) };
            if self.take_turn(&mut reader, strays)? {
                readers.push_back(reader);
            }
        }
    }

    /// Loads the next keys of one file. Returns whether the file has more.
    fn take_turn(&mut self, reader: &mut Reader, strays: bool) -> Result<bool> {
        let slots = &reader.part.slots;
        for _ in 0..BATCH_KEYS / FILES_AT_ONCE {
            match reader.next_record()? {
                Some(Record::Key(entry)) if slots.contains(Slot::of_key(entry.name)) != strays => {
                    self.add(entry)?
                }
                Some(_) => {}
                None => return Ok(false),
            }
        }
        Ok(true)
    }

    fn add(&mut self, entry: Entry) -> Result<()> {
        let Some(database) = self.options.destination(&entry) else { return Ok(()) };
        if has_expired(&entry) {
            self.tally.expired += 1;
            return Ok(());
        }
        if let Some((contested, sent)) = &mut self.contested
            && contested.contains((database, entry.name))
            && !sent.insert((database, entry.name))
        {
            self.tally.duplicates += 1;
            return Ok(());
        }
        if database != self.job.database {
            self.send()?;
        }
        let dump = Dump { payload: entry.payload, marks: entry.marks };
        (self.job.database, self.job.bytes) = (database, self.job.bytes + dump.payload.len());
        self.job.writes.push(Write {
            key: entry.name.to_vec(),
            dump,
            replace: self.options.existing == Existing::Replace,
        });
        if self.job.writes.len() < BATCH_KEYS.min(self.limits.most_keys()) && self.job.bytes < BATCH_BYTES {
            Ok(())
        } else {
            self.send()
        }
    }

    fn send(&mut self) -> Result<()> {
        if self.signals.received() {
            return Err(Problem::new(
                Code::Interrupted,
                "Stopped by a signal, between two batches.",
                Remedy::options(AGAIN),
            ));
        }
        let next = Job { database: self.job.database, ..Job::default() };
        let job = std::mem::replace(&mut self.job, next);
        // Each batch that is under way is held in memory, so large values would add up.
        let goes_alone = job.bytes > 2 * BATCH_BYTES;
        self.limits.admit(job.writes.len());
        self.watch.check(&mut self.router)?;
        let outcome = self.workers.submit(job).map_or(Ok(()), |outcome| self.take(outcome));
        if goes_alone { self.receive_all(outcome) } else { outcome }
    }

    /// Gives the first failure, which may be `so_far`.
    fn receive_all(&mut self, mut so_far: Result<()>) -> Result<()> {
        while let Some(outcome) = self.workers.next_result() {
            so_far = so_far.and(self.take(outcome));
        }
        so_far
    }

    fn take(&mut self, outcome: Outcome) -> Result<()> {
        let (stored, others) = outcome.map_err(|problem| match problem.node_error() {
            Some(error) => Problem::new(
                Code::PartlyDone,
                error.to_string(),
                error.diagnose().1.then(Remedy::options(AGAIN)),
            ),
            None => problem,
        })?;
        self.tally.restored += stored;
        for (key, written) in others {
            let why = match written {
                Written::Refused(why) | Written::Unreadable(why) => why,
                _ if self.options.existing == Existing::Skip => {
                    self.tally.skipped += 1;
                    continue;
                }
                _ => "the cluster has got a key of that name meanwhile".to_owned(),
            };
            self.tally.failed += 1;
            (self.report)(Event::NotLoaded { key, why });
        }
        (self.report)(Event::Loading(self.tally));
        Ok(())
    }
}
