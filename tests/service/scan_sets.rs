//! `memberd scan`: where its sets come from.

use crate::support::*;

const CONFIG: &str = r#"
[sets.networks]
source = "networks.txt"
key_type = "ip"
value = 2
except = "allowed.txt"
[sets.domains]
sources = ["ads.txt", "malware.txt"]
subdomains = true
track_sources = true
[sets.revoked]
start_empty = true
[tokens.reader]
read = ["*"]
edit = ["*"]
"#;

const LOG: &str = r#"{"client":"192.0.2.7","query":"ok.test"}
{"client":"192.0.2.1","query":"ok.test"}
{"client":"10.0.0.1","query":"WWW.Ads.test."}
{"client":"192.0.2.9","query":"bad.test"}
{"client":"nonsense","query":"ok.test"}
"#;

fn config(dir: &Dir) -> String {
    dir.write("networks.txt", "192.0.2.0/24\tscanner\n");
    dir.write("allowed.txt", "192.0.2.1\n");
    dir.write("ads.txt", "ads.test\nbad.test\n");
    dir.write("malware.txt", "bad.test\n");
    dir.config(CONFIG)
}

fn scan(from: &[&str], flags: &str, input: &str) -> Ran {
    run_with_input(&[&["scan"], from, &flags.split_whitespace().collect::<Vec<_>>()].concat(), input)
}

#[test]
fn a_server_and_its_config_file_agree_until_there_is_an_edit() {
    let dir = Dir::new();
    let (config, token) = (config(&dir), dir.path("reader.token"));
    let server = Server::start(&["--config", &config, "--max-batch-keys", "2"]);
    let on_server = ["--server", &server.url("/"), "--token-file", &token, "--min-generation", "latest"];
    let (in_config, fields) = (["--config", &config, "--list-only"], "-f client=networks -f query=domains");
    let table = "client,query\n192.0.2.7,bad.test\n10.0.0.1,ok.test\n";
    for (flags, input, picked) in [
        (format!("{fields} --explain"), LOG, 3),
        (format!("{fields} -v --invalid drop"), LOG, 1),
        (format!("{fields} --explain"), table, 2),
        ("--set networks --set domains --explain".into(), LOG, 3),
    ] {
        let (remote, local) = (scan(&on_server, &flags, input), scan(&in_config, &flags, input));
        assert_eq!((remote.code, remote.out.lines().count()), (0, picked), "{}", remote.err);
        assert_eq!((remote.out, remote.err), (local.out, local.err));
    }
    let explained = scan(&on_server, &format!("{fields} --explain"), table).out;
    assert!(explained.starts_with("client,query,memberd_client_key,"), "{explained}");
    assert!(
        explained.ends_with(",192.0.2.7,192.0.2.0/24,,scanner,bad.test,.bad.test,\"ads.txt,malware.txt\",\n")
    );

    server.by("reader", r#"POST /sets/networks/edits {"add":["10.0.0.0/8"],"remove":["192.0.2.7"]}"#).ok();
    let edited = scan(&on_server, "-f client=networks --explain", table).out;
    assert_eq!(edited.lines().skip(1).collect::<Vec<_>>(), ["10.0.0.1,ok.test,10.0.0.1,10.0.0.0/8,,"]);
    scan(&in_config[..2], &format!("{fields} --invert"), LOG).fails_with("--list-only");
    assert!(scan(&in_config[..2], fields, LOG).err.contains("has no edits"));
    scan(&in_config, "-f client=revoked", LOG).fails_with("no source");
    scan(&in_config, "-f client", LOG).fails_with("(domains, networks, revoked)");
    scan(&on_server, "-f client=revoked --invert", LOG).fails_with("--allow-empty");
    scan(&on_server, "-f client=typo", "").fails_with("404");
    scan(&on_server[..2], fields, LOG).fails_with("--token-file");
}

#[test]
fn a_list_that_would_let_everything_through_is_refused() {
    let dir = Dir::new();
    let (empty, list, filter) =
        (dir.write("empty.txt", ""), dir.write("list.txt", "a\n"), dir.path("list.filter"));
    scan(&[&empty], "-f 1 -v", "a\n").fails_with("--allow-empty");
    assert_eq!(scan(&[&empty], "-f 1 -v --allow-empty", "a\n").out, "a\n");
    run(&["build", &list, "--approximate-only", "-o", &filter, "--json"]).json();
    scan(&[&filter], "-f 1", "a\n").fails_with("a filter holds no keys");
    let addresses = dir.write("addresses.txt", "a@a.test\n@b.test\n");
    assert!(scan(&[&addresses], "-f 1", "").err.contains("--key-type email"));
    assert_eq!(scan(&[&addresses], "-f 1 --key-type text", "").err, "");
    scan(&[&list], "-f 1=other", "a\n").fails_with("no set other");
    let config = dir.config("[sets.default]\nsource = \"list.txt\"\nmust_contain = [\"z\"]");
    scan(&["--config", &config], "-f 1 -v --list-only", "b\n").fails_with("missing from the list");
}

#[test]
fn a_server_that_fails_on_the_way_is_never_taken_for_no() {
    use std::io::{BufRead, BufReader, Read, Write};

    let dir = Dir::new();
    let list = dir.write("list.txt", "a\n");
    for ends_by_kill in [false, true] {
        let server = Server::start(&[&list]);
        let mut child = memberd(&["scan", "--server", &server.url(""), "-f", "1", "-v", "--invalid", "keep"])
            .spawn()
            .unwrap();
        let (mut input, mut output) =
            (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()));
        let mut printed = String::new();
        input.write_all(b"a\nb\n").unwrap();
        output.read_line(&mut printed).unwrap();
        if ends_by_kill {
            server.kill();
        } else {
            server.send("DELETE", "/sets/default", &[], "").ok();
        }
        input.write_all(b"a\nc\n").unwrap();
        output.read_to_string(&mut printed).unwrap();
        assert_eq!((child.wait().unwrap().code(), &*printed), (Some(2), "b\n"));
    }
}
