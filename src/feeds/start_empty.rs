//! Creating the sets that are to begin with no keys.
//!
//! Each set is created by an upload of the empty list, on condition that the set is absent. So the log
//! decides, and a set that is slow to load, or fails to load, is never taken for a new set.

use std::sync::Arc;

use tokio::time::sleep;

use super::{Error, Feed, Feeds, Input, Precondition, Rebuild, Versions, WritePermit, rebuild};
use crate::code::Code;
use crate::log::SetRecord;
use crate::snapshot::ExplicitOptions;
use crate::source::{Body, Hints, Opened};

/// While the store is down, a set is left to a task that waits for it.
pub(super) async fn create_absent_sets(feeds: &Arc<Feeds>, among: Vec<Arc<Feed>>) -> Result<(), String> {
    for feed in among.into_iter().filter(|feed| feed.config.start_empty) {
        match if has_contact(feeds) { Some(create(feeds, &feed).await) } else { None } {
            Some(Ok(())) => {}
            Some(Err(error)) if error.code() != Code::StoreUnavailable => {
                let reason = error.redacted().spell(feed.config.edge);
                return Err(format!("the set {} cannot start empty: {reason}", feed.name));
            }
            _ => feeds.replica().platform().spawn(Box::pin(keep_trying(feeds.clone(), feed))),
        }
    }
    Ok(())
}

fn has_contact(feeds: &Feeds) -> bool {
    feeds.replica().view().store_error.is_none()
}

async fn keep_trying(feeds: Arc<Feeds>, feed: Arc<Feed>) {
    loop {
        sleep(feeds.replica().settings().poll).await;
        if !feeds.is_current(&feed) {
            return;
        }
        if has_contact(&feeds) && !create(&feeds, &feed).await.is_err_and(|error| error.is_retryable()) {
            return;
        }
    }
}

async fn create(feeds: &Arc<Feeds>, feed: &Feed) -> Result<(), Error> {
    let precondition = match feeds.replica().log().set(feed.name.as_str()) {
        None => Precondition { if_none_match: Some(Versions::Any), ..Precondition::default() },
        // Changed options wait for the next list, and such a set never gets a next list.
        Some(record) if record.live.keys == 0 && has_other_options(feed, record) => Precondition {
            if_match: Some(Versions::OneOf(vec![record.live.version])),
            ..Precondition::default()
        },
        Some(_) => return Ok(()),
    };
    let empty = Opened {
        body: Body::Stream(Box::new(std::io::empty())),
        hints: Hints::default(),
        size: Some(0),
        stamp: None,
    };
    let request = Rebuild { edge: feed.config.edge, force: true, precondition, ..Rebuild::default() };
    match rebuild(WritePermit::when_free(feeds, &feed.name).await?, Input::Upload(empty), request).await {
        Ok(_) => Ok(()),
        // Another replica was first, which is no failure to show.
        Err(Error::VersionExists(_) | Error::VersionMismatch(_)) => {
            feed.status().clear();
            Ok(())
        }
        Err(error) => Err(error),
    }
}

fn has_other_options(feed: &Feed, record: &SetRecord) -> bool {
    let wanted = feed.config.build_options(ExplicitOptions::default(), Some(record));
    wanted.key_type != record.live.key_type || wanted.delta != record.live.delta
}
