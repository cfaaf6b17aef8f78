//! Shows one node's restart.

use serde::Serialize;

use crate::execute::{Restart, Stage};
use crate::topology::Address;
use crate::ui::{NodeRef, Report, Ui};

#[derive(Serialize)]
struct Restarted<'a> {
    restarted: [Node<'a>; 1],
}

#[derive(Serialize)]
struct Node<'a> {
    node: NodeRef,
    moved_from: Option<&'a Address>,
    run_id: &'a str,
    version: String,
}

impl Report for Restarted<'_> {
    fn write(&self, ui: &mut Ui) {
        let [Node { node, moved_from, version, .. }] = &self.restarted;
        ui.lines(moved_from.map(|former| format!("    It has moved from {former} to {node}.")));
        ui.ok(format!("{node} is back, and runs {version}."));
    }
}

#[derive(Serialize)]
struct Output<'a> {
    exec_output: [&'a str; 1],
}

impl Report for Output<'_> {
    fn write(&self, ui: &mut Ui) {
        ui.line(format!("    | {}", self.exec_output[0]));
    }
}

pub fn show(ui: &mut Ui, event: &Restart) {
    match *event {
        Restart::Stage(stage) => ui.show_wait(match stage {
            Stage::Command => "Running the command",
            Stage::Return => "Waiting for it to start and load",
            Stage::Sync => "Waiting for it to sync",
        }),
        Restart::Output(line) => ui.show(&Output { exec_output: [line] }),
        Restart::Stopping => ui.note("Stopping once this node is back. A second signal stops at once."),
        Restart::Done { node, address, moved_from, process } => {
            ui.hide_progress();
            let (node, version) =
                (NodeRef { id: node, address: address.to_string() }, process.release.to_string());
            ui.show(&Restarted { restarted: [Node { node, moved_from, run_id: &process.run_id, version }] });
        }
    }
}
