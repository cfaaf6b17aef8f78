//! The source comes to no harm.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use testbed::{Cluster, Flavour, Gate, Proxy, Role, Server, Setup, Signal, eventually};

use super::{COPIES, LIVE_COPIES, Way, assert_same, names, one_master, verify, while_running};
use crate::support::{calls, cli, restricted, source_with, trib};

fn number(server: &Server, section: &str, name: &str) -> u64 {
    server.field(&format!("info {section}"), name).parse().unwrap()
}

/// Leaves it this many bytes.
fn limit_memory(server: &Server, room: u64, policy: &str) -> u64 {
    let limit = number(server, "memory", "used_memory") + room;
    server.run(&format!("config set maxmemory {limit} ; config set maxmemory-policy {policy}"));
    limit
}

#[test]
fn every_server_near_its_memory_limit_is_read_without_evicting() {
    let (cluster, source) = (Cluster::standard(), source_with(10_000));
    source.run("config set notify-keyspace-events KA");
    let large = 10_000..10_040;
    large.clone().for_each(|number| source.fill(&[number], 500_000));
    source.fill(&[20_000], 6 << 20);
    limit_memory(&source, 4 << 20, "allkeys-lru");
    let mut running = Way::Follow.program(&cluster, &source, "").spawn();
    running.await_output("In sync");
    let mut burst = redis::pipe();
    large.for_each(|number| _ = burst.cmd("EXPIRE").arg(testbed::numbered_key(number)).arg(100_000));
    burst.exec(&mut source.connect()).unwrap();
    running.signal(Signal::INT);
    running.finish().succeeds();
    verify(&cluster, &source, "").succeeds().says("in 10041 source");
    for way in [Way::Copy, Way::CopyByMigrate, Way::Move] {
        way.run(&cluster, &source, "").succeeds();
        assert_eq!((names(&cluster).len(), number(&source, "stats", "evicted_keys")), (10_041, 0));
    }
}

#[test]
fn a_source_that_refuses_writes_when_full_is_not_filled_and_can_be_emptied() {
    let (cluster, source) = (Cluster::standard(), source_with(10_000));
    (10_000..10_040).for_each(|number| source.fill(&[number], 500_000));
    limit_memory(&source, 4 << 20, "noeviction");
    while_running(&source, "set witness 1", || {
        LIVE_COPIES.into_iter().for_each(|way| _ = way.run(&cluster, &source, "").succeeds());
    });
    source.run("config set maxmemory 1mb");
    Way::Move.run(&cluster, &source, "").succeeds();
    assert_eq!((names(&cluster).len(), source.key_count()), (10_041, 0));
}

#[test]
fn keys_that_a_source_begins_to_evict_are_not_deleted_from_the_cluster() {
    let (cluster, source) = (Cluster::standard(), source_with(0));
    source.fill(&Vec::from_iter(0..3000), 2000);
    let limit = limit_memory(&source, 4 << 20, "allkeys-random");
    let mut running = Way::Follow.program(&cluster, &source, "").spawn();
    running.await_output("In sync");
    source.run(&format!("config set maxmemory {}", limit - (6 << 20)));
    running.finish().fails("has evicted").says("--allow memory");
    cluster.assert_filled(3000, 2000);

    // It is a full cache now, which evicts all day.
    Way::Follow.run(&cluster, &source, "").succeeds();
    source.run("config set maxmemory 0");
    assert_same(&cluster, &source);
}

#[test]
fn every_server_has_only_the_streams_copied_again_whose_groups_changed() {
    let (cluster, source) = (Cluster::standard(), source_with(0));
    if source.setup.flavour.version < (6, 0) {
        source.run("config set notify-keyspace-events KA");
        source.run("set no streams");
    }
    let has_streams = source.setup.flavour.version >= (5, 0);
    for name in ["idle", "claimed"].into_iter().filter(|_| has_streams) {
        source.fill_key(name, "stream", 100, 20);
        source.run(&format!("xgroup create {name} g 0 ; xreadgroup group g ann streams {name} >"));
    }
    let mut running = Way::Follow.program(&cluster, &source, "").spawn();
    running.await_output("In sync");
    let dumps = calls(&source, "dump");
    if has_streams {
        while_running(&source, "xreadgroup group g ann streams idle >", || {
            let looks = || calls(&source, "xpending");
            eventually("the groups have been compared several times", || looks() >= 6);
            assert_eq!(calls(&source, "dump"), dumps);
            source.run("xclaim claimed g ann 0 1-0 retrycount 7");
            let owner = cluster.masters().find(|master| master.try_run("exists claimed").is_ok()).unwrap();
            eventually("the claim arrives", || {
                owner.get::<Vec<(String, String, u64, u64)>>("xpending claimed g - + 1")[0].3 == 7
            });
        });
        source.run("xack claimed g 2-0");
    }
    running.signal(Signal::INT);
    running.finish().succeeds().omits("still being written");
    assert!(calls(&source, "dump") <= dumps + 4);
    assert_same(&cluster, &source);
}

