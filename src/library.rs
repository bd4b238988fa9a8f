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
use crate::set::{Answer, LookupError, Method, Query};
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

/// Why a key is a member, or is not.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Explanation {
    /// Whether the key is a member.
    pub member: bool,
    /// The entry that decided, in its usual spelling. For a member it is the most specific entry that matches,
    /// which may be the key itself. For another key it is the exception that overruled the list, if one did.
    pub entry: Option<String>,
    /// A member's [value](Set::value).
    pub value: Option<Vec<u8>>,
    /// The key's [sources](Set::sources), or `None` if the set does not track them.
    pub sources: Option<Vec<Listing>>,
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
#[error("{message}")]
pub struct Error {
    message: String,
    kind: ErrorKind,
}

/// What kind of thing went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Text is no key of the set's type, or a key or a value is too long.
    InvalidKey,
    /// The bytes are no snapshot that this release can answer from.
    InvalidSnapshot,
    /// A file could not be read or written.
    Io(io::ErrorKind),
    /// Anything else, such as options that do not go together.
    Other,
}

impl Error {
    /// The kind of the error. The message gives its cause and its remedy.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { message: message.to_string(), kind }
    }
}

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
            Error::new(ErrorKind::Other, format!("the sorted layout is for the key types int, uuid and hex, and not for {key_type}: use a table"))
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
            Error::new(
                ErrorKind::Io(error.kind()),
                format!(
                    "{} cannot be written ({error}): check the directory, its permissions and its free space",
                    path.display()
                ),
            )
        })
    }

    /// Reads a snapshot into memory, and checks it.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::from_file(path.as_ref(), false)
    }

    /// Maps a snapshot, as `--mmap` does, and checks it. Processes that map one file share its memory.
    ///
    /// Replace a mapped file only by rename, as [`save`](Self::save) does. A write into it could change
    /// answers, or end the process.
    pub fn map(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::from_file(path.as_ref(), true)
    }

    fn from_file(path: &Path, mmap: bool) -> Result<Self, Error> {
        let contents =
            File::open(path).map_err(SnapshotError::Io).and_then(|file| Contents::from_file(&file, mmap));
        Self::new(contents).map_err(|error| Error::new(error.kind, format!("{}: {error}", path.display())))
    }

    /// The bytes that [`save`](Self::save) would write.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.0.to_file().pieces.concat()
    }

    /// When two spellings are the same key.
    pub fn key_type(&self) -> KeyType {
        self.0.meta.key_type
    }

    /// The version, as the service's replies give it.
    pub fn version(&self) -> String {
        self.0.meta.version.into()
    }

    /// The number of entries. A network, or a name with its subdomains, counts as one.
    pub fn len(&self) -> u64 {
        self.0.meta.keys
    }

    /// Whether the set has no entries.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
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

    /// Like [`contains_batch`](Self::contains_batch), but text that is no key of the set's type gets `None`.
    pub fn contains_batch_or_none<K: AsRef<str>>(&self, keys: &[K]) -> Vec<Option<bool>> {
        self.query().many_or_none(keys).expect("a set has its list")
    }

    /// Why each of `keys` is a member, or is not.
    ///
    /// ```
    /// use memberd::{KeyType, Set};
    ///
    /// let blocked = Set::build(["192.0.2.0/24"], KeyType::Ip)?;
    /// assert_eq!(blocked.explain_batch(&["192.0.2.7"])?[0].entry.as_deref(), Some("192.0.2.0/24"));
    /// # Ok::<(), memberd::Error>(())
    /// ```
    pub fn explain_batch<K: AsRef<str>>(&self, keys: &[K]) -> Result<Vec<Explanation>, Error> {
        let query = self.query();
        let explain = |(answer, key): (Answer<'_>, &K)| Explanation {
            member: answer.found,
            entry: query.deciding_entry(key.as_ref(), &answer),
            value: answer.value.map(Vec::from),
            sources: listings(&answer),
        };
        Ok(query.explain_many(keys).map_err(refusal)?.into_iter().zip(keys).map(explain).collect())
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
        let untracked = "the set does not know its sources: build it with --track-sources";
        listings(&self.query().one(key).map_err(refusal)?)
            .ok_or_else(|| Error::new(ErrorKind::Other, untracked))
    }

    fn new(contents: Result<Contents, SnapshotError>) -> Result<Self, Error> {
        let snapshot = contents.and_then(Snapshot::try_from).map_err(|error| match &error {
            SnapshotError::Io(cause) | SnapshotError::Memory(cause) => {
                Error::new(ErrorKind::Io(cause.kind()), error)
            }
            _ => Error::new(ErrorKind::InvalidSnapshot, error),
        })?;
        Self::of_snapshot(snapshot)
    }

    pub(crate) fn of_snapshot(snapshot: Snapshot) -> Result<Self, Error> {
        let filter = "this is a filter file, which holds no keys: give a snapshot";
        match snapshot.list {
            Some(_) => Ok(Self(snapshot)),
            None => Err(Error::new(ErrorKind::InvalidSnapshot, filter)),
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
            return Err(Error::new(
                ErrorKind::InvalidKey,
                format!(
                    "the value at position {position} is longer than {MAX_VALUE_BYTES} bytes: shorten it"
                ),
            ));
        }
        label.clear();
        Mark { source: 0, value }.write(false, &mut label);
        let entries = key_type
            .entries(key.as_ref(), &mut scratch)
            .map_err(|error| refusal(LookupError::InvalidKey { position: Some(position), error }))?;
        for entry in entries.filter(|entry| !entry.is_empty()) {
            if entry.len() > MAX_KEY_BYTES {
                return Err(Error::new(
                    ErrorKind::InvalidKey,
                    format!(
                        "the key at position {position} is longer than {MAX_KEY_BYTES} bytes: store a hash of it"
                    ),
                ));
            }
            insert(&entry, &label)
                .map_err(|error| Error::new(ErrorKind::Other, format!("at position {position}, {error}")))?;
        }
    }
    Ok(())
}

fn listings(answer: &Answer<'_>) -> Option<Vec<Listing>> {
    let listings = answer.sources.as_ref()?.to_vec().into_iter().map(|listing| Listing {
        name: listing.name.into(),
        entry: listing.entry,
        value: listing.value.map(Vec::from),
    });
    Some(listings.collect())
}

fn build_failure(error: BuildError) -> Error {
    Error::new(ErrorKind::Other, error)
}

fn refusal(error: LookupError) -> Error {
    Error::new(ErrorKind::InvalidKey, error.message())
}
