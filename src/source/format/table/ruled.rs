//! Tables that are drawn with bars and rules, by psql, by MySQL or in Markdown.

use super::rows::{Event, Take, emit_row};
use crate::source::ListError;
use crate::source::format::trim;

/// How far down a table may start, unless a column is asked for. A table further down is no reason
/// to skip all the lines above it.
const MAX_LINES_ABOVE: usize = 60;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Style {
    Psql,
    Mysql,
    Markdown,
}

impl Style {
    /// The style of the first table in `head`.
    pub(super) fn of(head: &str, anywhere: bool) -> Option<Self> {
        let lines = head.split(['\n', '\r']).filter(|line| !line.is_empty());
        let lines: Vec<_> = lines.take(if anywhere { usize::MAX } else { MAX_LINES_ABOVE }).collect();
        let mut is_quoted = false;
        for (at, pair) in lines.windows(2).enumerate() {
            let (header, rule) = (pair[0], pair[1].trim_end());
            let bars = header.matches('|').count();
            let style =
                [Self::Mysql, Self::Psql, Self::Markdown].into_iter().find(|style| style.is_rule(rule));
            let fits = match style {
                Some(Self::Mysql) => header.starts_with('|') && at > 0 && lines[at - 1].trim_end() == rule,
                // An underlined title is no table. psql's output of one column differs by its
                // indent or its footer.
                Some(Self::Psql) if bars == 0 => {
                    let is_indented = header.starts_with(' ') && at < 4
                        || lines[at..].iter().any(|line| footer_rows(line).is_some());
                    !rule.contains('+') && is_indented
                }
                Some(Self::Psql) => rule.matches('+').count() == bars,
                Some(Self::Markdown) => {
                    bars > 0 && Self::Markdown.cells(header).len() == Self::Markdown.cells(rule).len()
                }
                None => false,
            };
            // A table inside a CSV's quoted cell is only that cell's text.
            if fits && !is_quoted && header.contains(char::is_alphanumeric) {
                // Keys above the table mean a plain list that merely holds something like a table.
                let is_plain_list = !anywhere && lines[..at].iter().any(|line| could_be_key(line));
                return if is_plain_list { None } else { style };
            }
            is_quoted ^= header.matches('"').count() % 2 == 1;
        }
        None
    }

    fn is_rule(self, line: &str) -> bool {
        let is_made_of = |marks: &[u8]| line.trim_end().bytes().all(|byte| marks.contains(&byte));
        match self {
            Self::Psql => line.starts_with("---") && is_made_of(b"-+"),
            Self::Mysql => line.starts_with("+-") && is_made_of(b"-+"),
            Self::Markdown => line.contains('|') && line.contains('-') && is_made_of(b"-|: \t"),
        }
    }

    fn cells(self, line: &str) -> Vec<String> {
        const ESCAPED_BAR: &str = "\0";
        let line = if self == Self::Markdown { line.replace("\\|", ESCAPED_BAR) } else { line.to_owned() };
        let mut row = trim(&line);
        if self != Self::Psql {
            row = row.strip_prefix('|').unwrap_or(row);
            row = row.strip_suffix('|').unwrap_or(row);
        }
        let cell = |cell| {
            let cell = trim(cell);
            let unmarked = ["`", "**"].iter().find_map(|mark| cell.strip_prefix(mark)?.strip_suffix(mark));
            let text = if self == Self::Markdown { unmarked.unwrap_or(cell) } else { cell };
            text.replace(ESCAPED_BAR, "|")
        };
        row.split('|').map(cell).collect()
    }
}

/// Whether `line` is a lone word. Prose, headings and prompts seldom are.
fn could_be_key(line: &str) -> bool {
    let line = trim(line);
    line.starts_with(char::is_alphanumeric)
        && !line.contains(char::is_whitespace)
        && !line.ends_with([':', '.'])
        && !["SET", "BEGIN", "COMMIT"].contains(&line)
}

/// The count in `(2 rows)`, `(2 rows affected)` or `(2 Zeilen)`.
pub(super) fn footer_rows(line: &str) -> Option<u64> {
    let (count, rest) = line.trim_end().strip_prefix('(')?.split_once(' ')?;
    if rest.starts_with(char::is_alphabetic) && rest.ends_with(')') { count.parse().ok() } else { None }
}

pub(super) struct RuledSplitter {
    style: Style,
    /// The latest line with its number. It is held because the next line shows whether it is a header.
    pending: Option<(String, u64)>,
    /// How many rows the current table has had so far, or `None` outside a table.
    rows: Option<u64>,
}

impl RuledSplitter {
    pub(super) fn new(style: Style) -> Self {
        Self { style, pending: None, rows: None }
    }

    pub(super) fn line(&mut self, line: &str, number: u64, take: &mut Take<'_>) -> Result<(), ListError> {
        // In Markdown, a line of dashes below the header's rule is an ordinary row.
        if !self.style.is_rule(line) || self.style == Style::Markdown && self.rows.is_some() {
            self.flush(take)?;
            self.pending = Some((line.to_owned(), number));
            return Ok(());
        }
        let is_header = |(line, _): &mut (String, u64)| {
            self.style != Style::Mysql || self.rows.is_none() && line.starts_with('|')
        };
        let Some((header, number)) = self.pending.take_if(is_header) else {
            self.flush(take)?;
            self.rows = None;
            return Ok(());
        };
        self.rows = Some(0);
        take(Event::NewTable)?;
        emit_row(self.style.cells(&header).iter().map(String::as_str), number, take)
    }

    pub(super) fn flush(&mut self, take: &mut Take<'_>) -> Result<(), ListError> {
        let Some((line, number)) = self.pending.take() else { return Ok(()) };
        let broken = |reason: &str| Event::Broken { line: number, reason: reason.into() };
        let Some(rows) = &mut self.rows else {
            if could_be_key(&line) {
                return take(Event::Stray(number));
            }
            let is_row = self.style != Style::Psql && line.starts_with('|');
            return take(if is_row {
                broken("this row is outside of any table: remove the gap above it")
            } else {
                Event::Comment("", number)
            });
        };
        match (self.style, footer_rows(&line)) {
            (Style::Psql, Some(count)) if count != *rows => take(Event::Warning(
                "the table's footer counts other rows than it has, so a cell may span lines: check the keys, or export the table as CSV",
            ))?,
            (Style::Psql, Some(_)) => {}
            (Style::Psql, None) if line.is_empty() => return Ok(()),
            (Style::Markdown, _) if could_be_key(&line) && !line.contains('|') => {
                return take(Event::Stray(number));
            }
            (Style::Markdown, _) if !line.contains('|') => {}
            (Style::Mysql, _) if !line.starts_with('|') || !line.trim_end().ends_with('|') => {
                return take(broken("a cell spans lines: export the table as CSV"));
            }
            _ => {
                *rows += 1;
                return emit_row(self.style.cells(&line).iter().map(String::as_str), number, take);
            }
        }
        self.rows = None;
        take(Event::Comment("", number))
    }
}
