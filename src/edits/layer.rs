//! One version of a set's edits.

use std::ops::Range;
use std::sync::Arc;

use super::leaf::{BUCKET_BITS, BUCKETS, Home, Leaf, Packer, SLAB_BYTES, Totals, with_rounding};
use super::rewrite::{self, Cutoff, MOST_IN_LEAF};
use super::{Action, Edit, Records, Time, batch};
use crate::budget::Reservation;
use crate::hash::{Polynomial, mix};
use crate::key::{Candidates, KeyType, Levels, find_covering};
use crate::runs::Run;
use crate::sys::{accelerated, page_bytes};

/// Some consecutive leaves. Grouping them lets a change copy the pointers of a few leaves, and not of all.
pub(super) type Node = Arc<[Leaf]>;

/// Where an entry goes, in a layer of a certain size.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub(super) hasher: Polynomial,
    /// The layer has 2^`bits` leaves. The top bits of an entry's hash choose its leaf.
    pub(super) bits: u32,
}

impl Shape {
    #[inline(always)]
    pub(super) fn hash(&self, entry: &[u8]) -> u64 {
        mix(self.hasher.unreduced(entry))
    }

    #[inline(always)]
    pub(super) fn leaf(&self, hash: u64) -> usize {
        hash.unbounded_shr(64 - self.bits) as usize
    }

    #[inline(always)]
    pub(super) fn bucket(&self, hash: u64) -> usize {
        (hash >> (64 - BUCKET_BITS - self.bits)) as usize % BUCKETS
    }

    /// A node has 2^`node_bits` leaves. A commit copies the root once, but a node for each of its
    /// edits, so a node is kept smaller than the root.
    #[inline(always)]
    pub(super) fn node_bits(&self) -> u32 {
        self.bits / 3
    }
}

/// A layer of edits, with at most one edit for each entry. Clones share their memory.
///
/// A method that makes leaves counts them in its `memory` argument. A leaf stays counted until the
/// last version that holds it is dropped.
#[derive(Clone)]
pub(crate) struct Edits {
    pub(super) nodes: Arc<[Node]>,
    pub(super) shape: Shape,
    pub(super) totals: Totals,
    pub(super) key_type: KeyType,
    /// The levels of every entry in the layer, and perhaps of entries that have since gone.
    pub(super) levels: Levels,
    /// The layer holds no edit that was made in this generation or before.
    pub(super) cleared: u64,
    /// The latest expiry among the expired edits that the layer has dropped.
    pub(super) swept: Time,
}

impl Edits {
    /// An empty layer. `seed` is random.
    pub(crate) fn new(key_type: KeyType, seed: u64) -> Self {
        Self {
            nodes: [[Leaf::empty()].into()].into(),
            shape: Shape { hasher: Polynomial::new(seed), bits: 0 },
            totals: Totals::default(),
            key_type,
            levels: Levels::NONE,
            cleared: 0,
            swept: Time(0),
        }
    }

    /// The totals of the edits in the layer, including expired edits that have not been swept.
    pub(crate) fn totals(&self) -> Totals {
        self.totals
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.totals.edits() == 0
    }

    /// The memory that a copy of the layer takes.
    pub(crate) fn size_bytes(&self) -> u64 {
        let bytes = self.totals.bytes + (Leaf::OVERHEAD_BYTES << self.shape.bits);
        if self.is_empty() { 0 } else { with_rounding(bytes) }
    }

    /// The memory of the layer's nodes, which a change copies even where their leaves stay.
    pub(crate) fn index_bytes(&self) -> u64 {
        (size_of::<Leaf>() << self.shape.bits) as u64
    }

    /// The memory that sorting `records` takes for a moment while they are applied.
    pub(crate) fn sorting_bytes(records: &Records) -> u64 {
        48 * records.len() as u64
    }

    /// The most by which applying `records` makes a layer larger.
    pub(crate) fn growth_bytes(records: &Records) -> u64 {
        with_rounding(records.bytes().len() as u64 + 8 * records.len() as u64)
    }

    /// The most memory that applying `records` edits copies from this version, while a reader still
    /// holds this version.
    pub(crate) fn copied_bytes(&self, records: usize) -> u64 {
        let copies_all = self.would_outgrow(records) || self.is_most(records);
        if copies_all { self.size_bytes() } else { self.run_bytes(records) }
    }

