//! Addresses as people type and paste them, brought to one word each.

use std::ffi::OsString;

use super::connection::Uri;

pub struct Operands {
    pub words: Vec<OsString>,
    /// An address that was written as a URI also gives the login and TLS.
    pub uri: Option<OsString>,
}

/// The addresses are the operands whose value name ends in `ADDR`. They come first.
pub fn tidy(command: &clap::Command, mut words: Vec<OsString>) -> Operands {
    let is_address = |operand: &&clap::Arg| {
        operand.get_value_names().unwrap_or_default().iter().any(|name| name.ends_with("ADDR"))
    };
    let addresses: Vec<_> = command.get_positionals().filter(is_address).collect();
    let is_list = addresses.iter().any(|operand| matches!(operand.get_action(), clap::ArgAction::Append));
    if is_list {
        words = words.iter().flat_map(|word| split_list(&word.to_string_lossy())).collect();
    } else if let [host, port, ..] = &words[..]
        && let (Some(host), Some(port)) = (host.to_str(), port.to_str())
        && is_host_then_port(host, port.trim())
    {
        words.splice(..2, [format!("{host}:{}", port.trim()).into()]);
    }

    let addresses = if is_list { words.len() } else { addresses.len() };
    let mut uri = None;
    for word in words.iter_mut().take(addresses) {
        if let Some(parsed) = word.to_str().and_then(|text| text.parse::<Uri>().ok()) {
            let whole = std::mem::replace(word, parsed.endpoint.into());
            uri = uri.or((parsed.is_tls || parsed.password.is_some()).then_some(whole));
        }
    }
    Operands { words, uri }
}

fn is_host_then_port(host: &str, port: &str) -> bool {
    let is_bare_host =
        !host.contains(':') || host.trim_matches(['[', ']']).parse::<std::net::Ipv6Addr>().is_ok();
    is_bare_host && !port.is_empty() && port.bytes().all(|digit| digit.is_ascii_digit())
}

/// A quoted `"$NODES"`, or a list with commas.
fn split_list(list: &str) -> Vec<OsString> {
    let mut addresses = Vec::new();
    for word in list.trim_start_matches('\u{feff}').split_whitespace() {
        if word.contains("://") {
            addresses.push(word.into());
            continue;
        }
        // In CLUSTER NODES, a comma after the bus port starts the host name.
        let pieces =
            word.split(',').filter(|piece| !piece.is_empty() && (piece.contains(':') || !word.contains('@')));
        addresses.extend(pieces.map(OsString::from));
    }
    addresses
}
