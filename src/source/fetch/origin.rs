//! Where a list comes from, and whether it has changed.

use std::ffi::OsString;
use std::fmt;
use std::fs::{File, Metadata};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use url::Url;

use super::S3Location;
use crate::source::Hints;

/// Displays without credentials.
#[derive(Clone)]
pub(crate) enum Origin {
    Stdin,
    File(PathBuf),
    /// With a bearer token, if it needs one.
    Http(Url, Option<String>),
    S3(S3Location),
}

/// Differs whenever the content may.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Stamp {
    /// Device, inode, size and times, through any symlinks: a rename or a swapped link changes it.
    File([i64; 7]),
    Remote {
        etag: Option<String>,
        modified: Option<String>,
    },
}

pub(crate) enum Body {
    File(File),
    Stream(Box<dyn Read + Send>),
}

impl Body {
    pub(crate) fn into_reader(self) -> Box<dyn Read + Send> {
        match self {
            Self::File(file) => Box::new(file),
            Self::Stream(stream) => stream,
        }
    }
}

pub(crate) struct Opened {
    pub(crate) body: Body,
    pub(crate) hints: Hints,
    pub(crate) size: Option<u64>,
    pub(crate) stamp: Option<Stamp>,
}

impl Origin {
    /// The error does not quote `text`, which may hold credentials.
    pub(crate) fn parse(text: OsString, token: Option<String>) -> Result<Self, String> {
        let scheme = text
            .to_str()
            .and_then(|text| text.split_once("://"))
            .map(|(scheme, _)| scheme.to_ascii_lowercase());
        match (scheme.as_deref(), text.to_str().unwrap_or_default()) {
            (_, "-") => Ok(Self::Stdin),
            (Some("http" | "https"), url) => {
                Url::parse(url).map(|url| Self::Http(url, token)).map_err(|error| {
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

    /// False for standard input and pipes.
    pub(crate) fn can_be_read_again(&self) -> bool {
        match self {
            Self::Stdin => false,
            Self::File(path) => !path.metadata().is_ok_and(|found| !found.is_file() && !found.is_dir()),
            Self::Http(..) | Self::S3(_) => true,
        }
    }

    /// The stamp of a regular file, as it is now.
    pub(crate) fn file_stamp(&self) -> Option<Stamp> {
        match self {
            Self::File(path) => stamp_of(&path.metadata().ok()?),
            _ => None,
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stdin => out.write_str("standard input"),
            Self::File(path) => path.display().fmt(out),
            // The query goes too: it is where signed URLs and API keys live.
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
