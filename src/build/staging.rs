//! Feeds a list's keys to its layout's builder, on a second thread where there is a core to spare.

use std::sync::mpsc::sync_channel;
use std::time::{Duration, Instant};
use std::{io, mem};

use super::error::refusal;
use super::roster::Roster;
use super::spill::{self, Chunks, SpillDir, SpillFile};
use crate::bloom::{Shape, build_copies};
use crate::budget::Reservation;
use crate::fks::{BuildError, Builder};
use crate::index::Layout;
use crate::key::KeyType;
use crate::labels::{self, Mark, census_bytes};
use crate::message::{Setting, message};
use crate::snapshot::BuildOptions;
use crate::sorted::{MAX_BATCH_BYTES, Sorter};
use crate::source::{ListError, Role};
use crate::sys::{enter_background, give_way};

const BATCH_BYTES: usize = 128 << 10;
const BATCHES_IN_FLIGHT: usize = 8;
/// A sample has hardly more keys than this.
const SAMPLED_KEYS: u64 = 17_000;
const KEYS_PER_TURN: usize = 1024;
/// The peak memory that a pattern needs beyond a key's: a larger filter, and for a network or a URL an index.
const NAME_PATTERN_BYTES: u64 = 4;
const URL_BYTES: u64 = 8;
const IPV4_NETWORK_BYTES: u64 = 32;
pub(super) const IPV6_NETWORK_BYTES: u64 = 96;

/// Keys end to end, and where each ends. Their labels are laid out likewise, if they have any.
#[derive(Default)]
struct KeyBatch {
    bytes: Vec<u8>,
    ends: Vec<u32>,
    labels: Vec<u8>,
    label_ends: Vec<u32>,
    /// Each exception, with the number of its source.
    exceptions: Vec<(Vec<u8>, usize)>,
}

/// Gathers entries, and delivers them a batch at a time.
pub(super) struct Batches<'a> {
    batch: KeyBatch,
    keeps_labels: bool,
    deliver: &'a mut dyn FnMut(KeyBatch) -> Result<(), ListError>,
    delivering: Duration,
}

impl Batches<'_> {
    #[inline(always)]
    pub(super) fn push(&mut self, entry: &[u8], role: Role, mark: Mark<'_>) -> Result<(), ListError> {
        let batch = &mut self.batch;
        if role == Role::Exception {
            batch.exceptions.push((entry.to_vec(), mark.source));
        } else {
            batch.bytes.extend_from_slice(entry);
            batch.ends.push(batch.bytes.len() as u32);
            if self.keeps_labels {
                mark.write(false, &mut batch.labels);
                batch.label_ends.push(batch.labels.len() as u32);
            }
        }
        let bytes =
            batch.bytes.len() + batch.labels.len() + 4 * batch.ends.len() + 256 * batch.exceptions.len();
        if bytes >= BATCH_BYTES { self.deliver_full_batch() } else { Ok(()) }
    }

    #[inline(never)]
    fn deliver_full_batch(&mut self) -> Result<(), ListError> {
        let KeyBatch { ends, labels, label_ends, .. } = &self.batch;
        let next = KeyBatch {
            bytes: Vec::with_capacity(BATCH_BYTES),
            ends: Vec::with_capacity(ends.len() * 9 / 8),
            labels: Vec::with_capacity(labels.len() * 9 / 8),
            label_ends: Vec::with_capacity(label_ends.len() * 9 / 8),
            exceptions: Vec::new(),
        };
        let before = Instant::now();
        (self.deliver)(mem::replace(&mut self.batch, next))?;
        self.delivering += before.elapsed();
        Ok(())
    }
}

/// The entries that have been read so far.
#[expect(clippy::large_enum_variant, reason = "a load has only one")]
pub(super) enum Staged {
    /// `spilled` has the keys that have left `builder`, once the list is known not to fit.
    Table {
        builder: Builder,
        spilled: Option<Chunks>,
    },
    Sorted(Sorter<SpillFile>),
}

impl Staged {
    /// How many keys are held in memory or have been sorted, and the most memory that they take until they
    /// are built. A table's staged keys turn into it shard by shard, so the two barely overlap.
    fn size(&self) -> (u64, u64) {
        match self {
            Self::Table { builder, .. } => {
                let (keys, bytes) = builder.staged();
                let sample = 2 * bytes / keys.max(1) * keys.min(SAMPLED_KEYS);
                (keys, bytes + bytes / 16 + 2 * keys + 4096 + sample)
            }
            Self::Sorted(sorter) => {
                let sample = 2 * (sorter.width() as u64 + 2) * sorter.keys().min(SAMPLED_KEYS);
                (sorter.keys(), sorter.peak_bytes() + 4096 + sample)
            }
        }
    }

    pub(super) fn is_on_disk(&self) -> bool {
        match self {
            Self::Table { spilled, .. } => spilled.is_some(),
            Self::Sorted(sorter) => sorter.is_on_disk(),
        }
    }

