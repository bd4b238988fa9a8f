//! One set on this replica, and how it catches up with the log.

use std::ops::Range;
use std::sync::Arc;

use super::event::{Effect, Failure, Outcome, Task, Ticket};
use super::layer::{Backlog, Layer};
use super::part::{Context, Load, Part};
use super::served::{AsOf, Served};
use super::tidy;
use super::usage::Usage;
use crate::budget::Reservation;
use crate::code::Code;
use crate::edits::Edits;
use crate::log::{EditRecord, Generation, Lineage, SetRecord};
use crate::planted::{Fault, is_planted};
use crate::replica::error::ErrorReport;
use crate::set::{List, Live};

#[derive(Clone, Default)]
pub(crate) struct SetState {
    list: Part<(Arc<List>, Arc<SetRecord>), ListJob>,
    edits: Part<Layer, LayerJob>,
    /// The last list and layer that could be served together.
    served: Option<Served>,
    usage: Arc<Usage>,
}

#[derive(Clone)]
struct ListJob {
    record: Arc<SetRecord>,
    as_of: Generation,
    /// A newer list may cancel this load. Two loads in a row are never cancelled, or frequent writes would
    /// leave a large set with no list at all.
    may_skip: bool,
    is_retry: bool,
}

#[derive(Clone)]
struct LayerJob {
    objects: Vec<String>,
    as_of: Generation,
    has_made_room: bool,
}

/// What readers may ask.
impl SetState {
    #[inline]
    pub(crate) fn served(&self) -> Option<&Served> {
        self.served.as_ref()
    }

    #[inline]
    pub(crate) fn usage(&self) -> &Arc<Usage> {
        &self.usage
    }

    /// The list that `record` names, if it has been loaded.
    pub(crate) fn loaded(&self, record: &SetRecord) -> Option<&Arc<List>> {
        let (list, own) = self.list.get()?;
        (own.live.object == record.live.object).then_some(list)
    }

    /// The newest edits that have been loaded, which may wait for their list.
    pub(crate) fn layer(&self) -> Option<&Layer> {
        self.edits.get()
    }

    pub(crate) fn is_loading_list(&self) -> bool {
        self.list.is_loading()
    }

    pub(crate) fn is_loading_edits(&self) -> bool {
        self.edits.is_loading()
    }

    /// Why the set is behind the log, if a load has failed.
    pub(crate) fn load_error(&self) -> Option<&ErrorReport> {
        self.list.error.as_ref().or(self.edits.error.as_ref())
    }

    pub(super) fn as_of(&self) -> AsOf {
        self.served.as_ref().map_or(AsOf::Unknown, Served::as_of)
    }

    /// The record of the list that is served, or that waits only for its edits.
    pub(super) fn newest_list(&self) -> Option<&Arc<SetRecord>> {
        self.list.get().map(|(_, record)| record).or(self.served.as_ref().map(|served| &served.record))
    }

    /// The memory that a copy of the set's edits takes.
    pub(super) fn edit_bytes(&self) -> u64 {
        let served = self.served.as_ref().map(|served| &served.live.edits);
        self.layer().map(|layer| &layer.edits).or(served).map_or(0, Edits::size_bytes)
    }
}

/// What the machine does to a set. After each of these, it calls `catch_up`.
impl SetState {
    /// Notes that nothing held is known to be newer than `as_of`.
    pub(super) fn limit_to(&mut self, as_of: AsOf) {
        let parts = [
            self.list.held.as_mut().map(|held| &mut held.1),
            self.edits.held.as_mut().map(|held| &mut held.1),
        ];
        let served =
            self.served.iter_mut().flat_map(|served| [&mut served.list_as_of, &mut served.edits_as_of]);
        parts.into_iter().flatten().chain(served).for_each(|own| *own = as_of.min(*own));
    }

    /// Generations may have changed their meaning, so only what the log now names is still of use.
    pub(super) fn begin_epoch(&mut self, lineage: Lineage, was_from_cache: bool, cx: &mut Context<'_>) {
        self.limit_to(AsOf::Unknown);
        self.list.cancel(cx.effects);
        self.edits.cancel(cx.effects);
        // A checkpoint is written from a layer, so no layer from the cache may last.
        self.edits.held.take_if(|(layer, _)| was_from_cache || !layer.move_to(cx.log, cx.name));
        if lineage == Lineage::Forked && self.loaded(&cx.log.sets[cx.name]).is_none() {
            self.list.held = None;
        }
    }

