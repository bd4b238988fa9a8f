//! Making the next version of a layer, by rewriting the leaves that change.
//!
//! The old version is consumed. If no reader holds the old version, each old leaf is freed as it is replaced.

use std::sync::Arc;

use rayon::prelude::*;

use super::layer::{Node, Shape};
use super::leaf::{BUCKETS, Home, Leaf, LeafBuilder, Packer, SLAB_BYTES, Totals};
use super::{Action, Edit, Edits, Records, Time};
use crate::budget::Reservation;
use crate::key::Levels;
use crate::sys::{give_way, prefetch_for_now};

/// A layer is divided anew when the mean number of edits in its leaves is outside these bounds.
pub(super) const MOST_IN_LEAF: u64 = 256;
const FEWEST_IN_LEAF: u64 = 32;
/// The highest mean number of edits in a leaf after a layer is divided.
const USUAL_IN_LEAF: u64 = 192;
/// Fewer changes than this number are applied on one thread.
const PARALLEL_CHANGES: usize = 1 << 15;
const PREFETCH_AHEAD: usize = 12;

/// Which edits have ended.
#[derive(Clone, Copy)]
pub(crate) struct Cutoff {
    pub(crate) now: Time,
    /// An edit that was made in this generation or before has ended.
    pub(crate) cleared: u64,
}

#[derive(Clone, Copy)]
struct Hashed<'a> {
    hash: u64,
    edit: Edit<'a>,
}

pub(super) fn apply(
    mut edits: Edits,
    records: &[Records],
    cutoff: Cutoff,
    to_all: bool,
    memory: &Reservation,
) -> Edits {
    let count: usize = records.iter().map(Records::len).sum();
    let mut changes = Vec::with_capacity(count);
    for (index, edit) in records.iter().flat_map(Records::iter).enumerate() {
        if index % 256 == 0 {
            give_way();
        }
        changes.push(Hashed { hash: edits.shape.hash(edit.entry()), edit });
        if edits.key_type.has_patterns() && edit.action() != Action::Forget {
            edits.levels = edits.levels.join(Levels::of_entry(edit.entry(), edits.key_type));
        }
    }
    if !edits.key_type.has_patterns() {
        edits.levels = Levels::default();
    }
    // The sort is stable, so that an entry's edits stay in their order.
    match count < PARALLEL_CHANGES {
        true => changes.sort_by_key(|change| change.hash),
        false => changes.par_sort_by_key(|change| change.hash),
    }
    let most_bytes = edits.totals.bytes + records.iter().map(|part| part.bytes().len() as u64).sum::<u64>();
    if edits.would_outgrow(count) {
        let most = edits.totals.edits() + count as u64;
        edits = divide(edits, most, memory);
    }
    let shape = edits.shape;
    let runs = changes.chunk_by(|one, other| shape.leaf(one.hash) == shape.leaf(other.hash));
    let mut work: Vec<_> = runs.map(|changes| Work { leaf: shape.leaf(changes[0].hash), changes }).collect();
    // Copying only the changed leaves is faster, but keeps their old slabs in memory until they are packed.
    let has_ample_memory = memory.budget().spare() / 8 > edits.size_bytes();
    let is_nearly_all = work.len() >= edits.runs() - edits.runs() / 16;
    let packs = if has_ample_memory { is_nearly_all } else { edits.is_most(work.len()) };
    let rewrites_all = to_all || cutoff.cleared > edits.cleared || packs;
    if rewrites_all {
        let mut every_leaf: Vec<_> = (0..edits.runs()).map(|leaf| Work { leaf, changes: &[] }).collect();
        work.into_iter().for_each(|work| every_leaf[work.leaf].changes = work.changes);
        work = every_leaf;
    }
    rewrite(edits, &work, cutoff, count >= PARALLEL_CHANGES, home(most_bytes, rewrites_all), memory)
}

pub(super) fn sweep(edits: Edits, leaves: &[usize], now: Time, memory: &Reservation) -> Edits {
    let work: Vec<_> = leaves.iter().map(|&leaf| Work { leaf, changes: &[] }).collect();
    let cutoff = Cutoff { now, cleared: edits.cleared };
    let home = home(edits.totals.bytes, false);
    rewrite(edits, &work, cutoff, false, home, memory)
}

/// A leaf to rewrite, and its changes in the order of their hashes.
struct Work<'a> {
    leaf: usize,
    changes: &'a [Hashed<'a>],
}

