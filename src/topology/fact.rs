//! What a node has told, or why it has not.

/// A reading of a node. "Could not tell" is never the same as "no".
pub type Fact<T> = Result<T, Unknown>;

/// Why a fact is not known.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Unknown {
    /// The look did not ask for it, or the node's role has no such fact.
    NotAsked,
    /// Our user may not run these commands, or they are disabled.
    Denied(&'static str),
    Loading,
    Busy,
    /// The server's answer has no such field.
    NotReported,
}

/// Borrows what is known, since the reason for the rest is cheap to copy.
pub fn known<T>(fact: &Fact<T>) -> Fact<&T> {
    fact.as_ref().map_err(|&why| why)
}
