//! `/contains` and `/bloom`, in their path, query and batch forms.

use std::borrow::Cow;
use std::sync::Arc;

use axum::body::Body;
use axum::http::{HeaderMap, HeaderName, HeaderValue, header};
use axum::response::Response;
use bytes::Bytes;
use futures_util::StreamExt;
use hyper::body::Body as _;

use super::App;
use super::batch::{self, Syntax};
use super::call::{Call, Reply, header_bytes, media_type, split_set};
use super::params::{Params, decode};
use super::problem::Problem;
use crate::build::Reservation;
use crate::catalog::Set;
use crate::code::Code;
use crate::set::{Live, Method, Query};
use crate::snapshot::FilterDescription;

const VERSION_HEADER: HeaderName = HeaderName::from_static("memberd-version");
/// A larger batch would hold up the other connections on its thread for milliseconds.
const INLINE_BATCH_BYTES: usize = 128 << 10;

/// A `GET` on a lookup route.
pub(super) struct Single<'a> {
    set: &'a str,
    method: Method,
    /// `None` asks about the filter itself.
    key: Option<Cow<'a, str>>,
    pub(super) min_generation: Option<u64>,
}

impl<'a> Single<'a> {
    /// `None` if `path` is some other route.
    #[inline]
    pub(super) fn parse(path: &'a str, query: Option<&'a str>) -> Option<Result<Self, Problem>> {
        let (set, route) = split_set(path);
        let (method, rest) = match route.strip_prefix("/contains") {
            Some(rest) => (Method::Exact, rest),
            None => (Method::Bloom, route.strip_prefix("/bloom")?),
        };
        let path_key = if rest.is_empty() { None } else { Some(rest.strip_prefix('/')?) };
        Some(Self::from_parts(set, method, path_key, query))
    }

    #[inline]
    fn from_parts(
        set: &'a str,
        method: Method,
        path_key: Option<&'a str>,
        query: Option<&'a str>,
    ) -> Result<Self, Problem> {
        let mut params = Params::new(query);
        let key = match path_key {
            Some(_) if query.is_some_and(|query| query.bytes().all(|byte| byte == b'&')) => {
                return Err(Problem::invalid(
                    "the query is empty: if the ? is part of the key, write it as %3F",
                ));
            }
            Some(key) => Some(
                decode(key, false)
                    .map_err(|flaw| Problem::new(Code::InvalidKey, format!("the key has {flaw}")))?,
            ),
            None => params.text("key")?,
        };
        let min_generation = params.count("min_generation")?;
        params.finish()?;
        if key.is_none() && method == Method::Exact {
            return Err(Problem::invalid("no key was given: ask /contains/KEY or /contains?key=KEY"));
        }
        Ok(Self { set, method, key, min_generation })
    }

    /// Writes the reply's body into `body`, which is empty.
    #[inline]
    pub(super) fn write_answer(
        &self,
        app: &App,
        accept: Option<&[u8]>,
        body: &mut Vec<u8>,
    ) -> Result<AnswerHeaders, Problem> {
        app.catalog.with_live(self.set, |set, live| {
            let Some(key) = &self.key else {
                serde_json::to_writer(&mut *body, &FilterDescription::from(&live.snapshot))
                    .expect("a vector takes any write");
                body.push(b'\n');
                return Ok(AnswerHeaders::new("application/json", live));
            };
            let found = query(app, live, self.method).one(key)?;
            set.count_lookups(self.method, found, 1);
            if wants_text(accept) {
                return Ok(write_text(body, &[found], live));
            }
            body.reserve(key.len() + 112);
            body.extend_from_slice(b"{\"key\":");
            serde_json::to_writer(&mut *body, key).expect("a vector takes any write");
            body.extend_from_slice(if self.method == Method::Exact {
                b",\"member\":"
            } else {
                b",\"maybe\":"
            });
            body.extend_from_slice(if found { b"true" } else { b"false" });
            Ok(close_json(body, self.method, live))
        })?
    }

    #[inline]
    pub(super) fn answer(&self, app: &App, headers: &HeaderMap) -> Reply {
        let mut body = Vec::new();
        Ok(self.write_answer(app, header_bytes(headers, header::ACCEPT), &mut body)?.on(body))
    }
}

/// The headers of an answer.
pub(super) struct AnswerHeaders {
    pub(super) content_type: &'static str,
    pub(super) version: [u8; 16],
}

impl AnswerHeaders {
    #[inline]
    fn new(content_type: &'static str, live: &Live) -> Self {
        Self { content_type, version: live.version_text }
    }

    #[inline]
    fn on(self, body: Vec<u8>) -> Response {
        let mut response = Response::new(Body::from(body));
        response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(self.content_type));
        with_version(response, &self.version)
    }
}

/// The lookups that the front passes on: those that must wait, fail, or are `HEAD`.
pub(super) async fn get(call: Call) -> Reply {
    let single = Single::parse(call.head.uri.path(), call.head.uri.query())
        .unwrap_or_else(|| Err(Problem::invalid("this is not a lookup")))?;
    if let Some(generation) = single.min_generation {
        call.app.catalog.catch_up(single.set, generation).await?;
    }
    single.answer(&call.app, &call.head.headers)
}

