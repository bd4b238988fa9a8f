//! The rebuild pipeline: load, guard, upload, commit.

use std::time::{Instant, SystemTime};

use super::describe::{Outcome, unix_now};
use super::follow::Loaded;
use super::{Claim, Error, Precondition};
use crate::build::{Candidate, LoadError, Loader, in_background, seconds};
use crate::message::{Edge, Setting, message};
use crate::snapshot::ExplicitOptions;
use crate::snapshot::{BuildOptions, Difference, Snapshot};
use crate::source::{Opened, Origin, Phase, ReadOptions, Stamp};
use crate::store::{MAX_PUBLISH_TIME, SetRecord, SourceMark, StoreError, VersionRecord, object_name};
use crate::sys::System;

pub(crate) enum Input {
    /// The set's source, perhaps opened already.
    Source(Option<Opened>),
    Upload(Opened),
}

#[derive(Clone, Default)]
pub(crate) struct Rebuild {
    /// How to read the input, where that differs from how the set's source is read.
    pub(crate) read: ReadOptions,
    /// Who is asking, and so how messages spell a setting.
    pub(crate) edge: Edge,
    pub(crate) options: ExplicitOptions,
    pub(crate) dry_run: bool,
    pub(crate) force: bool,
    pub(crate) expect_keys: Option<u64>,
    pub(crate) precondition: Precondition,
    /// Leave the set alone if the source is what it was when last applied.
    pub(crate) only_if_source_changed: bool,
}

pub(super) struct Finished {
    pub(super) outcome: Outcome,
    /// The source was as last applied, and nothing was done.
    pub(super) skipped: bool,
    pub(super) stamp: Option<Stamp>,
}

/// A snapshot in the store that no entry names yet.
struct Uploaded {
    object: String,
    since: SystemTime,
}

impl Claim {
    /// Refuses a set whose source cannot be read on request.
    pub(crate) fn check_source(&self) -> Result<(), Error> {
        self.set
            .config
            .source
            .as_ref()
            .is_some_and(Origin::can_be_read_again)
            .then_some(())
            .ok_or(Error::NoSource)
    }

    pub(crate) async fn rebuild(self, input: Input, request: Rebuild) -> Result<Outcome, Error> {
        self.rebuild_and_record(input, &request).await.map(|finished| finished.outcome)
    }

    pub(super) async fn rebuild_and_record(
        &self,
        input: Input,
        request: &Rebuild,
    ) -> Result<Finished, Error> {
        let from_source = matches!(input, Input::Source(_));
        let result = self.run(input, request).await;
        if !request.dry_run {
            if !result.as_ref().is_ok_and(|finished| finished.skipped) {
                self.set.record(result.as_ref().map(|finished| &finished.outcome), request.edge);
            }
            let own_fault = request.expect_keys.is_some() || matches!(result, Err(Error::VersionMismatch(_)));
            if from_source && !(result.is_err() && own_fault) {
                self.set.note_source(result.as_ref().err());
                if let Ok(finished) = &result {
                    self.set.set_source_stamp(finished.stamp.clone());
                }
            }
        }
        result
    }

