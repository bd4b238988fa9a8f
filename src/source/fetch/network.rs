//! Opening a source, wherever it is.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use futures_util::StreamExt;
use object_store::aws::AmazonS3;
use object_store::{GetOptions, ObjectStore};

use super::origin::stamp_of;
use super::stream::{Pace, blocking_reader, stalled};
use super::web::Web;
use super::{Body, Directory, Fetch, Opened, Opening, Origin, S3Location, Stamp, resuming, s3};
use crate::source::{Hints, SourceError};

/// How this process reaches remote sources.
pub(crate) struct Network {
    pace: Pace,
    s3_instance_credentials: bool,
    /// The clients are made on first use, since loading certificates slows the start.
    buckets: Mutex<BTreeMap<String, AmazonS3>>,
    web: Web,
}

impl Network {
    pub(crate) fn new(pace: Pace, s3_instance_credentials: bool) -> Self {
        Self { pace, s3_instance_credentials, buckets: Mutex::default(), web: Web::new(pace) }
    }

    /// A client configured by the `AWS_*` variables.
    pub(crate) fn s3(&self, bucket: &str) -> Result<AmazonS3, String> {
        s3::client(bucket, self.s3_instance_credentials)
    }

    fn shared_s3(&self, bucket: &str) -> Result<AmazonS3, SourceError> {
        let mut buckets = self.buckets.lock().unwrap_or_else(PoisonError::into_inner);
        if !buckets.contains_key(bucket) {
            buckets.insert(bucket.to_owned(), self.s3(bucket).map_err(SourceError::permanent)?);
        }
        Ok(buckets[bucket].clone())
    }

    async fn list_s3(
        &self,
        prefix: &S3Location,
        known: Option<&Stamp>,
    ) -> Result<Option<Opened>, SourceError> {
        let mut objects = self.shared_s3(&prefix.bucket)?.list(Some(&prefix.path));
        let mut directory = Directory::default();
        let mut exists = false;
        while let Some(object) = self.timed(objects.next()).await? {
            exists = true;
            let object = object.map_err(|error| {
                SourceError::permanent(format!(
                    "{error}: check the address, and that the credentials may list it"
                ))
            })?;
            let name = object.location.as_ref().strip_prefix(prefix.path.as_ref()).unwrap_or_default();
            let name = name.trim_start_matches('/').to_owned();
            let file = S3Location { bucket: prefix.bucket.clone(), path: object.location, is_prefix: false };
            directory.add(
                name,
                Origin::S3(file),
                object.size,
                format!("{:?} {}", object.e_tag, object.last_modified),
            );
        }
        if !exists {
            return Err(SourceError::permanent("no object has that prefix: check the address".into()));
        }
        Ok((known != Some(&directory.stamp())).then(|| directory.into()))
    }

    async fn open_s3(
        &self,
        location: &S3Location,
        known: Option<&Stamp>,
    ) -> Result<Option<Opened>, SourceError> {
        let client = self.shared_s3(&location.bucket)?;
        let options =
            GetOptions { if_none_match: known.and_then(Stamp::etag).cloned(), ..GetOptions::default() };
        let reply = match self.timed(client.get_opts(&location.path, options)).await? {
            Err(object_store::Error::NotModified { .. }) => return Ok(None),
            reply => reply.map_err(|error| {
                SourceError::permanent(format!(
                    "{error}: check the address and the credentials; a prefix ends in /"
                ))
            })?,
        };
        Ok(Some(Opened {
            hints: Hints { name: Some(location.path.to_string()), ..Hints::default() },
            size: Some(reply.meta.size),
            stamp: Some(Stamp::Remote { etag: reply.meta.e_tag.clone(), modified: None }),
            body: Body::Stream(blocking_reader(
                resuming(Arc::new(client), location.path.clone(), reply),
                self.pace,
            )),
        }))
    }

    async fn timed<T>(&self, request: impl Future<Output = T>) -> Result<T, SourceError> {
        tokio::time::timeout(self.pace.timeout, request).await.map_err(|_| stalled(self.pace.timeout))
    }
}

impl Fetch for Network {
    fn open_if_changed<'a>(&'a self, origin: &'a Origin, known: Option<&'a Stamp>) -> Opening<'a> {
        Box::pin(async move {
            match origin {
                Origin::Stdin => Ok(Some(Opened {
                    body: Body::Stream(Box::new(io::stdin())),
                    hints: Hints::default(),
                    size: None,
                    stamp: None,
                })),
                Origin::File(path) => open_file(path).await.map(Some).map_err(|error| {
                    SourceError::permanent(format!("{error}: check the path and its permissions"))
                }),
                Origin::Http(url, credentials) => self.web.open(url, credentials, known).await,
                Origin::S3(location) if location.is_prefix => self.list_s3(location, known).await,
                Origin::S3(location) => self.open_s3(location, known).await,
            }
        })
    }
}

async fn open_file(path: &Path) -> io::Result<Opened> {
    let file = tokio::fs::File::open(path).await?.into_std().await;
    let metadata = file.metadata()?;
    if metadata.is_dir() {
        let path = path.to_owned();
        return Ok(tokio::task::spawn_blocking(move || Directory::of_path(&path)).await??.into());
    }
    Ok(Opened {
        body: if metadata.is_file() { Body::File(file) } else { Body::Stream(Box::new(file)) },
        hints: Hints {
            name: path.file_name().map(|name| name.to_string_lossy().into_owned()),
            ..Hints::default()
        },
        size: metadata.is_file().then_some(metadata.len()),
        stamp: stamp_of(&metadata),
    })
}
