//! What was loaded, before any guard has seen it.

use std::time::Duration;

use super::LoadError;
use crate::budget::Reservation;
use crate::key::KeyType;
use crate::message::{Message, Setting, message};
use crate::sample::DEFAULT_SEED;
use crate::snapshot::Contents;
use crate::source::{Report, Stamp};

pub(crate) struct Candidate {
    pub(crate) contents: Contents,
    /// `None` for a ready-made file.
    pub(crate) report: Option<Report>,
    pub(crate) warnings: Vec<Message>,
    pub(crate) is_mapped: bool,
    /// Its keys were compressed or expanded here.
    pub(super) is_recoded: bool,
    pub(crate) read_time: Duration,
    pub(crate) build_time: Duration,
    pub(crate) memory: Reservation,
    pub(crate) bytes_digest: u64,
    /// In hex. A ready-made file's version stands for it.
    pub(crate) keys_digest: String,
    /// One for each source, in their order.
    pub(crate) parts: Vec<Part>,
}

/// What one source gave.
#[derive(Clone, Default)]
pub(crate) struct Part {
    /// As messages name it. Empty for an upload.
    pub(crate) location: String,
    /// Keys, counting each duplicate.
    pub(crate) entries: u64,
    /// `None` for a ready-made file.
    pub(crate) report: Option<Report>,
    pub(crate) stamp: Option<Stamp>,
    /// It is a directory with a `_SUCCESS` file.
    pub(crate) has_marker: bool,
}

impl Candidate {
    /// For when the sample is used as it is.
    pub(crate) fn warn_unless_sampled_with(&mut self, seed: u64) {
        if seed != DEFAULT_SEED && self.contents.sample.as_ref().is_some_and(|sample| sample.seed() != seed) {
            self.warnings.push(Setting::SAMPLE_SEED.has_no_effect("a snapshot brings its own sample"));
        }
    }

    /// For when mapping was asked for, and no store will provide a file to map.
    pub(crate) fn warn_unless_mapped(&mut self) {
        if self.is_mapped {
            return;
        }
        if self.is_recoded && self.report.is_none() {
            self.warnings.push(message!(
                "{} has no effect, as the snapshot was converted in memory for {}: convert it with memberd build, or give {}",
                Setting::MMAP, Setting::COMPRESS, Setting::SPILL_DIR
            ));
        } else {
            self.warnings.push(Setting::MMAP.has_no_effect("the input is not a plain snapshot file"));
        }
    }

    /// For a set that has had the key type `earlier`.
    pub(crate) fn warn_if_key_type_was_implied(&mut self, earlier: KeyType) {
        let key_type = self.contents.meta.key_type;
        if self.report.is_some() && key_type != earlier {
            self.warnings.push(message!(
                "the list changes the set's key type from {earlier} to {key_type}, for later lists too: check that it is meant for this set; if it is, give {}",
                Setting::KEY_TYPE.set_to("domain")
            ));
        }
    }

    /// Refuses it if it has any warning.
    pub(crate) fn be_strict(&self) -> Result<(), LoadError> {
        LoadError::refuse_any(&self.warnings, self.report.as_ref())
    }

    pub(crate) fn ready_made(contents: Contents, memory: Reservation) -> Self {
        Self {
            keys_digest: contents.meta.version.into(),
            contents,
            report: None,
            warnings: Vec::new(),
            is_mapped: false,
            is_recoded: false,
            read_time: Duration::ZERO,
            build_time: Duration::ZERO,
            memory,
            bytes_digest: 0,
            parts: Vec::new(),
        }
    }
}