    #[inline(always)]
    fn insert(&mut self, key: &[u8], label: &[u8]) -> Result<(), ListError> {
        match self {
            Self::Table { builder, .. } => Ok(builder.insert_labelled(key, label)?),
            Self::Sorted(sorter) => Ok(sorter.insert(key, label)?),
        }
    }

    fn move_to_disk(&mut self, directory: &SpillDir, memory: &Reservation) -> io::Result<()> {
        match self {
            Self::Table { spilled, .. } => *spilled = Some(Chunks::new(directory, memory)?),
            Self::Sorted(sorter) => {
                let directory = directory.clone();
                sorter.move_to_disk(Box::new(move || directory.file()))?;
            }
        }
        Ok(())
    }
}

/// The keys that have been read so far, with the memory that their build will need.
pub(super) struct Stager {
    pub(super) staged: Staged,
    keeps_labels: bool,
    pub(super) roster: Roster,
    tracks_sources: bool,
    /// The size of the labels that have been staged, counting duplicates.
    label_bytes: u64,
    pub(super) spill_dir: Option<SpillDir>,
    /// The builder is made when the first exception arrives, since few lists have any.
    pub(super) exceptions: Option<Builder>,
    /// Which entries of the current source are also put in `of_source`. `Member` stands for all of them.
    pub(super) sets_aside: Option<Role>,
    pub(super) of_source: Option<Builder>,
    /// The memory of what earlier sources have set aside.
    pub(super) aside_bytes: u64,
    /// The key type that was asked for, until a list implies another.
    pub(super) key_type: KeyType,
    pub(super) memory: Reservation,
    /// The time spent reading. Time spent in the builder, or waiting for the builder, does not count.
    pub(super) time_reading: Duration,
    filter_bytes_per_1024_keys: u64,
    /// The memory that the staged patterns will take in addition to the table.
    pub(super) pattern_bytes: u64,
}

