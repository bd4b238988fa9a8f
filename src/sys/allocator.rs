//! The binary's allocator: mimalloc for small blocks, and a mapping for each large one.
//!
//! A request is a handful of small allocations, which the system's allocator makes a visible cost. But
//! freed memory must go back to the kernel at once, or the process would pass `--max-memory`. A mapping
//! does so whichever thread frees it, and on Linux grows without a copy.
//!
//! Batches and builds take and free the same few mappings again and again. So the last of those that were
//! freed are kept, in one small pool for all threads.

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::c_void;
use std::ptr::null_mut;
use std::sync::{Mutex, MutexGuard, PoisonError};

use mimalloc::MiMalloc;

/// For larger blocks, mimalloc keeps a page of 4 MiB for each size in each thread.
const LARGE_BYTES: usize = 64 << 10;
/// A mapping larger than this size is never pooled.
const POOLED_BYTES: usize = 512 << 10;
const POOL_BYTES: usize = 4 << 20;
/// A block that starts at this size is usually about to be filled, so it gets huge pages.
#[cfg(target_os = "linux")]
const HUGE_BYTES: usize = 8 << 20;
/// The smallest page size of any supported system.
const PAGE_BYTES: usize = 4096;

/// `mi_option_purge_delay`, which the bindings do not name.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;

pub(crate) struct Allocator;

static POOL: Mutex<Pool> = Mutex::new(Pool::EMPTY);

/// A mapping that has been freed.
#[derive(Clone, Copy)]
struct Spare {
    start: *mut u8,
    size: usize,
}

// SAFETY: nothing else points to the mapping, and the mapping belongs to no thread.
unsafe impl Send for Spare {}

/// Freed mappings that are kept for reuse. The pool itself never allocates.
struct Pool {
    /// The first `count` spares are in use, with the oldest first.
    spares: [Spare; POOL_BYTES / LARGE_BYTES],
    count: usize,
    bytes: usize,
}

impl Pool {
    const EMPTY: Self = Self { spares: [Spare { start: null_mut(), size: 0 }; _], count: 0, bytes: 0 };

    fn take(&mut self, size: usize) -> Option<Spare> {
        let newest = self.spares[..self.count].iter().rposition(|spare| spare.size == size)?;
        Some(self.remove(newest))
    }

    /// Adds `spare` to the pool. If there is no room, removes the oldest spare instead and returns it.
    fn put(&mut self, spare: Spare) -> Result<(), Spare> {
        if self.bytes + spare.size > POOL_BYTES {
            return Err(self.remove(0));
        }
        self.spares[self.count] = spare;
        self.count += 1;
        self.bytes += spare.size;
        Ok(())
    }

    fn remove(&mut self, index: usize) -> Spare {
        let spare = self.spares[index];
        self.spares.copy_within(index + 1..self.count, index);
        self.count -= 1;
        self.bytes -= spare.size;
        spare
    }
}

fn pool() -> MutexGuard<'static, Pool> {
    POOL.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Has mimalloc give back an empty page at once, and not after a second. Call it before any thread starts.
pub(crate) fn purge_at_once() {
    // SAFETY: the call only stores a number, which mimalloc reads afresh each time.
    unsafe { libmimalloc_sys::mi_option_set_default(PURGE_DELAY, 0) }
}

#[inline(always)]
fn is_mapped(size: usize, align: usize) -> bool {
    size > LARGE_BYTES && align <= PAGE_BYTES
}

/// The length of the mapping for a block. Pooled mappings have four lengths for each power of two.
fn mapping_size(size: usize) -> usize {
    if size > POOLED_BYTES { size } else { size.next_multiple_of(size.next_power_of_two() / 8) }
}

fn address_or_null(mapping: *mut c_void) -> *mut u8 {
    if mapping == libc::MAP_FAILED { null_mut() } else { mapping.cast() }
}

/// Maps `size` zero bytes. Returns null if the kernel refuses.
#[cold]
fn map(size: usize) -> *mut u8 {
    let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: the kernel chooses the address, so no other memory is touched.
    let mapping = unsafe { libc::mmap(null_mut(), size, access, kind, -1, 0) };
    #[cfg(target_os = "linux")]
    if mapping != libc::MAP_FAILED {
        // On huge pages, a growing block's unused capacity would become resident.
        let advice = if size >= HUGE_BYTES { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE };
        // SAFETY: the range is the new mapping, and this advice changes none of its bytes.
        unsafe { libc::madvise(mapping, size, advice) };
    }
    address_or_null(mapping)
}

#[cold]
fn reuse_or_map(size: usize, zeroed: bool) -> *mut u8 {
    let length = mapping_size(size);
    let spare = if length <= POOLED_BYTES { pool().take(length) } else { None };
    let Some(spare) = spare else { return map(length) };
    if zeroed {
        // SAFETY: the mapping has at least `size` bytes, and has left the pool.
        unsafe { spare.start.write_bytes(0, size) };
    }
    spare.start
}

