//! Fairness among writers, which create-if-absent alone does not give.
//!
//! A busy writer knows the next number before any other, and could win it every time. So a writer that
//! keeps losing leaves a note in the store, and each writer that sees a new note backs off. A lost note does
//! no harm: a note decides who wins, and never what the log says.

use std::sync::Mutex;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::folder::Folder;
use crate::log::generation::{EntryId, Generation};
use crate::sys::lock;

const NOTE_FILE: &str = "wait.json";
const LOSSES_PER_NOTE: u32 = 8;
/// A writer with no rival in sight looks for a note after this many wins.
const WINS_PER_LOOK: u32 = 4;
/// How long a lost race makes a writer expect the next.
const CONTENDED_FOR: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// A note that is this many entries old is from a race that is over.
const NOTE_LIFETIME: u64 = 1000;

#[derive(Default)]
pub(super) struct Fairness(Mutex<State>);

#[derive(Default)]
struct State {
    /// The races lost since the last win.
    losses: u32,
    wins: u32,
    last_loss: Option<Instant>,
    last_note: Option<EntryId>,
    pause_ends: Option<Instant>,
}

#[derive(Serialize, Deserialize)]
struct Note {
    /// The entry that the note's writer could not create.
    lost: EntryId,
    pause_ms: u64,
}

impl Fairness {
    pub(super) fn is_contended(&self) -> bool {
        lock(&self.0).last_loss.is_some_and(|loss| loss.elapsed() < CONTENDED_FOR)
    }

    /// Waits before a create, if another writer's note asks for that.
    pub(super) async fn back_off(&self) {
        let pause_ends = lock(&self.0).pause_ends.take();
        if let Some(end) = pause_ends {
            tokio::time::sleep_until(end).await;
        }
    }

    /// A manifest takes longer to try again, so its loss counts for more.
    pub(super) async fn lose(&self, folder: &Folder, lost: EntryId, is_manifest: bool) {
        let note = {
            let mut state = lock(&self.0);
            let earlier_notes = state.losses / LOSSES_PER_NOTE;
            state.losses += if is_manifest { LOSSES_PER_NOTE / 2 } else { 1 };
            let round = state.last_loss.replace(Instant::now()).map_or(Duration::ZERO, |loss| loss.elapsed());
            if state.losses / LOSSES_PER_NOTE == earlier_notes {
                return;
            }
            state.last_note = Some(lost);
            Note { lost, pause_ms: (round.as_millis() as u64 + 1) * (2 + u64::from(earlier_notes)) }
        };
        let bytes = serde_json::to_vec(&note).expect("a note is plain data");
        folder.write_note(NOTE_FILE, bytes.into()).await;
    }

    /// The entry `generation` has been created by this writer.
    pub(super) async fn win(&self, folder: &Folder, generation: Generation) {
        let is_contended = self.is_contended();
        {
            let mut state = lock(&self.0);
            state.losses = 0;
            state.wins = (state.wins + 1) % WINS_PER_LOOK;
            if state.wins != 0 && !is_contended {
                return;
            }
        }
        let Some(bytes) = folder.read_note(NOTE_FILE).await else { return };
        let Ok(note) = serde_json::from_slice::<Note>(&bytes) else { return };
        let mut state = lock(&self.0);
        let is_new = state.last_note.replace(note.lost) != Some(note.lost);
        if is_new && generation.0.abs_diff(note.lost.generation.0) < NOTE_LIFETIME {
            state.pause_ends = Some(Instant::now() + Duration::from_millis(note.pause_ms).min(LONGEST_PAUSE));
        }
    }
}
