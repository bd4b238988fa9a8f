//! Lookups in a snapshot, for a Rust program that has no server.

use std::fs::File;
use std::io;
use std::path::Path;

use crate::bloom::{Delta, Filter};
use crate::fks::Table;
use crate::set::{LookupError, Method, Query};
use crate::snapshot::{Contents, Snapshot, SnapshotError};

/// One version of a set, which answers as `/contains` does. Clones share their memory.
///
/// ```
/// # let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/golden/v1/words.snapshot");
/// // The file is from `memberd build words.txt --key-type nocase -o words.snapshot`.
/// let words = memberd::Set::open(path)?;
/// assert!(words.contains("STRASSE")?);
/// assert_eq!(words.contains_batch(&["Straße", "absent"])?, [true, false]);
/// # Ok::<(), memberd::Error>(())
/// ```
#[derive(Clone)]
pub struct Set(Snapshot);

/// Why a file is no usable snapshot, or why text is no key of a set's type.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Set {
    /// Reads a snapshot into memory, and checks it.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let contents =
            File::open(path).map_err(SnapshotError::Io).and_then(|file| Contents::from_file(&file, false));
        Self::new(contents).map_err(|error| Error(format!("{}: {error}", path.display())))
    }

    /// Checks a snapshot, and answers from `bytes` with no copy of them.
    pub fn from_bytes(bytes: impl AsRef<[u8]> + Send + 'static) -> Result<Self, Error> {
        Self::new(Contents::decode(&bytes::Bytes::from_owner(bytes)))
    }

    /// Whether `key` is a member. It may be in any spelling that the set's key type allows.
    pub fn contains(&self, key: &str) -> Result<bool, Error> {
        self.query().is_member(key).map_err(refusal)
    }

    /// Whether each of `keys` is a member. On a large set this is several times faster than a loop.
    pub fn contains_batch<K: AsRef<str>>(&self, keys: &[K]) -> Result<Vec<bool>, Error> {
        self.query().many(keys).map_err(refusal)
    }

    fn new(contents: Result<Contents, SnapshotError>) -> Result<Self, Error> {
        let snapshot = contents.and_then(Snapshot::try_from).map_err(|error| Error(error.to_string()))?;
        match snapshot.list {
            Some(_) => Ok(Self(snapshot)),
            None => Err(Error("this is a filter file, which holds no keys: give a snapshot".into())),
        }
    }

    fn query(&self) -> Query<'_> {
        Query::of_list(&self.0, Method::Exact, usize::MAX)
    }
}

// This is here so that neither structure's module depends on the other's.
impl Filter {
    /// The filter of a table's keys, whose actual false-positive rate is at most `delta`.
    /// It fails only if the system refuses the memory.
    pub fn of_table(table: &Table, delta: Delta, seed: u64) -> io::Result<Self> {
        Self::of_keys(table, delta, seed)
    }
}

fn refusal(error: LookupError) -> Error {
    Error(error.message().to_string())
}
