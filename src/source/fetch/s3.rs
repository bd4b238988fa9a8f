//! The S3 client, as the environment configures it.

use std::fmt;
use std::time::Duration;

use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey};
use object_store::{BackoffConfig, ClientOptions, RetryConfig};

use crate::message::{Setting, message};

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

/// A client configured by the `AWS_*` variables.
pub(super) fn client(bucket: &str, instance_credentials: bool) -> Result<AmazonS3, String> {
    let options = ClientOptions::new().with_timeout_disabled().with_connect_timeout(Duration::from_secs(3));
    let mut builder = AmazonS3Builder::new().with_client_options(options);
    let variables = std::env::vars_os()
        .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
    for (name, value) in variables.filter(|(name, value)| name.starts_with("AWS_") && !value.is_empty()) {
        if let Ok(key) = name.to_ascii_lowercase().parse() {
            builder = builder.with_config(key, value);
        }
    }
    check_credentials(&builder, instance_credentials)?;
    let plain = |key| builder.get_config_value(&key).is_some_and(|endpoint| endpoint.starts_with("http://"));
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

/// Left without keys, the S3 client would ask the cloud's metadata address for some.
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
    use crate::source::Origin;

    #[test]
    fn credentials_stay_out_of_names_and_s3_needs_them() {
        let origin = Origin::parse(
            "https://user:secret@lists.example:8443/a.txt?token=secret".into(),
            Some("secret".into()),
        )
        .unwrap();
        assert_eq!(origin.to_string(), "https://lists.example:8443/a.txt");
        for text in ["http://user:secret@[bad/", "s3://key:secret@bucket/a", "ftp://user:secret@host/a"] {
            assert!(!Origin::parse(text.into(), None).err().unwrap().contains("secret"));
        }
        let builder = AmazonS3Builder::new().with_access_key_id("id");
        assert!(check_credentials(&builder, false).unwrap_err().contains("AWS_SECRET_ACCESS_KEY"));
        assert!(check_credentials(&builder.with_secret_access_key("secret"), false).is_ok());
    }
}
