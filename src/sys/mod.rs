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
mod platform;
mod procfs;
mod unwind;

pub(crate) use background::{enter_background, give_way, protect_lookups, with_threads};
#[cfg(test)]
pub(crate) use cpu::portably;
pub(crate) use cpu::{accelerated, prefetch, prefetch_for_now, prefetch_later_key};
pub(crate) use mapping::{Backing, held_bytes, map_file};
pub(crate) use memory::Buffer;
pub(crate) use pages::Pages;
pub(crate) use paging::{page_bytes, request_pages};
pub(crate) use platform::{Platform, System};
pub(crate) use procfs::{machine_bytes, resident_bytes};
pub(crate) use unwind::catch_quietly;
