//! Big keys, as a plan deals with them.

use serde::{Serialize, Serializer};

use crate::plan::slots::big_keys::BigKey;
use crate::topology::{Address, Slot};
use crate::ui::json::Bytes;
use crate::ui::{Report, Ui};

const KEYS_NAMED: usize = 10;

pub enum BigKeys<'a> {
    /// Their slots stay, and others move instead.
    Avoided(&'a [BigKey]),
    /// They will have to move.
    Ahead(&'a [BigKey]),
}

#[derive(Serialize)]
struct Listed<'a> {
    key: Bytes<'a>,
    slot: Slot,
    node: &'a Address,
    bytes: u64,
    stall_ms: u128,
}

impl Serialize for BigKeys<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (name, keys) = match self {
            Self::Avoided(keys) => ("avoided_keys", keys),
            Self::Ahead(keys) => ("big_keys", keys),
        };
        let listed = keys.iter().map(|key| Listed {
            key: Bytes(&key.name),
            slot: key.slot(),
            node: &key.node,
            bytes: key.bytes,
            stall_ms: key.stall.as_millis(),
        });
        serializer.collect_map((!keys.is_empty()).then(|| (name, Vec::from_iter(listed))))
    }
}

impl Report for BigKeys<'_> {
    fn write(&self, ui: &mut Ui) {
        let (Self::Avoided(keys) | Self::Ahead(keys)) = self;
        for key in keys.iter().take(KEYS_NAMED) {
            let (stall, slot) = (key.stall_text(), key.slot());
            ui.note(match self {
                Self::Avoided(_) => format!(
                    "{key}, and would block it for {stall}. Slot {slot} stays, and another moves instead."
                ),
                Self::Ahead(_) => {
                    format!("{key}. It is in slot {slot}, and will block that node for {stall}.")
                }
            });
        }
        if keys.len() > KEYS_NAMED {
            ui.note(format!("The same goes for {} smaller keys.", keys.len() - KEYS_NAMED));
        }
    }
}
