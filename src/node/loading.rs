//! Whether a node is still loading its data.

use super::ClusterNode;
use crate::error::{Cause, NodeError};
use crate::net::Retry;
use crate::topology::Capability;

impl ClusterNode {
    /// Fails if it is still loading. Newer servers describe the cluster while they load, so that proves
    /// nothing.
    pub fn require_loaded(&mut self) -> Result<(), NodeError> {
        if !self.has(Capability::AnswersWhileLoading).unwrap_or(false) {
            return Ok(());
        }
        through_loading(self, Self::fail_if_loading).map_err(|error| with_progress(self, error))
    }

    /// Asks once, whatever the server's version.
    pub fn fail_if_loading(&mut self) -> Result<(), NodeError> {
        match self.info("persistence")?.text("loading") {
            Some("1") => Err(self.error(Cause::Loading { percent: None })),
            _ => Ok(()),
        }
    }
}

pub fn with_progress(node: &mut ClusterNode, error: NodeError) -> NodeError {
    if error.code() != Some("LOADING") {
        return error;
    }
    let percent = node.info("persistence").ok().and_then(|info| info.get::<f64>("loading_loaded_perc"));
    node.error(Cause::Loading { percent: percent.map(|percent| percent as u8) })
}

/// Repeats a step through a short LOADING or one cut connection. A replica answers LOADING for a moment at
/// the end of each sync, and a connection may just have been cut: neither makes the node absent.
pub fn through_loading<T>(
    node: &mut ClusterNode,
    mut step: impl FnMut(&mut ClusterNode) -> Result<T, NodeError>,
) -> Result<T, NodeError> {
    let mut retry = Retry::up_to(node.timeouts().connect);
    let mut may_reconnect = true;
    loop {
        match step(node) {
            Err(error) if error.code() == Some("LOADING") && retry.after(&error) => {}
            Err(NodeError { cause: Cause::Dropped(_) | Cause::MayExpectTls, .. }) if may_reconnect => {
                may_reconnect = false
            }
            outcome => return outcome,
        }
    }
}
