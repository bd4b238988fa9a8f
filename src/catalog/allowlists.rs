//! A rebuild's allowlists, and the live list that they go on when it has no other.

use super::decide::AllowlistRead;
use super::download::download;
use super::{Claim, Error, Rebuild, follow, parts};
use crate::build::{Allowlists, Candidate, LoadError, Loader};
use crate::key::KeyType;
use crate::log::{AllowlistMark, SetRecord};
use crate::source::{ReadOptions, Role};

/// `key_type` is that of the list.
pub(super) async fn read(
    claim: &Claim,
    loader: &Loader,
    key_type: KeyType,
    request: &Rebuild,
) -> Result<(Option<Allowlists>, AllowlistRead), Error> {
    let Claim { catalog, slot, .. } = claim;
    let config = &slot.config;
    let sources = parts::sources(claim, Role::Exception, request);
    let head = if sources.is_empty() { catalog.replica.head() } else { follow::sync(catalog).await? };
    // A request's own options would be undone by the next look at the allowlists.
    let forced = ReadOptions { allow_everything: request.force.then_some(true), ..ReadOptions::default() };
    let loader = Loader { read: forced.or(config.read.clone()), ..loader.clone() };
    let allowlists = (Allowlists::load(&loader, &sources, key_type, &*catalog.sources).await)
        .map_err(|error| Error::from(error).of_role(Role::Exception))?;
    let read = AllowlistRead {
        mark: allowlists.as_ref().map(|allowlists| AllowlistMark {
            keys: allowlists.digest().into(),
            parts: parts::marks(config, Role::Exception, allowlists.parts()),
        }),
        began_after: head.set(slot.name.as_str()).and_then(SetRecord::allowlist_digest).map(str::to_owned),
    };
    Ok((allowlists, read))
}

/// The version that `record` names as live, with a share of the budget of its own.
pub(super) async fn live_list(claim: &Claim, record: &SetRecord) -> Result<Candidate, Error> {
    let Claim { catalog, slot, .. } = claim;
    let (snapshot, bytes) = match slot.loaded(record) {
        Some(live) => (live.snapshot.clone(), live.memory.bytes()),
        None => download(catalog, slot, &record.live)
            .await
            .map(|loaded| (loaded.snapshot, loaded.memory.bytes()))?,
    };
    let mut memory = catalog.memory.reserve();
    memory.require(bytes).map_err(LoadError::from)?;
    Ok(Candidate::ready_made(snapshot.into(), memory))
}
