//! `GET /edits`: all of a set's edits as a backup, or one page of them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use axum::http::header;
use axum::response::IntoResponse;
use serde::Serialize;

use super::call::{Call, Reply, json};
use super::pieces;
use super::problem::Problem;
use crate::edits::{Action, Attribution, Edit, Records, Time};
use crate::key::KeyType;
use crate::labels::ShownValue;
use crate::set::Live;

const MAX_PAGE: u64 = 1000;
/// Finding a page keeps all the edits before it in memory.
const MAX_OFFSET: u64 = 10_000;

#[derive(Serialize)]
pub(super) struct ShownEdit<'a> {
    key: String,
    /// A backup tells it by the array that the edit is in.
    #[serde(skip_serializing_if = "Option::is_none")]
    action: Option<&'static str>,
    #[serde(flatten)]
    value: ShownValue<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at: Option<Time>,
    #[serde(flatten)]
    attribution: Option<Attribution<'a>>,
}

impl<'a> ShownEdit<'a> {
    fn new(edit: Edit<'a>, key_type: KeyType) -> Self {
        Self {
            key: key_type.spell(edit.entry()),
            action: Some(edit.action().name()),
            value: ShownValue(edit.value()),
            expires_at: edit.expires().unless_never(),
            attribution: edit.attribution(),
        }
    }

    pub(super) fn first_of(records: Option<&'a Records>, key_type: KeyType) -> Option<Self> {
        Some(Self::new(records?.iter().next()?, key_type))
    }

    /// Whether the key, the value, the author or the reason has `text`, which is in lower case.
    fn has(&self, text: &str) -> bool {
        let value = self.value.0.and_then(|value| str::from_utf8(value).ok());
        let notes = self.attribution.iter().flat_map(|made| [Some(&*made.by), made.reason.as_deref()]);
        [Some(&*self.key), value]
            .into_iter()
            .chain(notes)
            .flatten()
            .any(|own| own.to_lowercase().contains(text))
    }
}

pub(super) async fn list(call: Call<'_>) -> Reply {
    let mut params = call.params();
    // When the store is lost, a stale replica has the only copy.
    let allows_stale = params.flag("allow_stale")?.unwrap_or(false);
    let (limit, offset, search) = (params.count("limit")?, params.count("offset")?, params.text("search")?);
    call.catch_up_with(params).await?;
    let service = call.service;
    let live = if allows_stale { service.last_live(call.set) } else { service.live(call.set) }?;
    let lease = service.downloads.lease_version(call.set, &live)?;
    let now = service.replica.now();
    if limit.is_some() || offset.is_some() || search.is_some() {
        let (limit, offset) = (limit.unwrap_or(100), offset.unwrap_or(0));
        if limit > MAX_PAGE || offset > MAX_OFFSET {
            return Err(Problem::invalid(format!(
                "limit is at most {MAX_PAGE}, and offset at most {MAX_OFFSET}: narrow the search, or get all edits with none of these parameters"
            )));
        }
        let search = search.unwrap_or_default().to_lowercase();
        let page = move || {
            let _kept = lease;
            json(&page(&live, now, &search, offset as usize, limit as usize))
        };
        return Ok(tokio::task::spawn_blocking(page).await.expect("a search panicked"));
    }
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

/// Writes edits in the shape that `POST /edits` takes, each on a line.
fn write_run(live: &Live, run: usize, action: Action, now: Time, has_begun: &mut bool) -> Vec<u8> {
    let mut piece = Vec::new();
    for edit in live.edits.run(run).filter(|edit| edit.action() == action && edit.is_in_force(now)) {
        piece.extend(if std::mem::replace(has_begun, true) { ",\n" } else { "\n" }.bytes());
        let listed = ShownEdit { action: None, ..ShownEdit::new(edit, live.edits.key_type()) };
        serde_json::to_writer(&mut piece, &listed).expect("a vector takes any write");
    }
    piece
}

/// Its shape is one that `POST /edits` refuses, so that a page cannot pass for a backup.
#[derive(Serialize)]
struct Page<'a> {
    total: usize,
    edits: Vec<ShownEdit<'a>>,
}

/// The edits that have `search`, with the newest first.
fn page<'a>(live: &'a Live, now: Time, search: &str, offset: usize, limit: usize) -> Page<'a> {
    let show = |edit| ShownEdit::new(edit, live.edits.key_type());
    let (mut newest, mut total) = (BinaryHeap::new(), 0);
    for edit in live.edits.in_force(now).filter(|&edit| search.is_empty() || show(edit).has(search)) {
        total += 1;
        newest.push((Reverse(edit.generation()), edit.entry()));
        if newest.len() > offset + limit {
            newest.pop();
        }
    }
    let entries = newest.into_sorted_vec().into_iter().skip(offset);
    Page { total, edits: entries.filter_map(|(_, entry)| live.edits.get(entry)).map(show).collect() }
}
