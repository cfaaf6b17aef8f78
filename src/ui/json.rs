//! The document that `--json` prints. `docs/json.md` describes it.

use redis::Value as Reply;
use serde_json::{Map, Value, json};

use super::Ui;
use crate::net::error_text;
use crate::plan::Move;
use crate::topology::{Absent, Health, Member, NodeEntry, NodeId, SlotSet, Snapshot};

/// Rises only if a field is removed or changes its meaning.
const SCHEMA: u32 = 1;
/// For lists that grow with the number of keys, and for notes.
const MOST_LISTED: usize = 1000;
const MARKERS: [&str; 4] = ["*** ERROR: ", "*** ", "[WARNING] ", "[ERR] "];

pub struct Document {
    command: String,
    pub is_simulated: bool,
    result: Map<String, Value>,
    notes: Vec<String>,
    pub message: Option<String>,
    pub hints: Vec<String>,
    pub guard: Option<String>,
}

fn unmarked(line: &str) -> Option<&str> {
    MARKERS.iter().find_map(|marker| line.strip_prefix(marker)).map(str::trim_end)
}

impl Document {
    pub fn new(command: String) -> Self {
        Self {
            command,
            is_simulated: false,
            result: Map::new(),
            notes: Vec::new(),
            message: None,
            hints: Vec::new(),
            guard: None,
        }
    }

    /// Of the lines that a person would have got, the warnings are kept.
    pub fn hear(&mut self, line: &str) {
        self.notes.extend(unmarked(line).filter(|_| self.notes.len() < MOST_LISTED).map(str::to_owned));
    }

    pub fn render(mut self, succeeded: bool) -> String {
        let message = self.message.as_deref().map(|message| unmarked(message).unwrap_or(message));
        self.notes.retain(|note| Some(note.as_str()) != message);
        let hint = Some(self.hints.join(" ")).filter(|hint| !hint.is_empty());
        let document = json!({
            "schema": SCHEMA,
            "command": self.command,
            "ok": succeeded,
            "simulated": self.is_simulated,
            "result": self.result,
            "notes": self.notes,
            "error": (!succeeded).then(|| json!({ "message": message, "hint": hint, "guard": self.guard })),
        });
        // JSON escapes the C0 controls only, and a terminal obeys the C1 ones too.
        let escape = |character: char| match character {
            '\u{7f}'..='\u{9f}' => format!("\\u{:04x}", u32::from(character)),
            _ => character.to_string(),
        };
        format!("{document:#}\n").chars().map(escape).collect()
    }
}

impl Ui {
    pub(super) fn is_json(&self) -> bool {
        self.document.is_some()
    }

    pub(super) fn record(&mut self, name: &str, value: Value) {
        if let Some(document) = &mut self.document {
            document.result.insert(name.to_owned(), value);
        }
    }

    /// Adds to a list, which exists from the first call even if that has no items.
    pub(super) fn record_more(&mut self, name: &str, items: impl IntoIterator<Item = Value>) {
        let list =
            self.document.as_mut().map(|document| document.result.entry(name).or_insert_with(|| json!([])));
        if let Some(Value::Array(list)) = list {
            list.extend(items);
        }
    }

    /// Like [`Self::record_more`], for lists of keys.
    pub(super) fn record_some(&mut self, name: &str, items: impl IntoIterator<Item = Value>) {
        let listed = self
            .document
            .as_ref()
            .and_then(|document| document.result.get(name)?.as_array())
            .map_or(0, Vec::len);
        self.record_more(name, items.into_iter().take(MOST_LISTED.saturating_sub(listed)));
    }

    /// The cluster as it was last read.
    pub fn state(&mut self, snapshot: &Snapshot) {
        if !self.is_json() {
            return;
        }
        let health = Health::of(snapshot);
        let up = snapshot.members.iter().map(|member: &Member| (member.own(), None));
        let mut nodes: Vec<(&NodeEntry, Option<&Absent>)> =
            up.chain(snapshot.absent.iter().map(|absent| (&absent.entry, Some(absent)))).collect();
        nodes.sort_by_key(|(entry, _)| entry.id);
        let describe = |(entry, absent): (&NodeEntry, Option<&Absent>)| {
            json!({
                "id": entry.id.as_str(),
                "address": snapshot.label(entry.id),
                "up": absent.is_none(),
                "state": absent.map_or("up", |absent| snapshot.state_of(absent).name()),
                "cause": absent.map(|_| snapshot.account_of(entry.id)),
                "role": if entry.is_master() { "master" } else { "replica" },
                "master": entry.master.as_ref().map(NodeId::as_str),
                "slots": slots(&entry.slots),
                "slot_count": entry.slots.len(),
            })
        };
        let cluster = json!({
            "healthy": health.is_good(),
            "has_majority": snapshot.has_majority(),
            "nodes_agree": health.nodes_agree,
            "open_slots": slots(&health.open),
            "uncovered_slots": slots(&health.uncovered),
            "migrating_slots": slots(&health.jobs.iter().map(|job| &job.slots).collect()),
            "nodes": nodes.into_iter().map(describe).collect::<Value>(),
        });
        self.record("cluster", cluster);
    }
}

pub fn node(snapshot: &Snapshot, id: NodeId) -> Value {
    json!({ "id": id.as_str(), "address": snapshot.label(id) })
}

pub fn slots(slots: &SlotSet) -> Value {
    slots.ranges().map(|(first, last)| json!([first.index(), last.index()])).collect()
}

pub fn step(snapshot: &Snapshot, step: &Move) -> Value {
    json!({
        "source": node(snapshot, step.source),
        "target": node(snapshot, step.target),
        "slots": slots(&step.slots),
        "slot_count": step.slots.len(),
    })
}

pub fn bytes(bytes: &[u8]) -> Value {
    match std::str::from_utf8(bytes) {
        Ok(text) => json!(text),
        Err(_) => json!({ "hex": bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>() }),
    }
}

pub fn reply(value: &Reply) -> Value {
    match value {
        Reply::Array(elements) => elements.iter().map(reply).collect(),
        Reply::ServerError(error) => json!({ "error": error_text(error) }),
        Reply::BulkString(text) => bytes(text),
        Reply::SimpleString(text) => json!(text),
        Reply::Int(number) => json!(number),
        Reply::Okay => json!("OK"),
        _ => Value::Null,
    }
}
