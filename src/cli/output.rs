//! Reports on standard output, for people or as JSON.

use std::io::{self, Write};

use serde_json::Value;

use super::CommandError;

/// A reader that has gone, as `head` does, is no error.
pub(super) fn print(bytes: &[u8]) -> Result<(), CommandError> {
    let mut out = io::stdout().lock();
    match out.write_all(bytes).and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(format!("standard output cannot be written: {error}").into())
        }
        _ => Ok(()),
    }
}

/// An object as JSON, or as a line for each field. Warnings have gone to standard error already.
pub(super) fn print_fields(report: &Value, as_json: bool) -> Result<(), CommandError> {
    if as_json {
        return print(format!("{report}\n").as_bytes());
    }
    let fields =
        report.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null() && !value.is_array());
    let rows = fields.map(|(name, value)| {
        vec![name.clone(), value.as_str().map_or_else(|| value.to_string(), str::to_owned)]
    });
    print(table(&rows.collect::<Vec<_>>(), &[0, 1]).as_bytes())
}

/// Aligns cells to the right, but for the columns in `left`.
pub(super) fn table(rows: &[Vec<String>], left: &[usize]) -> String {
    let width = |column: usize| {
        rows.iter().filter_map(|row| Some(row.get(column)?.chars().count())).max().unwrap_or(0)
    };
    let line = |row: &Vec<String>| {
        let cells =
            row.iter().enumerate().map(|(column, cell)| match (width(column), left.contains(&column)) {
                (width, true) => format!("{cell:<width$}"),
                (width, false) => format!("{cell:>width$}"),
            });
        format!("{}\n", cells.collect::<Vec<_>>().join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}
