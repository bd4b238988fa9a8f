//! Forbids caches to keep a reply, because a kept answer would outlive its version.

use axum::http::{HeaderValue, header};
use axum::response::Response;

pub(in crate::http) const CACHE_CONTROL: &str = "no-store";

/// Adds `Cache-Control`, unless the handler has set that header.
#[inline]
pub(in crate::http) fn unless_set(mut response: Response) -> Response {
    let value = const { HeaderValue::from_static(CACHE_CONTROL) };
    response.headers_mut().entry(header::CACHE_CONTROL).or_insert(value);
    response
}
