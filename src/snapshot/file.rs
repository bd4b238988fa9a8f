//! The container that snapshots, filter files and samples share. docs/formats.md gives each byte.
//!
//! Every byte of a file is either under a checksum or required to be zero.

use std::io::{self, Write};
use std::path::Path;

use bytes::Bytes;
use rayon::prelude::*;
use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use super::{Meta, Version};
use crate::bloom::{Delta, Filter};
use crate::fks::Table;
use crate::key::KeyType;
use crate::le;
use crate::sample::Sample;

/// No text starts this way, and a transfer that mangles line ends or the high bit shows at once.
const MAGIC: [u8; 8] = *b"\x89MBRD\r\n\x1a";
const FORMAT: u32 = 1;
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

#[derive(Debug, thiserror::Error)]
pub(crate) enum SnapshotError {
    #[error("the snapshot is truncated, at {actual} of {expected} bytes: copy or build it again")]
    Truncated { expected: u64, actual: u64 },
    #[error("the snapshot is damaged ({0}): copy or build it again")]
    Damaged(&'static str),
    #[error("the snapshot has the newer format {0}, and this memberd reads format {FORMAT}: upgrade memberd")]
    Newer(u32),
    #[error(
        "this is a sample, which only `memberd estimate` reads: give a key list, a snapshot or a filter file"
    )]
    SampleOnly,
    #[error("the system refused memory for the snapshot ({0})")]
    Memory(io::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Whatever a file holds.
pub(crate) struct Contents {
    pub(crate) meta: Meta,
    pub(crate) table: Option<Table>,
    pub(crate) filter: Option<Filter>,
    pub(crate) sample: Option<Sample>,
}

/// A file as the pieces to write in turn, the large ones shared with the live structures.
#[derive(Clone)]
pub(crate) struct Encoded {
    pub(crate) pieces: Vec<Bytes>,
    pub(crate) size_bytes: u64,
    pub(crate) checksum: u64,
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
        FORMAT => Ok(size),
        newer => Err(SnapshotError::Newer(newer)),
    }
}

impl Contents {
    pub(super) fn encode(&self) -> Encoded {
        let sections = [
            (TABLE, self.table.as_ref().map(Table::bytes)),
            (FILTER, self.filter.as_ref().map(Filter::bytes)),
            (SAMPLE, self.sample.as_ref().map(Sample::bytes)),
        ];
        let sections: Vec<_> =
            sections.into_iter().filter_map(|(kind, bytes)| Some((kind, bytes?.clone()))).collect();
        encode_sections(self.meta, &sections)
    }

    pub(crate) fn decode(file: &Bytes) -> Result<Self, SnapshotError> {
        use SnapshotError::Damaged;
        let (expected, actual) = (declared_bytes(file)?, file.len() as u64);
        if actual < expected {
            return Err(SnapshotError::Truncated { expected, actual });
        }
        let [_, format, _, checksum, version, keys, delta, key_type] =
            le::words(file).ok_or(Damaged("no header"))?;
        let count = (format >> 32) as usize;
        let front = file
            .get(..HEADER_BYTES + count * ENTRY_BYTES)
            .filter(|_| count <= MAX_SECTIONS)
            .ok_or(Damaged("bad section count"))?;
        if header_checksum(front) != checksum {
            return Err(Damaged("the header's checksum does not match"));
        }
        let meta = Meta {
            version: Version(version),
            keys,
            delta: Delta::new(f64::from_bits(delta)).map_err(|_| Damaged("bad false-positive rate"))?,
            key_type: KeyType::from_code(key_type)
                .ok_or(Damaged("unknown key type, perhaps from a newer memberd"))?,
        };
        let mut contents = Self { meta, table: None, filter: None, sample: None };
        let mut end = front.len();
        for [kind, offset, len, checksum] in front[HEADER_BYTES..].chunks(ENTRY_BYTES).filter_map(le::words) {
            let start = end.next_multiple_of(ALIGNMENT);
            let in_place = offset == start as u64 && offset.checked_add(len).is_some_and(|end| end <= actual);
            if !in_place || file[end..start].iter().any(|&byte| byte != 0) {
                return Err(Damaged("bad section layout"));
            }
            end = start + len as usize;
            let section = file.slice(start..end);
            if section_checksum(&section) != checksum {
                return Err(Damaged("a section's checksum does not match"));
            }
            match kind {
                TABLE => {
                    contents.table = Some(
                        Table::from_bytes(section)
                            .filter(|table| table.len() == keys)
                            .ok_or(Damaged("bad table"))?,
                    )
                }
                FILTER => contents.filter = Some(Filter::from_bytes(section).ok_or(Damaged("bad filter"))?),
                SAMPLE => contents.sample = Some(Sample::from_bytes(section).ok_or(Damaged("bad sample"))?),
                // A later release's extra section.
                _ => {}
            }
        }
        if end != file.len() || expected != actual {
            return Err(Damaged("bytes after the last section"));
        }
        Ok(contents)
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
    let format = u64::from(FORMAT) | (sections.len() as u64) << 32;
    let Meta { version, keys, delta, key_type } = meta;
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
    Encoded { pieces, size_bytes: end as u64, checksum }
}

impl Encoded {
    /// Writes the file whole or not at all, and never into one that a server may have mapped.
    pub(crate) fn save(&self, path: &Path) -> io::Result<()> {
        use std::os::unix::fs::PermissionsExt;
        if path.metadata().is_ok_and(|found| !found.is_file()) {
            return self.write_to(&mut std::fs::File::create(path)?);
        }
        let directory =
            path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let mut file =
            tempfile::Builder::new().permissions(PermissionsExt::from_mode(0o666)).tempfile_in(directory)?;
        self.write_to(&mut file)?;
        file.as_file().sync_all()?;
        file.persist(path).map(drop).map_err(|failed| failed.error)
    }

    pub(crate) fn write_to(&self, out: &mut impl Write) -> io::Result<()> {
        self.pieces.iter().try_for_each(|piece| out.write_all(piece))?;
        out.flush()
    }
}

/// Covers the header and the directory, and through the directory's checksums, every section.
pub(super) fn header_checksum(front: &[u8]) -> u64 {
    let mut hasher = Xxh3::new();
    hasher.update(&front[..CHECKSUM_AT]);
    hasher.update(&front[CHECKSUM_AT + 8..]);
    hasher.digest()
}

pub(super) fn section_checksum(bytes: &[u8]) -> u64 {
    let blocks: Vec<[u8; 8]> = bytes
        .par_chunks(BLOCK_BYTES)
        .inspect(|_| crate::sys::give_way())
        .map(|block| xxh3_64(block).to_le_bytes())
        .collect();
    xxh3_64(blocks.as_flattened())
}
