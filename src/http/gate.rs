//! `/deny` and `/allow`, which answer a gateway by their status.
//!
//! A gateway may pass on its client's method, path, query and body, so none of those is read. It may
//! also pass a reply on to its client, so an answer has no body.

use axum::http::{HeaderMap, HeaderName, StatusCode};
use axum::response::IntoResponse;

use super::answer::with_version;
use super::call::{Call, Reply};
use super::problem::Problem;
use crate::code::Code;
use crate::set::Method;

static KEY_HEADER: HeaderName = HeaderName::from_static("memberd-key");

/// What becomes of members.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Policy {
    Deny,
    Allow,
}

pub(super) async fn decide(call: Call<'_>, policy: Policy) -> Reply {
    let key = key(&call.head.headers, call.http.key_headers.get(call.set).unwrap_or(&KEY_HEADER))?;
    Ok(call.service.look_up(call.set, Method::Exact, key, |answer, live| {
        let passes = answer.found == (policy == Policy::Allow);
        let status = if passes { StatusCode::OK } else { StatusCode::FORBIDDEN };
        with_version(status.into_response(), &live.list.version_text)
    })?)
}

fn key<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Result<&'a str, Problem> {
    let mut values = headers.get_all(name).into_iter().map(|value| value.as_bytes().trim_ascii());
    let (code, flaw) = match (values.next(), values.next()) {
        (None, _) => (Code::InvalidRequest, "missing"),
        (_, Some(_)) => (Code::InvalidRequest, "repeated"),
        (Some([]), _) => (Code::InvalidKey, "empty"),
        (Some(value), _) => match str::from_utf8(value) {
            Ok(key) => return Ok(key),
            Err(_) => (Code::InvalidKey, "not UTF-8"),
        },
    };
    let remedy = "have the gateway set it to the key, in place of any that its client sent";
    Err(Problem::new(code, format!("the header {name} is {flaw}: {remedy}")))
}
