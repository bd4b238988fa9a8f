//! Whether a list that has been read may be published, and what that takes.

use super::{Error, Rebuild, SetConfig, guards, keep};
use crate::log::{AllowlistMark, Notes, Revision, SetRecord, SourceMark, State};
use crate::message::Message;
use crate::set::SetName;
use crate::snapshot::{BuildOptions, Difference, Meta, Version};
use crate::source::Role;

/// All that a decision needs to know of a new snapshot.
pub(super) struct Proposal {
    pub(super) meta: Meta,
    /// The snapshot will be published with its table.
    pub(super) exact: bool,
    pub(super) built_with: BuildOptions,
    /// A guard's refusal. It is judged while the keys are at hand, and raised only if the list is to be applied.
    pub(super) content_refusal: Option<Message>,
    /// `None` unless the list came from the set's source.
    pub(super) source: Option<SourceRead>,
    pub(super) allowlists: AllowlistRead,
    /// The version whose list the snapshot has, if only the allowlists were read.
    pub(super) keeps_list_of: Option<Version>,
}

impl Proposal {
    fn is_upload(&self) -> bool {
        self.source.is_none() && self.keeps_list_of.is_none()
    }
}

#[derive(Clone, Default)]
pub(super) struct AllowlistRead {
    /// `None` if this replica has no allowlists.
    pub(super) mark: Option<AllowlistMark>,
    /// The digest that the log had before the allowlists were opened.
    pub(super) began_after: Option<String>,
}

impl AllowlistRead {
    pub(super) fn is_applied_in(&self, record: &SetRecord) -> bool {
        record.allowlist_digest() == self.mark.as_ref().map(|mark| mark.keys.as_str())
    }
}

pub(super) struct SourceRead {
    pub(super) mark: SourceMark,
    /// The set as the log had it before the source was opened.
    pub(super) began_after: Revision,
    /// The set's only source is a list from an HTTP server, which may send a notice in its place.
    pub(super) could_be_notice: bool,
    /// The keys of the last filter file that this replica took from the source, which the log may not tell.
    pub(super) earlier_filter_keys: Option<u64>,
}

/// How a new snapshot stands to the live one.
#[derive(Clone, Copy, Default)]
pub(super) struct Comparison {
    /// `None` if this replica lacks the keys of either snapshot.
    pub(super) difference: Option<Difference>,
    /// No client could tell the two snapshots apart.
    pub(super) is_same: bool,
    /// Only the live snapshot has exceptions from allowlists.
    pub(super) lacks_allowlists: bool,
}

#[derive(Debug, PartialEq)]
pub(super) enum Screening {
    AlreadyApplied,
    Passed,
}

#[derive(Debug, PartialEq)]
pub(super) enum Plan {
    Nothing,
    Annotate(Notes),
    Publish(Notes),
}

/// A proposal, set against one entry.
pub(super) struct Review<'a> {
    pub(super) log: &'a State,
    pub(super) set: &'a SetName,
    pub(super) config: &'a SetConfig,
    pub(super) request: &'a Rebuild,
    pub(super) proposal: &'a Proposal,
}

