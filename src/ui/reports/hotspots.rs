//! The report of `hotspots`.

use indicatif::{HumanBytes, HumanCount};
use serde::Serialize;

use super::bar;
use crate::error::Remedy;
use crate::explain;
use crate::plan::hotspots::{Hot, Measured};
use crate::topology::{Member, Missing, NodeId, Slot, key_text};
use crate::ui::json::Bytes;
use crate::ui::{NodeRef, Report, Ui, join};

const BAR_CELLS: usize = 7;
const NODES_NAMED: usize = 3;

#[derive(Serialize)]
pub struct Hotspots<'a> {
    seconds: f64,
    load: Vec<NodeLoad>,
    hot_slots: Vec<HotSlot>,
    hot_keys: Vec<HotKey>,
    missing: Vec<Gap>,
    #[serde(skip)]
    measured: &'a Measured<'a>,
}

#[derive(Serialize)]
struct NodeLoad {
    node: NodeRef,
    master: Option<NodeId>,
    operations_per_second: f64,
    cpu_percent: f64,
    bytes_in_per_second: f64,
    bytes_out_per_second: f64,
}

#[derive(Serialize)]
struct HotSlot {
    slot: Slot,
    node: NodeRef,
    cpu_percent: Option<f64>,
    bytes_per_second: Option<f64>,
}

#[derive(Serialize)]
struct HotKey {
    #[serde(serialize_with = "as_bytes")]
    key: Vec<u8>,
    #[serde(flatten)]
    load: HotSlot,
}

fn as_bytes<S: serde::Serializer>(key: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    Bytes(key).serialize(serializer)
}

#[derive(Serialize)]
struct Gap {
    figures: &'static str,
    why: Missing,
    nodes: Vec<NodeRef>,
}

fn rounded(figure: f64) -> f64 {
    (figure * 1000.0).round() / 1000.0
}

impl<'a> Hotspots<'a> {
    pub fn new(measured: &'a Measured<'a>, top: usize) -> Self {
        let snapshot = measured.snapshot;
        let mut nodes = Vec::from_iter(&snapshot.members);
        // The busiest shard first, and each master before its replicas.
        nodes.sort_by_key(|node| {
            let master = node.shard();
            let cpu = measured.rates(master).map(|rates| rates.cpu.to_bits());
            (std::cmp::Reverse(cpu), master, !node.is_master(), &node.address)
        });
        let load = |node: &Member| {
            measured.rates(node.id()).map(|rates| NodeLoad {
                node: NodeRef::of(snapshot, node.id()),
                master: node.own().master,
                operations_per_second: rounded(rates.operations),
                cpu_percent: rounded(rates.cpu * 100.0),
                bytes_in_per_second: rates.bytes_in.round(),
                bytes_out_per_second: rates.bytes_out.round(),
            })
        };
        let hot = |slot, node, cpu: Option<f64>, bytes: Option<f64>| HotSlot {
            slot,
            node: NodeRef::of(snapshot, node),
            cpu_percent: cpu.map(|cpu| rounded(cpu * 100.0)),
            bytes_per_second: bytes.map(f64::round),
        };
        let key = |Hot { what, node, cpu, bytes }: Hot<Vec<u8>>| HotKey {
            load: hot(Slot::of_key(&what), node, cpu, bytes),
            key: what,
        };
        let gaps = [
            ("nodes", measured.gaps(|it| it.rates.err())),
            ("slots", measured.gaps(|it| it.slots.as_ref().err().copied())),
            ("keys", measured.gaps(|it| it.keys.as_ref().err().copied())),
        ];
        let gaps = gaps.into_iter().flat_map(|(figures, gaps)| {
            gaps.into_iter().map(move |(why, nodes)| Gap {
                figures,
                why,
                nodes: NodeRef::sorted(snapshot, &nodes),
            })
        });
        Self {
            seconds: rounded(measured.activity.values().map(|it| it.seconds).fold(0.0, f64::max)),
            load: nodes.into_iter().filter_map(load).collect(),
            hot_slots: measured
                .hottest_slots(top)
                .into_iter()
                .map(|it| hot(it.what, it.node, it.cpu, it.bytes))
                .collect(),
            hot_keys: measured.hottest_keys(top).into_iter().map(key).collect(),
            missing: gaps.collect(),
            measured,
        }
    }
}

pub fn cpu_text(percent: f64) -> String {
    format!("{percent:.*}%", if percent < 1.0 { 2 } else { 1 })
}

pub fn network_text(bytes_per_second: f64) -> String {
    format!("{}/s", HumanBytes(bytes_per_second as u64))
}

/// A column of figures, each with a bar against the largest.
fn bars(title: &str, figures: Vec<Option<f64>>, text: fn(f64) -> String) -> Vec<String> {
    let most = figures.iter().flatten().fold(f64::MIN_POSITIVE, |most, &figure| figure.max(most));
    // A figure that is negligible beside the largest would fill a cell all the same.
    let cell = |figure: f64| format!("{} {}", bar(figure / most - 0.01, BAR_CELLS), text(figure));
    [title.to_owned()]
        .into_iter()
        .chain(figures.into_iter().map(|figure| figure.map_or("-".to_owned(), cell)))
        .collect()
}

