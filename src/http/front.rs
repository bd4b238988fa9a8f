//! What every request that hyper reads passes through. Single lookups are answered here, ahead of the router, whose
//! matching and boxing would cost more than the lookup does.

use std::sync::Arc;
use std::time::Instant;

use axum::Router;
use axum::http::{HeaderName, HeaderValue, Method, Request, header};
use axum::response::Response;
use hyper::body::Incoming;
use tower::ServiceExt;
use tracing::Instrument;

use super::access::Need;
use super::call::split_set;
use super::lookup::Single;
use super::metrics::Kind;
use super::problem::ProblemCode;
use super::{App, routes};
use crate::code::Code;
use crate::le::hex_digits;

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

pub(super) struct Front {
    pub(super) app: Arc<App>,
    router: Router,
}

impl Front {
    pub(super) fn new(app: Arc<App>) -> Self {
        Self { router: routes::router(&app), app }
    }

    /// `serial` is unique to the request, and becomes its ID unless it brings one.
    #[inline]
    pub(super) async fn respond(&self, request: Request<Incoming>, serial: u64) -> Response {
        let started = Instant::now();
        let id =
            request.headers().get(REQUEST_ID).filter(|id| is_safe_id(id.as_bytes())).cloned().unwrap_or_else(
                || HeaderValue::from_bytes(&hex_digits(serial)).expect("hex digits are a valid header"),
            );
        let (kind, mut response) = match self.shortcut(&request) {
            Some(response) => (Kind::Lookup, response),
            None => (kind_of(&request), Box::pin(self.route(request, &id)).await),
        };
        response.headers_mut().insert(REQUEST_ID, id);
        // Clients move off a draining server one reply at a time, and lose no request in doing so.
        if self.app.is_draining() {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        self.app.metrics.observe(kind, started.elapsed());
        response
    }

    /// A single lookup that succeeds at once. The router does everything else, errors included.
    #[inline]
    fn shortcut(&self, request: &Request<Incoming>) -> Option<Response> {
        if request.method() != Method::GET {
            return None;
        }
        let single = Single::parse(request.uri().path(), request.uri().query())?
            .ok()
            .filter(|single| single.min_generation.is_none())?;
        self.app.access.check(Need::Read, request.headers()).ok()?;
        single.answer(&self.app, request.headers()).ok()
    }

    async fn route(&self, request: Request<Incoming>, id: &HeaderValue) -> Response {
        // Neither the path nor the query is logged, since either may hold a key.
        let span = match kind_of(&request) {
            Kind::Other => tracing::error_span!("request", id = id.to_str().unwrap_or_default()),
            _ => tracing::debug_span!("lookup", id = id.to_str().unwrap_or_default()),
        };
        let Ok(response) = self.router.clone().oneshot(request).instrument(span.clone()).await;
        let code = response.extensions().get().map(|&ProblemCode(code)| code);
        code.inspect(|&code| self.app.metrics.count_error(code));
        tracing::debug!(parent: &span, status = response.status().as_u16(), code = code.map(Code::name), "answered");
        response
    }
}

fn kind_of(request: &Request<Incoming>) -> Kind {
    let route = split_set(request.uri().path()).1;
    match (route.starts_with("/contains") || route.starts_with("/bloom"), request.method() == Method::POST) {
        (true, false) => Kind::Lookup,
        (true, true) => Kind::Batch,
        (false, _) => Kind::Other,
    }
}

/// A client's ID goes into the log, so it may hold nothing that means anything there.
pub(super) fn is_safe_id(id: &[u8]) -> bool {
    (1..=128).contains(&id.len())
        && id.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:".contains(byte))
}
