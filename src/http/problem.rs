//! Errors as RFC 9457 problem documents. This is the one place where a status is chosen.

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};

use crate::catalog;

const STATUSES: [(&str, u16); 22] = [
    ("invalid_key", 400),
    ("invalid_request", 400),
    ("invalid_list", 400),
    ("no_source", 400),
    ("unauthorized", 401),
    ("writes_disabled", 403),
    ("unknown_set", 404),
    ("unknown_version", 404),
    ("not_found", 404),
    ("method_not_allowed", 405),
    ("request_timeout", 408),
    ("rebuild_in_progress", 409),
    ("no_store", 409),
    ("approximate_only", 409),
    ("version_mismatch", 412),
    ("too_large", 413),
    ("guard_refused", 422),
    ("source_failed", 502),
    ("not_ready", 503),
    ("store_unavailable", 503),
    ("overloaded", 503),
    ("insufficient_memory", 507),
];

#[derive(Debug)]
pub(super) struct Problem {
    pub(super) code: &'static str,
    pub(super) detail: String,
}

/// Left on a response, for the metrics and the log.
#[derive(Clone, Copy)]
pub(super) struct ProblemCode(pub(super) &'static str);

impl Problem {
    pub(super) fn new(code: &'static str, detail: impl Into<String>) -> Self {
        Self { code, detail: detail.into() }
    }

    pub(super) fn invalid(detail: impl Into<String>) -> Self {
        Self::new("invalid_request", detail)
    }
}

pub(super) fn codes() -> impl Iterator<Item = &'static str> {
    STATUSES.iter().map(|&(code, _)| code)
}

impl From<catalog::Error> for Problem {
    fn from(error: catalog::Error) -> Self {
        Self::new(error.code(), error.to_string())
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let known = STATUSES
            .iter()
            .find(|&&(code, _)| code == self.code)
            .and_then(|&(_, status)| StatusCode::from_u16(status).ok());
        let status = known.unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let body = serde_json::json!({
            "type": "about:blank",
            "title": status.canonical_reason(),
            "status": status.as_u16(),
            "code": self.code,
            "detail": self.detail,
        });
        let headers =
            [(header::CONTENT_TYPE, "application/problem+json"), (header::CACHE_CONTROL, "no-store")];
        let mut response = (status, headers, format!("{body}\n")).into_response();
        if status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        if status == StatusCode::SERVICE_UNAVAILABLE || self.code == "rebuild_in_progress" {
            response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
        }
        response.extensions_mut().insert(ProblemCode(self.code));
        response
    }
}
