//! Findings, each with its advice and its command: those of `doctor`, and those of `ok-to-stop`.

use serde::Serialize;

use crate::error::Suggestion;
use crate::explain;
use crate::rules::findings::{Finding, Kind, Severity};
use crate::topology::{NodeId, Snapshot};
use crate::ui::{NodeRef, Report, Ui};

#[derive(Serialize)]
pub struct Findings {
    findings: Vec<ShownFinding>,
}

#[derive(Serialize)]
struct ShownFinding {
    kind: Kind,
    severity: Severity,
    nodes: Vec<NodeRef>,
    message: String,
    advice: String,
    command: String,
}

impl Findings {
    /// `complete` adds this run's options to each command.
    pub fn new(
        ui: &Ui,
        snapshot: &Snapshot,
        findings: &[Finding],
        complete: impl Fn(&mut Suggestion),
    ) -> Self {
        let shown = |finding: &Finding| {
            let (message, mut remedy) = explain::finding(snapshot, finding);
            complete(&mut remedy);
            ShownFinding {
                kind: finding.fault.kind(),
                severity: finding.severity,
                nodes: finding.nodes.iter().map(|&id| NodeRef::of(snapshot, id)).collect(),
                message,
                command: ui.command_line(&remedy),
                advice: remedy.advice,
            }
        };
        Self { findings: findings.iter().map(shown).collect() }
    }

    pub fn serious(&self) -> usize {
        self.findings.iter().filter(|finding| finding.severity == Severity::Serious).count()
    }

    pub fn summary(&self) -> String {
        format!("{} serious finding(s), {} warning(s).", self.serious(), self.findings.len() - self.serious())
    }
}

impl ShownFinding {
    fn write_message(&self, ui: &mut Ui) {
        let marker = if self.severity == Severity::Serious { "[ERR]" } else { "[WARNING]" };
        ui.paragraph(format!("{marker} {}", self.message));
    }

    fn write_remedy(&self, ui: &mut Ui) {
        ui.paragraph(format!("    {}:", self.advice));
        ui.line(format!("      {}", self.command));
    }
}

impl Report for Findings {
    fn write(&self, ui: &mut Ui) {
        for finding in &self.findings {
            finding.write_message(ui);
            finding.write_remedy(ui);
        }
        match (self.findings.len(), self.serious()) {
            (0, _) => ui.ok("No findings."),
            (_, 0) => ui.ok(self.summary()),
            _ => ui.note(self.summary()),
        }
    }
}

/// The answer of `ok-to-stop`.
#[derive(Serialize)]
pub struct StopVerdict {
    stopping: Vec<NodeRef>,
    #[serde(flatten)]
    objections: Findings,
    left_without_replica: Vec<NodeRef>,
}

impl StopVerdict {
    pub fn new(ui: &Ui, snapshot: &Snapshot, nodes: &[NodeId], findings: &[Finding]) -> Self {
        let named = |nodes: &[NodeId]| NodeRef::sorted(snapshot, nodes);
        Self {
            stopping: named(nodes),
            objections: Findings::new(ui, snapshot, findings, |_| {}),
            left_without_replica: named(&snapshot.masters_left_alone(nodes)),
        }
    }
}

impl Report for StopVerdict {
    fn write(&self, ui: &mut Ui) {
        let (nodes, mut findings) =
            (crate::ui::join(&self.stopping, ", "), Vec::from_iter(&self.objections.findings));
        if findings.is_empty() {
            for master in &self.left_without_replica {
                ui.warning(format!("Master {master} will have no replica meanwhile."));
            }
            return ui.paragraph(format!("[OK] Safe to stop now: {nodes}"));
        }
        findings.sort_by_key(|finding| &finding.command);
        for group in findings.chunk_by(|a, b| (&a.command, &a.advice) == (&b.command, &b.advice)) {
            group.iter().for_each(|finding| finding.write_message(ui));
            group[0].write_remedy(ui);
        }
        ui.paragraph(format!("*** Do not stop yet: {nodes}"));
    }
}
