//! Passes over one value of each RDB type.

use std::io::Read;

use super::input::{Input, RdbError};

const STREAM_ID_BYTES: u64 = 16;
const TIME_BYTES: u64 = 8;
const DOUBLE_BYTES: u64 = 8;
/// As a score's length, these stand for NaN and the infinities.
const SPECIAL_SCORES: u8 = 253;

/// Reads past a value. Returns the module's name if the type is a module's. `kind` must be one that the
/// file's product has.
pub fn skip<R: Read>(input: &mut Input<R>, kind: u8) -> Result<Option<String>, RdbError> {
    match kind {
        // A string, or a collection packed into one.
        0 | 9..=13 | 16 | 17 | 20 => input.skip_strings(1),
        // A list, a set, a list of ziplists.
        1 | 2 | 14 => input.repeat(|input| input.skip_strings(1)),
        // A sorted set with scores as text, and with binary ones.
        3 => input.repeat(|input| {
            input.skip_strings(1)?;
            let length = input.byte()?;
            input.skip(if length < SPECIAL_SCORES { length.into() } else { 0 })
        }),
        5 => input.repeat(|input| input.skip_strings(1).and_then(|()| input.skip(DOUBLE_BYTES))),
        // A hash.
        4 => input.repeat(|input| input.skip_strings(2)),
        7 => return skip_module(input).map(Some),
        // A list of listpacks and plain elements.
        18 => input.repeat(|input| input.skip_lengths(1).and_then(|()| input.skip_strings(1))),
        // Hashes with field TTLs: Valkey's, then Redis's two.
        22 => input.repeat(|input| input.skip_strings(2).and_then(|()| input.skip(TIME_BYTES))),
        24 => input
            .skip(TIME_BYTES)
            .and_then(|()| input.repeat(|input| input.skip_lengths(1).and_then(|()| input.skip_strings(2)))),
        25 => input.skip(TIME_BYTES).and_then(|()| input.skip_strings(1)),
        15 => skip_stream(input, 1),
        19 => skip_stream(input, 2),
        21 => skip_stream(input, 3),
        26 => skip_stream(input, 4),
        27 => skip_stream(input, 5),
        28 => skip_array(input),
        _ => Err(input.invalid("a value's type")),
    }
    .map(|()| None)
}

/// Reads past a stream. Each generation of the format adds fields to the one before.
fn skip_stream<R: Read>(input: &mut Input<R>, generation: u8) -> Result<(), RdbError> {
    let skip_ids = |input: &mut Input<R>| input.repeat(|input| input.skip(STREAM_ID_BYTES));
    input.repeat(|input| input.skip_strings(2))?;
    // The length and last ID; then the first ID, the highest deleted one and the count of all entries.
    input.skip_lengths(if generation >= 2 { 8 } else { 3 })?;
    input.repeat(|group| {
        group.skip_strings(1)?;
        group.skip_lengths(if generation >= 2 { 3 } else { 2 })?;
        group.repeat(|pending| {
            pending.skip(STREAM_ID_BYTES + TIME_BYTES).and_then(|()| pending.skip_lengths(1))
        })?;
        group.repeat(|consumer| {
            consumer.skip_strings(1)?;
            consumer.skip(if generation >= 3 { 2 * TIME_BYTES } else { TIME_BYTES })?;
            skip_ids(consumer)
        })?;
        // Entries that were handed back.
        if generation >= 5 { skip_ids(group) } else { Ok(()) }
    })?;
    if generation >= 4 {
        // Idempotent producers: two settings, each producer's recent messages, two counters.
        input.skip_lengths(2)?;
        input.repeat(|producer| {
            producer.skip_strings(1)?;
            producer.repeat(|message| message.skip_strings(1).and_then(|()| message.skip_lengths(2)))
        })?;
        input.skip_lengths(2)?;
    }
    Ok(())
}

fn skip_array<R: Read>(input: &mut Input<R>) -> Result<(), RdbError> {
    let (count, has_cursor) = (input.length()?, input.length()? != 0);
    input.skip_lengths(has_cursor.into())?;
    (0..count).try_for_each(|_| match (input.length()?, input.length()?) {
        (_, 0 | 3) => input.skip_strings(1),
        (_, 1 | 2) => input.skip(DOUBLE_BYTES),
        _ => Err(input.invalid("an array")),
    })
}

/// Reads past a module's value. Returns the name of the module's type.
pub fn skip_module<R: Read>(input: &mut Input<R>) -> Result<String, RdbError> {
    const LETTERS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    let id = input.length()?;
    skip_module_fields(input)?;
    // Nine letters of six bits, above ten bits of version.
    Ok((0..9).rev().map(|letter| char::from(LETTERS[(id >> (10 + 6 * letter) & 63) as usize])).collect())
}

fn skip_module_fields<R: Read>(input: &mut Input<R>) -> Result<(), RdbError> {
    loop {
        match input.length()? {
            0 => return Ok(()),
            1 | 2 => input.skip_lengths(1)?,
            3 => input.skip(DOUBLE_BYTES / 2)?,
            4 => input.skip(DOUBLE_BYTES)?,
            5 => input.skip_strings(1)?,
            _ => return Err(input.invalid("a module's value")),
        }
    }
}

pub fn skip_key_meta<R: Read>(input: &mut Input<R>) -> Result<(), RdbError> {
    const CLASS_BYTES: u64 = 4;
    input.repeat(|input| input.skip(CLASS_BYTES).and_then(|()| skip_module_fields(input)))
}
