//! Reading one input, which may be a list or a ready-made snapshot.

use std::fs::File;
use std::io::Read;
use std::sync::Arc;
use std::time::Instant;

use super::compress::recode;
use super::convert::convert;
use super::digest::{Metered, snapshot_digest};
use super::finish::Built;
use super::roster::Roster;
use super::spill::{self, SpillDir};
use super::staging::Stager;
use super::{Candidate, LoadError, Part, in_background};
use crate::budget::{Budget, Reservation};
use crate::fks::Builder;
use crate::key::KeyType;
use crate::labels::{self, Labelled, Mark};
use crate::snapshot::{
    BuildOptions, Contents, Exceptions, ExplicitOptions, KeyDigest, Snapshot, declared_bytes, is_snapshot,
};
use crate::source::{
    Body, Hints, ListError, ListReader, Meter, Opened, Phase, Progress, ReadOptions, Report, Unpacked,
};
use crate::sys::Platform;

#[derive(Clone, Copy)]
pub(crate) struct ListLimits {
    pub(crate) key_bytes: usize,
    pub(crate) list_bytes: u64,
}

#[derive(Clone)]
pub(crate) struct Loader {
    /// The options that were given for this input.
    pub(crate) read: ReadOptions,
    /// The options that were given for another input. They fill in unset options where they apply.
    pub(crate) inherited: ReadOptions,
    pub(crate) build: BuildOptions,
    /// The options that a ready-made snapshot must match, unless it matches `build`.
    pub(crate) required: ExplicitOptions,
    pub(crate) limits: ListLimits,
    pub(crate) mmap: bool,
    /// The directory for a build that does not fit in `memory`.
    pub(crate) spill_dir: Option<SpillDir>,
    pub(crate) is_for_allowlists: bool,
    pub(crate) memory: Arc<Budget>,
    pub(crate) progress: Arc<Progress>,
    pub(crate) platform: Arc<dyn Platform>,
}

pub(super) enum Content {
    /// A list, whose keys have been staged.
    List(Box<Report>),
    ReadyMade(Box<Candidate>),
}

impl Loader {
    /// Loads a set's only input. If sources are tracked, the input is the source `name`.
    pub(crate) async fn load(&self, opened: Opened, name: &str) -> Result<Candidate, LoadError> {
        let (loader, name) = (self.clone(), name.to_owned());
        in_background(&*self.platform, move || loader.load_blocking(opened, &name)).await
    }

    /// Whether compression was asked for explicitly.
    pub(crate) fn wants_compression(&self) -> bool {
        self.required.compress == Some(true)
    }

    /// The spill directory, if there is one and `bytes` would leave `memory` too little room.
    pub(super) fn spill_dir_for(&self, bytes: u64, memory: &Reservation) -> Option<&SpillDir> {
        if spill::is_tight(bytes, memory) { self.spill_dir.as_ref() } else { None }
    }

    fn load_blocking(&self, opened: Opened, name: &str) -> Result<Candidate, LoadError> {
        let started = Instant::now();
        let stamp = opened.stamp.clone();
        let options = self.read.clone().or(self.inherited.clone());
        let mut stager = self.stager(Roster::of_one(name), options.value.is_some());
        let (content, bytes_digest) = self.read_input(opened, &options, 0, &mut stager)?;
        let mut candidate = match content {
            Content::List(report) => self.build(stager, *report, started)?,
            Content::ReadyMade(candidate) => {
                Candidate { read_time: started.elapsed(), ..self.with_source(*candidate, name)? }
            }
        };
        let meta = candidate.contents.meta;
        if self.required.delta.is_some_and(|delta| ![delta, self.build.delta].contains(&meta.delta))
            || self
                .required
                .key_type
                .is_some_and(|kind| ![kind, self.build.key_type].contains(&meta.key_type))
        {
            return Err(LoadError::OtherOptions(meta));
        }
        if candidate.report.is_none() {
            candidate = convert(self, candidate)?;
        }
        candidate.warnings.extend(self.read.unused(candidate.report.as_ref()));
        let report = candidate.report.clone();
        let entries = report.as_ref().map_or(meta.keys, Report::given);
        Ok(Candidate {
            bytes_digest,
            parts: vec![Part { entries, report, stamp, bytes_digest, ..Part::default() }],
            ..candidate
        })
    }

