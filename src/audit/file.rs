//! The file, which may be rotated at any time.

use std::fs::{File, OpenOptions, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use super::Line;
use crate::sys::lock;

const PRIVATE: u32 = 0o600;

pub(crate) struct AuditLog {
    path: PathBuf,
    state: Mutex<State>,
    lost_lines: AtomicU64,
}

struct State {
    file: File,
    is_failing: bool,
}

impl AuditLog {
    /// The error gives the cause and the remedy.
    pub(crate) fn open(path: &Path) -> Result<Arc<Self>, String> {
        let file = open(path).map_err(|error| {
            format!(
                "the audit log {} cannot be opened ({error}): check that its directory exists, and that this user owns the file or may create it",
                path.display()
            )
        })?;
        let state = State { file, is_failing: false }.into();
        Ok(Arc::new(Self { path: path.into(), state, lost_lines: 0.into() }))
    }

    pub(crate) fn lost_lines(&self) -> u64 {
        self.lost_lines.load(Relaxed)
    }

    /// Returns once `lines` are in the file, or are lost. A slow disk holds up no lookup meanwhile.
    pub(crate) async fn append(self: &Arc<Self>, lines: Vec<Line>) {
        if !lines.is_empty() {
            let log = self.clone();
            let _ = tokio::task::spawn_blocking(move || log.append_now(lines)).await;
        }
    }

    pub(super) fn append_now(&self, lines: Vec<Line>) {
        let mut state = lock(&self.state);
        let (mut bytes, count, now) = (Vec::new(), lines.len(), SystemTime::now().into());
        for mut line in lines {
            line.time = now;
            serde_json::to_writer(&mut bytes, &line).expect("a vector takes any write");
            bytes.push(b'\n');
        }
        let outcome = self.write(&mut state.file, &bytes);
        match (&outcome, std::mem::replace(&mut state.is_failing, outcome.is_err())) {
            (Err(error), false) => {
                tracing::error!(%error, "the audit log cannot be written, so writes go on without their lines")
            }
            (Ok(()), true) => {
                tracing::warn!(lost = self.lost_lines(), "the audit log is being written again")
            }
            _ => {}
        }
        self.lost_lines.fetch_add(if outcome.is_err() { count as u64 } else { 0 }, Relaxed);
    }

    fn write(&self, file: &mut File, bytes: &[u8]) -> io::Result<()> {
        let own = file.metadata()?;
        let is_at_path = std::fs::metadata(&self.path)
            .is_ok_and(|named| (named.dev(), named.ino()) == (own.dev(), own.ino()));
        if !is_at_path {
            *file = open(&self.path)?;
        }
        let length = file.metadata()?.len();
        // A part of a line would spoil the next line too.
        file.write_all(bytes).inspect_err(|_| {
            if file.metadata().is_ok_and(|now| now.len() > length) {
                let _ = file.set_len(length);
            }
        })
    }
}

/// The file holds keys, so it is made private even if someone else has created it. A device is left as it is.
fn open(path: &Path) -> io::Result<File> {
    let file = OpenOptions::new().append(true).create(true).mode(PRIVATE).open(path)?;
    let metadata = file.metadata()?;
    if metadata.is_file() && metadata.mode() & 0o077 != 0 {
        file.set_permissions(Permissions::from_mode(PRIVATE))?;
    }
    Ok(file)
}
