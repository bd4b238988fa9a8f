//! Members as Redis string keys. tests/system holds the commands against a real Redis.

use crate::support::*;

const SETS: &str = r#"
    [sets.default]
    source = "list.txt"
    value = 2
    redis_prefix = "jwt:"
    [sets.refresh]
    start_empty = true
    redis_prefix = "jwt:refresh:"
    [sets.ips]
    start_empty = true
    key_type = "ip"
    redis_prefix = "ip:"
"#;

fn start(dir: &Dir, args: &[&str]) -> (Server, Redis) {
    dir.write("list.txt", "listed\nvalued\twhy\n");
    let server =
        replica(dir, &[&["--config", &dir.config(SETS), "--redis-listen", "127.0.0.1:0"], args].concat());
    let redis = Redis::connect(&server);
    (server, redis)
}

#[test]
fn the_longest_prefix_wins_and_is_stripped() {
    let dir = Dir::new();
    let (server, mut redis) = start(&dir, &[]);
    assert_eq!(
        redis.ask("SET jwt:a x; SETEX jwt:refresh:b 100 y; SET ip:::FFFF:10.0.0.1 z"),
        "+OK; +OK; +OK"
    );
    assert_eq!(server.get("/edits").ok()["add"], json!([{"key": "a", "value": "x"}]));
    assert_eq!(redis.ask("HGET refresh b; GET ip:10.0.0.1; TTL jwt:refresh:b"), "$1 y; $1 z; :100");
    assert_eq!(
        redis.ask("MGET jwt:listed jwt:valued jwt:refresh:b jwt:b refresh jwt: jwt:a"),
        "*7 $1 1 $3 why $1 y $-1 $-1 $-1 $1 x"
    );
    assert_eq!(
        redis.ask("EXISTS jwt:a refresh jwt:a jwt:b; TTL jwt:listed; PTTL jwt:b; TTL ips"),
        ":3; :-1; :-2; :-1"
    );
}

#[test]
fn del_leaves_a_tombstone_only_for_a_key_that_something_else_matches() {
    let dir = Dir::new();
    let (server, mut redis) = start(&dir, &[]);
    assert_eq!(redis.ask("SET jwt:a 1; SET jwt:refresh:b 1; SADD ips 10.0.0.0/8"), "+OK; +OK; :1");
    assert_eq!(redis.ask("DEL jwt:a jwt:refresh:b jwt:absent jwt:listed ip:10.0.0.1 jwt:a"), ":4");
    assert_eq!(redis.ask("EXISTS jwt:a jwt:refresh:b jwt:listed ip:10.0.0.1"), ":0");
    let removed = ["default", "refresh", "ips"]
        .map(|set| server.get(&format!("/sets/{set}/edits")).ok()["remove"].clone());
    assert_eq!(removed, [json!([{"key": "listed"}]), json!([]), json!([{"key": "10.0.0.1"}])]);
}

#[test]
fn a_key_under_no_prefix_is_an_error_and_never_absent() {
    let dir = Dir::new();
    let (_server, mut redis) = start(&dir, &["--redis-strict-errors"]);
    for key in ["jtw:a", "abc123"] {
        for command in ["GET", "MGET jwt:a", "EXISTS", "EXISTS jwt:listed", "TTL", "DEL jwt:listed"] {
            redis.refuses(&format!("{command} {key}"), "-FAILED unknown_set", "under no prefix");
        }
        redis.refuses(&format!("SET {key} 1"), "-FAILED unknown_set", "redis_prefix");
    }
    for (script, start, words) in [
        ("TYPE jwt:listed", "-FAILED unknown_set", "use EXISTS"),
        ("GET default", "-WRONGTYPE", ""),
        ("SET default 1", "-WRONGTYPE", "whole set"),
        ("DEL default", "-WRONGTYPE", "whole set"),
        ("SET jwt:a 1 XX", "-FAILED invalid_request", "no option XX"),
        ("SET jwt:a 1 EXAT 100", "-FAILED invalid_request", "before 2001"),
        ("SET jwt: 1", "-FAILED invalid_key", "empty"),
        ("SET ip:10.0.0.0/8 1", "-FAILED invalid_key", "SADD"),
        ("MGET jwt:a ip:nonsense", "-FAILED invalid_key", "IP address"),
        (&format!("SET jwt:a {}", "x".repeat(1025)), "-FAILED too_large", "1024"),
        ("INCR jwt:a", "-FAILED unknown command", "SETNX"),
    ] {
        redis.refuses(script, start, words);
    }
    assert_eq!(redis.ask("EXISTS jwt:listed jwt:a"), ":1");
}

