//! Rendering the answers to a batch.

use std::borrow::Cow;
use std::io::Write;

use super::answer::{AnswerHeaders, close_json, write_fields, write_json, write_reasons, write_text};
use super::problem::Problem;
use crate::labels::{ShownValue, in_line, to_base64};
use crate::server::{Room, Service};
use crate::set::{Answer, Live, Method};

/// A reply up to this size needs no more room than its batch had.
const SMALL_REPLY_BYTES: usize = 256 << 10;

/// The answers to a batch's valid keys, in their order.
pub(super) struct Answers<'a> {
    pub(super) members: Vec<bool>,
    /// Each key's value, if values were asked for.
    pub(super) values: Option<Vec<Option<&'a [u8]>>>,
    /// Each key's whole answer, if an explanation was asked for.
    pub(super) explained: Option<Vec<Answer<'a>>>,
    /// An explanation may say who made an edit, when and why.
    pub(super) shows_authors: bool,
    /// The positions of the invalid keys among all of the batch's keys, in ascending order.
    pub(super) gaps: Vec<usize>,
}

impl Answers<'_> {
    /// For each of the batch's keys, the index of its answer. An invalid key has `None`.
    fn indexes(&self) -> impl Iterator<Item = Option<usize>> {
        let (mut gaps, mut indexes) = (self.gaps.iter().peekable(), 0..);
        let positions = 0..self.members.len() + self.gaps.len();
        positions
            .map(move |position| if gaps.next_if_eq(&&position).is_some() { None } else { indexes.next() })
    }
}

/// A reply that is being written. Values and sources can make it far larger than its batch, so it takes more
/// room as it grows.
pub(super) struct BatchReply<'a> {
    pub(super) body: Vec<u8>,
    pub(super) room: Room,
    service: &'a Service,
    /// The size up to which the body has room.
    allowed_bytes: usize,
}

impl<'a> BatchReply<'a> {
    pub(super) fn new(service: &'a Service, room: Room) -> Self {
        Self { body: Vec::new(), room, service, allowed_bytes: SMALL_REPLY_BYTES }
    }

    /// Fails if the body has outgrown the room that it can get.
    #[inline]
    pub(super) fn check_room(&mut self) -> Result<(), Problem> {
        if self.body.len() > self.allowed_bytes {
            self.allowed_bytes = 2 * self.body.len();
            self.room.add(self.service, self.allowed_bytes as u64)?;
        }
        Ok(())
    }

    /// Appends a JSON object, with an array for each thing that is known of the keys.
    pub(super) fn write_arrays(
        &mut self,
        answers: &Answers<'_>,
        method: Method,
        live: &Live,
    ) -> Result<AnswerHeaders, Problem> {
        self.body.push(b'{');
        let name = if method == Method::Exact { "members" } else { "maybe" };
        if answers.gaps.is_empty() {
            self.start_field(name);
            write_booleans(&mut self.body, &answers.members);
        } else {
            self.write_array(name, answers, |body, index| write_json(body, &answers.members[index]))?;
        }
        if let Some(explained) = &answers.explained {
            let fields =
                if live.edits.is_empty() { &["match", "except"][..] } else { &["match", "except", "edit"] };
            for &field in fields {
                let entry =
                    |index: usize| Some(explained[index].reason().filter(|&(own, _)| own == field)?.1);
                self.write_array(field, answers, |body, index| write_json(body, &entry(index)))?;
            }
            self.write_attributions(answers, explained)?;
            if live.list.snapshot.names().is_some() {
                self.write_array("except_source", answers, |body, index| {
                    write_json(body, &explained[index].except_source)
                })?;
                self.write_array("sources", answers, |body, index| {
                    write_json(body, &explained[index].sources)
                })?;
            }
        }
        if let Some(values) = &answers.values {
            self.write_values(answers, values)?;
        }
        Ok(close_json(&mut self.body, method, live))
    }

