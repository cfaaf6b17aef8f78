//! Where to dial a node whose announced address does not work from here.

use std::fmt;
use std::str::FromStr;

use super::Address;

/// A host, or one port of it.
#[derive(Debug, Clone, PartialEq, Eq)]
struct Endpoint {
    host: String,
    port: Option<u16>,
}

/// `ANNOUNCED=DIALLED`. A side without a port keeps the node's own.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Mapping {
    announced: Endpoint,
    dialled: Endpoint,
}

#[derive(Debug, Clone, Default)]
pub struct AddressMap(pub Vec<Mapping>);

impl Endpoint {
    fn parse(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let is_bare =
            !text.contains(':') || text.trim_matches(['[', ']']).parse::<std::net::Ipv6Addr>().is_ok();
        let whole = if is_bare { format!("{text}:1") } else { text.to_owned() };
        let address: Address = whole.parse().map_err(|error| format!("in '{text}', {error}"))?;
        Ok(Self { host: address.host, port: (!is_bare).then_some(address.port) })
    }

    fn matches(&self, host: &str, port: u16) -> bool {
        self.host.eq_ignore_ascii_case(host) && self.port.is_none_or(|own| own == port)
    }

    fn with_default_port(&self, port: u16) -> Address {
        Address { host: self.host.clone(), port: self.port.unwrap_or(port) }
    }
}

impl AddressMap {
    /// The rule for an address, or for the name that its node announces. One with a port comes first.
    fn rule_for(&self, address: &Address, hostname: Option<&str>) -> Option<&Mapping> {
        let hosts = || [address.host.as_str()].into_iter().chain(hostname);
        let rules =
            self.0.iter().filter(|rule| hosts().any(|host| rule.announced.matches(host, address.port)));
        rules.max_by_key(|rule| rule.announced.port.is_some())
    }

    pub fn covers(&self, address: &Address) -> bool {
        self.rule_for(address, None).is_some()
    }

    pub fn dialled(&self, address: &Address, hostname: Option<&str>) -> Address {
        self.rule_for(address, hostname)
            .map_or_else(|| address.clone(), |rule| rule.dialled.with_default_port(address.port))
    }

    /// The address that the nodes use for one that was typed, which may be either side of a rule.
    pub fn announced(&self, typed: &Address) -> Address {
        let rules = self.0.iter().filter(|rule| rule.dialled.matches(&typed.host, typed.port));
        // A rule that takes every port of a host to one port does not tell which was meant.
        let rules = rules.filter(|rule| rule.announced.port.is_some() || rule.dialled.port.is_none());
        let mut found = rules.map(|rule| rule.announced.with_default_port(typed.port));
        match (found.next(), found.next()) {
            (Some(only), None) if !self.covers(typed) && self.dialled(&only, None) == *typed => only,
            _ => typed.clone(),
        }
    }
}

impl FromStr for Mapping {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (announced, dialled) = text.split_once('=').ok_or("ANNOUNCED=DIALLED is expected")?;
        Ok(Self { announced: Endpoint::parse(announced)?, dialled: Endpoint::parse(dialled)? })
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.port {
            Some(port) if self.host.contains(':') => write!(f, "[{}]:{port}", self.host),
            Some(port) => write!(f, "{}:{port}", self.host),
            None => f.write_str(&self.host),
        }
    }
}

impl fmt::Display for Mapping {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={}", self.announced, self.dialled)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn map(rules: &str) -> AddressMap {
        AddressMap(rules.split(' ').map(|rule| rule.parse().unwrap()).collect())
    }

    #[test]
    fn a_rule_with_a_port_beats_one_for_the_host() {
        let map = map("a:1=t:9 a=b [fd00::1]:1=::1 web=c");
        let dialled = |text: &str, name| map.dialled(&text.parse().unwrap(), name).to_string();
        assert_eq!([dialled("a:1", None), dialled("A:2", None), dialled("z:1", None)], ["t:9", "b:2", "z:1"]);
        assert_eq!([dialled("fd00::1:1", None), dialled("z:1", Some("web"))], ["::1:1", "c:1"]);
    }

    #[test]
    fn a_dialled_address_is_traced_back_only_where_one_rule_leads_to_it() {
        let map = map("a:1=t:9 b=u c=v d=v t:8=t:9000 e:1=t:8");
        let announced = |text: &str| map.announced(&text.parse().unwrap()).to_string();
        assert_eq!(["t:9", "u:5", "v:5", "t:8"].map(announced), ["a:1", "b:5", "v:5", "t:8"]);
    }

    #[test]
    fn a_rule_reads_back_as_it_is_shown() {
        for rule in ["a=b", "a:1=b:2", "[fd00::1]:7000=::1"] {
            assert_eq!(rule.parse::<Mapping>().unwrap().to_string(), rule);
        }
        assert!(["a", "a=", "=b", "a:x=b"].iter().all(|rule| rule.parse::<Mapping>().is_err()));
    }
}
