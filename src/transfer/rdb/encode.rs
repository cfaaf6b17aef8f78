//! Writes payloads in the plainest encodings, which every server reads.

use super::payload;
use crate::node::value::{Element, score_text};
use crate::topology::{KeyType, Product};

/// As a score's length, these stand for the infinities.
const INFINITY: u8 = 254;
const MINUS_INFINITY: u8 = 255;

fn push_length(out: &mut Vec<u8>, length: u64) {
    match u32::try_from(length) {
        Ok(short @ ..0x40) => out.push(short as u8),
        Ok(medium @ ..0x4000) => out.extend((0x4000 | medium as u16).to_be_bytes()),
        Ok(long) => out.extend([0x80].into_iter().chain(long.to_be_bytes())),
        Err(_) => out.extend([0x81].into_iter().chain(length.to_be_bytes())),
    }
}

fn push_string(out: &mut Vec<u8>, bytes: &[u8]) {
    push_length(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

fn sealed(mut out: Vec<u8>, product: Product) -> Option<Vec<u8>> {
    let version = product.oldest_rdb_version_with(*out.first()?)?;
    payload::seal(&mut out, version);
    Some(out)
}

pub fn string(bytes: &[u8]) -> Option<Vec<u8>> {
    let mut out = Vec::with_capacity(bytes.len() + 16);
    out.push(0);
    push_string(&mut out, bytes);
    sealed(out, Product::Redis)
}

/// `None` for a stream, and for a string in several pieces. Field TTLs are written as `product` has them.
pub fn value(kind: KeyType, elements: &[Element], product: Product) -> Option<Vec<u8>> {
    let earliest = elements.iter().filter_map(Element::expires_at).min();
    let mut out = match (kind, earliest, product) {
        (KeyType::String, ..) => {
            return if let [Element::Plain(text)] = elements { string(text) } else { None };
        }
        (KeyType::Stream, ..) => return None,
        (KeyType::List, ..) => vec![1],
        (KeyType::Set, ..) => vec![2],
        (KeyType::SortedSet, ..) => vec![3],
        (KeyType::Hash, None, _) => vec![4],
        (KeyType::Hash, Some(_), Product::Valkey) => vec![22],
        (KeyType::Hash, Some(time), Product::Redis) => [&[24][..], &time.to_le_bytes()].concat(),
    };
    push_length(&mut out, elements.len() as u64);
    for element in elements {
        match element {
            Element::Plain(bytes) => push_string(&mut out, bytes),
            Element::Scored { member, score } => {
                push_string(&mut out, member);
                match *score {
                    f64::INFINITY => out.push(INFINITY),
                    f64::NEG_INFINITY => out.push(MINUS_INFINITY),
                    // Such a short text has its length in one byte, as a score does.
                    score => push_string(&mut out, score_text(score).as_bytes()),
                }
            }
            Element::Field { name, value, expires_at } => {
                if let (Some(earliest), Product::Redis) = (earliest, product) {
                    push_length(
                        &mut out,
                        expires_at.map_or(0, |time| time.abs_diff(earliest).saturating_add(1)),
                    );
                }
                push_string(&mut out, name);
                push_string(&mut out, value);
                if earliest.is_some() && product == Product::Valkey {
                    out.extend(expires_at.unwrap_or(-1).to_le_bytes());
                }
            }
            Element::Entry { .. } => return None,
        }
    }
    sealed(out, product)
}
