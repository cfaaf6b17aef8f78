//! `docker-compose.yml` and the `Dockerfile`, with the commands of `docs/docker.md`.

use std::path::Path;

use testbed::{Outcome, Program};

use super::engine::{Scope, docker, output_of, tool};
use super::{ROOT, assert_keys_are_kept, stand_ins, write_keys};
use crate::support::BINARY;

const PAGE: &str = include_str!("../../../docs/docker.md");

const NODES: [&str; 8] = ["node1", "node2", "node3", "node4", "node5", "node6", "spare1", "spare2"];

struct Project {
    scope: Scope,
    images: [(&'static str, String); 3],
    /// The first three numbers of its addresses.
    network: String,
    more_nodes: &'static str,
}

/// The first block of commands under a heading of the page.
fn commands_under(heading: &str) -> &'static str {
    let section = PAGE.split_once(&format!("## {heading}\n")).unwrap().1;
    section.split_once("```sh\n").unwrap().1.split_once("```").unwrap().0
}

impl Project {
    fn new(network: String) -> Self {
        let scope = Scope::new();
        let debian = stand_ins::debian(&scope);
        let images = [
            ("TRIB_REDIS_IMAGE", stand_ins::redis(&scope, &debian)),
            ("TRIB_RUST_IMAGE", stand_ins::rust(&scope, &debian)),
            ("TRIB_BASE_IMAGE", debian),
        ];
        Self { scope, images, network, more_nodes: "" }
    }

    /// In the project's folder, with `redis-trib` on PATH.
    fn shell(&self, script: &str) -> Program {
        let path =
            format!("{}:{}", Path::new(BINARY).parent().unwrap().display(), std::env::var("PATH").unwrap());
        let mut program = tool("sh", "-ec")
            .env("PATH", path)
            .env("COMPOSE_PROJECT_NAME", &self.scope.name)
            .env("TRIB_NETWORK", &self.network)
            .env("TRIB_MORE_NODES", self.more_nodes);
        program.command.arg(script).current_dir(ROOT).envs(self.images.clone());
        program
    }

    /// Gives what `apply` printed.
    #[track_caller]
    fn up(&self, options: &str) -> Outcome {
        let since = jiff::Timestamp::now();
        self.shell(&format!("docker compose {options} up --detach")).run().exits(0);
        let container = output_of(self.shell("docker compose ps -aq create"));
        let code = output_of(docker(&format!("wait {container}")));
        let log = docker(&format!("logs --since {since} {container}")).run().exits(0);
        assert_eq!(code, "0", "{}", log.text());
        log
    }

    fn down(&self) {
        self.shell("docker compose down").run().exits(0);
    }

    /// The nodes will dial their old addresses, which must go on leading to a network of ours.
    fn move_to(&mut self, network: String) {
        let old = std::mem::replace(&mut self.network, network);
        docker(&format!("network create --subnet {old}.0/24 {}", self.scope.named(&old))).run().exits(0);
    }

    fn redis_cli(&self) -> Program {
        self.shell("docker compose exec -T node1 redis-cli -c")
    }

    /// Of each node, in the order of [`NODES`].
    fn inspect(&self, template: &str) -> Vec<String> {
        let script = format!(
            "for n in {}; do docker inspect -f '{template}' $(docker compose ps -q $n); done",
            NODES.join(" ")
        );
        output_of(self.shell(&script)).lines().map(str::to_owned).collect()
    }

    fn addresses(&self) -> Vec<String> {
        self.inspect("{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}")
    }

    /// Asks the servers. Each replica must have its master's keys.
    #[track_caller]
    fn assert_is_whole(&self, masters: usize) {
        let mut counts = [Vec::new(), Vec::new()];
        for node in &NODES[..2 * masters] {
            let asking = self.shell(&format!("docker compose exec -T {node} redis-cli"));
            let answers = output_of(asking.input("cluster info\ninfo replication\ndbsize\n"));
            let is_replica = answers.contains("master_link_status:up");
            assert!(answers.contains("cluster_state:ok"), "{node}: {answers}");
            assert!(is_replica || answers.contains("connected_slaves:1"), "{node}: {answers}");
            counts[usize::from(is_replica)].push(answers.lines().last().unwrap().parse::<usize>().unwrap());
        }
        counts.iter_mut().for_each(|counts| counts.sort_unstable());
        assert!(counts[0].len() == masters && counts[0][0] > 0 && counts[0] == counts[1], "{counts:?}");
        assert_keys_are_kept(self.redis_cli());
    }

    fn assert_image_is_fit(&self) {
        let inside = |script: &str| {
            self.shell(&format!("docker compose run --rm --no-deps -T --entrypoint sh create -ec '{script}'"))
        };
        assert_eq!(output_of(inside("id -u")), "10001");
        inside("grep -q BEGIN /etc/ssl/certs/ca-certificates.crt").run().exits(0);
        inside("redis-trib.rb check node1:6379 && redis-trib backup node1:6379 .").run().exits(0);
    }

    /// Gives each node the address of the next, as Docker may do where addresses are not fixed.
    fn up_with_exchanged_addresses(&self, addresses: &[String]) -> Outcome {
        let services = NODES.iter().zip(addresses.iter().cycle().skip(1));
        let services: String = services
            .map(|(node, ip)| format!("  {node}: {{networks: {{default: {{ipv4_address: {ip}}}}}}}\n"))
            .collect();
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, format!("services:\n{services}")).unwrap();
        self.up(&format!("-f docker-compose.yml -f '{}'", file.path().display()))
    }
}

#[test]
#[ignore = "needs scripts/test-containers"]
fn the_cluster_keeps_its_keys_through_new_addresses_a_scale_out_and_a_rolling_restart() {
    let first = rand::random_range(100..250);
    let [home, away, last] = [0, 1, 2].map(|step| format!("10.63.{}", first + step));
    let mut project = Project::new(home);
    project.up("");
    write_keys(project.redis_cli());
    project.assert_is_whole(3);
    project.assert_image_is_fit();

    project.up("").says("Nothing was changed");
    let addresses = project.addresses();
    project.down();
    project.shell(commands_under("Start and stop")).run().exits(0);
    project.up("");
    assert_eq!(project.addresses(), addresses);
    project.assert_is_whole(3);

    project.down();
    project.move_to(away);
    project.up("");
    let moved = project.addresses();
    assert!(moved.iter().all(|address| !addresses.contains(address)), "{moved:?}");
    project.assert_is_whole(3);

    project.down();
    project.up_with_exchanged_addresses(&moved);
    assert_eq!(project.addresses()[0], moved[1]);
    project.assert_is_whole(3);
    project.down();
    project.up("");

    project.shell(commands_under("Scale out")).run().exits(0);
    project.assert_is_whole(4);
    // Nodes that are no longer listed stay.
    project.up("").says("Nothing was changed");

    let starts = project.inspect("{{.State.StartedAt}}");
    project.shell(commands_under("Restart node by node")).run().exits(0);
    let later = project.inspect("{{.State.StartedAt}}");
    assert!(starts.iter().zip(&later).all(|(before, after)| before < after), "{starts:?} {later:?}");
    project.assert_is_whole(4);

    project.down();
    project.move_to(last);
    project.more_nodes = "spare1:6379 spare2:6379";
    project.up("");
    project.assert_is_whole(4);

    project.shell(commands_under("Remove")).run().exits(0);
    for list in ["ps -a", "volume ls"] {
        docker(list).run().exits(0).omits(&project.scope.name);
    }
}
