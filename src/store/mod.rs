//! Objects in a bucket or a directory, and their copies in a local cache. Nothing here decides anything.
//!
//! Each upload of a snapshot, or of edits, has a name of its own, and only its uploader publishes it. Once a
//! log entry drops an object, no later entry names it. So deleting it cannot race with a writer.

mod cache;
mod directory;
mod edit_objects;
mod error;
mod location;
mod object_name;
mod objects;
mod timeout;
mod transfer;

pub(crate) use cache::{Cache, MANIFEST_FILE, Pin, tail_name};
#[cfg(test)]
pub(crate) use directory::Directory;
pub(crate) use edit_objects::{OBJECT_BYTES, read_edits, write_edits};
pub(crate) use error::StoreError;
pub(crate) use location::Location;
pub(crate) use object_name::object_name;
pub(crate) use objects::Store;
pub(crate) use timeout::{for_bytes, timed, within};
pub(crate) use transfer::{Download, DownloadBody, delete};
