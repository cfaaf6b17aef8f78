use std::fmt;
use std::str::FromStr;

pub const SLOT_COUNT: usize = 16384;

/// A hash slot, always below [`SLOT_COUNT`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(pub(super) u16);

impl Slot {
    pub const FIRST: Slot = Slot(0);
    pub const LAST: Slot = Slot(SLOT_COUNT as u16 - 1);

    pub fn new(number: usize) -> Option<Self> {
        (number < SLOT_COUNT).then_some(Self(number as u16))
    }

    pub fn of_key(key: &[u8]) -> Self {
        let hashed = hash_tag(key).unwrap_or(key);
        Self(crc16::State::<crc16::XMODEM>::calculate(hashed) % SLOT_COUNT as u16)
    }

    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// The bytes between the first `{` and the next `}`, unless there are none.
fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[key.iter().position(|&byte| byte == b'{')? + 1..];
    let tag = &rest[..rest.iter().position(|&byte| byte == b'}')?];
    (!tag.is_empty()).then_some(tag)
}

impl FromStr for Slot {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let slot = text.parse().ok().and_then(Self::new);
        slot.ok_or_else(|| format!("'{text}' is not a slot from 0 to {}", Slot::LAST))
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_hash_as_on_the_server() {
        assert_eq!(Slot::of_key(b"123456789"), Slot(12739));
        assert_eq!(Slot::of_key(b"{b}list"), Slot(3300));
        assert_eq!(Slot::of_key(b""), Slot(0));
    }

    #[test]
    fn only_the_first_non_empty_tag_counts() {
        assert_eq!(hash_tag(b"a{b}{c}"), Some(&b"b"[..]));
        assert_eq!(hash_tag(b"a{{b}}"), Some(&b"{b"[..]));
        assert_eq!(hash_tag(b"a{}{b}"), None);
        assert_eq!(hash_tag(b"a}b{"), None);
    }
}
