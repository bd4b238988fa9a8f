//! Creating the sets that are to begin with no keys.
//!
//! Each is an upload of the empty list, on condition that the set is absent. So it is the log that
//! decides, and a set that is slow to load, or fails to, is never taken for a new one.

use std::sync::Arc;

use tokio::time::sleep;

use super::{Catalog, Claim, Error, Input, Precondition, Rebuild, Slot, Versions, lock, rebuild};
use crate::code::Code;
use crate::log::SetRecord;
use crate::set::SetName;
use crate::snapshot::ExplicitOptions;
use crate::source::{Body, Hints, Opened};

/// While the store is down, a set is left to a task that waits for it.
pub(super) async fn create_absent_sets(catalog: &Arc<Catalog>) -> Result<(), String> {
    for slot in catalog.replica.slots.all().values().filter(|slot| slot.config.start_empty) {
        let has_contact = lock(&catalog.contact).failure.is_none();
        match if has_contact { Some(create(catalog, slot).await) } else { None } {
            Some(Ok(())) => {}
            Some(Err(error)) if error.code() != Code::StoreUnavailable => {
                let reason = error.redacted().spell(slot.config.edge);
                return Err(format!("the set {} cannot start empty: {reason}", slot.name));
            }
            _ => catalog.platform.spawn(Box::pin(keep_trying(catalog.clone(), slot.clone()))),
        }
    }
    Ok(())
}

/// A set that is to start empty, and that the store has not taken yet. One that was deleted does not count.
pub(crate) fn uncreated_set(catalog: &Catalog) -> Option<SetName> {
    let head = catalog.replica.head();
    let slots = catalog.replica.slots.all();
    let slot = slots.values().find(|slot| is_awaited(slot) && !head.sets.contains_key(&slot.name))?;
    Some(slot.name.clone())
}

/// Whether the set is to be created empty, should the store lack it.
pub(super) fn is_awaited(slot: &Slot) -> bool {
    slot.config.start_empty && slot.is_expected()
}

async fn keep_trying(catalog: Arc<Catalog>, slot: Arc<Slot>) {
    loop {
        sleep(catalog.settings.poll).await;
        let has_contact = lock(&catalog.contact).failure.is_none();
        if has_contact && !create(&catalog, &slot).await.is_err_and(|error| error.is_retryable()) {
            return;
        }
    }
}

async fn create(catalog: &Arc<Catalog>, slot: &Slot) -> Result<(), Error> {
    let precondition = match catalog.replica.head().set(slot.name.as_str()) {
        None => Precondition { if_none_match: Some(Versions::Any), ..Precondition::default() },
        // Changed options wait for the next list, and such a set never gets one.
        Some(record) if record.live.keys == 0 && has_other_options(slot, record) => Precondition {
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
    let request = Rebuild { edge: slot.config.edge, force: true, precondition, ..Rebuild::default() };
    match rebuild(Claim::when_free(catalog, &slot.name).await?, Input::Upload(empty), request).await {
        Ok(_) => Ok(()),
        // Another replica was first, which is no failure to show.
        Err(Error::VersionExists(_) | Error::VersionMismatch(_)) => {
            slot.status().clear();
            Ok(())
        }
        Err(error) => Err(error),
    }
}

fn has_other_options(slot: &Slot, record: &SetRecord) -> bool {
    let wanted = slot.config.build_options(ExplicitOptions::default(), Some(record));
    wanted.key_type != record.live.key_type || wanted.delta != record.live.delta
}
