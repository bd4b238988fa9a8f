//! The routes that make, list and forget edits.
//!
//! A client that hangs up cannot stop a commit, since another task makes the commit.

use std::borrow::Cow;

use axum::http::header;
use axum::response::IntoResponse;
use serde::Serialize;

use super::body::read_batch;
use super::call::{Call, Reply, detached, json, media_type, split_set};
use super::params::Params;
use super::problem::Problem;
use super::{batch, confirm, edit_batch, expiry, pieces};
use crate::edits::{Action, Time};
use crate::labels::ShownValue;
use crate::replica::{self, EditOutcome};
use crate::server::{INLINE_BATCH_BYTES, Right, Room, Service};
use crate::set::SetName;
use crate::set::{EditRequest, Live};

/// The memory for one key's item, request and record, and for its place in the map that finds
/// contradictions.
const DRAFTING_BYTES_PER_KEY: u64 = 192;

#[derive(Serialize)]
struct Edited {
    #[serde(flatten)]
    outcome: EditOutcome,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at: Option<Time>,
}

#[derive(Serialize)]
struct Listed<'a> {
    key: String,
    #[serde(flatten)]
    value: ShownValue<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at: Option<Time>,
}

/// `PUT` and `DELETE` of one key.
pub(super) async fn key(call: Call<'_>, action: Action) -> Reply {
    let mut params = call.params();
    let path_key = split_set(call.head.uri.path()).1.strip_prefix("/keys/");
    let key = params.key(path_key)?.ok_or_else(|| {
        Problem::invalid("no key was given: use /keys/KEY or /keys?key=KEY; many keys go to POST /edits")
    })?;
    let expires = expiry_in_query(&mut params, call.service)?;
    let value = params.bytes("value")?.map(Cow::Owned);
    params.finish()?;
    edit_one(call, EditRequest { key, action, expires: expires.unwrap_or(Time::NEVER), value }).await
}

pub(super) async fn batch(call: Call<'_>) -> Reply {
    let mut params = call.params();
    let expires = expiry_in_query(&mut params, call.service)?;
    params.finish()?;
    media_type(&call.head.headers)?;
    let name = edited_set(&call)?;
    let Call { service, head, body, .. } = call;
    let (bytes, _in_flight) = read_batch(service, &head.headers, body).await?;
    let key_type = service.editable(&name).await?;
    let is_small = bytes.len() <= INLINE_BATCH_BYTES;
    let mut room = Room::default();
    let keys = batch::most_keys(&bytes, batch::Syntax::Json, service.limits.batch_keys) as u64;
    room.grow_to(service, DRAFTING_BYTES_PER_KEY * keys + 3 * bytes.len() as u64).await?;
    let drafter = service.clone();
    let draft = move || {
        let requests = edit_batch::parse(&bytes, expires, drafter.replica.now(), drafter.limits.batch_keys)?;
        let records = drafter.draft(&requests, key_type)?;
        drop(requests);
        room.set(&drafter, records.bytes().len() as u64);
        Ok::<_, Problem>((records, room))
    };
    let (records, _room) =
        if is_small { draft() } else { tokio::task::spawn_blocking(draft).await.expect("a batch panicked") }?;
    Ok(json(&replica::edit(&service.replica, &name, key_type, records).await?))
}

pub(super) async fn forget(call: Call<'_>) -> Reply {
    let mut params = call.params();
    let key = params.key(None)?;
    let confirmation = params.text("confirm")?;
    params.finish()?;
    if let Some(key) = key {
        // If `confirm` were allowed here, a client could send it with every request. Such a client
        // would forget all edits if it ever dropped the key.
        if confirmation.is_some() {
            return Err(Problem::invalid("confirm is for forgetting all edits: drop it, or drop key"));
        }
        return edit_one(
            call,
            EditRequest { key, action: Action::Forget, expires: Time::NEVER, value: None },
        )
        .await;
    }
    if confirmation.is_none() && call.head.uri.query().is_some() {
        return Err(Problem::invalid("the query is empty: give key=KEY, or drop the ? to forget all edits"));
    }
    call.check(Right::Write)?;
    confirm::check(&call, confirmation.as_deref(), "forget all edits of")?;
    let name = edited_set(&call)?;
    let replica = call.service.replica.clone();
    refuse_body(call).await?;
    Ok(json(&detached(async move { replica::forget_all(&replica, &name).await }).await?))
}

