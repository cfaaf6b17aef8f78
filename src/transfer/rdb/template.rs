//! Redis 8.10 stores the field names of alike hashes once in a file. A payload must carry its own.

use std::collections::HashMap;
use std::io::Read;

use super::input::{Input, RdbError};

const PACKED_WITH_NAMES: u8 = 29;
const PACKED_BY_REFERENCE: u8 = 30;
const LISTED_WITH_NAMES: u8 = 31;
const LISTED_BY_REFERENCE: u8 = 32;
/// The names follow as a count and that many strings, which is how the file has them.
const NAMES_AS_STRINGS: u8 = 1;
const LISTPACK_HEADER: usize = 6;

pub fn refers_to_one(kind: u8) -> bool {
    matches!(kind, PACKED_BY_REFERENCE | LISTED_BY_REFERENCE)
}

/// Each one's number of fields, and its names as they are encoded.
#[derive(Default)]
pub struct Templates(HashMap<u64, (u64, Vec<u8>)>);

impl Templates {
    pub fn define<R: Read>(&mut self, input: &mut Input<R>) -> Result<(), RdbError> {
        let (id, mut names) = (input.length()?, Vec::new());
        let count = input.keeping(Some(&mut names), |input| {
            input.length().and_then(|count| input.skip_strings(count).map(|()| count))
        })?;
        self.0.insert(id, (count, names));
        Ok(())
    }

    /// Appends the value in the form that DUMP gives it.
    pub fn expand<R: Read>(&self, input: &mut Input<R>, kind: u8, out: &mut Vec<u8>) -> Result<(), RdbError> {
        let mut packed = Vec::new();
        let id = match kind {
            PACKED_BY_REFERENCE => first_integer(&input.keeping(Some(&mut packed), Input::string)?),
            _ => Some(input.length()?),
        };
        let (count, names) =
            id.and_then(|id| self.0.get(&id)).ok_or_else(|| input.invalid("a hash's template"))?;
        out.extend([
            if kind == PACKED_BY_REFERENCE { PACKED_WITH_NAMES } else { LISTED_WITH_NAMES },
            NAMES_AS_STRINGS,
        ]);
        out.extend(names.iter().chain(&packed));
        input.keeping(Some(out), |input| {
            input.skip_strings(if kind == PACKED_BY_REFERENCE { 0 } else { *count })
        })
    }
}

/// A listpack's first entry, if it is a number from 0 up.
fn first_integer(listpack: &[u8]) -> Option<u64> {
    let (&first, rest) = listpack.get(LISTPACK_HEADER..)?.split_first()?;
    let little_endian =
        |bytes| Some(rest.get(..bytes)?.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte)));
    match first {
        0x00..0x80 => Some(first.into()),
        0xc0..0xd0 => Some(u64::from(first - 0xc0) << 8 | little_endian(1)?),
        0xf1..=0xf3 => little_endian(usize::from(first - 0xf1) + 2),
        0xf4 => little_endian(8),
        _ => None,
    }
}
