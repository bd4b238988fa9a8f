//! The routes that change a set.
//!
//! Each change runs as a task of its own, so that a client that hangs up cannot stop it between the
//! store's write and the swap.

use std::future::ready;
use std::pin::Pin;
use std::task::Poll;
use std::time::Duration;

use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, Version, header};
use axum::response::IntoResponse;
use futures_util::{StreamExt, TryStreamExt, stream};
use hyper::body::Body as _;
use tokio::sync::oneshot;

use super::call::{Call, Reply, detached, entity_tags, header_text, json, media_type};
use super::form::{self, Chunks};
use super::params::Params;
use super::problem::Problem;
use super::{confirm, expiry};
use crate::build::LoadError;
use crate::code::Code;
use crate::feeds::{self, Error, Input, Precondition, Rebuild, Rollback, Versions};
use crate::message::Edge;
use crate::snapshot::ExplicitOptions;
use crate::source::{Body, Hints, ListError, Opened, Pace, READ_OPTIONS, ReadOptions, blocking_reader};

/// The parameters that a rebuild takes in addition to the reading options.
const REBUILD_PARAMETERS: [&str; 14] = [
    "delta",
    "key_type",
    "layout",
    "no_filter",
    "compress",
    "track_sources",
    "dry_run",
    "force",
    "expect_keys",
    "clear_edits",
    "wait",
    "end_hold",
    "allowlists_only",
    "reason",
];

pub(super) async fn rebuild(call: Call<'_>) -> Reply {
    let Call { service, head, set, .. } = call;
    let mut params = call.params();
    let mut request = rebuild_request(&mut params, &head.headers)?;
    request.attribution = call.attribution(&mut params)?;
    let clears_edits = params.flag("clear_edits")?.unwrap_or(false);
    let allowlists_only = params.flag("allowlists_only")?.unwrap_or(false);
    let wait = params.flag("wait")?.unwrap_or(true);
    params.finish()?;
    if request.dry_run && !wait {
        return Err(Problem::invalid(
            "a dry run's report is its reply, so it must be waited for: drop wait=false",
        ));
    }
    if request.dry_run {
        call.trail().discard();
    }
    media_type(&head.headers)?;
    let size = call.body.size_hint().exact();
    let limit = service.feeds.settings().limits.list_bytes;
    if size.is_some_and(|size| size > limit) {
        return Err(Problem::new(
            Code::TooLarge,
            format!("the list is larger than {limit} bytes: split it, or raise --max-list-bytes"),
        ));
    }
    let mut permit = call.permit()?;
    if clears_edits {
        // The generation is read before any reply, so that an edit made after the reply is never
        // cleared.
        request.clear_edits = Some(service.replica.sync().await.map_err(Error::from)?.generation);
    }
    let (arrived, body_is_in) = oneshot::channel();
    // A request with a content type or with chunks is an upload, even if it is empty. So an empty file
    // that was sent by mistake is not taken for a request with no body.
    let has_type = header_text(&head.headers, header::CONTENT_TYPE).is_some();
    let timeout = service.limits.body_timeout;
    let chunks = call.body.without_deadline().into_data_stream();
    let mut body = chunks.try_filter(|chunk| ready(!chunk.is_empty())).peekable();
    // HTTP/2 has no chunks, and some clients end every request with an empty frame.
    let is_upload = match size {
        None if !has_type && head.version == Version::HTTP_2 => {
            let first = tokio::time::timeout(timeout, Pin::new(&mut body).peek()).await;
            first.map_err(|_| form::stalled())?.is_some()
        }
        _ => has_type || size != Some(0),
    };
    let changes_list = is_upload || request.ends_hold || request.options != ExplicitOptions::default();
    if allowlists_only && (changes_list || !permit.has_allowlists()) {
        return Err(Problem::invalid(
            "allowlists_only keeps the live list, and reads this replica's allowlists for the set: it needs a set with `except`, and takes no body, no end_hold and no new options",
        ));
    }
    let input = if is_upload {
        Input::Upload(open_upload(head, body.boxed(), size, timeout, arrived).await?)
    } else {
        permit.check_source()?;
        let _ = arrived.send(());
        if allowlists_only { Input::Allowlists } else { Input::Source }
    };
    permit.unattended = !wait;
    let outcome = detached(feeds::rebuild(permit, input, request));
    if !wait && body_is_in.await.is_ok() {
        let location = [(header::LOCATION, format!("/sets/{set}/stats"))];
        let accepted = json(&serde_json::json!({ "set": set, "accepted": true }));
        return Ok((StatusCode::ACCEPTED, location, accepted).into_response());
    }
    match outcome.await {
        Ok(outcome) => Ok(json(&outcome)),
        Err(Error::Load(LoadError::List(ListError::Transport(error)))) => Err(Problem::upload_failed(error)),
        Err(Error::Guard(reason)) if is_upload && size == Some(0) => Err(Problem::new(
            Code::GuardRefused,
            format!("{}. To read the set's source again, send no Content-Type", reason.spell(Edge::Query)),
        )),
        Err(error) => Err(error.into()),
    }
}

