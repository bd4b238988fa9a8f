//! A version's keys as text, in their usual spelling.

use rayon::prelude::*;

use crate::key::KeyType;
use crate::runs::Run;

/// Writes keys one after another, as lines or as a JSON array.
#[derive(Clone, Copy)]
pub(crate) struct KeyWriter {
    key_type: KeyType,
    as_json: bool,
    has_begun: bool,
}

impl KeyWriter {
    pub(crate) fn new(key_type: KeyType, as_json: bool) -> Self {
        Self { key_type, as_json, has_begun: false }
    }

    /// Whether each of `keys` would be read back as one key. A key that holds a line end cannot be
    /// written as a line.
    pub(crate) fn can_write(&self, keys: &[&[u8]]) -> bool {
        self.as_json
            || !self.key_type.is_text()
            || keys.iter().all(|key| memchr::memchr2(b'\n', b'\r', key).is_none())
    }

    pub(crate) fn can_write_all<'a>(&self, runs: impl ParallelIterator<Item = Run<'a>>) -> bool {
        self.as_json || !self.key_type.is_text() || runs.all(|run| self.can_write(&run.keys()))
    }

    /// Writes `keys`, with `prefix` before each key.
    pub(crate) fn write(&mut self, prefix: &str, keys: &[&[u8]], out: &mut Vec<u8>) {
        for key in keys {
            let mut text = self.key_type.spell(key);
            text.insert_str(0, prefix);
            if self.as_json {
                out.extend(if std::mem::replace(&mut self.has_begun, true) { b",\n" } else { b"[\n" });
                serde_json::to_writer(&mut *out, &text).expect("a vector takes any bytes");
            } else {
                out.extend(text.as_bytes());
                out.push(b'\n');
            }
        }
    }

    /// What follows the last key.
    pub(crate) fn end(&self) -> &'static [u8] {
        match (self.as_json, self.has_begun) {
            (false, _) => b"",
            (true, false) => b"[]\n",
            (true, true) => b"\n]\n",
        }
    }
}
