//! Recognising parameters that were sent as the body, as `curl -d name=value` does.
//!
//! curl labels every body as a form, so the label alone says nothing. Read as keys, such a body would
//! give a confident "no", or become the list.

use std::time::Duration;

use axum::http::header;
use axum::http::request::Parts;
use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, stream};
use http_body_util::BodyExt;
use hyper::body::Incoming;

use super::call::header_text;
use super::problem::Problem;
use crate::source::bare_media_type;

/// Room for the longest key, percent-encoded.
const MAX_FORM_BYTES: usize = 256 << 10;
const MAX_SHOWN_BYTES: usize = 200;

/// Refuses a whole `body` that is a form with any of the route's parameter `names`.
pub(super) fn refuse(head: &Parts, body: &[u8], names: &[&str]) -> Result<(), Problem> {
    let Some(form) = is_labelled_as_form(head).then(|| parameters(body, names)).flatten() else {
        return Ok(());
    };
    let method = if names.contains(&"key") { "" } else { "-X POST " };
    let host = header_text(&head.headers, header::HOST).unwrap_or("HOST");
    let query = head.uri.query().map(|query| format!("{query}&")).unwrap_or_default();
    let form = if form.len() > MAX_SHOWN_BYTES || form.contains('\'') { "NAME=VALUE" } else { form };
    Err(Problem::invalid(format!(
        "the body is a form, but parameters go in the URL: curl {method}'{host}{}?{query}{form}'. If the body really is a key, end it with a line end, or send it as text/plain",
        head.uri.path()
    )))
}

/// Gives `body` back whole, having read only as much as it takes to see that it is no such form.
pub(super) async fn screen(
    head: &Parts,
    body: Incoming,
    names: &[&str],
    timeout: Duration,
) -> Result<BoxStream<'static, hyper::Result<Bytes>>, Problem> {
    let mut rest = body.into_data_stream().fuse();
    let mut start = Vec::new();
    let mut failure = None;
    while is_labelled_as_form(head) && failure.is_none() && could_be_form(&start) {
        match tokio::time::timeout(timeout, rest.next()).await {
            Ok(Some(Ok(chunk))) => start.extend_from_slice(&chunk),
            Ok(Some(Err(error))) => failure = Some(Err(error)),
            Ok(None) => {
                refuse(head, &start, names)?;
                break;
            }
            Err(_) => return Err(Problem::upload_failed("it stalled: check the sender and the network")),
        }
    }
    Ok(stream::iter([Ok(start.into())].into_iter().chain(failure)).chain(rest).boxed())
}

fn is_labelled_as_form(head: &Parts) -> bool {
    header_text(&head.headers, header::CONTENT_TYPE)
        .is_some_and(|label| bare_media_type(label) == "application/x-www-form-urlencoded")
}

/// Whether `start` is a plain name, perhaps followed by `=` and the rest of one line.
fn could_be_form(start: &[u8]) -> bool {
    let after_name = start.iter().position(|byte| !byte.is_ascii_lowercase() && *byte != b'_');
    start.len() <= MAX_FORM_BYTES
        && after_name.is_none_or(|at| start[at] == b'=' && memchr::memchr2(b'\n', b'\r', start).is_none())
}

/// One name of the route's is enough, since the others may be misspelt.
fn parameters<'a>(body: &'a [u8], names: &[&str]) -> Option<&'a str> {
    let form = could_be_form(body).then(|| str::from_utf8(body).ok()).flatten()?;
    form.split('&')
        .filter_map(|pair| pair.split_once('='))
        .any(|(name, _)| names.contains(&name))
        .then_some(form)
}
