//! Compares a node with the one whose work it takes over. Everything is compared, and only what is named may differ.

use std::collections::BTreeSet;

use super::settings::{is_address, is_per_node};
use super::{Fact, Settings, Unknown, Vitals, known};

/// What the new node is about to do for the old one's clients.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Duty {
    /// It receives some of the old node's slots.
    TakeSlots,
    /// It replaces the old node as the master.
    BecomeMaster,
    /// It copies the old node's keys, and may be elected at any time.
    Replicate,
    /// Like [`Self::Replicate`], for a replica of the node that receives the slots.
    ReplicateSlots,
    /// It is the old node, after a restart.
    Resume,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Difference {
    Setting {
        name: String,
        old: String,
        new: String,
    },
    /// Clients are sent to host names, and the new node announces none.
    NoHostname,
    /// The login that the node gives its master.
    MasterLogin,
    MissingUser(String),
    /// Its passwords or rights differ, or only the new node has it.
    User(String),
    Module(String),
    Library(String),
    SearchIndex(String),
}

impl Difference {
    /// The name that is shown, and that `--changed` takes.
    pub fn name(&self) -> String {
        let kind = match self {
            Self::Setting { .. } | Self::NoHostname | Self::MasterLogin => "",
            Self::MissingUser(_) | Self::User(_) => "user:",
            Self::Module(_) => "module:",
            Self::Library(_) => "function:",
            Self::SearchIndex(_) => "index:",
        };
        format!("{kind}{}", self.bare_name())
    }

    /// The name without its kind.
    pub fn bare_name(&self) -> &str {
        match self {
            Self::NoHostname => "cluster-announce-hostname",
            Self::MasterLogin => "masterauth",
            Self::Setting { name, .. }
            | Self::MissingUser(name)
            | Self::User(name)
            | Self::Module(name)
            | Self::Library(name)
            | Self::SearchIndex(name) => name,
        }
    }

    pub fn is_about_memory_limit(&self) -> bool {
        matches!(self, Self::Setting { name, .. } if name == "maxmemory")
    }

    pub fn is_about_memory(&self) -> bool {
        matches!(self, Self::Setting { name, .. } if name.starts_with("maxmemory"))
    }
}

/// Something that a node may not tell.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Topic {
    Anything,
    Jobs,
    ClusterState,
    Libraries,
    MasterLogin,
    Persistence,
    RdbVersion,
    Settings,
    StrayKeys,
    Users,
    Writes,
    Modules,
    SearchIndexes,
}

/// What could not be checked, and why.
pub type Unchecked = BTreeSet<(Topic, Unknown)>;

#[derive(Debug, Default)]
pub struct Comparison {
    /// Differences that can fail clients or drop data.
    pub harmful: Vec<Difference>,
    pub harmless: Vec<Difference>,
    pub unknown: Unchecked,
}

impl Comparison {
    pub fn of(old: &Vitals, new: &Vitals, duty: Duty) -> Self {
        let mut comparison = Self::default();
        comparison.add_users(old, new, duty);
        comparison.add_memory(old, new, duty);
        comparison.add_settings(old, new, duty);
        comparison.add_modules(old, new);
        // A replica gets these from its master.
        if matches!(duty, Duty::TakeSlots | Duty::BecomeMaster) {
            comparison.add_libraries_and_indexes(old, new);
        }
        let logins = old.master_login.as_ref().ok().zip(new.master_login.as_ref().ok());
        if duty == Duty::Resume && logins.is_some_and(|(old, new)| old != new) {
            comparison.harmful.push(Difference::MasterLogin);
        }
        comparison
    }

    /// Leaves out the differences that are meant. The name `*` stands for every setting.
    pub fn without(mut self, meant: &[String]) -> Self {
        let is_meant = |difference: &Difference| {
            let is_setting = matches!(difference, Difference::Setting { .. });
            meant.iter().any(|name| {
                name.trim().eq_ignore_ascii_case(&difference.name()) || (is_setting && name == "*")
            })
        };
        self.harmful.retain(|difference| !is_meant(difference));
        self.harmless.retain(|difference| !is_meant(difference));
        self
    }

