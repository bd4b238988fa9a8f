//! Every route, with who may use it. A test holds this table against openapi.yaml.

use axum::http::Method;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::call::{Call, Reply, split_set};
use super::gate::Policy::{Allow, Deny};
use super::{batch_lookup, change, edit, export, gate, lookup, status};
use crate::edits::Action::{Add, Remove};
use crate::server::Right::{self, Edit, Export, Public, Read, Write};
use crate::set::Method::{Bloom, Exact};

type Handler = for<'a> fn(Call<'a>) -> BoxFuture<'a, Reply>;

pub(super) struct Route {
    /// `None` takes any method, and any further path.
    pub(super) method: Option<Method>,
    place: Place,
    /// `{key}` stands for the rest of the path.
    pub(super) path: &'static str,
    pub(super) right: Right,
    pub(super) handler: Handler,
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    /// At the root, for the set `default`, and under `/sets/{name}`.
    AnySet,
    /// Only under `/sets/{name}`.
    NamedSet,
    Root,
}

use Place::{AnySet, NamedSet, Root};

pub(super) static ROUTES: [Route; 31] = [
    route(Method::GET, AnySet, "/contains/{key}", Read, |call| lookup::get(call).boxed()),
    route(Method::GET, AnySet, "/contains", Read, |call| lookup::get(call).boxed()),
    route(Method::POST, AnySet, "/contains", Read, |call| batch_lookup::one_set(call, Exact).boxed()),
    route(Method::GET, AnySet, "/bloom/{key}", Read, |call| lookup::get(call).boxed()),
    route(Method::GET, AnySet, "/bloom", Read, |call| lookup::get(call).boxed()),
    route(Method::POST, AnySet, "/bloom", Read, |call| batch_lookup::one_set(call, Bloom).boxed()),
    gateway_route("/deny", |call| gate::decide(call, Deny).boxed()),
    gateway_route("/allow", |call| gate::decide(call, Allow).boxed()),
    route(Method::POST, AnySet, "/rebuild", Write, |call| change::rebuild(call).boxed()),
    route(Method::POST, AnySet, "/rollback", Write, |call| change::roll_back(call).boxed()),
    route(Method::GET, AnySet, "/versions", Read, |call| status::versions(call).boxed()),
    route(Method::GET, AnySet, "/stats", Read, |call| status::stats(call).boxed()),
    route(Method::GET, AnySet, "/filter", Read, |call| export::filter(call).boxed()),
    route(Method::GET, AnySet, "/sample", Export, |call| export::sample(call).boxed()),
    route(Method::GET, AnySet, "/keys", Export, |call| export::keys(call).boxed()),
    route(Method::PUT, AnySet, "/keys/{key}", Edit, |call| edit::key(call, Add).boxed()),
    route(Method::PUT, AnySet, "/keys", Edit, |call| edit::key(call, Add).boxed()),
    route(Method::DELETE, AnySet, "/keys/{key}", Edit, |call| edit::key(call, Remove).boxed()),
    route(Method::DELETE, AnySet, "/keys", Edit, |call| edit::key(call, Remove).boxed()),
    route(Method::POST, AnySet, "/edits", Edit, |call| edit::batch(call).boxed()),
    route(Method::GET, AnySet, "/edits", Export, |call| edit::list(call).boxed()),
    // Forgetting all of them takes more, which it checks for itself.
    route(Method::DELETE, AnySet, "/edits", Edit, |call| edit::forget(call).boxed()),
    route(Method::DELETE, NamedSet, "", Write, |call| change::delete_set(call).boxed()),
    route(Method::POST, Root, "/lookup", Read, |call| batch_lookup::many_sets(call).boxed()),
    route(Method::GET, Root, "/sets", Read, |call| status::sets(call).boxed()),
    route(Method::GET, Root, "/overlap", Read, |call| export::overlap(call).boxed()),
    route(Method::GET, Root, "/healthz", Public, |_| status::health().boxed()),
    route(Method::GET, Root, "/readyz", Public, |call| status::readiness(call).boxed()),
    route(Method::GET, Root, "/metrics", Read, |call| status::metrics(call).boxed()),
    route(Method::GET, Root, "/openapi.yaml", Read, |_| status::openapi().boxed()),
    // Checks for itself, so that a browser can be asked for the token.
    route(Method::GET, Root, "/", Public, |call| status::page(call).boxed()),
];

const fn route(method: Method, place: Place, path: &'static str, right: Right, handler: Handler) -> Route {
    Route { method: Some(method), place, path, right, handler }
}

const fn gateway_route(path: &'static str, handler: Handler) -> Route {
    Route { method: None, place: AnySet, path, right: Read, handler }
}

impl Route {
    #[cfg(test)]
    pub(super) fn prefixes(&self) -> &'static [&'static str] {
        match self.place {
            AnySet => &["", "/sets/{name}"],
            NamedSet => &["/sets/{name}"],
            Root => &[""],
        }
    }

    #[inline]
    pub(super) fn is_for_gateways(&self) -> bool {
        self.method.is_none()
    }

    #[inline]
    fn matches(&self, names_set: bool, path: &str) -> bool {
        let is_in_place = self.place != if names_set { Root } else { NamedSet };
        is_in_place
            && match self.path.strip_suffix("{key}") {
                Some(start) => path.starts_with(start),
                None if self.is_for_gateways() => is_under(path, self.path),
                None => path == self.path,
            }
    }
}

#[inline]
pub(super) fn is_under(path: &str, start: &str) -> bool {
    path.strip_prefix(start).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// The route for a request, or else the methods that its path does take.
#[inline]
pub(super) fn find(method: &Method, path: &str) -> Result<&'static Route, Vec<&'static str>> {
    let (_, within) = split_set(path);
    let routes = || ROUTES.iter().filter(|route| path != "/sets/" && route.matches(within != path, within));
    let method = if method == Method::HEAD { &Method::GET } else { method };
    routes().find(|route| route.method.as_ref().is_none_or(|own| own == method)).ok_or_else(|| {
        routes()
            .filter_map(|route| route.method.as_ref())
            .map(|method| if method == Method::GET { "GET,HEAD" } else { method.as_str() })
            .collect()
    })
}
