use super::*;

#[test]
fn a_name_may_stand_for_those_below_it() {
    let list = "A.example\n.B.example.\n*.bücher.example # note\n";
    gives_cleanly(list, "--key-type domain", &["a.example", ".b.example", "*.xn--bcher-kva.example"]);
    gives_cleanly(list, "--subdomains", &[".a.example", ".b.example", "*.xn--bcher-kva.example"]);
    gives_cleanly("0.0.0.0 a.example\n", "--subdomains", &[".a.example"]);
    gives_cleanly("n,host\n1,a.example\n", "--subdomains --column host", &[".a.example"]);
    let long = "a.example\n".repeat(3000);
    gives_cleanly(long, "--subdomains", &[".a.example"; 3000]);
    for entry in ["*", "*.", "a.*.example", "*a.example", "*.*.example", "..a.example"] {
        refuses(format!("b.example\n{entry}\n"), "--key-type domain", &["line 2", "not a domain"]);
    }
}

#[test]
fn networks_and_ranges_become_the_fewest_networks() {
    let fewest = [
        "192.0.2.10/31",
        "192.0.2.12/30",
        "192.0.2.16/28",
        "192.0.2.32/27",
        "192.0.2.64/27",
        "192.0.2.96/30",
    ];
    for range in ["192.0.2.10-192.0.2.99", "192.0.2.10 - 192.0.2.99 ; note", "::ffff:192.0.2.10 -192.0.2.99"]
    {
        gives_cleanly(range, "--key-type ip", &fewest);
    }
    gives_cleanly(
        "192.0.2.0/24 ; SBL1\n2001:DB8::/32\n192.0.2.1/32\n10.0.0.0/255.0.0.0\n::ffff:10.1.0.0/112\n",
        "--key-type ip",
        &["192.0.2.0/24", "2001:db8::/32", "192.0.2.1", "10.0.0.0/8", "10.1.0.0/16"],
    );
    for entry in
        ["192.0.2.0/33", "192.0.2.0/", "192.0.2.0/+8", "::/129", "192.0.2.0/0.0.0.255", "::ffff:192.0.2.0/24"]
    {
        refuses(entry, "--key-type ip", &["line 1", "not a network"]);
    }
    for entry in ["192.0.2.9-192.0.2.1", "192.0.2.1-99", "192.0.2.1-2001:db8::1", "192.0.2.9 - 192.0.2.1"] {
        refuses(entry, "--key-type ip", &["line 1", "not a range"]);
    }
    for entry in [
        "192.0.2.1 - 99",
        "192.0.2.1 - 99 # note",
        "192.0.2.1 - 192.0.2.256 note",
        "192.0.2.1 - 192.0",
        "2001:db8::1 - ff",
        "2001:db8::1 - 2001:db8::fffff",
    ] {
        refuses(entry, "--key-type ip", &["line 1", "not a range"]);
    }
    assert_eq!(suggestion("192.0.2.1 - 192.0.2.99\n192.0.2.101 - 120\n", "--key-type ip"), "");
    gives_cleanly(
        "192.0.2.1 - 12.05.2026\n192.0.2.2 - 3.5 score\n",
        "--key-type ip",
        &["192.0.2.1", "192.0.2.2"],
    );
    gives_cleanly(
        "192.0.2.1 - 99 attacks\n192.0.2.2 - 2026-01-01\n",
        "--key-type ip",
        &["192.0.2.1", "192.0.2.2"],
    );
}

#[test]
fn an_entry_that_covers_much_is_warned_of_or_refused() {
    gives("192.0.2.7/24", "--key-type ip", &["192.0.2.0/24"]);
    warns("192.0.2.7/24", "--key-type ip", "host bits");
    for wide in ["10.0.0.0/7", "10.0.0.0-11.0.0.0", "::ffff:10.0.0.0/103", "fc00::/7"] {
        warns(wide, "--key-type ip", "more than a /8");
    }
    for whole in ["0.0.0.0/0", "::/0", "0.0.0.0-255.255.255.255", "::ffff:0:0/96"] {
        refuses(whole, "--key-type ip --skip-invalid", &["line 1", "/0", "--allow-everything"]);
    }
    gives_cleanly("0.0.0.0/0", "--key-type ip --allow-everything", &["0.0.0.0/0"]);
    for (list, options) in
        [(".com", "--key-type domain"), ("*.zip", "--key-type domain"), ("com", "--subdomains")]
    {
        warns(list, options, "top-level domain");
    }
}

#[test]
fn patterns_that_are_read_as_text_bring_the_key_type() {
    is_mended_by(
        "192.0.2.0/24\n198.51.100.0/25\n",
        "",
        "--key-type ip",
        &["192.0.2.0/24", "198.51.100.0/25"],
    );
    is_mended_by("*.a.example\n*.b.example\n", "", "--key-type domain", &["*.a.example", "*.b.example"]);
    is_mended_by(".a.example\n.b.example\n", "", "--key-type domain", &[".a.example", ".b.example"]);
}