    /// Makes a snapshot the source `name`, if sources are tracked and it has none of its own. An allowlist
    /// is one source, whatever it was built from.
    fn with_source(&self, mut candidate: Candidate, name: &str) -> Result<Candidate, LoadError> {
        let Contents { list: Some(list), exceptions, .. } = &mut candidate.contents else {
            return Ok(candidate);
        };
        if self.is_for_allowlists {
            let exceptions = exceptions.iter_mut().map(|exceptions| &mut exceptions.entries);
            exceptions.chain([&mut *list]).for_each(|entries| entries.labels = None);
        }
        if !self.build.track_sources || list.names().is_some() {
            return Ok(candidate);
        }
        let contents = Contents::from(Snapshot::try_from(candidate.contents)?.of_source(name));
        Ok(Candidate { keys_digest: contents.meta.version.into(), contents, ..candidate })
    }

    pub(super) fn stager(&self, roster: Roster, reads_values: bool) -> Stager {
        let platform = self.platform.clone();
        let builder = Builder::with_draws(Box::new(move || [(); 3].map(|()| platform.random())));
        let builder = builder.joining((reads_values || self.build.track_sources).then_some(labels::join));
        Stager::new(builder, roster, self.build, self.memory.reserve(), self.spill_dir.clone())
    }

    /// Reads one input, which is source number `source`. Returns its content with the digest of its bytes.
    pub(super) fn read_input(
        &self,
        opened: Opened,
        options: &ReadOptions,
        source: usize,
        stager: &mut Stager,
    ) -> Result<(Content, u64), LoadError> {
        let (content, digest) = self.read_content(opened, options, source, stager)?;
        if let (Content::ReadyMade(candidate), Some(widest)) = (&content, options.widest) {
            widest.check_snapshot(&candidate.contents.meta.levels, candidate.contents.meta.key_type)?;
        }
        Ok((content, digest))
    }

    fn read_content(
        &self,
        opened: Opened,
        options: &ReadOptions,
        source: usize,
        stager: &mut Stager,
    ) -> Result<(Content, u64), LoadError> {
        self.progress.start(opened.size);
        if let Body::File(file) = &opened.body
            && let Some(digest) = snapshot_digest(file)
        {
            let mut memory = self.memory.reserve();
            let size = opened.size.unwrap_or(0);
            let is_mapped = self.mmap || self.spill_dir_for(size, &memory).is_some();
            let contents = read_snapshot_file(file, size, is_mapped, &mut memory)?;
            let candidate = Candidate { is_mapped, ..Candidate::ready_made(contents, memory) };
            return Ok((Content::ReadyMade(candidate.into()), digest));
        }
        let meter = Meter::new(self.limits.list_bytes, &self.memory, opened.seekable());
        let mut metered = Metered::new(opened.body.into_reader(), &self.progress);
        let input = Unpacked::new(&mut metered, &meter)?;
        let reader = ListReader {
            options,
            hints: &Hints { is_allowlist: self.is_for_allowlists, ..opened.hints },
            key_type: stager.key_type,
            key_type_is_given: self.required.key_type.is_some() || stager.key_type != KeyType::Text,
            max_key_bytes: self.limits.key_bytes,
        };
        if is_snapshot(input.head()) {
            return Ok((Content::ReadyMade(self.read_snapshot_stream(input)?.into()), metered.digest()));
        }
        self.build.layout.check(stager.key_type).map_err(ListError::invalid)?;
        let has_keys = stager.has_keys();
        let report = stager.stage(|batches| {
            reader.read(input, &mut |entry, role, value| batches.push(entry, role, Mark { source, value }))
        })?;
        if std::mem::replace(&mut stager.key_type, report.key_type) != report.key_type && has_keys {
            return Err(ListError::NeedsDomain.into());
        }
        Ok((Content::List(report.into()), metered.digest()))
    }

