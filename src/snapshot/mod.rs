//! One immutable version of a set, in memory and as a file.
//!
//! The file's sections are the structures' own bytes, so saving copies nothing and loading builds
//! nothing.

mod describe;
mod difference;
mod encoded;
mod exceptions;
#[cfg(feature = "service")]
mod export;
mod file;
mod read;
#[cfg(test)]
mod tests;
mod version;

use std::io;

use serde::{Deserialize, Serialize};

pub(crate) use describe::{Description, FilterDescription};
pub(crate) use difference::{Changes, Difference, Shared};
pub(crate) use encoded::Encoded;
pub(crate) use exceptions::Exceptions;
#[cfg(feature = "service")]
pub(crate) use export::{Detail, KeyWriter, Row};
pub(crate) use file::{Contents, SnapshotError, declared_bytes, is_snapshot};
pub(crate) use version::{KeyDigest, Version};

use crate::bloom::{Delta, Filter};
use crate::index::{Index, Layout};
use crate::key::{KeyType, Levels};
use crate::labels::{Labelled, Names};
use crate::matching::Entries;
use crate::message::{Message, Setting};
use crate::runs::KeyRuns;
use crate::sample::Sample;

/// What every file says of its set, whichever structures it holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Meta {
    pub(crate) version: Version,
    /// The number of entries in the list. A pattern counts as one entry.
    pub(crate) keys: u64,
    pub(crate) delta: Delta,
    pub(crate) key_type: KeyType,
    pub(crate) levels: Levels,
}

impl Meta {
    /// Describes the keys of a list, apart from its labels and exceptions.
    pub(crate) fn of(list: &Entries, digest: KeyDigest, options: BuildOptions) -> Self {
        let BuildOptions { delta, key_type, .. } = options;
        let version = Version::new(digest, key_type, delta);
        Self { version, keys: list.index.len(), delta, key_type, levels: list.levels }
    }

    /// Builds the filter. The version must be that of the keys alone.
    pub(crate) fn filter(&self, keys: &impl KeyRuns) -> io::Result<Filter> {
        Filter::of_keys(keys, self.probe_rate(), self.version.seed())
    }

    /// The false-positive rate that each probe of the filter may have, since a query may make several.
    pub(crate) fn probe_rate(&self) -> Delta {
        match self.levels.has_patterns() {
            true => self.delta.shared_by(self.levels.max_candidates(self.key_type)),
            false => self.delta,
        }
    }
}

/// The choices that shape a snapshot.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct BuildOptions {
    pub(crate) delta: Delta,
    pub(crate) key_type: KeyType,
    pub(crate) sample_seed: u64,
    /// Whether to code the keys, if coding saves enough memory.
    pub(crate) compress: bool,
    /// Whether to record which sources hold each entry.
    pub(crate) track_sources: bool,
    pub(crate) layout: Layout,
    pub(crate) no_filter: bool,
}

/// The options that were given explicitly, and not left to their defaults.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ExplicitOptions {
    pub(crate) delta: Option<Delta>,
    pub(crate) key_type: Option<KeyType>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) compress: Option<bool>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) track_sources: Option<bool>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) layout: Option<Layout>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) no_filter: Option<bool>,
}

impl ExplicitOptions {
    /// These options, with those that were left out taken from `fallback`.
    pub(crate) fn or(self, fallback: Self) -> Self {
        Self {
            delta: self.delta.or(fallback.delta),
            key_type: self.key_type.or(fallback.key_type),
            compress: self.compress.or(fallback.compress),
            track_sources: self.track_sources.or(fallback.track_sources),
            layout: self.layout.or(fallback.layout),
            no_filter: self.no_filter.or(fallback.no_filter),
        }
    }

    /// These options, with the default of each that was left out.
    pub(crate) fn or_defaults(self, sample_seed: u64) -> BuildOptions {
        BuildOptions {
            delta: self.delta.unwrap_or_default(),
            key_type: self.key_type.unwrap_or_default(),
            sample_seed,
            compress: self.compress.unwrap_or_default(),
            track_sources: self.track_sources.unwrap_or_default(),
            layout: self.layout.unwrap_or_default(),
            no_filter: self.no_filter.unwrap_or_default(),
        }
    }
}

