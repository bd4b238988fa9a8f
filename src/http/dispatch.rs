//! What every request that hyper reads passes through: its ID, its route, access, and the metrics.

use std::time::Instant;

use axum::http::request::Parts;
use axum::http::{HeaderName, HeaderValue, Method, Request, Version, header};
use axum::response::{IntoResponse, Response};
use hyper::body::{Body as _, Incoming};
use tracing::Instrument;

use super::call::{Call, Reply, split_set};
use super::problem::Problem;
use super::{Http, access, routes};
use crate::code::Code;
use crate::le::hex_digits;
use crate::server::RequestKind;
use crate::store::SetName;

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// `serial` is unique to the request, and becomes its ID unless it brings one.
#[inline]
pub(super) async fn respond(http: &Http, request: Request<Incoming>, serial: u64) -> Response {
    let service = &http.service;
    let started = Instant::now();
    let (head, body) = request.into_parts();
    let given_id = head.headers.get(REQUEST_ID).filter(|id| is_safe_id(id.as_bytes())).cloned();
    let id = given_id.unwrap_or_else(|| {
        HeaderValue::from_bytes(&hex_digits(serial)).expect("hex digits are a valid header")
    });
    let kind = kind_of(&head);
    // Neither the path nor the query is logged, since either may hold a key.
    let span = match kind {
        RequestKind::Other => tracing::error_span!("request", id = id.to_str().unwrap_or_default()),
        RequestKind::Edit => tracing::debug_span!("edit", id = id.to_str().unwrap_or_default()),
        _ => tracing::debug_span!("lookup", id = id.to_str().unwrap_or_default()),
    };
    let has_body = !body.is_end_stream();
    let reply = handle(http, &head, body).instrument(span.clone()).await;
    // hyper closes a connection whose body is left unread, but says so only if it learns that before the reply.
    if has_body && (reply.is_err() || matches!(kind, RequestKind::Lookup)) {
        tokio::task::yield_now().await;
    }
    let code = reply.as_ref().err().map(|problem| problem.code);
    let mut response = reply.into_response();
    if let Some(code) = code {
        service.metrics.count_error(code);
    }
    if code.is_some() || !matches!(kind, RequestKind::Lookup) {
        let status = response.status().as_u16();
        tracing::debug!(parent: &span, status, code = code.map(Code::name), "answered");
    }
    // A kept answer would outlive its version.
    response.headers_mut().entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    response.headers_mut().insert(REQUEST_ID, id);
    // Clients move off a draining server one reply at a time, and lose no request in doing so.
    if service.is_draining() && head.version < Version::HTTP_2 {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    service.metrics.observe(kind, started.elapsed());
    response
}

#[inline]
async fn handle(http: &Http, head: &Parts, body: Incoming) -> Reply {
    let route = routes::find(&head.method, head.uri.path()).map_err(no_route)?;
    if route.is_for_gateways() {
        access::check_gateway(http, &head.headers)?;
    } else {
        access::check(http, route.right, &head.headers)?;
    }
    let set = split_set(head.uri.path()).0;
    SetName::check(set).map_err(Problem::invalid)?;
    (route.handler)(Call { http, service: &http.service, head, body, set }).await
}

#[cold]
fn no_route(allowed: Vec<&str>) -> Problem {
    if allowed.is_empty() {
        let detail = "there is no such route: lookups are GET /contains/{key}, edits PUT and DELETE /keys/{key}, and /openapi.yaml lists the rest";
        return Problem::new(Code::NotFound, detail);
    }
    let detail =
        "this route does not take that method: use one in the Allow header; /openapi.yaml lists every route";
    Problem { allow: Some(allowed.join(",")), ..Problem::new(Code::MethodNotAllowed, detail) }
}

#[inline]
fn kind_of(head: &Parts) -> RequestKind {
    let route = split_set(head.uri.path()).1;
    match (route.starts_with("/contains") || route.starts_with("/bloom"), head.method == Method::POST) {
        (true, false) => RequestKind::Lookup,
        (true, true) => RequestKind::Batch,
        (false, true) if route == "/lookup" => RequestKind::Batch,
        _ if routes::is_under(route, "/deny") || routes::is_under(route, "/allow") => RequestKind::Lookup,
        _ if head.method != Method::GET && (route.starts_with("/keys") || route == "/edits") => {
            RequestKind::Edit
        }
        (false, _) => RequestKind::Other,
    }
}

/// A client's ID goes into the log, so it may hold nothing that means anything there.
pub(super) fn is_safe_id(id: &[u8]) -> bool {
    (1..=128).contains(&id.len())
        && id.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:".contains(byte))
}
