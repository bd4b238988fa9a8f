//! A version's entries as text, in their usual spelling, and perhaps with their labels.

use std::io::Write;

use serde::Serialize;

use crate::key::KeyType;
use crate::labels::{Label, Labelled, Names, ShownValue, in_line};

/// How much of each entry's label is written.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Detail {
    Keys,
    /// A line has the value after a tab, so that it can be read back. A JSON object has the sources too.
    Values,
    /// Like `Values`, but a line is for people, and names the sources too.
    Everything,
}

/// One entry, with what is known of it.
#[derive(Clone, Copy)]
pub(crate) struct Row<'a> {
    pub(crate) entry: &'a [u8],
    pub(crate) value: Option<&'a [u8]>,
    /// The entry's marks, if the sources are tracked.
    marks: Option<(&'a Names, Label<'a>)>,
}

impl<'a> Row<'a> {
    /// A row for each of `entries`, with its label in `table` if a table is given.
    pub(crate) fn all(entries: &[&'a [u8]], table: Option<&'a Labelled>) -> Vec<Self> {
        let Some(table) = table else {
            return entries.iter().map(|&entry| Self { entry, value: None, marks: None }).collect();
        };
        let labels = table.look_up(entries).into_iter().map(Option::unwrap_or_default);
        let row = |(&entry, label): (&&'a [u8], Label<'a>)| Self {
            entry,
            value: label.value(),
            marks: table.names().map(|names| (names, label)),
        };
        entries.iter().zip(labels).map(row).collect()
    }

    fn sources(self) -> Option<impl Iterator<Item = ShownSource<'a>>> {
        let (names, label) = self.marks?;
        Some(
            label
                .marks()
                .map(|mark| ShownSource { name: names.of(mark.source), value: ShownValue(mark.value) }),
        )
    }
}

#[derive(Serialize)]
struct ShownRow<'a> {
    key: &'a str,
    #[serde(flatten)]
    value: ShownValue<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    sources: Option<Vec<ShownSource<'a>>>,
}

#[derive(Serialize)]
struct ShownSource<'a> {
    name: &'a str,
    #[serde(flatten)]
    value: ShownValue<'a>,
}

/// Writes entries one after another, as lines or as a JSON array.
#[derive(Clone, Copy)]
pub(crate) struct KeyWriter {
    key_type: KeyType,
    as_json: bool,
    pub(crate) detail: Detail,
    has_begun: bool,
}

impl KeyWriter {
    pub(crate) fn new(key_type: KeyType, as_json: bool, detail: Detail) -> Self {
        Self { key_type, as_json, detail, has_begun: false }
    }

    /// Whether [`flaw`](Self::flaw) can find anything.
    pub(crate) fn may_have_flaws(&self) -> bool {
        !self.as_json && (self.key_type.is_text() || self.detail == Detail::Values)
    }

    /// Why one of `rows` would not be read back as it is, if that is so. Only lines have such flaws.
    pub(crate) fn flaw(&self, rows: &[Row<'_>]) -> Option<&'static str> {
        let has_values = self.detail == Detail::Values;
        let is_one_cell = |value: &[u8]| {
            str::from_utf8(value).is_ok_and(|text| text == text.trim() && !text.contains(char::is_control))
        };
        let flaw = |row: &Row<'_>| match row.value {
            _ if self.key_type.is_text() && memchr::memchr2(b'\n', b'\r', row.entry).is_some() => {
                Some("a key has a line end in it")
            }
            _ if has_values && self.key_type.is_text() && row.entry.contains(&b'\t') => {
                Some("a key has a tab in it")
            }
            Some(value) if has_values && !is_one_cell(value) => {
                Some("a value is not UTF-8, or has a control character, or a space at one end")
            }
            _ => None,
        };
        if self.may_have_flaws() { rows.iter().find_map(flaw) } else { None }
    }

    /// Writes `rows`, with `prefix` before each key.
    pub(crate) fn write(&mut self, prefix: &str, rows: &[Row<'_>], out: &mut Vec<u8>) {
        for &row in rows {
            let mut key = self.key_type.spell(row.entry);
            key.insert_str(0, prefix);
            let outcome =
                if self.as_json { self.write_json(&key, row, out) } else { self.write_line(&key, row, out) };
            outcome.expect("a vector takes any bytes");
        }
    }

    fn write_json(&mut self, key: &str, row: Row<'_>, out: &mut Vec<u8>) -> std::io::Result<()> {
        out.extend(if std::mem::replace(&mut self.has_begun, true) { b",\n" } else { b"[\n" });
        if self.detail == Detail::Keys {
            return Ok(serde_json::to_writer(out, key)?);
        }
        let shown =
            ShownRow { key, value: ShownValue(row.value), sources: row.sources().map(Iterator::collect) };
        Ok(serde_json::to_writer(out, &shown)?)
    }

    fn write_line(&self, key: &str, row: Row<'_>, out: &mut Vec<u8>) -> std::io::Result<()> {
        out.extend(key.as_bytes());
        match (self.detail, row.value) {
            (Detail::Values, Some(value)) => out.extend([b"\t", value].concat()),
            (Detail::Everything, Some(value)) => write!(out, "\tvalue {}", in_line(value))?,
            _ => {}
        }
        if self.detail == Detail::Everything {
            for ShownSource { name, value } in row.sources().into_iter().flatten() {
                write!(out, "\tsource {}", in_line(name.as_bytes()))?;
                value.0.map_or(Ok(()), |value| write!(out, " {}", in_line(value)))?;
            }
        }
        out.push(b'\n');
        Ok(())
    }

    /// What follows the last key.
    pub(crate) fn end(&self) -> &'static [u8] {
        match (self.as_json, self.has_begun) {
            (false, _) => b"",
            (true, false) => b"[]\n",
            (true, true) => b"\n]\n",
        }
    }
}
