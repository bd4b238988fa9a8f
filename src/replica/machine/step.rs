//! The machine itself: it takes each event to the sets that the event concerns, and to no others.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::event::{Effect, Event, Now};
use super::freshness::Freshness;
use super::part::Context;
use super::served::AsOf;
use super::set::SetState;
use super::tidy;
use super::view::View;
use crate::budget::Budget;
use crate::log::{Cached, Generation, Lineage, SetRecord, State};
use crate::message::Edge;
use crate::planted::{Fault, is_planted};
use crate::replica::error::Error;
use crate::replica::settings::{Selection, Settings};
use crate::set::{List, SetName};
use crate::store::StoreError;

/// A clock that goes back by no more than this is not worth loading any edits again.
const CLOCK_SLACK: Duration = Duration::from_secs(1);

pub(crate) struct Machine {
    settings: Settings,
    is_durable: bool,
    memory: Arc<Budget>,
    view: View,
    origin: Origin,
    /// For each set, the list that it served before the restart.
    fallbacks: BTreeMap<SetName, Arc<SetRecord>>,
    /// The sets that are not served as of the newest entry.
    lagging: BTreeSet<SetName>,
    /// Every set, by the size of its edits.
    by_size: BTreeSet<(u64, SetName)>,
    freshness: Freshness,
    tickets: u64,
    /// The effects of the step that is under way.
    effects: Vec<Effect>,
}

/// Where the view's log came from.
enum Origin {
    /// No poll has ended yet. The cache's state is served if the first poll fails.
    Nowhere {
        cached: State,
        is_damaged: bool,
    },
    /// A damaged cache may lack edits that were served before the restart, so no list is loaded from it.
    Cache {
        is_damaged: bool,
    },
    Store,
}

impl Machine {
    pub(crate) fn new(
        settings: Settings,
        selection: Selection,
        is_durable: bool,
        memory: Arc<Budget>,
        cached: Cached,
        now: Now,
    ) -> Self {
        let Cached { state, behind, is_damaged } = cached;
        let behind = behind.into_iter().map(|(name, record)| (name, Arc::new(record)));
        let stale_at = (is_durable && settings.max_stale.is_some()).then_some(now.monotonic);
        Self {
            settings,
            is_durable,
            memory,
            view: View { stale_at, selection: selection.into(), ..View::default() },
            fallbacks: state.sets.clone().into_iter().chain(behind).collect(),
            origin: Origin::Nowhere { cached: state, is_damaged },
            lagging: BTreeSet::new(),
            by_size: BTreeSet::new(),
            freshness: Freshness::default(),
            tickets: 0,
            effects: Vec::new(),
        }
    }

    pub(crate) fn view(&self) -> &View {
        &self.view
    }

    /// What a restart needs in order to serve nothing older than the view.
    pub(crate) fn to_cache(&self) -> Cached {
        let behind = self.lagging.iter().filter_map(|name| {
            let served = self.view.sets[name].newest_list().or(self.fallbacks.get(name))?;
            let is_behind = served.live.object != self.view.log.sets[name].live.object;
            is_behind.then(|| (name.clone(), SetRecord::clone(served)))
        });
        Cached { state: self.view.log.clone(), behind: behind.collect(), is_damaged: false }
    }

    pub(crate) fn step(&mut self, event: Event, now: Now) -> Vec<Effect> {
        match event {
            Event::Advanced { log, lineage, began, written } => {
                self.advance(log, lineage, began, written, now)
            }
            Event::PollFailed(error) => self.lose_contact(error, now),
            Event::Finished(ticket, outcome) if self.view.sets.contains_key(&ticket.set) => {
                let list = |machine: &Self| machine.view.sets[&ticket.set].newest_list().map(Arc::as_ptr);
                let before = list(self);
                self.update(&ticket.set, now, false, |set, cx| set.finish(&ticket, outcome, cx));
                if list(self) != before && !is_planted(Fault::CacheNotTold) {
                    self.effects.push(Effect::SaveCache);
                }
            }
            Event::Finished(..) => {}
            Event::Selected(selection) => self.select(selection, now),
            Event::Tick { sets, round, is_editing } => self.tidy(sets, round, is_editing, now),
        }
        self.view.room_for_edits = self.by_size.last().map_or(0, |(bytes, _)| *bytes);
        self.extend_freshness();
        assert_eq!(self.by_size.len(), self.view.sets.len(), "each set must have one size");
        assert!(self.view.sets.len() <= self.view.log.sets.len(), "only the log's sets may be served");
        self.effects.push(Effect::Serve);
        std::mem::take(&mut self.effects)
    }

