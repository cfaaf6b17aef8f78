//! Ends a follow: copies every change from before the signal, and tells whether there were later ones.

use std::time::Instant;

use super::{Event, Follow, PAUSE, Phase, Rescan, Status};
use crate::cluster::Batch;
use crate::error::{Code, Problem, Remedy, Result};
use crate::node::ClusterNode;
use crate::topology::{Address, KeyType};

impl Follow<'_> {
    pub(super) fn end(&mut self) -> Result<Status> {
        self.tell(Event::Stopping);
        let stores = self.source().ask_masters(ClusterNode::store_count).ok();
        // Names are announced after the reply to a command, so the first poll may be just too early.
        self.turn(true)?;
        self.turn(true)?;
        self.wanted = self.wanted.or(self.had_quiet_commands.then_some(Rescan::QuietCommands));
        self.drain()?;
        // This comparison of the groups must find the cluster as the other changes have left it.
        self.mirror.groups.hurry();
        self.drain()?;
        let is_still_written = self.is_still_written(stores.as_deref()).unwrap_or(true);
        Ok(Status { is_still_written, backlog: 0, ..self.status() })
    }

    /// Copies every change that is known by now, and all that a running scan or comparison finds.
    fn drain(&mut self) -> Result<()> {
        let deadline = Instant::now() + self.source().connector().settings().timeouts.long_wait;
        let mut cutoff = Instant::now();
        loop {
            self.cutoff = Some(cutoff);
            let was_searching = self.is_searching();
            self.turn(false)?;
            if was_searching || self.is_searching() {
                cutoff = Instant::now();
            } else if self.oldest_change().is_none_or(|since| since > cutoff) {
                return Ok(());
            }
            if Instant::now() > deadline {
                return Err(Problem::new(
                    Code::TimedOut,
                    "The source changes faster than it can be copied.",
                    Remedy::options("Stop its writers, then run this again with --replace."),
                ));
            }
        }
    }

    fn is_searching(&self) -> bool {
        !matches!(self.phase, Phase::Following) || self.wanted.is_some() || self.mirror.groups.is_comparing()
    }

    /// `stores` are the masters' counts of writes when the signal came.
    fn is_still_written(&mut self, stores: Option<&[(Address, Option<u64>)]>) -> Result<bool> {
        std::thread::sleep(PAUSE);
        self.hear(true)?;
        let mut named = self.backlog.take(usize::MAX);
        named.extend(self.mirror.waiting().map(|(key, _)| key.clone()));
        // Keys are also named when they expire, when they change in another database, and when a hash's field expires.
        let exist = self.source().query::<bool>(Batch::for_each(&named, &["EXISTS"]))?;
        let existing =
            Vec::from_iter(named.into_iter().zip(exist).filter_map(|(key, exists)| exists.then_some(key)));
        let now = self.source().ask_masters(ClusterNode::store_count)?;
        let has_stored = stores != Some(&now) || now.iter().any(|(_, count)| count.is_none());
        let kinds = self.mirror.copier.source.types(&existing)?;
        Ok(kinds.iter().any(|&kind| has_stored || kind != Some(KeyType::Hash))
            || self.wanted.is_some()
            || !matches!(self.phase, Phase::Following))
    }
}
