//! Lines with notes, and the signs of a feed that is read as text.

use super::*;

const MD5: &str = "00112233445566778899aabbccddeeff";

#[test]
fn a_note_may_follow_a_typed_key() {
    let domains = "! Title\n;x\n#y\n//z\nshop.example #Tracker - seen twice\nmail.example /^[a-z]+$/\nb.example,1\nlocal\nc[.]example\n";
    let report = gives_cleanly(
        domains,
        "--key-type domain",
        &["shop.example", "mail.example", "b.example", "local", "c.example"],
    );
    assert_eq!((report.notes, report.comments), (3, 4));
    gives_cleanly(
        "# ip\tcount\n198.51.100.4\t7\n198.51.100.9 ; case 12\n::1 x\n",
        "--key-type ip",
        &["198.51.100.4", "198.51.100.9", "::1"],
    );
    for note in [
        "  release notes.txt",
        " *a.bin",
        ";family \"a\", b; c",
        ":1834",
        &format!(" {}", "x".repeat(300_000)),
    ] {
        gives_cleanly(format!("{MD5}{note}\n{MD5}{note}\n"), "--key-type hex", &[MD5, MD5]);
    }
    let uuid = "00112233-4455-6677-8899-aabbccddeeff";
    gives_cleanly(format!("{uuid},Ann\n{uuid},Bob\n"), "--key-type uuid", &[uuid, uuid]);
}

#[test]
fn what_could_be_prose_or_part_of_a_key_is_not_cut() {
    for notice in ["Try again later", "Sorry. Try again"] {
        refuses(notice, "--key-type domain", &["not a domain"]);
        assert_eq!(suggestion(notice, "--key-type domain"), "");
    }
    refuses("shop.example##.ad", "--key-type domain --format lines", &["not a domain"]);
    refuses("404 not found", "--key-type hex", &["not a hex"]);
    refuses("ABCD 1234 ABCD 1234", "--key-type hex", &["not a hex"]);
    gives("AB:CD:EF\n00:11:22:33:44:55:66:77 mine\n", "--key-type hex", &["abcdef", "0011223344556677"]);
    gives_cleanly(
        "hot dog\ndb:5432\n!a\n;b\n1.0\n2.5\n",
        "",
        &["hot dog", "db:5432", "!a", ";b", "1.0", "2.5"],
    );
}

#[test]
fn a_line_that_may_hold_several_keys_is_warned_of() {
    for line in ["192.0.2.1,192.0.2.9", "::2 ::3", "192.0.2.0 /24", "192.0.2.1 to 192.0.2.9"] {
        warns(line, "--key-type ip", "another key");
    }
    warns("a.example b.example", "--key-type domain", "another key");
    warns(format!("{MD5}:{MD5}"), "--key-type hex", "another key");
    warns("0.0.0.0 a.example", "--key-type ip", "hosts entries");
    gives_cleanly("a.example 1.0\nb.example # c.example\n", "--key-type domain", &["a.example", "b.example"]);
}

#[test]
fn a_feed_that_is_read_as_text_says_how_to_read_it() {
    is_mended_by("a.example\nb.example both:1.0\n", "", "--key-type domain", &["a.example", "b.example"]);
    is_mended_by("::1\n::2 ssh\n::3 bot\n", "", "--key-type ip", &["::1", "::2", "::3"]);
    is_mended_by("a[.]example\n", "", "--key-type domain", &["a.example"]);
    is_mended_by("; list\n192.0.2.1\n192.0.2.2\n", "", "--key-type ip", &["192.0.2.1", "192.0.2.2"]);
    is_mended_by(MD5.to_uppercase(), "", "--key-type hex", &[MD5]);
    is_mended_by(format!("{MD5}:12\n"), "", "--key-type hex", &[MD5]);
    is_mended_by(
        "ip,n\n192.0.2.1,5\n192.0.2.2,6\n",
        "--name a.txt --key-type ip",
        "--column ip",
        &["192.0.2.1", "192.0.2.2"],
    );
    is_mended_by(
        "; DROP\n10.0.0.0/8 ; S1\n11.0.0.0/8 ; S2\n",
        "--name a.txt",
        "--key-type ip",
        &["10.0.0.0/8", "11.0.0.0/8"],
    );
    let plain = "a.example\n".repeat(30_000);
    assert_eq!(suggestion(format!("{plain}b.example #late\n"), ""), "--key-type domain");
    for (line, words) in [
        ("*.b.example", "wildcards"),
        ("||b.example^", "filter rules"),
        ("address=/b.example/", "filter rules"),
        ("NULL", "missing value"),
    ] {
        warns(format!("{plain}{line}\n"), "", words);
    }
}

#[test]
fn skipping_is_suggested_only_for_a_few_lines_that_stand_for_nothing() {
    let plain = "192.0.2.1\n".repeat(30_000);
    assert_eq!(suggestion(format!("{plain}oops\n"), "--key-type ip"), "--skip-invalid");
    assert_eq!(suggestion("192.0.2.1\n192.0.2.2\n10.0.0.*\n", "--key-type ip"), "");
    assert_eq!(suggestion(format!("{plain}10.0.0.0/33\n"), "--key-type ip"), "");
    assert_eq!(suggestion("192.0.2.1\na\nb\nc\n", "--key-type ip"), "");
}

#[test]
fn a_hosts_file_may_have_bare_names() {
    for options in ["", "--key-type domain"] {
        gives_cleanly(
            "a.example\n0.0.0.0 b.example\n0.0.0.0 c.example\n",
            options,
            &["a.example", "b.example", "c.example"],
        );
        gives_cleanly(
            "127.0.0.1 localhost\na.example\n0.0.0.0 b.example\n",
            options,
            &["a.example", "b.example"],
        );
    }
    is_mended_by(
        "a.example\nb.example\n0.0.0.0 c.example\n",
        "",
        "--format hosts",
        &["a.example", "b.example", "c.example"],
    );
}

#[test]
fn one_line_of_bad_utf8_is_skipped_and_the_rest_kept() {
    is_mended_by(b"caf\xc3\xa9\nbad\xe9\nz\n", "", "--skip-invalid", &["café", "z"]);
    is_mended_by(b"a,b\n1,\xc3\xa9\n2,\xe9\n3,c\n", "--column a", "--skip-invalid", &["1", "3"]);
    is_mended_by(b"{\"a\":\"\xc3\xa9\"}\n{\"a\":2,\"b\":\"\xe9\"}\n", "--column a", "--skip-invalid", &["é"]);
    is_mended_by(b"caf\xe9\nna\xefve\n", "", "--encoding windows-1252", &["café", "naïve"]);
    let late = [b"bad\xe9\n", "a\n".repeat(200_000).as_bytes(), "é\n".as_bytes()].concat();
    assert_eq!(suggestion(&late, ""), "--skip-invalid");
    warns(&late, "--encoding latin1", "looks like UTF-8");
}
