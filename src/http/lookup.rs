//! `/contains` and `/bloom`, in their path, query and batch forms.

use std::borrow::Cow;

use axum::http::header;
use bytes::Bytes;
use futures_util::StreamExt;
use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};

use super::answer::{
    AnswerHeaders, batch_response, explained_response, wants_text, write_filter, write_single,
};
use super::batch::{self, Syntax};
use super::call::{Call, Reply, header_bytes, media_type, split_set};
use super::form;
use super::params::{Params, decode};
use super::problem::Problem;
use crate::build::Reservation;
use crate::catalog::catch_up;
use crate::code::Code;
use crate::server::Service;
use crate::set::{Answer, Live, Method};

/// A larger batch would hold up the other connections on its thread for milliseconds.
const INLINE_BATCH_BYTES: usize = 128 << 10;

/// A `GET` on a lookup route.
pub(super) struct SingleLookup<'a> {
    set: &'a str,
    method: Method,
    /// `None` asks about the filter itself.
    key: Option<Cow<'a, str>>,
    pub(super) min_generation: Option<u64>,
}

impl<'a> SingleLookup<'a> {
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
        if method == Method::Exact {
            // A single lookup always explains itself, but a client may ask as it does of a batch.
            params.flag("explain")?;
        }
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
        service: &Service,
        accept: Option<&[u8]>,
        body: &mut Vec<u8>,
    ) -> Result<AnswerHeaders, Problem> {
        let Some(key) = &self.key else {
            return Ok(service.catalog.with_live(self.set, |_, live| write_filter(body, live))?);
        };
        let write = |answer: &Answer, live: &Live| write_single(body, key, answer, self.method, live, accept);
        Ok(service.look_up(self.set, self.method, key, write)?)
    }
}

pub(super) async fn get(call: Call<'_>) -> Reply {
    let lookup = SingleLookup::parse(call.head.uri.path(), call.head.uri.query())
        .unwrap_or_else(|| Err(Problem::invalid("this is not a lookup")))?;
    if let Some(generation) = lookup.min_generation {
        Box::pin(catch_up(&call.service.catalog, lookup.set, generation)).await?;
    }
    let mut body = Vec::new();
    let accept = header_bytes(&call.head.headers, header::ACCEPT);
    Ok(lookup.write_answer(call.service, accept, &mut body)?.on(body))
}

pub(super) async fn post(call: Call<'_>, method: Method) -> Reply {
    let mut params = call.params();
    let explains = method == Method::Exact && params.flag("explain")? == Some(true);
    call.catch_up_with(params).await?;
    let Call { service, head, body, set } = call;
    let syntax = match media_type(&head.headers)?.as_str() {
        "text/plain" => Syntax::Lines,
        json if json == "application/json" || json.ends_with("+json") => Syntax::Json,
        _ => Syntax::Either,
    };
    let read = tokio::time::timeout(service.limits.body_timeout, read_body(service, body)).await;
    let (bytes, in_flight) = read.map_err(|_| {
        Problem::new(
            Code::RequestTimeout,
            "the batch did not arrive within --body-timeout: send it faster, or in smaller parts",
        )
    })??;
    form::refuse_as_batch(head, &bytes)?;
    let as_text = wants_text(header_bytes(&head.headers, header::ACCEPT));
    let is_small = bytes.len() <= INLINE_BATCH_BYTES;
    let answer = move |service: &Service, set: &str| {
        let _counted_until_here = in_flight;
        let keys = batch::parse(&bytes, syntax, service.limits.batch_keys)?;
        if explains {
            return Ok(service
                .explain_batch(set, &keys, |answers, live| explained_response(answers, live, as_text))?);
        }
        let render = |answers: &[bool], live: &Live| batch_response(answers, method, live, as_text);
        Ok(service.look_up_batch(set, method, &keys, render)?)
    };
    if is_small {
        return answer(service, set);
    }
    let service = service.clone();
    let set = set.to_owned();
    tokio::task::spawn_blocking(move || answer(&service, &set)).await.expect("a batch panicked")
}

/// Counts bytes as they arrive and not as they are promised, so that promises cannot fill the budget.
async fn read_body(service: &Service, body: Incoming) -> Result<(Bytes, Reservation), Problem> {
    let check_size = |bytes: u64| {
        let limit = service.limits.batch_bytes.min(service.limits.in_flight_bytes);
        let flag =
            if limit == service.limits.batch_bytes { "--max-batch-bytes" } else { "--max-in-flight-bytes" };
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
        (Vec::new(), service.in_flight.reserve(), body.into_data_stream());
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