    /// Takes the list that this replica has just committed.
    pub(super) fn hold(&mut self, list: Arc<List>, cx: &mut Context<'_>) {
        self.list.reach_newest((list, cx.log.sets[cx.name].clone()), cx);
    }

    pub(super) fn finish(&mut self, ticket: &Ticket, outcome: Outcome, cx: &mut Context<'_>) {
        match (self.list.finish(ticket), self.edits.finish(ticket), outcome) {
            (Some(job), _, Outcome::List(list)) => self.take_list(list, job.record, AsOf::At(job.as_of), cx),
            (Some(job), _, Outcome::ListFailed { failure, fallback }) => {
                if !job.is_retry {
                    let (set, version, error) =
                        (cx.name.as_str(), job.record.live.version, &failure.error.detail);
                    tracing::error!(set, %version, error, "the store's version would not load; the set is as it was");
                }
                self.list.fail(job, failure, cx.now);
                if let Some((list, record)) = fallback {
                    self.take_list(list, record, AsOf::Unknown, cx);
                }
            }
            // The list has caught up during the load, so the edits can now be loaded exactly.
            (_, Some(_), Outcome::Layer(layer)) if !layer.is_exact() && self.too_old_for(cx).is_none() => {}
            (_, Some(job), Outcome::Layer(layer)) => self.edits.held = Some((layer, AsOf::At(job.as_of))),
            (_, Some(job), Outcome::LayerFailed(failure)) => self.recover(job, failure, cx),
            (_, Some(job), Outcome::Room { runs, memory }) => self.pack(job, runs, memory, cx),
            (None, None, _) => {}
            _ => unreachable!("a task gave the outcome of another kind of task"),
        }
    }

    /// Takes other edits, which must give the same answers.
    pub(super) fn replace_edits(&mut self, edits: Edits) {
        self.edits.held.as_mut().expect("only a layer is tidied").0.edits = edits;
    }

    /// Has the edits loaded afresh. Until then the set is served as it is.
    pub(super) fn distrust_edits(&mut self, cx: &mut Context<'_>) {
        self.limit_to(AsOf::At(cx.log.generation));
        self.edits.cancel(cx.effects);
        self.edits.held = None;
    }

    /// Has the list loaded afresh, under other options. Until then the set is served as it is.
    pub(super) fn reload_list(&mut self, cx: &mut Context<'_>) {
        self.limit_to(AsOf::At(cx.log.generation));
        self.list.cancel(cx.effects);
        self.list.held = None;
    }

    /// Takes the set as near to the log as it can get with no wait, and starts the loads for the rest.
    pub(super) fn catch_up(&mut self, cx: &mut Context<'_>) {
        self.catch_up_list(cx);
        self.pair(cx);
        self.catch_up_edits(cx);
        self.pair(cx);
        self.check_invariants(cx);
    }

    /// Ends a set that the log no longer has, or that this replica no longer serves.
    pub(super) fn withdraw(mut self, effects: &mut Vec<Effect>) {
        self.list.cancel(effects);
        self.edits.cancel(effects);
        self.serve(None, effects);
    }

    fn take_list(&mut self, list: Arc<List>, record: Arc<SetRecord>, as_of: AsOf, cx: &Context<'_>) {
        assert!(self.list.held.as_ref().is_none_or(|held| held.1 < as_of), "a list must not go back");
        let (set, generation, keys) = (cx.name.as_str(), record.generation.0, record.live.keys);
        tracing::info!(set, version = %record.live.version, generation, keys, "serving from the store");
        self.list.held = Some(((list, record), as_of));
    }

