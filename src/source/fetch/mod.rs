//! From a place to bytes.

mod credentials;
mod directory;
mod naming;
mod network;
mod origin;
mod resume;
mod retry;
mod s3;
mod stream;
mod web;

pub(crate) use credentials::Credentials;
pub(crate) use directory::{Directory, MARKER};
use futures_util::future::BoxFuture;
pub(crate) use naming::{distinct, names_of};
pub(crate) use network::Network;
pub(crate) use origin::{Body, Opened, Origin, Source, Stamp};
pub(crate) use resume::resuming;
pub(crate) use s3::S3Location;
pub(crate) use stream::{Pace, blocking_reader, causes};
pub(crate) use web::http_client;

use super::SourceError;

pub(crate) type Opening<'a> = BoxFuture<'a, Result<Option<Opened>, SourceError>>;

/// Whatever can open a source.
pub(crate) trait Fetch: Send + Sync {
    /// Opens `origin`. Returns `None` if a remote source says that it still matches `known`.
    fn open_if_changed<'a>(&'a self, origin: &'a Origin, known: Option<&'a Stamp>) -> Opening<'a>;
}

impl dyn Fetch + '_ {
    pub(crate) async fn open(&self, origin: &Origin) -> Result<Opened, SourceError> {
        self.open_if_changed(origin, None).await?.ok_or_else(|| {
            SourceError::permanent("it answered 304 to an unconditional request: check the server".into())
        })
    }
}
