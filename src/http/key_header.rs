//! Finding the key among the headers that a gateway sends.

use std::num::NonZeroU8;

use axum::http::{HeaderMap, HeaderName, HeaderValue};

use super::problem::Problem;
use crate::code::Code;

pub(super) static USUAL_KEY_HEADER: KeyHeader =
    KeyHeader { name: HeaderName::from_static("memberd-key"), from_right: None };

pub(crate) struct KeyHeader {
    name: HeaderName,
    /// If this is set, the header is a list, and the key is the item at this place from its right end.
    /// Proxies append to such a list, so only the right end is out of a client's reach.
    from_right: Option<NonZeroU8>,
}

impl KeyHeader {
    pub(crate) fn new(name: Option<HeaderName>, from_right: Option<NonZeroU8>) -> Self {
        Self { name: name.unwrap_or_else(|| USUAL_KEY_HEADER.name.clone()), from_right }
    }

    pub(super) fn key<'a>(&self, headers: &'a HeaderMap) -> Result<&'a str, Problem> {
        let mut lines = headers.get_all(&self.name).into_iter().map(HeaderValue::as_bytes);
        let value = match self.from_right {
            Some(place) => self.item(lines, place)?,
            None => match (lines.next(), lines.next()) {
                (None, _) => return Err(self.refusal(Code::InvalidRequest, "missing")),
                (_, Some(_)) => return Err(self.refusal(Code::InvalidRequest, "repeated")),
                (Some(line), None) => line,
            },
        };
        match str::from_utf8(value.trim_ascii()) {
            Ok("") => Err(self.refusal(Code::InvalidKey, "empty")),
            Ok(key) => Ok(key),
            Err(_) => Err(self.refusal(Code::InvalidKey, "not UTF-8")),
        }
    }

    /// Reads repeated lines of the header as one list, since some proxies add a line of their own.
    fn item<'a>(
        &self,
        lines: impl DoubleEndedIterator<Item = &'a [u8]>,
        place: NonZeroU8,
    ) -> Result<&'a [u8], Problem> {
        let mut items = lines.rev().flat_map(|line| line.rsplit(|&byte| byte == b','));
        items.nth(usize::from(place.get()) - 1).ok_or_else(|| {
            Problem::invalid(format!(
                "the header {} has no item {place} from the right: send the request through every proxy, or set key_from_right to the number of proxies that add to it",
                self.name
            ))
        })
    }

    #[cold]
    fn refusal(&self, code: Code, flaw: &str) -> Problem {
        let name = &self.name;
        let detail = match self.from_right {
            Some(place) => format!(
                "item {place} from the right of the header {name} is {flaw}: set key_from_right to the number of proxies that add to it"
            ),
            None => format!(
                "the header {name} is {flaw}: have the gateway set it to the key, in place of any that its client sent"
            ),
        };
        Problem::new(code, detail)
    }
}
