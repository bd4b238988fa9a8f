//! The tasks that run for as long as the replica does.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::time::{Instant, sleep};

use super::compact::Compactor;
use super::sweep::sweep_regularly;
use crate::log::{EntryId, Generation, Log, State, TrimPoint};
use crate::planted::{Fault, is_planted};
use crate::replica::handle::Replica;
use crate::replica::machine::takes_several_turns;
use crate::replica::message::Message;

const TICK: Duration = Duration::from_secs(1);
/// The tick while a layer is too large to be swept at once.
const SHORT_TICK: Duration = Duration::from_millis(50);
const RELEASE_EVERY: Duration = Duration::from_secs(5);
/// Polls and commits get their turn after this many sets.
const TIDIED_AT_ONCE: usize = 32;
const WARMED_AT_ONCE: usize = 4;

/// All but the sweep wait until the log has edits.
pub(crate) fn start(replica: &Arc<Replica>, log: &Arc<Log>) -> Arc<Compactor> {
    let (platform, compactor) = (replica.platform(), Arc::new(Compactor::new(replica.clone())));
    platform.spawn(Box::pin(tick_regularly(replica.clone())));
    if replica.store().cache().is_some() {
        platform.spawn(Box::pin(keep_cache_warm(replica.clone())));
    }
    if replica.store().is_durable() && replica.settings().writes_to_store {
        platform.spawn(Box::pin(sweep_regularly(replica.clone())));
        platform.spawn(Box::pin(compactor.clone().compact_regularly()));
        platform.spawn(Box::pin(trim_regularly(replica.clone(), log.clone())));
    }
    compactor
}

async fn tick_regularly(replica: Arc<Replica>) {
    replica.until(|view| view.log.redirect.is_some()).await;
    let mut released = Instant::now();
    for round in 0usize.. {
        let sets: Vec<_> = replica.view().sets().map(|(name, _)| name.clone()).collect();
        for sets in sets.chunks(TIDIED_AT_ONCE) {
            replica.ask(|reply| Message::Tick(sets.to_vec(), round, reply)).await;
        }
        if released.elapsed() >= RELEASE_EVERY {
            replica.platform().release_memory();
            released = Instant::now();
        }
        let is_large = replica
            .view()
            .sets()
            .filter_map(|(_, set)| set.layer())
            .any(|layer| takes_several_turns(&layer.edits));
        sleep(if is_large { SHORT_TICK } else { TICK }).await;
    }
}

/// Each replica waits a time of its own, so that the first does the work and the others find none.
async fn trim_regularly(replica: Arc<Replica>, log: Arc<Log>) {
    let mut trimmed = manifest(&State::default());
    loop {
        replica.until(|view| manifest(&view.log) != trimmed).await;
        let (seen, point) = {
            let state = replica.log();
            (manifest(&state), TrimPoint::of(&state))
        };
        let jitter = 1.0 + (replica.platform().random() % 1000) as f64 / 3000.0;
        if !is_planted(Fault::TrimAtOnce) {
            sleep(log.retention.trim_lag.mul_f64(jitter)).await;
        }
        match if let Some(point) = point { log.trim(point).await } else { Ok(true) } {
            Ok(true) => trimmed = seen,
            Ok(false) => {}
            Err(error) => {
                tracing::warn!(%error, "old log entries could not be deleted; that will be tried again")
            }
        }
    }
}

/// A follower applies batches from the log, and so never reads the objects that they are moved to. Its
/// cache needs those objects for a restart while the store is down.
async fn keep_cache_warm(replica: Arc<Replica>) {
    let mut warmed = manifest(&State::default());
    loop {
        replica.until(|view| manifest(&view.log) != warmed).await;
        let state = replica.log();
        let served = state.edits.iter().filter(|(name, _)| replica.selection().serves(name.as_str()));
        let objects: Vec<_> = served.flat_map(|(_, record)| record.objects()).map(str::to_owned).collect();
        let seen = manifest(&state);
        drop(state);
        let mut is_warm = true;
        for objects in objects.chunks(WARMED_AT_ONCE) {
            is_warm = is_warm
                && try_join_all(objects.iter().map(|object| replica.store().warm(object))).await.is_ok();
        }
        if is_warm { warmed = seen } else { sleep(replica.settings().poll).await }
    }
}

/// Changes with every manifest of format 2.
fn manifest(state: &State) -> (Option<EntryId>, Option<Generation>) {
    (state.redirect, state.manifest)
}
