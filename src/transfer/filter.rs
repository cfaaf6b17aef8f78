//! `--match` and `--exclude`.

use super::pattern::Pattern;

#[derive(Debug, Clone, Default)]
pub struct KeyFilter {
    /// A key must match one of these, if there are any.
    matches: Vec<Pattern>,
    excludes: Vec<Pattern>,
}

impl KeyFilter {
    pub fn new<P: Into<Vec<u8>>>(matches: Vec<P>, excludes: Vec<P>) -> Self {
        let patterns = |texts: Vec<P>| texts.into_iter().map(Pattern::new).collect();
        Self { matches: patterns(matches), excludes: patterns(excludes) }
    }

    pub fn admits(&self, key: &[u8]) -> bool {
        let matches = |pattern: &Pattern| pattern.matches(key);
        (!self.picks_keys() || self.matches.iter().any(matches)) && !self.excludes.iter().any(matches)
    }

    pub fn admits_all(&self) -> bool {
        !self.picks_keys() && self.excludes.is_empty()
    }

    /// Whether `--match` was given.
    pub fn picks_keys(&self) -> bool {
        !self.matches.is_empty()
    }

    /// What SCAN can leave out by itself. It takes one pattern.
    pub fn scan_pattern(&self) -> Option<&[u8]> {
        if let [only] = &self.matches[..] { Some(only.as_bytes()) } else { None }
    }
}
