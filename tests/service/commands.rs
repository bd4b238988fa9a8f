use crate::support::*;

#[test]
fn check_prints_answers_and_exits_like_grep() {
    let dir = Dir::new();
    let source = dir.write("list.txt", "a\nb c\n");
    let outcome = |ran: Ran| (ran.code, ran.out);
    assert_eq!(outcome(run(&["check", &source, "a", "x"])), (0, "yes\ta\nno\tx\n".into()));
    assert_eq!(outcome(run(&["check", &source, "x"])), (1, "no\tx\n".into()));
    assert_eq!(
        outcome(run_with_input(&["check", &source], "b c\r\n\na ")),
        (0, "yes\tb c\nno\t\nno\ta \n".into())
    );
    assert_eq!(
        outcome(run_with_input(&["check", "-", "a", "--approximate-only"], "a\n")),
        (0, "maybe\ta\n".into())
    );
    assert_eq!(run(&["check", &source, "a", "--json"]).json(), json!({ "key": "a", "member": true }));
    run(&["check", &dir.path("missing"), "a"]).fails_with("missing");
    run(&["check", "-"]).fails_with("both");
    run_with_input(&["check", "-", "ab", "xy", "--key-type", "hex"], "ab").fails_with("key 2");
    run_with_input(&["check", &source], &"x".repeat(100_000)).fails_with("--max-key-bytes");
}

#[test]
fn inspect_says_what_stats_would() {
    let dir = Dir::new();
    let source = dir.write("list.txt", "# note\n10.0.0.0/8\na\na\n");
    let ran = run(&["inspect", &source, "--json"]);
    let (report, stats) = (ran.json(), Server::start(&[&source]).stats());
    for field in ["version", "keys", "key_bytes", "table_bytes", "filter_bytes", "delta"] {
        assert_eq!(report[field], stats[field], "{field}");
    }
    has(&report, json!({ "duplicates": 1, "comments": 1, "warnings": stats["last_rebuild"]["warnings"] }));
    assert!(ran.err.contains("warning: CIDR") && run(&["inspect", &source]).out.contains("duplicates"));
}

#[test]
fn build_leaves_the_old_file_when_it_fails() {
    let dir = Dir::new();
    let output = dir.write("out", "precious");
    run_with_input(&["build", "-", "-o", &output], "").fails_with("empty");
    run_with_input(&["build", "-", "-o", &output], "<html>").fails_with("HTML");
    run_with_input(&["build", "-", "-o", &dir.path("no/such/place")], "a").fails_with("cannot be written");
    assert_eq!(std::fs::read_to_string(output).unwrap(), "precious");
}

#[test]
fn compare_prints_tables_json_and_a_plot() {
    let dir = Dir::new();
    let (source, plot) = (dir.write("list.txt", list(0..500)), dir.path("space.svg"));
    let shown = run(&["compare", &source]).out;
    for words in [
        "textbook FKS",
        "direct bitmap, not measured: the keys are not integers",
        "Lower bounds",
        "What to deploy",
        "FNV-1a",
    ] {
        assert!(shown.contains(words), "{shown}");
    }
    let report = run(&["compare", &source, "--delta", "0.1", "--json", "--plot", &plot]).json();
    let rate = report["schemes"][8]["measured"]["error"].as_f64().unwrap();
    assert!(report["delta"] == 0.1 && (0.03..0.11).contains(&rate), "{report}");
    let svg = std::fs::read_to_string(plot).unwrap();
    assert!(svg.matches("<polyline").count() == 6 && !svg.contains("NaN") && !svg.contains("inf"));
    run_with_input(&["compare", "-"], "").fails_with("no keys");
}

#[test]
fn bad_flags_are_refused_with_their_range() {
    for delta in ["0", "1", "5", "NaN", "-0.1"] {
        run(&["serve", "--delta", delta]).fails_with("1e-12 to 0.5");
    }
    run(&["serve", "--listen", "8080"]).fails_with("127.0.0.1:8080");
    run(&["serve", "--watch", "0"]).fails_with("above 0");
    run(&["serve", "--listen", &Server::start(&[]).address]).fails_with("--listen");
}

