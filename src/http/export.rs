//! The routes that hand out, or combine, a set's snapshot, filter, sample or keys.

use std::sync::Arc;

use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use rayon::prelude::*;

use super::answer::with_version;
use super::call::{Call, Reply, entity_tags, header_text, json};
use super::problem::Problem;
use super::{access, effective, pieces};
use crate::budget::Reservation;
use crate::code::Code;
use crate::key::KeyType;
use crate::message::Edge;
use crate::replica::Filter;
use crate::sample::estimate;
use crate::server::{self, Lease};
use crate::set::SetName;
use crate::set::{LookupError, Members};
use crate::snapshot::{Detail, Encoded, KeyWriter, Version, sample_file};

const MAX_OVERLAP_SETS: usize = 32;

pub(super) async fn filter(call: Call<'_>) -> Reply {
    call.catch_up().await?;
    // A version has exactly one filter file.
    let is_known = |version| is_known(&call.head.headers, version);
    let (version, filter) = server::filter(&call.service.downloads, call.set, is_known)
        .await
        .map_err(|error| call.service.feeds.explain(error))?;
    let headers = [(header::ETAG, format!("\"{version}\"")), (header::CACHE_CONTROL, "no-cache".into())];
    let reply = match filter {
        None => (StatusCode::NOT_MODIFIED, headers).into_response(),
        Some(Filter { snapshot, memory }) => {
            let lease = call.service.downloads.lease_buffers()?;
            let file = off_thread(move || snapshot.to_filter_file()).await;
            (headers, download(file, lease, memory)).into_response()
        }
    };
    Ok(with_version(reply, &version.digits()))
}

pub(super) async fn snapshot(call: Call<'_>) -> Reply {
    let mut params = call.params();
    let list_only = params.flag("list_only")?.unwrap_or(false);
    call.catch_up_with(params).await?;
    let (live, now) = (call.service.live(call.set)?, call.service.replica.now());
    let list = live.list.clone();
    if list.snapshot.list.is_none() {
        return Err(LookupError::ApproximateOnly.into());
    }
    // This comes before the ETag, or a client's copy would go on passing for the set after an edit.
    if !list_only && off_thread(move || live.edits.in_force(now).next().is_some()).await {
        return Err(Problem::new(
            Code::HasEdits,
            "the set has edits, which a snapshot does not hold, so the file would answer otherwise than the server: to get it all the same, give list_only=true",
        ));
    }
    let version = list.snapshot.meta.version;
    let etag = [(header::ETAG, format!("\"{version}\""))];
    if is_known(&call.head.headers, version) {
        return Ok(with_version((StatusCode::NOT_MODIFIED, etag).into_response(), &list.version_text));
    }
    let (lease, snapshot) = (call.service.downloads.lease_buffers()?, list.snapshot.clone());
    let file = download(off_thread(move || snapshot.to_file()).await, lease, list.memory.clone());
    Ok(with_version((etag, file).into_response(), &list.version_text))
}

/// Whether the client says that it has `version`.
fn is_known(headers: &HeaderMap, version: Version) -> bool {
    entity_tags(headers, header::IF_NONE_MATCH).any(|tag| tag == version.to_string() || tag == "*")
}

pub(super) async fn sample(call: Call<'_>) -> Reply {
    call.catch_up().await?;
    let live = call.service.live(call.set)?;
    let (meta, sample) =
        (live.list.snapshot.meta, live.list.snapshot.sample.clone().ok_or(LookupError::ApproximateOnly)?);
    let lease = call.service.downloads.lease_buffers()?;
    let file = off_thread(move || sample_file(meta, sample)).await;
    Ok(with_version(download(file, lease, live.list.memory.clone()), &live.list.version_text))
}

