//! Undoing what logs do to the characters in and around a key.

/// `text` with its escapes decoded, or `None` if it has none. They are those of URLs (`%40`), of JSON and C
/// (`\n`, `\/`, `\x22`, `\u003c`) and of rsyslog (`#011`). A terminal's colour code becomes a space.
pub(super) fn unescaped(text: &str) -> Option<String> {
    let (mut plain, mut copied) = (Vec::new(), 0);
    let bytes = text.as_bytes();
    let mut next = next_mark(bytes, 0);
    while let Some(at) = next {
        let mut end = at + 1;
        if let Some((length, meaning)) = escape(&bytes[at..]) {
            plain.extend_from_slice(&bytes[copied..at]);
            match meaning {
                Meaning::Byte(byte) => plain.push(byte),
                Meaning::Char(c) => plain.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes()),
            }
            (copied, end) = (at + length, at + length);
        }
        next = next_mark(bytes, end);
    }
    (copied > 0).then(|| String::from_utf8_lossy(&[&plain, &bytes[copied..]].concat()).into_owned())
}

/// Whether [`unescaped`] could change any part of `text`.
pub(super) fn may_have_escapes(text: &[u8]) -> bool {
    memchr::memchr3(b'%', b'\\', 0x1b, text).or_else(|| memchr::memchr(b'#', text)).is_some()
}

fn next_mark(bytes: &[u8], start: usize) -> Option<usize> {
    bytes[start..].iter().position(|byte| b"%\\#\x1b".contains(byte)).map(|at| start + at)
}

enum Meaning {
    Byte(u8),
    Char(char),
}

/// The length and the meaning of the escape that `text` starts with.
fn escape(text: &[u8]) -> Option<(usize, Meaning)> {
    let number = |start: usize, count: usize, radix: u32| {
        let mut digits = text.get(start..start + count)?.iter();
        digits.try_fold(0, |number, &digit| Some(number * radix + char::from(digit).to_digit(radix)?))
    };
    Some(match text {
        [b'%', ..] => (3, Meaning::Byte(number(1, 2, 16)? as u8)),
        [b'#' | b'\\', b'0', ..] => (4, Meaning::Byte(number(1, 3, 8)? as u8)),
        [b'\\', b'x', ..] => (4, Meaning::Byte(number(2, 2, 16)? as u8)),
        [b'\\', b'u', ..] => (6, Meaning::Char(char::from_u32(number(2, 4, 16)?).unwrap_or(' '))),
        [b'\\', b'n' | b'r' | b't', ..] => (2, Meaning::Byte(b' ')),
        &[b'\\', byte @ (b'/' | b'"' | b'\\'), ..] => (2, Meaning::Byte(byte)),
        [0x1b, b'(', b'B', ..] => (3, Meaning::Byte(b' ')),
        [0x1b, b'[', codes @ ..] => {
            let length =
                codes.iter().take_while(|byte| byte.is_ascii_digit() || b";:".contains(byte)).count();
            (
                codes.get(length).filter(|end| end.is_ascii_alphabetic()).map(|_| length + 3)?,
                Meaning::Byte(b' '),
            )
        }
        _ => return None,
    })
}
