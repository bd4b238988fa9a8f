//! The log's state in the cache, from which a replica can restart while the store is down.
//!
//! The cache is never the truth. Once the store answers, all that came from the cached state is read again,
//! so no write builds on it.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::cache_tail::Tail;
use super::checksum;
use super::format::Manifest;
use super::head::Head;
use crate::budget::Budget;
use crate::log::generation::Generation;
use crate::log::set_record::SetRecord;
use crate::log::state::State;
use crate::set::SetName;
use crate::store::{Cache, MANIFEST_FILE, tail_name};

/// What a replica serves.
#[derive(Clone, Debug, Default)]
pub(crate) struct Cached {
    pub(crate) state: State,
    /// The sets that serve an older list than `state` names, since the newer list has not loaded.
    pub(crate) behind: BTreeMap<SetName, SetRecord>,
    /// A file could not be read, so `state` may lack edits that the replica served before its restart.
    pub(crate) is_damaged: bool,
}

impl Cached {
    pub(crate) fn head(&self) -> Head {
        let is_cached = !self.state.is_empty() || self.is_damaged;
        Head { state: self.state.clone(), is_cached, ..Head::default() }
    }
}

/// A manifest as the log has it, with one more field.
#[derive(Serialize)]
struct ManifestFile<'a> {
    #[serde(flatten)]
    manifest: Manifest<'a>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    behind: &'a BTreeMap<SetName, SetRecord>,
}

/// The fields of a [`ManifestFile`] that a manifest's parser needs or skips.
#[derive(Deserialize)]
struct OwnFields {
    generation: Generation,
    #[serde(default)]
    behind: BTreeMap<SetName, SetRecord>,
}

/// A file's name, and what is wrong with the file.
struct Damage(String, String);

fn damage(file: &str, cause: impl Display) -> Damage {
    Damage(file.to_owned(), cause.to_string())
}

pub(crate) struct LogCache {
    files: Arc<Cache>,
    memory: Arc<Budget>,
    saved: Option<Cached>,
}

impl LogCache {
    pub(crate) fn new(files: Arc<Cache>, memory: Arc<Budget>) -> Self {
        Self { files, memory, saved: None }
    }

    /// What this machine last served. After damage, it has all that came before the damaged file.
    pub(crate) async fn load(&self) -> Cached {
        let mut found = None;
        let outcome = self.load_into(&mut found).await;
        if let Err(Damage(file, cause)) = &outcome {
            tracing::warn!(file, cause, "the cache is damaged, so nothing is served until the store is read");
        }
        let found =
            found.map(|ManifestRead(manifest, behind)| (manifest.into_state(&self.memory.reserve()), behind));
        let (state, behind) = found.unwrap_or_default();
        Cached { state, behind, is_damaged: outcome.is_err() }
    }

    async fn load_into(&self, found: &mut Option<ManifestRead>) -> Result<(), Damage> {
        let mut unread = self.files.tail_numbers().await.map_err(|error| damage("its folder", error))?;
        let read = async |name: &str| self.files.read(name).await.map_err(|error| damage(name, error));
        // An operator empties the cache by removing this file.
        let Some(bytes) = read(MANIFEST_FILE).await? else { return Ok(()) };
        let OwnFields { generation, behind } = parse(MANIFEST_FILE, &bytes)?;
        let manifest = Manifest::parse(&bytes, generation).map_err(|error| damage(MANIFEST_FILE, error))?;
        let manifest = &mut found.insert(ManifestRead(manifest, behind)).0;
        while unread.remove(&manifest.generation.0) {
            let name = tail_name(manifest.generation.0);
            let tail: Tail = parse(&name, &read(&name).await?.unwrap_or_default())?;
            if !tail.extend(manifest) {
                return Err(damage(&name, "it does not follow from the file before it"));
            }
        }
        // Lower numbers are no damage, since a crash can leave the tails of an earlier manifest.
        match unread.range(manifest.generation.0..).next() {
            Some(&number) => Err(damage(&tail_name(number), "the file before it is missing")),
            None => Ok(()),
        }
    }

    /// Notes what is about to be served, and drops the files that it does not need.
    pub(crate) async fn save(&mut self, cached: Cached) {
        let Cached { state, behind, .. } = &cached;
        if let Some(saved) = self.saved.take().filter(|saved| saved.behind == *behind) {
            if saved.state == *state {
                self.saved = Some(cached);
                return;
            }
            if let Some(tail) = Tail::between(&saved.state, state) {
                let name = tail_name(saved.state.generation.0);
                self.saved = self.write(&name, &tail, tail.batch_bytes()).await.then_some(cached);
                return;
            }
        }
        let file = ManifestFile { manifest: Manifest::of(state), behind };
        if self.write(MANIFEST_FILE, &file, state.unsealed().bytes).await {
            let lists = state.sets.values().map(|record| &**record).chain(behind.values());
            let wanted: Vec<_> =
                lists.map(|record| record.live.object.as_str()).chain(state.edit_objects()).collect();
            self.files.retain(&wanted).await;
            self.saved = Some(cached);
        }
    }

    /// False if the write failed.
    async fn write(&self, name: &str, file: &impl Serialize, edit_bytes: u64) -> bool {
        self.files.write(name, self.memory.reserve().count(checksum::to_json(file, edit_bytes))).await
    }
}

struct ManifestRead(Manifest<'static>, BTreeMap<SetName, SetRecord>);

fn parse<T: DeserializeOwned>(name: &str, bytes: &[u8]) -> Result<T, Damage> {
    checksum::verify(bytes).map_err(|cause| damage(name, cause))?;
    serde_json::from_slice(bytes).map_err(|error| damage(name, error))
}
