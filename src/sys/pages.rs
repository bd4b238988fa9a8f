//! Blocks of a few pages, for plentiful data that is often replaced.
//!
//! On the heap, such blocks leave gaps as large as themselves, which no budget can count. Here each
//! block is a mapping, so it takes exactly its pages, and gives them back when it is dropped.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use memmap2::MmapMut;

use super::page_bytes;

/// Dropped blocks are kept for reuse, because fresh pages cost more than the copy into them. This many bytes
/// may always be kept. The process's overhead includes them.
const SPARE_BYTES: usize = 2 << 20;
/// Linux allows a process about 65,000 mappings.
const MOST_BLOCKS: usize = 32_000;
const MOST_SPARE_BLOCKS: usize = 16_000;

static POOL: Pool = Pool::new();

struct Pool {
    blocks: Mutex<Blocks>,
    /// The size of the spare blocks. It changes only under the lock.
    spare_bytes: AtomicUsize,
    most_spare_bytes: AtomicUsize,
}

struct Blocks {
    /// The spare blocks, by size.
    spare: BTreeMap<usize, Vec<MmapMut>>,
    spare_count: usize,
    /// The least that has been spare since the last release. Nobody has needed that much.
    idle_bytes: usize,
    in_use: usize,
}

impl Pool {
    const fn new() -> Self {
        Self {
            blocks: Mutex::new(Blocks { spare: BTreeMap::new(), spare_count: 0, idle_bytes: 0, in_use: 0 }),
            spare_bytes: AtomicUsize::new(0),
            most_spare_bytes: AtomicUsize::new(SPARE_BYTES),
        }
    }

    fn blocks(&self) -> MutexGuard<'_, Blocks> {
        self.blocks.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A block of at least `len` bytes. A large block may be up to a 64th too large.
    fn take(&self, len: usize) -> Option<MmapMut> {
        let (size, mut blocks) = (len.next_multiple_of(page_bytes()), self.blocks());
        if let Some(map) = blocks.spare.range_mut(size..=size + size / 64).find_map(|(_, maps)| maps.pop()) {
            (blocks.spare_count, blocks.in_use) = (blocks.spare_count - 1, blocks.in_use + 1);
            let left = self.spare_bytes.fetch_sub(map.len(), Relaxed) - map.len();
            blocks.idle_bytes = blocks.idle_bytes.min(left);
            return Some(map);
        }
        drop(blocks);
        // One call for all of a block's pages costs less than a fault for each page.
        let map = memmap2::MmapOptions::new().len(size).populate().map_anon().ok()?;
        self.blocks().in_use += 1;
        Some(map)
    }

    fn give_back(&self, map: MmapMut) {
        let mut blocks = self.blocks();
        (blocks.spare_count, blocks.in_use) = (blocks.spare_count + 1, blocks.in_use - 1);
        self.spare_bytes.fetch_add(map.len(), Relaxed);
        blocks.spare.entry(map.len()).or_default().push(map);
        self.shrink_to(self.most_spare_bytes.load(Relaxed), blocks);
    }

    fn allow(&self, bytes: usize) {
        let most = bytes.saturating_add(SPARE_BYTES);
        self.most_spare_bytes.store(most, Relaxed);
        if self.spare_bytes.load(Relaxed) > most {
            self.shrink_to(most, self.blocks());
        }
    }

    fn release_idle(&self) {
        let mut blocks = self.blocks();
        let needed = self.spare_bytes.load(Relaxed).saturating_sub(blocks.idle_bytes);
        blocks.idle_bytes = needed;
        self.shrink_to(needed.max(SPARE_BYTES), blocks);
    }