pub(super) async fn post(call: Call, method: Method) -> Reply {
    Call::catch_up(&call.app, &call.set, call.params()).await?;
    let Call { app, head, body, set } = call;
    let syntax = match media_type(&head.headers)?.as_str() {
        "text/plain" => Syntax::Lines,
        json if json == "application/json" || json.ends_with("+json") => Syntax::Json,
        _ => Syntax::Either,
    };
    let read = tokio::time::timeout(app.limits.body_timeout, read_body(&app, body)).await;
    let (bytes, in_flight) = read.map_err(|_| {
        Problem::new(
            Code::RequestTimeout,
            "the batch did not arrive within --body-timeout: send it faster, or in smaller parts",
        )
    })??;
    let (set, live) = app.catalog.with_live(set.as_str(), |set, live| (set.clone(), live.clone()))?;
    let (as_text, inline) =
        (wants_text(header_bytes(&head.headers, header::ACCEPT)), bytes.len() <= INLINE_BATCH_BYTES);
    let answer = move || {
        let _counted_until_here = in_flight;
        answer_batch(
            &app,
            &set,
            &live,
            method,
            &batch::parse(&bytes, syntax, app.limits.batch_keys)?,
            as_text,
        )
    };
    if inline { answer() } else { tokio::task::spawn_blocking(answer).await.expect("a batch panicked") }
}

/// Counts bytes as they arrive and not as they are promised, so that promises cannot fill the budget.
async fn read_body(app: &App, body: Body) -> Result<(Bytes, Reservation), Problem> {
    let check_size = |bytes: u64| {
        let limit = app.limits.batch_bytes.min(app.limits.in_flight_bytes);
        let flag =
            if limit == app.limits.batch_bytes { "--max-batch-bytes" } else { "--max-in-flight-bytes" };
        if bytes <= limit {
            Ok(())
        } else {
            Err(Problem::new(
                Code::TooLarge,
                format!("the batch is larger than {limit} bytes: split it, or raise {flag}"),
            ))
        }
    };
    let promised = body.size_hint().exact();
    check_size(promised.unwrap_or(0))?;
    let (mut bytes, mut in_flight, mut chunks) =
        (Vec::new(), app.in_flight.reserve(), body.into_data_stream());
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk.map_err(|_| Problem::invalid("the body was cut short: send it again"))?;
        let size = (bytes.len() + chunk.len()) as u64;
        check_size(size)?;
        if !in_flight.try_resize(size) {
            return Err(Problem::new(
                Code::Overloaded,
                "too many batch bytes are in flight: try again shortly, or raise --max-in-flight-bytes",
            ));
        }
        // Most batches arrive in one piece, which needs no copy.
        if bytes.is_empty() && promised == Some(size) {
            return Ok((chunk, in_flight));
        }
        bytes.extend_from_slice(&chunk);
    }
    Ok((bytes.into(), in_flight))
}

fn answer_batch(
    app: &App,
    set: &Arc<Set>,
    live: &Live,
    method: Method,
    keys: &[Cow<'_, str>],
    as_text: bool,
) -> Reply {
    let answers = query(app, live, method).many(keys)?;
    let found = answers.iter().map(|&found| u64::from(found)).sum();
    set.count_lookups(method, true, found);
    set.count_lookups(method, false, answers.len() as u64 - found);
    let mut body = Vec::with_capacity(answers.len() * 6 + 112);
    if as_text {
        return Ok(write_text(&mut body, &answers, live).on(body));
    }
    body.extend_from_slice(if method == Method::Exact { b"{\"members\":" } else { b"{\"maybe\":" });
    write_booleans(&mut body, &answers);
    Ok(close_json(&mut body, method, live).on(body))
}

#[inline]
fn query<'a>(app: &App, live: &'a Live, method: Method) -> Query<'a> {
    Query { snapshot: &live.snapshot, method, max_key_bytes: app.catalog.limits().key_bytes }
}

/// Whether `Accept` ranks plain text above JSON. Several libraries list both by default.
#[inline]
fn wants_text(accept: Option<&[u8]>) -> bool {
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
        if quality > best.0 && (is_text || name.eq_ignore_ascii_case("application/json")) {
            best = (quality, is_text);
        }
    }
    best.1
}

/// A JSON array. Each answer overwrites a whole word, so that no branch depends on it.
fn write_booleans(body: &mut Vec<u8>, answers: &[bool]) {
    body.push(b'[');
    let mut end = body.len();
    body.resize(end + 6 * answers.len() + 2, 0);
    for &found in answers {
        let word = u64::from_ne_bytes(if found { *b"true,   " } else { *b"false,  " });
        body[end..end + 8].copy_from_slice(&word.to_ne_bytes());
        end += 6 - usize::from(found);
    }
    body.truncate(end);
    body.pop_if(|last| *last == b',');
    body.push(b']');
}

fn write_text(body: &mut Vec<u8>, answers: &[bool], live: &Live) -> AnswerHeaders {
    body.extend(answers.iter().flat_map(|&found| [b'0' + u8::from(found), b'\n']));
    AnswerHeaders::new("text/plain", live)
}

/// Closes an object that `body` has opened.
#[inline]
fn close_json(body: &mut Vec<u8>, method: Method, live: &Live) -> AnswerHeaders {
    if method == Method::Bloom {
        body.extend_from_slice(b",\"delta\":");
        body.extend_from_slice(live.delta_text.as_bytes());
    }
    body.extend_from_slice(b",\"version\":\"");
    body.extend_from_slice(&live.version_text);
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
