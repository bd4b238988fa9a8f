//! The binary's allocator: mimalloc for small blocks, and a mapping for each large one.
//!
//! A request is a handful of small allocations, which the system's allocator makes a visible cost. But
//! freed memory must go back to the kernel at once, or the process would pass `--max-memory`. A mapping
//! does so whichever thread frees it, and on Linux grows without a copy.

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::c_void;
use std::ptr::null_mut;

use mimalloc::MiMalloc;

const LARGE_BYTES: usize = 512 << 10;
/// A block that starts at this size is asked for in order to be filled, and so gets huge pages.
#[cfg(target_os = "linux")]
const HUGE_BYTES: usize = 8 << 20;
/// No page is smaller.
const PAGE_BYTES: usize = 4096;

/// `mi_option_purge_delay`, which the bindings do not name.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;

pub(crate) struct Allocator;

/// Has mimalloc give back an empty page at once, and not after a second. Call it before any thread starts.
pub(crate) fn purge_at_once() {
    // SAFETY: it only stores a number, which mimalloc reads afresh each time.
    unsafe { libmimalloc_sys::mi_option_set_default(PURGE_DELAY, 0) }
}

#[inline(always)]
fn is_mapped(size: usize, align: usize) -> bool {
    size > LARGE_BYTES && align <= PAGE_BYTES
}

fn address_or_null(mapping: *mut c_void) -> *mut u8 {
    if mapping == libc::MAP_FAILED { null_mut() } else { mapping.cast() }
}

/// `size` zero bytes, or null.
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

// SAFETY: a block's layout alone says which of the two owns it, and callers pass that layout back.
// A mapping is aligned to a page, and is zeroed.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if is_mapped(layout.size(), layout.align()) {
            return map(layout.size());
        }
        // SAFETY: the caller's promises are passed on.
        unsafe { MiMalloc.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        if is_mapped(layout.size(), layout.align()) {
            return map(layout.size());
        }
        // SAFETY: the caller's promises are passed on.
        unsafe { MiMalloc.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if is_mapped(layout.size(), layout.align()) {
            // SAFETY: the block is a mapping of that size, which the caller has finished with.
            unsafe { libc::munmap(block.cast(), layout.size()) };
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
            #[cfg(target_os = "linux")]
            (true, true) => {
                // SAFETY: the block is a mapping of that size, whose address the caller gives up.
                address_or_null(unsafe {
                    libc::mremap(block.cast(), layout.size(), size, libc::MREMAP_MAYMOVE)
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
    use super::*;

    #[test]
    fn the_option_is_still_the_delay() {
        // SAFETY: it only reads a number.
        assert_eq!(unsafe { libmimalloc_sys::mi_option_get(PURGE_DELAY) }, 1000);
    }

    #[test]
    fn contents_survive_every_change_of_size() {
        let pattern = |size| (0..size).map(|at| (at % 251) as u8);
        let mut bytes = Vec::new();
        for size in [1000, LARGE_BYTES, LARGE_BYTES + 1, 9 * LARGE_BYTES, 2 * LARGE_BYTES + 7, 1000] {
            bytes.reserve_exact(size.saturating_sub(bytes.len()));
            bytes.extend(pattern(size).skip(bytes.len()));
            bytes.truncate(size);
            bytes.shrink_to_fit();
            assert!(bytes.capacity() == size && bytes.iter().copied().eq(pattern(size)));
        }
        assert!(vec![0u8; 2 * LARGE_BYTES].iter().all(|&byte| byte == 0));
        assert!(bytes.try_reserve(1 << 60).is_err());
    }
}
