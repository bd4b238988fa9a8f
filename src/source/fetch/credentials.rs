//! The secret headers that a source is sent.

use reqwest::header::{self, HeaderMap, HeaderName, HeaderValue};

/// It has no `Debug`, so that it cannot reach a log.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Credentials(HeaderMap);

impl Credentials {
    /// Parses lines of `Name: value`. The error quotes nothing from `text`.
    pub(crate) fn from_headers(text: &str) -> Result<Self, String> {
        let mut headers = HeaderMap::new();
        for (line, number) in text.trim_start_matches('\u{feff}').lines().map(str::trim).zip(1..) {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let parsed = line.split_once(':').and_then(|(name, value)| {
                Some((HeaderName::from_bytes(name.trim_end().as_bytes()).ok()?, secret(value.trim())?))
            });
            let (name, value) =
                parsed.ok_or(format!("line {number} is no header: write it as Name: value"))?;
            // memberd reads the reply by these, so it must set them itself.
            let reserved = [
                header::RANGE,
                header::IF_NONE_MATCH,
                header::IF_MODIFIED_SINCE,
                header::CONTENT_LENGTH,
                header::TRANSFER_ENCODING,
            ];
            if reserved.contains(&name) {
                return Err(format!("line {number} sets {name}, which a source may not be sent: remove it"));
            }
            headers.try_append(name, value).map_err(|_| "it has too many headers: remove some")?;
        }
        if headers.is_empty() {
            Err("it has no header: write each as Name: value".into())
        } else {
            Ok(Self(headers))
        }
    }

    /// `token` must be printable ASCII.
    pub(crate) fn from_token(token: &str) -> Self {
        Self(
            secret(&format!("Bearer {token}"))
                .map(|value| (header::AUTHORIZATION, value))
                .into_iter()
                .collect(),
        )
    }

    /// These headers, and those of `fallback` that these lack.
    pub(crate) fn or(self, Self(mut fallback): Self) -> Self {
        fallback.extend(self.0);
        Self(fallback)
    }

    pub(super) fn headers(&self) -> &HeaderMap {
        &self.0
    }
}

fn secret(text: &str) -> Option<HeaderValue> {
    let mut value = HeaderValue::from_str(text).ok().filter(|value| !value.is_empty())?;
    value.set_sensitive(true);
    Some(value)
}
