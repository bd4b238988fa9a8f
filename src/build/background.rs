//! Awaiting work that takes the processor for long.

use super::LoadError;
use crate::source::ListError;
use crate::sys::Platform;

/// Runs `work`, and any parallel pass within it, on threads of its own that give way to lookups.
pub(crate) async fn in_background<T: Send + 'static>(
    platform: &dyn Platform,
    work: impl FnOnce() -> Result<T, LoadError> + Send + 'static,
) -> Result<T, LoadError> {
    let (sender, receiver) = tokio::sync::oneshot::channel();
    platform.start_work(Box::new(move || drop(sender.send(work())))).await.map_err(|error| {
        ListError::Memory(format!("the system refused a thread ({error}): raise its limits").into())
    })?;
    receiver.await.expect("the loading thread panicked")
}
