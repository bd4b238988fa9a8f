//! Errors as RFC 9457 problem documents.

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};

use crate::code::Code;
use crate::message::Edge;
use crate::server::OverLimit;
use crate::set::LookupError;
use crate::{feeds, replica};

#[derive(Debug)]
pub(super) struct Problem {
    pub(super) code: Code,
    pub(super) detail: String,
    /// The further fields of the document, as an object.
    pub(super) more: Option<Box<serde_json::Value>>,
}

impl Problem {
    pub(super) fn new(code: Code, detail: impl Into<String>) -> Self {
        Self { code, detail: detail.into(), more: None }
    }

    pub(super) fn upload_failed(cause: impl std::fmt::Display) -> Self {
        Self::new(Code::InvalidList, format!("the upload failed: {cause}"))
    }

    pub(super) fn invalid(detail: impl Into<String>) -> Self {
        Self::new(Code::InvalidRequest, detail)
    }

    pub(super) fn document(&self) -> String {
        let mut body = serde_json::json!({
            "type": "about:blank",
            "title": self.status().canonical_reason(),
            "status": self.code.status(),
            "code": self.code,
            "detail": self.detail,
        });
        for (name, value) in self.more.iter().filter_map(|more| more.as_object()).flatten() {
            body[name] = value.clone();
        }
        format!("{body}\n")
    }

    /// The code of the problem that `response` reports, if it reports one.
    #[inline]
    pub(super) fn code_of(response: &Response) -> Option<Code> {
        response.extensions().get().copied()
    }

    fn status(&self) -> StatusCode {
        StatusCode::from_u16(self.code.status()).expect("every code has a valid status")
    }
}

impl From<feeds::Error> for Problem {
    fn from(error: feeds::Error) -> Self {
        Self::new(error.code(), error.message().spell(Edge::Query))
    }
}

impl From<replica::Error> for Problem {
    fn from(error: replica::Error) -> Self {
        Self::new(error.code(), error.message().spell(Edge::Query))
    }
}

impl From<LookupError> for Problem {
    fn from(error: LookupError) -> Self {
        replica::Error::from(error).into()
    }
}

impl From<OverLimit> for Problem {
    fn from(OverLimit { code, message }: OverLimit) -> Self {
        Self::new(code, message.spell(Edge::Query))
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = self.status();
        let headers = [(header::CONTENT_TYPE, "application/problem+json")];
        let mut response = (status, headers, self.document()).into_response();
        if status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        if status == StatusCode::SERVICE_UNAVAILABLE || self.code == Code::RebuildInProgress {
            response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
        }
        response.extensions_mut().insert(self.code);
        response
    }
}
