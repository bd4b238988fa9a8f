//! A union of intervals. The width of a point bounds the time of a search, whatever the number of intervals.
//!
//! Merged intervals are a sorted list of the points at which the answer flips. A point is inside the union if
//! an odd number of flips are at or below it. A radix tree finds the number of such flips. Each node spreads
//! its flips over about as many slots. A slot with more than a few flips has a node of its own. Every level
//! takes at least 3 bits off the span, and real lists need two or three levels.

use rayon::prelude::*;

use crate::sys::{accelerated, give_way, prefetch_for_now};

const MIN_SLOT_BITS: u32 = 4;
/// Marks a slot that holds a node's index. Any other slot holds the number of flips below the slot.
const CHILD: u32 = 1 << 31;
/// How many lookups overlap their cache misses.
const GROUP: usize = 64;

pub(super) trait Point: Copy + Ord + Send + Into<u128> {
    const MAX: Self;
    /// The most flips that a slot may have. A slot's flips are compared without a branch.
    const LEAF: usize;

    fn narrow(wide: u128) -> Self;

    /// Reads a canonical address. Returns `None` for an address of the other family.
    fn from_key(key: &[u8]) -> Option<Self>;

    /// How many steps of 2^`shift` the point lies above `base`.
    fn steps_above(self, base: Self, shift: u32) -> Self;
}

macro_rules! point {
    ($type:ty, $leaf:literal) => {
        impl Point for $type {
            const MAX: Self = Self::MAX;
            const LEAF: usize = $leaf;

            #[inline(always)]
            fn narrow(wide: u128) -> Self {
                wide as Self
            }

            #[inline(always)]
            fn from_key(key: &[u8]) -> Option<Self> {
                key.try_into().ok().map(Self::from_be_bytes)
            }

            #[inline(always)]
            fn steps_above(self, base: Self, shift: u32) -> Self {
                self.saturating_sub(base) >> shift
            }
        }
    };
}
point!(u32, 8);
point!(u128, 4);

#[derive(Clone, Copy)]
struct Node<P> {
    base: P,
    shift: u32,
    first_slot: u32,
    /// The node's last slot, counted from its first slot.
    last_slot: u32,
}

impl<P: Point> Node<P> {
    /// The slot of `point`. A point beyond either end of the node goes to the slot at that end.
    #[inline(always)]
    fn slot(&self, point: P) -> usize {
        let steps = point.steps_above(self.base, self.shift).min(P::narrow(self.last_slot.into()));
        self.first_slot as usize + steps.into() as usize
    }
}

pub(super) struct Intervals<P> {
    /// The flips, followed by [`Point::LEAF`] points of padding.
    flips: Vec<P>,
    /// The first node is the root.
    nodes: Vec<Node<P>>,
    slots: Vec<u32>,
}

impl<P: Point> Intervals<P> {
    /// Indexes `intervals`, each given by its first and last point. Returns `None` if they are too
    /// many for 31-bit indices.
    pub(super) fn new(mut intervals: Vec<(P, P)>) -> Option<Self> {
        intervals.par_sort_unstable();
        let after = |point: P| (point < P::MAX).then(|| P::narrow(point.into() + 1));
        intervals.dedup_by(|next, merged| {
            let touches = after(merged.1).is_none_or(|gap| next.0 <= gap);
            merged.1 = if touches { merged.1.max(next.1) } else { merged.1 };
            touches
        });
        let mut flips = Vec::with_capacity(2 * intervals.len() + P::LEAF);
        flips.extend(intervals.into_iter().flat_map(|(first, last)| [Some(first), after(last)]).flatten());
        let mut tree = Self { flips: Vec::new(), nodes: Vec::new(), slots: Vec::new() };
        tree.add_node(&flips, 0)?;
        tree.nodes.shrink_to_fit();
        tree.slots.shrink_to_fit();
        flips.resize(flips.len() + P::LEAF, P::MAX);
        Some(Self { flips, ..tree })
    }