    fn catch_up_list(&mut self, cx: &mut Context<'_>) {
        let record = &cx.log.sets[cx.name];
        if let Some(list) = self.loaded(record) {
            return self.list.reach_newest((list.clone(), record.clone()), cx);
        }
        let is_same = |other: &SetRecord| other.live.object == record.live.object;
        let is_retry = matches!(&self.list.load, Load::Failed { job, .. } if is_same(&job.record));
        let must_finish =
            matches!(&self.list.load, Load::Running(_, job) if is_same(&job.record) || !job.may_skip);
        if must_finish || (is_retry && self.list.is_paused(cx)) || !cx.may_load_lists {
            return;
        }
        let fallback = cx.fallback.filter(|fallback| self.list.held.is_none() && !is_same(fallback)).cloned();
        let task = Task::List { record: record.clone(), fallback, is_first: self.served.is_none() };
        let may_skip = !self.list.is_loading();
        self.list.start(
            ListJob { record: record.clone(), as_of: cx.log.generation, may_skip, is_retry },
            task,
            cx,
        );
    }

    fn catch_up_edits(&mut self, cx: &mut Context<'_>) {
        let must_replay =
            self.layer().is_some_and(|layer| !layer.is_exact()) && self.too_old_for(cx).is_none();
        if self.edits.is_newest() && !must_replay {
            return;
        }
        let backlog = self.backlog(cx);
        if backlog.is_short()
            && let Some(memory) = cx.memory.try_reserve(backlog.extra_bytes())
        {
            self.edits.reach_newest(backlog.apply(cx.now.wall, &memory), cx);
        } else if !self.edits.is_loading() && !self.edits.is_paused(cx) {
            self.load_edits(backlog, false, cx);
        }
    }

    fn backlog(&self, cx: &Context<'_>) -> Backlog {
        match self.layer().zip(self.too_old_for(cx)) {
            Some((layer, record)) => Backlog::ahead_of_list(layer, record, cx.log.generation),
            None => Backlog::new(self.layer(), cx.log, cx.name),
        }
    }

