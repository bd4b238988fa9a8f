//! What the cache adds to its manifest when only edits have arrived, so that a commit writes little.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::format::Manifest;
use crate::log::edit_record::EditRecord;
use crate::log::generation::EntryId;
use crate::log::state::State;
use crate::set::SetName;

#[derive(Serialize, Deserialize)]
pub(super) struct Tail {
    after: EntryId,
    #[serde(rename = "mark")]
    last: EntryId,
    parent: Option<u32>,
    /// The records that have changed, with only their new batches.
    edits: BTreeMap<SetName, EditRecord>,
}

impl Tail {
    /// `None` unless only delta entries lie between `earlier` and `later`.
    pub(super) fn between(earlier: &State, later: &State) -> Option<Self> {
        let has_same_manifest = later.manifest.is_some()
            && later.manifest == earlier.manifest
            && later.redirect == earlier.redirect;
        if !has_same_manifest || later.generation <= earlier.generation || later.sets != earlier.sets {
            return None;
        }
        let mut edits = BTreeMap::new();
        for name in later.touched_since(earlier) {
            let mut record = EditRecord::clone(later.edits.get(&name)?);
            if let Some(old) = earlier.edits.get(&name) {
                if !record.batches.starts_with(&old.batches) || !record.stored().eq(old.stored()) {
                    return None;
                }
                record.batches.drain(..old.batches.len());
            }
            edits.insert(name, record);
        }
        Some(Self { after: earlier.id(), last: later.id(), parent: later.parent, edits })
    }

    pub(super) fn batch_bytes(&self) -> u64 {
        self.edits.values().map(EditRecord::batch_bytes).sum()
    }

    /// False, and no change, unless this is the tail of `manifest`.
    pub(super) fn extend(self, manifest: &mut Manifest<'_>) -> bool {
        let Manifest { generation, nonce, parent, edits, .. } = manifest;
        if (self.after.generation, self.after.nonce) != (*generation, *nonce)
            || self.last.generation <= *generation
        {
            return false;
        }
        (*generation, *nonce, *parent) = (self.last.generation, self.last.nonce, self.parent);
        for (name, mut record) in self.edits {
            let mut batches = edits.remove(&name).map(|old| old.into_owned().batches).unwrap_or_default();
            batches.append(&mut record.batches);
            edits.insert(name, Cow::Owned(EditRecord { batches, ..record }));
        }
        true
    }
}
