//! What was loaded, before any guard has seen it.

use std::time::Duration;

use super::{Failure, LoadError};
use crate::budget::Reservation;
use crate::index::Index;
use crate::key::KeyType;
use crate::message::{Message, Setting, message};
use crate::sample::DEFAULT_SEED;
use crate::snapshot::Contents;
use crate::source::{Report, Stamp, Warnings};

pub(crate) struct Candidate {
    pub(crate) contents: Contents,
    /// How the list was read, or `None` for a ready-made file.
    pub(crate) report: Option<Report>,
    pub(crate) warnings: Warnings,
    pub(crate) is_mapped: bool,
    /// The keys changed their coding or their layout during this load.
    pub(super) is_converted: bool,
    pub(crate) read_time: Duration,
    pub(crate) build_time: Duration,
    pub(crate) memory: Reservation,
    pub(crate) bytes_digest: u64,
    /// The digest of the keys, in hex. For a ready-made file, it is the file's version.
    pub(crate) keys_digest: String,
    /// One part for each source, in the order of the sources.
    pub(crate) parts: Vec<Part>,
    /// For a union of several allowlists, the entries of each.
    pub(super) tables_of_parts: Vec<Option<Index>>,
    /// Each source that gave an entry two values, with its warning. That shows only once all are read.
    pub(super) conflicts: Vec<(usize, Message)>,
}

/// What one source gave.
#[derive(Clone, Default)]
pub(crate) struct Part {
    /// The source, as messages name it. It is empty for an upload.
    pub(crate) location: String,
    /// The number of keys, counting each duplicate.
    pub(crate) entries: u64,
    /// How the source was read, or `None` for a ready-made file.
    pub(crate) report: Option<Report>,
    pub(crate) stamp: Option<Stamp>,
    /// The source is a directory with a `_SUCCESS` file.
    pub(crate) has_marker: bool,
    /// For an allowlist, how many of the list's entries it overrules. For one of several lists, how many
    /// of the others' entries its exceptions overrule.
    pub(crate) overrules: Option<u64>,
    /// The source's share of the candidate's `bytes_digest`.
    pub(crate) bytes_digest: u64,
    /// Why the source's entries were taken from the live version, if they were.
    pub(crate) failure: Option<Failure>,
}

impl Candidate {
    /// What the allowlists must share with the list: its key type, and whether it tracks its sources.
    pub(crate) fn kind_of_list(&self) -> (KeyType, bool) {
        (self.contents.meta.key_type, self.contents.list.as_ref().is_some_and(|list| list.names().is_some()))
    }

    /// Warns if `seed` was asked for, but the candidate brings a sample with another seed.
    pub(crate) fn warn_unless_sampled_with(&mut self, seed: u64) {
        if seed != DEFAULT_SEED && self.contents.sample.as_ref().is_some_and(|sample| sample.seed() != seed) {
            self.warnings.push(Setting::SAMPLE_SEED.has_no_effect("a snapshot brings its own sample"));
        }
    }

    /// Warns if the candidate is not mapped. Call it when mapping was asked for, and no store will
    /// provide a file to map.
    pub(crate) fn warn_unless_mapped(&mut self) {
        if self.is_mapped {
            return;
        }
        if self.is_converted && self.report.is_none() {
            self.warnings.push(message!(
                "{} has no effect, as the snapshot was converted in memory for {}, {} or {}: convert it with memberd build, or give {}",
                Setting::MMAP, Setting::COMPRESS, Setting::LAYOUT, Setting::NO_FILTER, Setting::SPILL_DIR
            ));
        } else {
            self.warnings.push(Setting::MMAP.has_no_effect("the input is not a plain snapshot file"));
        }
    }

    /// Warns if reading the list changed the set's key type from `earlier`.
    pub(crate) fn warn_if_key_type_was_implied(&mut self, earlier: KeyType) {
        let key_type = self.contents.meta.key_type;
        if self.report.is_some() && key_type != earlier {
            self.warnings.push(message!(
                "the list changes the set's key type from {earlier} to {key_type}, for later lists too: check that it is meant for this set; if it is, give {}",
                Setting::KEY_TYPE.set_to("domain")
            ));
        }
    }

    /// Refuses the candidate if it has any warning but a notice.
    pub(crate) fn be_strict(&self) -> Result<(), LoadError> {
        LoadError::refuse_any(&self.warnings, self.report.as_ref())
    }

    pub(crate) fn ready_made(contents: Contents, memory: Reservation) -> Self {
        Self {
            keys_digest: contents.meta.version.into(),
            contents,
            report: None,
            warnings: Warnings::default(),
            is_mapped: false,
            is_converted: false,
            conflicts: Vec::new(),
            read_time: Duration::ZERO,
            build_time: Duration::ZERO,
            memory,
            bytes_digest: 0,
            parts: Vec::new(),
            tables_of_parts: Vec::new(),
        }
    }
}