/// Lists the edits in the shape that `POST /edits` takes, with an edit on each line.
pub(super) async fn list(call: Call<'_>) -> Reply {
    let mut params = call.params();
    // When the store is lost, a stale replica has the only copy.
    let allows_stale = params.flag("allow_stale")?.unwrap_or(false);
    call.catch_up_with(params).await?;
    let service = call.service;
    let live = if allows_stale { service.last_live(call.set) } else { service.live(call.set) }?;
    let lease = service.downloads.lease_version(call.set, &live)?;
    let now = service.replica.now();
    let array = |opening: &'static str, action| {
        let live = live.clone();
        let mut has_begun = false;
        let runs = (0..live.edits.runs()).map(move |run| write_run(&live, run, action, now, &mut has_begun));
        [opening.into()].into_iter().chain(runs)
    };
    let pieces = array("{\"add\":[", Action::Add).chain(array("\n],\"remove\":[", Action::Remove));
    let body = pieces::on_demand(pieces.chain(["\n]}\n".into()]), lease);
    Ok(([(header::CONTENT_TYPE, "application/json")], body).into_response())
}

fn write_run(live: &Live, run: usize, action: Action, now: Time, has_begun: &mut bool) -> Vec<u8> {
    let mut piece = Vec::new();
    for edit in live.edits.run(run).filter(|edit| edit.action() == action && edit.is_in_force(now)) {
        piece.extend(if std::mem::replace(has_begun, true) { ",\n" } else { "\n" }.bytes());
        let key = live.edits.key_type().spell(edit.entry());
        let listed =
            Listed { key, value: ShownValue(edit.value()), expires_at: edit.expires().unless_never() };
        serde_json::to_writer(&mut piece, &listed).expect("a vector takes any write");
    }
    piece
}

async fn edit_one(call: Call<'_>, request: EditRequest<'_>) -> Reply {
    let name = edited_set(&call)?;
    let service = call.service;
    refuse_body(call).await?;
    let key_type = service.editable(&name).await?;
    let expires_at = request.expires.unless_never();
    let outcome =
        replica::edit(&service.replica, &name, key_type, service.draft(&[request], key_type)?).await?;
    Ok(json(&Edited { outcome, expires_at }))
}

/// The name of the set to edit. A conditional request is refused, because its client would take success
/// to mean that the condition held.
fn edited_set(call: &Call<'_>) -> Result<SetName, Problem> {
    if [header::IF_MATCH, header::IF_NONE_MATCH].iter().any(|name| call.head.headers.contains_key(name)) {
        return Err(Problem::invalid(
            "an edit takes no condition: drop If-Match and If-None-Match; the reply's `changed` says whether it was new",
        ));
    }
    call.set_name()
}

fn expiry_in_query(params: &mut Params<'_>, service: &Service) -> Result<Option<Time>, Problem> {
    let ttl = params.text("ttl")?;
    let expires_at = params.text("expires_at")?;
    expiry::parse(ttl.as_deref(), expires_at.as_deref(), service.replica.now()).map_err(Problem::invalid)
}

/// Refuses a request with a body. An expiry or a key in the body would be ignored, and the request
/// would do more than was meant.
async fn refuse_body(call: Call<'_>) -> Result<(), Problem> {
    let (body, _in_flight) = read_batch(call.service, &call.head.headers, call.body).await?;
    match body.trim_ascii() {
        b"" | b"{}" => Ok(()),
        _ => Err(Problem::invalid(
            "this request takes no body: put key, value, ttl and expires_at in the URL, as in /keys/KEY?ttl=15m, or use POST /edits",
        )),
    }
}