    /// The log's record of the edits, if they need a newer list and the layer can go ahead without that list.
    fn too_old_for<'a>(&self, cx: &Context<'a>) -> Option<&'a EditRecord> {
        let (record, served, layer) = (cx.log.edits.get(cx.name)?, self.served.as_ref()?, self.layer()?);
        let needs_newer_list = self.newest_list()?.generation < record.needs_list;
        let is_served = served.edits_as_of > AsOf::Unknown && served.live.edits.is_same(&layer.edits);
        let key_type = cx.log.sets[cx.name].live.key_type;
        let has_key_type = served.record.live.key_type == key_type && layer.edits.key_type() == key_type;
        // A set that was deleted and created again has another seed. A set that was never edited has none.
        let is_same_set = layer.seed == record.seed || layer.seed == EditRecord::default().seed;
        (needs_newer_list && is_served && has_key_type && is_same_set).then_some(record)
    }

    fn load_edits(&mut self, backlog: Backlog, has_made_room: bool, cx: &mut Context<'_>) {
        let job = LayerJob { objects: backlog.objects.clone(), as_of: cx.log.generation, has_made_room };
        self.edits.start(job, Task::Layer(backlog.into()), cx);
    }

    /// Decides what follows a failed load of edits. If this leaves the load idle, `catch_up` starts it again.
    fn recover(&mut self, job: LayerJob, failure: Failure, cx: &mut Context<'_>) {
        let lacks_memory = failure.error.code == Code::InsufficientMemory;
        let serves_distrusted_edits = self.edits.held.is_none() && self.edit_bytes() > 0;
        // A checkpoint deletes the objects that it replaces, which is no failure.
        let is_named = |object: &String| {
            cx.log.edits.get(cx.name).is_some_and(|record| record.objects().any(|named| named == object))
        };
        if lacks_memory && serves_distrusted_edits {
            self.serve(None, cx.effects);
        } else if lacks_memory && !job.has_made_room {
            cx.effects.push(Effect::AskForRoom);
            self.pack_from(0, job, cx);
        } else if job.objects.iter().all(is_named) {
            if self.edits.error.is_none() {
                let (set, error) = (cx.name.as_str(), &failure.error.detail);
                tracing::error!(set, error, "the store's edits would not load; the set is as it was");
            }
            self.edits.fail(job, failure, cx.now);
        }
    }

    /// Small batches leave gaps in a layer, which can be as large as the layer. This packs the runs from
    /// `first` on, a few at a time, and then tries the load again.
    fn pack_from(&mut self, first: usize, job: LayerJob, cx: &mut Context<'_>) {
        match self.layer().and_then(|layer| tidy::next_to_pack(&layer.edits, first)) {
            Some((runs, bytes)) => self.edits.start(job, Task::Room { runs, bytes }, cx),
            None => self.load_edits(self.backlog(cx), true, cx),
        }
    }

    fn pack(&mut self, job: LayerJob, runs: Range<usize>, memory: Option<Reservation>, cx: &mut Context<'_>) {
        let Some(memory) = memory else { return self.load_edits(self.backlog(cx), true, cx) };
        let edits = &self.layer().expect("a layer stays while it is packed").edits;
        if !self.usage.spared.puts_off_tidying(edits, runs.clone(), cx.now)
            && let Some(packed) = edits.pack(runs.clone(), &memory)
        {
            self.replace_edits(packed);
        }
        self.pack_from(runs.end, job, cx);
    }

    /// Serves the list with the layer, unless the two would give an answer that was never right.
    fn pair(&mut self, cx: &mut Context<'_>) {
        let Some((layer, edits_as_of)) = &self.edits.held else { return };
        let newest_edit = edits_as_of.generation(cx.log.generation);
        let (list, record, list_as_of) = match (&self.list.held, &self.served) {
            // The layer left the log's edits with this very list, and the pair is no newer than it was then.
            (_, Some(served)) if !layer.is_exact() => (&served.live.list, &served.record, served.as_of()),
            (Some(((list, record), as_of)), _) if layer.fits(record, newest_edit) => (list, record, *as_of),
            (Some(((list, record), as_of)), _) if is_planted(Fault::AnyListFits) => (list, record, *as_of),
            _ => return,
        };
        let protects = record.protects_exceptions || cx.options.protects_exceptions;
        let is_same = |live: &Live| {
            Arc::ptr_eq(&live.list, list)
                && live.edits.is_same(&layer.edits)
                && live.protects_exceptions == protects
        };
        let live = match self.served.as_ref().map(|served| &served.live) {
            Some(live) if is_same(live) => live.clone(),
            _ => Arc::new(Live::new(list.clone(), layer.edits.clone()).protecting(protects)),
        };
        let served = Served {
            live,
            record: record.clone(),
            last_edit: layer.last_edit(),
            keeps_ended_edits: !layer.is_exact(),
            since: layer.since.max(record.generation),
            list_as_of,
            edits_as_of: *edits_as_of,
        };
        self.serve(Some(served), cx.effects);
    }

    /// Readers finish on the version that they started with.
    fn serve(&mut self, served: Option<Served>, effects: &mut Vec<Effect>) {
        let Some(Served { live: old, .. }) = std::mem::replace(&mut self.served, served) else { return };
        let frees_little = self.served.as_ref().is_some_and(|Served { live, .. }| {
            Arc::ptr_eq(&live.list, &old.list)
                && (live.edits.is_same(&old.edits) || live.edits.shares_most_of(&old.edits))
        });
        if !frees_little {
            effects.push(Effect::Retire(old));
        }
    }

    fn check_invariants(&self, cx: &Context<'_>) {
        let list_is_tended =
            self.list.is_newest() || !matches!(self.list.load, Load::Idle) || !cx.may_load_lists;
        assert!(list_is_tended, "a list that is behind must be loading, or have failed to load");
        let edits_are_tended = self.edits.is_newest() || !matches!(self.edits.load, Load::Idle);
        assert!(edits_are_tended, "edits that are behind must be loading, or have failed to load");
        let Some(served) = &self.served else { return };
        let last_edit = cx.log.edits.get(cx.name).map(|record| record.last.generation).unwrap_or_default();
        assert!(!served.keeps_ended_edits || served.as_of() < AsOf::Newest, "a current set must be exact");
        let has_newest_list = served.record.live.object == cx.log.sets[cx.name].live.object;
        assert!(served.list_as_of < AsOf::Newest || has_newest_list, "a current list must be the log's");
        assert!(
            served.edits_as_of < AsOf::Newest || served.last_edit == last_edit,
            "current edits must be the log's"
        );
    }
}
