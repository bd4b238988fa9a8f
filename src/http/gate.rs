//! `/deny` and `/allow`, which answer a gateway by their status.
//!
//! A gateway may pass on its client's method, path, query and body, so the key is read only from a
//! header. A gateway may also pass the reply on to its client, so an answer has no body.

use std::fmt::Write;

use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use axum::response::IntoResponse;

use super::answer::with_version;
use super::call::{Call, Reply};
use super::key_header::USUAL_KEY_HEADER;
use crate::set::{Answer, Method};

const MATCH_HEADER: HeaderName = HeaderName::from_static("memberd-match");
const SOURCE_HEADER: HeaderName = HeaderName::from_static("memberd-source");
/// A longer header is cut short. nginx has 4 KiB for all of a reply's headers.
const MAX_HEADER_BYTES: usize = 1024;

/// Whether a member of the set is denied or allowed.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Policy {
    Deny,
    Allow,
}

pub(super) async fn decide(call: Call<'_>, policy: Policy) -> Reply {
    let key_headers = call.http.key_headers.load();
    let key = key_headers.get(call.set).unwrap_or(&USUAL_KEY_HEADER).key(&call.head.headers)?;
    Ok(call.service.look_up(call.set, Method::Exact, key, None, |answer, live| {
        let passes = answer.found == (policy == Policy::Allow);
        let status = if passes { StatusCode::OK } else { StatusCode::FORBIDDEN };
        with_version((status, reasons(answer)).into_response(), &live.list.version_text)
    })?)
}

/// For the gateway's log, the entry that makes the key a member, and the sources that list the key. Only a
/// set that tracks its sources sends these, since some gateways pass a refusal's headers on to the client.
fn reasons(answer: &Answer<'_>) -> HeaderMap {
    let mut headers = HeaderMap::new();
    let (Some(sources), true) = (&answer.sources, answer.found) else { return headers };
    let sources = sources.to_vec();
    let own_entry = sources.first().map(|listing| listing.entry.as_str());
    let entry = answer.reason().map(|(_, entry)| entry).or(own_entry);
    headers.extend(as_header(entry).map(|entry| (MATCH_HEADER, entry)));
    headers.extend(as_header(sources.iter().map(|listing| listing.name)).map(|names| (SOURCE_HEADER, names)));
    headers
}

/// Joins `texts` with commas. Each is percent-encoded, so that it is visible ASCII with no comma or quote.
fn as_header<'a>(texts: impl IntoIterator<Item = &'a str>) -> Option<HeaderValue> {
    let mut header = String::new();
    for text in texts {
        header.extend((!header.is_empty()).then_some(','));
        for byte in text.bytes() {
            if header.len() >= MAX_HEADER_BYTES {
                return HeaderValue::try_from(header + "...").ok();
            } else if byte.is_ascii_graphic() && !b"%,\"\\".contains(&byte) {
                header.push(byte.into());
            } else {
                write!(header, "%{byte:02X}").expect("a string takes any write");
            }
        }
    }
    HeaderValue::try_from(header).ok().filter(|header| !header.is_empty())
}
