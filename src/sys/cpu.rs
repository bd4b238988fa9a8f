//! Instruction sets chosen at run time, and cache hints.

/// Runs `work` compiled for POPCNT, BMI2 and AVX2 where the CPU has them, and as it is elsewhere.
///
/// Only code inlined into `work` benefits, so callers mark the closure and what it calls
/// `#[inline(always)]`. Calling the same code without this wrapper is the portable path.
#[inline(always)]
pub(crate) fn accelerated<R>(work: impl FnOnce() -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "popcnt,bmi1,bmi2,avx2")]
        fn with_features<R>(work: impl FnOnce() -> R) -> R {
            work()
        }
        if is_x86_feature_detected!("popcnt")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("avx2")
        {
            // SAFETY: every feature that `with_features` enables was just detected.
            return unsafe { with_features(work) };
        }
    }
    work()
}

/// Starts loading the cache line of `bytes[index]`. An index out of range is harmless.
#[inline(always)]
pub(crate) fn prefetch(bytes: &[u8], index: usize) {
    let address = bytes.as_ptr().wrapping_add(index);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing and never faults, and SSE is part of x86-64.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch reads nothing, never faults and changes no register.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{0}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
}
