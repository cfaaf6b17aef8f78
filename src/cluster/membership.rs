//! Nodes joining, following and leaving.

use super::ClusterManager;
use crate::error::Problem;
use crate::net::{Wait, command};
use crate::topology::{Member, NodeId};

impl ClusterManager {
    /// Has every member forget `id`, and confirms that none lists it.
    pub fn forget(&mut self, id: NodeId) -> anyhow::Result<()> {
        let mut wait = Wait::up_to(self.connector().settings().timeouts.wait);
        let lists_it = |member: &Member| member.view.get(id).is_some();
        loop {
            self.try_on(lists_it, |node, _| {
                match node.retry(|node| node.run(command!("CLUSTER", "FORGET", id))) {
                    // Newer servers pass the request on by gossip, which may get there first.
                    Err(error) if error.refusal().is_some_and(|text| text.contains("Unknown node")) => Ok(()),
                    outcome => outcome,
                }
            })?;
            self.refresh()?;
            let Some(member) = self.snapshot().members.iter().find(|member| lists_it(member)) else {
                return Ok(());
            };
            if !wait.again() {
                let what = format!("Node {} keeps learning of {id} again.", member.address);
                return Err(Problem::new(what, "Stop the removed node, then run del-node again.").into());
            }
        }
    }
}
