//! A cell's value as its user sees it.

use calamine::{DataRef, Style};
use ssfmt::{DateSystem, FormatOptions, NumberFormat};

/// A spreadsheet keeps 15 digits of a number.
pub(super) const FIRST_ROUNDED: f64 = 1e15;
/// Stands for the word `General` in a format. The library drops the number from `"INV-"General`.
const GENERAL: char = '\u{e000}';

/// The number formats of a workbook's styles.
pub(super) struct Formats {
    by_style: Vec<Option<NumberFormat>>,
    options: FormatOptions,
    /// Numbers are wanted for their values, so `1,001` and `$1001.00` must not hide 1001.
    wants_numbers: bool,
}

impl Formats {
    pub(super) fn new(styles: &[Style], has_1904_epoch: bool, wants_numbers: bool) -> Self {
        let date_system = if has_1904_epoch { DateSystem::Date1904 } else { DateSystem::Date1900 };
        let options = FormatOptions { date_system, ..FormatOptions::default() };
        Self { by_style: styles.iter().map(number_format).collect(), options, wants_numbers }
    }

    pub(super) fn show(&self, value: &DataRef<'_>, style: usize) -> String {
        let number = match value {
            DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => {
                return text.clone();
            }
            DataRef::SharedString(text) => return (*text).to_owned(),
            DataRef::Bool(truth) => return truth.to_string().to_uppercase(),
            DataRef::Error(error) => return error.to_string(),
            DataRef::Empty => return String::new(),
            DataRef::Int(number) => *number as f64,
            DataRef::Float(number) => *number,
            DataRef::DateTime(time) => time.as_f64(),
        };
        if self.wants_numbers && !matches!(value, DataRef::DateTime(_)) {
            // The exponent shows that digits are missing.
            return if number.abs() < FIRST_ROUNDED { general(number) } else { format!("{number:.14e}") };
        }
        let Some(Some(format)) = self.by_style.get(style) else { return general(number) };
        // A spreadsheet rounds the decimal 1.005 away from zero, though the nearest float is just below it.
        let nudged = if number.fract() == 0.0 { number } else { number * (1.0 + f64::EPSILON) };
        let text = format.format(nudged, &self.options);
        if !text.contains(GENERAL) {
            return text;
        }
        // A format's second section is for negative numbers, and spells the sign itself.
        let lacks_sign = number < 0.0 && format.sections().len() == 1 && !text.starts_with('-');
        format!("{}{}", if lacks_sign { "-" } else { "" }, text.replace(GENERAL, &general(number.abs())))
    }
}

/// With no format a narrow column shows 1.23E+11, but the formula bar has the 15 digits.
fn general(number: f64) -> String {
    format!("{number:.14e}").parse().unwrap_or(number).to_string()
}

/// The number format of `style`, or `None` for "General" and for text.
fn number_format(style: &Style) -> Option<NumberFormat> {
    let format = style.number_format.as_ref()?;
    let code = match (format.format_id, format.format_code.as_str()) {
        // These date formats follow the reader's locale, which the file does not record.
        (Some(14 | 27..=31 | 36 | 50..=58), _) => "yyyy-mm-dd",
        (Some(22), _) => "yyyy-mm-dd hh:mm",
        (_, code) if code.is_empty() || code == "@" || code.eq_ignore_ascii_case("general") => return None,
        (_, code) => code,
    };
    NumberFormat::parse(&with_general_marked(code)).ok()
}

fn with_general_marked(code: &str) -> String {
    let mut marked = String::new();
    let mut rest = code;
    while let Some(first) = rest.chars().next() {
        let is_general = rest.get(..7).is_some_and(|word| word.eq_ignore_ascii_case("general"));
        let length = match first {
            _ if is_general => 7,
            '"' => rest[1..].find('"').map_or(rest.len(), |end| end + 2),
            '\\' => rest.chars().take(2).map(char::len_utf8).sum(),
            _ => first.len_utf8(),
        };
        match is_general {
            true => marked.extend(['"', GENERAL, '"']),
            false => marked.push_str(&rest[..length]),
        }
        rest = &rest[length..];
    }
    marked
}
