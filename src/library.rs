//! Building, saving, opening and asking a set, for a Rust program that has no server.

use std::fmt::Display;
use std::fs::File;
use std::io;
use std::path::Path;

use crate::bloom::{Delta, Filter};
use crate::fks::{BuildError, Builder, Join, MAX_KEY_BYTES, Table};
use crate::index::Layout;
use crate::key::KeyType;
use crate::labels::{self, Labelled, MAX_VALUE_BYTES, Mark, Numbering};
use crate::output::Spool;
use crate::set::{LookupError, Method, Query};
use crate::snapshot::{BuildOptions, Contents, Encoded, KeyDigest, Snapshot, SnapshotError};
use crate::sorted::{MAX_BATCH_BYTES, Sorter};
use crate::sys::Buffer;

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

/// One source that lists a key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Listing {
    /// The source's name.
    pub name: String,
    /// The most specific of the source's entries that match the key, in its usual spelling.
    pub entry: String,
    /// The value that the source gives that entry.
    pub value: Option<Vec<u8>>,
}

/// How a set is built. A [`KeyType`] alone stands for the default options with that type.
///
/// ```
/// use memberd::{KeyType, Layout, Options, Set};
///
/// let options = Options::new(KeyType::Int).layout(Layout::Sorted).no_filter(true);
/// let ids = Set::build((1..=100_000).map(|id| id.to_string()), options)?;
/// assert_eq!(ids.contains_batch(&["0", "77"])?, [false, true]);
/// # Ok::<(), memberd::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Options(BuildOptions);

impl Options {
    /// The default options, for keys of `key_type`.
    pub fn new(key_type: KeyType) -> Self {
        Self(BuildOptions { key_type, ..BuildOptions::default() })
    }

    /// How the keys are stored, as `--layout` says.
    pub fn layout(self, layout: Layout) -> Self {
        Self(BuildOptions { layout, ..self.0 })
    }

    /// Whether to leave out the Bloom filter, as `--no-filter` does. A [`Set`] never asks its filter.
    pub fn no_filter(self, no_filter: bool) -> Self {
        Self(BuildOptions { no_filter, ..self.0 })
    }
}

