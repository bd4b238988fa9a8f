//! From a place to keys: open, decompress, decode, parse, report.
//!
//! A misread list makes an exact table wrong with full confidence. So an ordinary file gives the
//! keys that its owner sees in it. An ambiguous file gives an error, which names the line and the
//! option that would settle the matter.
//!
//! Text streams through every stage. Zip, xlsx and Parquet need a file.

mod condition;
mod error;
mod fetch;
mod format;
mod hints;
mod json_path;
mod options;
mod progress;
mod ranges;
mod reader;
mod report;
mod suggest;
mod suggestion;
#[cfg(test)]
mod tests;
mod unpack;
mod values;
mod warnings;
mod widest;

pub(crate) use error::{ListError, SourceError};
#[cfg(test)]
pub(crate) use fetch::Opening;
pub(crate) use fetch::{
    Body, Credentials, Directory, Fetch, MARKER, Network, Opened, Origin, Pace, S3Location, Source, Stamp,
    blocking_reader, causes, distinct, http_client, names_of, resuming,
};
pub(crate) use format::{
    DELIMITERS, EntryChecks, declared_delimiter, is_named, may_be_defanged, position_of, refanged, trim,
    without_formula,
};
pub(crate) use hints::{Hints, bare_media_type};
pub(crate) use json_path::{JsonPath, Step};
pub(crate) use options::{READ_OPTIONS, ReadOption, ReadOptions, STRICT};
pub(crate) use progress::{Phase, Position, Progress};
pub(crate) use ranges::{Ranges, is_range};
pub(crate) use reader::{Emit, ListReader, Role};
pub(crate) use report::{FIRST_KEYS, Report};
pub(crate) use suggestion::Suggestion;
pub(crate) use unpack::{Meter, Scratch, Seekable, TakeFile, Unpacked, for_each_file};
pub(crate) use values::{Delimiter, Format, OptionValue, ValueKind, parse_switch};
pub(crate) use warnings::Warnings;
pub(crate) use widest::Widest;