/// # Safety
///
/// `start` is a mapping of `size` bytes, which the caller has finished with.
#[cold]
unsafe fn keep_or_unmap(start: *mut u8, size: usize) {
    // SAFETY: `unmap` is given only the caller's mapping, or a mapping that has left the pool.
    let unmap = |spare: Spare| unsafe { libc::munmap(spare.start.cast(), spare.size) };
    let spare = Spare { start, size };
    if size > POOLED_BYTES {
        unmap(spare);
        return;
    }
    loop {
        let Err(oldest) = pool().put(spare) else { return };
        unmap(oldest);
    }
}

// SAFETY: a block's layout alone says whether the block is a mapping or mimalloc's, and callers
// pass that layout back. A mapping is aligned to a page. A new mapping is zeroed, and
// `reuse_or_map` clears a used mapping on request.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if is_mapped(layout.size(), layout.align()) {
            return reuse_or_map(layout.size(), false);
        }
        // SAFETY: the caller's promises are passed on.
        unsafe { MiMalloc.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        if is_mapped(layout.size(), layout.align()) {
            return reuse_or_map(layout.size(), true);
        }
        // SAFETY: the caller's promises are passed on.
        unsafe { MiMalloc.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if is_mapped(layout.size(), layout.align()) {
            // SAFETY: the block is a mapping of the size given, which the caller has finished with.
            unsafe { keep_or_unmap(block, mapping_size(layout.size())) };
        } else {
            // SAFETY: the block is mimalloc's.
            unsafe { MiMalloc.dealloc(block, layout) }
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        match (is_mapped(layout.size(), layout.align()), is_mapped(size, layout.align())) {
            // SAFETY: the block is mimalloc's.
            (false, false) => unsafe { MiMalloc.realloc(block, layout, size) },
            (true, true) if mapping_size(size) == mapping_size(layout.size()) => block,
            #[cfg(target_os = "linux")]
            (true, true) if size > POOLED_BYTES => {
                // SAFETY: the block is a mapping of the old size given, whose address the caller gives up.
                address_or_null(unsafe {
                    libc::mremap(block.cast(), mapping_size(layout.size()), size, libc::MREMAP_MAYMOVE)
                })
            }
            // SAFETY: the caller promises a valid layout of `size`. The two blocks are apart, and each
            // is at least as long as the copy.
            _ => unsafe {
                let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
                if !moved.is_null() {
                    moved.copy_from_nonoverlapping(block, size.min(layout.size()));
                    self.dealloc(block, layout);
                }
                moved
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use std::hint::black_box;

    use super::*;

    #[test]
    fn the_option_is_still_the_delay() {
        // SAFETY: the call only reads a number.
        assert_eq!(unsafe { libmimalloc_sys::mi_option_get(PURGE_DELAY) }, 1000);
    }

    #[test]
    fn contents_survive_every_change_of_size() {
        let pattern = |size| (0..size).map(|at| (at % 251) as u8);
        let mut bytes = Vec::new();
        let growing =
            [1000, LARGE_BYTES, LARGE_BYTES + 1, LARGE_BYTES + 2, POOLED_BYTES - 1, 9 * POOLED_BYTES];
        for size in growing.into_iter().chain([POOLED_BYTES + 7, 2 * LARGE_BYTES + 7, 1000]) {
            bytes.reserve_exact(size.saturating_sub(bytes.len()));
            bytes.extend(pattern(size).skip(bytes.len()));
            bytes.truncate(size);
            bytes.shrink_to_fit();
            assert!(bytes.capacity() == size && bytes.iter().copied().eq(pattern(size)));
        }
        assert!(bytes.try_reserve(1 << 60).is_err());
    }

    #[test]
    fn threads_share_a_small_pool_and_never_a_block() {
        let churn = |mark: u8| {
            for size in (LARGE_BYTES..2 * POOLED_BYTES).step_by(5003) {
                let blocks = [vec![mark; size], vec![!mark; size]];
                // The pool hands out the newest block first, so the vector of zeros gets a used block.
                drop(black_box(vec![mark; size]));
                assert!(black_box(vec![0u8; size]).iter().all(|&byte| byte == 0));
                assert!(blocks[0].iter().all(|&byte| byte == mark));
                assert!(blocks[1].iter().all(|&byte| byte == !mark));
            }
        };
        std::thread::scope(|scope| (1..5).for_each(|mark| drop(scope.spawn(move || churn(mark)))));
        let (spares, count) = {
            let pool = pool();
            (pool.spares, pool.count)
        };
        assert!((1..=POOL_BYTES).contains(&spares[..count].iter().map(|spare| spare.size).sum()));
    }
}
