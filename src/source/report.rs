//! How a list was read.

use serde::Serialize;

use super::{Format, Suggestion};
use crate::message::Message;

/// A thousand files with one flaw must not give a thousand warnings.
const MAX_WARNINGS: usize = 20;
pub(crate) const FIRST_KEYS: usize = 5;

/// What it serializes quotes no keys, so it can be logged. Of several files, it has the sums of their
/// counts, and the first one's format.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Report {
    pub(crate) format: Format,
    pub(crate) encoding: &'static str,
    pub(crate) compression: Option<&'static str>,
    pub(crate) archive: Option<&'static str>,
    pub(crate) files: u64,
    /// Keys, counting each duplicate.
    pub(crate) entries: u64,
    pub(crate) comments: u64,
    pub(crate) notes: u64,
    pub(crate) blanks: u64,
    pub(crate) invalid: u64,
    #[serde(skip)]
    pub(super) formats: Vec<Format>,
    /// Each line was a key, with no header or syntax to vouch that this is a list.
    #[serde(skip)]
    pub(crate) is_bare_lines: bool,
    /// It is JSON with keys in it, and none came from an object.
    #[serde(skip)]
    pub(super) lacks_columns: bool,
    /// Something was passed over that stands for keys: a range, a pattern, or the second key of a line.
    #[serde(skip)]
    pub(super) may_lack_keys: bool,
    #[serde(skip)]
    pub(crate) warnings: Vec<Message>,
    #[serde(skip)]
    pub(crate) suggestion: Suggestion,
    /// In their usual spelling.
    #[serde(skip)]
    pub(crate) first_keys: Vec<String>,
}

/// The report of no files.
impl Default for Report {
    fn default() -> Self {
        Self {
            format: Format::Lines,
            encoding: "UTF-8",
            compression: None,
            archive: None,
            files: 0,
            entries: 0,
            comments: 0,
            notes: 0,
            blanks: 0,
            invalid: 0,
            formats: Vec::new(),
            is_bare_lines: false,
            lacks_columns: false,
            may_lack_keys: false,
            warnings: Vec::new(),
            suggestion: Suggestion::default(),
            first_keys: Vec::new(),
        }
    }
}

impl Report {
    /// That of a snapshot whose keys have joined a union.
    pub(crate) fn of_snapshot(entries: u64) -> Self {
        Self { files: 1, entries, ..Self::default() }
    }

    /// Adds the report of a further file or source, whose warnings get its `name`.
    pub(crate) fn add(&mut self, name: &str, mut other: Self) {
        other.warnings = other.warnings.iter().map(|warning| warning.about(name)).collect();
        if self.files == 0 {
            return *self = Self { is_bare_lines: false, ..other };
        }
        if self.suggestion == Suggestion::default() {
            self.suggestion = other.suggestion;
        }
        self.archive = self.archive.or(other.archive);
        self.files += other.files;
        self.entries += other.entries;
        self.comments += other.comments;
        self.notes += other.notes;
        self.blanks += other.blanks;
        self.invalid += other.invalid;
        other.formats.retain(|format| !self.formats.contains(format));
        self.formats.extend(other.formats);
        self.lacks_columns &= other.lacks_columns;
        self.first_keys.extend(other.first_keys);
        self.first_keys.truncate(FIRST_KEYS);
        self.warnings.extend(other.warnings);
        if self.warnings.len() > MAX_WARNINGS {
            self.warnings.truncate(MAX_WARNINGS);
            self.warnings.push("further warnings are left out".into());
        }
    }
}
