//! The three ways in which a server packs many elements into one string. `None` means damage.

/// Takes a signed little-endian number of `width` bytes off the front.
fn signed(bytes: &mut &[u8], width: usize) -> Option<i64> {
    let mut wide = [0; 8];
    wide.get_mut(8usize.checked_sub(width)?..)?.copy_from_slice(bytes.split_off(..width)?);
    i64::from_le_bytes(wide).checked_shr(64 - 8 * width as u32)
}

fn unsigned(bytes: &mut &[u8], width: usize) -> Option<usize> {
    Some(bytes.split_off(..width)?.iter().rev().fold(0, |number, &byte| number << 8 | usize::from(byte)))
}

fn digits(number: i64) -> Vec<u8> {
    itoa::Buffer::new().format(number).into()
}

/// Reads the entries that follow a header. It has the size of the whole, `gap` other bytes, and a count.
fn entries(mut bytes: &[u8], gap: usize, entry: fn(&mut &[u8]) -> Option<Vec<u8>>) -> Option<Vec<Vec<u8>>> {
    const UNKNOWN_COUNT: usize = 0xffff;
    let size = bytes.len();
    let (stated_size, _, count) =
        (unsigned(&mut bytes, 4)?, bytes.split_off(..gap)?, unsigned(&mut bytes, 2)?);
    let mut entries = Vec::new();
    while bytes != [0xff] {
        entries.push(entry(&mut bytes)?);
    }
    (stated_size == size && [UNKNOWN_COUNT, entries.len()].contains(&count)).then_some(entries)
}

pub fn listpack(bytes: &[u8]) -> Option<Vec<Vec<u8>>> {
    entries(bytes, 0, |bytes| {
        let (before, first) = (bytes.len(), *bytes.split_off_first()?);
        let low = usize::from(first);
        let entry = match first {
            0x00..0x80 => digits(first.into()),
            0x80..0xc0 => bytes.split_off(..low & 0x3f)?.to_vec(),
            0xc0..0xe0 => digits((((low << 8 | unsigned(bytes, 1)?) as i16) << 3 >> 3).into()),
            0xe0..=0xf0 => {
                let length =
                    if first == 0xf0 { unsigned(bytes, 4)? } else { (low & 0xf) << 8 | unsigned(bytes, 1)? };
                bytes.split_off(..length)?.to_vec()
            }
            0xf1..=0xf3 => digits(signed(bytes, low - 0xef)?),
            0xf4 => digits(signed(bytes, 8)?),
            _ => return None,
        };
        // The entry's size follows, seven bits to a byte. Where it just fills them, some servers put a 0 first.
        let size_bytes = (before - bytes.len()).ilog2() as usize / 7 + 1 + usize::from(*bytes.first()? == 0);
        bytes.split_off(..size_bytes).map(|_| entry)
    })
}

pub fn ziplist(bytes: &[u8]) -> Option<Vec<Vec<u8>>> {
    entries(bytes, 4, |bytes| {
        // The size of the entry before.
        if *bytes.split_off_first()? == 0xfe {
            bytes.split_off(..4)?;
        }
        let length = match *bytes.split_off_first()? {
            short @ 0x00..0x40 => short.into(),
            high @ 0x40..0x80 => usize::from(high - 0x40) << 8 | unsigned(bytes, 1)?,
            0x80 => (unsigned(bytes, 4)? as u32).swap_bytes() as usize,
            small @ 0xf1..=0xfd => return Some(digits((small - 0xf1).into())),
            kind => {
                let (_, width) = [(0xfe, 1), (0xc0, 2), (0xf0, 3), (0xd0, 4), (0xe0, 8)]
                    .into_iter()
                    .find(|it| it.0 == kind)?;
                return signed(bytes, width).map(digits);
            }
        };
        bytes.split_off(..length).map(<[u8]>::to_vec)
    })
}

pub fn intset(mut bytes: &[u8]) -> Option<Vec<Vec<u8>>> {
    let (width, count) = (unsigned(&mut bytes, 4)?, unsigned(&mut bytes, 4)?);
    let members = (0..count).map(|_| signed(&mut bytes, width).map(digits)).collect::<Option<_>>()?;
    bytes.is_empty().then_some(members)
}
