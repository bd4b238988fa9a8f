//! The axum `Router`, built from the table in `routes`.
//!
//! Each handler is wrapped in its layers before axum receives it. `Router::layer` would box the service
//! and its future again for each layer, on every request.

use std::convert::Infallible;
use std::future::ready;
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, MethodRouter};
use futures_util::FutureExt;
use hyper::body::{Body as _, Incoming};
use tower::{Service, ServiceBuilder, service_fn};

use super::Http;
use super::call::{self, Handler};
use super::label::Label;
use super::layers::access::{AccessLayer, Guard};
use super::layers::audit::{AuditLayer, Peer};
use super::layers::deadline::DeadlineLayer;
use super::layers::metrics::MetricsLayer;
use super::layers::request_id::RequestIdLayer;
use super::layers::unread_body::UnreadBodyLayer;
use super::layers::{Endpoint, no_store};
use super::problem::Problem;
use super::routes::{Operation, Route, UNKNOWN_PATH, routes};
use crate::code::Code;

pub(super) fn build(http: &Arc<Http>) -> Router {
    let mut router = Router::new().fallback_service(refusal(http, UNKNOWN_PATH, not_found));
    for route in routes() {
        for path in patterns(&route) {
            router = if let Some(handler) = route.gateway {
                router.route_service(&path, guarded(http, route.label, Guard::Gateway, None, handler))
            } else if route.operations.is_empty() {
                router.route_service(&path, refusal(http, route.label, not_found))
            } else {
                router.route(&path, by_method(http, &route))
            };
        }
    }
    router
}

/// Passes a request that hyper has read to `router`.
#[inline]
pub(super) async fn call(router: &Router, request: Request<Incoming>, peer: Option<Peer>) -> Response {
    // axum boxes a body, and an empty one needs no allocation.
    let mut request = request.map(|body| if body.is_end_stream() { Body::empty() } else { Body::new(body) });
    if let Some(peer) = peer
        && !request.method().is_safe()
    {
        request.extensions_mut().insert(peer);
    }
    let Ok(mut response) = router.clone().call(request).await;
    // axum gives an empty reply the length 0, but on a 304 that header describes the client's copy.
    if response.status() == StatusCode::NOT_MODIFIED {
        response.headers_mut().remove(header::CONTENT_LENGTH);
    }
    response
}

/// The patterns that axum needs for a route. Its wildcard never matches an empty rest of the path.
fn patterns(route: &Route) -> Vec<String> {
    let path = route.path;
    let paths = match path.strip_suffix("{*key}") {
        Some(before_key) => vec![path.to_owned(), before_key.to_owned()],
        None if route.gateway.is_some() => {
            vec![path.to_owned(), format!("{path}/"), format!("{path}/{{*rest}}")]
        }
        None => vec![path.to_owned()],
    };
    route.prefixes.iter().flat_map(|prefix| paths.iter().map(move |path| format!("{prefix}{path}"))).collect()
}

/// axum adds the `Allow` header to the refusal of any other method.
fn by_method(http: &Arc<Http>, route: &Route) -> MethodRouter {
    let mut methods = MethodRouter::new().fallback_service(refusal(http, route.label, method_not_allowed));
    for operation @ Operation { method, right, handler } in &route.operations {
        let filter = MethodFilter::try_from(method.clone()).expect("the table has only standard methods");
        let guard = if route.is_of_a_set() { Guard::Set(*right) } else { Guard::Server(*right) };
        methods = methods
            .on_service(filter, guarded(http, route.label, guard, operation.action(route.path), *handler));
    }
    methods
}

/// A handler with all its layers. `action` is what the audit log calls it, if it is a write.
fn guarded(
    http: &Arc<Http>,
    label: &'static Label,
    guard: Guard,
    action: Option<&'static str>,
    handler: Handler,
) -> impl Endpoint + use<> {
    let for_calls = http.clone();
    let service = ServiceBuilder::new()
        .layer(AuditLayer::new(http, action))
        .layer(AccessLayer::new(http.clone(), guard))
        .layer(DeadlineLayer::new(http.service.limits.body_timeout))
        .service_fn(move |request| call::run(for_calls.clone(), handler, request).map(Ok).boxed());
    with_common_layers(http, label, service)
}

/// Answers every request with `problem`, and asks for no token first.
fn refusal(http: &Http, label: &'static Label, problem: fn() -> Problem) -> impl Endpoint + use<> {
    let service = service_fn(move |_| ready(Ok::<_, Infallible>(problem().into_response())));
    with_common_layers(http, label, service)
}

/// Adds the layers that every request passes through, the outermost first.
fn with_common_layers<S: Endpoint>(http: &Http, label: &'static Label, service: S) -> impl Endpoint + use<S> {
    ServiceBuilder::new()
        .layer(MetricsLayer::new(http.service.clone(), label))
        .layer(RequestIdLayer::new(label))
        .map_response(no_store::unless_set)
        .layer(UnreadBodyLayer::new(label))
        .service(service)
}

fn not_found() -> Problem {
    Problem::new(
        Code::NotFound,
        "there is no such route: lookups are GET /contains/{key}, edits PUT and DELETE /keys/{key}, and /openapi.yaml lists the rest",
    )
}

fn method_not_allowed() -> Problem {
    Problem::new(
        Code::MethodNotAllowed,
        "this route does not take that method: use one in the Allow header; /openapi.yaml lists every route",
    )
}