#[test]
fn every_serve_flag_is_a_variable_and_is_documented() {
    let help = run(&["serve", "--help"]).out;
    let manual = include_str!("../../docs/reference/configuration.md");
    let flags: Vec<&str> =
        help.lines().filter_map(|line| line.strip_prefix("      --")?.split([' ', '[']).next()).collect();
    assert!(flags.len() > 30 && help.contains("Examples:"));
    for flag in flags {
        assert!(help.contains(&format!("MEMBERD_{}", flag.to_uppercase().replace('-', "_"))), "{flag}");
        assert!(manual.contains(&format!("`--{flag}")), "{flag}");
    }
    let server = Server::launch(
        &["--key-type", "hex"],
        &[("MEMBERD_KEY_TYPE", "ip"), ("MEMBERD_DELTA", "0.2"), ("MEMBERD_APPROXIMATE_ONLY", "1")],
    );
    server.post("/rebuild", "ab\n").ok();
    has(&server.stats(), json!({ "key_type": "hex", "delta": 0.2, "approximate_only": true }));
    assert!(
        ["bash", "zsh", "fish"].iter().all(|shell| run(&["completions", shell]).out.contains("must-contain"))
    );
}

#[test]
fn an_option_that_has_no_effect_is_warned_of() {
    let dir = Dir::new();
    let plain = dir.write("list.txt", "\u{feff}a\n");
    let json = dir.write("list.json", "[\"a\"]");
    let snapshot = dir.path("list.snapshot");
    let token = dir.write("token", "t");
    assert_eq!(run(&["build", &plain, "-o", &snapshot, "--format", "lines", "--encoding", "utf-8"]).err, "");
    for args in [
        &[&snapshot, "--column", "email"][..],
        &[&snapshot, "--format", "csv"],
        &[&snapshot, "--skip-invalid"],
        &[&snapshot, "--sample-seed", "7"],
        &[&json, "--header"],
        &[&json, "--delimiter", ";"],
        &[&json, "--column", "email"],
        &[&plain, "--encoding", "latin1"],
        &[&plain, "--mmap"],
        &[&plain, "--source-token-file", &token],
        &[&plain, "--s3-instance-credentials"],
    ] {
        let warning = format!("{} has no effect", args[1]);
        let ran = run(&[&["inspect"], args].concat());
        assert!(
            ran.code == 0 && ran.err.contains(&warning) && ran.err.lines().count() == 1,
            "{args:?}: {}",
            ran.err
        );
        let server = Server::start(args);
        eventually(&warning, || server.log().contains(&warning));
    }
    let server = Server::start(&["--column", "email", "--keep", "3"]);
    eventually("the flag is warned of", || server.log().contains("--keep has no effect"));
    let warnings = |query: &str| {
        server.post(&format!("/rebuild{query}"), std::fs::read(&snapshot).unwrap()).ok()["warnings"].clone()
    };
    assert!(text(&warnings("?column=id")[0]).starts_with("column= has no effect"));
    assert_eq!(warnings("?header=false"), json!([]), "what an upload inherits counts only where it applies");
}

#[test]
fn check_can_answer_null_for_an_invalid_key_and_go_on() {
    let dir = Dir::new();
    let list = dir.write("list.txt", "1\n");
    let check = |more: &[&str], input: &str| {
        run_with_input(&[&["check", &list, "--key-type", "int"], more].concat(), input)
    };
    check(&[], "x\n1\n").fails_with("--invalid null");
    let ran = check(&["--invalid", "null"], "x\n1\n2\n");
    assert_eq!((ran.code, ran.out.as_str()), (0, "null\tx\nyes\t1\nno\t2\n"));
    let ran = check(&["--invalid", "null", "--json", "x"], "");
    assert_eq!((ran.code, ran.out.as_str()), (1, "{\"key\":\"x\",\"member\":null}\n"));
    let answers = check(&["--invalid", "null"], &format!("{}1\n2\n", "0".repeat(40_000))).out;
    assert_eq!(answers.lines().map(|line| &line[..2]).collect::<Vec<_>>(), ["nu", "no"]);
}