impl From<KeyType> for Options {
    fn from(key_type: KeyType) -> Self {
        Self::new(key_type)
    }
}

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
    pub fn build(
        keys: impl IntoIterator<Item: AsRef<str>>,
        options: impl Into<Options>,
    ) -> Result<Self, Error> {
        Self::build_from(keys.into_iter().map(|key| (key, None::<&[u8]>)), None, options.into())
    }

    /// Like [`build`](Self::build), with a value of at most 1 KiB for each key that has one. If a key is
    /// given two values, the first counts.
    ///
    /// ```
    /// use memberd::{KeyType, Set};
    ///
    /// let entries = [("192.0.2.0/24", Some("scanner")), ("192.0.2.7", None)];
    /// let threats = Set::build_with_values(entries, KeyType::Ip)?;
    /// assert_eq!(threats.value("192.0.2.1")?, Some(&b"scanner"[..]));
    /// assert_eq!(threats.value("192.0.2.7")?, None);
    /// # Ok::<(), memberd::Error>(())
    /// ```
    pub fn build_with_values<K: AsRef<str>, V: AsRef<[u8]>>(
        entries: impl IntoIterator<Item = (K, Option<V>)>,
        options: impl Into<Options>,
    ) -> Result<Self, Error> {
        Self::build_from(entries, Some(labels::join), options.into())
    }

    fn build_from<K: AsRef<str>, V: AsRef<[u8]>>(
        entries: impl IntoIterator<Item = (K, Option<V>)>,
        join: Option<Join>,
        Options(options): Options,
    ) -> Result<Self, Error> {
        let BuildOptions { layout, key_type, .. } = options;
        layout.check(key_type).map_err(|_| {
            Error(format!("the sorted layout is for the key types int, uuid and hex, and not for {key_type}: use a table"))
        })?;
        let numbering = Numbering::default();
        let (list, _) = match layout {
            Layout::Table => {
                let mut builder = Builder::new().joining(join);
                for_each_entry(entries, key_type, |entry, label| builder.insert_labelled(entry, label))?;
                Labelled::build(builder, &numbering).map_err(build_failure)?
            }
            Layout::Sorted => {
                let mut sorter = Sorter::<Buffer>::new(join, MAX_BATCH_BYTES);
                for_each_entry(entries, key_type, |entry, label| sorter.insert(entry, label))?;
                let label =
                    |sorted| Labelled::of_sorted(sorted, &numbering, Spool::new(None), Buffer::zeroed);
                sorter.build(drop).and_then(label).map_err(|error| build_failure(error.into()))?
            }
        };
        let digest = KeyDigest::of(&list.index);
        Snapshot::build(list, digest, options).map(Self).map_err(|error| build_failure(error.into()))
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

    /// The value of the most specific entry that matches `key`. It is `None` if that entry has no value,
    /// or if `key` is no member.
    pub fn value(&self, key: &str) -> Result<Option<&[u8]>, Error> {
        Ok(self.query().one(key).map_err(refusal)?.value)
    }

    /// The [`value`](Self::value) of each of `keys`. On a large set this is several times faster than a loop.
    pub fn value_batch<K: AsRef<str>>(&self, keys: &[K]) -> Result<Vec<Option<&[u8]>>, Error> {
        Ok(self.query().values(keys).map_err(refusal)?.values)
    }

    /// Every source with an entry that matches `key`, even if an exception overrules it. The most specific
    /// entry comes first. It is an error if the snapshot was built without `--track-sources`.
    pub fn sources(&self, key: &str) -> Result<Vec<Listing>, Error> {
        let untracked = || Error("the set does not know its sources: build it with --track-sources".into());
        let sources = self.query().one(key).map_err(refusal)?.sources.ok_or_else(untracked)?;
        let listings = sources.to_vec().into_iter().map(|listing| Listing {
            name: listing.name.into(),
            entry: listing.entry,
            value: listing.value.map(Vec::from),
        });
        Ok(listings.collect())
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

/// Calls `insert` with the canonical bytes and the label of each entry.
fn for_each_entry<K: AsRef<str>, V: AsRef<[u8]>, E: Display>(
    entries: impl IntoIterator<Item = (K, Option<V>)>,
    key_type: KeyType,
    mut insert: impl FnMut(&[u8], &[u8]) -> Result<(), E>,
) -> Result<(), Error> {
    let (mut scratch, mut label) = (Vec::new(), Vec::new());
    for (position, (key, value)) in entries.into_iter().enumerate() {
        let value = value.as_ref().map(V::as_ref);
        if value.is_some_and(|value| value.len() > MAX_VALUE_BYTES) {
            return Err(Error(format!(
                "the value at position {position} is longer than {MAX_VALUE_BYTES} bytes: shorten it"
            )));
        }
        label.clear();
        Mark { source: 0, value }.write(false, &mut label);
        let entries = key_type
            .entries(key.as_ref(), &mut scratch)
            .map_err(|error| refusal(LookupError::InvalidKey { position: Some(position), error }))?;
        for entry in entries.filter(|entry| !entry.is_empty()) {
            if entry.len() > MAX_KEY_BYTES {
                return Err(Error(format!(
                    "the key at position {position} is longer than {MAX_KEY_BYTES} bytes: store a hash of it"
                )));
            }
            insert(&entry, &label).map_err(|error| Error(format!("at position {position}, {error}")))?;
        }
    }
    Ok(())
}

fn build_failure(error: BuildError) -> Error {
    Error(error.to_string())
}

fn refusal(error: LookupError) -> Error {
    Error(error.message().to_string())
}
