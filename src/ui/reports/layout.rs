//! The layout that `create` proposes.

use serde::Serialize;

use super::cluster::slots_line;
use crate::cli::Dialect;
use crate::plan::roles::layout::{Layout, Separation};
use crate::topology::{Address, Member, NodeId, SlotSet};
use crate::ui::{Report, Ui};

#[derive(Serialize)]
pub struct NewCluster<'a> {
    #[serde(rename = "layout")]
    roles: Vec<Role<'a>>,
    #[serde(skip)]
    nodes: &'a [Member],
    #[serde(skip)]
    layout: &'a Layout,
}

#[derive(Serialize)]
struct Role<'a> {
    id: NodeId,
    address: &'a Address,
    master: Option<NodeId>,
    slots: SlotSet,
}

impl<'a> NewCluster<'a> {
    pub fn new(nodes: &'a [Member], layout: &'a Layout) -> Self {
        let role = |(position, node): (usize, &'a Member)| Role {
            id: node.id(),
            address: &node.address,
            master: layout.master_of(position).map(|master| nodes[master].id()),
            slots: layout.slots_of(position),
        };
        Self { roles: nodes.iter().enumerate().map(role).collect(), nodes, layout }
    }
}

impl Report for NewCluster<'_> {
    fn write(&self, ui: &mut Ui) {
        let (nodes, layout, is_valkey) = (self.nodes, self.layout, ui.dialect == Dialect::ValkeyCli);
        ui.heading(format!("Performing hash slots allocation on {} nodes...", nodes.len()));
        if ui.is_trib() {
            ui.line(format!("Using {} masters:", layout.masters.len()));
            ui.lines(layout.masters.iter().map(|(master, _)| nodes[*master].address.to_string()));
        } else {
            let title = if is_valkey { "Primary" } else { "Master" };
            let ranges = layout.masters.iter().flat_map(|(_, slots)| slots.ranges()).enumerate();
            ui.lines(
                ranges.map(|(number, (first, last))| format!("{title}[{number}] -> Slots {first} - {last}")),
            );
        }
        for (number, placement) in layout.replicas.iter().enumerate() {
            if number == layout.requested_replicas && !ui.is_trib() {
                ui.line("Adding extra replicas...");
            }
            ui.line(format!(
                "Adding replica {} to {}",
                nodes[placement.replica].address, nodes[placement.master].address
            ));
        }
        write_separation(ui, layout.separation);

        for Role { id, address, master, slots } in &self.roles {
            ui.line(match master {
                Some(master) => format!("S: {id} {address}\n   replicates {master}"),
                None => format!("M: {id} {address}\n{}", slots_line(ui, slots, "master")),
            });
        }
    }
}

fn write_separation(ui: &mut Ui, separation: Option<Separation>) {
    let Some(separation) = separation else { return };
    let (replicas, master) = (ui.words.replicas, ui.words.master);
    ui.heading(format!("Trying to optimize {replicas} allocation for anti-affinity"));
    match separation {
        Separation::Perfect => ui.ok("Perfect anti-affinity obtained!"),
        Separation::SomeBesideTheirMaster => {
            ui.warning(format!("Some {replicas} are in the same host as their {master}"))
        }
        Separation::SomeInTheirMastersZone => {
            ui.warning(format!("Some {replicas} are in the same zone as their {master}"))
        }
        Separation::SomeBesideEachOther => {
            ui.warning(format!("Some {replicas} of the same {master} are in the same host"))
        }
    }
}
