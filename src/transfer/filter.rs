//! `--match` and `--exclude`.

use super::pattern;

#[derive(Debug, Clone, Default)]
pub struct KeyFilter {
    /// A key must match one of these, if there are any.
    matches: Vec<Vec<u8>>,
    excludes: Vec<Vec<u8>>,
}

impl KeyFilter {
    pub fn new(matches: Vec<Vec<u8>>, excludes: Vec<Vec<u8>>) -> Self {
        Self { matches, excludes }
    }

    pub fn admits(&self, key: &[u8]) -> bool {
        let matches = |pattern: &Vec<u8>| pattern::matches(pattern, key);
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
        if let [only] = &self.matches[..] { Some(only) } else { None }
    }
}
