use super::*;

pub(super) const ADBLOCK: &str = "[Adblock Plus 2.0]
! Title: a list
||A.example^
@@||ok.a.example^
||b.example^$important
||off.example^
||off.example^$badfilter
";
pub(super) const DNSMASQ: &str = "# a list
cache-size=100
address=/a.example/0.0.0.0
address=/b.example/c.example/#
address=/.d.example/
server=/e.example/ # note
local=/*.f.example/
";
pub(super) const UNBOUND: &str = "server:
  local-zone: \"a.example.\" always_nxdomain # note
  local-zone: b.example static
";
pub(super) const RPZ: &str = "$TTL 2h
$ORIGIN rpz.example.
@ IN SOA localhost. root.localhost. (
    1 6h 1h ; serial (and more
    1w 2h )
  IN NS localhost.
a.example CNAME .
*.a.example 60 IN CNAME *.
ok.b.example CNAME rpz-passthru.
b.example.rpz.example. CNAME rpz-drop.
$ORIGIN c.example.rpz.example.
@ A 192.0.2.1
* CNAME .
";

#[test]
fn each_format_is_recognised_and_implies_domains() {
    let rpz = ["a.example", "*.a.example", "@@ok.b.example", "b.example", "c.example", "*.c.example"];
    for (list, format, entries) in [
        (ADBLOCK, Format::Adblock, &[".a.example", "@@.ok.a.example", ".b.example"][..]),
        (
            DNSMASQ,
            Format::Dnsmasq,
            &[".a.example", ".b.example", ".c.example", ".d.example", ".e.example", "*.f.example"],
        ),
        (UNBOUND, Format::Unbound, &[".a.example", ".b.example"]),
        (RPZ, Format::Rpz, &rpz),
    ] {
        for list in [list.to_owned(), format!("\u{feff}{}", list.replace('\n', "\r\n"))] {
            let report = gives_cleanly(list, "--name list.txt", entries);
            assert_eq!((report.format, report.key_type), (format, KeyType::Domain));
        }
        refuses(list, &format!("--format {format} --key-type hex"), &["--key-type domain"]);
    }
}

#[test]
fn a_rule_is_never_widened() {
    let adblock = [
        "||b.example/ads",
        "||b.example^/ads",
        "||b.example",
        "||ads*.b.example^",
        "||b.example^$third-party",
        "||b.example^$important,script",
        "||b.example^$denyallow=c.example",
        "@@||b.example^$image",
        "|https://b.example^",
        "b.example##.banner",
        "##.banner",
        "/b\\.example/",
        "!+ PLATFORM(ios)\n||b.example^",
        "!#if ios\n||b.example^\n!#endif",
    ];
    let dnsmasq = [
        "server=/b.example/192.0.2.53",
        "server=/b.example/127.0.0.1#5353",
        "server=/b.example/#",
        "address=/#/",
        "adress=/b.example/",
        "address=/b.example/192.0.2.1",
    ];
    let unbound = [
        "local-zone: b.example transparent",
        "local-zone: b.example inform",
        "local-zone: . refuse",
        "local-zoen: b.example refuse",
        "view:\nlocal-zone: b.example refuse",
    ];
    let rpz = [
        "32.1.2.0.192.rpz-ip CNAME .",
        "ns.b.example.rpz-nsdname CNAME .",
        "b.example CNAME rpz-tcp-only.",
        "* CNAME .",
        "@ CNAME .",
        "b.example CNAME rpz-passthru",
        "b.example CNMAE .",
    ];
    for (format, start, rules) in [
        ("adblock", "||a.example^", &adblock[..]),
        ("dnsmasq", "local=/a.example/", &dnsmasq),
        ("unbound", "local-zone: a.example deny", &unbound),
        ("rpz", "a.example CNAME .", &rpz),
    ] {
        for rule in rules {
            let (keys, report) =
                read_with(format!("{start}\n{rule}\n").as_bytes(), &flags(&format!("--format {format}")))
                    .unwrap();
            assert!(
                keys.len() == 1 && keys[0].ends_with("a.example") && report.skipped_rules == 1,
                "{rule}: {keys:?}"
            );
            assert!(report.warnings.messages()[0].to_string().contains("(1, the first on line"), "{rule}");
        }
    }
}

#[test]
fn a_broken_rule_names_its_line() {
    refuses("local=/a.example/\nlocal=/b.example/\nlocal=/c.exam", "", &["line 3", "slash"]);
    refuses("local-zone: a.example deny\nlocal-zone: \"b.exa", "", &["line 2", "a name and a type"]);
    refuses("local=/a.example/\naddress=b.example\n", "", &["line 2", "slash"]);
    refuses("local-zone: a.example deny\nlocal-zone-tag: a.example kids\n", "", &["line 2", "some clients"]);
    refuses("$TTL 1\na.example CNAME .\nb.exam", "", &["line 3", "a name, a type and data"]);
    refuses("$TTL 1\n@ SOA a. b. ( 1\na.example CNAME .\n", "", &["never closed"]);
}

#[test]
fn a_list_of_text_is_not_taken_for_rules() {
    for list in ["a||b\n||\nc\n", "server=alpha\naddress=home\n", "$TTL\n$HOME\n$PATH\n", "$ORIGINAL\nx\n"] {
        assert_eq!(gives(list, "", &list.lines().collect::<Vec<_>>()).key_type, KeyType::Text);
    }
}

#[test]
fn a_zone_that_resolves_inside_a_blocked_one_is_an_exception() {
    let entries = [".a.example", "@@.ok.a.example"];
    gives_cleanly("server=/OK.a.example./#\naddress=\"/a.example/\"\n", "", &entries);
    gives_cleanly("local=/a.example/\nserver=/ok.a.example/192.0.2.53\n", "", &entries);
    gives_cleanly("local-zone: a.example deny\nlocal-zone: ok.a.example transparent\n", "", &entries);
    gives_cleanly("local=/a.example/\nserver=/*.a.example/#\n", "", &[".a.example", "@@*.a.example"]);
    gives("local=/*.a.example/\nserver=/a.example/#\nserver=/example/#\n", "", &["*.a.example"]);
    gives_cleanly("server=/ok.a.example/#\n", "--allowlist", &["@@.ok.a.example"]);
}

#[test]
fn an_exception_that_is_skipped_is_warned_of() {
    let nested = "local=/a.example/\nserver=/ok.a.example/#\nlocal=/bad.ok.a.example/\n";
    gives(nested, "", &[".a.example", ".bad.ok.a.example"]);
    for list in [nested, "||a.example^\n@@||ok.a.example^$document\n", "||a.example^\n@@||ok.\n"] {
        warns(list, "", "skipped rules that allow something (1, the first on line 2)");
    }
}

#[test]
fn an_exception_for_one_name_stays_so() {
    gives_cleanly("||a.example^\n@@|ok.a.example^|\n", "", &[".a.example", "@@ok.a.example"]);
    let zone = "a.example CNAME .\nok.a.example CNAME rpz-passthru.\n";
    gives_cleanly(zone, "--subdomains", &[".a.example", "@@ok.a.example"]);
    gives_cleanly(zone, "--subdomains --allowlist", &[".a.example", "@@.ok.a.example"]);
}

#[test]
fn a_zone_with_no_name_cannot_have_it_cut_off() {
    warns("a.example.rpz.example. CNAME .\n", "", "$ORIGIN");
    gives_cleanly("$ORIGIN rpz.example.\na.example.rpz.example. CNAME .\n", "", &["a.example"]);
}

/// The expected entries are what dnsmasq 2.90 and Unbound 1.17 answer.
#[test]
fn of_two_lines_for_one_zone_the_resolvers_choice_counts() {
    for (first, second, in_this_order, reversed) in [
        ("address=/a.example/", "server=/A.example./192.0.2.1", false, false),
        ("local=/a.example/", "server=/a.example/#", false, false),
        ("address=/a.example/", "address=/a.example/192.0.2.1", false, false),
        ("address=/a.example/0.0.0.0", "server=/a.example/192.0.2.1", true, true),
        ("local-zone: a.example refuse", "local-zone: a.example. transparent", false, true),
        ("local-zone: a.example refuse", "local-zone: a.example redirect", false, true),
    ] {
        for (list, is_blocked) in
            [(format!("{first}\n{second}"), in_this_order), (format!("{second}\n{first}"), reversed)]
        {
            let report = gives(list, "", if is_blocked { &[".a.example"] } else { &[] });
            assert!(report.skipped_rules > 0);
        }
    }
    let inner = "local=/a.example/\nlocal=/ok.a.example/\nserver=/ok.a.example/#\n";
    gives(inner, "", &[".a.example", "@@.ok.a.example"]);
}

#[test]
fn unbounds_null_records_block_their_name_or_their_redirected_zone() {
    let zone = "local-zone: \"a.example\" redirect\n";
    for data in ["local-data: \"a.example A 0.0.0.0\"\n", "local-data: 'A.example. 60 IN AAAA ::1'\n"] {
        gives_cleanly(format!("{zone}{data}"), "", &[".a.example"]);
        gives_cleanly(format!("{data}{zone}"), "", &[".a.example"]);
        gives_cleanly(data, "", &["a.example"]);
        gives(format!("{zone}{data}local-data: \"a.example A 192.0.2.1\"\n"), "", &[]);
    }
    gives(format!("{zone}local-data: \"localhost. A 127.0.0.1\"\n"), "", &[]);
}

#[test]
fn a_wildcard_that_another_owner_cuts_short_raises_a_notice() {
    for owners in ["b.a.example", "x.b.a.example *.x.b.a.example"] {
        let zone: String =
            format!("*.a.example {owners}").split(' ').map(|owner| format!("{owner} CNAME .\n")).collect();
        notices(zone, "", "wildcards above another name of the zone (1, the first on line 1");
    }
    let whole = ["a.example", "*.a.example", "b.a.example", "*.b.a.example"];
    gives_cleanly(whole.map(|owner| format!("{owner} CNAME .\n")).concat(), "", &whole);
}

#[test]
fn an_exception_may_be_written_loosely() {
    let list = "@@||a.example\n@@||b.example^$important ! note\n@@://c.example^|\n";
    gives_cleanly(list, "", &["@@.a.example", "@@.b.example", "@@c.example"]);
}

#[test]
fn under_url_a_rule_with_a_whole_path_is_an_entry() {
    let list =
        "||A.example/ads/\n||b.example/x/*$all\n||c.example/x.js^\n||192.0.2.1/x/\n@@||a.example/ads/ok/\n";
    let entries = [
        ".a.example/ads/",
        ".b.example/x/",
        ".c.example/x.js",
        ".c.example/x.js/",
        "192.0.2.1/x/",
        "@@.a.example/ads/ok/",
    ];
    gives_cleanly(list, "--key-type url", &entries);
    gives("||a.example^\n|b.example^\n", "--key-type url", &[".a.example/", "b.example/"]);
    for end in [
        "/ads",
        "/ads*",
        "/a*/",
        "/a/|",
        "/a/^",
        "/?a/",
        "//",
        "/a/../",
        "/a/%2E^",
        ":8080/a/",
        "/a/$script",
        "^/a/",
    ] {
        let report = gives(format!("||a.example{end}\n"), "--key-type url --format adblock", &[]);
        assert_eq!(report.skipped_rules, 1, "{end}");
    }
}
