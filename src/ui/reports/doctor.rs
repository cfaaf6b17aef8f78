//! The picture and the findings of `doctor`.

use std::collections::BTreeMap;

use indicatif::{HumanBytes, HumanCount};
use serde::Serialize;

use crate::plan::diagnosis::{Examination, Finding, Severity};
use crate::topology::{LinkState, Member, NodeId, Snapshot, Vitals};
use crate::ui::{NodeRef, Report, Ui};

const LINE_WIDTH: usize = 79;

/// Each node's figures. A terminal gets them as tables of shards and hosts.
#[derive(Serialize)]
pub struct Picture<'a> {
    vitals: Vec<NodeFigures<'a>>,
    #[serde(skip)]
    case: &'a Examination,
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
    pub fn of(case: &'a Examination) -> Self {
        let figures = |(&id, vitals): (&NodeId, &'a Vitals)| NodeFigures {
            node: NodeRef::of(&case.snapshot, id),
            host: &case.places.of(id).host,
            zone: case.places.of(id).zone.as_deref(),
            version: &vitals.format.release,
            keys: vitals.keys,
            used_bytes: vitals.used_bytes,
            limit_bytes: vitals.limit_bytes,
            link: case.links.get(&id).map(|link| link_word(link.state)),
        };
        let mut vitals: Vec<_> = case.vitals.iter().map(figures).collect();
        vitals.sort_by_key(|figures| figures.node.id);
        Self { vitals, case }
    }
}

impl Report for Picture<'_> {
    fn write(&self, ui: &mut Ui) {
        if ui.stdout.is_terminal {
            ui.lines(shards(self.case).into_iter().chain(hosts(self.case)));
        }
    }
}

#[derive(Serialize)]
pub struct Findings {
    findings: Vec<ShownFinding>,
}

#[derive(Serialize)]
struct ShownFinding {
    kind: &'static str,
    severity: Severity,
    nodes: Vec<NodeRef>,
    message: String,
    advice: String,
    command: String,
}

impl Findings {
    pub fn new(ui: &Ui, snapshot: &Snapshot, findings: Vec<Finding>) -> Self {
        let shown = |Finding { kind, severity, nodes, what, remedy }| ShownFinding {
            kind,
            severity,
            nodes: nodes.into_iter().map(|id| NodeRef::of(snapshot, id)).collect(),
            message: what,
            command: ui.command_line(&remedy),
            advice: remedy.advice,
        };
        Self { findings: findings.into_iter().map(shown).collect() }
    }

    pub fn serious(&self) -> usize {
        self.findings.iter().filter(|finding| finding.severity == Severity::Serious).count()
    }

    pub fn summary(&self) -> String {
        format!("{} serious finding(s), {} warning(s).", self.serious(), self.findings.len() - self.serious())
    }
}

impl Report for Findings {
    fn write(&self, ui: &mut Ui) {
        for ShownFinding { severity, message, advice, command, .. } in &self.findings {
            let what =
                format!("{} {message}", if *severity == Severity::Serious { "[ERR]" } else { "[WARNING]" });
            ui.line(format!(
                "{}\n{}\n      {command}",
                wrapped(ui, &what, ""),
                wrapped(ui, &format!("{advice}:"), "    ")
            ));
        }
        match (self.findings.len(), self.serious()) {
            (0, _) => ui.ok("No findings."),
            (_, 0) => ui.ok(self.summary()),
            _ => ui.note(self.summary()),
        }
    }
}

/// Wraps text for a terminal. In a pipe, a finding stays on one line for grep.
fn wrapped(ui: &Ui, text: &str, indent: &str) -> String {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split(' ') {
        match lines.last_mut() {
            Some(line) if !ui.stdout.is_terminal || line.len() + word.len() < LINE_WIDTH => {
                line.extend([" ", word])
            }
            Some(_) => lines.push(format!("    {word}")),
            None => lines.push(format!("{indent}{word}")),
        }
    }
    lines.join("\n")
}

const BAR_CELLS: u64 = 6;

fn bar(value: u64, most: u64) -> String {
    let cells = (value as f64 / most.max(1) as f64 * BAR_CELLS as f64).ceil() as usize;
    format!("{:░<1$}", "█".repeat(cells), BAR_CELLS as usize)
}

fn link_word(state: LinkState) -> &'static str {
    match state {
        LinkState::Current => "current",
        LinkState::Behind { .. } => "behind",
        LinkState::Syncing => "syncing",
        LinkState::Down => "down",
    }
}

fn shards(case: &Examination) -> Vec<String> {
    let snapshot = &case.snapshot;
    let figures = |master: &Member| {
        let vitals = case.vitals.get(&master.id());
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
            let state = case.links.get(&replica.id()).map_or("", |link| link_word(link.state));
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

fn hosts(case: &Examination) -> Vec<String> {
    let mut hosts: BTreeMap<(&Option<String>, &String), [usize; 2]> = BTreeMap::new();
    for member in &case.snapshot.members {
        let place = case.places.of(member.id());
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
