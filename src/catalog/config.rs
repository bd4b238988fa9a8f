//! What the operator has asked for, however it was written down.

use std::collections::BTreeMap;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use super::Guards;
use crate::snapshot::BuildOptions;
use crate::source::{Origin, ReadOptions};
use crate::store::{Configured, SetName, SetRecord};

pub(crate) struct Settings {
    /// Always has `default`.
    pub(crate) sets: BTreeMap<SetName, SetConfig>,
    /// For sets that an upload creates.
    pub(crate) other_sets: SetConfig,
    pub(crate) limits: ListLimits,
    pub(crate) max_sets: usize,
    pub(crate) keep: usize,
    pub(crate) poll: Duration,
    pub(crate) mmap: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct ListLimits {
    pub(crate) key_bytes: usize,
    pub(crate) list_bytes: u64,
}

#[derive(Clone, Default)]
pub(crate) struct SetConfig {
    pub(crate) source: Option<Origin>,
    pub(crate) watch: Option<Duration>,
    pub(crate) read: ReadOptions,
    pub(crate) configured: Configured,
    pub(crate) sample_seed: u64,
    pub(crate) approximate_only: bool,
    pub(crate) guards: Guards,
}

impl SetConfig {
    /// What this replica's configuration stands for. One with neither a source nor an option has no
    /// opinion on that option, and must not reset what the fleet's other members configured.
    pub(super) fn stated(&self, record: Option<&SetRecord>) -> Configured {
        let inherited =
            record.filter(|_| self.source.is_none()).map(|record| record.configured).unwrap_or_default();
        Configured {
            delta: self.configured.delta.or(inherited.delta),
            key_type: self.configured.key_type.or(inherited.key_type),
        }
    }

    /// The options of the next version: the request's; else the configured ones, if they have
    /// changed since the last write; else the live version's.
    pub(crate) fn build_options(&self, requested: Configured, record: Option<&SetRecord>) -> BuildOptions {
        let stated = self.stated(record);
        let live_delta =
            record.filter(|record| record.configured.delta == stated.delta).map(|record| record.live.delta);
        let live_type = record
            .filter(|record| record.configured.key_type == stated.key_type)
            .map(|record| record.live.key_type);
        BuildOptions {
            delta: requested.delta.or(live_delta).or(stated.delta).unwrap_or_default(),
            key_type: requested.key_type.or(live_type).or(stated.key_type).unwrap_or_default(),
            sample_seed: self.sample_seed,
        }
    }

    /// Changes when the same source would give another snapshot. The log stores it, so a new option
    /// may enter it only when it is in use: otherwise an upgrade would undo every rollback.
    pub(super) fn options_digest(&self) -> String {
        let ReadOptions { format, column, header, delimiter, encoding, skip_invalid } = &self.read;
        let built = self.build_options(Configured::default(), None);
        let options = serde_json::json!([
            format,
            column,
            header,
            delimiter,
            encoding,
            skip_invalid,
            built.delta.get().to_bits(),
            built.key_type,
            self.sample_seed,
            self.approximate_only
        ]);
        format!("{:016x}", xxh3_64(options.to_string().as_bytes()))
    }
}
