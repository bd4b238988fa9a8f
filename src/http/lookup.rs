//! `/contains` and `/bloom`, in their path, query and batch forms.

use std::borrow::Cow;

use axum::http::header;

use super::answer::{
    AnswerHeaders, batch_response, explained_response, wants_text, write_filter, write_single,
};
use super::batch::{self, Syntax};
use super::body::read_batch;
use super::call::{Call, Reply, header_bytes, media_type, split_set};
use super::form;
use super::params::Params;
use super::problem::Problem;
use crate::catalog::catch_up;
use crate::server::{INLINE_BATCH_BYTES, Service};
use crate::set::{Answer, Live, Method};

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
        let key = params.key(path_key)?;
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
    let Call { service, head, body, set, .. } = call;
    let syntax = match media_type(&head.headers)?.as_str() {
        "text/plain" => Syntax::Lines,
        json if json == "application/json" || json.ends_with("+json") => Syntax::Json,
        _ => Syntax::Either,
    };
    let (bytes, in_flight) = read_batch(service, &head.headers, body).await?;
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
