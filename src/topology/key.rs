//! Key names, which may be any bytes.

/// A key's name as text: as it is if it is printable, with escapes if not.
pub fn key_text(key: &[u8]) -> String {
    match std::str::from_utf8(key) {
        Ok(text) if !text.contains(char::is_control) => text.to_owned(),
        _ => key.escape_ascii().to_string(),
    }
}
