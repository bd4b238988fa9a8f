//! `/contains` and `/bloom` for one key, in the path or in the query.

use std::borrow::Cow;

use axum::http::header;

use super::answer::{AnswerHeaders, write_filter, write_single};
use super::call::{Call, Reply, header_bytes, split_set};
use super::generation::MinGeneration;
use super::params::Params;
use super::problem::Problem;
use crate::server::Service;
use crate::set::{Answer, Live, Method};

/// A `GET` on a lookup route.
pub(super) struct SingleLookup<'a> {
    pub(super) set: &'a str,
    method: Method,
    /// A request with no key asks for a description of the filter.
    key: Option<Cow<'a, str>>,
    /// The names of the only sources that count.
    sources: Option<Cow<'a, str>>,
    pub(super) min_generation: Option<MinGeneration>,
}

impl<'a> SingleLookup<'a> {
    /// Returns `None` if `path` is not a lookup route.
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
        let min_generation = params.parsed("min_generation")?;
        let mut sources = None;
        if method == Method::Exact {
            sources = params.text("sources")?;
            // A single lookup always explains itself, but a client may ask as it does of a batch.
            params.flag("explain")?;
            params.flag("values")?;
        }
        params.finish()?;
        if key.is_none() && method == Method::Exact {
            return Err(Problem::invalid("no key was given: ask /contains/KEY or /contains?key=KEY"));
        }
        Ok(Self { set, method, key, sources, min_generation })
    }

    /// Writes the reply's body into `body`, which is empty. `may_see_authors` is asked only if there is one.
    #[inline]
    pub(super) fn write_answer(
        &self,
        service: &Service,
        accept: Option<&[u8]>,
        may_see_authors: impl FnOnce() -> bool,
        body: &mut Vec<u8>,
    ) -> Result<AnswerHeaders, Problem> {
        let Some(key) = &self.key else {
            return Ok(service.with_live(self.set, |_, live| write_filter(body, live))?);
        };
        let write = |answer: &Answer<'_>, live: &Live| {
            write_single(body, key, answer, self.method, live, accept, may_see_authors)
        };
        Ok(service.look_up(self.set, self.method, key, self.sources.as_deref(), write)?)
    }
}

pub(super) async fn get(call: Call<'_>) -> Reply {
    let lookup = SingleLookup::parse(call.head.uri.path(), call.head.uri.query())
        .unwrap_or_else(|| Err(Problem::invalid("this is not a lookup")))?;
    if let Some(generation) = lookup.min_generation {
        Box::pin(generation.reach(&call.service.replica, lookup.set)).await?;
    }
    let mut body = Vec::new();
    let accept = header_bytes(&call.head.headers, header::ACCEPT);
    Ok(lookup.write_answer(call.service, accept, || call.may_see_authors(), &mut body)?.on(body))
}
