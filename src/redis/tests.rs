use std::time::Duration;

use rand::RngExt;

use super::input::{Fatal, Input};
use crate::server::ServerLimits;
use crate::testing::fuzz;

const LIMITS: ServerLimits = ServerLimits {
    batch_keys: 4,
    batch_bytes: 200,
    in_flight_bytes: 1000,
    connections: 1,
    header_timeout: Duration::ZERO,
    body_timeout: Duration::ZERO,
};

type Commands = Vec<Vec<Vec<u8>>>;

/// The commands in `pieces`, and what ended them. `coin` says when some stay, as in a transaction, and
/// when to try the short way.
fn frame<'a>(
    pieces: impl IntoIterator<Item = &'a [u8]>,
    mut coin: impl FnMut() -> bool,
) -> (Commands, String) {
    let mut input = Input::default();
    let mut commands = Commands::new();
    for piece in pieces {
        piece.chunks(1024).for_each(|part| bytes::BufMut::put_slice(&mut input.buffer(), part));
        loop {
            let is_repeat = coin() && input.parse_repeat(&LIMITS).is_some();
            match if is_repeat { Ok(true) } else { input.parse(&LIMITS, false) } {
                Ok(true) => {
                    commands.push(input.words(input.len() - 1).starting_at(0).map(Vec::from).collect())
                }
                Ok(false) => break,
                Err(Fatal::Refused(failure)) => return (commands, failure.line.into()),
                Err(Fatal::OtherProtocol(_)) => return (commands, "foreign".into()),
            }
        }
        let held: Vec<_> = commands[commands.len() - input.len()..].concat();
        let texts: Option<Vec<_>> = held.iter().map(|word| str::from_utf8(word).ok()).collect();
        assert_eq!(input.keys(0..input.len(), 0).ok(), texts);
        input.discard(if coin() { input.len() / 2 } else { input.len() });
    }
    (commands, String::new())
}

fn whole(bytes: &[u8]) -> (Commands, String) {
    frame([bytes], || false)
}

#[test]
fn lines_are_split_with_the_quoting_of_redis() {
    let (commands, end) = whole(b"\r\n a\t\"b \\x41\\xzz\\n\\\"\" 'c\\'\\n' d\"e f\" \"\"\r\n*0\r\nping\n");
    let expected: [&[&[u8]]; 2] = [&[b"a", b"b Axzz\n\"", b"c'\\n", b"de f", b""], &[b"ping"]];
    assert_eq!(
        (commands, end),
        (expected.map(|words| words.iter().map(|word| word.to_vec()).collect()).into(), "".into())
    );
}

#[test]
fn bad_framing_is_refused_before_its_bytes_arrive() {
    for (bytes, words) in [
        (&b"*12\r\n"[..], "--max-batch-keys"),
        (b"*999999999999999999\r\n", "--max-batch-keys"),
        (b"*1\r\n$200\r\n", "--max-batch-bytes"),
        (b"*1\r\n$18446744073709551617\r\n", "invalid bulk length"),
        (b"*1\r\n$-1\r\n", "invalid bulk length"),
        (b"*\r\n", "invalid multibulk length"),
        (b"*1\n", "invalid multibulk length"),
        (b"*1\r\n*1\r\n", "expected '$', got '*'"),
        (b"*1\r\n$1\r\nab\r\n", "longer than its length"),
        (b"a \"b\n", "unbalanced quotes"),
        (b"a 'b'c\n", "unbalanced quotes"),
        (&[b'a'; 70_000], "too big inline"),
        (b"GET /a\"b HTTP/1.1\r\n", "foreign"),
        (b"PRI * HTTP/2.0\r\n", "foreign"),
        (b"host:a\r\n", "foreign"),
        (b"\x16\x03\x01", "foreign"),
    ] {
        let (commands, end) = whole(bytes);
        assert!(commands.is_empty() && end.contains(words), "{}: {end}", bytes.escape_ascii());
    }
}

#[test]
fn fuzz_redis_framing() {
    let corpus = [
        "*3\r\n$9\r\nSISMEMBER\r\n$1\r\ns\r\n$7\r\né\r\n東\r\n*1\r\n$4\r\nPING\r\n",
        "sadd s \"a \\xc3\\xa9\" 'b\\'é'\r\n\r\n*0\r\n*2\r\n$4\r\necho\r\n$0\r\n\r\nquit\n",
        &"*3\r\n$9\r\nSISMEMBER\r\n$1\r\ns\r\n$2\r\né\r\n".repeat(4),
        "POST / HTTP/1.1\r\nHost: a\r\n",
    ];
    fuzz(&corpus.map(str::as_bytes), 100_000, |bytes, rng| {
        let (commands, end) = whole(bytes);
        let size = rng.random_range(1..100);
        let (in_pieces, other_end) = frame(bytes.chunks(size), || rng.random());
        // Blank lines count towards a command's size only while they are held.
        if !end.contains("--max-batch-bytes") && !other_end.contains("--max-batch-bytes") {
            assert_eq!((&in_pieces, &other_end), (&commands, &end));
        }
        for words in commands.iter().filter(|words| words.len() <= 4 && words.concat().len() < 100) {
            let bulks =
                words.iter().map(|word| [format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
            let written = [format!("*{}\r\n", words.len()).into_bytes()].into_iter().chain(bulks);
            assert_eq!(whole(&written.flatten().collect::<Vec<_>>()).0, std::slice::from_ref(words));
        }
    });
}
