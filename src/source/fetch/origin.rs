//! Where a list comes from, and whether it has changed.

use std::ffi::OsString;
use std::fmt;
use std::fs::{File, Metadata};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use url::Url;

use super::{Credentials, Directory, S3Location};
use crate::source::{Hints, ReadOptions, Seekable};

/// Where a source is. Its `Display` leaves out credentials.
#[derive(Clone, PartialEq)]
pub(crate) enum Origin {
    Stdin,
    File(PathBuf),
    /// A URL, with any headers that its server needs.
    Http(Url, Credentials),
    S3(S3Location),
}

/// One of a set's sources.
#[derive(Clone)]
pub(crate) struct Source {
    pub(crate) origin: Origin,
    /// The name that the configuration gives it, if any.
    pub(crate) name: Option<String>,
    /// If the source fails, the live version's entries may stand in until its last good read is this old.
    pub(crate) kept_for: Option<Duration>,
    /// The options that were given for this source alone.
    pub(crate) read: ReadOptions,
    /// The source is a directory that has had a `_SUCCESS` file. Such a directory is being written
    /// whenever it lacks the file. Clones share this flag, so that it outlasts a read that fails.
    pub(crate) needs_marker: Arc<AtomicBool>,
}

/// Two sources are equal if they are configured alike, whatever has been learned of them.
impl PartialEq for Source {
    fn eq(&self, other: &Self) -> bool {
        let Self { origin, name, kept_for, read, needs_marker: _ } = self;
        (origin, name, kept_for, read) == (&other.origin, &other.name, &other.kept_for, &other.read)
    }
}

impl From<Origin> for Source {
    fn from(origin: Origin) -> Self {
        Self {
            origin,
            name: None,
            kept_for: None,
            read: ReadOptions::default(),
            needs_marker: Arc::default(),
        }
    }
}

/// A value that changes whenever a source's content may have changed.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Stamp {
    /// A file's device, inode, size and times, through any symlinks. A rename or a swapped link
    /// changes the stamp.
    File([i64; 7]),
    /// A digest of the names and stamps of a directory's files.
    Directory(u64),
    Remote {
        etag: Option<String>,
        modified: Option<String>,
    },
}

impl Stamp {
    pub(super) fn etag(&self) -> Option<&String> {
        if let Self::Remote { etag, .. } = self { etag.as_ref() } else { None }
    }
}

pub(crate) enum Body {
    File(File),
    Stream(Box<dyn Read + Send>),
    Directory(Directory),
}

impl Body {
    /// The body's bytes. A directory has no bytes of its own, so its reader is empty.
    pub(crate) fn into_reader(self) -> Box<dyn Read + Send> {
        match self {
            Self::File(file) => Box::new(file),
            Self::Stream(stream) => stream,
            Self::Directory(_) => Box::new(std::io::empty()),
        }
    }
}

pub(crate) struct Opened {
    pub(crate) body: Body,
    pub(crate) hints: Hints,
    pub(crate) size: Option<u64>,
    pub(crate) stamp: Option<Stamp>,
}

impl Opened {
    /// A second handle to the body, if the body is a plain file.
    pub(crate) fn seekable(&self) -> Option<Seekable> {
        let Body::File(file) = &self.body else { return None };
        // Files under /proc claim to be empty.
        Some(Seekable::of_file(file.try_clone().ok()?, self.size.filter(|&size| size > 0)?))
    }
}

impl Origin {
    /// Parses a source's name. The error does not quote `text`, which may hold credentials.
    pub(crate) fn parse(text: OsString, credentials: Credentials) -> Result<Self, String> {
        let scheme = text
            .to_str()
            .and_then(|text| text.split_once("://"))
            .map(|(scheme, _)| scheme.to_ascii_lowercase());
        match (scheme.as_deref(), text.to_str().unwrap_or_default()) {
            (_, "-") => Ok(Self::Stdin),
            (Some("http" | "https"), url) => {
                Url::parse(url).map(|url| Self::Http(url, credentials)).map_err(|error| {
                    format!("the source is not a valid URL ({error}): percent-encode its special characters")
                })
            }
            (Some("s3"), url) => S3Location::parse(url).map(Self::S3),
            (Some(scheme), _) if !scheme.contains('/') => {
                Err(format!("{scheme}:// is not supported: give a path, -, or an http(s):// or s3:// URL"))
            }
            _ => Ok(Self::File(text.into())),
        }
    }

    /// Whether the source can be read twice. Standard input and pipes cannot.
    pub(crate) fn can_be_read_again(&self) -> bool {
        match self {
            Self::Stdin => false,
            Self::File(path) => !path.metadata().is_ok_and(|found| !found.is_file() && !found.is_dir()),
            Self::Http(..) | Self::S3(_) => true,
        }
    }

    /// The origin in a form that displays alike for `d`, `./d` and `d/`.
    pub(crate) fn normalized(&self) -> Self {
        match self {
            Self::File(path) => {
                Self::File(path.components().filter(|part| *part != Component::CurDir).collect())
            }
            other => other.clone(),
        }
    }

    pub(crate) fn is_remote(&self) -> bool {
        matches!(self, Self::Http(..) | Self::S3(_))
    }

    /// The stamp of a regular file or a directory, as it is now.
    pub(crate) async fn file_stamp(&self) -> Option<Stamp> {
        let Self::File(path) = self.clone() else { return None };
        // Listing may block, since a directory may be large and its disk remote.
        let look = move || match path.is_dir() {
            true => Some(Directory::of_path(&path).ok()?.stamp()),
            false => stamp_of(&path.metadata().ok()?),
        };
        tokio::task::spawn_blocking(look).await.ok()?
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stdin => out.write_str("standard input"),
            Self::File(path) => path.display().fmt(out),
            // The query is left out too, since it may hold a signature or an API key.
            Self::Http(url, _) => write!(out, "{}{}", url.origin().ascii_serialization(), url.path()),
            Self::S3(location) => location.fmt(out),
        }
    }
}

pub(super) fn stamp_of(file: &Metadata) -> Option<Stamp> {
    let [device, inode, size] = [file.dev(), file.ino(), file.size()].map(u64::cast_signed);
    file.is_file().then(|| {
        Stamp::File([device, inode, size, file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()])
    })
}