impl BuildOptions {
    /// If only the filter is to be kept, there must be one, and work on the keys' form would be wasted.
    pub(crate) fn keeping_only_filter(self, is_so: bool) -> Self {
        if is_so { Self { compress: false, track_sources: false, no_filter: false, ..self } } else { self }
    }
}

/// One immutable version of a set. Clones share their memory.
#[derive(Clone)]
pub(crate) struct Snapshot {
    pub(crate) meta: Meta,
    /// The version of the list's keys alone. The version in `meta` also covers labels and exceptions.
    pub(crate) list_version: Version,
    /// Only a set that has its list may go without a filter.
    pub(crate) filter: Option<Filter>,
    /// An approximate-only set holds no keys, so it has no list, no exceptions and no sample.
    pub(crate) list: Option<Entries>,
    pub(crate) exceptions: Option<Exceptions>,
    pub(crate) sample: Option<Sample>,
}

impl Snapshot {
    /// Completes a snapshot around the index of its canonical keys.
    pub(crate) fn build(
        list: impl Into<Labelled>,
        digest: KeyDigest,
        options: BuildOptions,
    ) -> io::Result<Self> {
        let list = Entries::new(list, options.key_type);
        let meta = Meta::of(&list, digest, options);
        let filter = (!options.no_filter).then(|| meta.filter(&list.index)).transpose()?;
        let sample = Sample::of_keys(&list.index, options.sample_seed);
        Ok(Self::of_list(meta, list, filter, sample))
    }

    /// A snapshot with no exceptions, from structures that are already built.
    pub(crate) fn of_list(meta: Meta, list: Entries, filter: Option<Filter>, sample: Sample) -> Self {
        Self {
            meta: Meta { version: meta.version.labelled(list.labels.as_ref()), ..meta },
            list_version: meta.version,
            filter,
            list: Some(list),
            exceptions: None,
            sample: Some(sample),
        }
    }

    /// The same list with other exceptions. Exceptions affect neither the filter nor the sample.
    pub(crate) fn with_exceptions(self, exceptions: Option<Exceptions>) -> Self {
        let mut version =
            self.list_version.labelled(self.list.as_ref().and_then(|list| list.labels.as_ref()));
        if let Some(Exceptions { entries, .. }) = &exceptions {
            version = version.except(KeyDigest::of(&entries.index)).labelled(entries.labels.as_ref());
        }
        Self { meta: Meta { version, ..self.meta }, exceptions, ..self }
    }

    /// The same set, with the labels of `list`, which must have the set's own index.
    pub(crate) fn with_labels_of(mut self, list: Labelled) -> Self {
        if let Some(entries) = &mut self.list {
            entries.relabel(|_| list);
        }
        let exceptions = self.exceptions.take();
        self.with_exceptions(exceptions)
    }

    /// The same set, with all of its entries and exceptions from the one source `name`. It must have no
    /// sources yet.
    pub(crate) fn of_source(mut self, name: &str) -> Self {
        let mut exceptions = self.exceptions.take();
        if let Some(Exceptions { entries, own }) = &mut exceptions {
            entries.relabel(|all| all.of_source(name));
            *own = own.take().map(|own| own.of_source(name));
        }
        self.list.iter_mut().for_each(|list| list.relabel(|list| list.of_source(name)));
        self.with_exceptions(exceptions)
    }

    /// The names of the list's sources, or `None` if they are not tracked.
    #[inline]
    pub(crate) fn names(&self) -> Option<&Names> {
        self.list.as_ref()?.names()
    }

    /// Whether the set has exceptions beyond the list's own.
    pub(crate) fn has_allowlists(&self) -> bool {
        self.exceptions.as_ref().is_some_and(|exceptions| exceptions.own.is_some())
    }

    pub(crate) fn index(&self) -> Option<&Index> {
        self.list.as_ref().map(|list| &list.index)
    }

    pub(crate) fn is_compressed(&self) -> bool {
        self.index().is_some_and(Index::is_compressed)
    }

    /// A set that holds no keys counts as a table.
    pub(crate) fn layout(&self) -> Layout {
        self.index().map(Index::layout).unwrap_or_default()
    }

