//! What an input's own labels say about how to read it.

use super::Format;

/// The labels and circumstances that came with an input's bytes.
#[derive(Clone, Debug, Default)]
pub(crate) struct Hints {
    /// A file name or URL path.
    pub(crate) name: Option<String>,
    pub(crate) content_type: Option<String>,
    /// The options that locate the keys were not given for this input alone. They count only if
    /// they turn out to suit the input.
    pub(crate) options_inherited: bool,
    /// The input is one of a directory's files, so it cannot be a server's error reply.
    pub(crate) is_in_directory: bool,
    pub(crate) is_allowlist: bool,
    /// The set has other sources, whose entries this input's exceptions would overrule.
    pub(crate) has_siblings: bool,
}

/// A content type in lower case, without its parameters.
pub(crate) fn bare_media_type(content_type: &str) -> String {
    content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

impl Hints {
    pub(super) fn media_type(&self) -> String {
        bare_media_type(self.content_type.as_deref().unwrap_or_default())
    }

    /// Whether the sender has said that the input is UTF-8.
    pub(crate) fn declares_utf8(&self) -> bool {
        let content_type = self.content_type.as_deref().unwrap_or_default().to_ascii_lowercase();
        content_type.contains("utf-8") || matches!(self.format(), Some(Format::Json | Format::Jsonl))
    }

    pub(super) fn extension(&self) -> String {
        let name = self.name.as_deref().unwrap_or_default().to_ascii_lowercase();
        let name = [".gz", ".zst", ".zstd", ".xz", ".bz2"]
            .iter()
            .find_map(|packed| name.strip_suffix(packed))
            .unwrap_or(&name);
        name.rsplit_once('.').map(|(_, extension)| extension.to_owned()).unwrap_or_default()
    }

    /// The format that the extension or content type names. "Plain text" names no format.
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