pub(super) async fn keys(call: Call<'_>) -> Reply {
    let mut params = call.params();
    let list_only = params.flag("list_only")?.unwrap_or(false);
    let detail = if params.flag("values")? == Some(true) { Detail::Values } else { Detail::Keys };
    let is_effective = params.flag("effective")?.unwrap_or(false);
    if is_effective && (list_only || detail == Detail::Values) {
        return Err(Problem::invalid(
            "effective gives merged networks, with all exceptions and no values: drop list_only and values",
        ));
    }
    call.catch_up_with(params).await?;
    let as_json = header_text(&call.head.headers, header::ACCEPT)
        .is_some_and(|accept| accept.starts_with("application/json"));
    if is_effective {
        return effective::networks(call, as_json).await;
    }
    let live = call.service.live(call.set)?;
    let key_type = live.list.snapshot.meta.key_type;
    let with_remedy = move |mut problem: Problem| {
        if problem.code == Code::HasExceptions && key_type == KeyType::Ip {
            problem.detail += ". For the networks that match exactly, give effective=true";
        }
        problem
    };
    let lease = call.service.downloads.lease_version(call.set, &live)?;
    let members = Members::new(live.clone(), call.service.replica.now())?;
    if !list_only && let Some(exceptions) = &live.list.snapshot.exceptions {
        return Err(with_remedy(Problem::new(
            Code::HasExceptions,
            exceptions.export_refusal().spell(Edge::Query),
        )));
    }
    let mut writer = KeyWriter::new(key_type, as_json, detail);
    let check = move || check_export(&members, writer, list_only).map(|()| members);
    let members = off_thread(check).await.map_err(with_remedy)?;
    let mut runs = Some(0..);
    let pieces = std::iter::from_fn(move || {
        let mut piece = Vec::new();
        match members.run(runs.as_mut()?.next()?) {
            Some(run) => writer.write("", &members.rows(&run, detail), &mut piece),
            None => {
                piece.extend(writer.end());
                runs = None;
            }
        }
        Some(piece)
    });
    let content_type = if as_json { "application/json" } else { "text/plain; charset=utf-8" };
    let reply = ([(header::CONTENT_TYPE, content_type)], pieces::on_demand(pieces, lease));
    Ok(with_version(reply.into_response(), &live.list.version_text))
}

/// Refuses an export whose reader would get the set's members wrong.
fn check_export(members: &Members, writer: KeyWriter, list_only: bool) -> Result<(), Problem> {
    if let holes @ 1.. = if list_only { 0 } else { members.count_holes() } {
        return Err(Problem::new(
            Code::HasExceptions,
            format!(
                "the set has removals inside a network, below a name or below a URL ({holes}), so its entries would match keys that are no members: to get them all the same, give list_only=true"
            ),
        ));
    }
    if writer.may_have_flaws()
        && let Some(flaw) = members.runs().find_map_any(|run| writer.flaw(&members.rows(&run, writer.detail)))
    {
        return Err(Problem::invalid(format!(
            "{flaw}, so the keys cannot be given as lines: send Accept: application/json"
        )));
    }
    Ok(())
}

pub(super) async fn overlap(call: Call<'_>) -> Reply {
    let mut params = call.params();
    let (names, confidence) =
        (params.text("sets")?.unwrap_or_default(), params.parsed("confidence")?.unwrap_or_default());
    params.finish()?;
    if !(2..=MAX_OVERLAP_SETS).contains(&names.split(',').count()) {
        return Err(Problem::invalid(format!(
            "name from 2 to {MAX_OVERLAP_SETS} sets, as in /overlap?sets=a,b"
        )));
    }
    let (caller, mut samples) = (call.caller(), Vec::new());
    for name in names.split(',') {
        SetName::check(name).map_err(Problem::invalid)?;
        access::check_read(&caller, name)?;
        let (sample, key_type) = call.service.with_live(name, |_, live| {
            (live.list.snapshot.sample.clone(), live.list.snapshot.meta.key_type)
        })?;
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

/// `memory` is the reservation for the data behind `file`, and is held until the download ends.
fn download(file: Encoded, lease: Lease, memory: Arc<Reservation>) -> Response {
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream".into()),
        (header::CONTENT_LENGTH, file.size_bytes.to_string()),
    ];
    if file.is_on_disk() {
        return (headers, pieces::on_demand(file.blocks(), (lease, memory))).into_response();
    }
    (headers, pieces::from_memory(file.pieces, (lease, memory))).into_response()
}

async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    tokio::task::spawn_blocking(work).await.expect("an export panicked")
}
