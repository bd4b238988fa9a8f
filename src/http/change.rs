//! The routes that change a set.
//!
//! Each change runs as a task of its own, so that a client that hangs up cannot stop it between the
//! store's write and the swap.

use std::task::Poll;

use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use futures_util::{StreamExt, stream};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use tracing::Instrument;

use super::call::{Call, Reply, entity_tags, header_text, json, media_type};
use super::params::Params;
use super::problem::Problem;
use crate::build::LoadError;
use crate::catalog::{self, Error, Input, Precondition, Rebuild, Versions};
use crate::code::Code;
use crate::message::Edge;
use crate::snapshot::ExplicitOptions;
use crate::source::{Body, Hints, ListError, Opened, blocking_reader};

pub(super) async fn rebuild(call: Call<'_>) -> Reply {
    let Call { service, head, set, .. } = call;
    let (request, wait) = rebuild_request(call.params(), &head.headers)?;
    media_type(&head.headers)?;
    let content_type = header_text(&head.headers, header::CONTENT_TYPE).map(str::to_owned);
    let size = call.body.size_hint().exact();
    let limit = service.catalog.limits().list_bytes;
    if size.is_some_and(|size| size > limit) {
        return Err(Problem::new(
            Code::TooLarge,
            format!("the list is larger than {limit} bytes: split it, or raise --max-list-bytes"),
        ));
    }
    let mut claim = call.claim()?;
    claim.unattended = !wait;

    let (arrived, body_is_in) = tokio::sync::oneshot::channel();
    // A content type, or chunks, tell an empty file sent by mistake from "no body".
    let is_upload = size != Some(0) || content_type.is_some();
    let input = if is_upload {
        let mut arrived = Some(arrived);
        let end = stream::poll_fn(move |_| {
            arrived.take().map(|arrived| arrived.send(()));
            Poll::Ready(None)
        });
        let reader = blocking_reader(call.body.into_data_stream().chain(end), service.limits.body_timeout);
        Input::Upload(Opened {
            body: Body::Stream(reader),
            hints: Hints { content_type, ..Hints::default() },
            size,
            stamp: None,
        })
    } else {
        claim.check_source()?;
        let _ = arrived.send(());
        Input::Source
    };
    let outcome = detached(catalog::rebuild(claim, input, request));
    if !wait && body_is_in.await.is_ok() {
        let location = [(header::LOCATION, format!("/sets/{set}/stats"))];
        return Ok((
            StatusCode::ACCEPTED,
            location,
            json(&serde_json::json!({ "set": set, "accepted": true })),
        )
            .into_response());
    }
    match outcome.await {
        Ok(outcome) => Ok(json(&outcome)),
        Err(Error::Load(LoadError::List(ListError::Transport(error)))) => {
            Err(Problem::new(Code::InvalidList, format!("the upload failed: {error}")))
        }
        Err(Error::Guard(reason)) if is_upload && size == Some(0) => Err(Problem::new(
            Code::GuardRefused,
            format!("{}. To read the set's source again, send no Content-Type", reason.spell(Edge::Query)),
        )),
        Err(error) => Err(error.into()),
    }
}

fn rebuild_request(mut params: Params<'_>, headers: &HeaderMap) -> Result<(Rebuild, bool), Problem> {
    let request = Rebuild {
        read: params.read_options()?,
        edge: Edge::Query,
        options: ExplicitOptions { delta: params.parsed("delta")?, key_type: params.choice("key_type")? },
        dry_run: params.flag("dry_run")?.unwrap_or(false),
        force: params.flag("force")?.unwrap_or(false),
        expect_keys: params.count("expect_keys")?,
        precondition: precondition(headers),
        only_if_source_changed: false,
    };
    let wait = params.flag("wait")?.unwrap_or(true);
    params.finish()?;
    if request.dry_run && !wait {
        return Err(Problem::invalid(
            "a dry run's report is its reply, so it must be waited for: drop wait=false",
        ));
    }
    Ok((request, wait))
}

pub(super) async fn roll_back(call: Call<'_>) -> Reply {
    let mut params = call.params();
    let to = params.parsed("to")?;
    params.finish()?;
    let claim = call.claim()?;
    Ok(json(&detached(catalog::roll_back(claim, to, precondition(&call.head.headers))).await?))
}

pub(super) async fn delete_set(call: Call<'_>) -> Reply {
    call.params().finish()?;
    let claim = call.claim()?;
    let generation = detached(catalog::delete(claim, precondition(&call.head.headers))).await?;
    Ok(json(&serde_json::json!({ "set": call.set, "deleted": true, "generation": generation })))
}

/// A tag that is no version matches nothing.
fn precondition(headers: &HeaderMap) -> Precondition {
    let versions = |name| match entity_tags(headers, name).collect::<Vec<_>>()[..] {
        [] => None,
        ["*"] => Some(Versions::Any),
        ref tags => Some(Versions::OneOf(tags.iter().filter_map(|tag| tag.parse().ok()).collect())),
    };
    Precondition { if_match: versions(header::IF_MATCH), if_none_match: versions(header::IF_NONE_MATCH) }
}

/// Starts `change` now, and lets it finish even if the result is dropped.
fn detached<T: Send + 'static>(change: impl Future<Output = T> + Send + 'static) -> impl Future<Output = T> {
    let task = tokio::spawn(change.in_current_span());
    async { task.await.expect("a change panicked") }
}
