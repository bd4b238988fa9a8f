//! Every route and every command against every right, from one table.

use std::collections::BTreeSet;

use crate::support::*;
use Needs::{AnyRole, Edit, Export, Gateway, Nothing, Read, Write};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Needs {
    Nothing,
    /// A valid token, whatever its sets.
    AnyRole,
    Gateway,
    Read,
    Edit,
    Export,
    Write,
}

/// A row whose second word starts with a slash is a request, and any other is a command. Each is about the set
/// `default`, and the rows of a set's routes run under `/sets/default` too.
const TABLE: &[(&str, Needs)] = &[
    ("GET /healthz", Nothing),
    ("GET /readyz", Nothing),
    ("GET /", Nothing),
    ("GET /sets", AnyRole),
    ("GET /metrics", AnyRole),
    ("GET /openapi.yaml", AnyRole),
    ("POST /lookup?sets=* a", AnyRole),
    ("POST /lookup?sets=default a", Read),
    (r#"POST /lookup {"default":["a"]}"#, Read),
    (r#"POST /lookup?min_generation=1 {"default":["a"]}"#, Read),
    ("GET /overlap?sets=default,default", Read),
    ("GET /deny", Gateway),
    ("GET /allow", Gateway),
    ("GET /contains/{key}", Read),
    ("GET /contains?key=a", Read),
    ("POST /contains a", Read),
    ("GET /bloom/{key}", Read),
    ("GET /bloom", Read),
    ("POST /bloom a", Read),
    ("GET /range/{prefix}", Read),
    ("OPTIONS /range/{prefix}", Nothing),
    ("GET /versions", Read),
    ("GET /stats", Read),
    ("GET /filter", Read),
    ("GET /sample", Export),
    ("GET /snapshot?list_only=true", Export),
    ("GET /keys", Export),
    ("GET /edits", Export),
    ("PUT /keys/{key}", Edit),
    ("PUT /keys?key=b", Edit),
    ("DELETE /keys/{key}", Edit),
    ("DELETE /keys?key=b", Edit),
    (r#"POST /edits {"add":["b"]}"#, Edit),
    ("DELETE /edits?key=b", Edit),
    ("DELETE /edits", Write),
    ("POST /rebuild c", Write),
    ("POST /rollback", Write),
    ("DELETE /sets/default", Write),
    ("HELLO 2 AUTH user secret-0123456789-all", Nothing),
    ("AUTH secret-0123456789-all", Nothing),
    ("RESET", Nothing),
    ("QUIT", Nothing),
    ("HELLO 2", AnyRole),
    ("PING", AnyRole),
    ("ECHO a", AnyRole),
    ("SELECT 0", AnyRole),
    ("CLIENT ID", AnyRole),
    ("COMMAND COUNT", AnyRole),
    ("INFO", AnyRole),
    ("UNWATCH", AnyRole),
    ("MULTI", AnyRole),
    ("MULTI; EXEC", AnyRole),
    ("MULTI; DISCARD", AnyRole),
    ("SISMEMBER default a", Read),
    ("SISMEMBER app:blocked a", Read),
    ("SMISMEMBER default a b", Read),
    ("HGET default a", Read),
    ("HMGET default a b", Read),
    ("HEXISTS default a", Read),
    ("BF.EXISTS default a", Read),
    ("BF.MEXISTS default a b", Read),
    ("SCARD default", Read),
    ("EXISTS default", Read),
    ("EXISTS shared default", Read),
    ("TYPE default", Read),
    ("GET key:a", Read),
    ("MGET other:a key:a", Read),
    ("EXISTS key:a", Read),
    ("TTL key:a", Read),
    ("PTTL key:a", Read),
    ("SET key:b 1", Edit),
    ("SETEX key:b 100 1", Edit),
    ("PSETEX key:b 100 1", Edit),
    ("SETNX key:b 1", Edit),
    ("DEL other:b key:b", Edit),
    ("UNLINK key:b", Edit),
    ("SADD default b", Edit),
    ("SREM default b", Edit),
    ("SADDEX default 100 b", Edit),
    ("MULTI; SADD shared b; SADD default b; EXEC", Edit),
];

const CONFIG: &str = r#"
    [sets.default]
    source = "list.txt"
    redis_key = "app:blocked"
    redis_prefix = "key:"
    [sets.shared]
    redis_prefix = "other:"
    start_empty = true
    [tokens.read]
    read = ["default"]
    edit = ["shared"]
    [tokens.edit]
    edit = ["def*", "shared"]
    [tokens.export]
    export = ["{default,other}"]
    edit = ["shared"]
    [tokens.write]
    write = ["default", "shared"]
    [tokens.elsewhere]
    write = ["shared", "defaul", "default?"]
    [tokens.all]
    write = ["*"]
"#;

fn is_allowed(holder: &str, needs: Needs) -> bool {
    match needs {
        Nothing => true,
        _ if ["", "stranger"].contains(&holder) => false,
        AnyRole => true,
        Gateway | Read => holder != "elsewhere",
        Edit => ["edit", "write"].contains(&holder),
        Export => ["export", "write"].contains(&holder),
        Write => holder == "write",
    }
}

fn requests() -> Vec<(String, Needs)> {
    let of_the_server = ["/healthz", "/readyz", "/sets", "/metrics", "/openapi", "/lookup", "/overlap"];
    let rows = TABLE.iter().filter(|(row, _)| row.contains(" /"));
    rows.flat_map(|&(row, needs)| {
        let is_of_a_set = row != "GET /" && !of_the_server.iter().any(|path| row.contains(path));
        let named = is_of_a_set.then(|| row.replacen(" /", " /sets/default/", 1));
        [row.to_owned()].into_iter().chain(named).map(move |request| (request, needs))
    })
    .collect()
}

fn commands() -> impl Iterator<Item = (&'static str, Needs)> {
    TABLE.iter().copied().filter(|(row, _)| !row.contains(" /"))
}

fn start(dir: &Dir) -> Server {
    dir.write("list.txt", "a\n");
    replica(dir, &["--config", &dir.config(CONFIG), "--redis-listen", "127.0.0.1:0"])
}

#[test]
fn the_table_has_every_route_and_command() {
    let dir = Dir::new();
    let server = start(&dir);
    let document =
        yaml_rust2::YamlLoader::load_from_str(&server.by("all", "GET /openapi.yaml").text()).unwrap();
    let mut documented = BTreeSet::new();
    for (path, item) in document[0]["paths"].as_hash().unwrap() {
        let methods = item.as_hash().unwrap().keys().map(|method| method.as_str().unwrap().to_uppercase());
        let path = path.as_str().unwrap().replace("{name}", "default");
        documented
            .extend(methods.filter(|method| method != "PARAMETERS").map(|method| format!("{method} {path}")));
    }
    let route =
        |(request, _): (String, Needs)| request.split([' ', '?']).take(2).collect::<Vec<_>>().join(" ");
    assert_eq!(documented, requests().into_iter().map(route).collect());

    let listed = Redis::of("all", &server).ask("COMMAND LIST").to_uppercase();
    let known: BTreeSet<_> = listed.split(' ').filter(|word| !word.starts_with(['*', '$'])).collect();
    let names = commands()
        .flat_map(|(script, _)| script.split("; "))
        .map(|command| command.split(' ').next().unwrap());
    assert_eq!(known, names.collect());
}

#[test]
fn each_route_and_command_takes_exactly_its_right() {
    let dir = Dir::new();
    let server = start(&dir);
    for holder in ["", "stranger", "elsewhere", "read", "edit", "export", "write"] {
        let has_role = !["", "stranger"].contains(&holder);
        let prepare = || {
            server.by("all", "POST /rebuild old").ok();
            server.by("all", "POST /rebuild a").ok();
            server.by("all", "GET /stats").ok()["store"]["generation"].clone()
        };
        for (request, needs) in requests() {
            let generation = prepare();
            let authorization = format!("Bearer {}", token_of(holder));
            let reply = match request.split_once(' ') {
                Some((method, path)) if needs == Gateway => {
                    let key = if path.ends_with("allow") { "a" } else { "z" };
                    let headers = [("memberd-key", key), ("authorization", &authorization)];
                    server.send(method, path, &headers[..1 + usize::from(!holder.is_empty())], "")
                }
                _ => server.by(holder, &request.replace("{key}", "b").replace("{prefix}", "ABCDE")),
            };
            if is_allowed(holder, needs) {
                // Only a client that may read the set is told that its range API is off.
                let of_range = if needs == Read { 404 } else { 204 };
                let status = if request.contains("/range/") { of_range } else { 200 };
                assert_eq!(reply.status, status, "{holder}: {request}: {}", reply.text());
                continue;
            }
            println!("{holder}: {request}");
            // Forgetting all edits shares its route with forgetting one, so either right may be named.
            let right = format!("the right `{needs:?}`").to_lowercase();
            let right = if request.ends_with("/edits") && needs == Write { "the right" } else { &right };
            match needs {
                _ if !has_role => reply.refused(401, "unauthorized", "token"),
                Gateway => reply.refused(401, "unauthorized", "the right `read`"),
                _ => reply.refused(403, "forbidden", &format!("{holder} lacks {right}")),
            }
            assert_eq!(server.by("all", "GET /stats").ok()["store"]["generation"], generation);
        }
        for (script, needs) in commands() {
            let generation = prepare();
            let mut redis = if has_role { Redis::of(holder, &server) } else { Redis::connect(&server) };
            let reply = redis.ask(script);
            let refusal = match has_role {
                true => format!(
                    "-NOPERM forbidden: the token {holder} lacks the right `{}`",
                    format!("{needs:?}").to_lowercase()
                ),
                false => "-NOAUTH".into(),
            };
            if is_allowed(holder, needs) {
                assert!(
                    !reply.split("; ").any(|reply| reply.starts_with('-')),
                    "{holder}: {script}: {reply}"
                );
            } else {
                assert!(reply.contains(&refusal), "{holder}: {script}: {reply}");
                assert_eq!(server.by("all", "GET /stats").ok()["store"]["generation"], generation);
            }
        }
    }
}
