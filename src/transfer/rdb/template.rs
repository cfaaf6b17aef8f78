//! Redis 8.10 stores the field names of alike hashes once in a file. A payload must carry its own.

use std::collections::HashMap;
use std::io::Read;

use super::input::{Input, RdbError};
use super::packed;
use crate::node::value::{Element, parse};

const PACKED_WITH_NAMES: u8 = 29;
const PACKED_BY_REFERENCE: u8 = 30;
const LISTED_WITH_NAMES: u8 = 31;
const LISTED_BY_REFERENCE: u8 = 32;
/// The names follow as a count and that many strings, which is how the file has them.
const NAMES_AS_STRINGS: u8 = 1;
const NAMES_AS_LISTPACK: u8 = 0;

pub fn refers_to_one(kind: u8) -> bool {
    matches!(kind, PACKED_BY_REFERENCE | LISTED_BY_REFERENCE)
}

/// What keeping a template takes besides its names.
const OVERHEAD_BYTES: u64 = 128;

#[derive(Default)]
pub struct Templates {
    /// Each one's number of fields, and its names as they are encoded.
    by_id: HashMap<u64, (u64, Vec<u8>)>,
    bytes: u64,
}

impl Templates {
    pub fn define<R: Read>(&mut self, input: &mut Input<R>) -> Result<(), RdbError> {
        let (id, mut names) = (input.length()?, Vec::new());
        let count = input.keeping(Some(&mut names), |input| {
            input.length().and_then(|count| input.skip_strings(count).map(|()| count))
        })?;
        self.bytes += names.len() as u64 + OVERHEAD_BYTES;
        self.by_id.insert(id, (count, names));
        input.require_fit("the table of hash templates", self.bytes)
    }

    /// Appends the value in the form that DUMP gives it.
    pub fn expand<R: Read>(&self, input: &mut Input<R>, kind: u8, out: &mut Vec<u8>) -> Result<(), RdbError> {
        let mut packed = Vec::new();
        let id = match kind {
            PACKED_BY_REFERENCE => packed::listpack(&input.keeping(Some(&mut packed), Input::packed_string)?)
                .and_then(|words| parse(words.first()?)),
            _ => Some(input.length()?),
        };
        let (count, names) =
            id.and_then(|id| self.by_id.get(&id)).ok_or_else(|| input.invalid("a hash's template"))?;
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

/// The names and values, in turn, of a hash in the form that DUMP gives it. `None` if it is damaged.
pub fn names_and_values<R: Read>(input: &mut Input<R>, kind: u8) -> Result<Option<Vec<Vec<u8>>>, RdbError> {
    let strings = |input: &mut Input<R>, count: u64| {
        (0..count)
            .map(|_| {
                input.string().and_then(|word| input.hold(size_of::<Element>() + word.len()).map(|()| word))
            })
            .collect::<Result<Vec<_>, _>>()
    };
    let names = match input.byte()? {
        NAMES_AS_LISTPACK => packed::listpack(&input.packed_string()?),
        NAMES_AS_STRINGS => Some(input.length().and_then(|count| strings(input, count))?),
        _ => None,
    };
    let Some(names) = names else { return Ok(None) };
    let values = match kind {
        // The template's number comes first.
        PACKED_WITH_NAMES => {
            packed::listpack(&input.packed_string()?).and_then(|words| Some(words.get(1..)?.to_vec()))
        }
        _ => Some(strings(input, names.len() as u64)?),
    };
    let values = values.filter(|values| values.len() == names.len());
    Ok(values.map(|values| names.into_iter().zip(values).flat_map(<[_; 2]>::from).collect()))
}
