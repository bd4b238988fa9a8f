//! From bytes to the files in them, and to text.

mod archive;
mod container;
mod decompress;
mod files;
mod listing;
mod meter;
mod seekable;
mod text;

pub(super) use archive::{Archive, zip_error};
pub(super) use container::Container;
pub(crate) use decompress::Unpacked;
pub(crate) use files::{TakeFile, for_each_file};
pub(super) use meter::Layer;
pub(crate) use meter::{Meter, Scratch};
pub(crate) use seekable::Seekable;
pub(super) use text::{BAD_BYTES, Text};
