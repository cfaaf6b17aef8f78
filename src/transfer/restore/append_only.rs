//! From Redis 7, an append-only file is a folder: a base in RDB format, and the later writes in files beside it.

use std::path::{Path, PathBuf};

use super::part::{Part, files_in, plain_name};
use crate::topology::SlotSet;

pub enum LaterWrites {
    None,
    In(PathBuf),
    /// The base was taken out of its folder.
    Unknown,
}

/// Splits a name such as `appendonly.aof.2.base.rdb` into `appendonly.aof`, 2 and `base`.
fn split_name(path: &Path) -> Option<(String, u64, String)> {
    let name = plain_name(path);
    let [_format, role, number, stem] = name.rsplitn(4, '.').collect::<Vec<_>>()[..] else { return None };
    Some((stem.to_owned(), number.parse().ok()?, role.to_owned()))
}

/// A server may keep as its base a file that it has synced from its master, which then lacks the mark.
pub fn is_named_as_base(path: &Path) -> bool {
    split_name(path).is_some_and(|(_, _, role)| role == "base")
}

pub fn later_writes(base: &Path) -> LaterWrites {
    let base = base.canonicalize().unwrap_or_else(|_| base.to_owned());
    let Some(((stem, number, _), files)) =
        split_name(&base).zip(base.parent().and_then(|folder| files_in(folder).ok()))
    else {
        return LaterWrites::Unknown;
    };
    let mut found = LaterWrites::Unknown;
    for path in files {
        match split_name(&path).filter(|(other, ..)| *other == stem) {
            Some((_, other, role)) if role == "base" && other > number => return LaterWrites::In(path),
            Some((.., role)) if role == "incr" => match Part::open(path.clone(), SlotSet::default()) {
                Ok(part) if part.is_empty() => found = LaterWrites::None,
                _ => return LaterWrites::In(path),
            },
            _ => {}
        }
    }
    found
}
