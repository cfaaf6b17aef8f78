//! Whole outputs in both spellings. The snapshots are this program's own output, and pin the lines
//! that scripts read. `parity.rs` compares with the real redis-cli, and `docs/compatibility.md` lists the
//! deliberate differences.

use testbed::{Cluster, Port, Role, Server, Setup};

use crate::support::{cli, quick, trib};

struct Scene {
    cluster: Cluster,
    is_trib: bool,
    spare: Port,
}

impl Scene {
    /// In `line`, `@N` is node N's address, `@-` one where nothing listens, and `%N` node N's ID.
    fn expand(&self, line: &str) -> String {
        let mut line = line.replace("@-", &format!("127.0.0.1:{}", self.spare.number));
        for (node, server) in self.cluster.servers.iter().enumerate() {
            line = line
                .replace(&format!("@{node}"), &server.address())
                .replace(&format!("%{node}"), &Cluster::preset_id(node));
        }
        line
    }

    fn run(&self, line: &str, input: &str) -> String {
        let line = if self.is_trib { line.to_owned() } else { line.replace("--", "--cluster-") };
        let program = if self.is_trib {
            trib(&self.expand(&line)).named("redis-trib.rb")
        } else {
            cli(&self.expand(&line)).named("redis-cli")
        };
        let outcome = program.input(self.expand(input)).run();
        let mut text = format!(
            "$ {line}\n{}\n--- stderr\n{}--- exit {}\n",
            outcome.stdout,
            outcome.stderr,
            outcome.code.unwrap()
        );
        text = text.replace(&format!("127.0.0.1:{}", self.spare.number), "@-");
        for (node, server) in self.cluster.servers.iter().enumerate() {
            text = text
                .replace(&server.address(), &format!("@{node}"))
                .replace(&Cluster::preset_id(node), &format!("%{node}"));
        }
        in_fixed_order(&text)
    }

    fn snapshot(&self, name: &str, text: &str) {
        let spelling = if self.is_trib { "trib" } else { "cli" };
        insta::with_settings!({ prepend_module_to_snapshot => false, omit_expression => true }, {
            insta::assert_snapshot!(format!("{spelling}-{name}"), text);
        });
    }

    fn see(&self, name: &str, line: &str) {
        self.snapshot(name, &self.run(line, ""));
    }

    fn answer(&self, name: &str, line: &str, input: &str) {
        self.snapshot(name, &self.run(line, input));
    }

    /// With each master's slots and keys afterwards.
    fn change(&self, name: &str, line: &str, input: &str) {
        let mut text = self.run(line, input);
        for (node, server) in self
            .cluster
            .servers
            .iter()
            .enumerate()
            .filter(|(_, server)| server.try_run("cluster info").is_ok())
        {
            if server.master().is_none() {
                text += &format!("\n@{node} keys={} slots={}", server.key_count(), server.slots());
            }
        }
        self.snapshot(name, &text);
    }
}

/// Servers list their peers in random order, so runs of lines about nodes are sorted; long ones are cut.
fn in_fixed_order(text: &str) -> String {
    const SORTED: [&str; 9] = [
        "M: ",
        "@",
        "    M: ",
        "    @",
        "Connecting",
        "[WARNING] Node",
        "*** New timeout",
        "*** Found keys",
        "Migrating",
    ];
    let mut blocks: Vec<String> = Vec::new();
    for line in text.lines() {
        let is_detail = ["slots:", "replicates "].iter().any(|word| line.trim_start().starts_with(word))
            || line.ends_with("replica(s)");
        match blocks.last_mut() {
            Some(block) if is_detail => *block += &format!("\n{line}"),
            _ if line.len() > 40 && line.starts_with('#') => blocks.push(format!("{} times #", line.len())),
            _ => blocks.push(line.to_owned()),
        }
    }
    let kind =
        |block: &String| SORTED.iter().position(|start| block.replacen("S: ", "M: ", 1).starts_with(start));
    for run in blocks.chunk_by_mut(|a, b| kind(a).is_some() && kind(a) == kind(b)) {
        run.sort_by_key(|block| block.replacen("S: ", "M: ", 1));
    }
    // The dots count seconds.
    let text = blocks.join("\n");
    let Some((before, after)) = text.split_once("to join\n").or_else(|| text.split_once("to join.")) else {
        return text;
    };
    format!("{before}to join\n{}", after.trim_start_matches(['.', '\n']))
}

fn in_both_spellings(start: impl Fn() -> Cluster + Sync, play: impl Fn(&mut Scene) + Sync) {
    std::thread::scope(|scope| {
        for is_trib in [true, false] {
            let (start, play) = (&start, &play);
            scope.spawn(move || play(&mut Scene { cluster: start(), is_trib, spare: Port::reserve() }));
        }
    });
}

/// No two masters tie, so that plans do not hang on the order in which servers list them.
fn uneven(extra: &[Role]) -> Cluster {
    let masters = [Role::Master("0-5459"), Role::Master("5460-10922"), Role::Master("10923-16383")];
    Cluster::start(&Setup::default(), &[&masters, extra].concat())
}

