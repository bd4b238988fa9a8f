//! Values and names as replies show them. Both are users' text, and must not pass for anything else.

use std::fmt::{self, Write};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

/// A value, to be flattened into a JSON object. It gives `value`, or `value_base64` if it is not UTF-8, or
/// no field if there is no value.
#[derive(Clone, Copy, Default)]
pub(crate) struct ShownValue<'a>(pub(crate) Option<&'a [u8]>);

impl Serialize for ShownValue<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        match self.0.map(|value| (str::from_utf8(value), value)) {
            Some((Ok(text), _)) => map.serialize_entry("value", text)?,
            Some((Err(_), bytes)) => map.serialize_entry("value_base64", &to_base64(bytes))?,
            None => {}
        }
        map.end()
    }
}

pub(crate) fn to_base64(value: &[u8]) -> String {
    BASE64_STANDARD.encode(value)
}

pub(crate) fn from_base64(text: &str) -> Option<Vec<u8>> {
    BASE64_STANDARD.decode(text).ok()
}

/// Text for a line of output. Backslashes, control characters and bytes that are not UTF-8 are escaped.
pub(crate) fn in_line(text: &[u8]) -> impl fmt::Display {
    fmt::from_fn(move |out| {
        for chunk in text.utf8_chunks() {
            for c in chunk.valid().chars() {
                let is_plain = !c.is_control() && !matches!(c, '\\' | '\u{2028}' | '\u{2029}');
                if is_plain { out.write_char(c)? } else { write!(out, "{}", c.escape_debug())? }
            }
            write!(out, "{}", chunk.invalid().escape_ascii())?;
        }
        Ok(())
    })
}
