//! Ways to run the program under test.

use std::path::Path;

use tempfile::TempDir;
use testbed::{Cluster, Outcome, Port, Program, Role, Server, Setup, THIRDS};

pub const BINARY: &str = env!("CARGO_BIN_EXE_redis-trib");

/// `TRIB_TEST_BINARY` names another build, to see that a test can fail.
pub fn binary() -> String {
    std::env::var("TRIB_TEST_BINARY").unwrap_or_else(|_| BINARY.to_owned())
}

pub fn trib(arguments: &str) -> Program {
    Program::new(binary(), arguments)
}

/// In redis-cli's spelling.
pub fn cli(arguments: &str) -> Program {
    trib(&format!("--cluster {arguments}"))
}

/// `reshard` of the source's lowest slots, by the nodes' positions.
pub fn reshard(cluster: &Cluster, source: usize, target: usize, slots: usize, options: &str) -> Program {
    let (from, to) = (cluster[source].address(), cluster[target].address());
    trib(&format!("reshard {} --from {from} --to {to} --slots {slots} --yes {options}", cluster.entry()))
}

/// A node that joins, or serves, within a second or two instead of five.
pub fn quick() -> Setup {
    Setup::default().with("cluster-node-timeout 3000")
}

/// A CA, and an X.509 version 1 certificate without SAN, as Redis's own script makes them.
pub struct Certificates(TempDir);

impl Certificates {
    pub fn new() -> Self {
        Self::named(&[])
    }

    /// With any DNS names, the node's certificate is of version 3, and has those alone.
    pub fn named(hosts: &[&str]) -> Self {
        use openssl::asn1::Asn1Time;
        use openssl::hash::MessageDigest;
        use openssl::pkey::{PKey, Private};
        use openssl::x509::extension::{BasicConstraints, SubjectAlternativeName};
        use openssl::x509::{X509, X509Name};

        let key = || PKey::from_rsa(openssl::rsa::Rsa::generate(2048).unwrap()).unwrap();
        let name = |common: &str| {
            let mut name = X509Name::builder().unwrap();
            name.append_entry_by_text("CN", common).unwrap();
            name.build()
        };
        let (ca_key, node_key) = (key(), key());
        let certify = |subject: &str, key: &PKey<Private>| {
            let mut certificate = X509::builder().unwrap();
            if subject == "ca" {
                certificate.set_version(2).unwrap();
                certificate.append_extension(BasicConstraints::new().ca().build().unwrap()).unwrap();
            } else if !hosts.is_empty() {
                let mut names = SubjectAlternativeName::new();
                hosts.iter().for_each(|host| _ = names.dns(host));
                certificate.set_version(2).unwrap();
                certificate
                    .append_extension(names.build(&certificate.x509v3_context(None, None)).unwrap())
                    .unwrap();
            }
            certificate.set_subject_name(&name(subject)).unwrap();
            certificate.set_issuer_name(&name("ca")).unwrap();
            certificate.set_not_before(&Asn1Time::from_unix(0).unwrap()).unwrap();
            certificate.set_not_after(&Asn1Time::days_from_now(2).unwrap()).unwrap();
            certificate.set_pubkey(key).unwrap();
            certificate.sign(&ca_key, MessageDigest::sha256()).unwrap();
            certificate.build()
        };
        let (ca, node) = (certify("ca", &ca_key), certify("test", &node_key));
        assert_eq!(node.version() == 0 && node.subject_alt_names().is_none(), hosts.is_empty());

        let directory = TempDir::new().unwrap();
        let hashed = format!("{:08x}.0", ca.subject_name_hash());
        for (file, pem) in [
            ("ca.crt", ca.to_pem()),
            (&hashed, ca.to_pem()),
            ("node.crt", node.to_pem()),
            ("node.key", node_key.private_key_to_pem_pkcs8()),
        ] {
            std::fs::write(directory.path().join(file), pem.unwrap()).unwrap();
        }
        Self(directory)
    }

    pub fn directory(&self) -> String {
        self.0.path().display().to_string()
    }

    pub fn identity(&self) -> String {
        format!("--cert {0}/node.crt --key {0}/node.key", self.directory())
    }

    pub fn options(&self) -> String {
        format!("--tls --cacert {}/ca.crt {}", self.directory(), self.identity())
    }

    /// A server whose address is its TLS port. The test keeps its plain one, and the reservation.
    pub fn server(&self, setup: &Setup) -> (Server, Port) {
        let (port, directory) = (Port::reserve(), self.directory());
        let mut server = setup
            .clone()
            .with(format!("tls-port {}\ntls-cluster yes\ntls-replication yes", port.number))
            .with(format!("tls-ca-cert-file {directory}/ca.crt\ntls-cert-file {directory}/node.crt\ntls-key-file {directory}/node.key"))
            .prepare(Port::reserve());
        server.announced_port = port.number;
        server.start();
        (server, port)
    }