#[test]
fn an_empty_prefix_outranks_the_names_of_sets_and_none_leaves_the_commands_unknown() {
    let server = Server::start(&["--start-empty", "--redis-listen", "127.0.0.1:0", "--redis-prefix", ""]);
    let mut redis = Redis::connect(&server);
    assert_eq!(
        redis.ask("SET a 1; EXISTS default; SET default 2; SMISMEMBER default a default"),
        "+OK; :0; +OK; *2 :1 :1"
    );

    let server = Server::start(&["--start-empty", "--redis-listen", "127.0.0.1:0"]);
    let mut redis = Redis::connect(&server);
    redis.refuses("GET a", "-ERR unknown command 'GET'", "--redis-prefix");
    assert_eq!(redis.ask("EXISTS a b:c"), ":0");

    let dir = Dir::new();
    let config = dir.config("[sets.a]\nredis_prefix = \"p:\"\n[sets.b]\nredis_prefix = \"p:\"");
    run(&["serve", "--check-config", "--config", &config]).fails_with("the same Redis prefix");
}

#[test]
fn exactly_one_set_nx_wins_across_replicas() {
    let dir = Dir::new();
    let fleet = [(); 3].map(|()| start(&dir, &[]));
    let script = (0..300).map(|key| format!("SET jwt:{key} 1 NX EX 100")).collect::<Vec<_>>().join("; ");
    let replies: Vec<_> = std::thread::scope(|scope| {
        let clients: Vec<_> =
            fleet.iter().map(|(server, _)| scope.spawn(|| Redis::connect(server).ask(&script))).collect();
        clients.into_iter().map(|client| client.join().unwrap()).collect()
    });
    let replies: Vec<Vec<_>> = replies.iter().map(|replies| replies.split("; ").collect()).collect();
    for key in 0..300 {
        let mut own: Vec<_> = replies.iter().map(|replies| replies[key]).collect();
        own.sort_unstable();
        assert_eq!(own, ["$-1", "$-1", "+OK"], "{key}");
    }
}

#[test]
fn del_frees_memory_at_the_limit() {
    let dir = Dir::new();
    let (_server, mut redis) = start(&dir, &["--max-memory", "80MiB"]);
    let value = "x".repeat(1000);
    let mut fill = |round: usize, keys: usize| {
        let script = (0..keys).map(|key| format!("SET jwt:{round}-{keys}-{key} {value}"));
        redis.ask(&script.collect::<Vec<_>>().join("; ")).contains("-OOM")
    };
    for keys in [200, 10, 1] {
        assert!((0..1000).any(|round| fill(round, keys)));
    }
    assert_eq!(redis.ask("DEL jwt:0-200-0 jwt:0-200-1"), ":2");
    for key in 0..200 {
        assert_eq!(redis.ask(&format!("DEL jwt:1-200-{key}")), ":1");
    }
}

#[test]
fn a_refusal_does_not_name_the_set_behind_a_prefix() {
    let dir = Dir::new();
    let config = dir.config("[sets.hidden]\nredis_prefix = \"h:\"\n[tokens.app]\nread = [\"other\"]");
    let server = Server::start(&["--config", &config, "--redis-listen", "127.0.0.1:0"]);
    let reply = Redis::of("app", &server).ask("GET h:a");
    assert!(reply.starts_with("-NOPERM") && reply.contains("'h:a'") && !reply.contains("hidden"), "{reply}");
}
