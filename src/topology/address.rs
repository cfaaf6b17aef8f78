use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

/// Where a server takes clients. The host stays as it was typed or announced.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    /// Whether it names whichever machine uses it.
    pub fn is_loopback(&self) -> bool {
        self.host == "localhost"
            || self.host.parse::<IpAddr>().is_ok_and(|ip| ip.to_canonical().is_loopback())
    }
}

#[derive(Debug, Clone, thiserror::Error)]
#[error("{cause}")]
pub struct AddressError {
    pub given: String,
    pub cause: &'static str,
}

impl AddressError {
    pub fn new(given: &str, cause: &'static str) -> Self {
        // What stands before an `@` may be a password.
        let given =
            given.rsplit_once('@').map_or_else(|| given.to_owned(), |(_, rest)| format!("...@{rest}"));
        Self { given, cause }
    }
}

/// Takes `host:port` as typed or pasted: with IPv6 brackets, or the `@busport` of CLUSTER NODES.
impl FromStr for Address {
    type Err = AddressError;

    fn from_str(given: &str) -> Result<Self, AddressError> {
        let refuse = |cause| AddressError::new(given, cause);
        let text = given.trim().trim_end_matches(',');
        let text = match text.split_once('@') {
            Some((address, bus)) if bus.split(',').next().is_some_and(|port| port.parse::<u16>().is_ok()) => {
                address
            }
            Some(_) => {
                return Err(refuse("only a bus port may follow the '@'; a login goes in --user and -a"));
            }
            None => text,
        };
        if text.contains('\u{ff1a}') {
            return Err(refuse("the colon is a full-width one; retype it as a plain ':'"));
        }
        let (host, port) = text.rsplit_once(':').ok_or_else(|| refuse("the port is missing"))?;
        let port = port.parse().ok().filter(|&port| port > 0);
        let port = port.ok_or_else(|| refuse("the port is not a number from 1 to 65535"))?;
        let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
        if host.is_empty() {
            return Err(refuse("the host is missing"));
        }
        if !is_host(host) {
            return Err(refuse("the host is neither a name nor an IP address"));
        }
        Ok(Self { host: host.to_owned(), port })
    }
}

fn is_host(host: &str) -> bool {
    let is_name =
        |text: &str| text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    let (ip, zone) = host.split_once('%').unwrap_or((host, ""));
    is_name(host) || (ip.parse::<Ipv6Addr>().is_ok() && is_name(zone))
}

/// IPv6 hosts get no brackets: scripts read the servers' own notation.
impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pasted_forms_are_understood() {
        for (given, meant) in [
            ("redis-1.example:7000", "redis-1.example:7000"),
            (" 10.0.0.1:7000,\r\n", "10.0.0.1:7000"),
            ("10.0.0.1:7000@17000,redis-1", "10.0.0.1:7000"),
            ("[::1]:7000", "::1:7000"),
            ("::ffff:127.0.0.1:7000", "::ffff:127.0.0.1:7000"),
            ("fe80::1%eth0:7000", "fe80::1%eth0:7000"),
        ] {
            assert_eq!(given.parse::<Address>().unwrap().to_string(), meant);
        }
    }

    #[test]
    fn each_mistake_has_its_cause() {
        for (given, cause) in [
            ("host", "port is missing"),
            ("host\u{ff1a}7000", "full-width"),
            ("host:0", "port is not"),
            ("host:70000", "port is not"),
            (":7000", "host is missing"),
            ("::1", "neither"),
            ("../x:1", "neither"),
        ] {
            assert!(given.parse::<Address>().unwrap_err().cause.contains(cause), "{given}");
        }
    }

    #[test]
    fn a_login_is_not_repeated() {
        assert_eq!("me:secret@host:1".parse::<Address>().unwrap_err().given, "...@host:1");
    }
}