    /// The notice for someone who asked for compression and got none. The notice implies no fault
    /// in the list.
    pub(crate) fn uncompressed_notice(&self) -> Option<Message> {
        let reason = match self.index() {
            None => "a filter holds no keys",
            Some(index) if index.is_compressed() || index.is_empty() => return None,
            Some(Index::Sorted(_)) => "the sorted layout has a coding of its own",
            Some(_) => "these keys are too few, too random or too long to gain from it, and are stored plain",
        };
        Some(Setting::COMPRESS.has_no_effect(reason))
    }

    /// The filter alone. It is copied to memory of its own, since a loaded file's sections share
    /// one allocation.
    pub(crate) fn without_keys(self) -> io::Result<Self> {
        if self.list.is_none() && self.sample.is_none() {
            return Ok(self);
        }
        let filter = self.filter.as_ref().map_or_else(|| self.new_filter(), Filter::detached)?;
        Ok(self.filter_only(self.meta, filter))
    }

    /// The filter that the set would have been built with. The set must have its list.
    fn new_filter(&self) -> io::Result<Filter> {
        Meta { version: self.list_version, ..self.meta }
            .filter(self.index().ok_or(io::ErrorKind::InvalidInput)?)
    }

    /// An approximate-only snapshot that stands for this snapshot's list.
    pub(crate) fn filter_only(&self, meta: Meta, filter: Filter) -> Self {
        Self {
            meta,
            list_version: self.list_version,
            filter: Some(filter),
            list: None,
            exceptions: None,
            sample: None,
        }
    }

    pub(crate) fn size_bytes(&self) -> u64 {
        let sample = self.sample.as_ref().map_or(0, |sample| sample.bytes().len());
        self.list.as_ref().map_or(0, Entries::size_bytes)
            + self.exceptions.as_ref().map_or(0, Exceptions::size_bytes)
            + (self.filter.as_ref().map_or(0, |filter| filter.bytes().len()) + sample) as u64
    }

    /// The memory that the snapshot holds. Bytes in a large mapped file do not count.
    pub(crate) fn held_bytes(&self) -> u64 {
        Contents::from(self.clone()).held_bytes()
    }

    /// Whether swapping `self` for `other` would change nothing that a client can see.
    pub(crate) fn is_equivalent(&self, other: &Self) -> bool {
        let shape = |snapshot: &Self| {
            let own_exceptions = snapshot.exceptions.as_ref().map(Exceptions::own_digest);
            (
                snapshot.meta,
                snapshot.index().map(|index| (index.layout(), index.is_compressed())),
                snapshot.filter.is_some(),
                snapshot.sample.as_ref().map(Sample::seed),
                own_exceptions,
            )
        };
        shape(self) == shape(other)
    }

    /// The exact difference from `old`. Returns `None` if the versions differ and either snapshot
    /// holds no keys.
    pub(crate) fn difference_from(&self, old: &Self) -> Option<Difference> {
        let shared = match [self, old].map(|snapshot| snapshot.list.as_ref().map(Entries::labelled)) {
            [Some(new), Some(old)] if new.index.len() <= old.index.len() => Shared::of(&new, &old),
            [Some(new), Some(old)] => Shared::of(&old, &new),
            _ if self.meta.version == old.meta.version => return Some(Difference::NONE),
            _ => return None,
        };
        Some(Difference::between(self.meta.keys, old.meta.keys, shared))
    }

    pub(crate) fn to_file(&self) -> Encoded {
        Contents::from(self.clone()).encode()
    }

    pub(crate) fn to_filter_file(&self) -> Encoded {
        Contents { filter: self.filter.clone(), ..Contents::empty(self.meta) }.encode()
    }
}

impl From<Snapshot> for Contents {
    fn from(Snapshot { meta, list_version, filter, list, exceptions, sample }: Snapshot) -> Self {
        Self { meta, list_version, list, exceptions, filter, sample }
    }
}

impl TryFrom<Contents> for Snapshot {
    type Error = SnapshotError;

    fn try_from(contents: Contents) -> Result<Self, SnapshotError> {
        let Contents { meta, list_version, list, exceptions, filter, sample } = contents;
        if filter.is_none() && list.is_none() {
            return Err(SnapshotError::SampleOnly);
        }
        Ok(Self { meta, list_version, filter, list, exceptions, sample })
    }
}

pub(crate) fn sample_file(meta: Meta, sample: Sample) -> Encoded {
    Contents { sample: Some(sample), ..Contents::empty(meta) }.encode()
}
