//! What a rebuild is asked to do.

use super::Precondition;
use crate::log::Generation;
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
}
