//! The threads for parallel work. A fork copies no threads, so a child would wait for ever on its parent's pool,
//! and on rayon's global one. Each process therefore starts a pool of its own.

use std::sync::{Mutex, PoisonError};

use pyo3::exceptions::PyOSError;
use pyo3::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

/// The pool, and the ID of the process that started it. The lock is held only under the GIL, so no fork
/// copies it while it is locked.
static POOL: Mutex<Option<(u32, &ThreadPool)>> = Mutex::new(None);

/// Runs `work` without the GIL, where it may use rayon.
pub(crate) fn run<T: Send>(py: Python<'_>, work: impl FnOnce() -> T + Send) -> PyResult<T> {
    let pool = own_pool()?;
    Ok(py.detach(|| pool.install(work)))
}

fn own_pool() -> PyResult<&'static ThreadPool> {
    let (mut known, process) = (POOL.lock().unwrap_or_else(PoisonError::into_inner), std::process::id());
    if let Some((_, pool)) = known.filter(|&(owner, _)| owner == process) {
        return Ok(pool);
    }
    let pool = ThreadPoolBuilder::new().thread_name(|_| "memberd".into()).build();
    let pool = pool.map_err(|error| {
        PyOSError::new_err(format!("a thread cannot start ({error}): raise the limit on threads"))
    })?;
    Ok(known.insert((process, Box::leak(pool.into()))).1)
}
