//! A stream's encoding. Each generation of it adds fields to the one before.

use std::io::Read;

use super::input::{Input, RdbError, TIME_BYTES};
use super::packed;
use crate::node::value::{Element, Group, Idempotence, PendingEntry, StreamId, StreamState, parse};

/// An entry's flags.
const IS_DELETED: i64 = 1;
const HAS_NODES_NAMES: i64 = 2;

/// `None` for an RDB type that is no stream.
pub fn generation(encoding: u8) -> Option<usize> {
    [15, 19, 21, 26, 27].iter().position(|&known| known == encoding).map(|position| position + 1)
}

/// Reads past a stream's entries, and then all that follows them.
pub fn state<R: Read>(input: &mut Input<R>, generation: usize) -> Result<StreamState, RdbError> {
    input.repeat(|input| input.skip_strings(2))?;
    // The number of entries.
    input.skip_lengths(1)?;
    let mut state = StreamState { last_id: id_of_lengths(input)?, ..StreamState::default() };
    if generation >= 2 {
        let (_first, deleted) = (id_of_lengths(input)?, id_of_lengths(input)?);
        state.counters = Some((input.length()?, deleted));
    }
    input.repeat(|input| group(input, generation).map(|group| state.groups.push(group)))?;
    if generation >= 4 {
        // Idempotent producers: two settings, each producer's recent messages, two counters.
        let (seconds, most_messages, mut messages) = (input.length()?, input.length()?, 0);
        input.repeat(|producer| {
            producer.skip_strings(1)?;
            producer.repeat(|message| {
                messages += 1;
                message.skip_strings(1).and_then(|()| message.skip_lengths(2))
            })
        })?;
        input.skip_lengths(2)?;
        state.idempotence = Some(Idempotence { seconds, most_messages, messages });
    }
    Ok(state)
}

fn group<R: Read>(input: &mut Input<R>, generation: usize) -> Result<Group, RdbError> {
    let mut group = Group { name: input.name()?, last_delivered: id_of_lengths(input)?, ..Group::default() };
    input.hold(size_of::<Group>() + group.name.len())?;
    if generation >= 2 {
        group.entries_read = Some(input.length()?).filter(|&count| count != u64::MAX);
    }
    input.repeat(|input| {
        let (id, delivered_at) = (packed_id(input)?, i64::from_le_bytes(input.array()?));
        input.hold(size_of::<PendingEntry>())?;
        group.pending.push(PendingEntry {
            id,
            consumer: Vec::new(),
            delivered_at,
            deliveries: input.length()?,
        });
        Ok(())
    })?;
    input.repeat(|input| {
        let name = input.name()?;
        input.hold(size_of::<PendingEntry>() + name.len())?;
        input.skip(if generation >= 3 { 2 * TIME_BYTES } else { TIME_BYTES })?;
        input.repeat(|input| {
            let id = packed_id(input)?;
            input.hold(name.len())?;
            if let Ok(position) = group.pending.binary_search_by_key(&id, |entry| entry.id) {
                group.pending[position].consumer.clone_from(&name);
            }
            Ok(())
        })?;
        group.consumers.insert(name);
        Ok(())
    })?;
    if generation >= 5 {
        // Entries that were handed back, which are the pending ones that no consumer has.
        input.repeat(|input| packed_id(input).map(drop))?;
    }
    Ok(group)
}

fn id_of_lengths<R: Read>(input: &mut Input<R>) -> Result<StreamId, RdbError> {
    Ok(StreamId::new(input.length()?, input.length()?))
}

fn packed_id<R: Read>(input: &mut Input<R>) -> Result<StreamId, RdbError> {
    input.array().map(|bytes| StreamId(u128::from_be_bytes(bytes)))
}

/// The entries of one node, whose IDs count from `base`. `None` if it is damaged, or if the names that its entries share
/// would take more memory than `fits`.
pub fn entries(base: &[u8], node: &[u8], fits: impl Fn(u64) -> bool) -> Option<Vec<Element>> {
    let (milliseconds, sequence) = StreamId(u128::from_be_bytes(base.try_into().ok()?)).parts();
    let mut words = packed::listpack(node)?.into_iter();
    let number = |words: &mut std::vec::IntoIter<Vec<u8>>| parse::<i64>(&words.next()?);
    let (count, _deleted, name_count) = (number(&mut words)?, number(&mut words)?, number(&mut words)?);
    let names: Vec<Vec<u8>> = (0..name_count).map(|_| words.next()).collect::<Option<_>>()?;
    // A 0 ends the names.
    words.next()?;
    let (mut entries, name_bytes) = (Vec::new(), names.iter().map(Vec::len).sum::<usize>() as u64);
    while words.len() > 0 {
        fits(name_bytes.saturating_mul(entries.len() as u64)).then_some(())?;
        let flags = number(&mut words)?;
        let id = StreamId::new(
            milliseconds.wrapping_add_signed(number(&mut words)?),
            sequence.wrapping_add_signed(number(&mut words)?),
        );
        let entry = match flags & HAS_NODES_NAMES {
            0 => (0..number(&mut words)?.checked_mul(2)?).map(|_| words.next()).collect::<Option<_>>()?,
            _ => names.iter().flat_map(|name| [Some(name.clone()), words.next()]).collect::<Option<_>>()?,
        };
        // Its number of words, for reading backwards.
        words.next()?;
        entries.extend((flags & IS_DELETED == 0).then_some(Element::Entry { id, words: entry }));
    }
    (i64::try_from(entries.len()) == Ok(count)).then_some(entries)
}