/// An empty node that has the ID of its position.
fn newcomer(setup: &Setup, node: usize) -> Server {
    let mut server = setup.prepare(Port::reserve());
    let own = format!(
        "{} :0@0 myself,master - 0 0 0 connected\nvars currentEpoch 0 lastVoteEpoch 0\n",
        Cluster::preset_id(node)
    );
    std::fs::write(server.directory().join("nodes.conf"), own).unwrap();
    server.start();
    server
}

#[test]
fn reading() {
    in_both_spellings(
        || Cluster::replicated(&Setup::default()),
        |scene| {
            scene.cluster[0].put(3300, "k", 6, "v");
            scene.cluster.await_replication();
            scene.see("info", "info @0");
            scene.see("check-healthy", "check @0");
            scene.see("check-via-replica", "check @4");
            scene.see("fix-healthy", "fix @0");
            scene.see("call-status", "call @0 ping");
            scene.see("call-integer", "call @0 dbsize");

            scene.see("call-empty-array", "call @0 keys nomatch*");
            scene.see("set-timeout-ok", "set-timeout @0 5000");
            scene.see("check-entry-unreachable", "check @-");
            if scene.is_trib {
                scene.see("call-nil", "call @0 get {b}missing --only-masters");
                scene.see("check-verbose", "check --verbose @0");
                scene.see("call-nested-array", "call @0 eval 'return {1,{\"a\",false},\"b\"}' 0");
            }
            scene.cluster[2].kill();
            scene.see("check-dead-master", "check @0");
            scene.see("info-dead-master", "info @0");
        },
    );
}

#[test]
fn usage() {
    in_both_spellings(
        || Cluster::of(Vec::new()),
        |scene| {
            scene.see("usage-bad-address", "check 127.0.0.1");
            scene.see("usage-bad-address-create", "create 127.0.0.1 127.0.0.2 127.0.0.3");
            scene.see("usage-unknown-option", "check @- --bogus");
            scene.see("usage-unknown-subcommand", "frobnicate @-");
            scene.see("usage-wrong-arity", "check");
            scene.see("usage-wrong-arity-del-node", "del-node @-");
            scene.see("import-missing-from", "import @-");
            scene.see("set-timeout-under-100", "set-timeout @- 99");
        },
    );
}

#[test]
fn creating() {
    in_both_spellings(
        || Cluster::of((0..7).map(|node| newcomer(&quick(), node)).collect()),
        |scene| {
            scene.see("create-too-few", "create @0 @1");
            scene.see("create-too-few-replicas", "create @0 @1 @2 @3 @4 --replicas 1");
            scene.see("create-unreachable", "create @0 @1 @-");
            scene.answer("create-plan-5-masters", "create @0 @1 @2 @3 @4", "no\n");
            scene.see("create-eof", "create @0 @1 @2");
            scene.answer("create-7-replicas-1", "create @0 @1 @2 @3 @4 @5 @6 --replicas 1", "yes\n");
            scene.see("create-non-empty-node", "create @0 @1 @2");
        },
    );
}

#[test]
fn resharding() {
    in_both_spellings(
        || uneven(&[Role::Master(""), Role::ReplicaOf(0)]),
        |scene| {
            let unknown = "9".repeat(40);
            scene.see(
                "reshard-bad-source-id",
                &format!("reshard @0 --from {unknown} --to %1 --slots 2 --yes"),
            );
            scene.see("reshard-target-is-replica", "reshard @0 --from all --to %4 --slots 2 --yes");
            scene.see("reshard-source-is-target", "reshard @0 --from %1 --to %1 --slots 2 --yes");
            scene.see("reshard-eof", "reshard @0");
            scene.see("reshard-eof-at-confirmation", "reshard @0 --from %0 --to %1 --slots 2");
            scene.see("reshard-plan-more-than-owned", "reshard @0 --from %0 --to %3 --slots 6000");
            scene.answer("reshard-plan-short", "reshard @0 --from all --to %3 --slots 11", "no\n");
            scene.answer(
                "reshard-plan-duplicate-source",
                "reshard @0 --from %0,%0 --to %3 --slots 4",
                "no\n",
            );
            scene.answer("reshard-interactive-no-sources", "reshard @0", "2\n%1\ndone\n");
            scene.answer(
                "reshard-interactive-bad-id",
                "reshard @0",
                &format!("2\n{unknown}\n%1\n{unknown}\n%1\n%0\ndone\nno\n"),
            );
            scene.cluster[0].put(0, "k", 25, "v");
            scene.cluster[0].put(1, "k", 3, "v");
            scene.change("reshard-with-keys", "reshard @0 --from %0 --to %1 --slots 3 --yes", "");
            scene.change("reshard-interactive", "reshard @0", "0\n4\n%0\n%1\n%2\ndone\nyes\n");
        },
    );
}

