//! The keys that must wait: for the end of a record that may be broken, or for the fields of their objects.
//!
//! A key takes each field from the nearest object around it that has the field. The field may come
//! after the key.

use crate::source::format::held::HeldMemory;
use crate::source::format::selector::{Fields, ITEM_SEPARATOR, Selector};
use crate::source::format::{Collector, is_named};
use crate::source::{ListError, Scratch};

/// A record with more bytes of keys than this passes its keys on before its end has been seen.
const MAX_RECORD_BYTES: usize = 1 << 20;

struct Held {
    key: String,
    line: u64,
    fields: Fields,
}

impl Held {
    fn size_bytes(&self) -> usize {
        2 * size_of::<Self>()
            + self.key.len()
            + self.fields.iter().map(|field| 32 + field.as_ref().map_or(0, String::len)).sum::<usize>()
    }
}

pub(super) struct Holding<'a> {
    pub(super) selector: Option<Selector<'a>>,
    held: Vec<Held>,
    bytes: usize,
    /// The most that `bytes` has been, which `memory` covers.
    reserved: usize,
    memory: HeldMemory<'a>,
}

/// An object that has not ended.
pub(super) struct OpenObject {
    /// How many keys were held before the object began.
    start: usize,
    fields: Fields,
}

impl<'a> Holding<'a> {
    pub(super) fn new(selector: Option<Selector<'a>>, scratch: &'a dyn Scratch) -> Self {
        Self { selector, held: Vec::new(), bytes: 0, reserved: 0, memory: HeldMemory::new(scratch) }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    pub(super) fn hold(
        &mut self,
        key: String,
        line: u64,
        keys: &mut Collector<'_, '_>,
    ) -> Result<(), ListError> {
        let held =
            Held { key, line, fields: self.selector.as_ref().map(Selector::no_fields).unwrap_or_default() };
        self.count(held.size_bytes())?;
        self.held.push(held);
        if self.selector.is_none() && self.bytes > MAX_RECORD_BYTES { self.release(keys) } else { Ok(()) }
    }

    fn count(&mut self, bytes: usize) -> Result<(), ListError> {
        self.bytes += bytes;
        self.memory.add(self.bytes.saturating_sub(self.reserved))?;
        self.reserved = self.reserved.max(self.bytes);
        Ok(())
    }

    pub(super) fn discard(&mut self) {
        self.held.clear();
        self.bytes = 0;
    }

    pub(super) fn release(&mut self, keys: &mut Collector<'_, '_>) -> Result<(), ListError> {
        self.release_from(0, keys)
    }

    fn release_from(&mut self, start: usize, keys: &mut Collector<'_, '_>) -> Result<(), ListError> {
        for held in self.held.drain(start..) {
            self.bytes -= held.size_bytes();
            let Held { key, line, fields } = held;
            match &mut self.selector {
                None => keys.key(&key, line)?,
                Some(selector) => {
                    if selector.keeps(&fields, line, keys) {
                        selector.take(&key, &fields, line, keys)?
                    }
                }
            }
        }
        Ok(())
    }

    /// Returns `None` if no fields are wanted.
    pub(super) fn open_object(&self) -> Option<OpenObject> {
        Some(OpenObject { start: self.held.len(), fields: self.selector.as_ref()?.no_fields() })
    }

    pub(super) fn wants(&self, name: &str) -> bool {
        self.selector.iter().flat_map(Selector::names).any(|wanted| is_named(name, wanted))
    }

    pub(super) fn set_field(&self, object: &mut OpenObject, name: &str, values: &[String]) {
        let Some(selector) = &self.selector else { return };
        for (index, _) in selector.names().enumerate().filter(|(_, wanted)| is_named(name, wanted)) {
            object.fields[index] = match selector.value_index() == Some(index) {
                // A null is no value, and an array is its items with commas between them.
                true => (!values.is_empty()).then(|| values.join(",")),
                false => Some(values.join(ITEM_SEPARATOR.encode_utf8(&mut [0; 4]))),
            };
        }
    }

    /// Gives the object's fields to the keys inside it. With `may_release`, passes the keys on if they need no more.
    pub(super) fn close_object(
        &mut self,
        object: OpenObject,
        may_release: bool,
        keys: &mut Collector<'_, '_>,
    ) -> Result<(), ListError> {
        for index in object.start..self.held.len() {
            let lacking =
                self.held[index].fields.iter_mut().zip(&object.fields).filter(|(field, _)| field.is_none());
            let added = lacking.map(|(field, value)| {
                field.clone_from(value);
                value.as_ref().map_or(0, String::len)
            });
            let bytes = added.sum();
            self.count(bytes)?;
        }
        let are_complete =
            self.held[object.start..].iter().all(|held| held.fields.iter().all(Option::is_some));
        if may_release && are_complete { self.release_from(object.start, keys) } else { Ok(()) }
    }
}