    pub fn without_settings(self) -> Self {
        self.without(&["*".to_owned()])
    }

    fn add(&mut self, difference: Difference, is_harmful: bool) {
        if is_harmful { &mut self.harmful } else { &mut self.harmless }.push(difference);
    }

    fn add_setting(&mut self, name: &str, [old, new]: [&str; 2], is_harmful: bool) {
        self.add(
            Difference::Setting { name: name.to_owned(), old: old.to_owned(), new: new.to_owned() },
            is_harmful,
        );
    }

    fn both<'a, T>(&mut self, topic: Topic, old: &'a Fact<T>, new: &'a Fact<T>) -> Option<(&'a T, &'a T)> {
        let both = known(old).and_then(|old| Ok((old, known(new)?)));
        both.map_err(|why| self.unknown.insert((topic, why))).ok()
    }

    fn add_users(&mut self, old: &Vitals, new: &Vitals, duty: Duty) {
        let Some((wanted, held)) = self.both(Topic::Users, &old.users, &new.users) else { return };
        let is_same_release = old.format.release == new.format.release;
        for (name, rules) in wanted {
            let wanted = comparable_rules(rules, is_same_release);
            match held.get(name).map(|rules| comparable_rules(rules, is_same_release)) {
                None => self.add(Difference::MissingUser(name.clone()), wanted.contains("on")),
                Some(held) if held != wanted => self
                    .add(Difference::User(name.clone()), duty == Duty::Resume || allows_less(&wanted, &held)),
                Some(_) => {}
            }
        }
        for name in held.keys().filter(|name| !wanted.contains_key(*name)) {
            // After a restart, it is a user that was deleted and has come back.
            self.add(Difference::User(name.clone()), duty == Duty::Resume);
        }
    }

    fn add_memory(&mut self, old: &Vitals, new: &Vitals, duty: Duty) {
        let evicts = new.eviction_policy != "noeviction";
        if old.limit_bytes != new.limit_bytes {
            let is_harmful = match duty {
                Duty::BecomeMaster => new.has_lower_limit_than(old) && (evicts || new.is_over_its_limit()),
                Duty::Resume => true,
                // A move watches the memory of its target.
                Duty::TakeSlots | Duty::Replicate | Duty::ReplicateSlots => false,
            };
            let [old, new] = [old, new].map(|node| node.limit_bytes.unwrap_or(0).to_string());
            self.add_setting("maxmemory", [&old, &new], is_harmful);
        }
        let policies = [old.eviction_policy.as_str(), new.eviction_policy.as_str()];
        if policies[0] != policies[1] {
            // The first word says which keys may be evicted: all, those with a TTL, or none.
            let [was, is] = policies.map(|policy| policy.split('-').next());
            let is_harmful = duty == Duty::Resume || (was != is && new.limit_bytes.is_some());
            self.add_setting("maxmemory-policy", policies, is_harmful);
        }
    }

    fn add_settings(&mut self, old: &Vitals, new: &Vitals, duty: Duty) {
        let is_same_release = old.format.release == new.format.release;
        let Some((wanted, held)) = self.both(Topic::Settings, &old.settings, &new.settings) else { return };
        for (name, was, is) in wanted.differences(held) {
            let harm = harm_of(name, (was, is), held, duty);
            if duty == Duty::Resume && !is_address(name) {
                // A new release has new defaults, which cannot be told from values that were lost.
                self.add_setting(name, [was, is], is_same_release || harm.is_some());
            } else if harm == Some(true) || !(is_address(name) || is_per_node(name)) {
                self.add_setting(name, [was, is], harm == Some(true));
            }
        }
        let databases = wanted.get("cluster-databases").filter(|&count| count != "1");
        if let Some(count) = databases.filter(|_| held.get("cluster-databases").is_none()) {
            self.add_setting("cluster-databases", [count, "1"], true);
        }
        let has_hostname = held.get("cluster-announce-hostname").is_some_and(|name| !name.is_empty());
        if wanted.get("cluster-preferred-endpoint-type") == Some("hostname") && !has_hostname {
            self.harmful.push(Difference::NoHostname);
        }
    }

    fn add_modules(&mut self, old: &Vitals, new: &Vitals) {
        let Some((wanted, held)) = self.both(Topic::Modules, &old.modules, &new.modules) else { return };
        // Valkey 9.1 lists its Lua engine as a module. Earlier releases have the engine too.
        for name in
            BTreeSet::from_iter(wanted.keys().chain(held.keys())).into_iter().filter(|name| *name != "lua")
        {
            if wanted.get(name) != held.get(name) {
                self.add(Difference::Module(name.clone()), held.get(name) < wanted.get(name));
            }
        }
    }

    fn add_libraries_and_indexes(&mut self, old: &Vitals, new: &Vitals) {
        if let Some((wanted, held)) = self.both(Topic::Libraries, &old.libraries, &new.libraries) {
            let lacking = wanted.iter().filter(|(name, code)| held.get(*name) != Some(code));
            self.harmful
                .extend(lacking.map(|(name, _)| Difference::Library(name.escape_ascii().to_string())));
        }
        if let Some((wanted, held)) =
            self.both(Topic::SearchIndexes, &old.search_indexes, &new.search_indexes)
        {
            self.harmful.extend(wanted.difference(held).cloned().map(Difference::SearchIndex));
        }
    }
}

