//! Every route, with who may use it and how it is counted. A test holds this table against openapi.yaml.

use axum::http::Method;
use futures_util::FutureExt;

use super::call::Handler;
use super::gate::Policy::{Allow, Deny};
use super::label::Label;
use super::{batch_lookup, change, console, edit, edit_list, export, gate, lookup, range, status};
use crate::edits::Action::{Add, Remove};
use crate::server::RequestKind;
use crate::server::Right::{self, Edit, Export, Public, Read, Write};
use crate::set::Method::{Bloom, Exact};

static LOOKUP: Label = Label::always(RequestKind::Lookup);
static LOOKUP_OR_BATCH: Label = Label::except(RequestKind::Lookup, Method::POST, RequestKind::Batch);
static BATCH: Label = Label::except(RequestKind::Other, Method::POST, RequestKind::Batch);
static RANGE: Label = Label::except(RequestKind::Other, Method::GET, RequestKind::Batch);
static EDIT: Label = Label::except(RequestKind::Edit, Method::GET, RequestKind::Other);
static OTHER: Label = Label::always(RequestKind::Other);

/// The prefix of a route at the root.
const ROOT: &[&str] = &[""];
/// The prefix of a route that needs a set's name.
const NAMED_SET: &[&str] = &["/sets/{name}"];
/// The prefixes of a route for any set. At the root, the set is `default`.
const ANY_SET: &[&str] = &["", "/sets/{name}"];

pub(super) fn routes() -> Vec<Route> {
    vec![
        route(ANY_SET, "/contains/{*key}", &LOOKUP_OR_BATCH).get(Read, |call| lookup::get(call).boxed()),
        route(ANY_SET, "/contains", &LOOKUP_OR_BATCH)
            .get(Read, |call| lookup::get(call).boxed())
            .post(Read, |call| batch_lookup::one_set(call, Exact).boxed()),
        route(ANY_SET, "/bloom/{*key}", &LOOKUP_OR_BATCH).get(Read, |call| lookup::get(call).boxed()),
        route(ANY_SET, "/bloom", &LOOKUP_OR_BATCH)
            .get(Read, |call| lookup::get(call).boxed())
            .post(Read, |call| batch_lookup::one_set(call, Bloom).boxed()),
        route(ANY_SET, "/deny", &LOOKUP).gateway(|call| gate::decide(call, Deny).boxed()),
        route(ANY_SET, "/allow", &LOOKUP).gateway(|call| gate::decide(call, Allow).boxed()),
        // The handler checks the right to read, since `mode` may ask another set.
        route(ANY_SET, "/range/{*key}", &RANGE).get(Public, |call| range::get(call).boxed()).on(
            Method::OPTIONS,
            Public,
            |_| range::preflight().boxed(),
        ),
        route(ANY_SET, "/rebuild", &OTHER).post(Write, |call| change::rebuild(call).boxed()),
        route(ANY_SET, "/rollback", &OTHER).post(Write, |call| change::roll_back(call).boxed()),
        route(ANY_SET, "/versions", &OTHER).get(Read, |call| status::versions(call).boxed()),
        route(ANY_SET, "/stats", &OTHER).get(Read, |call| status::stats(call).boxed()),
        route(ANY_SET, "/filter", &OTHER).get(Read, |call| export::filter(call).boxed()),
        route(ANY_SET, "/sample", &OTHER).get(Export, |call| export::sample(call).boxed()),
        route(ANY_SET, "/snapshot", &OTHER).get(Export, |call| export::snapshot(call).boxed()),
        route(ANY_SET, "/keys/{*key}", &EDIT)
            .put(Edit, |call| edit::key(call, Add).boxed())
            .delete(Edit, |call| edit::key(call, Remove).boxed()),
        route(ANY_SET, "/keys", &EDIT)
            .get(Export, |call| export::keys(call).boxed())
            .put(Edit, |call| edit::key(call, Add).boxed())
            .delete(Edit, |call| edit::key(call, Remove).boxed()),
        route(ANY_SET, "/edits", &EDIT)
            .post(Edit, |call| edit::batch(call).boxed())
            .get(Export, |call| edit_list::list(call).boxed())
            // Forgetting all edits takes `Write`, which the handler checks.
            .delete(Edit, |call| edit::forget(call).boxed()),
        route(NAMED_SET, "", &OTHER).delete(Write, |call| change::delete_set(call).boxed()),
        route(ROOT, "/lookup", &BATCH).post(Read, |call| batch_lookup::many_sets(call).boxed()),
        route(ROOT, "/sets", &OTHER).get(Read, |call| status::sets(call).boxed()),
        route(ROOT, "/overlap", &OTHER).get(Read, |call| export::overlap(call).boxed()),
        route(ROOT, "/healthz", &OTHER).get(Public, |_| status::health().boxed()),
        route(ROOT, "/readyz", &OTHER).get(Public, |call| status::readiness(call).boxed()),
        route(ROOT, "/metrics", &OTHER).get(Read, |call| status::metrics(call).boxed()),
        route(ROOT, "/openapi.yaml", &OTHER).get(Read, |_| status::openapi().boxed()),
        // The handler checks the token, so that it can ask a browser for one.
        route(ROOT, "/", &OTHER).get(Public, |call| console::page(call).boxed()),
        // A near miss gets 404, and is counted with the requests that its client meant to make.
        route(ANY_SET, "/contains{*typo}", &LOOKUP_OR_BATCH),
        route(ANY_SET, "/bloom{*typo}", &LOOKUP_OR_BATCH),
        route(ANY_SET, "/keys{*typo}", &EDIT),
        route(NAMED_SET, "/lookup", &BATCH),
    ]
}

