//! Lookups over a table's bytes.

use std::sync::Arc;
use std::{fmt, io};

use bytes::Bytes;

use super::fsst::{Scratch, Symbols};
use super::layout::{BUCKET_BYTES, Bucket, HEADER_BYTES, Hashers, Header, Records};
use super::ranks::Ranks;
use super::sparse_index::{COVERED_KEY_BYTES, SparseIndex};
use super::{Recoding, batch};
use crate::le;
use crate::sys::{Backing, Buffer, accelerated, prefetch_for_now, request_pages};

/// An immutable set of byte strings. Clones share their memory.
#[derive(Clone)]
pub struct Table {
    bytes: Bytes,
    buckets: Bytes,
    records: Bytes,
    pub(super) backing: Backing,
    sparse_index: SparseIndex,
    pub(super) ranks: Ranks,
    pub(super) hashers: Hashers,
    header: Header,
    /// The symbols, if the records hold codes.
    pub(super) symbols: Option<Arc<Symbols>>,
    /// The total length of the keys before any coding.
    key_bytes: u64,
    /// The mean length of the keys as they are stored.
    mean_key_bytes: usize,
}

impl Table {
    /// Opens a table, and checks its header. Damage past the header can make answers wrong, but
    /// cannot make a lookup panic.
    pub(crate) fn from_bytes(bytes: Bytes) -> Option<Self> {
        let backing = Backing::of(&bytes);
        let header = Header::read(&backing.read(bytes.get(..HEADER_BYTES)?), bytes.len())?;
        let buckets = bytes.slice(HEADER_BYTES..header.records_at());
        let records = bytes.slice(header.records_at()..);
        Some(Self {
            sparse_index: SparseIndex::new(buckets.as_chunks().0, records.len(), &backing),
            ranks: Ranks::new(Bytes::new()),
            backing,
            bytes,
            buckets,
            records,
            hashers: Hashers::new(header.seeds),
            header,
            symbols: None,
            key_bytes: header.key_bytes as u64,
            mean_key_bytes: header.key_bytes / header.keys.max(1),
        })
    }

    /// Reads the records as codes. `bytes` are what [`symbol_bytes`](Self::symbol_bytes) gave.
    pub(crate) fn with_symbols(self, bytes: &[u8]) -> Option<Self> {
        let [key_bytes] = le::words(bytes).filter(|&[key_bytes]| key_bytes / 8 <= self.key_bytes)?;
        Some(self.coded_by(Symbols::from_bytes(&bytes[8..])?, key_bytes))
    }

    pub(super) fn coded_by(self, symbols: Symbols, key_bytes: u64) -> Self {
        Self { symbols: Some(symbols.into()), key_bytes, ..self }
    }

    pub(crate) fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// The stored form of the symbols that decode [`bytes`](Self::bytes), or `None` if the keys are plain.
    pub(crate) fn symbol_bytes(&self) -> Option<Bytes> {
        Some([&self.key_bytes.to_le_bytes()[..], &self.symbols.as_ref()?.to_bytes()].concat().into())
    }

    /// The same set in less memory, with its keys coded by symbols that are trained on them.
    /// Lookups stay exact, and take a little longer. If coding would save under a tenth, as with
    /// hashes, the result is a clone.
    ///
    /// It runs on rayon's threads, and fails only if the system refuses the memory.
    pub fn compress(&self) -> io::Result<Self> {
        let recoding = if self.is_compressed() { None } else { Recoding::compressing(self) };
        let Some(recoding) = recoding else { return Ok(self.clone()) };
        let output = Buffer::zeroed(recoding.most_bytes)?;
        Ok(recoding.write(output, drop)?.unwrap_or_else(|| self.clone()))
    }

    pub(crate) fn is_compressed(&self) -> bool {
        self.symbols.is_some()
    }

    /// The number of keys.
    pub fn len(&self) -> u64 {
        self.header.keys as u64
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.header.keys == 0
    }

    /// The total length of the keys.
    pub fn key_bytes(&self) -> u64 {
        self.key_bytes
    }

    /// The memory that the table takes, keys included.
    pub fn size_bytes(&self) -> u64 {
        (self.bytes.len() + self.ranks.bytes.len()) as u64 + self.derived_bytes()
    }

    /// The memory that the table takes in addition to its [`bytes`](Self::bytes).
    pub(crate) fn derived_bytes(&self) -> u64 {
        (self.sparse_index.size_bytes() + self.symbols.as_deref().map_or(0, size_of_val)) as u64
    }

