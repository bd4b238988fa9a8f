//! A request as handlers receive it.

use std::sync::Arc;

use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Request, header};
use axum::response::{IntoResponse, Response};
use futures_util::future::BoxFuture;
use tracing::Instrument;

use super::generation::MinGeneration;
use super::layers::deadline::TimedBody;
use super::params::Params;
use super::problem::Problem;
use super::{Http, access};
use crate::audit::Trail;
use crate::edits::Attribution;
use crate::feeds::WritePermit;
use crate::server::{Caller, Right, Service};
use crate::set::SetName;
use crate::source::bare_media_type;

pub(super) type Reply = Result<Response, Problem>;
pub(super) type Handler = for<'a> fn(Call<'a>) -> BoxFuture<'a, Reply>;

/// axum's body is not `Sync`, so a handler cannot hold a `&Call` across an `await`.
pub(super) struct Call<'a> {
    pub(super) http: &'a Http,
    pub(super) service: &'a Arc<Service>,
    pub(super) head: &'a Parts,
    pub(super) body: TimedBody,
    /// The name of the request's set, which has been checked.
    pub(super) set: &'a str,
}

impl<'a> Call<'a> {
    pub(super) fn params(&self) -> Params<'a> {
        Params::new(self.head.uri.query())
    }

    /// Waits for `min_generation`, and refuses any other parameter.
    pub(super) fn catch_up(&self) -> impl Future<Output = Result<(), Problem>> + use<'a> {
        self.catch_up_with(self.params())
    }

    /// Waits for `min_generation`, which must be the only parameter left in `params`.
    pub(super) fn catch_up_with(
        &self,
        mut params: Params<'a>,
    ) -> impl Future<Output = Result<(), Problem>> + use<'a> {
        let Self { service, set, .. } = *self;
        async move {
            let generation = params.parsed::<MinGeneration>("min_generation")?;
            params.finish()?;
            if let Some(generation) = generation {
                generation.reach(&service.replica, set).await?;
            }
            Ok(())
        }
    }

    pub(super) fn caller(&self) -> Caller {
        access::caller(self.http, &self.head.headers)
    }

    /// Whether the client may be told who changed the request's set, when and why.
    pub(super) fn may_see_authors(&self) -> bool {
        self.caller().may_see_authors(self.set, || access::is_local(self.http, &self.head.headers))
    }

    /// Takes the parameter `reason`, and returns what a version is to keep of this write.
    pub(super) fn attribution(
        &self,
        params: &mut Params<'_>,
    ) -> Result<Option<Attribution<'static>>, Problem> {
        let reason = params.reason()?;
        Ok(self.service.attribution(&self.caller(), reason.as_deref()).map(Attribution::into_owned))
    }

    /// Checks a right over the request's set, beyond the one that its route needs.
    pub(super) fn check(&self, right: Right) -> Result<(), Problem> {
        access::check(self.http, right, Some(self.set), &self.head.headers)
    }

    pub(super) fn set_name(&self) -> Result<SetName, Problem> {
        SetName::try_from(self.set.to_owned()).map_err(Problem::invalid)
    }

    pub(super) fn permit(&self) -> Result<WritePermit, Problem> {
        let mut permit = WritePermit::new(&self.service.feeds, &self.set_name()?)?;
        permit.trail = self.trail();
        Ok(permit)
    }

    /// The request's line in the audit log.
    pub(super) fn trail(&self) -> Trail {
        self.head.extensions.get().cloned().unwrap_or_default()
    }
}

/// Checks the name of the request's set, calls `handler`, and renders any problem.
#[inline]
pub(super) async fn run(http: Arc<Http>, handler: Handler, request: Request<TimedBody>) -> Response {
    let (head, body) = request.into_parts();
    let set = split_set(head.uri.path()).0;
    if let Err(rule) = SetName::check(set) {
        return Problem::invalid(rule).into_response();
    }
    handler(Call { http: &http, service: &http.service, head: &head, body, set }).await.into_response()
}

/// The set that a path names, and the route within it.
///
/// Handlers read the raw path, because axum's `Path` extractor lets a bad percent escape through.
#[inline]
pub(super) fn split_set(path: &str) -> (&str, &str) {
    match path.strip_prefix("/sets/") {
        Some(rest) => rest.split_at(rest.find('/').unwrap_or(rest.len())),
        None => (SetName::DEFAULT, path),
    }
}

#[inline]
pub(super) fn header_bytes(headers: &HeaderMap, name: HeaderName) -> Option<&[u8]> {
    headers.get(name).map(HeaderValue::as_bytes)
}

pub(super) fn header_text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

/// The content type, without its parameters. A multipart form is refused, since its boundaries would be
/// read as keys.
pub(super) fn media_type(headers: &HeaderMap) -> Result<String, Problem> {
    let media_type = bare_media_type(header_text(headers, header::CONTENT_TYPE).unwrap_or_default());
    if media_type.starts_with("multipart/") {
        return Err(Problem::invalid(
            "a multipart form is not read: send the file itself as the body, with curl --data-binary @file and not -F",
        ));
    }
    Ok(media_type)
}

/// The tags of `If-Match` or `If-None-Match`, without quotes. A `W/` is dropped, because proxies that
/// compress add it.
pub(super) fn entity_tags(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    let lists = headers.get_all(name).into_iter().map(|value| value.to_str().unwrap_or_default());
    lists.flat_map(|list| list.split(',')).map(|tag| tag.trim().trim_start_matches("W/").trim_matches('"'))
}

pub(super) fn json(value: &impl serde::Serialize) -> Response {
    let mut body = serde_json::to_vec(value).expect("replies are plain data");
    body.push(b'\n');
    ([(header::CONTENT_TYPE, "application/json")], body).into_response()
}

/// Starts `change` now, and lets it finish even if the returned future is dropped.
pub(super) fn detached<T: Send + 'static>(
    change: impl Future<Output = T> + Send + 'static,
) -> impl Future<Output = T> {
    let task = tokio::spawn(change.in_current_span());
    async { task.await.expect("a change panicked") }
}
