//! What an input is, judged from its labels and its start.

use super::{Collector, Format, ListError, ListReader, hosts, lines, notes, rules, table, trim};
use crate::key::KeyType;
use crate::message::message;
use crate::source::options::{ENCODING, FORMAT};
use crate::source::{ReadOptions, Suggestion};

const BINARY_KINDS: [(&[u8], &str); 12] = [
    (
        b"\xd0\xcf\x11\xe0",
        "a spreadsheet or other Office file (.xls, or .xlsx with a password): save it as .xlsx with no password, or as CSV",
    ),
    (b"%PDF-", "a PDF document: export the keys as text"),
    (b"{\\rtf", "a rich text document: save it as plain text"),
    (b"\x89PNG", "a PNG image: check the source"),
    (b"\xff\xd8\xff", "a JPEG image: check the source"),
    (b"\x7fELF", "a binary program: check the source"),
    (b"SQLite format 3\0", "an SQLite database: export the column as CSV"),
    (b"\x1f\x8b", "compressed twice: unpack it once"),
    (b"Rar!\x1a\x07", "a RAR archive: unpack it"),
    (b"7z\xbc\xaf", "a 7-Zip archive: unpack it"),
    (b"\xff\xfe\0\0", "UTF-32 text: save it as UTF-8"),
    (b"\0\0\xfe\xff", "UTF-32 text: save it as UTF-8"),
];

pub(super) fn refuse_binary(head: &[u8], keys: &mut Collector<'_, '_>) -> Result<(), ListError> {
    let options = keys.reader.options;
    if let Some((_, kind)) = BINARY_KINDS.iter().find(|(magic, _)| head.starts_with(magic)) {
        return Err(ListError::invalid(format!("this is not a key list but {kind}")));
    }
    if options.encoding.is_none() && encoding_rs::Encoding::for_bom(head).is_none() && head.len() >= 8 {
        let nuls = |parity: usize| head.iter().skip(parity).step_by(2).filter(|&&byte| byte == 0).count();
        for (parity, name) in [(1, "utf-16le"), (0, "utf-16be")] {
            if nuls(parity) > head.len() / 3 && nuls(1 - parity) <= head.len() / 32 {
                keys.offer(Suggestion::of(ENCODING, name));
                return Err(ListError::invalid(message!(
                    "this looks like UTF-16 with no byte-order mark: give {}",
                    ENCODING.set_to(name)
                )));
            }
        }
    }
    Ok(())
}

/// Refuses a web page, which a server may send in place of a list.
pub(super) fn refuse_page(head: &str, reader: &ListReader<'_>) -> Result<(), ListError> {
    const DOCUMENTS: [&str; 3] = ["<!doctype", "<html", "<?xml"];
    const FRAGMENTS: [&str; 14] = [
        "<!--", "<head", "<body", "<title", "<meta", "<h1", "<h2", "<div", "<br", "<p>", "<pre", "<center",
        "<table", "<script",
    ];
    let head = trim(head);
    let starts = |tag: &&str| {
        head.as_bytes().get(..tag.len()).is_some_and(|start| start.eq_ignore_ascii_case(tag.as_bytes()))
    };
    let reason = if DOCUMENTS.iter().any(starts) {
        "this is an HTML or XML page, not a key list: check the address, and whether it needs a login".into()
    } else if FRAGMENTS.iter().any(starts) && reader.options.format != Some(Format::Raw) {
        message!(
            "this looks like an HTML page, not a key list: check the address, or give {} if the keys are markup",
            FORMAT.set_to("raw")
        )
    } else if reader.hints.media_type() == "text/html" && reader.options.format.is_none() && !head.is_empty()
    {
        message!(
            "this came labelled as an HTML page: check the address, or give {} if it really is a list",
            FORMAT
        )
    } else if head.starts_with("version https://git-lfs.") {
        "this is a Git LFS pointer, not the list itself: run git lfs pull".into()
    } else {
        return Ok(());
    };
    Err(ListError::invalid(reason))
}

