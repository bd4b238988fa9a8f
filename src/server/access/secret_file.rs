//! Reading a file that holds a secret.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use crate::sys::lock;

/// What each pipe gave. A second read of a pipe would get nothing, or would wait for ever.
static PIPES: Mutex<BTreeMap<PathBuf, String>> = Mutex::new(BTreeMap::new());

pub(crate) fn read_secret_file(path: &Path) -> io::Result<String> {
    if path.is_file() {
        return std::fs::read_to_string(path);
    }
    if let Some(text) = lock(&PIPES).get(path) {
        return Ok(text.clone());
    }
    let text = std::fs::read_to_string(path)?;
    lock(&PIPES).insert(path.into(), text.clone());
    Ok(text)
}

/// A pipe that has been read counts as present, even if it has been deleted since.
pub(super) fn is_absent(path: &Path) -> bool {
    matches!(path.try_exists(), Ok(false)) && !lock(&PIPES).contains_key(path)
}