impl Review<'_> {
    /// What can be decided before the cost of comparing keys.
    pub(super) fn screen(&self) -> Result<Screening, Error> {
        let Self { config, request, proposal, .. } = self;
        let record = self.record();
        if request.only_if_source_changed && self.source_is_as_applied() {
            return Ok(Screening::AlreadyApplied);
        }
        request.precondition.check(record)?;
        self.check_is_fresh()?;
        self.check_allowlists_are_fresh()?;
        if !request.force {
            self.check_parts()?;
            self.check_allowlists()?;
        }
        if let Some(refusal) = &proposal.content_refusal {
            return Err(Error::Guard(refusal.clone()));
        }
        let wanted = config.build_options(request.options, record);
        let is_as_wanted =
            wanted.delta == proposal.built_with.delta && wanted.key_type == proposal.built_with.key_type;
        if !is_as_wanted && proposal.keeps_list_of.is_none() {
            return Err(Error::OptionsChanged);
        }
        if !request.force
            && let Some(record) = record
        {
            self.check_against(record).map_err(Error::Guard)?;
        }
        Ok(Screening::Passed)
    }

    /// What to do with a proposal that has passed `screen`.
    pub(super) fn plan(&self, comparison: Comparison) -> Result<Plan, Error> {
        let record = self.record();
        if let Some(read) = &self.proposal.source
            && read.could_be_notice
            && !self.request.force
            && let Some(record) = record
        {
            let is_bare_lines = read.mark.parts.iter().all(|part| !part.is_structured);
            guards::check_notice(&record.live, self.proposal.meta.keys, is_bare_lines, comparison.difference)
                .map_err(Error::Guard)?;
        }
        // A rollback can bring back exceptions of which the log's mark knows nothing.
        if self.drops_allowlists(comparison) && self.proposal.is_upload() && !self.request.force {
            return Err(Error::Guard(guards::would_drop_allowlists()));
        }
        let source = self.proposal.source.as_ref().map(|read| read.mark.clone());
        let kept = self.proposal.keeps_list_of.and(record);
        let notes = Notes {
            // A changed option still awaits the next list.
            configured: kept.map_or(self.config.stated(record), |record| record.configured),
            source,
            allowlists: self.proposal.allowlists.mark.clone(),
            keeps_list: kept.is_some(),
            protects_exceptions: self.config.protects_exceptions(record),
        };
        let is_noted = |record: &SetRecord| {
            notes.configured == record.configured
                && notes.allowlists == record.allowlists
                && notes.protects_exceptions == record.protects_exceptions
                && (notes.keeps_list || record.held_until.is_none())
        };
        let clears_edits = self.request.clear_edits.is_some() && self.log.has_edits(self.set);
        Ok(match record {
            _ if self.request.dry_run => Plan::Nothing,
            // Forcing stores a fresh copy even of the live version, which mends a damaged one.
            _ if !comparison.is_same || self.request.force => Plan::Publish(notes),
            Some(record) if is_noted(record) && notes.source.is_none() && !clears_edits => Plan::Nothing,
            // A read is noted even if nothing changes, so that a slower read of the source cannot win.
            _ => Plan::Annotate(notes),
        })
    }

    /// What to note of sources that are as they were applied, if one has failed, has recovered, or was last
    /// noted as good long ago.
    pub(super) fn renewal(&self) -> Result<Option<Notes>, Error> {
        let (Some(record), Some(read)) = (self.record(), &self.proposal.source) else { return Ok(None) };
        let source =
            record.source.as_ref().and_then(|applied| keep::renewed(applied, &read.mark, self.config));
        if source.is_none() {
            return Ok(None);
        }
        self.check_is_fresh()?;
        Ok(Some(Notes { source, keeps_list: false, ..Notes::of(record) }))
    }

    pub(super) fn drops_allowlists(&self, comparison: Comparison) -> bool {
        comparison.lacks_allowlists && self.proposal.allowlists.mark.is_none()
    }

    /// The other sources of a union would hide the loss of one from the set's own guards.
    fn check_parts(&self) -> Result<(), Error> {
        let parts =
            self.proposal.source.as_ref().map(|read| &read.mark.parts).filter(|parts| parts.len() > 1);
        for (index, (part, source)) in parts.into_iter().flatten().zip(&self.config.sources).enumerate() {
            if part.is_kept() {
                continue;
            }
            let before = self.record().and_then(|record| record.part(Role::Member, &part.id));
            (self.config.guards.check_source(&source.origin, before, part))
                .map_err(|reason| Error::SourceGuard(index, reason))?;
        }
        Ok(())
    }

    fn check_allowlists(&self) -> Result<(), Error> {
        let Self { config, proposal, .. } = self;
        let Some(record) = self.record() else { return Ok(()) };
        let Some(mark) = &proposal.allowlists.mark else {
            // With a source, this replica's configuration is the set's, and it has dropped the allowlists.
            let has_entries =
                record.allowlists.iter().flat_map(|mark| &mark.parts).any(|part| part.entries > 0);
            return if has_entries && proposal.is_upload() {
                Err(Error::Guard(guards::would_drop_allowlists()))
            } else {
                Ok(())
            };
        };
        for (index, (part, source)) in mark.parts.iter().zip(&config.allowlists).enumerate() {
            (config.guards.check_allowlist(&source.origin, record.part(Role::Exception, &part.id), part))
                .map_err(|reason| Error::Allowlist(Error::SourceGuard(index, reason).into()))?;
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
            Some(keys) => config.guards.check_size(keys.min(record.live.keys), proposal.meta.keys),
            None => {
                config.guards.check_size(record.live.keys, proposal.meta.keys)?;
                guards::check_exactness(record.live.exact, proposal.exact)
            }
        }
    }

    fn record(&self) -> Option<&SetRecord> {
        self.log.set(self.set.as_str())
    }

    /// Refuses a read of the source that began before another write landed, and so may be older than that.
    fn check_is_fresh(&self) -> Result<(), Error> {
        let Some(read) = &self.proposal.source else { return Ok(()) };
        match self.record() {
            _ if read.began_after == self.log.revision(self.set) => Ok(()),
            Some(record)
                if record.live.version == self.proposal.meta.version && self.source_is_as_applied() =>
            {
                Ok(())
            }
            Some(record) if record.overrides_source => Err(Error::Overridden),
            None if matches!(read.began_after, Revision::Present(_)) => Err(Error::Overridden),
            _ => Err(Error::Superseded),
        }
    }

    /// Refuses allowlists that may be older than those applied, and a kept list that is no longer live.
    fn check_allowlists_are_fresh(&self) -> Result<(), Error> {
        let Proposal { allowlists, keeps_list_of, source, .. } = self.proposal;
        let record = self.record();
        let is_overtaken = record.is_some_and(|record| {
            record.allowlist_digest() != allowlists.began_after.as_deref()
                && !allowlists.is_applied_in(record)
        });
        let live = record.map(|record| record.live.version);
        match keeps_list_of {
            Some(_) if is_overtaken || live != *keeps_list_of => Err(Error::Superseded),
            None if is_overtaken && source.is_none() => Err(Error::AllowlistsChanged),
            _ => Ok(()),
        }
    }

    fn source_is_as_applied(&self) -> bool {
        let applied = self.record().and_then(|record| record.source.as_ref());
        applied
            .zip(self.proposal.source.as_ref())
            .is_some_and(|(applied, read)| applied.is_same_source(&read.mark))
    }
}
