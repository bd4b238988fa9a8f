//! Rendering the answer to one lookup, and what batches share with it.

use axum::body::Body;
use axum::http::{HeaderName, HeaderValue, header};
use axum::response::Response;

use crate::edits::Edit;
use crate::set::{Answer, Live, Method};
use crate::snapshot::FilterDescription;

const VERSION_HEADER: HeaderName = HeaderName::from_static("memberd-version");

/// The headers of an answer.
pub(super) struct AnswerHeaders {
    pub(super) content_type: &'static str,
    pub(super) version: [u8; 16],
}

impl AnswerHeaders {
    #[inline]
    pub(super) fn new(content_type: &'static str, live: &Live) -> Self {
        Self { content_type, version: live.list.version_text }
    }

    #[inline]
    pub(super) fn on(self, body: Vec<u8>) -> Response {
        let mut response = Response::new(Body::from(body));
        response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(self.content_type));
        with_version(response, &self.version)
    }
}

#[inline]
pub(super) fn write_single(
    body: &mut Vec<u8>,
    key: &str,
    answer: &Answer<'_>,
    method: Method,
    live: &Live,
    accept: Option<&[u8]>,
    may_see_authors: impl FnOnce() -> bool,
) -> AnswerHeaders {
    if wants_text(accept) {
        return write_text(body, &[answer.found], live);
    }
    body.reserve(key.len() + 112);
    body.extend_from_slice(b"{\"key\":");
    serde_json::to_writer(&mut *body, key).expect("a vector takes any write");
    body.extend_from_slice(if method == Method::Exact { b",\"member\":" } else { b",\"maybe\":" });
    body.extend_from_slice(if answer.found { b"true" } else { b"false" });
    write_reasons(body, answer, may_see_authors);
    close_json(body, method, live)
}

/// Adds the fields that explain `answer` to the JSON object that is open at the end of `body`.
#[inline]
pub(super) fn write_reasons(body: &mut Vec<u8>, answer: &Answer<'_>, may_see_authors: impl FnOnce() -> bool) {
    if let Some((field, entry)) = answer.reason() {
        write_field(body, field, &entry);
        if let Some(expires) = answer.edit().and_then(|edit| edit.expires().unless_never()) {
            write_field(body, "expires_at", &expires);
        }
        if let Some(attribution) = answer.edit().and_then(Edit::attribution)
            && may_see_authors()
        {
            write_fields(body, &attribution);
        }
    }
    if let Some(details) = answer.details() {
        write_fields(body, &details);
    }
}

/// Adds the fields of `object`, which has at least one, to the JSON object that is open at the end of `body`.
pub(super) fn write_fields(body: &mut Vec<u8>, object: &impl serde::Serialize) {
    let brace = body.len();
    write_json(body, object);
    body[brace] = b',';
    body.pop();
}

pub(super) fn write_filter(body: &mut Vec<u8>, live: &Live) -> AnswerHeaders {
    serde_json::to_writer(&mut *body, &FilterDescription::from(&live.list.snapshot))
        .expect("a vector takes any write");
    body.push(b'\n');
    AnswerHeaders::new("application/json", live)
}

pub(super) fn write_json(body: &mut Vec<u8>, value: &impl serde::Serialize) {
    serde_json::to_writer(body, value).expect("a vector takes any write");
}

/// Adds a field to the JSON object that is open at the end of `body`.
fn write_field(body: &mut Vec<u8>, name: &str, value: &impl serde::Serialize) {
    body.extend_from_slice(format!(",\"{name}\":").as_bytes());
    write_json(body, value);
}

/// Whether `Accept` ranks plain text above JSON. Several libraries list both by default.
#[inline]
pub(super) fn wants_text(accept: Option<&[u8]>) -> bool {
    ranks_text_above("application/json", accept)
}

/// Whether `Accept` ranks plain text above the media type `usual`. A wildcard counts for neither type.
#[inline]
pub(super) fn ranks_text_above(usual: &str, accept: Option<&[u8]>) -> bool {
    let Some(Ok(accept)) = accept.filter(|accept| accept.len() >= "text/plain".len()).map(str::from_utf8)
    else {
        return false;
    };
    let mut best = (0.0, false);
    for range in accept.split(',') {
        let mut parts = range.split(';').map(str::trim);
        let name = parts.next().unwrap_or_default();
        let quality = parts.find_map(|part| part.strip_prefix("q=")?.parse().ok()).unwrap_or(1.0);
        let is_text = name.eq_ignore_ascii_case("text/plain");
        if quality > best.0 && (is_text || name.eq_ignore_ascii_case(usual)) {
            best = (quality, is_text);
        }
    }
    best.1
}

pub(super) fn write_text(body: &mut Vec<u8>, answers: &[bool], live: &Live) -> AnswerHeaders {
    body.extend(answers.iter().flat_map(|&found| [b'0' + u8::from(found), b'\n']));
    AnswerHeaders::new("text/plain", live)
}

/// Adds the last fields to the JSON object that is open at the end of `body`, and closes it.
#[inline]
pub(super) fn close_json(body: &mut Vec<u8>, method: Method, live: &Live) -> AnswerHeaders {
    if method == Method::Bloom {
        body.extend_from_slice(b",\"delta\":");
        body.extend_from_slice(live.list.delta_text.as_bytes());
    }
    body.extend_from_slice(b",\"version\":\"");
    body.extend_from_slice(&live.list.version_text);
    body.extend_from_slice(b"\"}\n");
    AnswerHeaders::new("application/json", live)
}

#[inline]
pub(super) fn with_version(mut response: Response, version: &[u8; 16]) -> Response {
    response
        .headers_mut()
        .insert(VERSION_HEADER, HeaderValue::from_bytes(version).expect("a version is hex digits"));
    response
}