/// Whether a changed value can fail clients or drop data. `None` for a setting that never can.
fn harm_of(name: &str, (was, is): (&str, &str), new: &Settings, duty: Duty) -> Option<bool> {
    let is_lower = is.parse::<u64>().ok() < was.parse::<u64>().ok();
    // Many clusters persist on their masters alone, on purpose.
    let serves = !matches!(duty, Duty::Replicate | Duty::ReplicateSlots);
    Some(match name {
        "proto-max-bulk-len" | "client-query-buffer-limit" | "cluster-databases" => is_lower,
        "cluster-preferred-endpoint-type" => true,
        "notify-keyspace-events" => !has_events(is, was),
        "appendonly" => serves && is == "no",
        "save" => serves && is.is_empty() && new.get("appendonly") != Some("yes"),
        "port" | "tls-port" => is == "0",
        "tls-auth-clients" => is == "yes" && new.get("tls-port") != Some("0"),
        "extended-redis-compatibility" => is == "no",
        "replica-ignore-maxmemory" => !serves && is == "no",
        _ => return None,
    })
}

/// Whether one value of `notify-keyspace-events` sends all that another does. `A` stands for most classes.
fn has_events(held: &str, wanted: &str) -> bool {
    let has = |flag: char| held.contains(flag) || (held.contains('A') && "g$lshzxetd".contains(flag));
    !wanted.contains(['K', 'E']) || wanted.chars().all(has)
}

/// Each release words the same rights differently. Passwords and on/off read the same in all.
fn comparable_rules(rules: &[String], is_same_release: bool) -> BTreeSet<&str> {
    // A server lists the default `sanitize-payload` for some users and not for others.
    let is_comparable = |rule: &&str| {
        *rule != "sanitize-payload"
            && (is_same_release || rule.starts_with('#') || ["on", "nopass"].contains(rule))
    };
    rules.iter().map(String::as_str).filter(is_comparable).collect()
}

