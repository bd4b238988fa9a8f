//! What the operator has asked for, however it was written down.

use std::collections::BTreeMap;
use std::num::NonZeroU8;
use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use xxhash_rust::xxh3::xxh3_64;

use super::Guards;
use crate::audit::AuditLog;
use crate::build::{ListLimits, SpillDir};
use crate::log::SetRecord;
use crate::message::Edge;
use crate::replica::SetOptions;
use crate::set::SetName;
use crate::snapshot::{BuildOptions, ExplicitOptions};
use crate::source::{Origin, ReadOptions, Role, Source, names_of};

/// The configured sets, among which is always `default`.
pub(crate) type SetConfigs = BTreeMap<SetName, SetConfig>;

/// What holds for as long as the process runs.
pub(crate) struct Settings {
    /// The configuration of the sets that an upload creates.
    pub(crate) other_sets: SetConfig,
    pub(crate) limits: ListLimits,
    pub(crate) max_sets: usize,
    pub(crate) keep: usize,
    /// Given only with `--mmap`.
    pub(crate) spill_dir: Option<SpillDir>,
    pub(crate) audit_log: Option<Arc<AuditLog>>,
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct SetConfig {
    /// Where the set was described, and so how its messages spell a setting.
    pub(crate) edge: Edge,
    /// The operator has described this very set, so it is shown even before it has a version.
    pub(crate) is_declared: bool,
    /// The server starts even if the set has nothing to serve.
    pub(crate) is_optional: bool,
    /// The set is the union of these sources.
    pub(crate) sources: Vec<Source>,
    /// The entries of these sources are the set's exceptions, wherever its list comes from.
    pub(crate) allowlists: Vec<Source>,
    pub(crate) watch: Option<Duration>,
    pub(crate) read: ReadOptions,
    pub(crate) configured: ExplicitOptions,
    pub(crate) sample_seed: u64,
    pub(crate) approximate_only: bool,
    /// Create the set with no keys, if the log lacks it.
    pub(crate) start_empty: bool,
    pub(crate) guards: Guards,
    /// Whether the exceptions overrule adds too, if the configuration says.
    pub(crate) protect_exceptions: Option<bool>,
    /// A removal that overrules nothing only forgets the entry's edit.
    pub(crate) no_tombstones: bool,
    /// Where a gateway puts the key.
    pub(crate) key_header: Option<String>,
    /// `key_header` holds a list, and the key is this item of the list, counted from 1 at the right.
    pub(crate) key_from_right: Option<NonZeroU8>,
    /// `/range` lists the set's keys to whoever may read it.
    pub(crate) range_api: bool,
    /// The set that `/range` asks under `mode=ntlm`.
    pub(crate) ntlm_set: Option<SetName>,
    /// What Redis clients may call the set.
    pub(crate) redis_key: Option<String>,
    /// A Redis string key that starts with this stands for the member that follows it.
    pub(crate) redis_prefix: Option<String>,
}

impl SetConfig {
    /// What the replica needs to know in order to load the set.
    pub(crate) fn load_options(&self) -> SetOptions {
        let protects_exceptions = self.protect_exceptions == Some(true);
        SetOptions { edge: self.edge, approximate_only: self.approximate_only, protects_exceptions }
    }

    /// What this replica is to tell the log. A replica that leaves the option out keeps what others have told it.
    pub(super) fn protects_exceptions(&self, record: Option<&SetRecord>) -> bool {
        self.protect_exceptions.unwrap_or(record.is_some_and(|record| record.protects_exceptions))
    }

    /// The options that this replica's configuration stands for. A replica with no source for the set takes
    /// each option that it leaves out from the log. So it does not reset what other replicas configured.
    pub(super) fn stated(&self, record: Option<&SetRecord>) -> ExplicitOptions {
        let inherited = match record {
            Some(record) if self.sources.is_empty() => record.configured,
            _ => ExplicitOptions::default(),
        };
        self.configured.or(inherited)
    }

