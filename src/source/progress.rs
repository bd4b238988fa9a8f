//! How far a load has come, written by the loader and read by whoever shows it.

use std::sync::{Mutex, PoisonError};

use serde::Serialize;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Phase {
    #[default]
    Reading,
    Building,
    // The following phases are shown only where a build may use the disk.
    Merging,
    Placing,
    Filtering,
    Sampling,
    Compressing,
    Comparing,
    Writing,
    Publishing,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct Position {
    pub(crate) phase: Phase,
    /// The bytes read so far. Like `bytes_total`, it counts bytes before decompression.
    pub(crate) bytes_read: u64,
    pub(crate) bytes_total: Option<u64>,
    /// How much of a later phase is done, if that is known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) percent: Option<u8>,
}

#[derive(Debug, Default)]
pub(crate) struct Progress(Mutex<Position>);

impl Progress {
    pub(crate) fn get(&self) -> Position {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn start(&self, bytes_total: Option<u64>) {
        self.update(|position| *position = Position { bytes_total, ..Position::default() });
    }

    pub(crate) fn enter(&self, phase: Phase) {
        self.update(|position| *position = Position { phase, percent: None, ..*position });
    }

    /// Records that `share` of the phase is done, from 0 to 1.
    pub(crate) fn reach(&self, share: f64) {
        self.update(|position| position.percent = Some((share * 100.0) as u8));
    }

    pub(crate) fn advance(&self, bytes: usize) {
        self.update(|position| position.bytes_read += bytes as u64);
    }

    fn update(&self, change: impl FnOnce(&mut Position)) {
        change(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner));
    }
}