    fn advance(
        &mut self,
        log: State,
        lineage: Lineage,
        began: Instant,
        written: Option<(SetName, Arc<List>)>,
        now: Now,
    ) {
        if self.view.store_error.take().is_some() {
            tracing::info!("the store is back");
        }
        (self.view.last_contact, self.view.has_diverged) = (Some(began), false);
        self.freshness.saw(began, log.generation);
        let was_from_cache =
            matches!(std::mem::replace(&mut self.origin, Origin::Store), Origin::Cache { .. });
        if lineage == Lineage::Forked {
            let (known, generation) = (self.view.log.generation.0, log.generation.0);
            tracing::warn!(known, generation, "the log has been replaced, as by a restore; following it");
            self.fallbacks.clear();
            self.effects.push(Effect::Replaced);
        }
        let is_new_epoch = was_from_cache || lineage != Lineage::Continued;
        if is_new_epoch || log.id() != self.view.log.id() {
            self.effects.push(Effect::SaveCache);
        }
        self.view.epoch += u64::from(is_new_epoch);
        self.move_to(log, is_new_epoch, now, |set, cx| {
            if is_new_epoch {
                set.begin_epoch(lineage, was_from_cache, cx);
            }
            if let Some((_, list)) = written.as_ref().filter(|(name, _)| name == cx.name) {
                set.hold(list.clone(), cx);
            }
        });
    }

    fn lose_contact(&mut self, error: StoreError, now: Now) {
        self.view.has_diverged |= matches!(error, StoreError::BegunAnew(_));
        let report = Error::from(error).report(Edge::Flags);
        if self.view.store_error.is_none() {
            tracing::warn!(error = report.detail, "the store cannot be read, so whatever is served is stale");
        }
        self.view.store_error = Some(report);
        let mut log = self.view.log.clone();
        if let Origin::Nowhere { cached, is_damaged } = &self.origin
            && !cached.is_empty()
        {
            log = cached.clone();
            self.origin = Origin::Cache { is_damaged: *is_damaged };
        }
        self.move_to(log, false, now, |_, _| {});
    }