    /// Whether the layer is large enough to keep in slabs.
    pub(crate) fn is_large(&self) -> bool {
        self.totals.bytes >= SLAB_BYTES as u64
    }

    /// Whether a change to `runs` runs might as well rewrite every run.
    pub(super) fn is_most(&self, runs: usize) -> bool {
        runs > self.runs() / 2 || self.run_bytes(runs) > self.size_bytes()
    }

    /// The approximate memory that copies of `runs` runs take, if each is allocated by itself.
    pub(crate) fn run_bytes(&self, runs: usize) -> u64 {
        let rounding = if self.is_large() { page_bytes() as u64 / 2 } else { 0 };
        (self.size_bytes().div_ceil(self.runs() as u64) + rounding) * runs.min(self.runs()) as u64
    }

    /// Whether `count` further edits would have every leaf rewritten.
    pub(crate) fn would_outgrow(&self, count: usize) -> bool {
        self.totals.edits().saturating_add(count as u64) > MOST_IN_LEAF << self.shape.bits
    }

    pub(crate) fn key_type(&self) -> KeyType {
        self.key_type
    }

    pub(crate) fn levels(&self) -> Levels {
        self.levels
    }

    pub(crate) fn cleared(&self) -> u64 {
        self.cleared
    }

    /// The earliest time that the layer can answer for. It has dropped edits that were in force
    /// before this time.
    pub(crate) fn swept(&self) -> Time {
        self.swept
    }