/// Rewrites the leaves in `work`, which must be sorted by leaf.
fn rewrite(
    mut edits: Edits,
    work: &[Work<'_>],
    cutoff: Cutoff,
    in_parallel: bool,
    home: Home,
    memory: &Reservation,
) -> Edits {
    let shape = edits.shape;
    let clears = cutoff.cleared > edits.cleared;
    edits.cleared = edits.cleared.max(cutoff.cleared);
    let cutoff = Cutoff { cleared: edits.cleared, ..cutoff };
    let node_of = |work: &Work<'_>| work.leaf >> shape.node_bits();
    let mut groups = work.chunk_by(|one, other| node_of(one) == node_of(other)).peekable();
    let nodes = Arc::make_mut(&mut edits.nodes).iter_mut().enumerate();
    let jobs: Vec<_> = nodes
        .filter_map(|(index, node)| Some((node, groups.next_if(|group| node_of(&group[0]) == index)?)))
        .collect();
    let start = || Rewriter::new(shape, cutoff, clears, home, memory);
    let rewriters = match in_parallel {
        true => jobs.into_par_iter().fold(start, Rewriter::with_node).collect(),
        false => vec![jobs.into_iter().fold(start(), Rewriter::with_node)],
    };
    for rewriter in rewriters {
        rewriter.packer.finish();
        edits.totals += rewriter.gained;
        edits.totals -= rewriter.lost;
        edits.swept = edits.swept.max(rewriter.swept);
    }
    let count = edits.totals.edits();
    if count == 0 || shape.bits > 0 && count < FEWEST_IN_LEAF << shape.bits {
        edits = divide(edits, count, memory);
    }
    edits
}

struct Rewriter<'a> {
    shape: Shape,
    cutoff: Cutoff,
    /// `cutoff` clears a later generation than the layer has cleared so far.
    clears: bool,
    builder: LeafBuilder<'a>,
    packer: Packer<'a, &'a mut Leaf>,
    gained: Totals,
    lost: Totals,
    swept: Time,
}

impl<'a> Rewriter<'a> {
    fn new(shape: Shape, cutoff: Cutoff, clears: bool, home: Home, memory: &'a Reservation) -> Self {
        Self {
            shape,
            cutoff,
            clears,
            builder: LeafBuilder::new(home, memory),
            packer: Packer::new(home, memory),
            gained: Totals::default(),
            lost: Totals::default(),
            swept: Time(0),
        }
    }

    fn with_node(mut self, (node, work): (&'a mut Node, &[Work<'_>])) -> Self {
        let size = node.len();
        let mut leaves = Arc::make_mut(node).iter_mut().enumerate();
        for Work { leaf, changes } in work {
            give_way();
            let (_, leaf) =
                leaves.find(|(at, _)| *at == leaf % size).expect("work is in the order of its leaves");
            self.lost += leaf.totals();
            *leaf = self.rewrite_leaf(leaf, changes);
            self.gained += leaf.totals();
            self.packer.push(leaf);
        }
        self
    }

    fn rewrite_leaf(&mut self, old: &Leaf, mut changes: &[Hashed<'_>]) -> Leaf {
        let Self { shape, cutoff, .. } = *self;
        let has_ended = |edit: Edit<'_>| edit.generation() <= cutoff.cleared || !edit.is_in_force(cutoff.now);
        let may_have_ended = self.clears || old.first_expiry() <= cutoff.now;
        let mut merged = Vec::with_capacity(16);
        for bucket in 0..BUCKETS {
            let own = changes.iter().take_while(|change| shape.bucket(change.hash) == bucket).count();
            let held = Edit::all(old.bucket(bucket));
            if own == 0 && !(may_have_ended && held.clone().any(has_ended)) {
                self.builder.copy_bucket(bucket, old);
                continue;
            }
            for ahead in changes.iter().skip(PREFETCH_AHEAD).take(own) {
                prefetch_for_now(ahead.edit.bytes(), 0);
                prefetch_for_now(ahead.edit.bytes(), ahead.edit.bytes().len() - 1);
            }
            merged.clear();
            merged.extend(held.map(|edit| Hashed { hash: shape.hash(edit.entry()), edit }));
            merged.extend_from_slice(&changes[..own]);
            changes = &changes[own..];
            merged.sort_by_key(|change| change.hash);
            for (index, &Hashed { hash, edit }) in merged.iter().enumerate() {
                let mut later = merged[index + 1..].iter().take_while(|later| later.hash == hash);
                if later.any(|later| later.edit.entry() == edit.entry()) {
                    continue;
                }
                if !has_ended(edit) {
                    self.builder.push(bucket, hash, edit);
                } else if edit.expires() <= cutoff.now {
                    self.swept = self.swept.max(edit.expires());
                }
            }
        }
        self.builder.finish()
    }
}

/// The home for the new leaves of a layer with `bytes` of records. Only a rewrite of every leaf is
/// packed, since a leaf that stayed would keep its old slab alive.
fn home(bytes: u64, rewrites_all: bool) -> Home {
    match (bytes >= SLAB_BYTES as u64, rewrites_all) {
        (false, _) => Home::Heap,
        (true, false) => Home::Pages,
        (true, true) => Home::Slab,
    }
}

/// The same edits, in the number of leaves that suits `count` edits.
fn divide(edits: Edits, count: u64, memory: &Reservation) -> Edits {
    let bits = count.div_ceil(USUAL_IN_LEAF).next_power_of_two().ilog2();
    let shape = Shape { bits, ..edits.shape };
    let home = home(edits.totals.bytes, true);
    let mut builder = LeafBuilder::new(home, memory);
    let mut packer = Packer::new(home, memory);
    let old_nodes = edits.nodes.to_vec();
    drop(edits.nodes);
    for node in old_nodes {
        for edit in node.iter().inspect(|_| give_way()).flat_map(Leaf::edits) {
            let hash = shape.hash(edit.entry());
            (packer.len()..shape.leaf(hash)).for_each(|_| packer.push(builder.finish()));
            builder.push(shape.bucket(hash), hash, edit);
        }
    }
    (packer.len()..1 << bits).for_each(|_| packer.push(builder.finish()));
    let leaves = packer.finish();
    let levels = if count == 0 { Levels::NONE } else { edits.levels };
    Edits { nodes: leaves.chunks(1 << shape.node_bits()).map(Node::from).collect(), shape, levels, ..edits }
}
