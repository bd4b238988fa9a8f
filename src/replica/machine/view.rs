//! All that readers see of a replica, as one value.

use std::sync::Arc;

use imbl::OrdMap;
use tokio::time::Instant;

use super::served::{AsOf, Served};
use super::set::SetState;
use crate::log::{Generation, State};
use crate::planted::{Fault, is_planted};
use crate::replica::error::ErrorReport;
use crate::replica::settings::Selection;
use crate::set::{Live, SetName};

/// A view keeps a version of every set in memory, so it must not be held across an await.
#[derive(Clone, Default)]
pub(crate) struct View {
    /// The newest entry that the replica has taken in. The sets may still be loading what it names.
    pub(crate) log: State,
    pub(crate) selection: Arc<Selection>,
    /// The sets of `log` that this replica serves.
    pub(super) sets: OrdMap<SetName, Arc<SetState>>,
    /// When the last successful poll or commit began.
    pub(crate) last_contact: Option<Instant>,
    /// Why the last poll failed, if it did.
    pub(crate) store_error: Option<ErrorReport>,
    /// The store has a log that this replica will not follow, whose generations mean something else.
    pub(super) has_diverged: bool,
    /// When the replica stops answering, under `--max-stale`.
    pub(super) stale_at: Option<Instant>,
    /// Goes up whenever generations may have changed their meaning.
    pub(crate) epoch: u64,
    /// What must stay spare for the next edits to be taken: a copy of the largest set's edits.
    pub(crate) room_for_edits: u64,
}

impl View {
    #[inline]
    pub(crate) fn set(&self, name: &str) -> Option<&SetState> {
        self.sets.get(name).map(|set| &**set)
    }

    pub(crate) fn sets(&self) -> impl Iterator<Item = (&SetName, &SetState)> {
        self.sets.iter().map(|(name, set)| (name, &**set))
    }

    pub(crate) fn served(&self, name: &str) -> Option<&Served> {
        self.set(name)?.served()
    }

    /// `now` is called only under `--max-stale`.
    #[inline]
    pub(crate) fn is_too_stale(&self, now: impl FnOnce() -> Instant) -> bool {
        self.stale_at.is_some_and(|stale_at| now() >= stale_at)
    }

    /// Whether what is served of the set is at least as new as the entry `generation`.
    pub(crate) fn has_reached(&self, name: &str, generation: Generation) -> bool {
        let as_of = self.set(name).map_or(AsOf::Newest, SetState::as_of);
        let as_of = if self.has_diverged { AsOf::Unknown } else { as_of };
        as_of.generation(self.log.generation) >= generation
    }

    /// Whether the set's edits up to the entry `generation` are served, with whatever list.
    pub(crate) fn has_edits_of(&self, name: &str, generation: Generation) -> bool {
        let of_edits = |set: &SetState| set.served().map_or(AsOf::Unknown, |served| served.edits_as_of);
        self.set(name).map_or(AsOf::Newest, of_edits).generation(self.log.generation) >= generation
    }

    /// Whether every set is served. After a start from the cache, the sets that the cache holds are enough.
    pub(crate) fn has_loaded(&self) -> bool {
        let is_from_cache =
            self.last_contact.is_none() && self.sets.values().any(|set| set.served().is_some());
        self.sets.values().all(|set| set.served().is_some() || (is_from_cache && set.load_error().is_some()))
    }

    /// The version of each of `names`, if there is one entry that they all agree with. A set that is not
    /// served has `None`.
    pub(crate) fn at_one_moment(&self, names: &[&str]) -> Option<Vec<Option<Arc<Live>>>> {
        let sets = || names.iter().map(|name| self.served(name));
        let since = sets().flatten().map(|served| served.since).max().unwrap_or_default();
        let agree = sets().flatten().all(|served| served.as_of() >= AsOf::At(since));
        (agree || is_planted(Fault::SetsApart))
            .then(|| sets().map(|served| Some(served?.live.clone())).collect())
    }
}
