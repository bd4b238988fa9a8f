//! Named tokens: what each is shown, how they are sent, and how their files are followed.

use crate::support::*;

const TWO_TEAMS: &str = r#"
    [sets.ours]
    start_empty = true
    [sets.theirs]
    start_empty = true
    [tokens.us]
    edit = ["ours"]
"#;

fn start(dir: &Dir, config: &str, variables: &[(&str, &str)]) -> Server {
    Server::launch(&["--config", &dir.config(config), "--redis-listen", "127.0.0.1:0"], variables).ready()
}

/// On a connection of its own, a lookup takes the path that skips hyper.
fn fast_status(server: &Server, path: &str, header: &str) -> String {
    let stream = server.connect(format!("GET {path} HTTP/1.1\r\n{header}\r\n"));
    stream.shutdown(std::net::Shutdown::Write).unwrap();
    read_until_closed(stream)[9..12].to_owned()
}

#[test]
fn a_token_is_shown_only_its_sets() {
    let dir = Dir::new();
    let server = start(&dir, TWO_TEAMS, &[]);
    for request in ["GET /sets", "GET /metrics", "POST /lookup?sets=* a"] {
        let shown = server.by("us", request).text();
        assert!(shown.contains("\"ours\"") && !shown.contains("theirs"), "{shown}");
    }
    let sets = server.by("us", "GET /sets").ok();
    assert_eq!((&sets["token"], &sets["sets"][0]["rights"]), (&json!("us"), &json!(["read", "edit"])));
    for set in ["theirs", "absent"] {
        server.by("us", &format!("GET /sets/{set}/stats")).refused(403, "forbidden", "`read`");
    }
    server.by("us", "POST /lookup?sets=ours,theirs a").refused(403, "forbidden", "set theirs");
    let header = format!("Authorization: Bearer {}\r\n", token_of("us"));
    let statuses =
        ["ours", "theirs"].map(|set| fast_status(&server, &format!("/sets/{set}/contains/a"), &header));
    assert_eq!(statuses, ["200", "403"]);
    assert_eq!(fast_status(&server, "/sets/ours/contains/a", ""), "401");

    let mut redis = Redis::of("us", &server);
    assert!(redis.ask("INFO keyspace").contains("keys=1,"));
    // A run of lookups is checked once, so it must end where the set changes.
    let replies = redis.ask("SISMEMBER ours a; SISMEMBER ours b; SISMEMBER theirs a; SISMEMBER theirs b");
    assert!(replies.starts_with(":0; :0; -NOPERM") && replies.matches("NOPERM").count() == 2, "{replies}");
}

#[test]
fn readiness_names_no_set_to_a_client_that_may_not_read_it() {
    let dir = Dir::new();
    let config = dir.config("[tokens.us]\nread = [\"hidden\"]");
    let server = Server::launch(&["--config", &config, "--require-set", "hidden"], &[]);
    server.by("us", "GET /readyz").refused(503, "not_ready", "hidden");
    assert!(!server.get("/readyz").text().contains("hidden"));
}

#[test]
fn the_anonymous_rights_are_everyones_but_a_wrong_tokens() {
    let dir = Dir::new();
    let server = start(&dir, &format!("{TWO_TEAMS}[tokens.anonymous]\nread = [\"theirs\"]"), &[]);
    for holder in ["", "us"] {
        server.by(holder, "GET /sets/theirs/contains/a").ok();
    }
    server.get("/sets/ours/contains/a").refused(401, "unauthorized", "`read`");
    server.by("", "PUT /sets/theirs/keys/a").refused(401, "unauthorized", "`edit`");
    server.by("stranger", "POST /lookup?sets=* a").refused(401, "unauthorized", "wrong");
    let of_a_gateways_client = [("authorization", "Bearer its-own"), ("memberd-key", "a")];
    assert_eq!(server.send("GET", "/sets/theirs/deny", &of_a_gateways_client, "").status, 200);
    let token = token_of("us");
    let with_its_token = [of_a_gateways_client[0], of_a_gateways_client[1], ("memberd-token", &token)];
    assert_eq!(server.send("GET", "/sets/ours/deny", &with_its_token, "").status, 200);
    assert_eq!(
        Redis::connect(&server).ask("SISMEMBER theirs a; SCARD ours"),
        ":0; -NOAUTH Authentication required."
    );
}

#[test]
fn the_three_fixed_tokens_keep_their_rights_beside_named_ones() {
    let dir = Dir::new();
    let [read, edit, admin] = ["read", "edit", "admin"].map(token_of);
    let variables =
        [("MEMBERD_READ_TOKEN", &*read), ("MEMBERD_EDIT_TOKEN", &edit), ("MEMBERD_ADMIN_TOKEN", &admin)];
    let server = start(&dir, TWO_TEAMS, &variables);
    let statuses = |request| ["read", "edit", "admin"].map(|holder| server.by(holder, request).status);
    assert_eq!(statuses("GET /sets/theirs/contains/a"), [200, 200, 200]);
    assert_eq!(statuses("PUT /sets/theirs/keys/a"), [401, 200, 200]);
    assert_eq!(statuses("POST /sets/theirs/rebuild a"), [401, 401, 200]);

    let server = start(&dir, TWO_TEAMS, &variables[..1]);
    server.by("read", "PUT /sets/theirs/keys/a").refused(403, "writes_disabled", "admin token");
}

