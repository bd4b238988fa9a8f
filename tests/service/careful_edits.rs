//! Conditions, protected exceptions, tombstones, and what the reply to an edit tells.

use crate::support::*;

const TEAM: &str = "[tokens.robot]\nedit = [\"*\"]\n[tokens.ann]\nwrite = [\"*\"]\n";

/// A set of addresses that lists 203.0.113.7 and allows 198.51.100.0/24. `options` are further fields of it.
fn networks(dir: &Dir, options: &str) -> Server {
    dir.write("list.txt", "203.0.113.7\n");
    dir.write("allowed.txt", "198.51.100.0/24\n");
    let set = "[sets.default]\nsource = \"list.txt\"\nexcept = \"allowed.txt\"\nkey_type = \"ip\"";
    replica(
        dir,
        &["--config", &dir.config(&format!("{TEAM}{set}\n{options}")), "--redis-listen", "127.0.0.1:0"],
    )
}

fn is_member(server: &Server, key: &str) -> bool {
    server.by("ann", &format!("GET /contains/{key}?min_generation=latest")).ok()["member"] == true
}

fn generation(server: &Server) -> Value {
    server.by("ann", "GET /stats").ok()["store"]["generation"].clone()
}

#[test]
fn exactly_one_caller_adds_an_absent_key_across_replicas() {
    let dir = Dir::new();
    let fleet = [(); 3].map(|()| replica(&dir, &["--start-empty"]));
    for key in 0..40 {
        let claim =
            |caller: usize| fleet[caller % 3].by("", &format!("PUT /keys/{key}?if=absent&value={caller}"));
        let replies: Vec<_> = std::thread::scope(|scope| {
            let callers: Vec<_> = (0..6).map(|caller| scope.spawn(move || claim(caller))).collect();
            callers.into_iter().map(|caller| caller.join().unwrap()).collect()
        });
        let winners: Vec<_> = (0..6).filter(|&caller| replies[caller].status == 200).collect();
        let [winner] = winners[..] else { panic!("the winners of {key} are {winners:?}") };
        // The winner's own retry is refused too, and shows it its value.
        for reply in replies.iter().filter(|reply| reply.status != 200).chain([&claim(winner)]) {
            has(
                &reply.obstacle(),
                json!({"key": key.to_string(), "action": "add", "value": winner.to_string()}),
            );
        }
    }
}

#[test]
fn absent_is_for_a_single_key_that_nothing_makes_a_member() {
    let dir = Dir::new();
    let server = networks(&dir, "protect_exceptions = true");
    let claim = |key: &str| server.by("robot", &format!("PUT /keys/{key}?if=absent"));
    let before = generation(&server);
    assert_eq!(
        [claim("203.0.113.7").obstacle(), claim("198.51.100.1").obstacle()],
        [Value::Null, Value::Null]
    );
    assert_eq!(generation(&server), before);
    server.by("ann", "PUT /keys/192.0.2.0/24").ok();
    assert_eq!(claim("192.0.2.1").obstacle()["key"], "192.0.2.0/24");
    server.by("ann", "DELETE /keys/192.0.2.1").ok();
    assert_eq!(claim("192.0.2.1").ok()["replaced"]["action"], "remove");
    for (request, words) in [
        ("PUT /keys/10.0.0.0/8?if=absent", "single key"),
        ("DELETE /keys/10.0.0.1?if=absent", "only an add"),
        ("PUT /keys/10.0.0.1?if=absent&expires_at=1500000000", "every caller"),
        ("PUT /keys/10.0.0.1?if=never", "absent, longer, own"),
        ("DELETE /edits?key=10.0.0.1&if=longer", "a forget"),
        ("DELETE /edits?if=own", "key=KEY"),
    ] {
        server.by("ann", request).refused(400, "invalid_request", words);
    }
}