fn column(title: &str, cells: impl Iterator<Item = String>) -> Vec<String> {
    [title.to_owned()].into_iter().chain(cells).collect()
}

fn write_table(ui: &mut Ui, columns: &[Vec<String>]) {
    let widths = Vec::from_iter(
        columns.iter().map(|cells| cells.iter().map(|it| it.chars().count()).max().unwrap_or(0)),
    );
    let line = |row: usize| {
        join(columns.iter().zip(&widths).map(|(cells, &width)| format!("{:width$}", cells[row])), "  ")
    };
    ui.lines((0..columns[0].len()).map(|row| line(row).trim_end().to_owned()));
}

fn load_columns<'a>(rows: impl Iterator<Item = &'a HotSlot> + Clone) -> [Vec<String>; 3] {
    [
        column("Slot", rows.clone().map(|it| it.slot.to_string())),
        bars("Command time", rows.clone().map(|it| it.cpu_percent).collect(), cpu_text),
        bars("Network", rows.map(|it| it.bytes_per_second).collect(), network_text),
    ]
}

impl Report for Hotspots<'_> {
    fn write(&self, ui: &mut Ui) {
        let figures = |of: fn(&NodeLoad) -> f64| self.load.iter().map(|it| Some(of(it))).collect();
        let name = |it: &NodeLoad| format!("{}{}", if it.master.is_some() { "└ " } else { "" }, it.node);
        ui.heading(format!("Load over {:.1} s; percentages are of one core", self.seconds));
        write_table(
            ui,
            &[
                column("Node", self.load.iter().map(name)),
                bars("Commands/s", figures(|it| it.operations_per_second), |it| {
                    HumanCount(it as u64).to_string()
                }),
                bars("CPU", figures(|it| it.cpu_percent), cpu_text),
                bars("Network", figures(|it| it.bytes_in_per_second + it.bytes_out_per_second), network_text),
            ],
        );
        if !self.hot_slots.is_empty() {
            ui.line("\n>>> Hottest slots");
            let nodes = column("Node", self.hot_slots.iter().map(|it| it.node.to_string()));
            write_table(ui, &[&load_columns(self.hot_slots.iter())[..], &[nodes]].concat());
        }
        if !self.hot_keys.is_empty() {
            ui.line("\n>>> Hottest keys");
            let keys = column("Key", self.hot_keys.iter().map(|it| key_text(&it.key)));
            write_table(ui, &[&load_columns(self.hot_keys.iter().map(|it| &it.load))[..], &[keys]].concat());
        }
        ui.line("");
        self.missing.iter().for_each(|gap| self.write_gap(ui, gap));
        self.write_advice(ui);
    }
}

impl Hotspots<'_> {
    fn write_gap(&self, ui: &mut Ui, Gap { figures, why, nodes }: &Gap) {
        let is_slots = *figures == "slots";
        let place = match nodes.len() {
            all if all == self.measured.activity.len() => String::new(),
            few if few <= NODES_NAMED => format!(" of {}", join(nodes, ", ")),
            many => format!(" of {many} nodes"),
        };
        let cause = match why {
            Missing::Reset if *figures != "nodes" && self.measured.rates(nodes[0].id).is_none() => return,
            Missing::Reset => "a restart or a reset of the statistics came in between",
            Missing::Unsupported if is_slots => "that needs Valkey 8.0 or Redis 8.2",
            Missing::Unsupported => "that needs Redis 8.6",
            Missing::Off => "slot statistics are off",
            Missing::Denied if is_slots => "we may not run CLUSTER SLOT-STATS",
            Missing::Denied => "we may not run HOTKEYS",
            Missing::InUse => "another HOTKEYS collection is running",
            Missing::Skipped => "a simulation starts no HOTKEYS collection",
        };
        let what = if *figures == "nodes" { "figures" } else { &format!("hottest {figures}") };
        ui.note(format!("No {what}{place}: {cause}."));
        if *why == Missing::Off {
            let releases = nodes
                .iter()
                .filter_map(|node| Some((node.id, self.measured.activity.get(&node.id)?.release.clone())));
            for command in explain::turn_on_slot_statistics(self.measured.snapshot, &Vec::from_iter(releases))
            {
                ui.advise_below("", &command.into());
            }
        }
    }

    fn write_advice(&self, ui: &mut Ui) {
        let Some((master, times)) = self.measured.busiest_master() else { return };
        let what = format!(
            "Master {} uses {times:.1} times the masters' mean CPU.",
            self.measured.snapshot.label(master)
        );
        match self.measured.unsplittable_slot() {
            Some((slot, part)) => {
                ui.note(what);
                ui.note(format!(
                    "Slot {slot} alone has {:.0}% of the commands' time: too hot to split.",
                    part * 100.0
                ));
            }
            None if self.missing.iter().any(|gap| gap.figures == "slots") => ui.note(what),
            None => ui.advise_below(&what, &Remedy::run("Even that out with", "rebalance", &["--by", "cpu"])),
        }
    }
}
