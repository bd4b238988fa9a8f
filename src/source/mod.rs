//! From a place to keys: open, decompress, decode, parse, report.
//!
//! A misread list makes an exact table wrong with full confidence. So an ordinary file gives the
//! keys its owner sees in it, and an ambiguous one gives an error that names the line and the option
//! that settles it. Every stage streams, and holds at most one key's worth of any line.

mod error;
mod fetch;
mod format;
mod options;
mod progress;
mod unpack;

pub(crate) use error::{ListError, SourceError};
pub(crate) use fetch::{Body, Network, Opened, Origin, S3Location, Stamp, blocking_reader};
pub(crate) use format::{ListReader, Report};
pub(crate) use options::{Delimiter, Encoding, Format, Hints, ReadOptions, bare_media_type};
pub(crate) use progress::{Phase, Position, Progress};
pub(crate) use unpack::Unpacked;
