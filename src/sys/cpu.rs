//! Instruction sets chosen at run time, and cache hints.

/// Runs `work` compiled for POPCNT, LZCNT, BMI2 and AVX2 if the CPU has them, and portably otherwise.
///
/// Only code inlined into `work` benefits, so callers mark the closure and what it calls
/// `#[inline(always)]`. Tests reach the portable path through `portably`.
#[inline(always)]
pub(crate) fn accelerated<R>(work: impl FnOnce() -> R) -> R {
    #[cfg(test)]
    if PORTABLE.get() {
        return work();
    }
    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "popcnt,lzcnt,bmi1,bmi2,avx2")]
        fn with_features<R>(work: impl FnOnce() -> R) -> R {
            work()
        }
        /// The portable path is out of line, to keep its callers short.
        #[cold]
        #[inline(never)]
        fn without_features<R>(work: impl FnOnce() -> R) -> R {
            work()
        }
        static DETECTED: std::sync::LazyLock<bool> = std::sync::LazyLock::new(|| {
            is_x86_feature_detected!("popcnt")
                && is_x86_feature_detected!("lzcnt")
                && is_x86_feature_detected!("bmi1")
                && is_x86_feature_detected!("bmi2")
                && is_x86_feature_detected!("avx2")
        });
        // SAFETY: every feature that `with_features` enables was detected.
        if *DETECTED { unsafe { with_features(work) } } else { without_features(work) }
    }
    #[cfg(not(target_arch = "x86_64"))]
    work()
}

/// The low bits of `bits`, moved to the places of the set bits of `mask`. It is `None` on a CPU that has no
/// fast instruction for that.
#[inline(always)]
pub(crate) fn deposit(bits: u64, mask: u64) -> Option<u64> {
    #[cfg(test)]
    if PORTABLE.get() {
        return None;
    }
    #[cfg(target_arch = "x86_64")]
    {
        // AMD's PDEP took hundreds of cycles before Zen 3, which is also its first core with VAES.
        static IS_FAST: std::sync::LazyLock<bool> =
            std::sync::LazyLock::new(|| is_x86_feature_detected!("bmi2") && is_x86_feature_detected!("vaes"));
        if *IS_FAST {
            // SAFETY: BMI2 was detected.
            return Some(unsafe { std::arch::x86_64::_pdep_u64(bits, mask) });
        }
    }
    let _ = (bits, mask);
    None
}

#[cfg(test)]
thread_local! {
    static PORTABLE: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

/// Runs `work`, and any parallel pass within it, as on a CPU that has none of the instructions above.
#[cfg(test)]
pub(crate) fn portably<R: Send>(work: impl FnOnce() -> R + Send) -> R {
    let pool = rayon::ThreadPoolBuilder::new().start_handler(|_| PORTABLE.set(true));
    pool.build().unwrap().install(work)
}

/// Starts loading the cache line of `items[index]`, for a read that follows at once.
/// An index out of range is harmless.
#[inline(always)]
pub(crate) fn prefetch_for_now<T>(items: &[T], index: usize) {
    hint::<true>(items.as_ptr().wrapping_add(index).cast());
}

/// Starts loading the cache line of `bytes[index]`, for a read that comes after other work. The
/// line goes only as far as the second-level cache, which can wait for more than twice as many
/// lines at once as the first-level cache.
#[inline(always)]
pub(crate) fn prefetch(bytes: &[u8], index: usize) {
    hint::<false>(bytes.as_ptr().wrapping_add(index));
}

/// Prefetches ahead of a pass over `keys` that has reached `index`: a later key, and the reference
/// to a still later key. The processor's own prefetcher stops at each page, and follows no pointer.
#[inline(always)]
pub(crate) fn prefetch_later_key<K: AsRef<[u8]>>(keys: &[K], index: usize) {
    const AHEAD: usize = 48;
    prefetch_for_now(keys, index + 2 * AHEAD);
    if let Some(key) = keys.get(index + AHEAD) {
        prefetch_for_now(key.as_ref(), 0);
    }
}

#[inline(always)]
fn hint<const FIRST_LEVEL: bool>(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing and never faults, and SSE is part of x86-64.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _MM_HINT_T1, _mm_prefetch};
        if FIRST_LEVEL {
            _mm_prefetch(address.cast(), _MM_HINT_T0);
        } else {
            _mm_prefetch(address.cast(), _MM_HINT_T1);
        }
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch reads nothing, never faults and changes no register.
    unsafe {
        if FIRST_LEVEL {
            std::arch::asm!("prfm pldl1keep, [{0}]", in(reg) address, options(nostack, readonly, preserves_flags));
        } else {
            std::arch::asm!("prfm pldl2keep, [{0}]", in(reg) address, options(nostack, readonly, preserves_flags));
        }
    }
    let _ = address;
}
