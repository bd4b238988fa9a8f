//! The routes that make and forget edits.
//!
//! A client that hangs up cannot stop a commit, since another task makes the commit.

use std::borrow::Cow;
use std::num::NonZeroUsize;

use axum::http::header;
use serde::Serialize;

use super::body::read_batch;
use super::call::{Call, Reply, detached, json, media_type, split_set};
use super::edit_batch::Shared;
use super::edit_list::ShownEdit;
use super::params::Params;
use super::problem::Problem;
use super::{batch, confirm, edit_batch, expiry};
use crate::code::Code;
use crate::edits::{Action, Edit, Records, Time};
use crate::key::{AddressRange, KeyType, Network};
use crate::replica::{self, EditOutcome};
use crate::server::{Editor, INLINE_BATCH_BYTES, Right, Room, Service};
use crate::set::{Condition, Draft, EditRequest, SetName};

/// The memory for one key's item, request and record, and for its place in the map that finds
/// contradictions.
const DRAFTING_BYTES_PER_KEY: u64 = 208;

#[derive(Serialize)]
struct EditedKey<'a> {
    #[serde(flatten)]
    outcome: EditOutcome,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at: Option<Time>,
    entry: String,
    /// The networks of a range.
    #[serde(skip_serializing_if = "Option::is_none")]
    entries: Option<Vec<String>>,
    replaced: Option<ShownEdit<'a>>,
    /// How many removals needed no tombstone, and so only forgot an edit.
    #[serde(skip_serializing_if = "Option::is_none")]
    forgotten: Option<NonZeroUsize>,
    warnings: Vec<String>,
}

#[derive(Serialize)]
struct EditedBatch {
    #[serde(flatten)]
    outcome: EditOutcome,
    /// It is present if any item has a condition.
    #[serde(skip_serializing_if = "Option::is_none")]
    applied: Option<Vec<bool>>,
    /// How many removals needed no tombstone, and so only forgot an edit.
    #[serde(skip_serializing_if = "Option::is_none")]
    forgotten: Option<NonZeroUsize>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<&'static str>,
}

/// `PUT` and `DELETE` of one key.
pub(super) async fn key(call: Call<'_>, action: Action) -> Reply {
    let mut params = call.params();
    let path_key = split_set(call.head.uri.path()).1.strip_prefix("/keys/");
    let key = params.key(path_key)?.ok_or_else(|| {
        Problem::invalid("no key was given: use /keys/KEY or /keys?key=KEY; many keys go to POST /edits")
    })?;
    let Shared { expires, condition, reason } = shared_in_query(&mut params, call.service)?;
    let value = params.bytes("value")?.map(Cow::Owned);
    params.finish()?;
    let request =
        EditRequest { value, condition, ..EditRequest::new(key, action, expires.unwrap_or(Time::NEVER)) };
    edit_batch::check_claim(&request, call.service.replica.now()).map_err(Problem::invalid)?;
    edit_one(call, request, reason.as_deref()).await
}

pub(super) async fn batch(call: Call<'_>) -> Reply {
    let mut params = call.params();
    let shared = shared_in_query(&mut params, call.service)?;
    params.finish()?;
    media_type(&call.head.headers)?;
    let name = edited_set(&call)?;
    let (caller, may_restore) = (call.caller(), call.check(Right::Write).is_ok());
    let trail = call.trail();
    let Call { service, head, body, .. } = call;
    let (bytes, _in_flight) = read_batch(service, &head.headers, body).await?;
    let editor = Editor::new(service, name).await?;
    let is_small = bytes.len() <= INLINE_BATCH_BYTES;
    let mut room = Room::default();
    let keys = batch::most_keys(&bytes, batch::Syntax::Json, service.limits.batch_keys) as u64;
    let attributions =
        Draft::attribution_bytes(service.attribution(&caller, shared.reason.as_deref()).as_ref(), keys);
    room.grow_to(service, DRAFTING_BYTES_PER_KEY * keys + 3 * bytes.len() as u64 + 2 * attributions).await?;
    let (drafter, own_editor, own_trail) = (service.clone(), editor.clone(), trail.clone());
    let draft = move || {
        let author = edit_batch::Author { name: caller.name(), may_restore, now: drafter.replica.now() };
        let batch = edit_batch::parse(&bytes, shared, author, drafter.limits.batch_keys)?;
        own_trail.note(|line| {
            line.reason = batch.reason.clone();
            line.note_asked(batch.requests.iter().map(|request| &request.key));
        });
        let draft = own_editor.draft(&drafter, &batch.requests, &caller, batch.reason.as_deref())?;
        let has_conditions = batch.requests.iter().any(|request| request.condition.is_some());
        let warnings = Vec::from_iter(batch.ignores_authors.then_some(
            "by and at were ignored, as only a token with the right `write` may give them: to restore a backup with its authors, use such a token",
        ));
        drop(batch);
        room.set(&drafter, draft.records.bytes().len() as u64);
        Ok::<_, Problem>((draft, has_conditions, warnings, room))
    };
    let (draft, has_conditions, warnings, _room) =
        if is_small { draft() } else { tokio::task::spawn_blocking(draft).await.expect("a batch panicked") }?;
    let (outcome, report) = replica::edit(&service.replica, &editor.set, editor.key_type, draft).await?;
    trail.note(|line| {
        line.note_written(&report.ruling.records, &report.ruling.applied, editor.key_type, outcome.generation)
    });
    let forgotten = NonZeroUsize::new(report.ruling.forgotten());
    Ok(json(&EditedBatch {
        outcome,
        applied: has_conditions.then_some(report.ruling.applied),
        forgotten,
        warnings,
    }))
}

