//! The picture that `doctor` draws.

use std::collections::BTreeMap;

use indicatif::{HumanBytes, HumanCount};
use serde::Serialize;

use crate::topology::{LinkState, Member, Snapshot, Vitals};
use crate::ui::{NodeRef, Report, Ui};

const BAR_CELLS: usize = 6;

/// Each node's figures. A terminal gets them as tables of shards and hosts.
#[derive(Serialize)]
pub struct Picture<'a> {
    vitals: Vec<NodeFigures<'a>>,
    #[serde(skip)]
    snapshot: &'a Snapshot,
}

#[derive(Serialize)]
struct NodeFigures<'a> {
    node: NodeRef,
    host: &'a str,
    zone: Option<&'a str>,
    version: &'a str,
    keys: u64,
    used_bytes: u64,
    limit_bytes: Option<u64>,
    link: Option<&'static str>,
}

impl<'a> Picture<'a> {
    pub fn of(snapshot: &'a Snapshot) -> Self {
        let figures = |(member, vitals): (&Member, &'a Vitals)| NodeFigures {
            node: NodeRef::of(snapshot, member.id()),
            host: &snapshot.places.of(member.id()).host,
            zone: snapshot.places.of(member.id()).zone.as_deref(),
            version: &vitals.format.release,
            keys: vitals.keys,
            used_bytes: vitals.used_bytes,
            limit_bytes: vitals.limit_bytes,
            link: member.link.ok().map(|link| link_word(link.state)),
        };
        let mut vitals: Vec<_> = snapshot.with_vitals().map(figures).collect();
        vitals.sort_by_key(|figures| figures.node.id);
        Self { vitals, snapshot }
    }
}

impl Report for Picture<'_> {
    fn write(&self, ui: &mut Ui) {
        if ui.stdout.is_terminal {
            ui.lines(shards(self.snapshot).into_iter().chain(hosts(self.snapshot)));
        }
    }
}

fn bar(value: u64, most: u64) -> String {
    super::bar(value as f64 / most.max(1) as f64, BAR_CELLS)
}

fn link_word(state: LinkState) -> &'static str {
    match state {
        LinkState::Current => "current",
        LinkState::Behind { .. } => "behind",
        LinkState::Syncing => "syncing",
        LinkState::Down => "down",
    }
}

fn shards(snapshot: &Snapshot) -> Vec<String> {
    let figures = |master: &Member| {
        let vitals = master.vitals();
        [
            master.slots().len() as u64,
            vitals.map_or(0, |vitals| vitals.keys),
            vitals.map_or(0, |vitals| vitals.data_bytes),
        ]
    };
    let most =
        [0, 1, 2].map(|column| snapshot.masters().map(|master| figures(master)[column]).max().unwrap_or(0));
    let width = snapshot.members.iter().map(|member| member.address.to_string().len()).max().unwrap_or(0) + 2;
    let mut masters: Vec<&Member> = snapshot.masters().collect();
    masters.sort_by_key(|master| (master.slots().is_empty(), master.slots().iter().next(), &master.address));
    let mut lines = vec![format!("{:width$} {:13} {:19} Memory", "Shard", "Slots", "Keys")];
    for master in masters {
        let [slots, keys, bytes] = figures(master);
        lines.push(format!(
            "{:width$} {} {slots:<6} {} {:12} {} {}",
            master.address.to_string(),
            bar(slots, most[0]),
            bar(keys, most[1]),
            HumanCount(keys).to_string(),
            bar(bytes, most[2]),
            HumanBytes(bytes)
        ));
        lines.extend(snapshot.replicas_of(master.id()).map(|replica| {
            let state = replica.link.map_or("", |link| link_word(link.state));
            format!("{:width$} {state}", format!("└ {}", replica.address))
        }));
    }
    lines.extend(snapshot.orphans().map(|(orphan, _)| {
        format!("{:width$} replica of a node that was not read", orphan.address.to_string())
    }));
    lines.extend(snapshot.absent.iter().map(|absent| {
        format!("{:width$} {}", snapshot.label(absent.id()), snapshot.state_of(absent).name())
    }));
    lines
}

fn hosts(snapshot: &Snapshot) -> Vec<String> {
    let mut hosts: BTreeMap<(&Option<String>, &String), [usize; 2]> = BTreeMap::new();
    for member in &snapshot.members {
        let place = snapshot.places.of(member.id());
        hosts.entry((&place.zone, &place.host)).or_default()[usize::from(!member.is_master())] += 1;
    }
    let width = hosts.keys().map(|(_, host)| host.len()).max().unwrap_or(0).max("Host".len());
    let rows = hosts.into_iter().map(|((zone, host), [masters, replicas])| {
        format!("{host:width$}  {masters:<7}  {replicas:<8}  {}", zone.as_deref().unwrap_or("-"))
    });
    [format!("\n{:width$}  Masters  Replicas  Zone", "Host")]
        .into_iter()
        .chain(rows)
        .chain([String::new()])
        .collect()
}
