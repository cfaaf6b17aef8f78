//! Paces the repeats of something that failed for a passing reason.

use std::time::Duration;

use super::Wait;
use crate::error::NodeError;

pub struct Retry {
    limit: Duration,
    /// Starts at the first failure, so that a slow first try does not use up the time.
    wait: Option<Wait>,
    failures: u64,
}

impl Retry {
    pub fn up_to(limit: Duration) -> Self {
        Self { limit, wait: None, failures: 0 }
    }

    /// The time since the first failure.
    pub fn elapsed(&self) -> Duration {
        self.wait.as_ref().map_or(Duration::ZERO, Wait::elapsed)
    }

    pub fn has_begun(&self) -> bool {
        self.wait.is_some()
    }

    /// Sleeps before the next try. False if the failure will not pass, or the time is up.
    ///
    /// The pause is random in part, so that workers which failed together do not return together.
    pub fn after(&mut self, error: &NodeError) -> bool {
        if !error.is_transient() && error.redirection().is_none() {
            return false;
        }
        let goes_on = self
            .wait
            .get_or_insert_with(|| Wait::up_to(self.limit))
            .again_scaled(rand::random_range(0.5..1.5));
        self.failures += 1;
        tracing::info!(event = "retry", node = %error.address, cause = error.without_data(), failures = self.failures, gives_up = !goes_on);
        goes_on
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::Cause;

    #[test]
    fn only_a_passing_failure_is_tried_again_and_only_for_a_time() {
        let refusal = |text: &str| NodeError {
            address: "a:1".parse().unwrap(),
            cause: Cause::Refused(text.to_owned()),
        };
        let mut retry = Retry::up_to(Duration::from_secs(3600));
        assert!(!retry.after(&refusal("NOPERM")) && !retry.has_begun());
        assert!(retry.after(&refusal("TRYAGAIN")));
        let mut retry = Retry::up_to(Duration::from_millis(5));
        assert!((0..1000).any(|_| !retry.after(&refusal("TRYAGAIN"))));
    }
}