#[test]
fn longer_shortens_no_add_and_overrules_no_removal() {
    let dir = Dir::new();
    let server = networks(&dir, "");
    let ban = |key: &str, ttl: &str| server.by("robot", &format!("PUT /keys/{key}?if=longer&ttl={ttl}"));
    server.by("ann", "PUT /keys/10.0.0.1?reason=for+good").ok();
    has(&ban("10.0.0.1", "1s").obstacle(), json!({"action": "add", "by": "ann", "reason": "for good"}));
    ban("10.0.0.2", "1h").ok();
    ban("10.0.0.2", "1m").obstacle();
    ban("10.0.0.2", "2h").ok();
    server.by("ann", "DELETE /keys/10.0.1.0/24?ttl=1h").ok();
    has(&ban("10.0.1.9", "2h").obstacle(), json!({"key": "10.0.1.0/24", "action": "remove"}));
    ban("10.0.0.254-10.0.1.1", "2h").obstacle();
    assert!(!is_member(&server, "10.0.0.254"));
    ban("10.0.0.0/16", "1m").ok();
    assert!(!is_member(&server, "10.0.1.9"));
    ban("10.0.2.1", "1s").ok();
    server.by("robot", "DELETE /keys/10.0.0.1?if=longer").obstacle();
}

#[test]
fn a_robot_undoes_only_its_own_ban() {
    let dir = Dir::new();
    let server = networks(&dir, "");
    server.by("robot", "PUT /keys/10.0.0.1").ok();
    server.by("ann", "PUT /keys/10.0.0.2").ok();
    let undo = |key: &str| server.by("robot", &format!("DELETE /edits?key={key}&if=own"));
    assert_eq!(undo("10.0.0.2").obstacle()["by"], "ann");
    assert_eq!(undo("10.0.0.1").ok()["replaced"]["by"], "robot");
    assert_eq!(undo("10.0.0.1").obstacle(), Value::Null);
    assert_eq!(["10.0.0.1", "10.0.0.2"].map(|key| is_member(&server, key)), [false, true]);
    Server::start(&["--start-empty"]).by("", "DELETE /edits?key=a&if=own").refused(
        400,
        "invalid_request",
        "named token",
    );
}

