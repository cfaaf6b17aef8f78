//! Keys of every type and encoding that a server has, and a reading of them that owes nothing to DUMP.

use std::collections::BTreeMap;

use redis::{FromRedisValue, RedisResult, Value};

use crate::Server;

const YEAR_2100: &str = "4102444800000";

/// Names start with `prefix`, which in a cluster is a tag of one of the server's slots.
pub fn fill_with_every_type(server: &Server, prefix: &str) {
    let flavour = &server.setup.flavour;
    let redis_from = |version| !flavour.is_valkey && flavour.version >= version;
    let many = |each: fn(usize) -> String| (0..600).map(each).collect::<Vec<_>>().join(" ");
    let (long, numbers, words) = ("repeat".repeat(30), many(|n| n.to_string()), many(|n| format!("w{n}")));
    let mut lines = vec![
        format!(
            "set @text hello ; set @empty '' ; set @small -7 ; set @medium 30000 ; set @large 2000000000 ; set @packed {long}"
        ),
        format!("set @{long} name-is-compressed ; set @expiring v ; pexpireat @expiring {YEAR_2100}"),
        format!(
            "rpush @list a 1 b ; rpush @long-list {words} {long} ; sadd @numbers 1 2 70000 ; sadd @set a b ; sadd @big-set {words}"
        ),
        format!(
            "hmset @hash a 1 b two ; hmset @big-hash {numbers} long {long} ; pfadd @log a b ; setbit @bits 999 1"
        ),
        format!(
            "zadd @scores 1.5 a -inf b 0.1 c ; zadd @big-scores {numbers} inf top -inf bottom 0.1 {long}"
        ),
        "eval \"redis.call('set', KEYS[1] .. '\\\\0\\\\255', '\\\\0\\\\r\\\\n')\" 1 @binary".to_owned(),
    ];
    if prefix.is_empty() {
        lines.push("set 12 a ; set -30000 b ; set 2000000000 c".to_owned());
    }
    if flavour.version >= (5, 0) {
        lines.extend((1..=150).map(|id| format!("xadd @stream {id}-1 field {id}")));
        lines.push("xgroup create @stream one 0 ; xgroup create @stream two $ ; xreadgroup group one ann count 3 streams @stream >".to_owned());
        lines.push(
            "xreadgroup group one bob count 2 streams @stream > ; xack @stream one 1-1 ; xdel @stream 9-1"
                .to_owned(),
        );
        lines.push("xadd @emptied 5-5 a b ; xdel @emptied 5-5".to_owned());
    }
    if redis_from((7, 4)) || flavour.version >= (9, 0) {
        lines.push(format!("hset @fields a 1 b 2 ; hpexpireat @fields {YEAR_2100} fields 1 a"));
        lines.push(format!(
            "hset @big-fields {numbers} long {long} ; hpexpireat @big-fields {YEAR_2100} fields 2 0 2"
        ));
    }
    if redis_from((8, 10)) {
        lines.push(format!("arset @array 0 a 12 1.5 {long} ; arset @array 100000 far ; arinsert @ring a b"));
        lines.push(
            "vadd @vectors values 2 1 0 east ; vadd @vectors values 2 0 1 north setattr '{\"a\":1}'"
                .to_owned(),
        );
        lines.push("xadd @stream idmp producer once * a b ; xnack @stream one fail ids 1 2-1".to_owned());
        lines.push(format!("himport prepare two a b ; himport set @alike two 1 x ; himport set @alike-too two 2 y ; himport set @alike-long two 3 {long}"));
    }
    lines.iter().for_each(|line| server.run(&line.replace('@', prefix)));
}

/// Each key's type, whether it expires, and all that commands show of its value.
pub fn contents<'a>(servers: impl IntoIterator<Item = &'a Server>) -> BTreeMap<String, String> {
    let mut contents = BTreeMap::new();
    for server in servers {
        let mut connection = server.connect();
        for key in server.get::<Vec<Vec<u8>>>("keys *") {
            let mut ask = |before: &str, after: &str| -> RedisResult<Value> {
                let words = |text: &str| text.split_whitespace().map(str::to_owned).collect::<Vec<_>>();
                redis::Cmd::new().arg(words(before)).arg(&key).arg(words(after)).query(&mut connection)
            };
            let (kind, expires) =
                (text(ask("type", "").unwrap()), ask("pttl", "").unwrap() != Value::Int(-1));
            let description = format!("{kind} {expires} {:?}", read(&kind, &mut ask));
            assert!(
                contents.insert(key.escape_ascii().to_string(), description).is_none(),
                "a key is on two servers"
            );
        }
    }
    contents
}

fn text(value: Value) -> String {
    match value {
        Value::Array(elements) => elements.into_iter().map(text).collect::<Vec<_>>().join(" "),
        Value::BulkString(bytes) => bytes.escape_ascii().to_string(),
        other => String::from_redis_value(other).unwrap_or_default(),
    }
}

fn read(kind: &str, ask: &mut dyn FnMut(&str, &str) -> RedisResult<Value>) -> Vec<String> {
    let elements = |value: RedisResult<Value>| value.unwrap().into_sequence().unwrap();
    let mut parts: Vec<String> = match kind {
        "none" => Vec::new(),
        "string" => vec![text(ask("get", "").unwrap())],
        "list" => vec![text(ask("lrange", "0 -1").unwrap())],
        "array" => vec![text(ask("arscan", "0 1000000").unwrap())],
        "set" => elements(ask("smembers", "")).into_iter().map(text).collect(),
        "vectorset" => ["east", "north"]
            .map(|name| text(ask("vemb", name).unwrap()) + &text(ask("vgetattr", name).unwrap()))
            .into(),
        "zset" => {
            let scores: Vec<(Vec<u8>, f64)> =
                Vec::from_redis_value(ask("zrange", "0 -1 withscores").unwrap()).unwrap();
            vec![scores.iter().map(|(member, score)| format!("{} {score} ", member.escape_ascii())).collect()]
        }
        "hash" => {
            let pairs = elements(ask("hgetall", "")).into_iter().map(text).collect::<Vec<_>>();
            let fields: BTreeMap<_, _> = pairs.chunks(2).map(|pair| (&pair[0], &pair[1])).collect();
            let expiries = ask("hpexpiretime", "fields 3 a 0 2")
                .map_or_else(|_| Vec::new(), |times| Vec::<i64>::from_redis_value(times).unwrap());
            vec![format!(
                "{fields:?} {:?}",
                expiries.into_iter().filter(|&time| time > 0).collect::<Vec<_>>()
            )]
        }
        "stream" => {
            let mut parts = vec![text(ask("xrange", "- +").unwrap())];
            for group in elements(ask("xinfo groups", "")) {
                let mut group: BTreeMap<String, Value> = BTreeMap::from_redis_value(group).unwrap();
                let [name, consumers, position] = ["name", "consumers", "last-delivered-id"]
                    .map(|field| text(group.remove(field).unwrap()));
                parts
                    .push(format!("{name} {consumers} {position} {}", text(ask("xpending", &name).unwrap())));
            }
            parts
        }
        other => panic!("cannot read a {other}"),
    };
    parts.sort();
    parts
}