    /// Whether `self` and `other` are clones of one version.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.nodes, &other.nodes)
    }

    /// Whether dropping `other` frees little memory while `self` exists.
    pub(crate) fn shares_most_of(&self, other: &Self) -> bool {
        const FEW_NODES: usize = 256;
        let shared = self.nodes.iter().zip(&*other.nodes).filter(|(own, other)| Arc::ptr_eq(own, other));
        other.nodes.len() - shared.count() <= FEW_NODES && other.runs() <= self.runs()
    }

    /// Whether `self` and `other` share the memory of any run in `runs`.
    pub(crate) fn shares_any(&self, other: &Self, mut runs: Range<usize>) -> bool {
        self.runs() == other.runs() && runs.any(|index| self.leaf(index).shares_records(other.leaf(index)))
    }

    /// The edit of exactly `entry`, whether or not the edit is in force.
    #[inline]
    pub(crate) fn get(&self, entry: &[u8]) -> Option<Edit<'_>> {
        let hash = self.shape.hash(entry);
        let leaf = self.leaf(self.shape.leaf(hash));
        let bucket = self.shape.bucket(hash);
        leaf.may_hold(bucket, hash)
            .then(|| Edit::all(leaf.bucket(bucket)).find(|edit| edit.entry() == entry))?
    }

    #[inline]
    pub(crate) fn get_in_force(&self, entry: &[u8], now: Time) -> Option<Edit<'_>> {
        self.get(entry).filter(|edit| edit.is_in_force(now))
    }

    /// The most specific edit in force that matches every key that `entry` matches.
    pub(crate) fn find_covering(&self, entry: &[u8], now: Time) -> Option<Edit<'_>> {
        find_covering(entry, self.key_type, &self.levels, |entry| self.get_in_force(entry, now))
    }

    /// The most specific edit in force that matches `key`.
    #[inline]
    pub(crate) fn find(&self, key: &[u8], now: Time) -> Option<Edit<'_>> {
        let in_force = |entry: &[u8]| self.get_in_force(entry, now);
        if !self.levels.has_patterns() {
            return in_force(key);
        }
        let mut candidates = Candidates::default();
        candidates.fill(&[key], self.key_type, &self.levels);
        candidates.entries().rev().find_map(in_force)
    }

    /// Calls `found` with the position of each of `keys` that an edit in force matches, and with
    /// the edit. If several edits match a key, the most specific comes last.
    pub(crate) fn find_batch<'a>(
        &'a self,
        keys: &[&[u8]],
        now: Time,
        mut found: impl FnMut(usize, Edit<'a>),
    ) {
        let get_all = |entries: &[&[u8]], found: &mut dyn FnMut(usize, Edit<'a>)| {
            accelerated(
                #[inline(always)]
                || batch::get(self, entries, now, found),
            )
        };
        if !self.levels.has_patterns() {
            return get_all(keys, &mut found);
        }
        let mut candidates = Candidates::default();
        let group = self.levels.group_size(self.key_type);
        for (keys, first) in keys.chunks(group).zip((0..).step_by(group)) {
            candidates.fill(keys, self.key_type, &self.levels);
            let owners: Vec<_> = candidates.owners().collect();
            get_all(&candidates.entries().collect::<Vec<_>>(), &mut |at, edit| {
                found(first + owners[at], edit)
            });
        }
    }

    /// How many runs [`run`](Self::run) divides the edits into.
    pub(crate) fn runs(&self) -> usize {
        1 << self.shape.bits
    }

    /// The edits of one run, whether or not they are in force. A run usually has 100 to 200 edits.
    pub(crate) fn run(&self, index: usize) -> impl Iterator<Item = Edit<'_>> {
        self.leaf(index).edits()
    }

    /// The entries of one run that have an add in force.
    pub(crate) fn added_in_run(&self, index: usize, now: Time) -> Run<'static> {
        let is_added = |edit: &Edit<'_>| edit.action() == Action::Add && edit.is_in_force(now);
        self.run(index).filter(is_added).map(Edit::entry).collect()
    }

    /// The edits in force, in the order of their hashes. A layer with the same seed is built
    /// fastest from this order.
    pub(crate) fn in_force(&self, now: Time) -> impl Iterator<Item = Edit<'_>> {
        (0..self.runs()).flat_map(|index| self.run(index)).filter(move |edit| edit.is_in_force(now))
    }

    /// This layer after applying `records` in order. An edit that `cutoff` ends is dropped, as a
    /// forgotten edit is.
    pub(crate) fn apply(self, records: &[Records], cutoff: Cutoff, memory: &Reservation) -> Self {
        rewrite::apply(self, records, cutoff, false, memory)
    }

    /// Like [`apply`](Self::apply), but rewrites every leaf. The rewrite takes no further memory if
    /// no clone holds the old leaves.
    pub(crate) fn apply_to_all(self, records: &[Records], cutoff: Cutoff, memory: &Reservation) -> Self {
        rewrite::apply(self, records, cutoff, true, memory)
    }

    /// Whether `sweep` or `pack` would change any run in `runs`.
    pub(crate) fn is_untidy(&self, runs: Range<usize>, now: Time) -> bool {
        self.is_loose(runs.clone()) || self.expiring(runs, now).next().is_some()
    }

    fn expiring(&self, runs: Range<usize>, now: Time) -> impl Iterator<Item = usize> {
        runs.filter(move |&index| self.leaf(index).first_expiry() <= now)
    }

    /// Whether enough leaves of `runs` are outside slabs to make packing worthwhile. Each replaced
    /// leaf also leaves its old copy behind in a slab.
    fn is_loose(&self, runs: Range<usize>) -> bool {
        runs.clone().filter(|&index| self.leaf(index).is_loose()).count() > runs.len() / 16
    }

    /// This layer without the expired edits of `runs`. Returns `None` if the runs have no expired edit.
    pub(crate) fn sweep(&self, runs: Range<usize>, now: Time, memory: &Reservation) -> Option<Self> {
        let due: Vec<_> = self.expiring(runs, now).collect();
        (!due.is_empty()).then(|| rewrite::sweep(self.clone(), &due, now, memory))
    }

    /// This layer with `runs` packed into less memory. Returns `None` if few of the runs have
    /// changed since they were last packed.
    pub(crate) fn pack(&self, runs: Range<usize>, memory: &Reservation) -> Option<Self> {
        if !self.is_loose(runs.clone()) {
            return None;
        }
        let mut packer = Packer::new(Home::Slab, memory);
        runs.clone().for_each(|index| packer.push(self.leaf(index).clone()));
        let mut edits = self.clone();
        let nodes = Arc::make_mut(&mut edits.nodes);
        let bits = self.shape.node_bits();
        for (index, leaf) in runs.zip(packer.finish()) {
            Arc::make_mut(&mut nodes[index >> bits])[index % (1 << bits)] = leaf;
        }
        Some(edits)
    }

    #[inline(always)]
    pub(super) fn leaf(&self, index: usize) -> &Leaf {
        let bits = self.shape.node_bits();
        &self.nodes[index >> bits][index & ((1 << bits) - 1)]
    }
}
