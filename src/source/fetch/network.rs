//! Opening a source, wherever it is.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Duration;

use futures_util::StreamExt;
use object_store::aws::AmazonS3;
use object_store::{GetOptions, ObjectStore};
use reqwest::{StatusCode, header};
use url::Url;

use super::origin::stamp_of;
use super::stream::{blocking_reader, causes, stalled};
use super::{Body, Directory, Fetch, Opened, Opening, Origin, S3Location, Stamp, resuming, s3};
use crate::source::{Hints, SourceError};

/// How this process reaches remote sources.
pub(crate) struct Network {
    /// The longest silence that is tolerated, at any stage.
    timeout: Duration,
    s3_instance_credentials: bool,
    /// The clients are made on first use, since loading certificates slows the start.
    buckets: Mutex<BTreeMap<String, AmazonS3>>,
    http: OnceLock<Result<reqwest::Client, String>>,
}

impl Network {
    pub(crate) fn new(timeout: Duration, s3_instance_credentials: bool) -> Self {
        Self { timeout, s3_instance_credentials, buckets: Mutex::default(), http: OnceLock::new() }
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
        let options = GetOptions { if_none_match: validators(known).0.cloned(), ..GetOptions::default() };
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
                self.timeout,
            )),
        }))
    }

    async fn open_http(
        &self,
        url: &Url,
        token: Option<&str>,
        known: Option<&Stamp>,
    ) -> Result<Option<Opened>, SourceError> {
        let client = self.http.get_or_init(|| {
            let builder = reqwest::Client::builder()
                .user_agent(concat!("memberd/", env!("CARGO_PKG_VERSION")))
                .referer(false);
            builder.build().map_err(|error| {
                format!("the HTTP client cannot start ({}): install CA certificates", causes(&error))
            })
        });
        let mut request = client.clone().map_err(SourceError::permanent)?.get(url.clone());
        if let Some(token) = token {
            request = request.bearer_auth(token);
        }
        request = match validators(known) {
            (Some(etag), _) => request.header(header::IF_NONE_MATCH, etag),
            (None, Some(modified)) => request.header(header::IF_MODIFIED_SINCE, modified),
            (None, None) => request,
        };
        let unreachable = |error: reqwest::Error| {
            let causes = causes(&error.without_url());
            let remedy = match causes.contains("certificate") {
                true => {
                    "give the server a certificate for that name which is not itself a CA's, and trust its issuer by SSL_CERT_FILE"
                }
                false => "check the address and the network",
            };
            SourceError::transient(format!("{causes}: {remedy}"))
        };
        let reply = self.timed(request.send()).await?.map_err(unreachable)?;
        let status = reply.status();
        if status == StatusCode::NOT_MODIFIED {
            return Ok(None);
        }
        if !matches!(status, StatusCode::OK | StatusCode::NON_AUTHORITATIVE_INFORMATION) {
            let retryable = status.is_server_error()
                || matches!(status, StatusCode::ACCEPTED | StatusCode::TOO_MANY_REQUESTS);
            return Err(SourceError {
                reason: format!(
                    "it answered {status}, and only 200 and 203 carry a list: check the address and its credentials"
                ),
                retryable,
            });
        }
        let text = |name| Some(reply.headers().get(name)?.to_str().ok()?.to_owned());
        // Last-Modified counts whole seconds. If it names the current second, it could hide another
        // change, so it is dropped.
        let modified =
            text(header::LAST_MODIFIED).filter(|modified| Some(modified) != text(header::DATE).as_ref());
        Ok(Some(Opened {
            hints: Hints {
                name: Some(url.path().to_owned()),
                content_type: text(header::CONTENT_TYPE),
                ..Hints::default()
            },
            size: reply.content_length(),
            stamp: Some(Stamp::Remote { etag: text(header::ETAG), modified }),
            body: Body::Stream(blocking_reader(
                reply.bytes_stream().map(|chunk| chunk.map_err(reqwest::Error::without_url)),
                self.timeout,
            )),
        }))
    }

    async fn timed<T>(&self, request: impl Future<Output = T>) -> Result<T, SourceError> {
        tokio::time::timeout(self.timeout, request).await.map_err(|_| stalled(self.timeout))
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
                Origin::Http(url, token) => self.open_http(url, token.as_deref(), known).await,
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

fn validators(known: Option<&Stamp>) -> (Option<&String>, Option<&String>) {
    match known {
        Some(Stamp::Remote { etag, modified }) => (etag.as_ref(), modified.as_ref()),
        _ => (None, None),
    }
}
