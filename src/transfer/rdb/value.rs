//! Passes over one value of each RDB type.

use std::io::Read;

use super::input::{Input, RdbError, TIME_BYTES};
use super::stream;

const DOUBLE_BYTES: u64 = 8;

/// Reads past a value. Returns the module's name if the type is a module's. `kind` must be one that the
/// file's product has.
pub fn skip<R: Read>(input: &mut Input<R>, kind: u8) -> Result<Option<String>, RdbError> {
    match kind {
        // A string, or a collection packed into one.
        0 | 9..=13 | 16 | 17 | 20 => input.skip_strings(1),
        // A list, a set, a list of ziplists.
        1 | 2 | 14 => input.repeat(|input| input.skip_strings(1)),
        // A sorted set with scores as text, and with binary ones.
        3 => input.repeat(|input| input.skip_strings(1).and_then(|()| input.score_as_text().map(drop))),
        5 => input.repeat(|input| input.skip_strings(1).and_then(|()| input.skip(DOUBLE_BYTES))),
        // A hash.
        4 => input.repeat(|input| input.skip_strings(2)),
        7 => return skip_module(input).map(|(module, _)| Some(module)),
        // A list of listpacks and plain elements.
        18 => input.repeat(|input| input.skip_lengths(1).and_then(|()| input.skip_strings(1))),
        // Hashes with field TTLs: Valkey's, then Redis's two.
        22 => input.repeat(|input| input.skip_strings(2).and_then(|()| input.skip(TIME_BYTES))),
        24 => input
            .skip(TIME_BYTES)
            .and_then(|()| input.repeat(|input| input.skip_lengths(1).and_then(|()| input.skip_strings(2)))),
        25 => input.skip(TIME_BYTES).and_then(|()| input.skip_strings(1)),
        28 => skip_array(input),
        _ => match stream::generation(kind) {
            Some(generation) => stream::state(input, generation).map(drop),
            None => Err(input.invalid("a value's type")),
        },
    }
    .map(|()| None)
}

fn skip_array<R: Read>(input: &mut Input<R>) -> Result<(), RdbError> {
    let (count, has_cursor) = (input.count()?, input.length()? != 0);
    input.skip_lengths(has_cursor.into())?;
    (0..count).try_for_each(|_| match (input.length()?, input.length()?) {
        (_, 0 | 3) => input.skip_strings(1),
        (_, 1 | 2) => input.skip(DOUBLE_BYTES),
        _ => Err(input.invalid("an array")),
    })
}

/// Reads past a module's value. Returns the name of the module's type, and whether the value has any text.
pub fn skip_module<R: Read>(input: &mut Input<R>) -> Result<(String, bool), RdbError> {
    const LETTERS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    let id = input.length()?;
    let has_text = skip_module_fields(input)?;
    // Nine letters of six bits, above ten bits of version.
    Ok((
        (0..9).rev().map(|letter| char::from(LETTERS[(id >> (10 + 6 * letter) & 63) as usize])).collect(),
        has_text,
    ))
}

fn skip_module_fields<R: Read>(input: &mut Input<R>) -> Result<bool, RdbError> {
    let mut has_text = false;
    loop {
        match input.length()? {
            0 => return Ok(has_text),
            1 | 2 => input.skip_lengths(1)?,
            3 => input.skip(DOUBLE_BYTES / 2)?,
            4 => input.skip(DOUBLE_BYTES)?,
            5 => input.skip_strings(1).map(|()| has_text = true)?,
            _ => return Err(input.invalid("a module's value")),
        }
    }
}

pub fn skip_key_meta<R: Read>(input: &mut Input<R>) -> Result<(), RdbError> {
    const CLASS_BYTES: u64 = 4;
    input.repeat(|input| input.skip(CLASS_BYTES).and_then(|()| skip_module_fields(input).map(drop)))
}
