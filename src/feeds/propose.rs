//! From a candidate that has been read to the report of its publication.

use super::publish::{Published, publish};
use super::review::{AllowlistRead, Proposal, SourceRead};
use super::{Error, Guards, Rebuild, WritePermit, ranges};
use crate::build::{Candidate, LoadError, Loader, in_background};
use crate::replica::Loaded;
use crate::snapshot::{Snapshot, Version};
use crate::source::Phase;

/// A candidate, with where it came from.
pub(super) struct NewVersion {
    pub(super) candidate: Candidate,
    pub(super) source: Option<SourceRead>,
    pub(super) allowlists: AllowlistRead,
    pub(super) keeps_list_of: Option<Version>,
}

pub(super) async fn propose(
    permit: &WritePermit,
    new: NewVersion,
    loader: &Loader,
    request: &Rebuild,
) -> Result<Published, Error> {
    let (replica, feed) = (permit.replica(), permit.feed());
    let NewVersion { candidate, source, allowlists, keeps_list_of } = new;
    if request.read.clone().or(feed.config.read.clone()).is_strict() {
        candidate.be_strict()?;
    }
    let Candidate { contents, report, warnings, memory, .. } = candidate;
    let snapshot = Snapshot::try_from(contents).map_err(LoadError::from)?;
    let compressed = snapshot.is_compressed();
    let was_to_compress = loader.wants_compression() && keeps_list_of.is_none();
    let notice = if was_to_compress { snapshot.uncompressed_notice() } else { None };
    let guards = &feed.config.guards;
    let guards = Guards { allow_empty: guards.allow_empty || keeps_list_of.is_some(), ..guards.clone() };
    let approximate_only = feed.config.approximate_only;
    let mut content_refusal = guards.check_content(&snapshot, request).err();
    let mut range_notice = None;
    if feed.config.range_api {
        range_notice = ranges::notice(&snapshot);
        if !request.force
            && let Some(served) = replica.view().served(feed.name.as_str())
        {
            content_refusal =
                content_refusal.or(ranges::check_length(&served.live.list.snapshot, &snapshot).err());
        }
    }
    let proposal = Proposal {
        meta: snapshot.meta,
        exact: snapshot.list.is_some() && !approximate_only,
        built_with: loader.build,
        content_refusal,
        source,
        allowlists,
        keeps_list_of,
    };
    let loaded =
        in_background(&**replica.platform(), move || Loaded::new(snapshot, memory, approximate_only)).await?;

    feed.progress.enter(Phase::Publishing);
    let mut published = publish(permit, loaded, &proposal, request).await?;
    let outcome = &mut published.outcome;
    outcome.duplicates = report.as_ref().map_or(0, |report| report.entries - outcome.keys);
    outcome.compressed = Some(compressed && proposal.exact);
    warnings
        .messages()
        .iter()
        .chain(&notice)
        .chain(&range_notice)
        .for_each(|warning| outcome.warn(warning, request.edge));
    // Any other suggestion is a part of its warning, and may quote the list.
    let suggestion =
        report.as_ref().map(|report| &report.suggestion).filter(|suggestion| suggestion.is_only_key_type());
    outcome.suggested = suggestion.map(|suggestion| suggestion.spell(request.edge));
    outcome.report = report;
    Ok(published)
}
