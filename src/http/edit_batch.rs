//! The body of `POST /edits`.

use std::borrow::Cow;
use std::fmt;

use serde::Deserialize;
use serde::de::{Deserializer, Error as _, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::expiry;
use super::problem::Problem;
use crate::edits::{Action, Time};
use crate::labels::from_base64;
use crate::server::OverLimit;
use crate::set::EditRequest;

const SHAPE: &str = r#"send {"add":["a",{"key":"b","ttl":"15m"}],"remove":["c"]}"#;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Body<'a> {
    #[serde(borrow)]
    add: Option<&'a RawValue>,
    remove: Option<&'a RawValue>,
    ttl: Option<&'a RawValue>,
    expires_at: Option<&'a RawValue>,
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
}

/// `from_query` is the expiry that the URL gives, for the items that have none of their own.
pub(super) fn parse(
    body: &[u8],
    from_query: Option<Time>,
    now: Time,
    max_keys: usize,
) -> Result<Vec<EditRequest<'_>>, Problem> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    let invalid =
        |flaw: &dyn fmt::Display| Problem::invalid(format!("the edits are not valid ({flaw}): {SHAPE}"));
    // serde would read an array as the fields in their order.
    if !body.trim_ascii_start().starts_with(b"{") {
        return Err(invalid(&"they are no JSON object"));
    }
    let Body { add, remove, ttl, expires_at } =
        serde_json::from_slice(body).map_err(|error| invalid(&error))?;
    if add.is_none() && remove.is_none() {
        return Err(invalid(&"there is neither add nor remove"));
    }
    let shared = match (expiry_of(ttl, expires_at, now).map_err(Problem::invalid)?, from_query) {
        (Some(_), Some(_)) => {
            return Err(Problem::invalid("both the URL and the body give an expiry: keep one"));
        }
        (from_body, _) => from_body.or(from_query).unwrap_or(Time::NEVER),
    };
    let mut requests = Vec::new();
    for (field, action, array) in [("add", Action::Add, add), ("remove", Action::Remove, remove)] {
        let Some(array) = array else { continue };
        if !array.get().starts_with('[') {
            return Err(invalid(&format_args!("{field} is no array")));
        }
        let items = array
            .deserialize_seq(AtMost(max_keys - requests.len()))
            .map_err(|_| OverLimit::keys(max_keys))?;
        for (position, item) in items.into_iter().enumerate() {
            let at_fault = |flaw| Problem::invalid(format!("at position {position} of {field}, {flaw}"));
            requests.push(read_item(item, action, shared, now).map_err(at_fault)?);
        }
    }
    Ok(requests)
}

/// `shared` is the expiry of an item that has none of its own.
fn read_item(item: &RawValue, action: Action, shared: Time, now: Time) -> Result<EditRequest<'_>, String> {
    if !item.get().starts_with('{') {
        return Ok(EditRequest { key: text(item, "the key")?, action, expires: shared, value: None });
    }
    let Item { key, value, value_base64, ttl, expires_at } = serde_json::from_str(item.get()).map_err(
        |_| "the object is not valid: give it a key, perhaps a value, perhaps ttl or expires_at, and nothing else",
    )?;
    let value = match (value, value_base64) {
        (Some(_), Some(_)) => return Err("there are both value and value_base64: keep one".into()),
        (Some(value), None) => Some(text(value, "value")?.into_owned().into_bytes()),
        (None, Some(coded)) => {
            let remedy = "value_base64 is not valid: give standard base64, with its padding";
            Some(from_base64(&text(coded, "value_base64")?).ok_or(remedy)?)
        }
        (None, None) => None,
    };
    let (key, expires) = (text(key, "the key")?, expiry_of(ttl, expires_at, now)?.unwrap_or(shared));
    Ok(EditRequest { key, action, expires, value: value.map(Cow::Owned) })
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
