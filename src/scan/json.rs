//! Records that are JSON objects, one on each line.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserializer as _, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Deserializer;
use serde_json::value::RawValue;

use super::Plan;
use super::records::{Flaw, Records, Text};
use crate::source::{Step, is_named};

/// A probe's index, and the steps that are left on the way to its keys.
type Way<'a> = (usize, &'a [Step]);

pub(super) fn read<'a>(text: Text<'a>, plan: &Plan, records: &mut Records<'a>) {
    let fields = plan.fields().enumerate();
    let ways: Vec<Way<'_>> =
        fields.flat_map(|(probe, field)| field.paths().iter().map(move |path| (probe, &path[..]))).collect();
    for (content, end) in text.lines() {
        if text.bytes[content.clone()].trim_ascii().is_empty() {
            continue;
        }
        let object = text.get(content.clone()).filter(|line| line.trim_start().starts_with('{'));
        if object.is_some_and(|object| follow(object, &ways, records).is_ok()) {
            records.require_all_keys();
        } else {
            records.set_malformed(Flaw::NotAnObject);
        }
        records.end_record(content, end, 0);
    }
}

/// Takes the next step of each of `ways` into `json`, which is an object or an array.
fn follow<'a>(json: &'a str, ways: &[Way<'_>], records: &mut Records<'a>) -> serde_json::Result<()> {
    let mut parser = Deserializer::from_str(json);
    parser.deserialize_any(Follower { ways, records })?;
    parser.end()
}

/// Deals with a value that `way` has led to.
fn arrive<'a>(
    json: &'a str,
    way @ (probe, steps): Way<'_>,
    records: &mut Records<'a>,
) -> serde_json::Result<()> {
    match json.as_bytes().first() {
        Some(b'{' | b'[') if !steps.is_empty() => follow(json, &[way], records)?,
        _ if !steps.is_empty() => {}
        Some(b'[') => {
            let items: Vec<&RawValue> = serde_json::from_str(json)?;
            items.into_iter().for_each(|item| add_key(item.get(), probe, records));
        }
        _ => add_key(json, probe, records),
    }
    Ok(())
}

/// A number is the key as it is written.
fn add_key<'a>(json: &'a str, probe: usize, records: &mut Records<'a>) {
    match json.as_bytes().first() {
        Some(b'"') => match serde_json::from_str(json) {
            Ok(Name(key)) => records.add_key(probe, key),
            Err(_) => records.add_flaw(Flaw::NotUtf8 { probe }),
        },
        Some(b'-' | b'0'..=b'9') => records.add_key(probe, json.into()),
        Some(b'n') => {}
        _ => records.add_flaw(Flaw::NotText { probe }),
    }
}

/// A string, which is borrowed unless it has escapes.
#[derive(serde::Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

struct Follower<'a, 'de> {
    ways: &'a [Way<'a>],
    records: &'a mut Records<'de>,
}

impl<'de> Follower<'_, 'de> {
    /// Goes on with the ways whose next step leads to `value`. An item of an array has no `name`.
    fn enter<E: serde::de::Error>(&mut self, name: Option<&str>, value: &'de RawValue) -> Result<(), E> {
        for &(probe, steps) in self.ways.iter().filter(|(_, steps)| leads_to(steps, name)) {
            arrive(value.get(), (probe, &steps[1..]), self.records).map_err(E::custom)?;
        }
        Ok(())
    }
}

fn leads_to(steps: &[Step], name: Option<&str>) -> bool {
    match steps.first() {
        Some(Step::Name(wanted)) => name.is_some_and(|name| is_named(name, wanted)),
        Some(Step::Wildcard) => true,
        None => false,
    }
}

impl<'de> Visitor<'de> for Follower<'_, 'de> {
    type Value = ();

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("an object or an array")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut object: A) -> Result<(), A::Error> {
        while let Some(Name(name)) = object.next_key()? {
            if self.ways.iter().any(|(_, steps)| leads_to(steps, Some(&name))) {
                self.enter(Some(&name), object.next_value()?)?;
            } else {
                object.next_value::<IgnoredAny>()?;
            }
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut array: A) -> Result<(), A::Error> {
        while let Some(item) = array.next_element()? {
            self.enter(None, item)?;
        }
        Ok(())
    }
}
