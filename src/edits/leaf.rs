//! One leaf of a layer: 64 buckets of records, with a 32-bit Bloom filter for each bucket.
//!
//! The filters lie in the node, apart from the records. So a key that has no edit, which is the
//! usual case, reads one word of a table that is small enough to stay in the cache.

use std::borrow::BorrowMut;
use std::ops::{AddAssign, SubAssign};

use bytes::{Bytes, BytesMut};

use super::{Action, Edit, Time};
use crate::budget::{Reservation, attach};
use crate::sys::{Pages, prefetch, prefetch_for_now};

pub(super) const BUCKET_BITS: u32 = 6;
pub(super) const BUCKETS: usize = 1 << BUCKET_BITS;
/// A leaf's bytes begin with each bucket's offset, and with the offset at which the last bucket ends.
const RECORDS_AT: usize = 4 * (BUCKETS + 1);
/// About the size of a slab. A layer with fewer bytes of records than this is never packed.
pub(super) const SLAB_BYTES: usize = 1 << 20;
/// Leaves that wait for a slab share buffers of this size.
const STAGING_BYTES: usize = 128 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Totals {
    pub(crate) adds: u64,
    pub(crate) removes: u64,
    /// The size of the records alone.
    pub(crate) bytes: u64,
}

impl Totals {
    #[inline]
    pub(crate) fn edits(self) -> u64 {
        self.adds + self.removes
    }
}

impl AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.adds += other.adds;
        self.removes += other.removes;
        self.bytes += other.bytes;
    }
}

impl SubAssign for Totals {
    fn sub_assign(&mut self, other: Self) {
        self.adds -= other.adds;
        self.removes -= other.removes;
        self.bytes -= other.bytes;
    }
}

/// A leaf, whose records are in the order of their hashes.
#[derive(Clone)]
pub(super) struct Leaf {
    filters: [u32; BUCKETS],
    bytes: Bytes,
    adds: u32,
    removes: u32,
    first_expiry: Time,
    is_loose: bool,
}

impl Leaf {
    /// The memory that a leaf takes in addition to its records.
    pub(super) const OVERHEAD_BYTES: u64 = (RECORDS_AT + size_of::<Self>()) as u64;

    pub(super) fn empty() -> Self {
        static OFFSETS: [[u8; 4]; BUCKETS + 1] = [(RECORDS_AT as u32).to_le_bytes(); BUCKETS + 1];
        let bytes = Bytes::from_static(OFFSETS.as_flattened());
        Self { filters: [0; BUCKETS], bytes, adds: 0, removes: 0, first_expiry: Time::NEVER, is_loose: false }
    }

    #[inline(always)]
    pub(super) fn prefetch_filter(&self, bucket: usize) {
        prefetch_for_now(&self.filters, bucket);
    }

    /// Prefetches the pointer to the records, which is in another cache line than most filters.
    #[inline(always)]
    pub(super) fn prefetch_address(&self) {
        prefetch_for_now(std::slice::from_ref(&self.bytes), 0);
    }

    #[inline(always)]
    pub(super) fn prefetch_offset(&self, bucket: usize) {
        prefetch(&self.bytes, 4 * bucket);
    }

    /// Returns false if no entry in `bucket` can have `hash`.
    #[inline(always)]
    pub(super) fn may_hold(&self, bucket: usize, hash: u64) -> bool {
        self.filters[bucket] & signature(hash) == signature(hash)
    }

    #[inline(always)]
    pub(super) fn bucket(&self, bucket: usize) -> &[u8] {
        let offset = |bucket: usize| u32::from_le_bytes(self.bytes.as_chunks().0[bucket]) as usize;
        &self.bytes[offset(bucket)..offset(bucket + 1)]
    }

    pub(super) fn edits(&self) -> impl Iterator<Item = Edit<'_>> {
        Edit::all(&self.bytes[RECORDS_AT..])
    }

    pub(super) fn totals(&self) -> Totals {
        Totals {
            adds: self.adds.into(),
            removes: self.removes.into(),
            bytes: (self.bytes.len() - RECORDS_AT) as u64,
        }
    }

    pub(super) fn first_expiry(&self) -> Time {
        self.first_expiry
    }

    pub(super) fn shares_records(&self, other: &Self) -> bool {
        self.bytes.len() > RECORDS_AT && self.bytes.as_ptr() == other.bytes.as_ptr()
    }

    /// Whether the leaf has records that are not in a slab.
    pub(super) fn is_loose(&self) -> bool {
        self.is_loose
    }
}

/// Where new leaves are put.
///
/// Growing leaves move through the allocator's size classes, which makes the allocator's pages half
/// empty. So only a small layer is on the heap.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Home {
    Heap,
    /// Each leaf has pages of its own.
    Pages,
    /// A [`Packer`] puts each leaf end to end with its neighbours.
    Slab,
}

/// Moves leaves end to end into slabs. A slab is freed when its last leaf is dropped.
pub(super) struct Packer<'a, L> {
    /// Unless the home is `Slab`, the leaves stay where they are.
    home: Home,
    /// The reservation in which each slab is counted.
    memory: &'a Reservation,
    leaves: Vec<L>,
    /// The leaves from this index on wait for a slab. Together they have `waiting_bytes` bytes.
    first_waiting: usize,
    waiting_bytes: usize,
}

