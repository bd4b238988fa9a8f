//! Every route, with who may use it. A test holds this table against openapi.yaml.

use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use axum::http::Method;
use axum::response::IntoResponse;
use axum::routing::{MethodFilter, on};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::access::Need::{self, Nothing, Read, Write};
use super::call::{Call, Reply, split_set};
use super::problem::Problem;
use super::{App, change, inform, lookup, metrics};
use crate::code::Code;
use crate::set::Method::{Bloom, Exact};
use crate::store::SetName;

type Handler = fn(Call) -> BoxFuture<'static, Reply>;

/// Each of these also exists under `/sets/{name}`.
const SET_ROUTES: [(Method, &str, Need, Handler); 14] = [
    (Method::GET, "/contains", Read, |call| lookup::get(call).boxed()),
    (Method::GET, "/contains/", Read, |call| lookup::get(call).boxed()),
    (Method::GET, "/contains/{*key}", Read, |call| lookup::get(call).boxed()),
    (Method::POST, "/contains", Read, |call| lookup::post(call, Exact).boxed()),
    (Method::GET, "/bloom", Read, |call| lookup::get(call).boxed()),
    (Method::GET, "/bloom/", Read, |call| lookup::get(call).boxed()),
    (Method::GET, "/bloom/{*key}", Read, |call| lookup::get(call).boxed()),
    (Method::POST, "/bloom", Read, |call| lookup::post(call, Bloom).boxed()),
    (Method::POST, "/rebuild", Write, |call| change::rebuild(call).boxed()),
    (Method::POST, "/rollback", Write, |call| change::roll_back(call).boxed()),
    (Method::GET, "/versions", Read, |call| inform::list_versions(call).boxed()),
    (Method::GET, "/stats", Read, |call| inform::show_stats(call).boxed()),
    (Method::GET, "/filter", Read, |call| inform::export_filter(call).boxed()),
    (Method::GET, "/sample", Write, |call| inform::export_sample(call).boxed()),
];

const SERVER_ROUTES: [(Method, &str, Need, Handler); 8] = [
    (Method::GET, "/sets", Read, |call| inform::list_sets(call).boxed()),
    (Method::DELETE, "/sets/{name}", Write, |call| change::delete_set(call).boxed()),
    (Method::GET, "/overlap", Read, |call| inform::estimate_overlap(call).boxed()),
    (Method::GET, "/healthz", Nothing, |_| inform::report_health().boxed()),
    (Method::GET, "/readyz", Nothing, |call| inform::report_readiness(call).boxed()),
    (Method::GET, "/metrics", Read, |call| metrics::export(call).boxed()),
    (Method::GET, "/openapi.yaml", Read, |_| inform::show_openapi().boxed()),
    // Checks for itself, so that a browser can be asked for the token.
    (Method::GET, "/", Nothing, |call| inform::show_status_page(call).boxed()),
];

pub(super) fn all() -> impl Iterator<Item = (Method, String, Need, Handler)> {
    let prefixed = |prefix: &'static str| {
        move |(method, path, need, handler): (Method, &str, Need, Handler)| {
            (method, format!("{prefix}{path}"), need, handler)
        }
    };
    let bare = SET_ROUTES.into_iter().chain(SERVER_ROUTES).map(prefixed(""));
    bare.chain(SET_ROUTES.into_iter().map(prefixed("/sets/{name}")))
}

pub(super) fn router(app: &Arc<App>) -> Router {
    let mut router = Router::new();
    for (method, path, need, handler) in all() {
        let app = app.clone();
        let filter = MethodFilter::try_from(method).expect("the table has only standard methods");
        router = router.route(&path, on(filter, move |request| dispatch(app, need, handler, request)));
    }
    let not_found = async || {
        Problem::new(
            Code::NotFound,
            "there is no such route: lookups are GET /contains/{key}, and /openapi.yaml lists the rest",
        )
        .into_response()
    };
    let wrong_method = async || {
        Problem::new(
            Code::MethodNotAllowed,
            "this route does not take that method: use one in the Allow header",
        )
        .into_response()
    };
    router.fallback(not_found).method_not_allowed_fallback(wrong_method)
}

async fn dispatch(app: Arc<App>, need: Need, handler: Handler, request: Request) -> Reply {
    let (head, body) = request.into_parts();
    app.access.check(need, &head.headers)?;
    let set = SetName::try_from(split_set(head.uri.path()).0.to_owned()).map_err(Problem::invalid)?;
    handler(Call { app, head, body, set }).await
}
