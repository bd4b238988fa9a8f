//! Gives each write a line in the audit log, whether it is taken or refused. It stands outside the access
//! layer, so that it sees the refusals of that too.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::extract::Request;
use axum::http::{HeaderName, header};
use axum::response::Response;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Either};
use tower::{Layer, Service};

use super::{Endpoint, request_id};
use crate::audit::{Line, Requester, Trail};
use crate::http::call::{detached, header_bytes, header_text, split_set};
use crate::http::params::Params;
use crate::http::problem::Problem;
use crate::http::{Http, access};

/// The address of a request's connection. A request has one only if there is an audit log.
#[derive(Clone, Copy)]
pub(in crate::http) struct Peer(pub(in crate::http) IpAddr);

/// With `None`, requests pass as they are.
#[derive(Clone)]
pub(in crate::http) struct AuditLayer(Option<(Arc<Http>, &'static str)>);

impl AuditLayer {
    /// `action` is what the audit log calls the route's write, if it is one.
    pub(in crate::http) fn new(http: &Arc<Http>, action: Option<&'static str>) -> Self {
        Self(http.service.audit_log().and(action).map(|action| (http.clone(), action)))
    }
}

impl<S> Layer<S> for AuditLayer {
    type Service = Audited<S>;

    fn layer(&self, inner: S) -> Audited<S> {
        Audited { inner, layer: self.clone() }
    }
}

#[derive(Clone)]
pub(in crate::http) struct Audited<S> {
    inner: S,
    layer: AuditLayer,
}

impl<S: Endpoint> Service<Request> for Audited<S> {
    type Response = Response;
    type Error = Infallible;
    type Future = Either<S::Future, BoxFuture<'static, Result<Response, Infallible>>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.inner.poll_ready(context)
    }

    #[inline]
    fn call(&mut self, mut request: Request) -> Self::Future {
        let Some((http, action)) = &self.layer.0 else { return Either::Left(self.inner.call(request)) };
        let trail = Trail::new(
            http.service.audit_log().expect("the layer has a log"),
            begin_line(http, action, &request),
        );
        request.extensions_mut().insert(trail.clone());
        let reply = self.inner.call(request);
        // A client that hangs up cannot stop a commit, so it must not stop the commit's line either.
        let finish = async move {
            let Ok(response) = reply.await;
            trail.note(|line| line.error = Problem::code_of(&response).or(line.error));
            trail.finish().await;
            Ok(response)
        };
        Either::Right(async { detached(finish).await }.boxed())
    }
}

/// What the head of a request says. The handler adds the rest, if the request gets that far.
fn begin_line(http: &Http, action: &'static str, request: &Request) -> Line {
    let (headers, (set, route)) = (request.headers(), split_set(request.uri().path()));
    let tokens = http.service.access.tokens();
    let forwarded = headers.get_all(HeaderName::from_static("x-forwarded-for")).into_iter();
    let forwarded: Vec<_> = forwarded.filter_map(|value| value.to_str().ok()).collect();
    let client = Requester {
        token: access::identify(&**tokens, header_bytes(headers, header::AUTHORIZATION))
            .token_name()
            .map(|name| name.to_string()),
        address: request.extensions().get().map(|&Peer(address)| address),
        forwarded_for: (!forwarded.is_empty()).then(|| Line::quote(&forwarded.join(", "))),
        request_id: header_text(headers, request_id::HEADER).map(str::to_owned),
    };
    let mut params = Params::new(request.uri().query());
    let key = params.key(route.strip_prefix("/keys/"));
    let forgets_all = action == "forget" && matches!(key, Ok(None));
    let mut line = Line::new(client, Some(set), if forgets_all { "forget_all" } else { action });
    line.note_asked(key.ok().flatten());
    line.reason = params.reason().ok().flatten().map(String::from);
    line
}