/// Whether a client of the user with the `wanted` rules may be turned away by one with the `held` rules.
fn allows_less(wanted: &BTreeSet<&str>, held: &BTreeSet<&str>) -> bool {
    let is_covered = |rule: &&str| match rule.chars().next() {
        Some('#') => held.contains("nopass"),
        Some('+') => held.contains("+@all"),
        Some('~' | '%') => held.contains("~*"),
        Some('&') => held.contains("&*"),
        Some('-') => true,
        _ => ["resetchannels", "skip-sanitize-payload"].contains(rule),
    };
    wanted.contains("on")
        && (!wanted.difference(held).all(is_covered)
            || held.difference(wanted).any(|rule| rule.starts_with('-')))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::testing::vitals;

    fn node(settings: &[(&str, &str)], app: &str) -> Vitals {
        let rules = Vec::from_iter(app.split(' ').map(str::to_owned));
        Vitals {
            settings: Ok(settings.iter().map(|&(name, value)| (name.to_owned(), value.to_owned())).collect()),
            users: Ok((!app.is_empty()).then(|| ("app".to_owned(), rules)).into_iter().collect()),
            eviction_policy: "noeviction".to_owned(),
            ..vitals()
        }
    }

    /// The names of the harmful differences, and of the others.
    fn names(old: &Vitals, new: &Vitals, duty: Duty) -> [String; 2] {
        let Comparison { harmful, harmless, .. } = Comparison::of(old, new, duty);
        [harmful, harmless].map(|all| Vec::from_iter(all.iter().map(Difference::name)).join(" "))
    }

    #[test]
    fn a_setting_that_no_list_knows_is_named_between_nodes_and_stops_a_restart() {
        let [old, new] = ["1", "2"]
            .map(|it| node(&[("next-years", it), ("port", it), ("dir", it), ("io-threads", it)], ""));
        assert_eq!(names(&old, &new, Duty::TakeSlots), ["", "next-years"]);
        assert_eq!(names(&old, &new, Duty::Resume), ["dir io-threads next-years", ""]);
        let mut upgraded = new;
        upgraded.format.release = "Redis 99".to_owned();
        assert_eq!(names(&old, &upgraded, Duty::Resume), ["", "dir io-threads next-years"]);
    }

    #[test]
    fn a_setting_harms_in_one_direction_only() {
        for (name, more, less) in [
            ("proto-max-bulk-len", "1000", "900"),
            ("cluster-databases", "16", "4"),
            ("notify-keyspace-events", "AKE", "xE"),
            ("appendonly", "yes", "no"),
            ("save", "3600 1", ""),
        ] {
            let [more, less] = [more, less].map(|value| node(&[(name, value)], ""));
            assert_eq!(names(&more, &less, Duty::TakeSlots), [name, ""]);
            assert_eq!(names(&less, &more, Duty::TakeSlots), ["", name]);
        }
    }

    #[test]
    fn a_smaller_node_may_take_slots_but_may_not_replace_a_master_if_it_evicts() {
        let sized = |limit| Vitals {
            limit_bytes: Some(limit),
            eviction_policy: "allkeys-lru".to_owned(),
            ..node(&[], "")
        };
        assert_eq!(names(&sized(9), &sized(5), Duty::TakeSlots), ["", "maxmemory"]);
        assert_eq!(names(&sized(9), &sized(5), Duty::BecomeMaster), ["maxmemory", ""]);
        assert_eq!(names(&sized(5), &sized(9), Duty::BecomeMaster), ["", "maxmemory"]);
        assert_eq!(names(&node(&[], ""), &sized(5), Duty::TakeSlots), ["maxmemory-policy", "maxmemory"]);
    }

    #[test]
    fn a_user_harms_if_any_of_its_clients_could_be_turned_away() {
        let is_harmful = |new| {
            names(&node(&[], "on #a ~app:* -@all +get"), &node(&[], new), Duty::Replicate)[0] == "user:app"
        };
        for new in [
            "",
            "on #b ~app:* -@all +get",
            "off #a ~app:* -@all +get",
            "on #a ~b -@all +get",
            "on #a ~* +@all -get",
        ] {
            assert!(is_harmful(new), "{new}");
        }
        for new in ["on #a #b ~app:* -@all +get +set", "on nopass ~* +@all"] {
            assert!(!is_harmful(new), "{new}");
        }
    }

    #[test]
    fn what_a_node_does_not_tell_is_unknown_and_not_equal() {
        let why = Unknown::Busy;
        let silent = Vitals { settings: Err(why), users: Err(why), ..vitals() };
        let comparison = Comparison::of(&node(&[], "on"), &silent, Duty::TakeSlots);
        assert_eq!(comparison.unknown, Unchecked::from([(Topic::Settings, why), (Topic::Users, why)]));
    }
}
