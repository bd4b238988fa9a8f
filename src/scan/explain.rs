//! What `--explain` adds to a record. Keys and values are other people's text, and must stay text.

use std::borrow::Cow;

use serde::Serialize;

use super::layout::Layout;
use super::records::{Flaw, Record};
use super::rows::{Dialect, Separator};
use super::{Field, Plan, Probe};
use crate::labels::{ShownValue, in_line};
use crate::library::Explanation;

const COLUMNS: [&str; 4] = ["key", "entry", "sources", "value"];
const AFTER_LINES: Dialect = Dialect { separator: Separator::Nothing, has_quotes: false };

/// A member that a record has.
pub(super) struct Match<'a> {
    pub(super) record: usize,
    pub(super) probe: usize,
    /// The key as the record spells it.
    pub(super) key: &'a str,
    pub(super) explanation: Explanation,
}

/// Appends the names of the added columns to a header.
pub(super) fn write_names(dialect: Dialect, plan: &Plan, out: &mut Vec<u8>) {
    for Probe { field, set_name, .. } in &plan.probes {
        let name = field.as_ref().map_or("", Field::name);
        let prefix = match plan.fields().filter(|other| other.name() == name).count() {
            _ if plan.probes.len() == 1 => "memberd".into(),
            1 => format!("memberd_{name}"),
            _ => format!("memberd_{name}_{set_name}"),
        };
        COLUMNS.iter().for_each(|column| write_cell(&format!("{prefix}_{column}"), dialect, out));
    }
}

/// Appends `record`, which is in `block`, with its `matches`.
pub(super) fn write_record(
    (block, record): (&[u8], &Record),
    matches: &[Match<'_>],
    layout: &Layout,
    plan: &Plan,
    out: &mut Vec<u8>,
) {
    let content = &block[record.content.clone()];
    let is_unchecked = matches.is_empty() && record.flaw.is_some();
    match layout {
        Layout::Lines => {
            out.extend_from_slice(content);
            for found in matches {
                let set = (plan.probes.len() > 1).then(|| plan.probes[found.probe].set_name.as_str().into());
                set.into_iter().chain(found.cells()).for_each(|cell| write_cell(&cell, AFTER_LINES, out));
            }
        }
        Layout::Table(table) => {
            out.extend_from_slice(content);
            (0..record.lacking_cells).for_each(|_| write_cell("", table.dialect, out));
            for probe in 0..plan.probes.len() {
                let cells = matches.iter().find(|found| found.probe == probe).map(Match::cells);
                let otherwise = || ["", if is_unchecked { "(unchecked)" } else { "" }, "", ""].map(Cow::from);
                cells.unwrap_or_else(otherwise).iter().for_each(|cell| write_cell(cell, table.dialect, out));
            }
        }
        Layout::Json => {
            write_object(content, record, (!is_unchecked).then_some(matches), plan, out);
        }
    }
    out.extend_from_slice(&block[record.content.end..record.end]);
}

impl Match<'_> {
    /// The text of each of [`COLUMNS`].
    fn cells(&self) -> [Cow<'_, str>; 4] {
        let Explanation { entry, value, sources, .. } = &self.explanation;
        let names: Vec<_> = sources.iter().flatten().map(|source| source.name.as_str()).collect();
        let value = value.as_deref().unwrap_or_default();
        let value = str::from_utf8(value).map_or_else(|_| in_line(value).to_string().into(), Cow::Borrowed);
        [self.key.into(), entry.as_deref().unwrap_or_default().into(), names.join(",").into(), value]
    }
}

/// Appends a delimiter and a cell.
fn write_cell(text: &str, Dialect { separator, has_quotes }: Dialect, out: &mut Vec<u8>) {
    let delimiter = char::from(match separator {
        Separator::Byte(delimiter) => delimiter,
        Separator::Nothing if has_quotes => b',',
        Separator::Nothing | Separator::Spaces => b'\t',
    });
    // A spreadsheet would drop the quotes around a cell, and run what is inside them.
    let guard = if is_formula(text.trim_start_matches('"')) { "'" } else { "" };
    let cell = if !has_quotes {
        let escaped = in_line(text.as_bytes()).to_string();
        format!("{guard}{}", escaped.replace(delimiter, &format!("\\x{:02x}", u32::from(delimiter))))
    } else if text.contains([delimiter, ',', ';', '\t', '|', '"', '\r', '\n']) {
        // A spreadsheet may guess at another delimiter than the table's own, so every likely one is quoted.
        format!("\"{guard}{}\"", text.replace('"', "\"\""))
    } else {
        format!("{guard}{text}")
    };
    out.push(delimiter as u8);
    out.extend_from_slice(cell.as_bytes());
}

/// Whether a spreadsheet could run `text`. A number with a sign is only a number.
fn is_formula(text: &str) -> bool {
    let is_number =
        |digits: &str| !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    let has_sign = text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    (has_sign && !text.strip_prefix(['+', '-']).is_some_and(is_number)) || text.starts_with(['\t', '\r'])
}

/// Adds the field `memberd` at the object's end, where it wins over any field of that name that the record
/// has. A line that is no object stays as it is.
fn write_object(
    content: &[u8],
    record: &Record,
    matches: Option<&[Match<'_>]>,
    plan: &Plan,
    out: &mut Vec<u8>,
) {
    let is_object = record.flaw != Some(Flaw::NotAnObject);
    let (true, Some(brace)) = (is_object, memchr::memrchr(b'}', content)) else {
        return out.extend_from_slice(content);
    };
    let (fields, rest) = content.split_at(brace);
    out.extend_from_slice(fields);
    out.extend(if fields.trim_ascii() == b"{" { None } else { Some(b',') });
    out.extend_from_slice(b"\"memberd\":");
    let shown =
        matches.map(|matches| matches.iter().map(|found| Shown::new(found, plan)).collect::<Vec<_>>());
    serde_json::to_writer(&mut *out, &shown).expect("a vector takes any write");
    out.extend_from_slice(rest);
}

#[derive(Serialize)]
struct Shown<'a> {
    field: Option<&'a str>,
    set: &'a str,
    key: &'a str,
    entry: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    sources: Option<Vec<ShownSource<'a>>>,
    #[serde(flatten)]
    value: ShownValue<'a>,
}

#[derive(Serialize)]
struct ShownSource<'a> {
    name: &'a str,
    entry: &'a str,
    #[serde(flatten)]
    value: ShownValue<'a>,
}

impl<'a> Shown<'a> {
    fn new(Match { probe, key, explanation, .. }: &'a Match<'_>, plan: &'a Plan) -> Self {
        let Probe { field, set_name, .. } = &plan.probes[*probe];
        let sources = explanation.sources.as_ref().map(|sources| {
            let shown = sources.iter().map(|source| ShownSource {
                name: &source.name,
                entry: &source.entry,
                value: ShownValue(source.value.as_deref()),
            });
            shown.collect()
        });
        Self {
            field: field.as_ref().map(Field::name),
            set: set_name.as_str(),
            key,
            entry: explanation.entry.as_deref(),
            sources,
            value: ShownValue(explanation.value.as_deref()),
        }
    }
}
