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
use http_body_util::{BodyExt, Limited};

use super::call::header_text;
use super::layers::deadline::TimedBody;
use super::problem::Problem;
use crate::snapshot::Version;
use crate::source::bare_media_type;

pub(super) type Chunks = BoxStream<'static, Result<Bytes, axum::Error>>;

/// The limit on a form, which leaves room for the longest key, percent-encoded.
const MAX_FORM_BYTES: usize = 256 << 10;
const MAX_SHOWN_BYTES: usize = 200;
const IF_A_KEY: &str = "If the body really is a key, end it with a line end, or send it as text/plain";

/// Refuses a batch that is a form with a lookup's parameters. A lone word is a key.
pub(super) fn refuse_as_batch(head: &Parts, body: &[u8]) -> Result<(), Problem> {
    let form = as_form(head, body, &["key", "keys", "min_generation", "explain", "invalid"])
        .filter(|form| form.contains('='));
    match form {
        None => Ok(()),
        Some(form)
            if names(form)
                .filter(|name| !["min_generation", "explain", "invalid"].contains(&name.as_str()))
                .eq(["key"]) =>
        {
            Err(belongs_in_url(head, "", form))
        }
        Some(_) => Err(Problem::invalid(format!(
            "the body is a form, but a batch is a JSON array or a key on each line, as in -d '[\"a\",\"b\"]'. {IF_A_KEY}"
        ))),
    }
}

/// Refuses a rollback that names its version in the body. The body is not used, so the set would go
/// back to a different version.
pub(super) async fn refuse_as_rollback(head: &Parts, body: TimedBody) -> Result<(), Problem> {
    let Ok(body) = Limited::new(body, MAX_FORM_BYTES).collect().await else {
        return Err(Problem::invalid("a rollback takes no body, and this one is huge or stalled: drop it"));
    };
    let body = body.to_bytes();
    let version = body
        .split(|byte| !byte.is_ascii_alphanumeric())
        .find_map(|word| str::from_utf8(word).ok()?.parse::<Version>().ok());
    let has_hold_or_reason = as_form(head, &body, &["hold", "reason"]).is_some()
        || [&b"\"hold\""[..], b"\"reason\""].iter().any(|name| memchr::memmem::find(&body, name).is_some());
    match (version, as_form(head, &body, &["to"])) {
        _ if has_hold_or_reason => Err(Problem::invalid(format!(
            "to, hold and reason go in the URL, and not in a form or another body: curl -X POST '{}'",
            url_with(head, "hold=2h")
        ))),
        (None, None) => Ok(()),
        (version, _) => Err(Problem::invalid(format!(
            "the version goes in the URL, and not in a form or another body: curl -X POST '{}'",
            url_with(head, &format!("to={}", version.map_or("VERSION".into(), String::from)))
        ))),
    }
}

fn belongs_in_url(head: &Parts, method: &str, form: &str) -> Problem {
    let form = if form.len() > MAX_SHOWN_BYTES || form.contains('\'') { "NAME=VALUE" } else { form };
    let pairs = form.split('&').map(|pair| {
        let (name, value) = pair.split_once('=').unwrap_or((pair, "true"));
        format!("{}={value}", as_parameter(name))
    });
    let url = url_with(head, &pairs.collect::<Vec<_>>().join("&"));
    Problem::invalid(format!(
        "the body is a form, but parameters go in the URL: curl {method}'{url}'. {IF_A_KEY}"
    ))
}

fn url_with(head: &Parts, parameters: &str) -> String {
    let host = header_text(&head.headers, header::HOST).unwrap_or("HOST");
    let query = head.uri.query().map(|query| format!("{query}&")).unwrap_or_default();
    format!("{host}{}?{query}{parameters}", head.uri.path())
}

/// Refuses an upload that is a form with any of `parameters`. Reads only as much as it takes to decide,
/// and returns the whole upload.
pub(super) async fn screen(
    head: &Parts,
    body: Chunks,
    parameters: &[&str],
    timeout: Duration,
) -> Result<Chunks, Problem> {
    let mut rest = body.fuse();
    let mut start = Vec::new();
    let mut failure = None;
    while is_labelled_as_form(head) && failure.is_none() && could_be_form(&start) {
        match tokio::time::timeout(timeout, rest.next()).await {
            Ok(Some(Ok(chunk))) => start.extend_from_slice(&chunk),
            Ok(Some(Err(error))) => failure = Some(Err(error)),
            Ok(None) => match as_form(head, &start, parameters) {
                Some(form) => return Err(belongs_in_url(head, "-X POST ", form)),
                None => break,
            },
            Err(_) => return Err(stalled()),
        }
    }
    Ok(stream::iter([Ok(start.into())].into_iter().chain(failure)).chain(rest).boxed())
}

pub(super) fn stalled() -> Problem {
    Problem::upload_failed("it stalled: check the sender and the network")
}

fn is_labelled_as_form(head: &Parts) -> bool {
    header_text(&head.headers, header::CONTENT_TYPE)
        .is_some_and(|label| bare_media_type(label) == "application/x-www-form-urlencoded")
}

/// Whether `start` is plain names, perhaps followed by `=` and the rest of one line.
fn could_be_form(start: &[u8]) -> bool {
    let after_names = start.iter().position(|byte| !matches!(byte, b'a'..=b'z' | b'_' | b'-' | b'?' | b'&'));
    start.len() <= MAX_FORM_BYTES
        && after_names.is_none_or(|at| start[at] == b'=' && memchr::memchr2(b'\n', b'\r', start).is_none())
}

/// Returns the body if it is a form that names any of `parameters`. One known name is enough, since the
/// form's other names may be misspelt.
fn as_form<'a>(head: &Parts, body: &'a [u8], parameters: &[&str]) -> Option<&'a str> {
    let form = (is_labelled_as_form(head) && could_be_form(body)).then(|| str::from_utf8(body).ok())??;
    names(form).any(|name| parameters.contains(&name.as_str())).then_some(form)
}

fn names(form: &str) -> impl Iterator<Item = String> {
    form.split('&').map(|pair| as_parameter(pair.split_once('=').map_or(pair, |(name, _)| name)))
}

/// Turns a name that was written as a flag, or with the URL's `?`, into the name of a parameter.
fn as_parameter(name: &str) -> String {
    name.trim_start_matches(['?', '-']).replace('-', "_")
}
