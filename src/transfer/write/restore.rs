//! Writes whole values: with RESTORE where that takes them, and else in another encoding or in pieces.

use std::borrow::Cow;

use super::rebuild::Rebuild;
use super::{LONGEST_STALL, MOST_REBUILDS, Write, Writer, Written};
use crate::cluster::Batch;
use crate::error::{NodeError, Result};
use crate::node::Reply;
use crate::node::value::{Element, Usage};
use crate::plan::slots::big_keys::stall_of;
use crate::topology::{Capabilities, Capability, KeyType, Product, first_rdb_readers};
use crate::transfer::rdb::decode::{self, Decoder};
use crate::transfer::rdb::{RdbError, encode, payload};
use crate::transfer::setback::Setback;

/// Elements take about this many times more in memory than in a payload.
const ELEMENT_GROWTH: u64 = 4;
/// How RESTORE refuses a payload's RDB version, and its content.
const TOO_NEW: &str = "ERR DUMP payload";
const BAD_DATA: &str = "ERR Bad data";

impl Writer {
    /// Writes values of any size and encoding. The results are in their order.
    pub fn write(&mut self, writes: &mut [Write]) -> Result<Vec<Written>> {
        writes.iter_mut().for_each(|write| payload::restamp(&mut write.dump.payload));
        let mut results = vec![None; writes.len()];
        // A second round sends those whose encoding was refused in the first.
        for is_first_round in [true, false] {
            let (mut batch, mut sent) = (Batch::default(), Vec::new());
            for (position, write) in writes.iter().enumerate() {
                if results[position].is_some() {
                    continue;
                }
                results[position] = self.prepare(write, &mut batch)?;
                sent.extend(results[position].is_none().then_some(position));
            }
            if sent.is_empty() {
                break;
            }
            self.limits.require_room_to_write(batch.as_bytes().len() as u64)?;
            for (position, reply) in sent.into_iter().zip(self.router.run(batch)?) {
                let payload = &writes[position].dump.payload;
                results[position] = match reply {
                    Err(error) if is_first_round && is_foreign(payload, &error) => {
                        self.too_new.extend(payload.first());
                        None
                    }
                    reply => Some(judge(payload, reply)?),
                };
            }
        }
        Ok(results.into_iter().flatten().collect())
    }

    /// Adds a value's RESTORE to the batch. One that cannot go in a batch is written now, and its result given.
    fn prepare(&mut self, write: &Write, batch: &mut Batch) -> Result<Option<Written>> {
        let original = &write.dump.payload;
        if self.exits_on_module_value && payload::is_of_module(original) {
            return Ok(Some(Written::Refused(
                "its type needs a module, and the cluster has none".to_owned(),
            )));
        }
        let is_shifted = self.shift != 0 && decode::may_have_field_ttls(original);
        let payload = match is_shifted || original.first().is_some_and(|kind| self.too_new.contains(kind)) {
            _ if !self.is_small(original) => None,
            true => self.in_plain_encoding(original).filter(|plain| self.is_small(plain)).map(Cow::Owned),
            false => Some(Cow::Borrowed(&original[..])),
        };
        let Some(payload) = payload else { return self.write_alone(write).map(Some) };
        self.push_restore(batch, write, &payload);
        Ok(None)
    }

    fn is_small(&self, payload: &[u8]) -> bool {
        let (bytes, kind) = (payload.len() as u64, decode::type_of(payload));
        let growth = if kind.is_some_and(KeyType::is_flat) { 1 } else { ELEMENT_GROWTH };
        self.size_limits.accept(bytes) && stall_of(bytes * growth, kind) <= LONGEST_STALL
    }

    /// `None` for a value that has no plain encoding, or that the cluster cannot hold.
    fn in_plain_encoding(&self, payload: &[u8]) -> Option<Vec<u8>> {
        let (mut decoder, mut elements) = (Decoder::open(payload).ok()??, Vec::new());
        while let Some(page) = decoder.next_page().ok()? {
            elements.extend(page);
        }
        self.require_field_ttls_fit(&elements).ok()?;
        for element in &mut elements {
            if let Element::Field { expires_at: Some(time), .. } = element {
                *time = time.saturating_add(self.shift);
            }
        }
        let product = self.servers.first().map_or(Product::Redis, Capabilities::product);
        encode::value(decoder.outline.kind, &elements, product)
    }