#[test]
fn a_page_from_elsewhere_cannot_write_with_what_a_browser_adds() {
    use base64::Engine;
    let dir = Dir::new();
    let server = start(&dir, &format!("{TWO_TEAMS}[tokens.anonymous]\nedit = [\"theirs\"]"), &[]);
    let basic = |pair: &str| format!("Basic {}", base64::prelude::BASE64_STANDARD.encode(pair));
    let (basic_us, bearer) =
        (basic(&format!("anyone:{}", token_of("us"))), format!("Bearer {}", token_of("us")));
    let put =
        |set: &str, headers: &[(&str, &str)]| server.send("PUT", &format!("/sets/{set}/keys/a"), headers, "");
    put("ours", &[("authorization", &basic_us)]).ok();
    for wrong in [basic(&token_of("us")), basic(&format!("{}:", token_of("us"))), "Basic !".into()] {
        put("ours", &[("authorization", &wrong)]).refused(401, "unauthorized", "wrong");
    }
    for origin in ["https://other.example", "null", "http://127.0.0.1:1"] {
        put("ours", &[("authorization", &basic_us), ("origin", origin)]).refused(403, "forbidden", "Origin");
        put("theirs", &[("origin", origin)]).refused(403, "forbidden", "Origin");
        put("ours", &[("authorization", &bearer), ("origin", origin)]).ok();
        server
            .send("POST", "/sets/ours/contains", &[("authorization", &basic_us), ("origin", origin)], "a")
            .ok();
    }
    put("ours", &[("authorization", &basic_us), ("origin", &server.url(""))]).ok();
    put("theirs", &[("host", "lists.example"), ("origin", "https://lists.example")]).ok();
}

#[test]
fn token_files_are_followed_with_no_signal() {
    let dir = Dir::new();
    let config =
        "[sets.default]\nstart_empty = true\n[tokens.app]\nfiles = [\"new\", \"old\"]\nedit = [\"*\"]";
    dir.write("old", token_of("old"));
    let (config, admin) = (dir.write("memberd.toml", config), dir.write("admin", token_of("admin")));
    let server =
        Server::start(&["--config", &config, "--admin-token-file", &admin, "--redis-listen", "127.0.0.1:0"]);
    let works = |holder| server.by(holder, "GET /stats").status == 200;
    let failing = |gauge: u8| {
        server.by("admin2", "GET /metrics").text().contains(&format!("\nmemberd_token_file_failing {gauge}"))
    };
    let (mut redis, mut queued) = (Redis::of("old", &server), Redis::of("old", &server));
    assert_eq!(queued.ask("MULTI; SADD default late"), "+OK; +QUEUED");

    dir.write("new", token_of("new"));
    dir.write("admin", token_of("admin2"));
    eventually("the new tokens work", || works("new") && works("admin2"));
    assert!(works("old") && !works("admin"));
    assert_eq!(redis.ask("SADD default a"), ":1");

    std::fs::remove_file(dir.path("old")).unwrap();
    eventually("the old token is withdrawn", || !works("old"));
    redis.refuses("SISMEMBER default a", "-NOAUTH", "");
    queued.refuses("EXEC", "-EXECABORT", "NOAUTH");
    assert_eq!(redis.ask(&format!("AUTH {}; SMISMEMBER default a late", token_of("new"))), "+OK; *2 :1 :0");
    assert!(failing(0));

    for spoil in
        [|dir: &Dir| drop(dir.write("new", "")), |dir: &Dir| std::fs::remove_file(dir.path("new")).unwrap()]
    {
        spoil(&dir);
        eventually("the bad file shows", || failing(1));
        assert!(works("new") && !works(""));
        dir.write("new", token_of("new"));
        eventually("the file is good again", || failing(0));
    }
    assert!(server.log().contains("a token stays as it was") && !server.log().contains("secret-"));
}

#[test]
fn a_check_warns_of_weak_tokens_and_refuses_mistakes() {
    let dir = Dir::new();
    dir.write("short", "hunter2");
    dir.write("long", token_of("long"));
    let check =
        |config: &str| run(&["serve", "--check-config", "--config", &dir.write("memberd.toml", config)]);
    let table = |name: &str, file: &str| format!("[tokens.{name}]\nfiles = [\"{file}\"]\n");
    assert_eq!(check(&table("a", "long")).err, "");
    let warned = check(&[table("a", "long"), table("b", "long"), table("c", "short")].concat());
    assert_eq!(warned.code, 0);
    assert!(
        warned.err.contains("two roles, \"a\" and \"b\"") && warned.err.contains("\"c\" is short"),
        "{}",
        warned.err
    );
    assert!(!warned.err.contains("hunter2") && !warned.err.contains("secret-"));
    for (config, words) in [
        (table("a", "absent"), "cannot be read"),
        (table("anonymous", "long"), "drop files"),
        (table("\"a b\"", "long"), "a token's name"),
        ("[tokens.a]\nread = [\"*\"]".into(), "add files"),
        (table("a", "long") + "read = [\"Ours\"]", "line 3: \"Ours\" is neither"),
        (table("a", "long") + "read = [\"[a\"]", "nor a glob"),
        (table("a", "long") + "reed = [\"*\"]", "the fields here are files, read, edit, export, write"),
    ] {
        check(&config).fails_with(words);
    }
}