    fn read_snapshot_stream(&self, input: Unpacked<'_>) -> Result<Candidate, LoadError> {
        let size = declared_bytes(input.head())?;
        input.meter().admit(size)?;
        let mut memory = self.memory.reserve();
        if let Some(directory) = self.spill_dir_for(size, &memory) {
            // One extra byte is read, to detect a stream that is too long.
            let bytes = directory.keep(input.take(size.saturating_add(1))).map_err(ListError::from)?;
            let contents = Contents::decode(&bytes)?;
            memory.require(contents.held_bytes())?;
            return Ok(Candidate { is_mapped: true, ..Candidate::ready_made(contents, memory) });
        }
        memory.require(size)?;
        let contents = Contents::from_stream(input, size)?;
        memory.require(size + contents.derived_bytes())?;
        Ok(Candidate::ready_made(contents, memory))
    }

    /// Builds what has been staged since `started`.
    pub(super) fn build(
        &self,
        mut stager: Stager,
        mut report: Report,
        started: Instant,
    ) -> Result<Candidate, LoadError> {
        self.progress.enter(Phase::Building);
        let (key_type, time_reading) = (stager.key_type, stager.time_reading);
        let options = BuildOptions { key_type, ..self.build };
        let (roster, is_mapped) = (stager.roster.clone(), stager.staged.is_on_disk());
        let numbering = roster.numbering(options.track_sources);
        let exceptions = stager.exceptions.take().map(|builder| Labelled::build(builder, &numbering));
        let exceptions = exceptions.transpose().map_err(ListError::from)?.map(|(exceptions, _)| exceptions);
        let mut of_exceptions = self.memory.reserve();
        if is_mapped {
            of_exceptions.set(exceptions.as_ref().map_or(0, Labelled::size_bytes));
        }
        let Built { mut snapshot, digest, conflicts, mut memory } =
            stager.build(&numbering, options, &self.progress).map_err(LoadError::from_io)?;
        drop(of_exceptions);
        let mut keys_digest = format!("{:032x}", digest.0);
        if let Some(exceptions) = exceptions {
            keys_digest += &format!("{:032x}", KeyDigest::of(&exceptions.index).0);
            snapshot = snapshot.with_exceptions(Exceptions::new(exceptions, key_type));
        }
        let exceptions = snapshot.exceptions.iter().map(|exceptions| &exceptions.entries);
        for labels in snapshot.list.iter().chain(exceptions).flat_map(|entries| &entries.labels) {
            keys_digest += &format!("{:016x}", labels.summary().digest());
        }
        let conflicts = roster.warnings(&conflicts);
        report.warnings.extend(conflicts.iter().map(|(_, warning)| warning.clone()));
        memory.set(snapshot.held_bytes());
        let mut candidate = Candidate {
            warnings: std::mem::take(&mut report.warnings),
            report: Some(report),
            read_time: time_reading,
            build_time: started.elapsed().saturating_sub(time_reading),
            keys_digest,
            is_mapped,
            conflicts,
            ..Candidate::ready_made(snapshot.into(), memory)
        };
        recode(self, &mut candidate, self.build.compress)?;
        Ok(candidate)
    }
}

/// Reads what is known to be a snapshot of `size` bytes. A mapped file takes none of the budget.
pub(crate) fn read_snapshot_file(
    file: &File,
    size: u64,
    mmap: bool,
    memory: &mut Reservation,
) -> Result<Contents, LoadError> {
    let held = if mmap { 0 } else { size };
    memory.require(held)?;
    let contents = Contents::from_file(file, mmap)?;
    memory.require(held + contents.derived_bytes())?;
    Ok(contents)
}