    /// The size that takes the most memory loses a block first, so that no size crowds the others out.
    fn shrink_to(&self, most: usize, mut blocks: MutexGuard<'_, Blocks>) {
        let mut surplus = Vec::new();
        while (self.spare_bytes.load(Relaxed) > most || blocks.spare_count > MOST_SPARE_BLOCKS)
            && let Some((_, maps)) = blocks.spare.iter_mut().max_by_key(|(size, maps)| *size * maps.len())
            && let Some(map) = maps.pop()
        {
            blocks.spare_count -= 1;
            self.spare_bytes.fetch_sub(map.len(), Relaxed);
            surplus.push(map);
        }
        if !surplus.is_empty() {
            blocks.spare.retain(|_, maps| !maps.is_empty());
        }
        // The surplus blocks are unmapped after the lock is released.
        drop(blocks);
    }
}

pub(crate) struct Pages {
    /// The mapping is `None` only while the block is being dropped.
    map: Option<MmapMut>,
    len: usize,
}

impl Pages {
    /// Copies `bytes` into a block. Returns `None` if the process has too many blocks, or the
    /// system has no memory.
    pub(crate) fn copy_of(bytes: &[u8]) -> Option<Self> {
        if POOL.blocks().in_use >= MOST_BLOCKS { None } else { Self::join([bytes].into_iter()) }
    }

    /// Copies `parts` end to end into a block. Returns `None` if they are empty, or the system has no memory.
    pub(crate) fn join<'a>(parts: impl Iterator<Item = &'a [u8]> + Clone) -> Option<Self> {
        let len = std::num::NonZero::new(parts.clone().map(<[u8]>::len).sum())?.get();
        let (mut map, mut start) = (POOL.take(len)?, 0);
        for part in parts {
            map[start..][..part.len()].copy_from_slice(part);
            start += part.len();
        }
        Some(Self { map: Some(map), len })
    }

    pub(crate) fn size_bytes(&self) -> usize {
        self.map.as_ref().map_or(0, |map| map.len())
    }

    /// Lets dropped blocks keep `bytes` more than they always may. Any beyond that are freed now.
    pub(crate) fn allow_spare(bytes: usize) {
        POOL.allow(bytes);
    }

    /// Gives back to the system as many spare bytes as have gone unused since the last call.
    pub(super) fn release_spare() {
        POOL.release_idle();
    }
}

impl AsRef<[u8]> for Pages {
    fn as_ref(&self) -> &[u8] {
        self.map.as_ref().map_or(&[], |map| &map[..self.len])
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        if let Some(map) = self.map.take() {
            POOL.give_back(map);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reused_block_has_only_its_new_bytes() {
        for round in 0..3 {
            let contents: Vec<_> = (1..400).map(|number| vec![number as u8 ^ round; 97 * number]).collect();
            let blocks: Vec<_> = contents.iter().map(|bytes| Pages::copy_of(bytes).unwrap()).collect();
            assert!(blocks.iter().map(Pages::as_ref).eq(contents.iter().map(Vec::as_slice)));
        }
    }

    #[test]
    fn the_spare_blocks_never_pass_their_allowance() {
        let pool = Pool::new();
        let churn = || {
            let maps: Vec<_> = (1..=100).map(|number| pool.take(number << 12).unwrap()).collect();
            let bytes: usize = maps.iter().map(|map| map.len()).sum();
            maps.into_iter().for_each(|map| pool.give_back(map));
            (bytes, pool.spare_bytes.load(Relaxed))
        };
        assert!(churn().1 <= SPARE_BYTES);
        pool.allow(100 << 20);
        let (dropped, kept) = churn();
        assert!(kept >= dropped && churn().1 == kept, "the blocks are kept, and are used again");
        pool.release_idle();
        assert_eq!(pool.spare_bytes.load(Relaxed), kept, "blocks that were just in use stay");
        pool.release_idle();
        assert!(pool.spare_bytes.load(Relaxed) <= SPARE_BYTES);
        churn();
        pool.allow(1 << 20);
        assert!(pool.spare_bytes.load(Relaxed) <= SPARE_BYTES + (1 << 20));
        assert_eq!(pool.blocks().in_use, 0);
    }
}
