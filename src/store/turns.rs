//! Fairness among writers, which create-if-absent alone does not give.
//!
//! A busy writer knows the next number before any other, and could win it every time. So one that
//! keeps losing leaves a note in the store, and whoever sees a new note pauses. Nothing is lost if a
//! note is: it decides who wins, and never what the log says.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::Mark;
use super::timeout::timed;

const LOSSES_PER_NOTE: u32 = 8;
/// A writer with no rival in sight looks for a note after this many wins.
const WINS_PER_LOOK: u32 = 4;
/// How long a lost race makes a writer expect the next.
const CONTENDED_FOR: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// A note that is this many entries old is from a race that is over.
const NOTE_LIFETIME: u64 = 1000;

#[derive(Default)]
pub(super) struct Turns(Mutex<State>);

#[derive(Default)]
struct State {
    /// In a row.
    losses: u32,
    wins: u32,
    last_loss: Option<Instant>,
    last_note: Option<Mark>,
    pause_ends: Option<Instant>,
}

#[derive(Serialize, Deserialize)]
struct Note {
    /// The entry that its writer could not create.
    lost: Mark,
    pause_ms: u64,
}

impl Turns {
    pub(super) fn is_contended(&self) -> bool {
        self.state().last_loss.is_some_and(|loss| loss.elapsed() < CONTENDED_FOR)
    }

    /// Comes before a create.
    pub(super) async fn wait(&self) {
        let pause_ends = self.state().pause_ends.take();
        if let Some(end) = pause_ends {
            tokio::time::sleep_until(end).await;
        }
    }

    /// A whole entry takes longer to try again, so its loss counts for more.
    pub(super) async fn lose(&self, objects: &dyn ObjectStore, path: &Path, lost: Mark, is_whole: bool) {
        let note = {
            let mut state = self.state();
            let earlier_notes = state.losses / LOSSES_PER_NOTE;
            state.losses += if is_whole { LOSSES_PER_NOTE / 2 } else { 1 };
            let round = state.last_loss.replace(Instant::now()).map_or(Duration::ZERO, |loss| loss.elapsed());
            if state.losses / LOSSES_PER_NOTE == earlier_notes {
                return;
            }
            state.last_note = Some(lost);
            Note { lost, pause_ms: (round.as_millis() as u64 + 1) * (2 + u64::from(earlier_notes)) }
        };
        let bytes = serde_json::to_vec(&note).expect("a note is plain data");
        let _ = timed(objects.put(path, bytes.into())).await;
    }

    /// The entry `generation` has been created by this writer.
    pub(super) async fn win(&self, objects: &dyn ObjectStore, path: &Path, generation: u64) {
        let is_contended = self.is_contended();
        {
            let mut state = self.state();
            state.losses = 0;
            state.wins = (state.wins + 1) % WINS_PER_LOOK;
            if state.wins != 0 && !is_contended {
                return;
            }
        }
        let Ok(Ok(bytes)) = timed(async { objects.get(path).await?.bytes().await }).await else { return };
        let Ok(note) = serde_json::from_slice::<Note>(&bytes) else { return };
        let mut state = self.state();
        let is_new = state.last_note.replace(note.lost) != Some(note.lost);
        if is_new && generation.abs_diff(note.lost.generation) < NOTE_LIFETIME {
            state.pause_ends = Some(Instant::now() + Duration::from_millis(note.pause_ms).min(LONGEST_PAUSE));
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