/// The format, or `None` for lines that may yet turn out to be a hosts file.
pub(super) fn format(head: &str, reader: &ListReader<'_>) -> Result<Option<Format>, ListError> {
    let ListReader { options, hints, key_type, .. } = *reader;
    let wants_table = options.describes_table() && !hints.options_inherited;
    if wants_table {
        options.check().map_err(ListError::invalid)?;
    }
    if options.format.is_some() {
        return Ok(options.format);
    }
    let may_be_domains = matches!(key_type, KeyType::Domain | KeyType::Url) || !reader.key_type_is_given;
    if may_be_domains
        && !wants_table
        && hints.format().is_none()
        && let Some(format) = rules::detect(head, key_type)
    {
        return Ok(Some(format));
    }
    let entries: Vec<&str> = head
        .split(['\n', '\r'])
        .map(|line| lines::strip_comment(line).0)
        .filter(|line| !line.is_empty() && !notes::is_comment_under(line, key_type))
        .take(200)
        .collect();
    let is_key =
        |entry: &&str| notes::split(entry, key_type).is_some() || notes::can_have_note(entry, key_type);
    let (labelled, json) = (hints.format(), json_kind(&entries, options));
    let has_notes_after_tabs = options.reads_notes()
        && entries.iter().any(|entry| entry.contains('\t'))
        && !entries.iter().any(|entry| hosts::blocked_names(entry).is_some());
    let is_one_record =
        matches!(entries[..], [only] if only.starts_with("{\"") && !only.starts_with("{\"keys\""));
    Ok(match (labelled, json) {
        // Spark gives JSON Lines the extension .json.
        (_, Some(Format::Json)) if is_one_record && hints.is_in_directory && options.column.is_some() => {
            Some(Format::Jsonl)
        }
        // The input is likely an API's error reply, saved under the name of its CSV export.
        (Some(Format::Csv), Some(_)) if entries[0].starts_with(['{', '[']) => json,
        (Some(Format::Json), Some(Format::Jsonl)) | (None, Some(_)) => json,
        (Some(_), _) => labelled,
        _ if options.select.is_some() && !hints.options_inherited => Some(Format::Json),
        _ if options.extracts() && !options.describes_table() => Some(Format::Lines),
        _ if has_notes_after_tabs && !options.describes_table() => Some(Format::Lines),
        _ if table::is_ruled(head, options) => Some(Format::Csv),
        _ if wants_table
            || options.has_header() && options.column.is_none()
            || table::names_column(head, options) =>
        {
            Some(Format::Csv)
        }
        // The input is labelled as plain text, so rows get a warning and not a refusal.
        _ if (hints.extension() == "txt" || hints.media_type() == "text/plain")
            && !options.describes_table() =>
        {
            None
        }
        _ if entries.iter().any(|entry| hosts::names(entry).is_some()) => None,
        _ if table::splits_as_given(head, options) => Some(Format::Csv),
        _ if !key_type.is_text() && entries.first().is_some_and(is_key) => None,
        _ => table::is_table(&entries.join("\n")).then_some(Format::Csv),
    })
}

/// Tells JSON from keys that merely start with a bracket, such as `[::1]` or a braced UUID.
fn json_kind(entries: &[&str], options: &ReadOptions) -> Option<Format> {
    let first = *entries.first()?;
    let inner = trim(first.get(1..).unwrap_or_default());
    let opens_array = first.starts_with('[') && {
        let item = inner.split([',', ']']).next().unwrap_or_default();
        item.is_empty()
            || inner.starts_with(['"', '\'', '{', '['])
            || trim(item).parse::<f64>().is_ok()
            || ["null", "true", "false"].contains(&trim(item))
    };
    let opens_object = first.starts_with('{') && (inner.is_empty() || inner.starts_with(['"', '\'', '}']));
    // The last entry may be cut short.
    let all_strings = entries
        .iter()
        .take(entries.len().max(2) - 1)
        .all(|entry| serde_json::from_str::<String>(entry).is_ok());
    // One object alone is not JSON Lines, since it is likelier an API's error reply than a list of one.
    if opens_object && first.ends_with('}') && entries.get(1).is_some_and(|second| second.starts_with('{')) {
        Some(Format::Jsonl)
    } else if opens_array || opens_object {
        Some(Format::Json)
    } else {
        (all_strings && !options.describes_table()).then_some(Format::Jsonl)
    }
}
