//! Recognising a batch that is a file of some other format.
//!
//! The file's rows, quotes or bytes would be read as keys, and each would get a confident "no". A body
//! that gives the right answers when it is read as lines is let through, whatever its content type.

use super::problem::Problem;

const WHAT_TO_SEND: &str = "a JSON array or a key on each line";
const IF_KEYS: &str = "If each line really is a key, send it as text/plain";

/// The first bytes of other file formats. No list of keys starts with any of these signatures.
const SIGNATURES: [(&[u8], &str); 7] = [
    (b"ARROW1\0\0", "an Arrow file"),
    (b"\xff\xff\xff\xff", "an Arrow stream"),
    (b"PK\x03\x04", "a ZIP archive or a spreadsheet"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd"),
    (b"\xfd7zXZ\0", "compressed with xz"),
    (b"BZh91AY&SY", "compressed with bzip2"),
    (b"\x1f\x8b", "compressed twice"),
];

/// Refuses a body that is about to be read as a key on each line, and is plainly something else.
pub(super) fn refuse_as_lines(body: &[u8], media_type: &str) -> Result<(), Problem> {
    if let Some(kind) = binary_kind(body) {
        return Err(Problem::invalid(format!(
            "the body is {kind}, which a batch cannot be: send its keys as {WHAT_TO_SEND}, plain or in gzip"
        )));
    }
    let detail = match media_type {
        "text/plain" => return Ok(()),
        "text/csv" | "application/csv" if body.contains(&b',') => several_columns(),
        "text/tab-separated-values" if body.contains(&b'\t') => several_columns(),
        "text/csv" | "application/csv" if has_other_delimiter(body) => several_columns(),
        "text/csv" | "application/csv" if lines(body).any(|line| line.starts_with(b"\"")) => {
            format!("the body is CSV with quotes, which would be part of the keys: send {WHAT_TO_SEND}")
        }
        _ if is_ndjson(body, media_type) => ndjson(),
        _ => return Ok(()),
    };
    Err(Problem::invalid(format!("{detail}. {IF_KEYS}")))
}

/// A better error for a body that was not valid as a JSON batch, if it has a JSON value on each line.
#[cold]
pub(super) fn explain_invalid_json(body: &[u8]) -> Option<Problem> {
    let has_several_lines = lines(body).nth(1).is_some();
    (has_several_lines && lines(body).all(is_json)).then(|| Problem::invalid(ndjson()))
}

fn several_columns() -> String {
    format!("the body is a table with several columns: send only the column of keys, as {WHAT_TO_SEND}")
}

fn ndjson() -> String {
    format!(
        "the body is NDJSON, whose quotes and fields would be part of the keys: send {WHAT_TO_SEND}, as `jq -r` prints them"
    )
}

fn binary_kind(body: &[u8]) -> Option<&'static str> {
    if is_parquet(body) {
        return Some("a Parquet file");
    }
    SIGNATURES.iter().find(|(signature, _)| body.starts_with(signature)).map(|&(_, kind)| kind)
}

/// `PAR1` could be a key, so this also checks the footer's length, which comes before the closing
/// `PAR1`.
fn is_parquet(body: &[u8]) -> bool {
    let inside = body.strip_prefix(b"PAR1").and_then(|rest| rest.strip_suffix(b"PAR1"));
    inside
        .and_then(<[u8]>::split_last_chunk)
        .is_some_and(|(rest, length)| u32::from_le_bytes(*length) as usize <= rest.len())
}

/// A key may hold a delimiter too, so several rows must agree on the number of columns.
fn has_other_delimiter(body: &[u8]) -> bool {
    [b';', b'\t', b'|'].into_iter().any(|delimiter| {
        let mut counts = lines(body).map(|line| memchr::memchr_iter(delimiter, line).count());
        match (counts.next(), counts.next()) {
            (Some(first @ 1..), Some(second)) => first == second && counts.all(|count| count == first),
            _ => false,
        }
    })
}

/// A number is the same key in NDJSON as on a plain line, so numbers alone do no harm.
fn is_ndjson(body: &[u8], media_type: &str) -> bool {
    let has_syntax = |line: &[u8]| matches!(line, [b'"' | b'{' | b'[', ..]) && is_json(line);
    let is_labelled = ["ndjson", "jsonl", "jsonlines"].iter().any(|name| media_type.ends_with(name));
    if is_labelled {
        return lines(body).any(has_syntax);
    }
    let mut lines = lines(body).filter(|line| *line != b"null");
    lines.next().is_some_and(has_syntax) && lines.all(is_json)
}

fn is_json(line: &[u8]) -> bool {
    serde_json::from_slice::<serde::de::IgnoredAny>(line).is_ok()
}

/// The lines that are not blank, trimmed.
fn lines(body: &[u8]) -> impl Iterator<Item = &[u8]> {
    body.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).filter(|line| !line.is_empty())
}