    pub fn cluster(&self) -> (Cluster, Vec<Port>) {
        let (servers, ports) = (0..3).map(|_| self.server(&quick())).unzip();
        let cluster = Cluster::of(servers);
        trib(&format!("create {} --yes {}", cluster.addresses(), self.options())).run().succeeds();
        (cluster, ports)
    }
}

pub fn file_names(directory: &Path) -> Vec<String> {
    let mut names: Vec<String> =
        directory.read_dir().unwrap().map(|file| file.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

/// How often the server has run a command, by its name in INFO commandstats.
pub fn calls(server: &Server, command: &str) -> usize {
    let stats = server.field("info commandstats", &format!("cmdstat_{command}"));
    stats.trim_start_matches("calls=").split(',').next().unwrap().parse().unwrap_or(0)
}

/// Three masters on 127.0.0.1 to .3, and each one's replica on the next host.
pub const THREE_HOSTS: [(u8, Role); 6] = [
    (1, THIRDS[0]),
    (2, THIRDS[1]),
    (3, THIRDS[2]),
    (2, Role::ReplicaOf(0)),
    (3, Role::ReplicaOf(1)),
    (1, Role::ReplicaOf(2)),
];

/// Stops the nodes of [`THREE_HOSTS`], to start again on 127.0.0.7 to .9.
pub fn move_to_other_hosts(cluster: &mut Cluster) {
    for (server, (host, _)) in cluster.servers.iter_mut().zip(THREE_HOSTS) {
        server.move_to(&format!("127.0.0.{}", host + 6));
    }
}

/// Three masters and a replica of each, all on hosts of their own: 127.0.0.11 to .16.
pub fn six_hosts(setup: &Setup) -> Cluster {
    Cluster::on_hosts(setup, &Vec::from_iter((11..).zip(THREE_HOSTS.map(|(_, role)| role))))
}

/// Until `viewer` holds the node at that position of its cluster failed.
pub fn await_failure(viewer: &Server, node: usize) {
    let is_failed = |fields: &Vec<String>| {
        fields[0] == Cluster::preset_id(node) && fields[2].split(',').any(|flag| flag == "fail")
    };
    testbed::eventually("it is held failed", || viewer.nodes().iter().any(is_failed));
}

/// Gives each node the user `ops` with all rights but `rules`, and returns the options that log in.
pub fn restricted<'a>(servers: impl IntoIterator<Item = &'a Server>, rules: &str) -> &'static str {
    let command = format!("acl setuser ops reset on >pw ~* allchannels +@all {rules}");
    servers.into_iter().for_each(|server| server.run(&command));
    "--user ops -a pw --no-auth-warning"
}

/// The command that follows `marker` in the output, without the program's name.
#[track_caller]
pub fn suggested(outcome: &Outcome, marker: &str) -> String {
    let text = outcome.text();
    let (_, rest) = text.split_once(marker).unwrap_or_else(|| panic!("no '{marker}' in:\n{text}"));
    rest.split_once("redis-trib ").unwrap().1.split(['\n', '\'']).next().unwrap().to_owned()
}

pub const LIBRARY: &str = "\"#!lua name=lib\nredis.register_function('answer', function() return 42 end)\"";

/// Slots for a workload that every master takes part in.
pub fn spread_slots() -> Vec<usize> {
    (0..16384).step_by(37).collect()
}

/// A standalone server with `key:0` and so on, of 20 bytes each.
pub fn source_with(keys: usize) -> Server {
    let source = Setup::default().standalone().start();
    source.fill(&Vec::from_iter(0..keys), 20);
    source
}

/// The one document of a `--json` run, whose `ok` must agree with its exit code.
#[track_caller]
pub fn document(outcome: &Outcome) -> serde_json::Value {
    let document: serde_json::Value = serde_json::from_str(&outcome.stdout).expect(&outcome.stdout);
    assert_eq!((document["ok"].as_bool(), &*outcome.stderr), (Some(outcome.code == Some(0)), ""));
    document
}

/// Runs a command in JSON, and gives its document.
#[track_caller]
pub fn json(arguments: &str) -> serde_json::Value {
    document(&trib(&format!("{arguments} --json")).run())
}

/// A node on 127.0.0.N, at a port that it shares with others as pods do.
pub fn pod(host: u8, port: &Port) -> Server {
    let setup = quick().on(&format!("127.0.0.{host}")).with(format!("port {}", port.number));
    let mut server = setup.prepare(Port::reserve());
    (server.port.number, server.announced_port) = (port.number, port.number);
    server.start();
    server
}

/// The program, in a mount namespace in which this file is `/etc/hosts`.
pub fn with_hosts_file(hosts: &Path, arguments: &str) -> Program {
    let script = format!("mount --bind {} /etc/hosts && exec {BINARY} {arguments}", hosts.display());
    Program::new("unshare", &format!("--map-root-user --mount sh -c '{script}'"))
}
