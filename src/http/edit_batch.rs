//! The body of `POST /edits`.

use std::borrow::Cow;
use std::fmt;

use serde::Deserialize;
use serde::de::{Deserializer, Error as _, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::expiry;
use super::params::check_note;
use super::problem::Problem;
use crate::edits::{Action, Attribution, Time};
use crate::labels::from_base64;
use crate::server::OverLimit;
use crate::set::{Condition, EditRequest};

const SHAPE: &str = r#"send {"add":["a",{"key":"b","ttl":"15m"}],"remove":["c"]}"#;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Body<'a> {
    #[serde(borrow)]
    add: Option<&'a RawValue>,
    remove: Option<&'a RawValue>,
    ttl: Option<&'a RawValue>,
    expires_at: Option<&'a RawValue>,
    r#if: Option<&'a RawValue>,
    reason: Option<&'a RawValue>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Item<'a> {
    #[serde(borrow)]
    key: &'a RawValue,
    value: Option<&'a RawValue>,
    value_base64: Option<&'a RawValue>,
    ttl: Option<&'a RawValue>,
    expires_at: Option<&'a RawValue>,
    r#if: Option<&'a RawValue>,
    reason: Option<&'a RawValue>,
    by: Option<&'a RawValue>,
    at: Option<&'a RawValue>,
}

/// What the URL or the body gives for all the items that have none of their own.
#[derive(Default)]
pub(super) struct Shared {
    pub(super) expires: Option<Time>,
    pub(super) condition: Option<Condition>,
    pub(super) reason: Option<String>,
}

/// Who sends the batch, and when.
#[derive(Clone, Copy, Default)]
pub(super) struct Author<'a> {
    pub(super) name: &'a str,
    /// The client may say that an edit was made by someone else, or earlier.
    pub(super) may_restore: bool,
    pub(super) now: Time,
}

pub(super) struct Batch<'a> {
    /// The adds, and then the removals.
    pub(super) requests: Vec<EditRequest<'a>>,
    pub(super) reason: Option<String>,
    /// An item has `by` or `at`, which the client may not give.
    pub(super) ignores_authors: bool,
}

pub(super) fn parse<'a>(
    body: &'a [u8],
    from_query: Shared,
    author: Author<'a>,
    max_keys: usize,
) -> Result<Batch<'a>, Problem> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    let invalid =
        |flaw: &dyn fmt::Display| Problem::invalid(format!("the edits are not valid ({flaw}): {SHAPE}"));
    // serde would read an array as the fields in their order.
    if !body.trim_ascii_start().starts_with(b"{") {
        return Err(invalid(&"they are no JSON object"));
    }
    let body: Body<'_> = serde_json::from_slice(body).map_err(|error| invalid(&error))?;
    if body.add.is_none() && body.remove.is_none() {
        return Err(invalid(&"there is neither add nor remove"));
    }
    let shared = from_query.with(&body, author.now).map_err(Problem::invalid)?;
    let (mut requests, mut ignores_authors) = (Vec::new(), false);
    for (action, array) in [(Action::Add, body.add), (Action::Remove, body.remove)] {
        let (Some(array), field) = (array, action.name()) else { continue };
        if !array.get().starts_with('[') {
            return Err(invalid(&format_args!("{field} is no array")));
        }
        let items = array
            .deserialize_seq(AtMost(max_keys - requests.len()))
            .map_err(|_| OverLimit::keys(max_keys))?;
        for (position, item) in items.into_iter().enumerate() {
            let at_fault = |flaw| Problem::invalid(format!("at position {position} of {field}, {flaw}"));
            let request = read_item(item, action, &shared, author, &mut ignores_authors).map_err(at_fault)?;
            check_claim(&request, author.now).map_err(at_fault)?;
            requests.push(request);
        }
    }
    Ok(Batch { requests, reason: shared.reason, ignores_authors })
}

/// An add that has expired already makes no member, so under `if=absent` every caller would win.
pub(super) fn check_claim(request: &EditRequest<'_>, now: Time) -> Result<(), String> {
    if request.condition == Some(Condition::Absent) && request.expires <= now {
        return Err("the expiry has passed, so if=absent would let every caller win: give a later one".into());
    }
    Ok(())
}

