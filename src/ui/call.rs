//! The lines of `call`: replies raw as redis-cli prints them, or as Ruby shows its values.

use redis::Value;
use serde_json::json;

use super::{Ui, json};
use crate::error::NodeError;
use crate::net::{Secret, error_text};
use crate::topology::Address;

/// The word after one of these is a password.
const BEFORE_PASSWORD: [&str; 6] =
    ["requirepass", "masterauth", "primaryauth", "auth", "tls-key-file-pass", "tls-client-key-file-pass"];

impl Ui {
    pub fn calling(&mut self, words: &[Vec<u8>], password: Option<&Secret>) {
        let mut shown = without_passwords(words, password);
        self.record_more("replies", []);
        if let Some(name) = shown.first_mut().filter(|_| self.is_trib()) {
            name.make_ascii_uppercase();
        }
        self.data(&[b">>> Calling ", &shown.join(&b' ')[..], b"\n"].concat());
    }

    pub fn reply(&mut self, node: &Address, reply: &Result<Value, NodeError>) {
        self.record_more(
            "replies",
            [match reply {
                Ok(Value::ServerError(error)) => {
                    json!({ "address": node.to_string(), "ok": false, "error": error_text(error) })
                }
                Ok(value) => json!({ "address": node.to_string(), "ok": true, "reply": json::reply(value) }),
                Err(error) => json!({ "address": node.to_string(), "ok": false, "error": error.to_string() }),
            }],
        );
        let text = match reply {
            Ok(value) if self.is_trib() => as_ruby(value),
            Ok(value) => as_raw(value),
            Err(error) => {
                self.tip(format!("{error}."));
                b"Failed!".to_vec()
            }
        };
        self.data(&[format!("{node}: ").as_bytes(), &text, b"\n"].concat());
    }

    pub fn would_call(&mut self, node: &Address) {
        self.record_more("replies", [json!({ "address": node.to_string() })]);
        self.say(format!("{node}: (not called)"));
    }
}

fn without_passwords(words: &[Vec<u8>], password: Option<&Secret>) -> Vec<Vec<u8>> {
    let is = |position: Option<usize>, name: &str| {
        position.and_then(|at| words.get(at)).is_some_and(|word| word.eq_ignore_ascii_case(name.as_bytes()))
    };
    let takes_logins =
        ["auth", "hello", "config", "migrate"].iter().any(|name| is(Some(0), name)) && !is(Some(1), "get");
    let is_secret = |position: usize, word: &[u8]| {
        let follows = |distance, names: &[&str]| {
            takes_logins && names.iter().any(|name| is(position.checked_sub(distance), name))
        };
        password.is_some_and(|password| position > 0 && password.expose() == word)
            || follows(1, &BEFORE_PASSWORD)
            || follows(2, &["auth", "auth2"])
            || (is(Some(0), "acl") && matches!(word.first(), Some(b'>' | b'<')))
    };
    words
        .iter()
        .enumerate()
        .map(|(position, word)| if is_secret(position, word) { b"***".to_vec() } else { word.clone() })
        .collect()
}

fn as_raw(value: &Value) -> Vec<u8> {
    match value {
        Value::Array(elements) => elements.iter().map(as_raw).collect::<Vec<_>>().join(&b'\n'),
        Value::ServerError(error) => format!("{}\n", error_text(error)).into_bytes(),
        Value::BulkString(bytes) => bytes.clone(),
        Value::SimpleString(text) => text.clone().into_bytes(),
        Value::Int(number) => number.to_string().into_bytes(),
        Value::Okay => b"OK".to_vec(),
        _ => Vec::new(),
    }
}

fn as_ruby(value: &Value) -> Vec<u8> {
    match value {
        Value::Array(_) => inspect(value).into_bytes(),
        Value::ServerError(error) => error_text(error).trim_end().into(),
        _ => as_raw(value),
    }
}

fn inspect(value: &Value) -> String {
    match value {
        Value::Array(elements) => format!("[{}]", super::join(elements.iter().map(inspect), ", ")),
        Value::Nil => "nil".to_owned(),
        Value::Int(number) => number.to_string(),
        Value::ServerError(error) => format!("#<Redis::CommandError: {}>", error_text(error)),
        _ => quote(&as_raw(value)),
    }
}

fn quote(bytes: &[u8]) -> String {
    let mut quoted = String::from('"');
    for chunk in bytes.utf8_chunks() {
        let mut characters = chunk.valid().chars().peekable();
        while let Some(character) = characters.next() {
            let letter = "\n\r\t\x07\x08\x0b\x0c\x1b\"\\"
                .find(character)
                .map(|position| &"nrtabvfe\"\\"[position..=position]);
            match letter {
                Some(letter) => quoted.extend(["\\", letter]),
                None if character == '#' && matches!(characters.peek(), Some('{' | '$' | '@')) => {
                    quoted.push_str("\\#")
                }
                None if character.is_control() => {
                    quoted.push_str(&format!("\\u{:04X}", u32::from(character)))
                }
                None => quoted.push(character),
            }
        }
        quoted.extend(chunk.invalid().iter().map(|byte| format!("\\x{byte:02X}")));
    }
    quoted + "\""
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_in_arrays_are_quoted_as_ruby_does() {
        assert_eq!(quote(b"a\"\n\0#{\xff \xc3\xa9"), r#""a\"\n\u0000\#{\xFF é""#);
    }

    #[test]
    fn the_banner_hides_passwords() {
        for (words, shown) in [
            ("config set requirepass new maxmemory 1", "config set requirepass *** maxmemory 1"),
            ("acl setuser ops on >new", "acl setuser ops on ***"),
            ("AUTH ops new", "AUTH *** ***"),
            ("echo ours", "echo ***"),
            ("set auth token", "set auth token"),
        ] {
            let words: Vec<Vec<u8>> = words.split(' ').map(Vec::from).collect();
            assert_eq!(without_passwords(&words, Some(&Secret::new("ours"))).join(&b' '), shown.as_bytes());
        }
    }
}
