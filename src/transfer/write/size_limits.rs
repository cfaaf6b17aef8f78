//! How large one command may be. A server hangs up on a larger one.

use indicatif::HumanBytes;

use crate::cluster::Router;
use crate::error::{Cause, NodeError};
use crate::transfer::setback::Setback;

const SETTINGS: [&str; 2] = ["proto-max-bulk-len", "client-query-buffer-limit"];
/// Neither can be set lower, so this is what a server takes that does not show them.
const LEAST_LIMIT: u64 = 1 << 20;
/// For the other words of a command.
const MARGIN_BYTES: u64 = 8 << 10;

/// The lowest value of each of the [`SETTINGS`] among the masters, where all of them tell.
#[derive(Debug, Clone, Copy)]
pub struct SizeLimits([Option<u64>; 2]);

impl SizeLimits {
    pub fn of(cluster: &mut Router) -> Result<Self, NodeError> {
        let masters = cluster
            .ask_masters(|node| Ok([node.setting::<u64>(SETTINGS[0])?, node.setting(SETTINGS[1])?]))?;
        Ok(Self([0, 1].map(|setting| masters.iter().map(|values| values[setting]).min().flatten())))
    }

    /// Whether it is certain that one command may carry this many bytes.
    pub fn accept(self, bytes: u64) -> bool {
        self.0.iter().all(|limit| bytes.saturating_add(MARGIN_BYTES) <= limit.unwrap_or(LEAST_LIMIT))
    }

    /// Fails if it is certain that one command may not. `what` names the bytes.
    pub fn require_below(self, what: &str, bytes: u64) -> Result<(), Setback> {
        (0..SETTINGS.len()).try_for_each(|setting| self.require_below_one(setting, what, bytes))
    }

    /// Fails if the cluster cannot hold a string of this length. `proto-max-bulk-len` bounds APPEND too.
    pub fn require_string_fits(self, length: u64) -> Result<(), Setback> {
        self.require_below_one(0, "the string", length)
    }

    fn require_below_one(self, setting: usize, what: &str, bytes: u64) -> Result<(), Setback> {
        let Some(limit) = self.0[setting].filter(|&limit| bytes > limit) else { return Ok(()) };
        let (bytes, name, limit) = (HumanBytes(bytes), SETTINGS[setting], HumanBytes(limit));
        Err(Setback::Unfit(format!(
            "{what} takes {bytes}, and the cluster's {name} is {limit}. Raise that setting"
        )))
    }

    /// Says so if the failure of a command of this size may be due to a limit. The server's reply about that may be
    /// lost with the connection.
    pub fn explain(self, bytes: u64, error: &NodeError) -> Option<String> {
        let may_be_so = matches!(error.cause, Cause::Dropped(_))
            || error.refusal().is_some_and(|text| text.contains("bulk length"));
        let [first, second] = SETTINGS;
        (may_be_so && !self.accept(bytes)).then(|| {
            format!(
                "{} in one command may be above the cluster's {first} or {second}. {error}",
                HumanBytes(bytes)
            )
        })
    }
}