impl Shared {
    /// Joins what the URL gives with what `body` gives.
    fn with(self, body: &Body<'_>, now: Time) -> Result<Self, String> {
        fn either<T>(what: &str, in_url: Option<T>, in_body: Option<T>) -> Result<Option<T>, String> {
            match (in_url, in_body) {
                (Some(_), Some(_)) => Err(format!("both the URL and the body give {what}: keep one")),
                (in_url, in_body) => Ok(in_url.or(in_body)),
            }
        }
        Ok(Self {
            expires: either("an expiry", self.expires, expiry_of(body.ttl, body.expires_at, now)?)?,
            condition: either("a condition", self.condition, condition_of(body.r#if)?)?,
            reason: either("a reason", self.reason, note_of(body.reason, "reason")?.map(String::from))?,
        })
    }
}

fn read_item<'a>(
    item: &'a RawValue,
    action: Action,
    shared: &Shared,
    author: Author<'a>,
    ignores_authors: &mut bool,
) -> Result<EditRequest<'a>, String> {
    let plain = |key| {
        let request = EditRequest::new(text(key, "the key")?, action, shared.expires.unwrap_or(Time::NEVER));
        Ok(EditRequest { condition: shared.condition, ..request })
    };
    if !item.get().starts_with('{') {
        return plain(item);
    }
    let item: Item<'_> = serde_json::from_str(item.get()).map_err(|_| {
        "the object is not valid: give it a key, perhaps value, ttl or expires_at, if, reason, by and at, and nothing else"
    })?;
    let value = match (item.value, item.value_base64) {
        (Some(_), Some(_)) => return Err("there are both value and value_base64: keep one".into()),
        (Some(value), None) => Some(text(value, "value")?.into_owned().into_bytes()),
        (None, Some(coded)) => {
            let remedy = "value_base64 is not valid: give standard base64, with its padding";
            Some(from_base64(&text(coded, "value_base64")?).ok_or(remedy)?)
        }
        (None, None) => None,
    };
    let (mut by, mut at, reason) =
        (note_of(item.by, "by")?, time_of(item.at)?, note_of(item.reason, "reason")?);
    if !author.may_restore {
        *ignores_authors |= by.take().is_some() | at.take().is_some();
    }
    let attribution = (by.is_some() || at.is_some() || reason.is_some()).then(|| {
        // The reason for a restore is not the reason of someone else's edit.
        let reason =
            if by.is_some() { reason } else { reason.or_else(|| shared.reason.clone().map(Cow::Owned)) };
        Box::new(Attribution { by: by.unwrap_or(author.name.into()), at: at.unwrap_or(author.now), reason })
    });
    let plain = plain(item.key)?;
    Ok(EditRequest {
        expires: expiry_of(item.ttl, item.expires_at, author.now)?.unwrap_or(plain.expires),
        condition: condition_of(item.r#if)?.or(plain.condition),
        value: value.map(Cow::Owned),
        attribution,
        ..plain
    })
}

fn condition_of(value: Option<&RawValue>) -> Result<Option<Condition>, String> {
    let parse = |value| {
        clap::ValueEnum::from_str(&text(value, "if")?, false)
            .map_err(|_| "if is not valid: give absent, longer or own".into())
    };
    value.map(parse).transpose()
}

/// The text of `by` or `reason`. An empty text counts as none.
fn note_of<'a>(value: Option<&'a RawValue>, name: &str) -> Result<Option<Cow<'a, str>>, String> {
    let note = value.map(|value| check_note(name, text(value, name)?)).transpose()?;
    Ok(note.filter(|note| !note.is_empty()))
}

fn time_of(value: Option<&RawValue>) -> Result<Option<Time>, String> {
    let parse = |value| {
        let time = expiry::timestamp(&text(value, "at")?).map(|time| Time(0).after(time));
        time.filter(|&time| time <= Time::LATEST)
            .ok_or("at is not valid: give a time like 2030-01-01T00:00:00Z".into())
    };
    value.map(parse).transpose()
}

fn expiry_of(
    ttl: Option<&RawValue>,
    expires_at: Option<&RawValue>,
    now: Time,
) -> Result<Option<Time>, String> {
    let ttl = ttl.map(|value| text(value, "ttl")).transpose()?;
    let expires_at = expires_at.map(|value| text(value, "expires_at")).transpose()?;
    expiry::parse(ttl.as_deref(), expires_at.as_deref(), now)
}

/// The text of a string or a number. A number keeps its spelling, as in a lookup.
fn text<'a>(value: &'a RawValue, name: &str) -> Result<Cow<'a, str>, String> {
    let json = value.get();
    let text = match json.as_bytes() {
        [b'-' | b'0'..=b'9', ..] => Some(json.into()),
        [b'"', inside @ .., b'"'] if !inside.contains(&b'\\') => Some(json[1..json.len() - 1].into()),
        _ => serde_json::from_str::<String>(json).ok().map(Cow::Owned),
    };
    text.ok_or_else(|| format!("{name} is not valid: give a string or a number"))
}

/// Reads an array of at most this many items. The limit applies while reading, since a parsed item can
/// take more memory than its text.
struct AtMost(usize);

impl<'a> Visitor<'a> for AtMost {
    type Value = Vec<&'a RawValue>;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("an array")
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut array: A) -> Result<Self::Value, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = array.next_element()? {
            if items.len() == self.0 {
                return Err(A::Error::custom("too many"));
            }
            items.push(item);
        }
        Ok(items)
    }
}
