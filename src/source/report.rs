//! How a list was read.

use std::mem;

use serde::Serialize;

use super::{Format, Suggestion, Warnings};
use crate::key::KeyType;

pub(crate) const FIRST_KEYS: usize = 5;

/// How a list was read. The serialized form quotes no keys, so it can be logged. A report of
/// several files has the sums of their counts, and the first file's format.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Report {
    pub(crate) format: Format,
    pub(crate) encoding: &'static str,
    pub(crate) compression: Option<&'static str>,
    pub(crate) archive: Option<&'static str>,
    pub(crate) files: u64,
    /// The number of keys, counting each duplicate.
    pub(crate) entries: u64,
    pub(crate) comments: u64,
    pub(crate) notes: u64,
    pub(crate) blanks: u64,
    pub(crate) invalid: u64,
    /// How many of the entries have a value.
    #[serde(skip_serializing_if = "is_zero")]
    pub(crate) values: u64,
    /// The exceptions that the list itself gave, counting each duplicate.
    #[serde(skip_serializing_if = "is_zero")]
    pub(crate) exception_rules: u64,
    /// Rules that do not block or allow whole names.
    #[serde(skip_serializing_if = "is_zero")]
    pub(crate) skipped_rules: u64,
    /// The rows and objects that the option `where` left out.
    #[serde(skip_serializing_if = "is_zero")]
    pub(crate) filtered: u64,
    /// The lines, cells and strings in which the option `extract` found no key, and more than one.
    #[serde(skip_serializing_if = "is_zero")]
    pub(crate) without_keys: u64,
    #[serde(skip_serializing_if = "is_zero")]
    pub(crate) with_several_keys: u64,
    /// The key type that was asked for, or the key type that the list implies.
    #[serde(skip)]
    pub(crate) key_type: KeyType,
    #[serde(skip)]
    pub(super) formats: Vec<Format>,
    /// Each line was a key, with no header or syntax to confirm that the input is a list.
    #[serde(skip)]
    pub(crate) is_bare_lines: bool,
    /// The input is JSON with keys in it, and no key came from an object.
    #[serde(skip)]
    pub(super) lacks_columns: bool,
    /// Something was passed over that stands for keys: a range, a pattern, or the second key of a line.
    #[serde(skip)]
    pub(super) may_lack_keys: bool,
    /// Something was taken that is likely not meant to be a member, or to match as much as it does.
    #[serde(skip)]
    pub(super) may_match_too_much: bool,
    #[serde(skip)]
    pub(crate) warnings: Warnings,
    #[serde(skip)]
    pub(crate) suggestion: Suggestion,
    /// The list's first keys, in their usual spelling.
    #[serde(skip)]
    pub(crate) first_keys: Vec<String>,
    /// The hashes of the entries, if the input has siblings and could have exceptions.
    #[serde(skip)]
    pub(crate) entry_hashes: Vec<u64>,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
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
            values: 0,
            exception_rules: 0,
            skipped_rules: 0,
            filtered: 0,
            without_keys: 0,
            with_several_keys: 0,
            key_type: KeyType::default(),
            formats: Vec::new(),
            is_bare_lines: false,
            lacks_columns: false,
            may_lack_keys: false,
            may_match_too_much: false,
            warnings: Warnings::default(),
            suggestion: Suggestion::default(),
            first_keys: Vec::new(),
            entry_hashes: Vec::new(),
        }
    }
}

impl Report {
    /// The report of a snapshot whose keys have joined a union.
    pub(crate) fn of_snapshot(entries: u64, key_type: KeyType) -> Self {
        Self { files: 1, entries, key_type, ..Self::default() }
    }

    /// The number of entries plus the number of exceptions.
    pub(crate) fn given(&self) -> u64 {
        self.entries + self.exception_rules
    }

    /// Adds the report of a further file or source. `name` is added to each of that report's warnings.
    pub(crate) fn add(&mut self, name: &str, mut other: Self) {
        self.warnings.merge(Some(name), mem::take(&mut other.warnings));
        if self.files == 0 {
            return *self = Self { is_bare_lines: false, warnings: mem::take(&mut self.warnings), ..other };
        }
        if self.suggestion.is_empty() {
            self.suggestion = other.suggestion;
        }
        self.archive = self.archive.or(other.archive);
        self.files += other.files;
        self.entries += other.entries;
        self.comments += other.comments;
        self.notes += other.notes;
        self.blanks += other.blanks;
        self.invalid += other.invalid;
        self.values += other.values;
        self.exception_rules += other.exception_rules;
        self.skipped_rules += other.skipped_rules;
        self.filtered += other.filtered;
        self.without_keys += other.without_keys;
        self.with_several_keys += other.with_several_keys;
        // The key type changes only from text to an implied type, in whichever order the files were read.
        self.key_type = if other.key_type == KeyType::Text { self.key_type } else { other.key_type };
        other.formats.retain(|format| !self.formats.contains(format));
        self.formats.extend(other.formats);
        self.lacks_columns &= other.lacks_columns;
        self.entry_hashes.append(&mut other.entry_hashes);
        self.first_keys.extend(other.first_keys);
        self.first_keys.truncate(FIRST_KEYS);
    }
}
