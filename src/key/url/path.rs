//! The path and the query of a URL, and percent escapes.

/// Appends the canonical form of `rest`, which is what follows a URL's host.
pub(super) fn append(rest: &[u8], out: &mut Vec<u8>) {
    // A browser resolves dots before anything is unescaped. Safe Browsing resolves them afterwards.
    let resolved = unescape_fully(&resolve_dots(rest));
    let resolved = if rest.contains(&b'%') { resolve_dots(&resolved) } else { resolved };
    let (path, query) = split_query(&resolved);
    let mut path = path.to_vec();
    path.dedup_by(|byte, before| *byte == b'/' && *before == b'/');
    append_escaped(&path, out);
    append_escaped(query, out);
}

/// The path, and the query with its `?`.
#[inline]
pub(super) fn split_query(rest: &[u8]) -> (&[u8], &[u8]) {
    rest.split_at(memchr::memchr(b'?', rest).unwrap_or(rest.len()))
}

/// `rest` with a path that starts with `/`, and has no `\`, `.` or `..`.
fn resolve_dots(rest: &[u8]) -> Vec<u8> {
    let (path, query) = split_query(rest);
    let mut resolved = Vec::with_capacity(rest.len() + 1);
    let mut ends_in_directory = true;
    for segment in path.split(|byte| matches!(byte, b'/' | b'\\')).skip(1) {
        let dots = count_dots(segment);
        match dots {
            1 => {}
            2 => resolved.truncate(memchr::memrchr(b'/', &resolved).unwrap_or(0)),
            _ => {
                resolved.push(b'/');
                resolved.extend_from_slice(segment);
            }
        }
        ends_in_directory = matches!(dots, 1 | 2);
    }
    resolved.extend(ends_in_directory.then_some(b'/'));
    resolved.extend_from_slice(query);
    resolved
}

/// How many dots `segment` consists of, where each may be escaped. It is 0 if the segment has anything else.
fn count_dots(mut segment: &[u8]) -> usize {
    let mut dots = 0;
    while let [b'.', rest @ ..] | [b'%', b'2', b'e' | b'E', rest @ ..] = segment {
        (segment, dots) = (rest, dots + 1);
    }
    if segment.is_empty() { dots } else { 0 }
}

/// The byte that the escape at the start of `bytes` stands for.
fn escaped_byte(bytes: &[u8]) -> Option<u8> {
    let [b'%', high, low, ..] = *bytes else { return None };
    Some((char::from(high).to_digit(16)? << 4 | char::from(low).to_digit(16)?) as u8)
}

pub(crate) fn unescape_once(mut bytes: &[u8]) -> Vec<u8> {
    let mut plain = Vec::with_capacity(bytes.len());
    while let [first, ..] = *bytes {
        let escaped = escaped_byte(bytes);
        plain.push(escaped.unwrap_or(first));
        bytes = &bytes[if escaped.is_some() { 3 } else { 1 }..];
    }
    plain
}

/// Unescapes until no escape is left. One pass is enough, since a new escape can only end at the
/// newest byte. Repeated passes would take quadratic time on `%252525…`.
pub(super) fn unescape_fully(bytes: &[u8]) -> Vec<u8> {
    let (start, rest) = bytes.split_at(memchr::memchr(b'%', bytes).unwrap_or(bytes.len()));
    let mut plain = Vec::with_capacity(bytes.len());
    plain.extend_from_slice(start);
    for &byte in rest {
        plain.push(byte);
        while let Some(byte) = plain.last_chunk::<3>().and_then(|last| escaped_byte(last)) {
            plain.truncate(plain.len() - 3);
            plain.push(byte);
        }
    }
    plain
}

#[inline(always)]
pub(super) fn needs_escape(byte: u8) -> bool {
    (byte <= b' ') | (byte >= 0x7f) | (byte == b'#') | (byte == b'%')
}

pub(super) fn append_escaped(mut bytes: &[u8], out: &mut Vec<u8>) {
    while let Some(at) = bytes.iter().position(|&byte| needs_escape(byte)) {
        let digit = |value: u8| b"0123456789ABCDEF"[usize::from(value)];
        out.extend_from_slice(&bytes[..at]);
        out.extend([b'%', digit(bytes[at] >> 4), digit(bytes[at] & 15)]);
        bytes = &bytes[at + 1..];
    }
    out.extend_from_slice(bytes);
}
