//! Telling the log whether a set's exceptions are protected, so that all replicas give the same answers.

use std::sync::Arc;

use super::{Feeds, WritePermit};
use crate::log::{ListAction, Notes, State};
use crate::set::SetName;

/// Does so for each stored set whose configuration here differs from the log, even if no source has changed. If
/// that fails, the set's next rebuild tells the log.
pub(super) async fn note_all(feeds: &Arc<Feeds>) {
    let replica = feeds.replica();
    if replica.view().store_error.is_some() || !replica.settings().writes_to_store {
        return;
    }
    let names: Vec<_> = replica.log().sets.keys().cloned().collect();
    for name in names {
        note(feeds, &name).await;
    }
}

async fn note(feeds: &Arc<Feeds>, name: &SetName) {
    let notes = |log: &State| {
        let record = log.set(name.as_str())?;
        let protects_exceptions =
            feeds.with_config(name.as_str(), |config| config.protects_exceptions(Some(record)));
        (protects_exceptions != record.protects_exceptions)
            .then(|| Notes { protects_exceptions, ..Notes::of(record) })
    };
    while let log = feeds.replica().log()
        && let Some(notes @ Notes { protects_exceptions, .. }) = notes(&log)
        && let Ok(permit) = WritePermit::when_free(feeds, name).await
        && let Ok(entry) = permit.commit(&log, ListAction::Annotate(notes), None, None).await
    {
        if entry.is_some() {
            return tracing::info!(set = name.as_str(), protects_exceptions, "the store has the new option");
        }
    }
}