    fn push_restore(&self, batch: &mut Batch, Write { key, dump, replace }: &Write, payload: &[u8]) {
        let is_absolute = self.has(Capability::AbsoluteTtl);
        let expires_at = dump.marks.expires_at.map(|time| time.saturating_add(self.shift));
        // A lifetime of 0 would mean none.
        let lifetime = expires_at
            .map_or(0, |time| if is_absolute { time } else { time.saturating_sub(self.clock.now()) }.max(1));
        let usage = dump.marks.usage.filter(|_| is_absolute).map(|usage| match usage {
            Usage::IdleSeconds(seconds) => (&b"IDLETIME"[..], seconds.min(u32::MAX.into())),
            Usage::Frequency(count) => (&b"FREQ"[..], count.into()),
        });
        let (mut digits, mut usage_digits) = (itoa::Buffer::new(), itoa::Buffer::new());
        let mut words = Vec::with_capacity(6);
        words.extend([digits.format(lifetime).as_bytes(), payload]);
        words.extend(replace.then_some(&b"REPLACE"[..]));
        words.extend((is_absolute && expires_at.is_some()).then_some(&b"ABSTTL"[..]));
        if let Some((option, amount)) = usage {
            words.extend([option, usage_digits.format(amount).as_bytes()]);
        }
        batch.push("RESTORE", key, &words);
    }

    /// Builds a value in pieces. Where that cannot be done, a RESTORE of its own may still take it.
    fn write_alone(&mut self, write: &Write) -> Result<Written> {
        let mut why = None;
        for _ in 0..MOST_REBUILDS {
            match self.rebuild(write) {
                Ok(Some(written)) => return Ok(written),
                Ok(None) | Err(Setback::Changed) => {}
                Err(Setback::Fatal(problem)) => return Err(problem),
                Err(Setback::Lost(text)) => {
                    why = Some(text);
                    continue;
                }
                Err(Setback::Denied(error)) => why = Some(format!("it must be built in pieces. {error}")),
                Err(Setback::Unfit(text)) => why = Some(text),
            }
            break;
        }
        Ok(match (self.restore_alone(write)?, why) {
            (Written::Refused(_) | Written::Unreadable(_), Some(why)) => Written::Refused(why),
            (written, _) => written,
        })
    }

    /// `None` for an encoding that we cannot read.
    fn rebuild(&mut self, Write { key, dump, replace }: &Write) -> Result<Option<Written>, Setback> {
        let damaged = |error: RdbError| Setback::Unfit(error.damage.to_string());
        let Some(mut decoder) = Decoder::open(&dump.payload).map_err(damaged)? else { return Ok(None) };
        decoder.string_length().map_or(Ok(()), |length| self.size_limits.require_string_fits(length))?;
        let mut rebuild = Rebuild::begin(self, key, decoder.outline.clone())?;
        while let Some(page) = decoder.next_page().map_err(damaged)? {
            rebuild.add(&page)?;
        }
        rebuild.publish(dump.marks, *replace).map(Some)
    }

    fn restore_alone(&mut self, write: &Write) -> Result<Written> {
        let bytes = write.dump.payload.len() as u64;
        if let Err(Setback::Unfit(why)) = self.size_limits.require_below("its dump", bytes) {
            return Ok(Written::Refused(why));
        }
        self.limits.require_room_to_write(bytes)?;
        let mut batch = Batch::of_single_writes();
        batch.is_sent_once = !self.size_limits.accept(bytes);
        self.push_restore(&mut batch, write, &write.dump.payload);
        let replies = self.router.run(batch);
        replies.and_then(|mut replies| judge(&write.dump.payload, replies.swap_remove(0))).or_else(|error| {
            self.size_limits.explain(bytes, &error).map(Written::Refused).ok_or_else(|| error.into())
        })
    }
}

/// Reads the reply to a RESTORE. A refusal that is not about this one key is an error.
fn judge(payload: &[u8], reply: Reply) -> Result<Written, NodeError> {
    let Err(error) = reply else { return Ok(Written::Stored) };
    let why = match error.refusal().unwrap_or_default() {
        text if text.starts_with("BUSYKEY") => return Ok(Written::Busy),
        text if text.starts_with("CLUSTERDOWN Hash slot not served") || error.is_off_limits() => {
            return Ok(Written::Refused(error.to_string()));
        }
        text if text.starts_with(TOO_NEW) => {
            match first_rdb_readers(payload::version(payload).unwrap_or(0)) {
                readers if readers.is_empty() => format!("its encoding is too new for {}", error.address),
                readers => format!("its encoding needs {readers}, which {} does not run", error.address),
            }
        }
        text if text.starts_with(BAD_DATA) && decode::type_of(payload).is_some() => {
            format!("its value may be damaged. {error}")
        }
        text if text.starts_with(BAD_DATA) => format!("its type may need a module. {error}"),
        _ => return Err(error),
    };
    Ok(if decode::type_of(payload).is_some() { Written::Refused(why) } else { Written::Unreadable(why) })
}

/// Whether a refused payload is in an encoding that the cluster lacks and we can read. A server that tries any
/// version calls the other product's encodings bad data; of a shared encoding, that means damage.
fn is_foreign(payload: &[u8], error: &NodeError) -> bool {
    let text = error.refusal().unwrap_or_default();
    let is_shared =
        |version| [Product::Redis, Product::Valkey].iter().all(|product| product.may_read_rdb(version));
    decode::type_of(payload).is_some()
        && (text.starts_with(TOO_NEW)
            || (text.starts_with(BAD_DATA) && !payload::version(payload).is_some_and(is_shared)))
}
