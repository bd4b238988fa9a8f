//! Whether a list that has been read may be published, and what that takes.

use std::sync::Arc;

use super::change::{Notes, has_changed};
use super::guards;
use crate::catalog::{Error, Rebuild, SetConfig};
use crate::message::Message;
use crate::snapshot::{BuildOptions, Difference, Meta};
use crate::store::{Entry, SetName, SetRecord, SourceMark};

/// All that a decision needs to know of a new snapshot.
pub(crate) struct Proposal {
    pub(crate) meta: Meta,
    /// It will be published with its table.
    pub(crate) exact: bool,
    pub(crate) built_with: BuildOptions,
    /// Judged while the keys were at hand, but raised only if the list is to be applied.
    pub(crate) content_refusal: Option<Message>,
    /// `None` for an upload.
    pub(crate) source: Option<SourceRead>,
}

pub(crate) struct SourceRead {
    pub(crate) mark: SourceMark,
    /// The newest entry that was known before the source was opened.
    pub(crate) began_after: Arc<Entry>,
    /// It is an HTTP reply that was read as plain lines, as any notice from the server would be.
    pub(crate) could_be_notice: bool,
    /// The keys of the last filter file that this replica took from the source, which the log may not tell.
    pub(crate) earlier_filter_keys: Option<u64>,
}

/// How a new snapshot stands to the live one.
#[derive(Clone, Copy)]
pub(crate) struct Comparison {
    /// `None` if this replica lacks the keys of either.
    pub(crate) difference: Option<Difference>,
    /// No client could tell them apart.
    pub(crate) is_same: bool,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Screening {
    AlreadyApplied,
    Passed,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Plan {
    Nothing,
    Annotate(Notes),
    Publish(Notes),
}

/// A proposal, set against one entry.
pub(crate) struct Review<'a> {
    pub(crate) head: &'a Entry,
    pub(crate) set: &'a SetName,
    pub(crate) config: &'a SetConfig,
    pub(crate) request: &'a Rebuild,
    pub(crate) proposal: &'a Proposal,
}

impl Review<'_> {
    /// What can be decided before the cost of comparing keys.
    pub(crate) fn screen(&self) -> Result<Screening, Error> {
        let Self { config, request, proposal, .. } = self;
        let record = self.record();
        if request.only_if_source_changed && self.source_is_as_applied() {
            return Ok(Screening::AlreadyApplied);
        }
        request.precondition.check(record)?;
        self.check_is_fresh()?;
        if !request.force {
            self.check_parts()?;
        }
        if let Some(refusal) = &proposal.content_refusal {
            return Err(Error::Guard(refusal.clone()));
        }
        let wanted = config.build_options(request.options, record);
        if wanted.delta != proposal.built_with.delta || wanted.key_type != proposal.built_with.key_type {
            return Err(Error::OptionsChanged);
        }
        if let Some(record) = record.filter(|_| !request.force) {
            self.check_against(record).map_err(Error::Guard)?;
        }
        Ok(Screening::Passed)
    }

    /// For a proposal that has passed `screen`.
    pub(crate) fn plan(&self, comparison: Comparison) -> Result<Plan, Error> {
        let record = self.record();
        let could_be_notice = self.proposal.source.as_ref().is_some_and(|read| read.could_be_notice);
        if let Some(record) = record.filter(|_| could_be_notice && !self.request.force) {
            guards::check_notice(&record.live, self.proposal.meta.keys, comparison.difference)
                .map_err(Error::Guard)?;
        }
        let source = self.proposal.source.as_ref().map(|read| read.mark.clone());
        let notes = Notes { configured: self.config.stated(record), source };
        Ok(match record {
            _ if self.request.dry_run => Plan::Nothing,
            // Forcing stores a fresh copy even of the live version, which mends a damaged one.
            _ if !comparison.is_same || self.request.force => Plan::Publish(notes),
            Some(record) if notes.configured == record.configured && notes.source.is_none() => Plan::Nothing,
            // Noted even if nothing changes, so that a slower read of it cannot win.
            _ => Plan::Annotate(notes),
        })
    }

    /// The other sources of a union would hide the loss of one from the set's own guards.
    fn check_parts(&self) -> Result<(), Error> {
        let parts =
            self.proposal.source.as_ref().map(|read| &read.mark.parts).filter(|parts| parts.len() > 1);
        let applied = self.record().and_then(|record| record.source.as_ref());
        for (index, (part, source)) in parts.into_iter().flatten().zip(&self.config.sources).enumerate() {
            let before = applied.and_then(|mark| mark.part(&part.id));
            (self.config.guards.check_source(&source.origin, before, part))
                .map_err(|reason| Error::SourceGuard(index, reason))?;
        }
        Ok(())
    }

    /// An edge node's source gives filters. Each is judged against the last, so that an upload in
    /// between cannot make the edge refuse its origin for good.
    fn check_against(&self, record: &SetRecord) -> Result<(), Message> {
        let Self { config, proposal, .. } = self;
        let logged = record.source.as_ref().and_then(|applied| applied.filter_keys);
        let filter = proposal.source.as_ref().filter(|read| read.mark.filter_keys.is_some());
        match filter.and_then(|read| logged.or(read.earlier_filter_keys)) {
            Some(keys) => config.guards.check_shrink(keys.min(record.live.keys), proposal.meta.keys),
            None => {
                config.guards.check_shrink(record.live.keys, proposal.meta.keys)?;
                guards::check_exactness(record.live.exact, proposal.exact)
            }
        }
    }

    fn record(&self) -> Option<&SetRecord> {
        self.head.sets.get(self.set)
    }

    /// Refuses a read of the source that began before another write landed, and so may be older than that.
    fn check_is_fresh(&self) -> Result<(), Error> {
        let Some(read) = &self.proposal.source else { return Ok(()) };
        match self.record() {
            _ if !has_changed(self.set, &read.began_after, self.head) => Ok(()),
            Some(record)
                if record.live.version == self.proposal.meta.version && self.source_is_as_applied() =>
            {
                Ok(())
            }
            Some(record) if record.overrides_source => Err(Error::Overridden),
            None if read.began_after.sets.contains_key(self.set) => Err(Error::Overridden),
            _ => Err(Error::Superseded),
        }
    }

    fn source_is_as_applied(&self) -> bool {
        let applied = self.record().and_then(|record| record.source.as_ref());
        applied
            .zip(self.proposal.source.as_ref())
            .is_some_and(|(applied, read)| applied.is_same_source(&read.mark))
    }
}
