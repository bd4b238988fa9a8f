//! A rebuild's allowlists, and the live list that they are applied to when no new list is read.

use super::review::AllowlistRead;
use super::{Error, Rebuild, WritePermit, parts};
use crate::build::{Allowlists, Candidate, LoadError, Loader, apply_allowlists};
use crate::key::KeyType;
use crate::log::{AllowlistMark, SetRecord};
use crate::replica::download;
use crate::source::{ReadOptions, Role};

/// `of_list` is the list's key type, and whether the list tracks its sources.
pub(super) async fn read(
    permit: &WritePermit,
    loader: &Loader,
    of_list: (KeyType, bool),
    request: &Rebuild,
) -> Result<(Option<Allowlists>, AllowlistRead), Error> {
    let (replica, feed) = (permit.replica(), permit.feed());
    let config = &feed.config;
    let sources = parts::sources(permit, Role::Exception, request);
    let log = if sources.is_empty() { replica.log() } else { replica.sync().await? };
    // A request's own options would be undone by the next look at the allowlists.
    let forced = if request.force { ReadOptions::forced() } else { ReadOptions::default() };
    let loader = Loader { read: forced.or(config.read.clone()), ..loader.clone() };
    let allowlists = (Allowlists::load(&loader, &sources, of_list, permit.feeds().sources()).await)
        .map_err(|error| Error::from(error).of_role(Role::Exception))?;
    let read = AllowlistRead {
        mark: allowlists.as_ref().map(|allowlists| AllowlistMark {
            keys: allowlists.digest().into(),
            parts: parts::marks(config, Role::Exception, allowlists.parts()),
        }),
        began_after: log.set(feed.name.as_str()).and_then(SetRecord::allowlist_digest).map(str::to_owned),
    };
    Ok((allowlists, read))
}

/// The version that `record` names as live, with a share of the budget of its own.
pub(super) async fn live_list(permit: &WritePermit, record: &SetRecord) -> Result<Candidate, Error> {
    let (replica, feed) = (permit.replica(), permit.feed());
    let list = match permit.loaded(record) {
        Some(list) => list,
        None => download(replica, &feed.name, &record.live).await?.list,
    };
    let (snapshot, bytes) = (list.snapshot.clone(), list.memory.bytes());
    drop(list);
    let mut memory = replica.memory().reserve();
    memory.require(bytes).map_err(LoadError::from)?;
    Ok(Candidate::ready_made(snapshot.into(), memory))
}

/// Gives `list` the exceptions of `allowlists`, and notes in `read` how many entries each allowlist overrules.
pub(super) async fn apply(
    permit: &WritePermit,
    allowlists: Option<Allowlists>,
    read: &mut AllowlistRead,
    list: Candidate,
) -> Result<Candidate, Error> {
    let platform = &**permit.replica().platform();
    if let (Some(allowlists), Some(mark)) = (&allowlists, &mut read.mark) {
        let parts = allowlists.parts_over(&list.contents, platform).await?;
        mark.parts = parts::marks(&permit.feed().config, Role::Exception, &parts);
    }
    Ok(apply_allowlists(platform, allowlists, list).await?)
}
