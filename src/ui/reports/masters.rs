//! Where the masters are, before and after some promotions.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::plan::roles::failover::Promotion;
use crate::topology::{Places, Snapshot};
use crate::ui::{Report, Ui};

#[derive(Serialize)]
pub struct MasterCounts<'a> {
    masters: Vec<Host<'a>>,
}

#[derive(Serialize)]
struct Host<'a> {
    host: &'a str,
    zone: Option<&'a str>,
    before: usize,
    after: usize,
}

impl<'a> MasterCounts<'a> {
    pub fn new(snapshot: &Snapshot, places: &'a Places, promotions: &[Promotion]) -> Self {
        let mut hosts = BTreeMap::new();
        for member in &snapshot.members {
            let (id, place) = (member.id(), places.of(member.id()));
            let (host, zone) = (place.host.as_str(), place.zone.as_deref());
            let counts = hosts.entry((zone, host)).or_insert(Host { host, zone, before: 0, after: 0 });
            let is_master = !member.slots().is_empty();
            let changes = promotions.iter().any(|step| [step.master, step.replica].contains(&id));
            counts.before += usize::from(is_master);
            counts.after += usize::from(is_master != changes);
        }
        Self { masters: hosts.into_values().collect() }
    }
}

impl Report for MasterCounts<'_> {
    fn write(&self, ui: &mut Ui) {
        ui.heading("Masters on each host");
        ui.lines(self.masters.iter().map(|Host { host, zone, before, after }| {
            let zone = zone.map_or_else(String::new, |zone| format!(" ({zone})"));
            let change = if before == after { String::new() } else { format!(" -> {after}") };
            format!("    {host}{zone}: {before}{change}")
        }));
    }
}