#[test]
fn a_batch_says_which_items_were_applied() {
    let server = Server::start(&["--start-empty"]);
    server.by("", "PUT /keys/held").ok();
    let reply = server.post("/edits?if=absent", r#"{"add":["a","held","a",{"key":"held","if":"longer"}]}"#);
    has(&reply.ok(), json!({"applied": [true, false, false, true], "changed": 1}));
    let reply = server.post("/edits", r#"{"remove":[{"key":"a","if":"longer"},"held"],"add":["b"]}"#);
    has(&reply.ok(), json!({"applied": [true, false, true], "changed": 2}));
    assert_eq!(server.post("/edits", r#"{"add":["c"]}"#).ok().get("applied"), None);
    server.post("/edits?if=longer", r#"{"add":["c"],"if":"longer"}"#).refused(
        400,
        "invalid_request",
        "keep one",
    );

    let keys: Vec<_> = (0..6000).map(|number| number % 5000).collect();
    let applied =
        server.post("/edits", json!({"add": keys, "if": "absent"}).to_string()).ok()["applied"].clone();
    assert_eq!(applied, json!((0..6000).map(|number| number < 5000).collect::<Vec<_>>()));
}

#[test]
fn a_reply_shows_the_entry_what_it_replaced_and_warnings() {
    let dir = Dir::new();
    let server = networks(&dir, "");
    let put = |path: &str| server.by("ann", &format!("PUT {path}")).ok();
    has(
        &put("/keys/::FFFF:10.0.0.1?value=v"),
        json!({"entry": "10.0.0.1", "replaced": null, "warnings": []}),
    );
    has(
        &put("/keys/10.0.0.1")["replaced"],
        json!({"key": "10.0.0.1", "action": "add", "value": "v", "by": "ann"}),
    );
    let range = json!({"entry": "10.1.0.1-10.1.0.3", "entries": ["10.1.0.1", "10.1.0.2/31"]});
    has(&put("/keys/10.1.0.1-10.1.0.3"), range);
    for key_type in ["domain", "url", "text"] {
        server.by("ann", &format!("POST /sets/{key_type}/rebuild?key_type={key_type} a.example")).ok();
    }
    for (path, entry, words) in [
        ("/keys/0.0.0.0/1", "0.0.0.0/1", "more than a /8"),
        ("/keys/192.0.2.7/24", "192.0.2.0/24", "host bits"),
        ("/sets/domain/keys/.COM", ".com", "top-level domain"),
        ("/sets/url/keys/b.example", "b.example/", "whole host"),
        ("/sets/text/keys/10.0.0.0/8", "10.0.0.0/8", "only as text"),
    ] {
        let reply = put(path);
        assert!(reply["entry"] == entry && text(&reply["warnings"][0]).contains(words), "{reply}");
    }
}

#[test]
fn widest_applies_to_edits() {
    let dir = Dir::new();
    let server = networks(&dir, "widest = \"/16\"");
    for request in [
        "PUT /keys/10.0.0.0/15",
        "DELETE /keys/10.0.0.0-10.1.0.0",
        r#"POST /edits {"add":["10.0.0.1","::/8"]}"#,
    ] {
        server.by("ann", request).refused(422, "guard_refused", "`widest` allows (/16)");
    }
    Redis::of("ann", &server).refuses("SADD default 10.0.0.0/8", "-ERR guard_refused", "widest");
    assert!(!is_member(&server, "10.0.0.1"));
    server.by("ann", "PUT /keys/10.0.0.0/16").ok();
    server.by("ann", "DELETE /edits?key=10.0.0.0/8").ok();
    let names = Server::start(&["--start-empty", "--key-type", "domain", "--widest", "2"]);
    names.by("", "PUT /keys/.com").refused(422, "guard_refused", "--widest");
    names.by("", "PUT /keys/.a.com").ok();
}

#[test]
fn protected_exceptions_overrule_adds_on_every_replica_whichever_came_first() {
    let dir = Dir::new();
    let server = networks(&dir, "");
    server.by("robot", "PUT /keys/198.51.100.1").ok();
    let follower = replica(&dir, &[]);
    assert!(is_member(&follower, "198.51.100.1"));

    // No source has changed, so only the option itself can tell the follower.
    drop(server);
    let server = networks(&dir, "protect_exceptions = true");
    let reply = server.by("robot", "PUT /keys/198.51.100.2").ok();
    assert!(reply["changed"] == 0 && text(&reply["warnings"][0]).contains("protected exception"), "{reply}");
    server.by("robot", "PUT /keys/10.0.0.0/8").ok();
    dir.write("allowed.txt", "198.51.100.0/24\n10.0.0.1\n");
    for replica in [&server, &follower] {
        assert!(!is_member(replica, "198.51.100.1") && is_member(replica, "10.0.0.1"));
    }
    server.by("ann", "POST /rebuild").ok();
    for replica in [&server, &follower] {
        let reply = replica
            .by("ann", "POST /contains?explain=true&min_generation=latest 10.0.0.1\n10.0.0.2\n198.51.100.2")
            .ok();
        has(
            &reply,
            json!({"members": [false, true, false], "except": ["10.0.0.1", null, "198.51.100.0/24"]}),
        );
    }

    // Leaving the option out changes nothing.
    drop(server);
    networks(&dir, "").by("ann", "POST /rebuild?force=true").ok();
    assert!(!is_member(&follower, "198.51.100.1"));
    networks(&dir, "protect_exceptions = false");
    assert!(is_member(&follower, "198.51.100.1"));
}

#[test]
fn the_flag_protects_the_exceptions_of_an_uploaded_set_for_all_replicas() {
    let dir = Dir::new();
    let follower = replica(&dir, &[]);
    follower.post("/sets/ads/rebuild", "||a.example^\n@@||ok.a.example^\n").ok();
    follower.by("", "PUT /sets/ads/keys/ok.a.example").ok();
    for (flag, is_member) in [("--protect-exceptions", false), ("--protect-exceptions=false", true)] {
        replica(&dir, &[flag]);
        assert_eq!(
            follower.get("/sets/ads/contains/ok.a.example?min_generation=latest").ok()["member"],
            is_member
        );
    }
}

#[test]
fn with_no_tombstones_a_removal_stays_only_where_it_overrules_something() {
    let dir = Dir::new();
    let server = networks(&dir, "no_tombstones = true");
    let mut redis = Redis::of("robot", &server);
    let pairs = (0..250).map(|host| format!("SADDEX default 100 10.0.0.{host}; SREM default 10.0.0.{host}"));
    assert_eq!(redis.ask(&pairs.collect::<Vec<_>>().join("; ")), [":1"; 500].join("; "));
    assert_eq!(redis.ask("SADD default 10.1.0.0/24; SREM default 10.1.0.0/24"), ":1; :1");
    assert_eq!(server.by("ann", "GET /edits").ok(), json!({"add": [], "remove": []}));
    server.by("ann", "PUT /keys/10.0.0.0/24").ok();
    assert!(is_member(&server, "10.0.0.7"));

    for (removed, key) in
        [("10.0.0.7", "10.0.0.7"), ("203.0.113.0/24", "203.0.113.7"), ("203.0.113.7", "203.0.113.7")]
    {
        server.by("ann", &format!("DELETE /keys/{removed}")).ok();
        assert!(!is_member(&server, key));
    }
    assert_eq!(server.by("ann", "GET /stats").ok()["edits"]["removed"], 3);
}

#[test]
fn with_no_tombstones_a_timed_removal_stays_and_the_reply_counts_those_that_do_not() {
    let dir = Dir::new();
    let server = networks(&dir, "no_tombstones = true");
    server.by("robot", "PUT /keys/10.0.0.1").ok();
    assert_eq!(server.by("ann", "DELETE /keys/10.0.0.1?ttl=1d").ok().get("forgotten"), None);
    assert_eq!(server.by("robot", "PUT /keys/10.0.0.1?if=longer").obstacle()["action"], "remove");
    assert_eq!(server.by("ann", "DELETE /keys/10.0.0.1").ok()["forgotten"], 1);
    assert_eq!(server.by("ann", "DELETE /edits?key=10.0.0.1").ok().get("forgotten"), None);
    let batch = r#"POST /edits {"remove":["10.0.0.2","203.0.113.7","10.0.0.3"]}"#;
    assert_eq!(server.by("ann", batch).ok()["forgotten"], 2);
}

#[test]
fn latest_sees_every_acknowledged_write_and_fails_with_the_store() {
    let dir = Dir::new();
    let writer = replica(&dir, &["--start-empty"]);
    let reader = Server::start(&["--store", &dir.path("store"), "--poll", "1h"]);
    for key in 0..10 {
        writer.by("", &format!("PUT /keys/{key}")).ok();
        assert!(is_member(&reader, &key.to_string()));
    }
    writer.post("/sets/new/rebuild", "a").ok();
    assert_eq!(
        reader.post("/lookup?sets=*&min_generation=latest", "a").ok()["new"]["members"],
        json!([true])
    );
    std::fs::rename(dir.path("store"), dir.path("away")).unwrap();
    reader.get("/contains/0?min_generation=latest").refused(503, "store_unavailable", "");
    reader.by("", "PUT /keys/0?if=absent").refused(503, "store_unavailable", "");
    assert!(!is_member(&Server::start(&["--start-empty"]), "a"));
}

#[test]
fn the_effective_networks_follow_edits_and_have_one_tag_on_every_replica() {
    let dir = Dir::new();
    let (server, follower) = (networks(&dir, ""), replica(&dir, &[]));
    server
        .by(
            "ann",
            r#"POST /edits {"add":["10.0.0.0/30","10.0.0.4/30","2001:db8::/32"],"remove":["10.0.0.1"]}"#,
        )
        .ok();
    server.by("ann", "GET /keys").refused(409, "has_exceptions", "effective=true");
    let reply = server.by("ann", "GET /keys?effective=true");
    assert_eq!(reply.text(), "10.0.0.0\n10.0.0.2/31\n10.0.0.4/30\n203.0.113.7\n2001:db8::/32\n");
    let get = |headers: &[(&str, &str)]| {
        follower.send("GET", "/keys?effective=true&min_generation=latest", headers, "")
    };
    let known = ("if-none-match", reply.header("etag"));
    server.by("ann", "PUT /keys/10.0.0.5").ok();
    assert_eq!(get(&[known]).status, 304);
    server.by("ann", "DELETE /edits?key=10.0.0.1").ok();
    assert_eq!(get(&[known]).status, 200);
    assert_eq!(
        get(&[("accept", "application/json")]).ok(),
        json!(["10.0.0.0/29", "203.0.113.7", "2001:db8::/32"])
    );
    server.by("ann", "GET /keys?effective=true&list_only=true").refused(
        400,
        "invalid_request",
        "drop list_only",
    );
    Server::start(&["--start-empty"]).get("/keys?effective=true").refused(
        400,
        "invalid_request",
        "key type ip",
    );
}
