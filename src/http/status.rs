//! The routes that describe the server and its sets.

use axum::http::header;
use axum::response::IntoResponse;
use serde::Serialize;
use serde_json::json;

use super::access;
use super::answer::ranks_text_above;
use super::call::{Call, Reply, header_bytes, json};
use super::problem::Problem;
use crate::code::Code;
use crate::message::Edge;
use crate::server::{self, Right, Stats, as_prometheus_text, metrics_text};
use crate::sys::resident_bytes;

/// A set as `/sets` shows it, with the client's rights over it.
#[derive(Serialize)]
struct ShownSet {
    #[serde(flatten)]
    stats: Stats,
    rights: Vec<&'static str>,
}

pub(super) async fn stats(call: Call<'_>) -> Reply {
    call.catch_up().await?;
    Ok(json(&server::stats(&call.service.feeds, call.set)?))
}

pub(super) async fn versions(call: Call<'_>) -> Reply {
    call.catch_up().await?;
    Ok(json(&json!({ "versions": server::versions(&call.service.feeds, call.set, call.may_see_authors())? })))
}

pub(super) async fn sets(call: Call<'_>) -> Reply {
    call.params().finish()?;
    let budget = call.service.replica.memory();
    let (caller, is_local) = (call.caller(), access::is_local(call.http, &call.head.headers));
    let with_rights = |stats: Stats| {
        let has = |&right: &Right| caller.check(right, Some(stats.set.as_str()), || is_local).is_ok();
        let rights = Right::GRANTED.into_iter().filter(has).map(Right::name).collect();
        ShownSet { stats, rights }
    };
    let sets: Vec<_> = server::all_stats(&call.service.feeds, &caller).into_iter().map(with_rights).collect();
    let memory = json!({ "resident_bytes": resident_bytes(), "reserved_bytes": budget.used(), "limit_bytes": budget.limit() });
    Ok(json(
        &json!({ "sets": sets, "ready": call.service.is_ready(), "memory": memory, "token": caller.token_name().map(|name| &**name) }),
    ))
}

pub(super) async fn health() -> Reply {
    Ok(json(&json!({ "status": "ok" })))
}

pub(super) async fn readiness(call: Call<'_>) -> Reply {
    call.service
        .check_ready(&call.caller())
        .map_err(|reason| Problem::new(Code::NotReady, reason.spell(Edge::Query)))?;
    Ok(json(&json!({ "status": "ready" })))
}

pub(super) async fn metrics(call: Call<'_>) -> Reply {
    let text = metrics_text(call.service.clone(), call.caller());
    let accept = header_bytes(&call.head.headers, header::ACCEPT);
    let (content_type, text) = if ranks_text_above("application/openmetrics-text", accept) {
        ("text/plain; version=0.0.4; charset=utf-8", as_prometheus_text(&text))
    } else {
        ("application/openmetrics-text; version=1.0.0; charset=utf-8", text)
    };
    Ok(([(header::CONTENT_TYPE, content_type)], text).into_response())
}

pub(super) async fn openapi() -> Reply {
    Ok(([(header::CONTENT_TYPE, "application/yaml")], include_str!("../../openapi.yaml")).into_response())
}
