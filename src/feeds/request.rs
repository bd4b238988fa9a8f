//! What a rebuild is asked to do.

use super::{Error, Precondition};
use crate::edits::{Attribution, Time};
use crate::log::{Generation, SetRecord};
use crate::message::Edge;
use crate::snapshot::ExplicitOptions;
use crate::source::ReadOptions;

#[derive(Clone, Default)]
pub(crate) struct Rebuild {
    /// Who is asking, and so how messages spell a setting.
    pub(crate) edge: Edge,
    /// How to read the input, where that differs from how the set's source is read.
    pub(crate) read: ReadOptions,
    pub(crate) options: ExplicitOptions,
    pub(crate) dry_run: bool,
    pub(crate) force: bool,
    pub(crate) expect_keys: Option<u64>,
    /// Drop the edits up to this generation, which was the newest when the request arrived.
    pub(crate) clear_edits: Option<Generation>,
    pub(crate) precondition: Precondition,
    /// Leave the set alone if the source is what it was when last applied.
    pub(crate) only_if_source_changed: bool,
    /// Replace the list even if a rollback holds it.
    pub(crate) ends_hold: bool,
    pub(crate) attribution: Option<Attribution<'static>>,
}

impl Rebuild {
    /// Refuses a new list while a rollback holds the live one.
    pub(super) fn check_hold(&self, record: Option<&SetRecord>, now: Time) -> Result<(), Error> {
        match record.and_then(|record| record.hold(now)) {
            Some(end) if !self.ends_hold && !self.force && !self.dry_run => Err(Error::Held(end)),
            _ => Ok(()),
        }
    }
}
