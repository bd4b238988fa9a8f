//! From a place to keys: open, decompress, decode, parse, report.
//!
//! A misread list makes an exact table wrong with full confidence. So an ordinary file gives the
//! keys its owner sees in it, and an ambiguous one gives an error that names the line and the option
//! that settles it. Every stage streams, and holds at most one key's worth of any line.

mod error;
mod fetch;
mod format;
mod hints;
mod options;
mod progress;
mod unpack;
mod values;

pub(crate) use error::{ListError, SourceError};
#[cfg(test)]
pub(crate) use fetch::Opening;
pub(crate) use fetch::{Body, Fetch, Network, Opened, Origin, S3Location, Stamp, blocking_reader};
pub(crate) use format::{ListReader, Report};
pub(crate) use hints::{Hints, bare_media_type};
pub(crate) use options::{READ_OPTIONS, ReadOption, ReadOptions};
pub(crate) use progress::{Phase, Position, Progress};
pub(crate) use unpack::Unpacked;
pub(crate) use values::{Format, ValueKind, parse_switch};
