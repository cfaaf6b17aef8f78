//! Listens to all servers of a source, and notices one that has come back without its keys.

use std::collections::HashMap;

use super::listener::{Listener, SourceState};
use crate::cluster::Router;
use crate::error::{Code, NodeError, Problem, Remedy, Result};
use crate::topology::{Address, SlotSet};
use crate::transfer::scan::Layout;

#[derive(Default)]
pub struct Sources {
    pub listeners: Vec<Listener>,
    /// Each source master with its slots, as it was last seen.
    states: HashMap<Address, (SourceState, SlotSet)>,
    layout: Option<Layout>,
}

impl Sources {
    /// Starts to listen, or starts again. It changes nothing, so it also tests that the source can be followed.
    pub fn listen(&mut self, source: &mut Router) -> Result<()> {
        self.listeners.clear();
        self.layout = Some(Layout::read(source)?);
        self.listeners = source
            .masters()
            .iter()
            .map(|master| Listener::start(source.node(master)?))
            .collect::<Result<_>>()?;
        self.require_kept_keys()
    }

    /// Whether the source's masters and slots are those that are listened to.
    pub fn is_current(&self, source: &mut Router) -> Result<bool, NodeError> {
        Ok(self.layout.as_ref() == Some(&Layout::read(source)?))
    }

    /// Fails if a server of the source has come back with under half of its keys. Keys that the source has
    /// lost must not be deleted from the cluster too.
    pub fn require_kept_keys(&mut self) -> Result<()> {
        let mut states = HashMap::new();
        for listener in &mut self.listeners {
            let (now, address) = (listener.state()?, listener.address());
            let slots = self.layout.as_ref().and_then(|layout| layout.slots_of(address)).unwrap_or_default();
            let was_replaced =
                |(_, had): &&(SourceState, SlotSet)| !had.is_empty() && (had - &slots).is_empty();
            let (event, before) = match self.states.get(address) {
                None => ("has taken over", self.states.values().find(was_replaced)),
                same => ("has restarted", same),
            };
            if let Some((before, _)) = before
                && before.history != now.history
                && now.keys < before.keys / 2
            {
                return Err(emptied(&format!("Source {address} {event}"), now.keys, before.keys));
            }
            states.insert(address.clone(), (now, slots));
        }
        self.states = states;
        Ok(())
    }
}

pub fn emptied(event: &str, left: u64, had: u64) -> Problem {
    Problem::new(
        Code::KeysLost,
        format!(
            "{event} with {left} keys, where there were {had}. The cluster may be the only copy, and is left as it was."
        ),
        Remedy::options("Cut over to the cluster, or reload the source and run this again with --replace."),
    )
}