    /// Adds a node for `flips`, which have `below` other flips before them. Returns the slot value
    /// that points to the node.
    fn add_node(&mut self, flips: &[P], mut below: usize) -> Option<u32> {
        give_way();
        let [base, top] = [flips.first(), flips.last()].map(|end| end.copied().unwrap_or(P::MAX));
        let span_bits = 128 - (top.into() - base.into()).leading_zeros();
        let shift = span_bits.saturating_sub(flips.len().max(1).ilog2().max(MIN_SLOT_BITS));
        let last_slot = top.steps_above(base, shift).into() as u32;
        let node = Node { base, shift, first_slot: index(self.slots.len())?, last_slot };
        let name = CHILD | index(self.nodes.len())?;
        self.nodes.push(node);
        let slots = self.slots.len()..self.slots.len() + last_slot as usize + 1;
        self.slots.resize(slots.end, 0);
        let mut rest = flips;
        for slot in slots {
            let own;
            (own, rest) = rest.split_at(rest.iter().take_while(|&&flip| node.slot(flip) == slot).count());
            self.slots[slot] = if own.len() > P::LEAF { self.add_node(own, below) } else { index(below) }?;
            below += own.len();
        }
        Some(name)
    }

    pub(super) fn size_bytes(&self) -> usize {
        size_of_val(&self.flips[..]) + size_of_val(&self.nodes[..]) + size_of_val(&self.slots[..])
    }

    pub(super) fn hold(&self, point: P) -> bool {
        let mut slot = CHILD;
        while slot >= CHILD {
            slot = self.slots[self.nodes[(slot - CHILD) as usize].slot(point)];
        }
        self.is_inside(point, slot as usize)
    }

    /// Sets the answer for each of `keys` that is an address of this family.
    pub(super) fn answer_batch(&self, keys: &[&[u8]], answers: &mut [bool]) {
        accelerated(
            #[inline(always)]
            || {
                for (keys, answers) in keys.chunks(GROUP).zip(answers.chunks_mut(GROUP)) {
                    self.answer_group(keys, answers);
                }
            },
        );
    }

    /// Takes all the group's lookups down one level at a time.
    #[inline(always)]
    fn answer_group(&self, keys: &[&[u8]], answers: &mut [bool]) {
        let mut points = [P::MAX; GROUP];
        let mut places = [0; GROUP];
        let mut own = [0; GROUP];
        let mut count = 0;
        for (position, key) in keys.iter().enumerate() {
            let Some(point) = P::from_key(key) else { continue };
            points[position] = point;
            places[position] = self.nodes[0].slot(point);
            prefetch_for_now(&self.slots, places[position]);
            own[count] = position;
            count += 1;
        }
        let mut descending = own;
        let mut left = count;
        while left > 0 {
            // Each place changes from a slot's index to a node's index, or to a number of flips.
            for turn in 0..std::mem::take(&mut left) {
                let position = descending[turn];
                let slot = self.slots[places[position]];
                places[position] = (slot & !CHILD) as usize;
                descending[left] = position;
                left += usize::from(slot >= CHILD);
            }
            for &position in &descending[..left] {
                places[position] = self.nodes[places[position]].slot(points[position]);
                prefetch_for_now(&self.slots, places[position]);
            }
        }
        for &position in &own[..count] {
            prefetch_for_now(&self.flips, places[position]);
            prefetch_for_now(&self.flips, places[position] + P::LEAF - 1);
        }
        for &position in &own[..count] {
            answers[position] = self.is_inside(points[position], places[position]);
        }
    }

    /// Whether `point` is inside the union, given `below` flips before its slot. Flips after the
    /// slot's own are above the point, so the slot's number of flips is not needed.
    #[inline(always)]
    fn is_inside(&self, point: P, below: usize) -> bool {
        let passed: usize =
            self.flips[below..][..P::LEAF].iter().map(|&flip| usize::from(flip <= point)).sum();
        (below + passed).min(self.flips.len() - P::LEAF) % 2 == 1
    }
}

fn index(count: usize) -> Option<u32> {
    u32::try_from(count).ok().filter(|&index| index < CHILD)
}