    /// Adds nothing unless one of the deciding edits has an attribution.
    fn write_attributions(&mut self, answers: &Answers<'_>, explained: &[Answer<'_>]) -> Result<(), Problem> {
        let of = |index: usize| explained[index].edit()?.attribution();
        if !answers.shows_authors || (0..explained.len()).all(|index| of(index).is_none()) {
            return Ok(());
        }
        self.write_array("by", answers, |body, index| write_json(body, &of(index).map(|made| made.by)))?;
        self.write_array("at", answers, |body, index| write_json(body, &of(index).map(|made| made.at)))?;
        self.write_array("reason", answers, |body, index| {
            write_json(body, &of(index).and_then(|made| made.reason))
        })
    }

    /// A value that is not UTF-8 is null in `values`, and is in `values_base64` instead.
    fn write_values(&mut self, answers: &Answers<'_>, values: &[Option<&[u8]>]) -> Result<(), Problem> {
        let mut has_bytes = false;
        self.body.reserve(16 * values.len());
        self.write_array("values", answers, |body, index| match values[index] {
            Some(value) if is_plain_in_json(value) => {
                body.push(b'"');
                body.extend_from_slice(value);
                body.push(b'"');
            }
            Some(value) => write_json(body, &str::from_utf8(value).inspect_err(|_| has_bytes = true).ok()),
            None => body.extend_from_slice(b"null"),
        })?;
        if has_bytes {
            let bytes = |index: usize| values[index].filter(|value| str::from_utf8(value).is_err());
            self.write_array("values_base64", answers, |body, index| {
                write_json(body, &bytes(index).map(to_base64))
            })?;
        }
        Ok(())
    }

    /// Appends a JSON object with only the members, and the positions of the invalid keys.
    pub(super) fn write_hits(
        &mut self,
        answers: &Answers<'_>,
        keys: &[Cow<'_, str>],
        live: &Live,
    ) -> Result<AnswerHeaders, Problem> {
        self.body.extend_from_slice(b"{\"hits\":[");
        for (position, index) in answers.indexes().enumerate() {
            let Some(index) = index.filter(|&index| answers.members[index]) else { continue };
            let body = &mut self.body;
            write!(body, "{{\"position\":{position},\"key\":").expect("a vector takes any write");
            write_json(body, &keys[index]);
            match (&answers.explained, &answers.values) {
                (Some(explained), _) => write_reasons(body, &explained[index], || answers.shows_authors),
                (None, Some(values)) if values[index].is_some() => {
                    write_fields(body, &ShownValue(values[index]))
                }
                (None, _) => {}
            }
            body.extend_from_slice(b"},");
            self.check_room()?;
        }
        self.body.pop_if(|last| *last == b',');
        self.body.extend_from_slice(b"],\"invalid\":");
        write_json(&mut self.body, &answers.gaps);
        Ok(close_json(&mut self.body, Method::Exact, live))
    }

    /// Appends a line for each key.
    pub(super) fn write_lines(
        &mut self,
        answers: &Answers<'_>,
        live: &Live,
    ) -> Result<AnswerHeaders, Problem> {
        if answers.gaps.is_empty() && answers.values.is_none() && answers.explained.is_none() {
            return Ok(write_text(&mut self.body, &answers.members, live));
        }
        for index in answers.indexes() {
            match index {
                Some(index) => write_line(&mut self.body, answers, index).expect("a vector takes any write"),
                None => self.body.extend_from_slice(b"null\n"),
            }
            self.check_room()?;
        }
        Ok(AnswerHeaders::new("text/plain", live))
    }

    fn start_field(&mut self, name: &str) {
        let comma = if self.body.last() == Some(&b'{') { "" } else { "," };
        [comma, "\"", name, "\":"].iter().for_each(|part| self.body.extend_from_slice(part.as_bytes()));
    }

    /// Adds a field whose array has what `write` writes for each answer, and null for each invalid key.
    #[inline]
    fn write_array(
        &mut self,
        name: &str,
        answers: &Answers<'_>,
        mut write: impl FnMut(&mut Vec<u8>, usize),
    ) -> Result<(), Problem> {
        self.start_field(name);
        self.body.push(b'[');
        for index in answers.indexes() {
            match index {
                Some(index) => write(&mut self.body, index),
                None => self.body.extend_from_slice(b"null"),
            }
            self.body.push(b',');
            self.check_room()?;
        }
        self.body.pop_if(|last| *last == b',');
        self.body.push(b']');
        Ok(())
    }
}

fn write_line(body: &mut Vec<u8>, answers: &Answers<'_>, index: usize) -> std::io::Result<()> {
    body.push(b'0' + u8::from(answers.members[index]));
    if let Some(explained) = &answers.explained {
        if let Some((field, entry)) = explained[index].reason() {
            // An exception of a text type could hold a line end.
            write!(body, "\t{field} {}", entry.escape_debug())?;
        }
        explained[index].details().map_or(Ok(()), |details| write!(body, "{details}"))?;
    } else if let Some(value) = answers.values.as_ref().and_then(|values| values[index]) {
        write!(body, "\tvalue {}", in_line(value))?;
    }
    writeln!(body)
}

/// Whether `text` can stand between quotes as it is. The fold has no branch.
#[inline]
fn is_plain_in_json(text: &[u8]) -> bool {
    text.iter().fold(true, |is_plain, &byte| {
        is_plain & (byte.cast_signed() >= 0x20) & (byte != b'"') & (byte != b'\\')
    })
}

/// Writes a JSON array. Each answer overwrites a whole 8-byte word, so that no branch depends on the
/// answer.
fn write_booleans(body: &mut Vec<u8>, answers: &[bool]) {
    body.reserve(answers.len() * 6 + 112);
    body.push(b'[');
    let mut end = body.len();
    body.resize(end + 6 * answers.len() + 2, 0);
    for &found in answers {
        let word = u64::from_ne_bytes(if found { *b"true,   " } else { *b"false,  " });
        body[end..end + 8].copy_from_slice(&word.to_ne_bytes());
        end += 6 - usize::from(found);
    }
    body.truncate(end);
    body.pop_if(|last| *last == b',');
    body.push(b']');
}
