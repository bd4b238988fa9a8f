//! Building, saving, opening and asking a set, for a Rust program that has no server.

use std::fs::File;
use std::io;
use std::path::Path;

use crate::bloom::{Delta, Filter};
use crate::fks::{BuildError, Builder, MAX_KEY_BYTES, Table};
use crate::key::KeyType;
use crate::set::{LookupError, Method, Query};
use crate::snapshot::{BuildOptions, Contents, Encoded, KeyDigest, Snapshot, SnapshotError};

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

/// Why a set could not be built, saved or opened, or why text is no key of the set's type.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Set {
    /// Builds a set in memory, on rayon's threads. Duplicates are merged, and empty keys are left out.
    ///
    /// With [`KeyType::Domain`] a key may also be `.a.example` or `*.a.example`. With [`KeyType::Ip`] it may
    /// be a network or a range, but not a /0. With [`KeyType::Email`] it may be `@a.example` or `@.a.example`,
    /// and with [`KeyType::Url`] its host may start with `.` or `*.`. Any other text that is no key of the
    /// type is an error, which gives its position from 0.
    ///
    /// ```
    /// use memberd::{KeyType, Set};
    ///
    /// let blocked = Set::build(["192.0.2.0/24", "2001:db8::1"], KeyType::Ip)?;
    /// assert!(blocked.contains("192.0.2.7")?);
    /// # Ok::<(), memberd::Error>(())
    /// ```
    pub fn build(keys: impl IntoIterator<Item: AsRef<str>>, key_type: KeyType) -> Result<Self, Error> {
        let mut builder = Builder::new();
        let mut scratch = Vec::new();
        for (position, key) in keys.into_iter().enumerate() {
            let entries = key_type
                .entries(key.as_ref(), &mut scratch)
                .map_err(|error| refusal(LookupError::InvalidKey { position: Some(position), error }))?;
            for entry in entries.filter(|entry| !entry.is_empty()) {
                builder.insert(&entry).map_err(|error| match error {
                    BuildError::KeyTooLong(_) => Error(format!(
                        "the key at position {position} is longer than {MAX_KEY_BYTES} bytes: store a hash of it"
                    )),
                    other => build_failure(other),
                })?;
            }
        }
        let table = builder.build().map_err(build_failure)?;
        let digest = KeyDigest::of(&table);
        let snapshot = Snapshot::build(table, digest, BuildOptions { key_type, ..BuildOptions::default() });
        snapshot.map(Self).map_err(|error| build_failure(BuildError::Memory(error)))
    }

    /// Writes the set as a snapshot, which [`open`](Self::open) and the service read. A file that is already
    /// at `path` is replaced whole, or not at all.
    ///
    /// ```
    /// use memberd::{KeyType, Set};
    /// # let directory = tempfile::tempdir()?;
    /// # let path = directory.path().join("blocked.snapshot");
    ///
    /// Set::build(["spam.example", ".ads.example"], KeyType::Domain)?.save(&path)?;
    ///
    /// let blocked = Set::open(&path)?;
    /// assert!(blocked.contains("Spam.Example.")?);
    /// assert_eq!(blocked.contains_batch(&["cdn.ads.example", "ham.example"])?, [true, false]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        let path = path.as_ref();
        Encoded::remove_abandoned(path);
        self.0.to_file().save(path, drop).map_err(|error| {
            Error(format!(
                "{} cannot be written ({error}): check the directory, its permissions and its free space",
                path.display()
            ))
        })
    }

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

fn build_failure(error: BuildError) -> Error {
    Error(error.to_string())
}

fn refusal(error: LookupError) -> Error {
    Error(error.message().to_string())
}
