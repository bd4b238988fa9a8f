//! The stable name of each kind of error, with its HTTP status.

use serde::{Serialize, Serializer};

macro_rules! codes {
    ($($variant:ident = $status:literal $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub(crate) enum Code {
            $($variant,)*
        }

        impl Code {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant,)*];

            pub(crate) fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            pub(crate) fn status(self) -> u16 {
                match self {
                    $(Self::$variant => $status,)*
                }
            }
        }
    };
}

codes! {
    InvalidKey = 400 "invalid_key",
    InvalidRequest = 400 "invalid_request",
    InvalidList = 400 "invalid_list",
    NoSource = 400 "no_source",
    Unauthorized = 401 "unauthorized",
    WritesDisabled = 403 "writes_disabled",
    Forbidden = 403 "forbidden",
    UnknownSet = 404 "unknown_set",
    UnknownVersion = 404 "unknown_version",
    NotFound = 404 "not_found",
    MethodNotAllowed = 405 "method_not_allowed",
    RequestTimeout = 408 "request_timeout",
    RebuildInProgress = 409 "rebuild_in_progress",
    NoStore = 409 "no_store",
    ApproximateOnly = 409 "approximate_only",
    NoFilter = 409 "no_filter",
    NoRanges = 409 "no_ranges",
    HasExceptions = 409 "has_exceptions",
    HasEdits = 409 "has_edits",
    Held = 409 "held",
    VersionMismatch = 412 "version_mismatch",
    ConditionFailed = 412 "condition_failed",
    TooLarge = 413 "too_large",
    GuardRefused = 422 "guard_refused",
    SourceFailed = 502 "source_failed",
    NotReady = 503 "not_ready",
    StoreUnavailable = 503 "store_unavailable",
    Overloaded = 503 "overloaded",
    InsufficientMemory = 507 "insufficient_memory",
    SpillFailed = 507 "spill_failed",
}

impl Serialize for Code {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}
