//! Keys from JSON and JSON Lines.

mod holding;
mod lexer;
mod parser;
mod survey;

use super::selector::Selector;
use super::{Collector, Format, ListError, Text, trim};
use crate::source::Scratch;
use crate::source::json_path::{JsonPath, Step};
use holding::Holding;
use lexer::Lexer;
use parser::Parser;

pub(super) fn read(
    text: &mut Text<'_>,
    format: Format,
    scratch: &dyn Scratch,
    keys: &mut Collector<'_, '_>,
) -> Result<(), ListError> {
    keys.report.format = format;
    let reader = keys.reader;
    let paths = reader.options.select.as_deref().unwrap_or_default();
    let suits = !reader.hints.options_inherited || !is_plain_list(text.head(), format, paths);
    let has_no_fields = !suits && !trim(text.head()).trim_start_matches("{\"keys\"").contains('{');
    let mut lexer = Lexer::new(text, reader.max_piece_bytes())?;
    lexer.recovers = format == Format::Jsonl && reader.options.skips_invalid();
    let paths = if suits { paths } else { &[] };
    let selector = if has_no_fields { None } else { Selector::new(keys)? };
    Parser::new(lexer, keys, paths, Holding::new(selector, scratch)).read(format)
}

/// Whether the input is a plain list, which needs no path and is not the document that `paths` were
/// written for.
fn is_plain_list(head: &str, format: Format, paths: &[JsonPath]) -> bool {
    let first_names: Option<Vec<_>> = paths
        .iter()
        .map(|path| if let Some(Step::Name(name)) = path.0.first() { Some(name) } else { None })
        .collect();
    match trim(head).split_at_checked(1) {
        Some(("{", rest)) => {
            trim(rest).starts_with("\"keys\"")
                && first_names.is_none_or(|names| names.iter().all(|name| *name != "keys"))
        }
        Some(("[", rest)) => first_names.is_some() || !trim(rest).starts_with(['{', '[']),
        _ => format == Format::Jsonl,
    }
}
