//! HTTP and S3 clients, and a blocking reader over the bodies they stream.

use std::error::Error;
use std::fmt;
use std::io::{self, Read};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey};
use object_store::{BackoffConfig, ClientOptions, GetOptions, ObjectStore, RetryConfig};
use reqwest::{StatusCode, header};
use tokio_util::io::{StreamReader, SyncIoBridge};
use url::Url;

use super::{Body, Hints, ListError, Opened, SourceError, Stamp};

/// A body that trickles on for longer than this is given up, however steady it is.
const MAX_TRANSFER: Duration = Duration::from_secs(6 * 3600);

#[derive(Clone, Debug)]
pub(crate) struct S3Location {
    pub(crate) bucket: String,
    pub(crate) path: object_store::path::Path,
}

impl S3Location {
    pub(crate) fn parse(url: &str) -> Result<Self, String> {
        let rest = url.get("s3://".len()..).unwrap_or_default();
        let (bucket, path) = rest.split_once('/').unwrap_or((rest, ""));
        let valid = !bucket.is_empty()
            && bucket.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
        match object_store::path::Path::parse(path) {
            Ok(path) if valid => Ok(Self { bucket: bucket.to_owned(), path }),
            _ => Err(
                "not a valid S3 address: write s3://BUCKET/PATH, and put credentials in the AWS_* variables"
                    .into(),
            ),
        }
    }
}

impl fmt::Display for S3Location {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "s3://{}/{}", self.bucket, self.path)
    }
}

/// How this process reaches remote sources.
pub(crate) struct Network {
    /// The longest silence, at any stage.
    timeout: Duration,
    s3_instance_credentials: bool,
    /// Made on first use, since loading certificates slows the start.
    http: OnceLock<Result<reqwest::Client, String>>,
}

impl Network {
    pub(crate) fn new(timeout: Duration, s3_instance_credentials: bool) -> Self {
        Self { timeout, s3_instance_credentials, http: OnceLock::new() }
    }

    /// A client configured by the `AWS_*` variables.
    pub(crate) fn s3(&self, bucket: &str) -> Result<AmazonS3, String> {
        let options =
            ClientOptions::new().with_timeout_disabled().with_connect_timeout(Duration::from_secs(3));
        let mut builder = AmazonS3Builder::new().with_client_options(options);
        let variables = std::env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
        for (name, value) in variables.filter(|(name, value)| name.starts_with("AWS_") && !value.is_empty()) {
            if let Ok(key) = name.to_ascii_lowercase().parse() {
                builder = builder.with_config(key, value);
            }
        }
        check_credentials(&builder, self.s3_instance_credentials)?;
        let plain =
            |key| builder.get_config_value(&key).is_some_and(|endpoint| endpoint.starts_with("http://"));
        let allow_http = plain(AmazonS3ConfigKey::Endpoint) || plain(AmazonS3ConfigKey::S3Endpoint);
        let retry = RetryConfig {
            backoff: BackoffConfig::default(),
            max_retries: 2,
            retry_timeout: Duration::from_secs(10),
        };
        let builder = builder.with_bucket_name(bucket).with_allow_http(allow_http).with_retry(retry);
        builder
            .build()
            .map_err(|error| format!("the S3 client cannot start ({error}): check the AWS_* variables"))
    }

    pub(super) async fn open_s3(
        &self,
        location: &S3Location,
        known: Option<&Stamp>,
    ) -> Result<Option<Opened>, SourceError> {
        let client = self.s3(&location.bucket).map_err(SourceError::lasting)?;
        let options = GetOptions { if_none_match: validators(known).0.cloned(), ..GetOptions::default() };
        let reply = match self.timed(client.get_opts(&location.path, options)).await? {
            Err(object_store::Error::NotModified { .. }) => return Ok(None),
            reply => reply.map_err(|error| {
                SourceError::lasting(format!("{error}: check the address and the credentials"))
            })?,
        };
        Ok(Some(Opened {
            hints: Hints { name: Some(location.path.to_string()), ..Hints::default() },
            size: Some(reply.meta.size),
            stamp: Some(Stamp::Remote { etag: reply.meta.e_tag.clone(), modified: None }),
            body: Body::Stream(blocking_reader(reply.into_stream(), self.timeout)),
        }))
    }

    pub(super) async fn open_http(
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
        let mut request = client.clone().map_err(SourceError::lasting)?.get(url.clone());
        if let Some(token) = token {
            request = request.bearer_auth(token);
        }
        request = match validators(known) {
            (Some(etag), _) => request.header(header::IF_NONE_MATCH, etag),
            (None, Some(modified)) => request.header(header::IF_MODIFIED_SINCE, modified),
            (None, None) => request,
        };
        let unreachable = |error: reqwest::Error| {
            SourceError::passing(format!(
                "{}: check the address and the network",
                causes(&error.without_url())
            ))
        };
        let reply = self.timed(request.send()).await?.map_err(unreachable)?;
        let status = reply.status();
        if status == StatusCode::NOT_MODIFIED {
            return Ok(None);
        }
        if !status.is_success() || status == StatusCode::PARTIAL_CONTENT {
            let passing = status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS;
            return Err(SourceError {
                reason: format!("it answered {status}: check the address and its credentials"),
                passing,
            });
        }
        let text = |name| Some(reply.headers().get(name)?.to_str().ok()?.to_owned());
        // Last-Modified counts seconds, so it would hide a second change within the present one.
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

/// Left without keys, the S3 client would ask the cloud's metadata address for some.
pub(super) fn check_credentials(builder: &AmazonS3Builder, instance_credentials: bool) -> Result<(), String> {
    let has = |key| builder.get_config_value(&key).is_some();
    let keys = has(AmazonS3ConfigKey::AccessKeyId) && has(AmazonS3ConfigKey::SecretAccessKey);
    if keys || instance_credentials {
        return Ok(());
    }
    Err("S3 needs credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or give --s3-instance-credentials to use the instance's or pod's role".into())
}

fn validators(known: Option<&Stamp>) -> (Option<&String>, Option<&String>) {
    match known {
        Some(Stamp::Remote { etag, modified }) => (etag.as_ref(), modified.as_ref()),
        _ => (None, None),
    }
}

fn stalled(timeout: Duration) -> SourceError {
    SourceError::lasting(format!(
        "it stalled, and timed out after {}: check the sender and the network",
        humantime::format_duration(timeout)
    ))
}

fn causes(error: &(dyn Error + 'static)) -> String {
    let mut messages: Vec<String> =
        std::iter::successors(Some(error), |&error| error.source()).map(ToString::to_string).collect();
    messages.dedup();
    messages.join(": ")
}

/// Lets a thread outside the runtime read `body`. A silence of `timeout` is an error.
pub(crate) fn blocking_reader<E: Error + 'static>(
    body: impl Stream<Item = Result<Bytes, E>> + Send + 'static,
    timeout: Duration,
) -> Box<dyn Read + Send> {
    let deadline = Instant::now() + MAX_TRANSFER;
    let chunks = futures_util::stream::unfold(body.boxed(), move |mut body| async move {
        let chunk = match tokio::time::timeout(timeout, body.next()).await {
            _ if Instant::now() > deadline => Err(stalled(MAX_TRANSFER)),
            Err(_) => Err(stalled(timeout)),
            Ok(chunk) => chunk?.map_err(|error| {
                SourceError::passing(format!("the body was cut short ({}): send it again", causes(&error)))
            }),
        };
        Some((chunk.map_err(|error| io::Error::from(ListError::from(error))), body))
    });
    Box::new(SyncIoBridge::new(StreamReader::new(chunks.fuse().boxed())))
}
