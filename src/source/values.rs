//! The values that reading options take, and how each is parsed from text.

use std::fmt;

use serde::Serialize;

/// How often an option may be repeated. The JSON parser tracks paths in a 64-bit mask.
const MAX_REPEATS: usize = 64;

/// What kind of text an option takes, for the edges that present or check it.
#[derive(Clone, Copy)]
pub(crate) enum ValueKind {
    Switch,
    Text,
    /// Text that may be given several times.
    Repeated,
    /// One of some names. The function gives each name with a line of help.
    Choice(fn() -> Vec<(&'static str, &'static str)>),
}

pub(crate) trait OptionValue: Sized {
    const KIND: ValueKind = ValueKind::Text;

    /// Parses the option's text. The error says what to give instead.
    fn parse(text: &str) -> Result<Self, String>;

    /// The value once `text` has been given after `earlier`.
    fn after(_earlier: Option<Self>, text: &str) -> Result<Self, String> {
        Self::parse(text)
    }

    fn has_effect(&self) -> bool {
        true
    }
}

impl<T: OptionValue> OptionValue for Vec<T> {
    const KIND: ValueKind = ValueKind::Repeated;

    fn parse(text: &str) -> Result<Self, String> {
        Self::after(None, text)
    }

    fn after(earlier: Option<Self>, text: &str) -> Result<Self, String> {
        let mut values = earlier.unwrap_or_default();
        values.push(T::parse(text)?);
        if values.len() > MAX_REPEATS {
            Err(format!("give it at most {MAX_REPEATS} times"))
        } else {
            Ok(values)
        }
    }
}

impl OptionValue for String {
    fn parse(text: &str) -> Result<Self, String> {
        Ok(text.to_owned())
    }
}

impl OptionValue for bool {
    const KIND: ValueKind = ValueKind::Switch;

    fn parse(text: &str) -> Result<Self, String> {
        parse_switch(text).map_err(String::from)
    }

    fn has_effect(&self) -> bool {
        *self
    }
}

pub(crate) fn parse_switch(text: &str) -> Result<bool, &'static str> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "1" => Ok(true),
        "false" | "0" => Ok(false),
        _ => Err("give true or false"),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Format {
    Lines,
    Raw,
    Hosts,
    Adblock,
    Dnsmasq,
    Unbound,
    Rpz,
    Csv,
    Json,
    Jsonl,
    Xlsx,
    Parquet,
}

const FORMATS: [(Format, &str, &str); 12] = [
    (Format::Lines, "lines", "A key a line, trimmed, with comments and blank lines skipped"),
    (Format::Raw, "raw", "Every non-empty line exactly as it is"),
    (Format::Hosts, "hosts", "The names in a hosts file"),
    (Format::Adblock, "adblock", "An ad blocker's rules for whole names, as in ||a.example^"),
    (Format::Dnsmasq, "dnsmasq", "The names that dnsmasq's address=, server= and local= lines block"),
    (Format::Unbound, "unbound", "The names that Unbound's local-zone: lines block"),
    (Format::Rpz, "rpz", "The owner names of a response policy zone"),
    (Format::Csv, "csv", "One column of a table: delimited, or from psql, MySQL or Markdown"),
    (Format::Json, "json", r#"An array, or {"keys": [...]}"#),
    (Format::Jsonl, "jsonl", "A JSON value a line"),
    (Format::Xlsx, "xlsx", "One column of a spreadsheet"),
    (Format::Parquet, "parquet", "One column of a Parquet file"),
];

impl Format {
    /// Whether the format is a DNS blocker's, and so holds domains.
    pub(super) fn has_rules(self) -> bool {
        matches!(self, Self::Adblock | Self::Dnsmasq | Self::Unbound | Self::Rpz)
    }
}

impl fmt::Display for Format {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(out)
    }
}

impl OptionValue for Format {
    const KIND: ValueKind = ValueKind::Choice(|| FORMATS.map(|(_, name, help)| (name, help)).to_vec());

    fn parse(text: &str) -> Result<Self, String> {
        let found = FORMATS.into_iter().find_map(|(format, name, _)| (name == text).then_some(format));
        found.ok_or_else(|| format!("give one of {}", FORMATS.map(|(_, name, _)| name).join(", ")))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub(crate) enum Delimiter {
    Byte(u8),
    /// Any run of white space.
    #[serde(serialize_with = "spell_space")]
    Space,
}

fn spell_space<S: serde::Serializer>(out: S) -> Result<S::Ok, S::Error> {
    out.serialize_str("space")
}

impl OptionValue for Delimiter {
    fn parse(text: &str) -> Result<Self, String> {
        match text.as_bytes() {
            b"tab" | b"\\t" => Ok(Self::Byte(b'\t')),
            b"space" => Ok(Self::Space),
            &[byte] if !b"\"\r\n".contains(&byte) => Ok(Self::Byte(byte)),
            _ => Err(r#"the delimiter must be "tab", "space", or one ASCII character other than a quote or line end"#.into()),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(into = "&str")]
pub(crate) struct Encoding(pub(super) &'static encoding_rs::Encoding);

impl OptionValue for Encoding {
    fn parse(label: &str) -> Result<Self, String> {
        let label = if label.eq_ignore_ascii_case("latin-1") { "latin1" } else { label };
        let known = encoding_rs::Encoding::for_label_no_replacement(label.as_bytes());
        known.map(Self).ok_or_else(|| {
            "unknown encoding: give a WHATWG label, such as utf-8, utf-16le, windows-1252 or shift_jis".into()
        })
    }
}

impl From<Encoding> for &str {
    fn from(encoding: Encoding) -> Self {
        encoding.0.name()
    }
}

/// A name or a glob, for the files in an archive.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Pattern(pub(super) String);

impl OptionValue for Pattern {
    fn parse(text: &str) -> Result<Self, String> {
        match text.len() {
            1..=1024 => Ok(Self(text.to_owned())),
            _ => Err("give a file's name, or a glob such as *.csv".into()),
        }
    }
}

/// Text that a line may start with.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Prefix(pub(super) String);

impl OptionValue for Prefix {
    fn parse(text: &str) -> Result<Self, String> {
        match text.trim() {
            "" => Err("give the text that an exception starts with, such as !".into()),
            text => Ok(Self(text.to_owned())),
        }
    }
}
