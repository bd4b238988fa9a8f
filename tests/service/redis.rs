use crate::support::*;

const CONFIG: &str = r#"
[sets.a]
start_empty = true
redis_key = "app:a"
[sets.b]
start_empty = true
[sets.ips]
start_empty = true
key_type = "ip"
[sets.unloaded]
"#;

fn serving(dir: &Dir, args: &[&str]) -> Server {
    let config = dir.write("memberd.toml", CONFIG);
    replica(dir, &[&["--config", &config, "--redis-listen", "127.0.0.1:0"], args].concat())
}

fn generation(server: &Server) -> f64 {
    server.metric("memberd_store_generation")
}

#[test]
fn the_port_is_off_by_default() {
    assert!(!Server::start(&[]).log().contains("redis://"));
}

#[test]
fn a_lookup_that_cannot_be_answered_is_an_error_and_fails_no_other() {
    let dir = Dir::new();
    let server = serving(&dir, &[]);
    let mut redis = Redis::connect(&server);
    for command in ["SISMEMBER {} x", "SMISMEMBER {} x y", "SCARD {}", "BF.EXISTS {} x", "BF.MEXISTS {} x"] {
        redis.refuses(&command.replace("{}", "nowhere"), "-ERR unknown_set", "nowhere");
        redis.refuses(&command.replace("{}", "App:\r\n+OK"), "-ERR unknown_set", "redis_key");
        redis.refuses(&command.replace("{}", "unloaded"), "-LOADING not_ready", "unloaded");
    }
    redis.refuses("EXISTS unloaded", "-LOADING", "");
    redis.refuses("SADD nowhere x", "-ERR unknown_set", "an edit creates none");
    redis.refuses("SADD a x  y", "-ERR invalid_key", "position 1");
    redis.refuses("SMISMEMBER ips 192.0.2.1 x", "-ERR invalid_key", "position 1");
    redis.refuses("GET a", "-ERR unknown command 'GET'", "this is memberd");
    assert!(redis.send("SISMEMBER a \"\\xff\"\r\n").reply().contains("not UTF-8"));
    assert_eq!(redis.ask("SADD ips 192.0.2.0/24; EXISTS nowhere a ips ips; TYPE nowhere"), ":1; :2; +none");
    let replies = redis.ask("SISMEMBER ips 192.0.2.1; SISMEMBER ips x; SISMEMBER ips ::1");
    assert!(replies.starts_with(":1; -ERR invalid_key") && replies.ends_with("; :0"), "{replies}");
    assert_eq!(server.metric(r#"memberd_lookups_total{set="ips",route="contains",result="yes"}"#), 1.0);
    assert_eq!(server.metric(r#"memberd_errors_total{code="invalid_key"}"#), 4.0);
}

#[test]
fn strict_errors_change_only_the_first_word_and_only_of_lookups_and_edits() {
    let dir = Dir::new();
    let plain = serving(&dir, &["--max-batch-keys", "2"]);
    let strict = serving(&dir, &["--max-batch-keys", "2", "--redis-strict-errors"]);
    let replies = |script| [&plain, &strict].map(|server| Redis::connect(server).ask(script));
    for script in [
        "SISMEMBER nowhere x",
        "SMISMEMBER ips x",
        "SMISMEMBER a x y z",
        "SMISMEMBER a 1 2 3 4 5 6 7 8 9",
        "BF.EXISTS nowhere x",
        "SCARD nowhere",
        "SADD nowhere x",
        "SADD a",
        "SREM ips x",
        "SADDEX a soon x",
        "SMEMBERS a",
        "del a",
        "MULTI; SISMEMBER nowhere x; EXEC",
    ] {
        let [plain, strict] = replies(script);
        assert!(plain.contains("-ERR "), "{plain}");
        assert_eq!(strict, plain.replace("-ERR ", "-FAILED "));
    }
    for script in [
        "CONFIG GET save",
        "CLIENT NOSUCH",
        "SELECT 1",
        "AUTH token",
        "MULTI; SELECT 1; EXEC",
        "SISMEMBER unloaded x",
        "MULTI; SADD nowhere x; EXEC",
    ] {
        let [plain, strict] = replies(script);
        assert!(plain.contains('-') && !plain.contains("FAILED"), "{plain}");
        assert_eq!(strict, plain);
    }
    let unused = run(&["serve", "--redis-strict-errors", "--check-config"]);
    assert!(unused.err.contains("--redis-strict-errors has no effect"), "{}", unused.err);
}

#[test]
fn a_pipeline_sees_its_own_writes_in_order_and_takes_one_durable_commit() {
    let dir = Dir::new();
    let server = serving(&dir, &[]);
    let mut redis = Redis::connect(&server);
    assert_eq!(redis.ask("SADD a first"), ":1");
    let before = generation(&server);
    let script = "SISMEMBER a x; SADD app:a x y x; SISMEMBER a x; SCARD a; SADD b z; SREM a x w; SMISMEMBER a x y; \
        BF.EXISTS b z; SADD a y x; SREM a y; SCARD app:a";
    assert_eq!(redis.ask(script), ":0; :2; :1; :3; :1; :1; *2 :0 :1; :1; :1; :1; :2");
    assert_eq!(generation(&server), before + 1.0);
    server.kill();
    let restarted = serving(&dir, &[]);
    assert_eq!(Redis::connect(&restarted).ask("SMISMEMBER a first x y; SISMEMBER b z"), "*3 :1 :1 :0; :1");
}

#[test]
fn a_transaction_with_a_refused_edit_makes_none() {
    let dir = Dir::new();
    let server = serving(&dir, &[]);
    let mut redis = Redis::connect(&server);
    for bad in ["SADD ips x", "SADD nowhere x", "SADDEX a 0 x", "SADD a", "DEL a"] {
        let replies = redis.ask(&format!("SADD b kept; MULTI; SADD a x; {bad}; EXEC; SCARD a; SREM b kept"));
        assert!(replies.starts_with(":1; +OK; +QUEUED") && replies.ends_with("; :0; :1"), "{replies}");
        assert!(replies.contains("; -EXECABORT"), "{replies}");
    }
    assert_eq!(redis.ask("MULTI; SADD a x"), "+OK; +QUEUED");
    drop(redis);
    assert_eq!(Redis::connect(&server).ask("SCARD a"), ":0");
}

#[test]
fn transactions_are_atomic_across_sets_and_replicas() {
    let dir = Dir::new();
    let servers = [serving(&dir, &[]), serving(&dir, &[])];
    assert_eq!(Redis::connect(&servers[0]).ask("SADD a token"), ":1");
    assert_eq!(Redis::connect(&servers[1]).ask("SREM b token"), ":0");
    let exec = |redis: &mut Redis, body: &str| {
        redis.ask(&format!("MULTI; {body}; EXEC")).rsplit("; ").next().unwrap().to_owned()
    };
    std::thread::scope(|scope| {
        let movers =
            [(0, "a", "b"), (0, "b", "a"), (1, "a", "b"), (1, "b", "a")].map(|(server, from, to)| {
                let mut redis = Redis::connect(&servers[server]);
                scope.spawn(move || {
                    for _ in 0..40 {
                        let body = format!(
                            "SISMEMBER {from} token; SREM {from} token; SADD {to} token; SCARD {from}"
                        );
                        let reply = exec(&mut redis, &body);
                        assert!(reply == "*4 :1 :1 :1 :0" || reply == "*4 :0 :0 :0 :0", "{reply}");
                    }
                })
            });
        let mut readers = servers.each_ref().map(Redis::connect);
        while !movers.iter().all(|mover| mover.is_finished()) {
            for redis in &mut readers {
                let reply = exec(redis, "SISMEMBER a token; SISMEMBER b token");
                assert!(reply == "*2 :1 :0" || reply == "*2 :0 :1", "{reply}");
            }
        }
    });
}

#[test]
fn saddex_adds_until_its_time() {
    let dir = Dir::new();
    let server = serving(&dir, &[]);
    let mut redis = Redis::connect(&server);
    assert_eq!(redis.ask("SADDEX a 3600 x y; SADDEX a 7200 x"), ":2; :0");
    // It is counted after its commit, by when it may have expired.
    assert!(matches!(redis.ask("SADDEX a 1 x").as_str(), ":0" | ":1"));
    assert!(server.get("/sets/a/contains/y").ok()["expires_at"].is_string());
    eventually("it expires", || redis.ask("SMISMEMBER a x y; SCARD a") == "*2 :0 :1; :1");
    for seconds in ["0", "-1", "soon", "9223372036854775807", "KEEPTTL"] {
        redis.refuses(&format!("SADDEX a {seconds} x"), "-ERR", "");
    }
}

#[test]
fn saddex_takes_the_form_of_redis_too() {
    let dir = Dir::new();
    let server = serving(&dir, &["--max-batch-keys", "3"]);
    let mut redis = Redis::connect(&server);
    let expiry = |key: &str| server.get(&format!("/sets/a/contains/{key}")).ok()["expires_at"].clone();
    assert_eq!(redis.ask("SADDEX a EXAT 2208988800 MEMBERS 3 x y MEMBERS; SCARD a"), ":1; :3");
    assert_eq!(redis.ask("saddex a pxat 2208988800500 members 1 y"), ":1");
    assert_eq!([expiry("x"), expiry("y")], ["2040-01-01T00:00:00Z", "2040-01-01T00:00:00.500Z"]);
    assert_eq!(redis.ask("SADDEX a MEMBERS 1 x"), ":1");
    assert!(expiry("x").is_null());
    let past = "SADDEX a EXAT 1500000000 MEMBERS 2 y MEMBERS";
    assert_eq!(redis.ask(&format!("{past}; {past}; SCARD a")), ":1; :0; :1");
    assert_eq!(redis.ask("SADDEX b EX 300 MEMBERS 1 long; SADDEX b PX 300 MEMBERS 1 brief"), ":1; :1");
    eventually("it expires", || redis.ask("SMISMEMBER b long brief") == "*2 :1 :0");
    assert_eq!(redis.ask("SADDEX b 300 EX MEMBERS; SMISMEMBER b EX MEMBERS"), ":2; *2 :1 :1");

    for (arguments, words) in [
        ("EX 60 MEMBERS 2 new", "give 1"),
        ("MEMBERS 1 new other", "give 2"),
        ("MEMBERS 0", "not valid"),
        ("EX 60", "not valid"),
        ("EX 60 new", "not valid"),
        ("EX 60 PX 60 MEMBERS 1 new", "at most one"),
        ("EX 0 MEMBERS 1 new", "above 0"),
        ("PX -1 MEMBERS 1 new", "above 0"),
        ("EX soon MEMBERS 1 new", "not an integer"),
        ("EX 9223372036854775807 MEMBERS 1 new", "year 10000"),
        ("EXAT 2208988800000 MEMBERS 1 new", "year 10000"),
        ("EXAT 900 MEMBERS 1 new", "before 2001"),
        ("PXAT 2208988800 MEMBERS 1 new", "before 2001"),
        ("MNX EX 60 MEMBERS 1 new", "MNX is not supported"),
        ("EX 60 MXX MEMBERS 1 new", "MXX is not supported"),
        ("KEEPTTL MEMBERS 1 new", "KEEPTTL is not supported"),
        ("EX 60 MEMBERS 4 new b c d", "--max-batch-keys"),
    ] {
        redis.refuses(&format!("SADDEX a {arguments}"), "-ERR", words);
    }
    assert_eq!(redis.ask("SCARD a"), ":1");
}

#[test]
fn a_pool_can_reset_a_connection_with_unwatch() {
    let server = Server::start(&["--start-empty", "--redis-listen", "127.0.0.1:0"]);
    let mut redis = Redis::connect(&server);
    assert_eq!(redis.ask("UNWATCH; PING 7; MULTI; UNWATCH; EXEC"), "+OK; $1 7; +OK; +QUEUED; *1 +OK");
    redis.refuses("UNWATCH default", "-ERR wrong number of arguments", "");
    redis.refuses("WATCH default", "-ERR unknown command", "");
}

#[test]
fn scard_counts_the_entries_that_are_members() {
    let dir = Dir::new();
    let list = dir.write("list", "a.example\nb.example\nx.c.example\n.d.example\n");
    for allowed in ["b.example\nother.example\n", ".b.example\n"] {
        let allowed = dir.write("allowed", allowed);
        let server = Server::start(&[
            &list,
            "--key-type",
            "domain",
            "--except",
            &allowed,
            "--redis-listen",
            "127.0.0.1:0",
        ]);
        let mut redis = Redis::connect(&server);
        assert_eq!(redis.ask("SCARD default"), ":3");
        for (edit, count) in [
            ("SADD default a.example", 3),
            ("SADD default b.example new.example", 5),
            ("SREM default b.example absent.example", 4),
            ("SREM default .c.example", 3),
            ("SREM default a.example new.example .d.example", 0),
        ] {
            redis.ask(edit);
            assert_eq!(
                redis.ask("SCARD default; EXISTS default"),
                format!(":{count}; :{}", count.min(1)),
                "{edit}"
            );
        }
    }
}

#[test]
fn an_approximate_set_answers_only_from_its_filter() {
    let dir = Dir::new();
    let list = dir.write("list", "x\n");
    let server =
        Server::start(&[&list, "--approximate-only", "--redis-listen", "127.0.0.1:0", "--redis-key", "a:b"]);
    let mut redis = Redis::connect(&server);
    assert_eq!(redis.ask("BF.EXISTS a:b x; BF.MEXISTS a:b x y; EXISTS a:b"), ":1; *2 :1 :0; :1");
    assert!(redis.ask("HELLO 3; BF.MEXISTS a:b x y; SISMEMBER a:b").contains("; *2 #t #f; "));
    redis.refuses("SISMEMBER a:b x", "-ERR approximate_only", "use BF.EXISTS");
    for command in ["SCARD a:b", "SADD a:b y"] {
        redis.refuses(command, "-ERR approximate_only", "");
    }
}

#[test]
fn tokens_have_the_rights_that_they_have_over_http() {
    let args = ["--start-empty", "--redis-listen", "127.0.0.1:0"];
    let tokens = [("MEMBERD_READ_TOKEN", "r"), ("MEMBERD_EDIT_TOKEN", "e"), ("MEMBERD_ADMIN_TOKEN", "a")];
    let server = Server::launch(&args, &tokens).ready();
    let mut redis = Redis::connect(&server);
    for command in ["SISMEMBER default x", "SADD default x", "SCARD default", "INFO", "MULTI", "HELLO 3"] {
        redis.refuses(command, "-NOAUTH", "");
    }
    redis.refuses("AUTH wrong", "-WRONGPASS", "");
    assert_eq!(redis.ask("AUTH r; SISMEMBER default x"), "+OK; :0");
    redis.refuses("SADD default x", "-NOPERM", "edit token");
    assert_eq!(
        redis.ask("AUTH anyone e; SADD default x; AUTH a; SREM default x; RESET"),
        "+OK; :1; +OK; :1; +RESET"
    );
    redis.refuses("SISMEMBER default x", "-NOAUTH", "");
    assert!(redis.ask("HELLO 3 AUTH default e; SADD default y").ends_with("; :1"));
    assert!(Redis::connect(&server).send("*1\r\n$100000\r\n").until_closed().starts_with("-NOAUTH"));

    for (listen, more, start) in
        [("0.0.0.0:0", "--allow-empty", "-NOPERM"), ("127.0.0.1:0", "--read-only", "-READONLY")]
    {
        let server = Server::start(&["--start-empty", "--redis-listen", listen, more]);
        let mut redis = Redis::connect(&server);
        redis.refuses("SADD default x", start, "");
        assert!(
            redis.ask("MULTI; SREM default x; EXEC; SISMEMBER default x").ends_with("previous errors.; :0")
        );
    }
}

#[test]
fn a_web_page_cannot_write() {
    let server = Server::start(&["--start-empty", "--redis-listen", "127.0.0.1:0"]);
    for start in [
        "POST / HTTP/1.1\r\nHost: localhost\r\n\r\n",
        "SADD default HTTP/1.1\r\n",
        "SADD default y\r\nHost: a\r\n",
    ] {
        let reply = Redis::connect(&server).send(format!("{start}SADD default x\r\n")).until_closed();
        assert!(reply.starts_with("-ERR this port speaks the Redis protocol") && reply.lines().count() == 1);
    }
    assert_eq!(Redis::connect(&server).ask("SCARD default"), ":0");
}

#[test]
fn a_redis_key_names_one_set() {
    let dir = Dir::new();
    for other in ["[sets.b]\nredis_key = \"k\"", "[sets.k]"] {
        let config = dir.write("memberd.toml", format!("[sets.a]\nredis_key = \"k\"\n{other}"));
        run(&["serve", "--config", &config, "--check-config"]).fails_with("would mean both");
    }
    run(&["serve", "--redis-listen", "127.0.0.1:8080", "--check-config"]).fails_with("the same address");
}

#[test]
fn a_set_that_will_not_load_fails_only_its_own_edits_in_a_pipeline() {
    let dir = Dir::new();
    let writer = serving(&dir, &[]);
    writer.post("/sets/broken/rebuild", "x\n").ok();
    drop(writer);
    shell(&dir, "rm store/snapshots/broken/*");
    let server = Server::launch(&["--store", &dir.path("store"), "--redis-listen", "127.0.0.1:0"], &[]);
    eventually("the load fails", || server.log().contains("would not load"));
    let mut redis = Redis::connect(&server);
    eventually("the others load", || redis.ask("SCARD a; SCARD b") == ":0; :0");

    let script = "SADD a 1; SADD broken 2; SISMEMBER a 3; SADD a 3 1; MULTI; SADD b 4; SADD broken 4; EXEC; \
        MULTI; SADD b 5; SCARD b; EXEC; SREM broken x; SREM a 1";
    redis.send(Redis::encode(script));
    let replies: Vec<_> = script.split(';').map(|_| redis.reply()).collect();
    let replies: Vec<_> = replies.iter().map(|reply| reply.split(": ").next().unwrap()).collect();
    assert_eq!(
        replies.join("; "),
        ":1; -LOADING not_ready; :0; :1; +OK; +QUEUED; +QUEUED; -LOADING not_ready; \
        +OK; +QUEUED; +QUEUED; *2 :1 :1; -LOADING not_ready; :1"
    );
    assert_eq!(redis.ask("SMISMEMBER a 1 3; SMISMEMBER b 4 5"), "*2 :0 :1; *2 :0 :1");
}

#[test]
fn a_list_that_is_behind_holds_up_no_plain_edit_and_fails_a_transaction_that_reads_it() {
    let dir = Dir::new();
    let writer = replica(&dir, &[]);
    writer.post("/rebuild", "old\n").ok();
    let args = ["--store", &dir.path("store"), "--poll", "1h", "--redis-listen", "127.0.0.1:0"];
    let behind = Server::start(&args);
    let published = writer.post("/rebuild", "new\n").ok();
    let snapshot = stored(&dir, text(&published["version"])).remove(0);
    std::fs::rename(&snapshot, dir.path("aside")).unwrap();

    let mut redis = Redis::connect(&behind);
    let replies = redis.ask("SADD default a; MULTI; SADD default b; SISMEMBER default new; EXEC");
    assert!(replies.starts_with(":1; +OK; +QUEUED; +QUEUED; -LOADING not_ready"), "{replies}");
    assert_eq!(redis.ask("SMISMEMBER default a b old new"), "*4 :1 :0 :1 :0");
    // The count is of the answers that change on this replica.
    assert_eq!(redis.ask("MULTI; SREM default old; EXEC"), "+OK; +QUEUED; *1 :1");

    // Forgetting a key that has no edit does not hold back a later revocation.
    writer.send("DELETE", "/edits?key=unedited", &[], "").ok();
    writer.send("PUT", "/keys/revoked", &[], "").ok();
    assert_eq!(redis.ask("SADD default c; SMISMEMBER default revoked c new"), ":1; *3 :1 :1 :0");

    std::fs::rename(dir.path("aside"), &snapshot).unwrap();
    eventually("the list loads", || redis.ask("SADD default c; SISMEMBER default new") == ":0; :1");
    let replies = redis.ask("MULTI; SADD default b; SISMEMBER default new; EXEC");
    assert_eq!(replies, "+OK; +QUEUED; +QUEUED; *2 :1 :1");
}

#[test]
fn a_set_that_another_replica_has_deleted_fails_only_its_own_edits_in_a_pipeline() {
    let dir = Dir::new();
    let other = serving(&dir, &[]);
    let args = ["--store", &dir.path("store"), "--poll", "1h", "--redis-listen", "127.0.0.1:0"];
    let unaware = Server::start(&args);
    other.send("DELETE", "/sets/b", &[], "").ok();
    let replies = Redis::connect(&unaware).ask("SADD a 1; SADD b 1; SADD a 1 2");
    assert!(replies.starts_with(":1; -ERR unknown_set") && replies.ends_with("; :1"), "{replies}");
}