pub(super) async fn forget(call: Call<'_>) -> Reply {
    let mut params = call.params();
    let key = params.key(None)?;
    let (confirmation, condition, reason) = (params.text("confirm")?, params.choice("if")?, params.reason()?);
    params.finish()?;
    if let Some(key) = key {
        // If `confirm` were allowed here, a client could send it with every request. Such a client
        // would forget all edits if it ever dropped the key.
        if confirmation.is_some() {
            return Err(Problem::invalid("confirm is for forgetting all edits: drop it, or drop key"));
        }
        let request = EditRequest { condition, ..EditRequest::new(key, Action::Forget, Time::NEVER) };
        return edit_one(call, request, reason.as_deref()).await;
    }
    if condition.is_some() {
        return Err(Problem::invalid("if is for forgetting one edit: give key=KEY too"));
    }
    if confirmation.is_none() && reason.is_none() && call.head.uri.query().is_some() {
        return Err(Problem::invalid("the query is empty: give key=KEY, or drop the ? to forget all edits"));
    }
    call.check(Right::Write)?;
    confirm::check(&call, confirmation.as_deref(), "forget all edits of")?;
    let name = edited_set(&call)?;
    let (replica, trail) = (call.service.replica.clone(), call.trail());
    refuse_body(call).await?;
    let outcome = detached(async move { replica::forget_all(&replica, &name).await }).await?;
    trail.note(|line| line.generation = Some(outcome.generation));
    Ok(json(&outcome))
}

async fn edit_one(call: Call<'_>, request: EditRequest<'_>, reason: Option<&str>) -> Reply {
    let (name, service, caller, trail) = (edited_set(&call)?, call.service, call.caller(), call.trail());
    refuse_body(call).await?;
    let editor = Editor::new(service, name).await?;
    let draft = editor.draft(service, std::slice::from_ref(&request), &caller, reason)?;
    let (records, key_type) = (draft.records.clone(), editor.key_type);
    let (outcome, report) =
        replica::edit(&service.replica, &editor.set, key_type, Draft { shows_replaced: true, ..draft })
            .await?;
    trail.note(|line| {
        line.note_written(&report.ruling.records, &report.ruling.applied, key_type, outcome.generation)
    });
    let first = records.iter().next().expect("a key makes an entry").entry();
    let (entry, entries) = spell_entries(&records, key_type);
    if let (Some(condition), [false]) = (request.condition, &report.ruling.applied[..]) {
        let obstacle = ShownEdit::first_of(report.ruling.obstacle.as_ref(), key_type);
        let detail = why_not(condition, obstacle.is_some());
        let more = serde_json::json!({ "entry": entry, "edit": obstacle, "generation": outcome.generation });
        return Err(Problem { more: Some(more.into()), ..Problem::new(Code::ConditionFailed, detail) });
    }
    Ok(json(&EditedKey {
        outcome,
        expires_at: request.expires.unless_never(),
        entry,
        entries,
        replaced: ShownEdit::first_of(report.replaced.as_ref(), key_type),
        forgotten: if request.action == Action::Remove {
            NonZeroUsize::new(report.ruling.forgotten())
        } else {
            None
        },
        warnings: editor.warnings(service, &request.key, first, request.action),
    }))
}

/// The usual spelling of what one key made, and of each of its networks if it is a range of several.
fn spell_entries(records: &Records, key_type: KeyType) -> (String, Option<Vec<String>>) {
    let mut entries: Vec<_> = records.iter().map(|edit| key_type.spell(edit.entry())).collect();
    let mut networks = records.iter().map(Edit::entry).filter_map(Network::from_bytes);
    match networks.next().zip(networks.last()) {
        Some((first, last)) => (AddressRange::spanning(first, last).to_string(), Some(entries)),
        None => (entries.swap_remove(0), None),
    }
}

fn why_not(condition: Condition, has_obstacle: bool) -> String {
    let cause = match (condition, has_obstacle) {
        (Condition::Absent, true) => "if=absent failed, as the key has been added already",
        (Condition::Absent, false) => {
            "if=absent failed, as the key is on the list, or is a protected exception"
        }
        (Condition::Longer, _) => "if=longer failed, as this would shorten or overrule an edit in force",
        (Condition::Own, true) => "if=own failed, as the edit in force was not made with this token",
        (Condition::Own, false) => "if=own failed, as the entry has no edit in force",
    };
    let shown = if has_obstacle { " The field `edit` shows that edit." } else { "" };
    format!("{cause}. Nothing was written.{shown} To make the edit all the same, drop the condition")
}

/// The name of the set to edit. The headers of a conditional request are refused, because its client would
/// take success to mean that the condition held.
fn edited_set(call: &Call<'_>) -> Result<SetName, Problem> {
    if [header::IF_MATCH, header::IF_NONE_MATCH].iter().any(|name| call.head.headers.contains_key(name)) {
        return Err(Problem::invalid(
            "an edit takes no condition in a header: drop If-Match and If-None-Match, and give if=absent, if=longer or if=own",
        ));
    }
    call.set_name()
}

fn shared_in_query(params: &mut Params<'_>, service: &Service) -> Result<Shared, Problem> {
    let (ttl, expires_at) = (params.text("ttl")?, params.text("expires_at")?);
    let expires = expiry::parse(ttl.as_deref(), expires_at.as_deref(), service.replica.now());
    let (condition, reason) = (params.choice("if")?, params.reason()?.map(String::from));
    Ok(Shared { expires: expires.map_err(Problem::invalid)?, condition, reason })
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
