//! What the user, and the input's own labels, say about how to read it.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Format {
    /// A key a line, trimmed, with comments and blank lines skipped
    Lines,
    /// Every non-empty line exactly as it is
    Raw,
    /// The names in a hosts file
    Hosts,
    /// One column of a table
    Csv,
    /// An array, or {"keys": [...]}
    Json,
    /// A JSON value a line
    Jsonl,
}

#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
#[command(next_help_heading = "Reading the list")]
pub(crate) struct ReadOptions {
    /// The list's format [default: from its extension or content type, then its content]
    #[arg(long, env = "MEMBERD_FORMAT")]
    pub(crate) format: Option<Format>,
    /// The CSV column or JSON field that holds the keys: a name, or a position from 1
    #[arg(long, env = "MEMBERD_COLUMN", value_name = "NAME|N")]
    pub(crate) column: Option<String>,
    /// The first CSV row is a header, not data
    #[arg(long, env = "MEMBERD_HEADER", value_parser = clap::builder::BoolishValueParser::new())]
    pub(crate) header: bool,
    /// The CSV delimiter: one character, or "tab" [default: detected]
    #[arg(long, env = "MEMBERD_DELIMITER", value_name = "CHAR")]
    pub(crate) delimiter: Option<Delimiter>,
    /// The text encoding, such as windows-1252 [default: UTF-8, or as a byte-order mark says]
    #[arg(long, env = "MEMBERD_ENCODING", value_name = "NAME")]
    pub(crate) encoding: Option<Encoding>,
    /// Count and skip keys that are invalid for the key type, instead of failing
    #[arg(long, env = "MEMBERD_SKIP_INVALID", value_parser = clap::builder::BoolishValueParser::new())]
    pub(crate) skip_invalid: bool,
}

impl ReadOptions {
    pub(crate) fn describes_table(&self) -> bool {
        self.column.is_some() || self.header || self.delimiter.is_some()
    }
}

/// What came with the bytes.
#[derive(Clone, Debug, Default)]
pub(crate) struct Hints {
    /// A file name or URL path.
    pub(crate) name: Option<String>,
    pub(crate) content_type: Option<String>,
    /// The table options were given for the set's source, not for this input, so they count only if
    /// it turns out to be a table.
    pub(crate) options_inherited: bool,
}

/// A content type in lower case, without its parameters.
pub(crate) fn bare_media_type(content_type: &str) -> String {
    content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

impl Hints {
    pub(super) fn media_type(&self) -> String {
        bare_media_type(self.content_type.as_deref().unwrap_or_default())
    }

    /// Whether the sender has said that this is UTF-8.
    pub(crate) fn declares_utf8(&self) -> bool {
        let content_type = self.content_type.as_deref().unwrap_or_default().to_ascii_lowercase();
        content_type.contains("utf-8") || matches!(self.format(), Some(Format::Json | Format::Jsonl))
    }

    pub(super) fn extension(&self) -> String {
        let name = self.name.as_deref().unwrap_or_default().to_ascii_lowercase();
        let name =
            [".gz", ".zst", ".zstd"].iter().find_map(|packed| name.strip_suffix(packed)).unwrap_or(&name);
        name.rsplit_once('.').map(|(_, extension)| extension.to_owned()).unwrap_or_default()
    }

    /// The format that the extension or content type names. "Plain text" names none.
    pub(crate) fn format(&self) -> Option<Format> {
        match (self.extension().as_str(), self.media_type().as_str()) {
            ("csv" | "tsv", _) => Some(Format::Csv),
            ("json", _) => Some(Format::Json),
            ("jsonl" | "ndjson", _) => Some(Format::Jsonl),
            (_, "text/csv" | "application/csv" | "text/tab-separated-values") => Some(Format::Csv),
            (_, "application/json") => Some(Format::Json),
            (_, "application/jsonl" | "application/x-ndjson" | "application/x-jsonlines") => {
                Some(Format::Jsonl)
            }
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Delimiter(pub(super) u8);

impl FromStr for Delimiter {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.as_bytes() {
            b"tab" | b"\\t" => Ok(Self(b'\t')),
            &[byte] if !b"\"\r\n".contains(&byte) => Ok(Self(byte)),
            _ => Err("the delimiter must be \"tab\", or one ASCII character other than a quote or line end"),
        }
    }
}

impl TryFrom<String> for Delimiter {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "&str")]
pub(crate) struct Encoding(pub(super) &'static encoding_rs::Encoding);

impl FromStr for Encoding {
    type Err = &'static str;

    fn from_str(label: &str) -> Result<Self, Self::Err> {
        let label = if label.eq_ignore_ascii_case("latin-1") { "latin1" } else { label };
        let known = encoding_rs::Encoding::for_label_no_replacement(label.as_bytes());
        known.map(Self).ok_or(
            "unknown encoding: give a WHATWG label, such as utf-8, utf-16le, windows-1252 or shift_jis",
        )
    }
}

impl TryFrom<String> for Encoding {
    type Error = &'static str;

    fn try_from(label: String) -> Result<Self, Self::Error> {
        label.parse()
    }
}

impl From<Encoding> for &str {
    fn from(encoding: Encoding) -> Self {
        encoding.0.name()
    }
}
