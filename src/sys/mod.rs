//! What the CPU and the kernel offer beyond safe Rust. All of the crate's `unsafe` is here.

#[allow(unsafe_code)]
mod background;
#[allow(unsafe_code)]
mod cpu;
#[allow(unsafe_code)]
mod mapping;
#[allow(unsafe_code)]
mod memory;
mod pages;
#[allow(unsafe_code)]
mod paging;
#[cfg(feature = "service")]
mod platform;
#[cfg(feature = "service")]
#[allow(unsafe_code)]
mod pools;
mod procfs;
mod unwind;

pub(crate) use background::{enter_background, give_way, protect_lookups};
#[cfg(test)]
pub(crate) use cpu::portably;
pub(crate) use cpu::{accelerated, deposit, prefetch, prefetch_for_now, prefetch_later_key};
pub(crate) use mapping::{Backing, held_bytes, map_file};
pub(crate) use memory::Buffer;
pub(crate) use pages::Pages;
pub(crate) use paging::{page_bytes, request_pages};
#[cfg(feature = "service")]
pub(crate) use platform::{Platform, System};
#[cfg(feature = "service")]
pub(crate) use pools::with_threads;
pub(crate) use procfs::{machine_bytes, resident_bytes};
pub(crate) use unwind::catch_quietly;

/// For a mutex whose value is whole between statements, so that a panic elsewhere cannot spoil it.
#[cfg(feature = "service")]
pub(crate) fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