    async fn run(&self, mut input: Input, request: &Rebuild) -> Result<Finished, Error> {
        let started = Instant::now();
        let (catalog, config) = (&self.catalog, &self.set.config);
        let head = catalog.sync().await?;
        let record = head.sets.get(&self.set.name);
        request.precondition.check(record.map(|record| record.live.version))?;

        let loader = self.loader(&mut input, request, record);
        let (candidate, from_source) = match (input, &config.source) {
            (Input::Upload(opened), _) => (loader.load(opened).await?, false),
            (Input::Source(opened), Some(origin)) => {
                (loader.load_source(origin, &*catalog.network, opened).await?, true)
            }
            (Input::Source(_), None) => return Err(Error::NoSource),
        };
        let Candidate { contents, report, warnings, memory, bytes_digest, keys_digest, stamp, .. } =
            candidate;
        let mark = from_source.then(|| SourceMark {
            options: config.options_digest(),
            bytes: format!("{bytes_digest:016x}"),
            keys: keys_digest,
        });
        let snapshot = Snapshot::try_from(contents).map_err(LoadError::from)?;
        // Judged now, while the keys are at hand, but raised only if the list is to be applied.
        let verdict = config.guards.check_content(&snapshot, request.expect_keys, request.force);
        let set = self.set.clone();
        let loaded = in_background(&System, move || Loaded::for_set(snapshot, memory, &set)).await?;

        self.set.progress.enter(Phase::Publishing);
        let mut uploaded = None;
        let published = self.publish(loaded, loader.build, verdict, mark, request, &mut uploaded).await;
        if let (Some(store), Some(Uploaded { object, .. })) = (&catalog.store, uploaded)
            && !matches!(published, Err(Error::Store(_)))
        {
            let _ = store.delete(&object).await;
        }
        let (mut outcome, skipped) = published?;
        outcome.duplicates = report.as_ref().map_or(0, |report| report.entries - outcome.keys);
        outcome.warnings = warnings.iter().map(|warning| warning.spell(request.edge)).collect();
        Ok(Finished {
            outcome: Outcome { report, seconds: seconds(started.elapsed()), ..outcome },
            skipped,
            stamp,
        })
    }

    fn loader(&self, input: &mut Input, request: &Rebuild, record: Option<&SetRecord>) -> Loader {
        let (asked, config) = (&request.read, &self.set.config);
        let (read, inherited) = match input {
            Input::Upload(opened) => {
                opened.hints.options_inherited = !asked.describes_table();
                (asked.clone(), config.read.for_upload(asked, &opened.hints))
            }
            Input::Source(_) => (asked.clone().or(config.read.clone()), ReadOptions::default()),
        };
        let build = config.build_options(request.options, record);
        Loader {
            read,
            inherited,
            platform: std::sync::Arc::new(System),
            required: ExplicitOptions {
                delta: request.options.delta.or(config.configured.delta).and(Some(build.delta)),
                key_type: request.options.key_type.or(config.configured.key_type).and(Some(build.key_type)),
            },
            build,
            limits: self.catalog.settings.limits,
            mmap: self.catalog.settings.mmap,
            memory: self.catalog.memory.clone(),
            progress: self.set.progress.clone(),
        }
    }

