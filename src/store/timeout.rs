//! Deadlines for requests to the store.

use std::time::Duration;

use super::StoreError;

/// The time for one small request, its retries included.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

/// The time for a request that carries `bytes`.
pub(crate) fn for_bytes(bytes: u64) -> Duration {
    REQUEST_TIMEOUT + Duration::from_secs(bytes >> 20)
}

pub(crate) async fn timed<T>(request: impl Future<Output = T>) -> Result<T, StoreError> {
    within(REQUEST_TIMEOUT, request).await
}

pub(crate) async fn within<T>(limit: Duration, request: impl Future<Output = T>) -> Result<T, StoreError> {
    let late = |_| StoreError::Unavailable(format!("no answer in {} s", limit.as_secs()));
    tokio::time::timeout(limit, request).await.map_err(late)
}
