//! `/deny` and `/allow`, which answer a gateway by their status.
//!
//! A gateway may pass on its client's method, path, query and body, so the key is read only from a
//! header. A gateway may also pass the reply on to its client, so an answer has no body.

use axum::http::StatusCode;
use axum::response::IntoResponse;

use super::answer::with_version;
use super::call::{Call, Reply};
use super::key_header::USUAL_KEY_HEADER;
use crate::set::Method;

/// Whether a member of the set is denied or allowed.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Policy {
    Deny,
    Allow,
}

pub(super) async fn decide(call: Call<'_>, policy: Policy) -> Reply {
    let key = call.http.key_headers.get(call.set).unwrap_or(&USUAL_KEY_HEADER).key(&call.head.headers)?;
    Ok(call.service.look_up(call.set, Method::Exact, key, |answer, live| {
        let passes = answer.found == (policy == Policy::Allow);
        let status = if passes { StatusCode::OK } else { StatusCode::FORBIDDEN };
        with_version(status.into_response(), &live.list.version_text)
    })?)
}
