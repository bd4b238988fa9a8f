//! The routes that describe or export, and change nothing.

use std::convert::Infallible;

use axum::body::Body;
use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use serde_json::json;

use super::access::Need;
use super::call::{Call, Reply, entity_tags, header_text, json};
use super::lookup::with_version;
use super::problem::Problem;
use crate::code::Code;
use crate::sample::estimate;
use crate::set::LookupError;
use crate::snapshot::{Encoded, sample_file};
use crate::store::SetName;
use crate::sys::resident_bytes;

const MAX_OVERLAP_SETS: usize = 32;
const PAGE_POLICY: &str = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

pub(super) async fn show_stats(call: Call) -> Reply {
    Call::catch_up(&call.app, &call.set, call.params()).await?;
    let catalog = &call.app.catalog;
    Ok(json(&catalog.stats(&*catalog.set(call.set.as_str())?)))
}

pub(super) async fn list_versions(call: Call) -> Reply {
    Call::catch_up(&call.app, &call.set, call.params()).await?;
    Ok(json(&json!({ "versions": call.app.catalog.versions(call.set.as_str())? })))
}

pub(super) async fn list_sets(call: Call) -> Reply {
    call.params().finish()?;
    let catalog = &call.app.catalog;
    let sets: Vec<_> = catalog.sets().iter().map(|set| catalog.stats(set)).collect();
    let memory = json!({ "resident_bytes": resident_bytes(), "reserved_bytes": catalog.memory().used(), "limit_bytes": catalog.memory().limit() });
    Ok(json(&json!({ "sets": sets, "ready": call.app.is_ready(), "memory": memory })))
}

pub(super) async fn export_filter(call: Call) -> Reply {
    Call::catch_up(&call.app, &call.set, call.params()).await?;
    let live = call.app.catalog.with_live(call.set.as_str(), |_, live| live.clone())?;
    // A version has exactly one filter file.
    let version = live.snapshot.meta.version.to_string();
    let headers = [(header::ETAG, format!("\"{version}\"")), (header::CACHE_CONTROL, "no-cache".into())];
    if entity_tags(&call.head.headers, header::IF_NONE_MATCH).any(|tag| tag == version || tag == "*") {
        return Ok(with_version((StatusCode::NOT_MODIFIED, headers).into_response(), &live.version_text));
    }
    let snapshot = live.snapshot.clone();
    let file = off_thread(move || snapshot.to_filter_file()).await;
    Ok(with_version((headers, download(file)).into_response(), &live.version_text))
}

pub(super) async fn export_sample(call: Call) -> Reply {
    Call::catch_up(&call.app, &call.set, call.params()).await?;
    let live = call.app.catalog.with_live(call.set.as_str(), |_, live| live.clone())?;
    let (meta, sample) =
        (live.snapshot.meta, live.snapshot.sample.clone().ok_or(LookupError::ApproximateOnly)?);
    let file = off_thread(move || sample_file(meta, sample)).await;
    Ok(with_version(
        ([(header::CACHE_CONTROL, "no-store")], download(file)).into_response(),
        &live.version_text,
    ))
}

pub(super) async fn estimate_overlap(call: Call) -> Reply {
    let mut params = call.params();
    let (names, confidence) =
        (params.text("sets")?.unwrap_or_default(), params.parsed("confidence")?.unwrap_or_default());
    params.finish()?;
    if !(2..=MAX_OVERLAP_SETS).contains(&names.split(',').count()) {
        return Err(Problem::invalid(format!(
            "name from 2 to {MAX_OVERLAP_SETS} sets, as in /overlap?sets=a,b"
        )));
    }
    let mut samples = Vec::new();
    for name in names.split(',') {
        SetName::check(name).map_err(Problem::invalid)?;
        let (sample, key_type) = call
            .app
            .catalog
            .with_live(name, |_, live| (live.snapshot.sample.clone(), live.snapshot.meta.key_type))?;
        samples.push((sample.ok_or(LookupError::ApproximateOnly)?, key_type));
    }
    let estimates = off_thread(move || {
        estimate(
            &samples.iter().map(|(sample, key_type)| (sample, *key_type)).collect::<Vec<_>>(),
            None,
            confidence,
        )
    });
    Ok(json(&estimates.await.map_err(|mismatch| Problem::invalid(mismatch.to_string()))?))
}

pub(super) async fn report_health() -> Reply {
    Ok(json(&json!({ "status": "ok" })))
}

pub(super) async fn report_readiness(call: Call) -> Reply {
    match (call.app.is_ready(), call.app.is_draining()) {
        (true, _) => Ok(json(&json!({ "status": "ready" }))),
        (_, true) => Err(Problem::new(Code::NotReady, "the server is shutting down: use another replica")),
        _ => Err(Problem::new(
            Code::NotReady,
            "sets are still loading: try again shortly; /sets shows their progress",
        )),
    }
}

pub(super) async fn show_openapi() -> Reply {
    Ok(([(header::CONTENT_TYPE, "application/yaml")], include_str!("../../openapi.yaml")).into_response())
}

/// The page holds no data. A browser without the token gets it with the 401, and it asks for one.
pub(super) async fn show_status_page(call: Call) -> Reply {
    let page = (
        [(header::CONTENT_SECURITY_POLICY, PAGE_POLICY), (header::CACHE_CONTROL, "no-store")],
        Html(include_str!("status.html")),
    );
    let from_browser =
        header_text(&call.head.headers, header::ACCEPT).is_some_and(|accept| accept.contains("text/html"));
    match call.app.access.check(Need::Read, &call.head.headers) {
        Ok(()) => Ok(page.into_response()),
        Err(_) if from_browser => {
            Ok((StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Bearer")], page).into_response())
        }
        Err(problem) => Err(problem),
    }
}

fn download(file: Encoded) -> Response {
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream".into()),
        (header::CONTENT_LENGTH, file.size_bytes.to_string()),
    ];
    let pieces = file.pieces.into_iter().filter(|piece| !piece.is_empty()).map(Ok::<_, Infallible>);
    (headers, Body::from_stream(futures_util::stream::iter(pieces))).into_response()
}

async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    tokio::task::spawn_blocking(work).await.expect("an export panicked")
}