    /// Makes `log` the newest entry. It visits the sets that `log` touches and the sets that lag, or with
    /// `visits_all` every set. `prepare` runs on each before the set catches up.
    fn move_to(
        &mut self,
        log: State,
        visits_all: bool,
        now: Now,
        prepare: impl Fn(&mut SetState, &mut Context<'_>),
    ) {
        let earlier = std::mem::replace(&mut self.view.log, log);
        let mut visited = self.view.log.touched_since(&earlier);
        visited.extend(self.lagging.iter().cloned());
        if visits_all {
            visited.extend(self.view.sets.keys().cloned());
        }
        for name in visited {
            if !self.view.log.sets.contains_key(&name) {
                self.remove(name);
            } else if self.view.selection.serves(name.as_str()) {
                self.update(&name, now, true, |set, cx| {
                    set.limit_to(AsOf::At(earlier.generation));
                    prepare(set, cx);
                });
            }
        }
        if earlier.is_empty() {
            self.fallbacks.retain(|name, _| self.view.log.sets.contains_key(name));
        }
    }

    /// Runs `change` on a set of the log, lets the set catch up, and keeps the machine's indexes true.
    fn update(
        &mut self,
        name: &SetName,
        now: Now,
        may_retry: bool,
        change: impl FnOnce(&mut SetState, &mut Context<'_>),
    ) {
        let View { log, sets, selection, .. } = &mut self.view;
        let set = Arc::make_mut(sets.entry(name.clone()).or_default());
        self.by_size.remove(&(set.edit_bytes(), name.clone()));
        let mut cx = Context {
            name,
            log,
            options: selection.options(name),
            now,
            memory: &self.memory,
            fallback: self.fallbacks.get(name),
            may_load_lists: !matches!(self.origin, Origin::Cache { is_damaged: true }),
            may_retry,
            tickets: &mut self.tickets,
            effects: &mut self.effects,
        };
        change(set, &mut cx);
        set.catch_up(&mut cx);
        self.by_size.insert((set.edit_bytes(), name.clone()));
        if set.as_of() == AsOf::Newest {
            self.lagging.remove(name);
        } else {
            self.lagging.insert(name.clone());
        }
        if let (false, Some(layer)) = (self.is_durable, set.layer()) {
            log.release_batches(name, layer.last.generation);
        }
    }

    fn select(&mut self, selection: Selection, now: Now) {
        let earlier = std::mem::replace(&mut self.view.selection, selection.into());
        for name in self.view.log.sets.clone().keys() {
            let is_approximate = |selection: &Selection| selection.options(name).approximate_only;
            // With no store there is nothing to load, and the set's next list has the option.
            let needs_load =
                self.is_durable && is_approximate(&earlier) != is_approximate(&self.view.selection);
            if !self.view.selection.serves(name.as_str()) {
                self.withdraw(name);
            } else {
                self.update(name, now, true, |set, cx| {
                    if needs_load {
                        set.reload_list(cx);
                    }
                });
            }
        }
    }

    fn remove(&mut self, name: SetName) {
        if self.withdraw(&name) {
            tracing::info!(set = name.as_str(), "deleted");
            self.effects.push(Effect::Deleted(name));
        }
    }

    /// Stops serving a set. False if it was not served.
    fn withdraw(&mut self, name: &SetName) -> bool {
        self.fallbacks.remove(name);
        self.lagging.remove(name);
        let Some(set) = self.view.sets.remove(name) else { return false };
        self.by_size.remove(&(set.edit_bytes(), name.clone()));
        Arc::unwrap_or_clone(set).withdraw(&mut self.effects);
        true
    }

    fn tidy(&mut self, sets: Vec<SetName>, round: usize, is_editing: bool, now: Now) {
        let can_wait = is_editing && self.memory.spare() / 4 > self.view.room_for_edits;
        for name in sets {
            let Some(set) = self.view.sets.get(&name) else { continue };
            let Some(edits) = set.layer().map(|layer| &layer.edits) else { continue };
            if self.is_durable && now.wall.after(CLOCK_SLACK) < edits.swept() {
                let set = name.as_str();
                tracing::warn!(
                    set,
                    "the clock has gone back, so edits that seemed to have expired are loaded again"
                );
                self.update(&name, now, true, SetState::distrust_edits);
            } else if !set.is_loading_edits()
                && let Some(tidied) =
                    tidy::take_turn(edits, &set.usage().spared, &self.memory, round, now, can_wait)
            {
                self.update(&name, now, false, |set, _| set.replace_edits(tidied));
            }
        }
        // With no store there are no polls, after which failed loads would be tried again.
        if !self.is_durable {
            self.move_to(self.view.log.clone(), false, now, |_, _| {});
        }
    }

    fn extend_freshness(&mut self) {
        let (Some(stale_at), Some(max_stale)) = (self.view.stale_at, self.settings.max_stale) else { return };
        let oldest =
            self.lagging.iter().map(|name| self.view.sets[name].as_of()).min().unwrap_or(AsOf::Newest);
        let reached = oldest.generation(self.view.log.generation);
        let reached = if is_planted(Fault::FreshBeforeLoaded) { Generation(u64::MAX) } else { reached };
        if let Some(time) = self.freshness.reached(reached) {
            self.view.stale_at = Some(stale_at.max(time + max_stale));
        }
    }
}
