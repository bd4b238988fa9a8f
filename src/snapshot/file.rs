//! The container that snapshots, filter files and samples share. docs/reference/formats.md gives each byte.
//!
//! Every byte of a file is either under a checksum or required to be zero.

use std::collections::BTreeMap;
use std::io;

use bytes::Bytes;
use rayon::prelude::*;
use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use super::{Encoded, Exceptions, Meta, Version};
use crate::bloom::{Delta, Filter};
use crate::fks::Table;
use crate::index::Index;
use crate::key::{KeyType, Levels};
use crate::labels::Labelled;
use crate::le;
use crate::matching::Entries;
use crate::sample::Sample;
use crate::sorted::Sequence;
use crate::sys::{Backing, held_bytes};

/// No text starts this way, and a transfer that mangles line ends or the high bit shows at once.
const MAGIC: [u8; 8] = *b"\x89MBRD\r\n\x1a";
/// The newest format. A file is written in the oldest format that can hold it.
const FORMAT: u32 = 4;
pub(super) const HEADER_BYTES: usize = 64;
pub(super) const ENTRY_BYTES: usize = 32;
const CHECKSUM_AT: usize = 24;
const MAX_SECTIONS: usize = 64;
const ALIGNMENT: usize = 64;
/// Sections are checksummed in blocks, so that threads can share the work.
const BLOCK_BYTES: usize = 1 << 20;

const TABLE: u64 = 1;
const FILTER: u64 = 2;
const SAMPLE: u64 = 3;
/// Marks a section that changes answers, so that a reader which does not know it must refuse the file.
const REQUIRED: u64 = 1 << 63;
const LEVELS: u64 = REQUIRED | 4;
const EXCEPTIONS: u64 = REQUIRED | 5;
const OWN_EXCEPTIONS: u64 = 6;
const SYMBOLS: u64 = REQUIRED | 7;
/// The labels of the list, of all exceptions, and of the list's own exceptions. Each has three sections.
const LABELS: [[u64; 3]; 3] = [
    [REQUIRED | 8, REQUIRED | 9, REQUIRED | 10],
    [REQUIRED | 11, REQUIRED | 12, REQUIRED | 13],
    [REQUIRED | 14, REQUIRED | 15, REQUIRED | 16],
];
/// It stands in place of the table.
const SORTED: u64 = REQUIRED | 17;
/// It stands in place of the filter, and holds the version of the list's keys.
const NO_FILTER: u64 = REQUIRED | 18;

