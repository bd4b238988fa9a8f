//! Blocks of a few pages, for plentiful data that is often replaced.
//!
//! On the heap, such blocks leave gaps as large as themselves, which no budget can count. Here each
//! block is a mapping, so it takes exactly its pages, and gives them back when it is dropped.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use memmap2::MmapMut;

use super::page_bytes;

/// Dropped blocks are kept for reuse up to this size in all, which saves most calls to the kernel.
const SPARE_BYTES: usize = 2 << 20;
/// Linux allows a process about 65,000 mappings.
const MOST_BLOCKS: usize = 32_000;

static POOL: Mutex<Pool> = Mutex::new(Pool { spare: BTreeMap::new(), spare_bytes: 0, in_use: 0 });

struct Pool {
    /// The spare blocks, by size.
    spare: BTreeMap<usize, Vec<MmapMut>>,
    spare_bytes: usize,
    in_use: usize,
}

fn pool() -> MutexGuard<'static, Pool> {
    POOL.lock().unwrap_or_else(PoisonError::into_inner)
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
        let size = bytes.len().next_multiple_of(page_bytes());
        let mut map = take_spare(size).or_else(|| map_new(size))?;
        map[..bytes.len()].copy_from_slice(bytes);
        pool().in_use += 1;
        Some(Self { map: Some(map), len: bytes.len() })
    }

    pub(crate) fn size_bytes(&self) -> usize {
        self.len.next_multiple_of(page_bytes())
    }
}

fn take_spare(size: usize) -> Option<MmapMut> {
    let mut pool = pool();
    let map = pool.spare.get_mut(&size)?.pop()?;
    pool.spare_bytes -= size;
    Some(map)
}

fn map_new(size: usize) -> Option<MmapMut> {
    if pool().in_use >= MOST_BLOCKS {
        return None;
    }
    // One call for all of a block's pages costs less than a fault for each page.
    memmap2::MmapOptions::new().len(size).populate().map_anon().ok()
}

impl AsRef<[u8]> for Pages {
    fn as_ref(&self) -> &[u8] {
        self.map.as_ref().map_or(&[], |map| &map[..self.len])
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        let Some(map) = self.map.take() else { return };
        let mut pool = pool();
        pool.in_use -= 1;
        // Blocks grow, so a full pool gives up one of its smallest blocks, which is the least
        // likely to be wanted.
        pool.spare_bytes += map.len();
        pool.spare.entry(map.len()).or_default().push(map);
        let mut surplus = Vec::new();
        while pool.spare_bytes > SPARE_BYTES
            && let Some(map) = pool.spare.values_mut().find_map(Vec::pop)
        {
            pool.spare_bytes -= map.len();
            surplus.push(map);
        }
        // The surplus blocks are unmapped after the lock is released.
        drop(pool);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reused_block_has_only_its_new_bytes_and_few_are_kept() {
        for round in 0..3 {
            let contents: Vec<_> = (1..400).map(|number| vec![number as u8 ^ round; 97 * number]).collect();
            let blocks: Vec<_> = contents.iter().map(|bytes| Pages::copy_of(bytes).unwrap()).collect();
            assert!(blocks.iter().map(Pages::as_ref).eq(contents.iter().map(Vec::as_slice)));
            drop(blocks);
            assert!(pool().spare_bytes <= SPARE_BYTES);
        }
    }
}