#[test]
fn rebalancing() {
    in_both_spellings(
        || uneven(&[Role::Master(""), Role::ReplicaOf(0)]),
        |scene| {
            scene.see("rebalance-nothing-to-do", "rebalance @0");
            scene.see("rebalance-simulate", "rebalance @0 --use-empty-masters --simulate");
            scene.see("rebalance-weights-simulate", "rebalance @0 --weight aaaa=2 bbbb=0.5 --simulate");
            scene.see("rebalance-weight-unknown-node", "rebalance @0 --weight 9999=2 --simulate");
            scene.see("rebalance-weight-on-replica", "rebalance @0 --weight eeee=2 --simulate");
            scene.see("rebalance-weight-not-a-number", "rebalance @0 --weight aaaa=two --simulate");
            scene.see("rebalance-weight-all-zero", "rebalance @0 --weight aaaa=0 bbbb=0 cccc=0 --simulate");
            scene.change(
                "rebalance-use-empty-masters",
                "rebalance @0 --use-empty-masters --weight dddd=0.02",
                "",
            );
        },
    );
}

#[test]
fn adding_and_removing() {
    in_both_spellings(
        || Cluster::thirds(&quick(), &[Role::ReplicaOf(0), Role::ReplicaOf(2)]),
        |scene| {
            scene.cluster.servers.extend([
                newcomer(&quick(), 5),
                newcomer(&quick(), 6),
                quick().standalone().start(),
            ]);
            scene.see("add-node-unreachable", "add-node @- @0");
            scene.see("add-node-non-cluster", "add-node @7 @0");
            scene.see("add-node-non-empty", "add-node @3 @0");
            scene.see("add-node-master-id-is-replica", "add-node @5 @0 --slave --master-id %3");
            scene.see("add-node-slave", "add-node @5 @0 --slave");
            scene.see("add-node-master", "add-node @6 @0");
            scene.see("del-node-non-empty", "del-node @0 %1");
            scene.see("del-node-unknown-id", &format!("del-node @0 {}", "9".repeat(40)));
            scene.see("del-node-replica", "del-node @0 %3");
        },
    );
}

#[test]
fn importing() {
    in_both_spellings(Cluster::standard, |scene| {
        let source = Setup::default().standalone().start();
        source.run("mset a source b source c source");
        scene.cluster.servers.push(source);
        scene.see("import-source-unreachable", "import @0 --from @-");
        scene.see("import-source-is-cluster", "import @0 --from @1");
        scene.change("import-copy", "import @0 --from @3 --copy", "");
        scene.cluster[3].run("del a c");
        scene.change("import-collision", "import @0 --from @3", "");
        scene.change("import-replace", "import @0 --from @3 --replace", "");
    });
}

/// Slot 3300 is node 0's.
fn open_slot_scene(name: &str, (migrating, importing): (bool, bool), keys: [usize; 2]) {
    in_both_spellings(Cluster::standard, |scene| {
        let cluster = &scene.cluster;
        cluster[0].put(3300, "here", keys[0], "v");
        if importing {
            cluster[1].run(&format!("cluster setslot 3300 importing {}", Cluster::preset_id(0)));
            cluster[1].put(3300, "there", keys[1], "v");
        }
        if migrating {
            cluster[0].run(&format!("cluster setslot 3300 migrating {}", Cluster::preset_id(1)));
        }
        if name == "half-moved" {
            scene.see("check-open-slot", "check @0");
            scene.see("reshard-unhealthy", "reshard @0 --from all --to %1 --slots 1 --yes");
            scene.see("rebalance-unhealthy", "rebalance @0");
        }
        scene.change(&format!("fix-open-{name}"), "fix @0", "");
    });
}

#[test]
fn fixing_a_half_moved_slot() {
    open_slot_scene("half-moved", (true, true), [3, 2]);
}

#[test]
fn fixing_a_freshly_opened_slot() {
    open_slot_scene("migrating-importing", (true, true), [3, 0]);
}

#[test]
fn fixing_a_slot_that_is_only_importing() {
    open_slot_scene("importing-only", (false, true), [3, 2]);
}

#[test]
fn fixing_a_slot_that_is_only_migrating() {
    open_slot_scene("migrating-only-empty", (true, false), [0, 0]);
}

#[test]
fn fixing_coverage() {
    in_both_spellings(Cluster::standard, |scene| {
        let cluster = &scene.cluster;
        cluster[0].put(3300, "k", 2, "v");
        cluster.strand(1, 3300, "stray", 4, "v");
        cluster[2].put(15495, "k", 1, "v");
        scene.see("check-multiple-owners", "check @0 --search-multiple-owners");
        cluster.uncover("100 3300 15495");
        scene.see("check-uncovered", "check @0");
        scene.answer("fix-uncovered-answer-no", "fix @0", "no\n");
        scene.change("fix-uncovered-all-three-kinds", "fix @0", "yes\nyes\nyes\n");
    });
}

#[test]
fn fixing_without_a_master() {
    let roles = [Role::Master("0-8191"), Role::Master("8192-16379"), Role::Master("16380-16383")];
    in_both_spellings(
        || Cluster::start(&crate::support::quick(), &roles),
        |scene| {
            scene.cluster[2].kill();
            crate::support::await_failure(&scene.cluster[0], 2);
            scene.answer("fix-unreachable-master", "fix @0", "yes\n");
            scene.change(
                "fix-unreachable-master-with-flag",
                "fix @0 --fix-with-unreachable-masters",
                "yes\n",
            );
        },
    );
}