#[test]
fn a_large_key_that_keeps_changing_is_named_and_seldom_copied_and_holds_up_no_other() {
    let (cluster, source) = (one_master(&Setup::default()), source_with(0));
    source.fill_key("busy", "hash", 200_000, 8);
    (0..20).for_each(|field| source.run(&format!("hset busy marked{field} v")));
    // A page with a marked field waits in the proxy for as long as `hold` lives.
    let (proxy, held) = (
        Proxy::start(&source.port, Duration::ZERO, &Gate::default()),
        Arc::new((AtomicBool::new(false), Mutex::new(()))),
    );
    let (hold, shared) = (held.1.lock().unwrap(), held.clone());
    proxy.rewrite_replies(move |reply| {
        if memchr::memmem::find(&reply, b"marked").is_some() {
            shared.0.store(true, Ordering::SeqCst);
            drop(shared.1.lock());
        }
        reply
    });
    let mut running = while_running(&source, "hincrby busy counter 1", || {
        let mut running =
            trib(&format!("import {} --from {} --follow", cluster.entry(), proxy.address())).spawn();
        eventually("the large key is being read", || held.0.load(Ordering::SeqCst));
        let copies = calls(&source, "hlen");
        for turn in 0..5 {
            source.run(&format!("set small {turn}"));
            eventually("the small key arrives", || cluster[0].get::<Option<u32>>("get small") == Some(turn));
        }
        assert!(calls(&source, "hlen") < copies + 5);
        drop(hold);
        running.await_output("Key busy takes");
        running
    });
    running.signal(Signal::INT);
    running.finish().succeeds().says("keeps changing").omits("still being written");
    assert_eq!(cluster[0].get::<u64>("hget busy counter"), source.get::<u64>("hget busy counter"));
    verify(&cluster, &source, "").succeeds();
    assert!(calls(&source, "dump") <= 6, "only the small key is dumped");
}

#[test]
fn a_large_list_that_keeps_changing_is_never_torn() {
    let (cluster, source) = (one_master(&Setup::default()), source_with(0));
    source.fill_key("queue", "list", 100_000, 120);
    let distinct = |server: &Server| {
        std::collections::HashSet::<_>::from_iter(server.get::<Vec<Vec<u8>>>("lrange queue 0 -1")).len()
    };
    let proxy = Proxy::start(&source.port, Duration::from_millis(4), &Gate::default());
    // The list turns before each reply, so it has changed between any two pages.
    let connection = Mutex::new(source.connect());
    proxy.rewrite_replies(move |reply| {
        redis::cmd("RPOPLPUSH").arg(&["queue", "queue"]).exec(&mut *connection.lock().unwrap()).ok();
        reply
    });
    let import = format!("import {} --from {}", cluster.entry(), proxy.address());
    trib(&format!("{import} --copy")).run().succeeds().says("Key queue goes in one piece");
    assert_eq!(distinct(&cluster[0]), 100_000);
    limit_memory(&source, 8 << 20, "allkeys-lru");
    trib(&format!("{import} --replace")).run().fails("keeps changing").says("Raise the source's maxmemory");
    source.run("config set maxmemory 0 ; config set maxmemory-policy noeviction");
    cli(&format!("{import} --replace")).run().succeeds();
    assert_eq!(
        (distinct(&cluster[0]), names(&cluster), source.key_count()),
        (100_000, vec!["queue".to_owned()], 0)
    );
}

#[test]
fn the_pace_can_be_limited() {
    let (cluster, source) = (one_master(&Setup::default()), source_with(600));
    let timed = |run: &dyn Fn() -> testbed::Outcome| {
        [&source, &cluster[0]].iter().for_each(|server| server.run("config resetstat"));
        let started = Instant::now();
        run().succeeds();
        started.elapsed()
    };
    let option = "--max-keys-per-second 1000";
    for way in COPIES {
        assert!(timed(&|| way.run(&cluster, &source, option)) > Duration::from_millis(450));
    }
    assert!(timed(&|| verify(&cluster, &source, option)) > Duration::from_millis(450));

    source.fill(&Vec::from_iter(0..20_000), 20);
    for way in [Way::File, Way::Copy, Way::Move] {
        let took = timed(&|| way.run(&cluster, &source, "--max-load 10"));
        let (server, command) = if way == Way::File { (&cluster[0], "restore") } else { (&source, "scan") };
        let stats = server.field("info commandstats", &format!("cmdstat_{command}"));
        let busy = Duration::from_micros(stats.split(['=', ',']).nth(3).unwrap().parse().unwrap());
        assert!(busy < took / 10, "{way:?} took {busy:?} of {took:?}");
    }
}

