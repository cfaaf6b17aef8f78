//! The picture and the findings of `doctor`.

use std::collections::BTreeMap;

use indicatif::{HumanBytes, HumanCount};
use serde_json::json;

use super::{Reported, Ui, json};
use crate::error::Guard;
use crate::plan::diagnosis::{Examination, Finding, Severity};
use crate::plan::roles::failover::Promotion;
use crate::topology::{LinkState, Member};

const BAR_CELLS: u64 = 6;
const LINE_WIDTH: usize = 79;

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

impl Ui {
    pub fn picture(&mut self, case: &Examination) {
        let mut members: Vec<&Member> = case.snapshot.members.iter().collect();
        members.sort_by_key(|member| member.id());
        self.record_more(
            "vitals",
            members.iter().filter_map(|member| {
                let (vitals, place) = (case.vitals.get(&member.id())?, case.places.of(member.id()));
                Some(json!({
                    "node": json::node(&case.snapshot, member.id()),
                    "host": place.host,
                    "zone": place.zone,
                    "version": vitals.format.release,
                    "keys": vitals.keys,
                    "used_bytes": vitals.used_bytes,
                    "limit_bytes": vitals.limit_bytes,
                    "link": case.links.get(&member.id()).map(|link| link_word(link.state)),
                }))
            }),
        );
        if self.stdout.is_terminal {
            self.say_all(shards(case).into_iter().chain(hosts(case)));
        }
    }

    /// Why `failover` should not promote a replica. Fails if there is a reason, unless that is waived.
    pub fn fitness(&mut self, case: &Examination, step: &Promotion, is_waived: bool) -> anyhow::Result<()> {
        let doubts = case.doubts_about(step.replica, step.master);
        if !doubts.is_empty() {
            self.say(format!(
                "*** For {}, could not check {}.",
                case.snapshot.label(step.replica),
                doubts.join(", or ")
            ));
        }
        let objections = case.objections_to(step.replica);
        let refusal = objections.first().filter(|_| !is_waived);
        self.say_all(
            objections.iter().skip(refusal.iter().count()).map(|other| format!("[WARNING] {}", other.what)),
        );
        let Some(Finding { what, remedy, .. }) = refusal else { return Ok(()) };
        let command =
            self.suggest(remedy.subcommand, &remedy.words.iter().map(String::as_str).collect::<Vec<_>>());
        Err(self.refuse_by(
            Guard::UnfitReplica,
            format!("[ERR] {what}"),
            format!("{}: {command}", remedy.advice),
        ))
    }

    /// Fails if any is serious.
    pub fn findings(
        &mut self,
        case: &Examination,
        findings: &[Finding],
        zones: &[String],
        ignored: &[String],
    ) -> anyhow::Result<()> {
        self.record_more("findings", []);
        for finding in findings {
            let remedy = &finding.remedy;
            let zones = zones.iter().filter(|_| ["spread-replicas", "doctor"].contains(&remedy.subcommand));
            let ignored =
                ignored.iter().filter(|_| remedy.subcommand == "doctor").flat_map(|kind| ["--ignore", kind]);
            let words: Vec<&str> =
                remedy.words.iter().chain(zones).map(String::as_str).chain(ignored).collect();
            let (command, is_serious) = (
                self.suggest_at(remedy.entry.as_ref().or(self.entry.as_ref()), remedy.subcommand, &words),
                finding.severity == Severity::Serious,
            );
            self.record_more("findings", [json!({
                "kind": finding.kind,
                "severity": if is_serious { "serious" } else { "warning" },
                "nodes": finding.nodes.iter().map(|&id| json::node(&case.snapshot, id)).collect::<Vec<_>>(),
                "message": finding.what,
                "advice": remedy.advice,
                "command": command,
            })]);
            if !self.is_json() {
                let what = format!("{} {}", if is_serious { "[ERR]" } else { "[WARNING]" }, finding.what);
                let advice = self.wrapped(&format!("{}:", remedy.advice), "    ");
                self.say(format!("{}\n{advice}\n      {command}", self.wrapped(&what, "")));
            }
        }
        let serious = findings.iter().filter(|finding| finding.severity == Severity::Serious).count();
        let summary = format!("{serious} serious finding(s), {} warning(s).", findings.len() - serious);
        if serious == 0 {
            self.say(if findings.is_empty() {
                "[OK] No findings.".to_owned()
            } else {
                format!("[OK] {summary}")
            });
            return Ok(());
        }
        self.say(format!("*** {summary}"));
        Err(Reported(summary).into())
    }

    /// In a pipe, a finding stays on one line for grep.
    fn wrapped(&self, text: &str, indent: &str) -> String {
        let mut lines: Vec<String> = Vec::new();
        for word in text.split(' ') {
            match lines.last_mut() {
                Some(line) if !self.stdout.is_terminal || line.len() + word.len() < LINE_WIDTH => {
                    line.extend([" ", word])
                }
                Some(_) => lines.push(format!("    {word}")),
                None => lines.push(format!("{indent}{word}")),
            }
        }
        lines.join("\n")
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