    /// Whether the table is in a large mapped file.
    pub(crate) fn is_on_disk(&self) -> bool {
        self.backing.is_file()
    }

    /// Whether `key` is in the set.
    #[inline]
    pub fn contains(&self, key: &[u8]) -> bool {
        match self.backing.paging() {
            None => self.probe(key),
            Some(paging) => paging.answer(&[key], |_| vec![self.probe(key)], |_| {})[0],
        }
    }

    #[inline(always)]
    fn probe(&self, key: &[u8]) -> bool {
        let signature = self.hashers.signature(key);
        let index = self.hashers.bucket(signature, self.buckets().len());
        let bucket = Bucket::read(&self.buckets()[index]);
        self.sparse_index.prefetch_record(&self.records, index);
        let slot = self.hashers.second_level(bucket.function()).hash(signature);
        // This path is kept short, so that the processor can run on into a caller's next lookup
        // during the miss.
        bucket.is_occupied(slot) && self.holds(bucket, slot, key)
    }

    /// Whether each of `keys` is in the set. Faster than a loop on a large table, since the keys'
    /// cache misses overlap.
    pub fn contains_batch<K: AsRef<[u8]>>(&self, keys: &[K]) -> Vec<bool> {
        self.look_up_batch(keys)
    }

    /// The position of each of `keys` that is in the set. The table must be [numbered](Self::numbered).
    pub(crate) fn positions<K: AsRef<[u8]>>(&self, keys: &[K]) -> Vec<Option<u64>> {
        self.look_up_batch(keys)
    }

    fn look_up_batch<K: AsRef<[u8]>, T: batch::Answer>(&self, keys: &[K]) -> Vec<T> {
        let look_up = |keys: &[K]| {
            accelerated(
                #[inline(always)]
                || batch::look_up(self, keys),
            )
        };
        match self.backing.paging() {
            None => look_up(keys),
            Some(paging) => paging.answer(keys, look_up, |keys| self.request_pages(keys)),
        }
    }

    /// Requests the pages of every key's bucket before waiting for any, and then the pages of the
    /// buckets' records.
    fn request_pages<K: AsRef<[u8]>>(&self, keys: &[K]) {
        let buckets = self.buckets();
        let bucket_of = |signature| &buckets[self.hashers.bucket(signature, buckets.len())];
        let signatures: Vec<_> = keys.iter().map(|key| self.hashers.signature(key.as_ref())).collect();
        signatures.iter().for_each(|&signature| request_pages(bucket_of(signature)));
        for signature in signatures {
            let bucket = Bucket::read(bucket_of(signature));
            let slot = self.hashers.second_level(bucket.function()).hash(signature);
            // Where lengths vary, the key may be a little further on than the guess.
            let end = self.guess_key_start(bucket, bucket.rank(slot) + 2).min(self.records.len());
            if bucket.is_occupied(slot)
                && let Some(record) = self.records.get(bucket.offset()..end)
            {
                request_pages(record);
            }
        }
    }

    #[inline]
    fn holds(&self, bucket: Bucket, slot: u64, key: &[u8]) -> bool {
        accelerated(
            #[inline(always)]
            move || {
                let (records, rank) = (self.records(), bucket.rank(slot));
                if self.mean_key_bytes > COVERED_KEY_BYTES {
                    let guess = self.guess_key_start(bucket, rank);
                    prefetch_for_now(records.bytes, guess);
                    prefetch_for_now(records.bytes, guess + key.len());
                }
                let Some(place) = records.locate(bucket, rank) else { return false };
                match &self.symbols {
                    None => records.has_at(place, key),
                    Some(symbols) => records.has_coded_at(place, key, symbols, &mut Scratch::default()),
                }
            },
        )
    }

    /// The approximate offset of a key, so that the key can be fetched along with the lengths that locate it.
    #[inline(always)]
    pub(super) fn guess_key_start(&self, bucket: Bucket, rank: usize) -> usize {
        bucket.offset() + bucket.len() * usize::from(self.header.width == 0) + rank * self.mean_key_bytes
    }

    pub(super) fn header(&self) -> Header {
        self.header
    }

    #[inline(always)]
    pub(super) fn buckets(&self) -> &[[u8; BUCKET_BYTES]] {
        self.buckets.as_chunks().0
    }

    #[inline(always)]
    pub(super) fn records(&self) -> Records<'_> {
        Records { bytes: &self.records, width: self.header.width }
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Table").field("keys", &self.len()).finish_non_exhaustive()
    }
}
