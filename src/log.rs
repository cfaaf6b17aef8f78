//! `--log`: appends each `tracing` event to a file, as one line of JSON. `docs/log.md` describes the lines.
//!
//! Whoever emits an event leaves out keys and values. Passwords are scrubbed here.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use anyhow::Context;
use rustix::fs::OFlags;
use serde_json::{Map, Value};
use tracing::field::{Field, Visit};
use tracing::{Event, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

use crate::error::{OrAdvise, Result};
use crate::net::scrub_json;

/// A field of this name holds a JSON object, whose members join the line.
const NESTED: &str = "json";

static FIRST_WRITE_ERROR: OnceLock<io::Error> = OnceLock::new();

pub fn start(path: &Path) -> Result<()> {
    // Without NONBLOCK, a pipe that nobody reads would hold us for ever, perhaps with slots open.
    let file = OpenOptions::new()
        .append(true)
        .create(true)
        .mode(0o600)
        .custom_flags(OFlags::NONBLOCK.bits() as i32)
        .open(path)
        .with_context(|| format!("Cannot open the log '{}'", path.display()))
        .or_advise("Give --log a file that you may write.")?;
    let subscriber =
        tracing_subscriber::fmt().event_format(JsonLine).with_writer(Arc::new(LogFile(file))).finish();
    tracing::subscriber::set_global_default(subscriber).ok();
    Ok(())
}

/// Why the log lacks lines, if it does.
pub fn write_error() -> Option<&'static io::Error> {
    FIRST_WRITE_ERROR.get()
}

/// A failed write never interrupts the work.
struct LogFile(File);

impl Write for &LogFile {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if let Err(error) = (&self.0).write_all(line) {
            FIRST_WRITE_ERROR.set(error).ok();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The crate's own JSON format could hold a plan only as one quoted string.
struct JsonLine;

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static> FormatEvent<S, N>
    for JsonLine
{
    fn format_event(
        &self,
        _: &FmtContext<'_, S, N>,
        mut out: Writer<'_>,
        event: &Event<'_>,
    ) -> std::fmt::Result {
        let (mut time, mut fields) = (String::new(), Fields::default());
        SystemTime.format_time(&mut Writer::new(&mut time))?;
        event.record(&mut fields);
        let kind = fields.0.remove("event").unwrap_or_default();
        fields.0.insert("pid".to_owned(), std::process::id().into());
        let mut rest = Value::Object(fields.0);
        scrub_json(&mut rest);
        let rest = rest.to_string();
        // The time and the kind come first, so that the lines can be read and sorted as they are.
        writeln!(out, r#"{{"time":"{time}","event":{kind},{}"#, &rest[1..])
    }
}

#[derive(Default)]
struct Fields(Map<String, Value>);

impl Visit for Fields {
    fn record_u64(&mut self, field: &Field, value: u64) {
        self.0.insert(field.name().to_owned(), value.into());
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.0.insert(field.name().to_owned(), value.into());
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            NESTED => self.0.extend(serde_json::from_str::<Map<_, _>>(value).unwrap_or_default()),
            name => drop(self.0.insert(name.to_owned(), value.into())),
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn std::fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}