fn read_on_two_threads<T>(
    read: impl FnOnce(&mut Batches<'_>) -> Result<T, ListError>,
    stager: &mut Stager,
) -> Result<(T, Duration), ListError> {
    let keeps_labels = stager.keeps_labels();
    let (sender, batches) = sync_channel(BATCHES_IN_FLIGHT);
    std::thread::scope(|scope| {
        let insert_all = move || {
            enter_background();
            batches.into_iter().try_for_each(|batch| stager.insert(&batch))
        };
        let inserter = (std::thread::Builder::new().name("memberd-stage".into()))
            .spawn_scoped(scope, insert_all)
            .map_err(BuildError::Memory)?;
        let read = read_batches(read, keeps_labels, move |batch| {
            sender.send(batch).map_err(|_| ListError::Memory("the build stopped".into()))
        });
        // If the other thread has stopped, its own error is the one reported.
        inserter.join().expect("the staging thread panicked").and(read)
    })
}

/// Hands the keys that `read` gives to `deliver` in batches. Also returns the time spent outside `deliver`.
fn read_batches<T>(
    read: impl FnOnce(&mut Batches<'_>) -> Result<T, ListError>,
    keeps_labels: bool,
    mut deliver: impl FnMut(KeyBatch) -> Result<(), ListError>,
) -> Result<(T, Duration), ListError> {
    let started = Instant::now();
    let mut batches = Batches {
        batch: KeyBatch::default(),
        keeps_labels,
        deliver: &mut deliver,
        delivering: Duration::ZERO,
    };
    let report = read(&mut batches)?;
    let Batches { batch, delivering, .. } = batches;
    let time_reading = started.elapsed() - delivering;
    deliver(batch)?;
    Ok((report, time_reading))
}

impl Stager {
    /// `builder` must be empty. Whatever the layout, labels are kept if it would keep them.
    pub(super) fn new(
        builder: Builder,
        roster: Roster,
        options: BuildOptions,
        memory: Reservation,
        spill_dir: Option<SpillDir>,
    ) -> Self {
        let BuildOptions { delta, key_type, .. } = options;
        let filters = if options.no_filter { 0 } else { build_copies() as u64 };
        let filter_bytes_per_1024_keys = Shape::for_rate(1024, delta).bits / 8 * filters;
        let join = builder.join();
        let batch_bytes = (memory.available() / 8).clamp(1 << 20, MAX_BATCH_BYTES as u64) as usize;
        Self {
            staged: match options.layout {
                Layout::Table => Staged::Table { builder, spilled: None },
                Layout::Sorted => Staged::Sorted(Sorter::new(join, batch_bytes)),
            },
            keeps_labels: join.is_some(),
            roster,
            tracks_sources: options.track_sources,
            label_bytes: 0,
            spill_dir,
            exceptions: None,
            sets_aside: None,
            of_source: None,
            aside_bytes: 0,
            key_type,
            pattern_bytes: 0,
            memory,
            time_reading: Duration::ZERO,
            filter_bytes_per_1024_keys,
        }
    }

    pub(super) fn has_keys(&self) -> bool {
        self.staged.is_on_disk() || self.staged.size().0 > 0
    }

    pub(super) fn keeps_labels(&self) -> bool {
        self.keeps_labels
    }

    /// Takes every key that `read` gives.
    pub(super) fn stage<T>(
        &mut self,
        read: impl FnOnce(&mut Batches<'_>) -> Result<T, ListError>,
    ) -> Result<T, ListError> {
        let (outcome, time_reading) = if rayon::current_num_threads() >= 2 {
            read_on_two_threads(read, self)
        } else {
            read_batches(read, self.keeps_labels(), |batch| self.insert(&batch))
        }?;
        self.time_reading += time_reading;
        Ok(outcome)
    }

    fn insert(&mut self, batch: &KeyBatch) -> Result<(), ListError> {
        let KeyBatch { bytes, ends, labels, label_ends, exceptions } = batch;
        let (mut start, mut label_start) = (0, 0);
        let mut label_ends = label_ends.iter().map(|&end| end as usize);
        self.label_bytes += (labels.len() + label_ends.len()) as u64;
        for ends in ends.chunks(KEYS_PER_TURN) {
            give_way();
            for end in ends.iter().map(|&end| end as usize) {
                let key = &bytes[mem::replace(&mut start, end)..end];
                self.pattern_bytes += pattern_bytes(key, self.key_type);
                let label = label_ends.next().map(|end| &labels[mem::replace(&mut label_start, end)..end]);
                self.staged.insert(key, label.unwrap_or_default())?;
            }
        }
        for &(ref exception, source) in exceptions {
            let mut label = Vec::new();
            Mark { source, value: None }.write(false, &mut label);
            let new = || Builder::new().joining(self.tracks_sources.then_some(labels::join));
            self.exceptions.get_or_insert_with(new).insert_labelled(exception, &label)?;
        }
        if let Some(role) = self.sets_aside {
            let starts = std::iter::once(&0).chain(ends);
            let members = starts.zip(ends).map(|(&start, &end)| &bytes[start as usize..end as usize]);
            let members = members.take(if role == Role::Member { usize::MAX } else { 0 });
            for entry in members.chain(exceptions.iter().map(|(exception, _)| &exception[..])) {
                self.of_source.get_or_insert_default().insert(entry)?;
            }
        }
        self.reserve()
    }

    /// Takes the memory that the build will need, or moves the keys to disk.
    fn reserve(&mut self) -> Result<(), ListError> {
        let builders = self.exceptions.iter().chain(&self.of_source);
        let exceptions = self.aside_bytes + builders.map(|builder| 2 * builder.staged().1).sum::<u64>();
        if !self.staged.is_on_disk() {
            let bytes = self.bytes_in_memory();
            let is_too_large =
                spill::is_tight(bytes + exceptions, &self.memory) && spill::saves_memory(bytes);
            let spill_dir = if is_too_large { self.spill_dir.as_ref() } else { None };
            let Some(directory) = spill_dir else {
                return self.memory.require(bytes + exceptions).map_err(|error| match error {
                    ListError::Memory(reason) if is_too_large => ListError::Memory(message!(
                        "{}. With {} it is built on disk",
                        reason,
                        Setting::SPILL_DIR
                    )),
                    other => other,
                });
            };
            self.staged.move_to_disk(directory, &self.memory).map_err(refusal)?;
        }
        let bytes = match &mut self.staged {
            Staged::Table { builder, spilled: Some(chunks) } => {
                chunks.drain_if_full(builder).map_err(refusal)?;
                chunks.staging_bytes()
            }
            staged => staged.size().1,
        };
        self.memory.require(bytes + exceptions)
    }

    /// The peak memory of a build that does not spill.
    fn bytes_in_memory(&self) -> u64 {
        let (keys, bytes) = self.staged.size();
        // `pattern_bytes` counts duplicates, which take no lasting memory, so the number of keys caps it.
        let patterns = self.pattern_bytes.min(keys * IPV6_NETWORK_BYTES);
        // Labels are there twice while their column is written.
        let label_bytes = self.label_bytes.min(bytes);
        let labels = if label_bytes > 0 { label_bytes + keys + census_bytes(keys, label_bytes) } else { 0 };
        bytes + patterns + labels + keys * self.filter_bytes_per_1024_keys / 1024
    }
}

#[inline]
fn pattern_bytes(entry: &[u8], key_type: KeyType) -> u64 {
    match (key_type, entry.len()) {
        (KeyType::Ip, 5) => IPV4_NETWORK_BYTES,
        (KeyType::Ip, 17) => IPV6_NETWORK_BYTES,
        (KeyType::Domain | KeyType::Email, _) if matches!(entry, [b'.' | b'*' | b'@', ..]) => {
            NAME_PATTERN_BYTES
        }
        (KeyType::Url, _) => URL_BYTES,
        _ => 0,
    }
}
