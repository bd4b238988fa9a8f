//! The S3 client, as the environment configures it.

use std::fmt;
use std::path::Path;
use std::time::Duration;

use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey};
use object_store::{BackoffConfig, Certificate, ClientOptions, RetryConfig};

use super::retry::{PATIENCE, RetryingConnector};
use crate::message::{Setting, message};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct S3Location {
    pub(crate) bucket: String,
    pub(crate) path: object_store::path::Path,
    /// The URL was written with a final `/`, or with no path.
    pub(crate) is_prefix: bool,
}

impl S3Location {
    pub(crate) fn parse(url: &str) -> Result<Self, String> {
        let rest = url.get("s3://".len()..).unwrap_or_default();
        let (bucket, path) = rest.split_once('/').unwrap_or((rest, ""));
        let valid = !bucket.is_empty()
            && bucket.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
        match object_store::path::Path::parse(path) {
            Ok(path) if valid => {
                Ok(Self { bucket: bucket.to_owned(), is_prefix: url.ends_with('/') || path.is_root(), path })
            }
            _ => Err(
                "not a valid S3 address: write s3://BUCKET/PATH, and put credentials in the AWS_* variables"
                    .into(),
            ),
        }
    }
}

impl fmt::Display for S3Location {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let slash = if self.is_prefix && !self.path.is_root() { "/" } else { "" };
        write!(out, "s3://{}/{}{slash}", self.bucket, self.path)
    }
}

/// A client configured by the `AWS_*` variables.
pub(super) fn client(bucket: &str, instance_credentials: bool) -> Result<AmazonS3, String> {
    let mut options =
        ClientOptions::new().with_timeout_disabled().with_connect_timeout(Duration::from_secs(3));
    for certificate in ca_bundle()? {
        options = options.with_root_certificate(certificate);
    }
    let mut builder = AmazonS3Builder::new().with_client_options(options);
    for (name, value) in std::env::vars_os() {
        if let Some(name) = name.to_str().filter(|name| name.starts_with("AWS_"))
            && let Ok(key) = name.to_ascii_lowercase().parse()
            && let Some(value) =
                clean(key, &value.to_string_lossy()).map_err(|remedy| format!("{name} {remedy}"))?
        {
            builder = builder.with_config(key, value);
        }
    }
    check_credentials(&builder, instance_credentials)?;
    let plain = |key| {
        builder
            .get_config_value(&key)
            .is_some_and(|endpoint| endpoint.to_ascii_lowercase().starts_with("http://"))
    };
    let allow_http = plain(AmazonS3ConfigKey::Endpoint) || plain(AmazonS3ConfigKey::S3Endpoint);
    // In effect, the client retries only failures to connect. By the time the connector gives up on
    // any other failure, the client's time for retries has passed too.
    let retry = RetryConfig { backoff: BackoffConfig::default(), max_retries: 2, retry_timeout: PATIENCE };
    builder
        .with_bucket_name(bucket)
        .with_allow_http(allow_http)
        .with_retry(retry)
        .with_http_connector(RetryingConnector)
        // Objects are deleted one at a time, and S3 charges for a bulk POST but not for a DELETE.
        .with_disable_bulk_delete(true)
        .build()
        .map_err(|error| format!("the S3 client cannot start ({error}): check the AWS_* variables"))
}

/// A variable's value without the white space around it, or `None` if the value is blank. A value
/// that does not fit in a header or a URL is refused, since the client would panic on it. The error
/// never quotes the value.
fn clean(key: AmazonS3ConfigKey, value: &str) -> Result<Option<String>, &'static str> {
    use AmazonS3ConfigKey as Key;
    let value = value.trim_start_matches('\u{feff}').trim();
    let is_word = value.bytes().all(|byte| byte.is_ascii_graphic());
    let is_url = || {
        let is_web = url::Url::parse(value).is_ok_and(|url| matches!(url.scheme(), "http" | "https"));
        is_word && is_web && value.contains("://") && value.parse::<hyper::Uri>().is_ok()
    };
    match key {
        _ if value.is_empty() => Ok(None),
        _ if value.contains(char::is_control) => {
            Err("has a line end or another control character inside: remove it")
        }
        Key::AccessKeyId | Key::Token if !is_word => {
            Err("must be printable ASCII with no spaces: copy it again")
        }
        Key::Region | Key::DefaultRegion
            if !value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte)) =>
        {
            Err("is no region: give one such as us-east-1")
        }
        Key::Endpoint
        | Key::S3Endpoint
        | Key::StsEndpoint
        | Key::MetadataEndpoint
        | Key::ContainerCredentialsFullUri
            if !is_url() =>
        {
            Err("is no URL: give one such as https://s3.example:9000, with its scheme")
        }
        _ => Ok(Some(value.to_owned())),
    }
}

/// The certificates that `AWS_CA_BUNDLE` adds to the system's.
fn ca_bundle() -> Result<Vec<Certificate>, String> {
    let variable = std::env::var_os("AWS_CA_BUNDLE").unwrap_or_default();
    let path = variable.to_str().map_or(Path::new(&variable), |text| Path::new(text.trim()));
    if path.as_os_str().is_empty() {
        return Ok(Vec::new());
    }
    let unusable = |cause: &dyn fmt::Display| {
        format!(
            "AWS_CA_BUNDLE names {}, which cannot be used ({cause}): give a file of PEM certificates",
            path.display()
        )
    };
    let pem = std::fs::read(path).map_err(|error| unusable(&error))?;
    let certificates = Certificate::from_pem_bundle(&pem).map_err(|error| unusable(&error))?;
    if certificates.is_empty() { Err(unusable(&"it holds no certificate")) } else { Ok(certificates) }
}

/// Refuses a client with no keys, unless instance credentials are allowed. Without keys, the S3
/// client would ask the cloud's metadata address for them.
fn check_credentials(builder: &AmazonS3Builder, instance_credentials: bool) -> Result<(), String> {
    let has = |key| builder.get_config_value(&key).is_some();
    let keys = has(AmazonS3ConfigKey::AccessKeyId) && has(AmazonS3ConfigKey::SecretAccessKey);
    if keys || instance_credentials {
        return Ok(());
    }
    Err(message!("S3 needs credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or give {} to use the instance's or pod's role", Setting::S3_INSTANCE_CREDENTIALS).to_string())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::{Credentials, Origin};

    #[test]
    fn credentials_stay_out_of_names_and_s3_needs_them() {
        let origin = Origin::parse(
            "https://user:secret@lists.example:8443/a.txt?token=secret".into(),
            Credentials::from_token("secret"),
        )
        .unwrap();
        assert_eq!(origin.to_string(), "https://lists.example:8443/a.txt");
        for text in ["http://user:secret@[bad/", "s3://key:secret@bucket/a", "ftp://user:secret@host/a"] {
            assert!(!Origin::parse(text.into(), Credentials::default()).err().unwrap().contains("secret"));
        }
        let builder = AmazonS3Builder::new().with_access_key_id("id");
        assert!(check_credentials(&builder, false).unwrap_err().contains("AWS_SECRET_ACCESS_KEY"));
        assert!(check_credentials(&builder.with_secret_access_key("secret"), false).is_ok());
    }
}
