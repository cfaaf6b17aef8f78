//! Keys: their names, which may be any bytes, and their types.

/// A key's name as text: as it is if it is printable, with escapes if not.
pub fn key_text(key: &[u8]) -> String {
    match std::str::from_utf8(key) {
        Ok(text) if !text.contains(char::is_control) => text.to_owned(),
        _ => key.escape_ascii().to_string(),
    }
}

/// The types that ordinary commands can read and build in pieces.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum KeyType {
    String,
    List,
    Set,
    SortedSet,
    Hash,
    Stream,
}

impl KeyType {
    /// Reads what TYPE answers. `None` for any other type, such as a module's.
    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "string" => Self::String,
            "list" => Self::List,
            "set" => Self::Set,
            "zset" => Self::SortedSet,
            "hash" => Self::Hash,
            "stream" => Self::Stream,
            _ => return None,
        })
    }

    pub fn length_command(self) -> &'static str {
        match self {
            Self::String => "STRLEN",
            Self::List => "LLEN",
            Self::Set => "SCARD",
            Self::SortedSet => "ZCARD",
            Self::Hash => "HLEN",
            Self::Stream => "XLEN",
        }
    }

    /// The memory that a small element takes.
    pub fn least_element_bytes(self) -> u64 {
        match self {
            Self::String => 1,
            Self::List => 16,
            Self::Stream => 32,
            Self::Set | Self::Hash => 64,
            Self::SortedSet => 128,
        }
    }

    /// Whether it is dumped and restored in blocks, which is quicker than element by element.
    pub fn is_flat(self) -> bool {
        matches!(self, Self::String | Self::List | Self::Stream)
    }
}