#[test]
fn every_server_keeps_and_hands_on_what_it_knows_of_usage() {
    let flavour = Flavour::under_test();
    let cases = [("allkeys-lru", "idletime", 5000), ("allkeys-lfu", "freq", 200)];
    for (policy, mark, amount) in cases.into_iter().take(if flavour.version >= (4, 0) { 2 } else { 1 }) {
        let setup = Setup::default().with(format!("maxmemory-policy {policy}"));
        let (cluster, source) =
            (one_master(&setup), setup.clone().standalone().with("notify-keyspace-events KA").start());
        let payload: Vec<u8> = source.get("set k v ; dump k");
        for way in [Way::File, Way::Copy, Way::Follow, Way::Move] {
            let marked = redis::cmd("RESTORE")
                .arg(("k", 0, &payload, "REPLACE", mark, amount))
                .exec(&mut source.connect());
            let outcome = way.run(&cluster, &source, "").succeeds();
            let is_kept = |server: &Server| {
                (amount - 5..amount + 500).contains(&server.get::<u64>(&format!("object {mark} k")))
            };
            assert_eq!(marked.is_ok(), flavour.version >= (5, 0));
            assert!(marked.is_err() || is_kept(&cluster[0]));
            if way != Way::File && flavour.version < (7, 2) {
                outcome.says("counts each key that we read as used");
            } else if way != Way::Move && marked.is_ok() && flavour.version >= (7, 2) {
                verify(&cluster, &source, "").succeeds();
                assert!(is_kept(&source) && is_kept(&cluster[0]));
            }
        }
    }
}

#[test]
#[ignore = "needs redis-5.0"]
fn expiry_times_are_kept_over_a_slow_link() {
    const YEAR_2100: u64 = 4_102_444_800_000;
    let cluster = Cluster::proxied(
        &Setup::default(),
        &[Role::Master("0-16383")],
        Duration::from_millis(50),
        &Gate::default(),
    );
    // The old server tells only lifetimes. A loaded host may pause it between that and telling the time.
    for (flavour, tolerance) in [(Flavour::under_test(), 0), (Flavour::named("redis-5.0"), 20)] {
        let source = Setup::of(flavour).standalone().with("notify-keyspace-events KA").start();
        (0..5).for_each(|key| source.run(&format!("set {key} v ; pexpireat {key} {YEAR_2100}")));
        for way in [Way::Follow, Way::Move] {
            way.run(&cluster, &source, "").succeeds();
            let off =
                (0..5).map(|key| cluster[0].get::<u64>(&format!("pexpiretime {key}")).abs_diff(YEAR_2100));
            assert!(off.min() <= Some(tolerance));
        }
    }
}

#[test]
#[ignore = "needs redis-8.8"]
fn fields_that_expire_are_no_writes() {
    let redis = Setup::of(Flavour::named("redis-8.8"));
    let (cluster, source) = (one_master(&redis), redis.standalone().start());
    source.run("hset h stays 1");
    let mut fields = redis::pipe();
    for field in 0..3000 {
        fields.cmd("HSETEX").arg(("h", "PX", 1 + field * 5, "FIELDS", 1, field, "v"));
    }
    fields.exec(&mut source.connect()).unwrap();
    for _ in 0..5 {
        Way::Follow.run(&cluster, &source, "").succeeds().omits("still being written");
    }
    while_running(&source, "hincrby h stays 1", || {
        eventually("a writer is noticed", || {
            Way::Follow.run(&cluster, &source, "").text().contains("still being written")
        })
    });
}

#[test]
fn logins_with_few_rights_still_get_every_key() {
    let (cluster, source) = (Cluster::standard(), source_with(300));
    source.fill_key("list", "list", 70_000, 100);
    source.fill_key("hash", "hash", 40_000, 40);
    for (rights, way) in [
        ("+@read", Way::Copy),
        ("+@read -memory -pexpiretime -object", Way::Copy),
        ("+scan +dbsize +dump +pttl +exists", Way::Copy),
        ("+scan +dbsize +migrate +exists", Way::Copy),
        ("+@read +client +subscribe +ping allchannels", Way::Follow),
    ] {
        source.run(&format!("config resetstat ; acl setuser few reset on >pw ~* +info {rights}"));
        way.run(&cluster, &source, "--from-user few --from-pass pw").succeeds();
        assert!(rights != "+@read" || calls(&source, "hscan") > 0);
        assert_same(&cluster, &source);
    }
    let login = restricted(&cluster.servers, "-@hash -@list -rename -renamenx -unlink -config");
    for way in [Way::File, Way::Copy] {
        way.run(&cluster, &source, login).succeeds();
        assert_same(&cluster, &source);
    }
    verify(&cluster, &source, login).succeeds();
}
