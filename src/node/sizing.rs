//! Finds how much memory keys take. The caller sends the commands, to one node or through a router.

use std::iter::Zip;
use std::vec::IntoIter;

use redis::{RedisWrite, ToRedisArgs, Value};

use super::Reply;
use crate::error::NodeError;
use crate::topology::KeyType;

/// How many elements MEMORY USAGE is to look at. By default it looks at five, and so misses a few large values
/// among many small ones.
const SAMPLES: u64 = 5000;
/// A smaller key is a string, is stored in one piece, or has no more elements than a server samples by default.
const LEAST_SAMPLED_BYTES: u64 = 400;
const LEAST_ELEMENT_BYTES: u64 = 48;
/// A server looks at this many elements in the time of one small command.
const ELEMENTS_PER_COMMAND: u64 = 20;

/// One command about a key.
#[derive(Clone, Copy)]
pub struct Question<'a> {
    pub key: &'a [u8],
    about: About,
}

#[derive(Clone, Copy)]
enum About {
    Memory,
    /// The memory again, from more of its elements.
    CloserLook {
        cost: u64,
    },
    Type,
    Length(KeyType),
}

/// Sends the questions, and gives their replies.
pub type Ask<'a> = &'a mut dyn FnMut(&[Question]) -> Result<Vec<Reply>, NodeError>;

/// Replies, each with the position of its key.
type Answers = Zip<IntoIter<usize>, IntoIter<Reply>>;

impl Question<'_> {
    /// What it costs, in small commands. `None` if it is one.
    pub fn cost(self) -> Option<u64> {
        if let About::CloserLook { cost } = self.about { Some(cost) } else { None }
    }

    pub fn with_words(self, send: impl FnOnce(&[&[u8]])) {
        match self.about {
            About::Memory => send(&[b"MEMORY", b"USAGE", self.key]),
            About::CloserLook { .. } => send(&[
                b"MEMORY",
                b"USAGE",
                self.key,
                b"SAMPLES",
                itoa::Buffer::new().format(SAMPLES).as_bytes(),
            ]),
            About::Type => send(&[b"TYPE", self.key]),
            About::Length(kind) => send(&[kind.length_command().as_bytes(), self.key]),
        }
    }
}

impl ToRedisArgs for Question<'_> {
    fn write_redis_args<W: ?Sized + RedisWrite>(&self, out: &mut W) {
        self.with_words(|words| words.iter().for_each(|word| out.write_arg(word)));
    }
}

/// Asks about those of the keys whose position has a question.
fn ask_some(keys: &[&[u8]], ask: Ask, about: impl Fn(usize) -> Option<About>) -> Result<Answers, NodeError> {
    let question = |(position, &key)| Some((position, Question { key, about: about(position)? }));
    let (positions, questions): (Vec<_>, Vec<_>) = keys.iter().enumerate().filter_map(question).unzip();
    Ok(positions.into_iter().zip(ask(&questions)?))
}

/// Each key's size by MEMORY USAGE: 0 for a missing key, and `None` where the command is refused.
pub fn by_memory(keys: &[&[u8]], ask: Ask) -> Result<Vec<Option<u64>>, NodeError> {
    let first = ask_some(keys, ask, |_| Some(About::Memory))?.map(|(_, reply)| size_in(reply));
    let mut sizes = first.collect::<Result<Vec<_>, _>>()?;
    let closer_look =
        |position: usize| Some(About::CloserLook { cost: cost_of_closer_look(sizes[position]?)? });
    for (position, reply) in ask_some(keys, ask, closer_look)? {
        sizes[position] = size_in(reply)?.or(sizes[position]);
    }
    Ok(sizes)
}

/// Each key's size by its length, and whether any command was refused. It is exact for strings. For the other types,
/// it takes the elements to be small. `None` for a key whose length is not known.
pub fn by_length(keys: &[&[u8]], ask: Ask) -> Result<(Vec<Option<u64>>, bool), NodeError> {
    let types = Vec::from_iter(ask_some(keys, ask, |_| Some(About::Type))?.map(|(_, reply)| reply));
    let mut is_refused = types.iter().any(|reply| reply.as_ref().is_err_and(NodeError::is_denied));
    let (kinds, mut sizes) = (Vec::from_iter(types.into_iter().map(type_in)), vec![None; keys.len()]);
    for (position, reply) in ask_some(keys, ask, |position| kinds[position].map(About::Length))? {
        let known = size_in(reply)?.zip(kinds[position]);
        sizes[position] = known.map(|(length, kind)| length.saturating_mul(kind.least_element_bytes()));
        is_refused |= known.is_none();
    }
    Ok((sizes, is_refused))
}

/// What it costs, in small commands, to size a key again from [`SAMPLES`] elements. `None` if its size in
/// `bytes` needs no second look.
fn cost_of_closer_look(bytes: u64) -> Option<u64> {
    let elements = (bytes / LEAST_ELEMENT_BYTES).min(SAMPLES);
    (bytes >= LEAST_SAMPLED_BYTES).then(|| 1 + elements.div_ceil(ELEMENTS_PER_COMMAND))
}

/// The number in a reply to MEMORY USAGE or the like: 0 for a key that has gone, and `None` if the command is refused.
pub fn size_in(reply: Reply) -> Result<Option<u64>, NodeError> {
    match reply {
        Ok(Value::Int(bytes)) => Ok(Some(bytes.unsigned_abs())),
        Err(error) if error.is_denied() => Ok(None),
        Err(error) if error.is_transient() => Err(error),
        _ => Ok(Some(0)),
    }
}

/// The type in a reply to TYPE. `None` for a key that is missing or of another type, and if the command is refused.
pub fn type_in(reply: Reply) -> Option<KeyType> {
    KeyType::named(&redis::from_redis_value::<String>(reply.ok()?).ok()?)
}