/// `arrived` is told when the last of the body has been read.
async fn open_upload(
    head: &Parts,
    body: Chunks,
    size: Option<u64>,
    timeout: Duration,
    arrived: oneshot::Sender<()>,
) -> Result<Opened, Problem> {
    let names: Vec<_> =
        READ_OPTIONS.iter().map(|option| option.setting.name).chain(REBUILD_PARAMETERS).collect();
    let body = form::screen(head, body, &names, timeout).await?;
    let mut arrived = Some(arrived);
    let end = stream::poll_fn(move |_| {
        arrived.take().map(|arrived| arrived.send(()));
        Poll::Ready(None)
    });
    let content_type = header_text(&head.headers, header::CONTENT_TYPE).map(str::to_owned);
    Ok(Opened {
        body: Body::Stream(blocking_reader(body.chain(end), Pace { timeout, min_rate: 0 })),
        hints: Hints { content_type, ..Hints::default() },
        size,
        stamp: None,
    })
}

fn rebuild_request(params: &mut Params<'_>, headers: &HeaderMap) -> Result<Rebuild, Problem> {
    let read = params.read_options()?;
    let force = params.flag("force")?.unwrap_or(false);
    Ok(Rebuild {
        edge: Edge::Query,
        read: if force { read.or(ReadOptions::forced()) } else { read },
        options: ExplicitOptions {
            delta: params.parsed("delta")?,
            key_type: params.choice("key_type")?,
            layout: params.choice("layout")?,
            no_filter: params.flag("no_filter")?,
            compress: params.flag("compress")?,
            track_sources: params.flag("track_sources")?,
        },
        dry_run: params.flag("dry_run")?.unwrap_or(false),
        force,
        expect_keys: params.count("expect_keys")?,
        precondition: precondition(headers),
        ends_hold: params.flag("end_hold")?.unwrap_or(false),
        ..Rebuild::default()
    })
}

pub(super) async fn roll_back(call: Call<'_>) -> Reply {
    let mut params = call.params();
    let request = Rollback {
        to: params.parsed("to")?,
        hold: params.with("hold", expiry::hold)?,
        precondition: precondition(&call.head.headers),
        attribution: call.attribution(&mut params)?,
    };
    params.finish()?;
    let permit = call.permit()?;
    form::refuse_as_rollback(call.head, call.body).await?;
    Ok(json(&detached(feeds::roll_back(permit, request)).await?))
}

pub(super) async fn delete_set(call: Call<'_>) -> Reply {
    let mut params = call.params();
    let confirmation = params.text("confirm")?;
    // Nothing is left that could keep it but the audit log.
    params.reason()?;
    params.finish()?;
    confirm::check(&call, confirmation.as_deref(), "delete")?;
    let permit = call.permit()?;
    let generation = detached(feeds::delete(permit, precondition(&call.head.headers))).await?;
    call.trail().note(|line| line.generation = Some(generation));
    Ok(json(&serde_json::json!({ "set": call.set, "deleted": true, "generation": generation })))
}

/// Reads `If-Match` and `If-None-Match`. A tag that is not a version matches nothing.
fn precondition(headers: &HeaderMap) -> Precondition {
    let versions = |name| match entity_tags(headers, name).collect::<Vec<_>>()[..] {
        [] => None,
        ["*"] => Some(Versions::Any),
        ref tags => Some(Versions::OneOf(tags.iter().filter_map(|tag| tag.parse().ok()).collect())),
    };
    Precondition { if_match: versions(header::IF_MATCH), if_none_match: versions(header::IF_NONE_MATCH) }
}
