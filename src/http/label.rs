//! The `kind` under which a route's requests are timed and logged.

use axum::http::Method;

use crate::server::RequestKind;

/// Covers every method, because a request is counted even if its route refuses the method.
pub(super) struct Label {
    usual: RequestKind,
    exception: Option<(Method, RequestKind)>,
}

impl Label {
    pub(super) const fn always(kind: RequestKind) -> Self {
        Self { usual: kind, exception: None }
    }

    /// Requests with `method` are of `kind`, and all others are `usual`.
    pub(super) const fn except(usual: RequestKind, method: Method, kind: RequestKind) -> Self {
        Self { usual, exception: Some((method, kind)) }
    }

    #[inline]
    pub(super) fn kind(&self, method: &Method) -> RequestKind {
        match &self.exception {
            Some((exception, kind)) if exception == method => *kind,
            _ => self.usual,
        }
    }
}
