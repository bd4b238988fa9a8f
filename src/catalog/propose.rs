//! From a candidate that has been read to the report of its publication.

use super::decide::{AllowlistRead, Proposal, SourceRead};
use super::download::Loaded;
use super::publish::{Published, publish};
use super::{Claim, Error, Guards, Rebuild};
use crate::build::{Candidate, LoadError, Loader, in_background};
use crate::snapshot::{Snapshot, Version};
use crate::source::Phase;

/// With where it came from.
pub(super) struct NewVersion {
    pub(super) candidate: Candidate,
    pub(super) source: Option<SourceRead>,
    pub(super) allowlists: AllowlistRead,
    pub(super) keeps_list_of: Option<Version>,
}

pub(super) async fn propose(
    claim: &Claim,
    new: NewVersion,
    loader: &Loader,
    request: &Rebuild,
) -> Result<Published, Error> {
    let Claim { catalog, slot, .. } = claim;
    let NewVersion { candidate, source, allowlists, keeps_list_of } = new;
    if request.read.clone().or(slot.config.read.clone()).is_strict() {
        candidate.be_strict()?;
    }
    let Candidate { contents, report, warnings, memory, .. } = candidate;
    let snapshot = Snapshot::try_from(contents).map_err(LoadError::from)?;
    let compressed = snapshot.is_compressed();
    let notice =
        snapshot.uncompressed_notice().filter(|_| loader.wants_compression() && keeps_list_of.is_none());
    let guards = &slot.config.guards;
    let guards = Guards { allow_empty: guards.allow_empty || keeps_list_of.is_some(), ..guards.clone() };
    let approximate_only = slot.config.approximate_only;
    let proposal = Proposal {
        meta: snapshot.meta,
        exact: snapshot.list.is_some() && !approximate_only,
        built_with: loader.build,
        content_refusal: guards.check_content(&snapshot, request).err(),
        source,
        allowlists,
        keeps_list_of,
    };
    let loaded =
        in_background(&*catalog.platform, move || Loaded::new(snapshot, memory, approximate_only)).await?;

    slot.progress.enter(Phase::Publishing);
    let mut published = publish(claim, loaded, &proposal, request).await?;
    let outcome = &mut published.outcome;
    outcome.duplicates = report.as_ref().map_or(0, |report| report.entries - outcome.keys);
    outcome.compressed = Some(compressed && proposal.exact);
    warnings.iter().chain(&notice).for_each(|warning| outcome.warn(warning, request.edge));
    outcome.report = report;
    Ok(published)
}