    /// The options of the next version. The request's options come first. A configured option comes next, if
    /// it has changed since the last write. Otherwise the live version's option stays. Configured compression
    /// always comes before the live version's, which may be plain only because its keys did not shrink.
    /// The tracking of sources, the layout and the filter follow the same rule.
    pub(crate) fn build_options(
        &self,
        requested: ExplicitOptions,
        record: Option<&SetRecord>,
    ) -> BuildOptions {
        let stated = self.stated(record);
        let Some(SetRecord { configured, live, .. }) = record else {
            return requested.or(stated).or_defaults(self.sample_seed);
        };
        let before_stated = ExplicitOptions {
            delta: (configured.delta == stated.delta).then_some(live.delta),
            key_type: (configured.key_type == stated.key_type).then_some(live.key_type),
            ..ExplicitOptions::default()
        };
        let after_stated = ExplicitOptions {
            compress: configured.compress.is_none().then_some(live.compressed),
            track_sources: configured.track_sources.is_none().then_some(live.tracks_sources),
            layout: configured.layout.is_none().then_some(live.layout),
            no_filter: configured.no_filter.is_none().then_some(live.no_filter),
            ..ExplicitOptions::default()
        };
        requested.or(before_stated).or(stated).or(after_stated).or_defaults(self.sample_seed)
    }

    pub(super) fn sources_of(&self, role: Role) -> &[Source] {
        if role == Role::Member { &self.sources } else { &self.allowlists }
    }

    pub(crate) fn all_sources(&self) -> impl Iterator<Item = &Source> {
        self.sources.iter().chain(&self.allowlists)
    }

    pub(crate) fn has_sources(&self) -> bool {
        self.all_sources().next().is_some()
    }

    pub(crate) fn can_be_read_again(&self) -> bool {
        self.has_sources() && self.all_sources().all(|source| source.origin.can_be_read_again())
    }

    pub(super) fn has_remote_source(&self) -> bool {
        self.all_sources().any(|source| source.origin.is_remote())
    }

    /// What the log knows the source at `index` by. A URL's query is left out, as it may hold a token
    /// that changes, so the order tells apart sources that differ in nothing else.
    pub(super) fn source_id(&self, role: Role, index: usize) -> String {
        let sources = self.sources_of(role);
        let name = |source: &Source| format!("{} {}", source.origin.normalized(), source.read.as_json());
        let own = name(&sources[index]);
        let earlier = sources[..index].iter().filter(|source| name(source) == own).count();
        format!("{:016x}", xxh3_64(format!("{own} {earlier}").as_bytes()))
    }

    /// A name that was made up depends on the other sources, and a source's ID on their order. So after the
    /// configuration changes, either can pass to another source. This digest does not.
    pub(super) fn source_identity(&self, index: usize) -> u32 {
        let query = match &self.sources[index] {
            Source { name: None, origin: Origin::Http(url, _), .. } => url.query(),
            _ => None,
        };
        xxh3_64(json!([names_of(&self.sources)[index], query]).to_string().as_bytes()) as u32
    }

    /// Changes when the same source would give another snapshot. The log stores it, so a new option
    /// may enter it only when it is in use: otherwise an upgrade would undo every rollback.
    pub(super) fn options_digest(&self) -> String {
        let built = self.build_options(ExplicitOptions::default(), None);
        let mut options = self.read.digest_values().to_vec();
        options.extend([
            json!(built.delta.get().to_bits()),
            json!(built.key_type),
            json!(self.sample_seed),
            json!(self.approximate_only),
        ]);
        options.extend(self.read.later_digest_values());
        options.extend(self.read.selection_digest_values());
        options.extend(built.compress.then(|| json!("compress")));
        options.extend((!built.layout.is_table()).then(|| json!({ "layout": built.layout })));
        options.extend(built.no_filter.then(|| json!("no_filter")));
        options.extend(built.track_sources.then(|| json!({ "sources": names_of(&self.sources) })));
        let own = self.sources.iter().filter(|source| source.read != ReadOptions::default());
        options.extend(own.map(|source| source.read.as_json()));
        format!("{:016x}", xxh3_64(json!(options).to_string().as_bytes()))
    }
}