impl<'a, L: BorrowMut<Leaf>> Packer<'a, L> {
    pub(super) fn new(home: Home, memory: &'a Reservation) -> Self {
        Self { home, memory, leaves: Vec::new(), first_waiting: 0, waiting_bytes: 0 }
    }

    pub(super) fn len(&self) -> usize {
        self.leaves.len()
    }

    pub(super) fn push(&mut self, leaf: L) {
        self.waiting_bytes += leaf.borrow().bytes.len();
        self.leaves.push(leaf);
        if self.waiting_bytes >= SLAB_BYTES {
            self.fill_slab();
        }
    }

    pub(super) fn finish(mut self) -> Vec<L> {
        self.fill_slab();
        self.leaves
    }

    /// Moves the waiting leaves into a new slab. If the system has no memory for a slab, the leaves
    /// stay where they are.
    fn fill_slab(&mut self) {
        self.waiting_bytes = 0;
        let first = std::mem::replace(&mut self.first_waiting, self.leaves.len());
        let leaves = &mut self.leaves[first..];
        if self.home != Home::Slab {
            return;
        }
        let Some(slab) = Pages::join(leaves.iter().map(|leaf| &*leaf.borrow().bytes)) else { return };
        let mut rest =
            attach(self.memory.take((slab.size_bytes() + leaves.len() * size_of::<Leaf>()) as u64), slab);
        for leaf in leaves.iter_mut().map(L::borrow_mut) {
            leaf.bytes = rest.split_to(leaf.bytes.len());
            leaf.is_loose = false;
        }
    }
}

/// `bytes`, with an eighth for the allocator's rounding.
pub(super) fn with_rounding(bytes: u64) -> u64 {
    bytes + bytes / 8
}

#[inline(always)]
fn signature(hash: u64) -> u32 {
    1 << (hash & 31) | 1 << (hash >> 5 & 31) | 1 << (hash >> 10 & 31)
}

/// Makes leaves one after another, each from its buckets in order.
pub(super) struct LeafBuilder<'a> {
    home: Home,
    /// The reservation in which each leaf is counted.
    memory: &'a Reservation,
    bytes: BytesMut,
    filters: [u32; BUCKETS],
    sizes: [u32; BUCKETS],
}

impl<'a> LeafBuilder<'a> {
    pub(super) fn new(home: Home, memory: &'a Reservation) -> Self {
        Self { home, memory, bytes: BytesMut::zeroed(RECORDS_AT), filters: [0; BUCKETS], sizes: [0; BUCKETS] }
    }

    #[inline]
    pub(super) fn push(&mut self, bucket: usize, hash: u64, edit: Edit<'_>) {
        self.append(bucket, signature(hash), edit.bytes());
    }

    #[inline]
    pub(super) fn copy_bucket(&mut self, bucket: usize, from: &Leaf) {
        self.append(bucket, from.filters[bucket], from.bucket(bucket));
    }

    /// Takes the leaf, and begins the next.
    pub(super) fn finish(&mut self) -> Leaf {
        if self.bytes.len() == RECORDS_AT {
            return Leaf::empty();
        }
        let mut offset = RECORDS_AT as u32;
        for (place, size) in self.bytes.as_chunks_mut().0.iter_mut().zip(self.sizes.into_iter().chain([0])) {
            *place = offset.to_le_bytes();
            offset += size;
        }
        let bytes = self.take_bytes();
        let mut leaf = Leaf { filters: self.filters, bytes, is_loose: true, ..Leaf::empty() };
        for edit in Edit::all(&leaf.bytes[RECORDS_AT..]) {
            leaf.adds += u32::from(edit.action() == Action::Add);
            leaf.removes += u32::from(edit.action() == Action::Remove);
            leaf.first_expiry = leaf.first_expiry.min(edit.expires());
        }
        self.bytes.resize(RECORDS_AT, 0);
        self.filters.fill(0);
        self.sizes.fill(0);
        leaf
    }

    fn take_bytes(&mut self) -> Bytes {
        let on_heap = || Box::<[u8]>::from(&*self.bytes);
        let share = |bytes: u64| self.memory.take(bytes + size_of::<Leaf>() as u64);
        match self.home {
            Home::Heap => attach(share(with_rounding(self.bytes.len() as u64)), on_heap()),
            Home::Pages => match Pages::copy_of(&self.bytes) {
                Some(pages) => attach(share(pages.size_bytes() as u64), pages),
                None => attach(share(2 * self.bytes.len() as u64), on_heap()),
            },
            // The leaf is neither copied nor counted here, since its slab will do both in a moment.
            Home::Slab => {
                let bytes = self.bytes.split().freeze();
                if self.bytes.capacity() < 2 * bytes.len() {
                    self.bytes = BytesMut::with_capacity(STAGING_BYTES);
                }
                bytes
            }
        }
    }

    #[inline(always)]
    fn append(&mut self, bucket: usize, filter: u32, records: &[u8]) {
        self.filters[bucket] |= filter;
        self.sizes[bucket] += records.len() as u32;
        self.bytes.extend_from_slice(records);
    }
}