#[derive(Debug, thiserror::Error)]
pub(crate) enum SnapshotError {
    #[error("the snapshot is truncated, at {actual} of {expected} bytes: copy or build it again")]
    Truncated { expected: u64, actual: u64 },
    #[error("the snapshot is damaged ({0}): copy or build it again")]
    Damaged(&'static str),
    #[error(
        "the snapshot has the newer format {0}, and this memberd reads up to format {FORMAT}: upgrade memberd"
    )]
    Newer(u32),
    #[error("the snapshot needs a section of kind {0}, which this memberd does not know: upgrade memberd")]
    UnknownSection(u64),
    #[error(
        "this is a sample, which only `memberd estimate` reads: give a key list, a snapshot or a filter file"
    )]
    SampleOnly,
    #[error("the system refused memory for the snapshot ({0})")]
    Memory(io::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// The structures in a snapshot, a filter file or a sample file.
pub(crate) struct Contents {
    pub(crate) meta: Meta,
    /// The version of the list's keys alone. A sample file does not record the list's version, so the
    /// set's version stands in.
    pub(super) list_version: Version,
    pub(crate) list: Option<Entries>,
    pub(crate) exceptions: Option<Exceptions>,
    pub(crate) filter: Option<Filter>,
    pub(crate) sample: Option<Sample>,
}

/// Whether `head` starts a snapshot, even a damaged one, and so must not be read as a key list.
pub(crate) fn is_snapshot(head: &[u8]) -> bool {
    match head.first_chunk::<8>() {
        Some(start) => start.iter().zip(MAGIC).filter(|&(&found, magic)| found != magic).count() <= 2,
        None => !head.is_empty() && MAGIC.starts_with(head),
    }
}

/// The size that a file's header claims, after the checks that need nothing else.
pub(crate) fn declared_bytes(head: &[u8]) -> Result<u64, SnapshotError> {
    let truncated = SnapshotError::Truncated { expected: HEADER_BYTES as u64, actual: head.len() as u64 };
    let [magic, format, size, ..] = le::words::<8>(head).ok_or(truncated)?;
    match format as u32 {
        _ if magic.to_le_bytes() != MAGIC => Err(SnapshotError::Damaged("wrong magic number")),
        0 => Err(SnapshotError::Damaged("format 0")),
        1..=FORMAT => Ok(size),
        newer => Err(SnapshotError::Newer(newer)),
    }
}

impl Contents {
    pub(super) fn empty(meta: Meta) -> Self {
        Self { meta, list_version: meta.version, list: None, exceptions: None, filter: None, sample: None }
    }

    pub(crate) fn index(&self) -> Option<&Index> {
        self.list.as_ref().map(|list| &list.index)
    }

    /// The memory that the structures take in addition to the file's bytes.
    pub(crate) fn derived_bytes(&self) -> u64 {
        let exceptions = self.exceptions.iter().map(|exceptions| &exceptions.entries);
        self.list.iter().chain(exceptions).map(Entries::derived_bytes).sum()
    }

    /// The memory that the contents hold. Bytes in a large mapped file do not count.
    pub(crate) fn held_bytes(&self) -> u64 {
        self.derived_bytes() + self.sections().iter().map(|(_, bytes)| held_bytes(bytes)).sum::<u64>()
    }

    /// Copies every structure but the list's index to memory of its own, since a loaded file's sections
    /// share one allocation.
    pub(crate) fn detach_from_file(&mut self) -> io::Result<()> {
        self.filter = self.filter.as_ref().map(Filter::detached).transpose()?;
        self.sample = self.sample.as_ref().map(Sample::detached);
        self.list.iter_mut().for_each(|list| list.relabel(Labelled::with_labels_detached));
        if let Some(Exceptions { entries, own }) = &mut self.exceptions {
            let detached = |all: Labelled| {
                let copy = Table::from_bytes(Bytes::copy_from_slice(all.index.bytes()));
                let copy = copy.and_then(|copy| copy.with_ranks(all.index.rank_bytes()));
                Labelled { index: copy.expect("it was read before").into(), ..all }.with_labels_detached()
            };
            entries.relabel(detached);
            *own = own.take().map(detached);
        }
        Ok(())
    }

    pub(super) fn encode(&self) -> Encoded {
        encode_sections(self.meta, &self.sections())
    }

    fn sections(&self) -> Vec<(u64, Bytes)> {
        let levels = Bytes::from(self.meta.levels.to_bytes(self.meta.key_type));
        let exceptions = self.exceptions.as_ref();
        let own = exceptions.and_then(|exceptions| exceptions.own.as_ref());
        let symbols = self.index().and_then(Index::as_table).and_then(Table::symbol_bytes);
        let list_version = Bytes::copy_from_slice(&self.list_version.0.to_le_bytes());
        let is_sorted = self.index().is_some_and(|index| !index.layout().is_table());
        let sections = [
            (if is_sorted { SORTED } else { TABLE }, self.index().map(Index::bytes)),
            (FILTER, self.filter.as_ref().map(Filter::bytes)),
            (SAMPLE, self.sample.as_ref().map(Sample::bytes)),
            (LEVELS, self.meta.levels.has_patterns().then_some(&levels)),
            (EXCEPTIONS, exceptions.map(|exceptions| exceptions.index().bytes())),
            (OWN_EXCEPTIONS, own.map(|own| own.index.bytes())),
            (SYMBOLS, symbols.as_ref()),
            (NO_FILTER, (self.list.is_some() && self.filter.is_none()).then_some(&list_version)),
        ];
        let all_exceptions = exceptions.map(|exceptions| exceptions.entries.labelled());
        let labelled = [self.list.as_ref().map(Entries::labelled), all_exceptions, own.cloned()];
        let labels =
            LABELS.into_iter().zip(labelled).filter_map(|(kinds, table)| Some((kinds, table?.sections()?)));
        let labels = labels.flat_map(|(kinds, sections)| kinds.into_iter().zip(sections));
        sections.into_iter().filter_map(|(kind, bytes)| Some((kind, bytes?.clone()))).chain(labels).collect()
    }

    pub(crate) fn decode(file: &Bytes) -> Result<Self, SnapshotError> {
        use SnapshotError::Damaged;
        let backing = Backing::of(file);
        let head = backing.read(&file[..file.len().min(HEADER_BYTES + MAX_SECTIONS * ENTRY_BYTES)]);
        let (expected, actual) = (declared_bytes(&head)?, file.len() as u64);
        if actual < expected {
            return Err(SnapshotError::Truncated { expected, actual });
        }
        let [_, format, _, checksum, version, keys, delta, key_type] =
            le::words(&head).ok_or(Damaged("no header"))?;
        let count = (format >> 32) as usize;
        let front = head.get(..HEADER_BYTES + count * ENTRY_BYTES).ok_or(Damaged("bad section count"))?;
        if header_checksum(front) != checksum {
            return Err(Damaged("the header's checksum does not match"));
        }
        let meta = Meta {
            version: Version(version),
            keys,
            delta: Delta::new(f64::from_bits(delta)).map_err(|_| Damaged("bad false-positive rate"))?,
            key_type: KeyType::from_code(key_type)
                .ok_or(Damaged("unknown key type, perhaps from a newer memberd"))?,
            levels: Levels::default(),
        };
        let mut sections = Vec::new();
        let mut end = front.len();
        for [kind, offset, len, checksum] in front[HEADER_BYTES..].chunks(ENTRY_BYTES).filter_map(le::words) {
            let start = end.next_multiple_of(ALIGNMENT);
            let in_place = offset == start as u64 && offset.checked_add(len).is_some_and(|end| end <= actual);
            if !in_place || backing.read(&file[end..start]).iter().any(|&byte| byte != 0) {
                return Err(Damaged("bad section layout"));
            }
            end = start + len as usize;
            let section = file.slice(start..end);
            if section_checksum(&section) != checksum {
                return Err(Damaged("a section's checksum does not match"));
            }
            sections.push((kind, section));
        }
        if end != file.len() || expected != actual {
            return Err(Damaged("bytes after the last section"));
        }
        Self::from_sections(meta, sections)
    }

    fn from_sections(meta: Meta, sections: Vec<(u64, Bytes)>) -> Result<Self, SnapshotError> {
        use SnapshotError::Damaged;
        let table = |section| Table::from_bytes(section).map(Index::Table).ok_or(Damaged("bad table"));
        let mut contents = Self::empty(meta);
        let mut list = None;
        let mut exceptions = None;
        let mut own = None;
        let mut labels = BTreeMap::new();
        for (kind, section) in sections {
            match kind {
                TABLE | SORTED if list.is_some() => return Err(Damaged("two tables")),
                TABLE => list = Some(table(section)?),
                SORTED => {
                    let sequence =
                        if meta.key_type.has_patterns() { None } else { Sequence::from_bytes(section) };
                    list = Some(Index::Sorted(sequence.ok_or(Damaged("bad sorted keys"))?));
                }
                NO_FILTER => {
                    let [version] = le::words(&section).ok_or(Damaged("bad list version"))?;
                    contents.list_version = Version(version);
                }
                FILTER => contents.filter = Some(Filter::from_bytes(section).ok_or(Damaged("bad filter"))?),
                SAMPLE => contents.sample = Some(Sample::from_bytes(section).ok_or(Damaged("bad sample"))?),
                LEVELS => {
                    let levels = Levels::from_bytes(&section, meta.key_type);
                    let levels =
                        levels.filter(|levels| levels.has_patterns() && meta.key_type.has_patterns());
                    contents.meta.levels = levels.ok_or(Damaged("bad levels"))?;
                }
                EXCEPTIONS => exceptions = Some(table(section)?),
                OWN_EXCEPTIONS => own = Some(table(section)?),
                SYMBOLS => {
                    let coded = list.and_then(|list: Index| list.as_table()?.clone().with_symbols(&section));
                    list = Some(coded.ok_or(Damaged("bad symbols"))?.into());
                }
                _ if LABELS.as_flattened().contains(&kind) => drop(labels.insert(kind, section)),
                REQUIRED.. => return Err(SnapshotError::UnknownSection(kind - REQUIRED)),
                // An unknown optional section is from a later release, and is skipped.
                _ => {}
            }
        }
        if list.as_ref().is_some_and(|list| list.len() != meta.keys) {
            return Err(Damaged("bad table"));
        }
        let mut with_labels =
            |table: Option<Index>, kinds: [u64; 3]| match (table, kinds.map(|kind| labels.remove(&kind))) {
                (table, [None, None, None]) => Ok(table.map(Labelled::from)),
                (Some(table), [Some(summary), Some(column), Some(ranks)]) => {
                    Labelled::from_sections(table, [summary, column, ranks])
                        .map(Some)
                        .ok_or(Damaged("bad labels"))
                }
                _ => Err(Damaged("bad labels")),
            };
        let list = with_labels(list, LABELS[0])?;
        let exceptions =
            with_labels(exceptions, LABELS[1])?.and_then(|all| Exceptions::new(all, meta.key_type));
        let own = with_labels(own, LABELS[2])?;
        // The header has the version of the whole set. If labels or exceptions are part of that version, or
        // may be because the file is only a filter, the list's version is kept only as the filter's seed.
        let is_list_alone = list.as_ref().is_some_and(|list| list.labels.is_none()) && exceptions.is_none();
        if !is_list_alone && let Some(filter) = &contents.filter {
            contents.list_version = Version(filter.seed());
        }
        Ok(Self {
            list: list.map(|table| Entries::with_levels(table, meta.key_type, contents.meta.levels)),
            exceptions: exceptions.map(|exceptions| Exceptions { own, ..exceptions }),
            ..contents
        })
    }
}

pub(super) fn encode_sections(meta: Meta, sections: &[(u64, Bytes)]) -> Encoded {
    let mut front = vec![0; HEADER_BYTES + sections.len() * ENTRY_BYTES];
    let (mut pieces, mut end) = (Vec::new(), front.len());
    for ((kind, bytes), entry) in sections.iter().zip(front[HEADER_BYTES..].chunks_mut(ENTRY_BYTES)) {
        let start = end.next_multiple_of(ALIGNMENT);
        le::put_words(entry, &[*kind, start as u64, bytes.len() as u64, section_checksum(bytes)]);
        pieces.extend([Bytes::from(vec![0; start - end]), bytes.clone()]);
        end = start + bytes.len();
    }
    let has_required_section = sections.iter().any(|(kind, _)| kind & REQUIRED != 0);
    let needs_format_4 = sections.iter().any(|&(kind, _)| kind >= LABELS[0][0]);
    let format: u32 = match meta.key_type.needs_format_3() {
        _ if needs_format_4 => 4,
        true => 3,
        false if has_required_section => 2,
        false => 1,
    };
    let format = u64::from(format) | (sections.len() as u64) << 32;
    let Meta { version, keys, delta, key_type, .. } = meta;
    le::put_words(
        &mut front,
        &[
            u64::from_le_bytes(MAGIC),
            format,
            end as u64,
            0,
            version.0,
            keys,
            delta.get().to_bits(),
            key_type as u64,
        ],
    );
    let checksum = header_checksum(&front);
    le::put_words(&mut front[CHECKSUM_AT..], &[checksum]);
    pieces.insert(0, front.into());
    Encoded::new(pieces, checksum)
}

/// Covers the header and the directory, and through the directory's checksums, every section.
pub(super) fn header_checksum(front: &[u8]) -> u64 {
    let mut hasher = Xxh3::new();
    hasher.update(&front[..CHECKSUM_AT]);
    hasher.update(&front[CHECKSUM_AT + 8..]);
    hasher.digest()
}

pub(super) fn section_checksum(bytes: &[u8]) -> u64 {
    let backing = Backing::of(bytes);
    let blocks: Vec<[u8; 8]> = bytes
        .par_chunks(BLOCK_BYTES)
        .inspect(|_| crate::sys::give_way())
        .map(|block| xxh3_64(&backing.read(block)).to_le_bytes())
        .collect();
    xxh3_64(blocks.as_flattened())
}