/// The label of a request whose path is in no route.
pub(super) static UNKNOWN_PATH: &Label = &OTHER;

pub(super) struct Route {
    pub(super) prefixes: &'static [&'static str],
    /// The path is in axum's syntax, except that `/{*key}` also matches an empty key.
    pub(super) path: &'static str,
    pub(super) label: &'static Label,
    /// The `Allow` header lists the methods in this order.
    pub(super) operations: Vec<Operation>,
    /// A gateway's handler takes every method and every further path, since a gateway may pass on its
    /// client's request.
    pub(super) gateway: Option<Handler>,
}

/// One method of a route.
pub(super) struct Operation {
    pub(super) method: Method,
    pub(super) right: Right,
    pub(super) handler: Handler,
}

impl Operation {
    /// What the audit log calls it, if it is a write. `path` is that of its route.
    pub(super) fn action(&self, path: &'static str) -> Option<&'static str> {
        self.right.changes_sets().then(|| match (path, self.method.as_str()) {
            ("/edits", "POST") => "edit",
            ("/edits", _) => "forget",
            ("/keys" | "/keys/{*key}", "PUT") => "add",
            ("/keys" | "/keys/{*key}", _) => "remove",
            ("", _) => "delete",
            _ => path.trim_start_matches('/'),
        })
    }
}

fn route(prefixes: &'static [&'static str], path: &'static str, label: &'static Label) -> Route {
    Route { prefixes, path, label, operations: Vec::new(), gateway: None }
}

impl Route {
    pub(super) fn is_of_a_set(&self) -> bool {
        self.prefixes != ROOT
    }

    /// The handler of `GET` serves `HEAD` too.
    fn get(self, right: Right, handler: Handler) -> Self {
        self.on(Method::GET, right, handler)
    }

    fn post(self, right: Right, handler: Handler) -> Self {
        self.on(Method::POST, right, handler)
    }

    fn put(self, right: Right, handler: Handler) -> Self {
        self.on(Method::PUT, right, handler)
    }

    fn delete(self, right: Right, handler: Handler) -> Self {
        self.on(Method::DELETE, right, handler)
    }

    fn on(mut self, method: Method, right: Right, handler: Handler) -> Self {
        self.operations.push(Operation { method, right, handler });
        self
    }

    /// A gateway needs the right to read, and may send its token in `Memberd-Token`.
    fn gateway(self, handler: Handler) -> Self {
        Self { gateway: Some(handler), ..self }
    }
}