    /// Guards against whatever is live, again each time that another writer gets in first.
    /// An upload that is left in `uploaded` was not published.
    async fn publish(
        &self,
        mut loaded: Loaded,
        built: BuildOptions,
        verdict: Result<(), Error>,
        mark: Option<SourceMark>,
        request: &Rebuild,
        uploaded: &mut Option<Uploaded>,
    ) -> Result<(Outcome, bool), Error> {
        let (catalog, set) = (&self.catalog, &self.set);
        let meta = loaded.snapshot.meta;
        let mut verdict = Some(verdict);
        loop {
            let head = catalog.sync().await?;
            let record = head.sets.get(&set.name);
            let applied = record.and_then(|record| record.source.as_ref());
            if request.only_if_source_changed
                && applied.zip(mark.as_ref()).is_some_and(|(applied, mark)| applied.is_same_source(mark))
            {
                return Ok((self.outcome(meta.version, meta.keys, record, None), true));
            }
            request.precondition.check(record.map(|record| record.live.version))?;
            verdict.take().unwrap_or(Ok(()))?;
            let old = self.live_snapshot(record);
            let wanted = set.config.build_options(request.options, record);
            if (wanted.delta, wanted.key_type) != (built.delta, built.key_type) {
                return Err(Error::OptionsChanged);
            }
            if let Some(record) = record.filter(|_| !request.force) {
                self.check_against_live(&loaded.snapshot, &record.live)?;
            }
            let equivalent = old.as_ref().is_some_and(|old| old.is_equivalent(&loaded.snapshot));
            let difference = self.difference(&loaded.snapshot, record, old).await?;
            let changed = !(equivalent && difference == Some(Difference { added: 0, removed: 0 }));
            let mut outcome = Outcome {
                changed,
                dry_run: request.dry_run,
                ..self.outcome(meta.version, meta.keys, record, difference)
            };
            if request.dry_run {
                return Ok((Outcome { durable: false, ..outcome }, false));
            }

            let (configured, source) = (set.config.stated(record), mark.clone().or(applied.cloned()));
            // Forcing stores a fresh copy even of the live version, which mends a damaged one.
            let committed = match record.filter(|_| !changed && !request.force) {
                Some(record) if (record.configured, &record.source) == (configured, &source) => {
                    return Ok((outcome, false));
                }
                Some(record) => catalog
                    .commit(set, Some(record), Some(SetRecord { configured, source, ..record.clone() }), None)
                    .await?
                    .map(|_| record.generation),
                None => {
                    let live = self.upload(&mut loaded, record, uploaded).await?;
                    let keep = if catalog.store.is_some() { catalog.settings.keep } else { 1 };
                    let versions =
                        SetRecord::history(&live, record.map_or(&[], |record| &record.versions), keep);
                    let next = SetRecord { generation: 0, live, versions, configured, source };
                    catalog
                        .commit(set, record, Some(next), Some(&loaded))
                        .await?
                        .inspect(|_| *uploaded = None)
                }
            };
            if let Some(generation) = committed {
                outcome.generation = generation;
                return Ok((outcome, false));
            }
        }
    }

    fn check_against_live(&self, new: &Snapshot, live: &VersionRecord) -> Result<(), Error> {
        self.set.config.guards.check_shrink(live.keys, new.meta.keys)?;
        if new.table.is_none() && live.exact {
            return Err(Error::Guard(message!(
                "this is a filter file, or this replica is {}, so /contains would stop working: send a full list to an exact replica, or use {}",
                Setting::APPROXIMATE_ONLY,
                Setting::FORCE
            )));
        }
        Ok(())
    }

    /// Puts the snapshot in the store, once, and describes it for the log.
    async fn upload(
        &self,
        loaded: &mut Loaded,
        record: Option<&SetRecord>,
        uploaded: &mut Option<Uploaded>,
    ) -> Result<VersionRecord, Error> {
        let (meta, exact) = (loaded.snapshot.meta, loaded.snapshot.table.is_some());
        let previous = record.and_then(|record| {
            if record.live.version == meta.version { record.live.previous } else { Some(record.live.version) }
        });
        let describe = |object: &str| VersionRecord {
            version: meta.version,
            keys: meta.keys,
            delta: meta.delta,
            key_type: meta.key_type,
            exact,
            created: unix_now(),
            object: object.into(),
            previous,
        };
        let Some(store) = &self.catalog.store else {
            return Ok(describe(&object_name(&self.set.name, meta.version, 0)));
        };
        let upload = match uploaded {
            Some(upload) => upload,
            None => {
                let snapshot = loaded.snapshot.clone();
                let file = in_background(&System, move || Ok(snapshot.to_file())).await?;
                let (object, since) =
                    (object_name(&self.set.name, meta.version, file.checksum), SystemTime::now());
                store.upload(&object, &file).await?;
                let upload = uploaded.insert(Uploaded { object, since });
                if self.catalog.settings.mmap {
                    *loaded = self.catalog.fetch(&self.set, &describe(&upload.object)).await?;
                }
                upload
            }
        };
        if upload.since.elapsed().is_ok_and(|age| age > MAX_PUBLISH_TIME) {
            return Err(StoreError::Unavailable("publishing took hours".into()).into());
        }
        Ok(describe(&upload.object))
    }
}
