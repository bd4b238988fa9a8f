//! The sets and the tokens that the flags and the config file describe.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::Duration;

use super::CommandError;
use super::config_file::{OnError, SetTable, SourceTable, TokenTable};
use super::credentials::{CredentialFiles, check_one_server};
use super::load::period;
use super::serve_args::{ServeArgs, growth, place_from_right, share};
use crate::feeds::{Guards, SetConfig, SetConfigs, Settings};
use crate::index::Layout;
use crate::message::{Edge, Setting};
use crate::replica::{self, Selection};
use crate::sample::DEFAULT_SEED;
use crate::server::Role;
use crate::set::SetName;
use crate::snapshot::{Exceptions, ExplicitOptions};
use crate::source::{Origin, ReadOptions, Source};

const DEFAULT_KEEP: usize = 5;
const DEFAULT_MAX_AGE: Duration = Duration::from_secs(7 * 24 * 3600);
const MAX_NAME_BYTES: usize = 200;
const DEFAULT_POLL: Duration = Duration::from_secs(1);

pub(super) struct Described {
    pub(super) sets: SetConfigs,
    pub(super) feeds: Settings,
    pub(super) replica: replica::Settings,
    pub(super) selection: Selection,
}

/// `tables` are the sets of the config file.
pub(super) fn describe(
    args: &ServeArgs,
    tables: BTreeMap<SetName, SetTable>,
) -> Result<Described, CommandError> {
    // How one list is laid out, and which keys it must have, says nothing about another.
    let guards = Guards {
        allow_empty: args.allow_empty,
        max_shrink: args.max_shrink,
        max_growth: args.max_growth,
        ..Guards::default()
    };
    let other_sets = SetConfig {
        configured: args.load.explicit_options(),
        sample_seed: args.load.sample_seed.unwrap_or(DEFAULT_SEED),
        approximate_only: args.load.approximate_only,
        guards: guards.clone(),
        protect_exceptions: args.protect_exceptions,
        no_tombstones: args.no_tombstones,
        ..SetConfig::default()
    };
    let default = SetConfig {
        sources: args.load.sources(&args.sources)?,
        allowlists: args.load.allowlists()?,
        watch: args.watch.filter(|_| args.sources.len() + args.load.except.len() > 0),
        guards: Guards {
            must_contain: args.must_contain.clone(),
            must_not_contain: args.must_not_contain.clone(),
            ..guards
        },
        read: args.load.read_options(),
        key_header: args.key_header.clone(),
        key_from_right: args.key_from_right,
        range_api: args.range_api,
        ntlm_set: args.ntlm_set.clone(),
        redis_key: args.redis_key.clone(),
        redis_prefix: args.redis_prefix.clone(),
        ..other_sets.clone()
    };
    let mut sets = BTreeMap::new();
    if let Some(path) = &args.config {
        for (name, set) in tables {
            let config = resolve(set, &other_sets, args.watch, path);
            sets.insert(
                name.clone(),
                config.map_err(|error| format!("{}: the set {name}: {error}", path.display()))?,
            );
        }
    }
    let flags_describe_default = default.has_sources()
        || default.read != ReadOptions::default()
        || args.key_header.is_some()
        || args.key_from_right.is_some()
        || args.range_api
        || args.ntlm_set.is_some()
        || args.redis_key.is_some()
        || args.redis_prefix.is_some()
        || args.must_contain.len() + args.must_not_contain.len() > 0;
    if sets.contains_key(SetName::DEFAULT) && flags_describe_default {
        return Err(
            "the set default is described both by the config file and by SOURCE or its flags: keep one"
                .into(),
        );
    }
    let only_sets = Some(BTreeSet::from_iter(args.only_sets.clone())).filter(|only| !only.is_empty());
    if (flags_describe_default || args.start_empty)
        && only_sets.as_ref().is_some_and(|only| !only.contains(SetName::DEFAULT))
    {
        return Err("SOURCE or its flags describe the set default, which --only-sets leaves out: add default to it, or drop them".into());
    }
    if let Some(only) = &only_sets
        && let Some(name) = args.require_set.iter().find(|name| !only.contains(*name))
    {
        return Err(format!(
            "--require-set names the set {name}, which --only-sets leaves out, so the server could never be ready: add it there, or drop it"
        )
        .into());
    }
    let default = sets
        .entry(SetName::default())
        .or_insert(SetConfig { is_declared: flags_describe_default, ..default });
    default.start_empty |= args.start_empty;
    for (name, set) in sets.iter_mut().filter(|(_, set)| set.start_empty && !set.sources.is_empty()) {
        tracing::warn!(
            set = name.as_str(),
            "{}",
            Setting::START_EMPTY.has_no_effect("the set has a source").spell(set.edge)
        );
        set.start_empty = false;
    }
    for set in sets.values_mut().filter(|set| set.range_api) {
        set.configured.layout.get_or_insert(Layout::Sorted);
    }
    if args.watch.is_some() && sets.values().all(|set| !set.has_sources()) {
        return Err("--watch has no source to watch: give a SOURCE, or drop --watch".into());
    }
    sets.values().try_for_each(check)?;
    for (name, set) in sets.iter_mut().filter(|(_, set)| set.approximate_only && !set.allowlists.is_empty()) {
        tracing::warn!(set = name.as_str(), "{}", Exceptions::unused_by_filter().spell(set.edge));
        set.allowlists.clear();
    }
    for (name, set) in sets.iter().filter(|(_, set)| set.is_declared) {
        if set.configured.no_filter == Some(true) && set.approximate_only {
            let warning = Setting::NO_FILTER.has_no_effect("the set is only a filter");
            tracing::warn!(set = name.as_str(), "{}", warning.spell(set.edge));
        }
        let is_tracked = set.configured.track_sources == Some(true);
        if is_tracked && set.approximate_only {
            let warning = Setting::TRACK_SOURCES.has_no_effect("a filter holds no keys");
            tracing::warn!(set = name.as_str(), "{}", warning.spell(set.edge));
        } else if !is_tracked && set.all_sources().any(|source| source.name.is_some()) {
            tracing::warn!(
                set = name.as_str(),
                "`name` has no effect, as the set does not track its sources: give it `track_sources = true`"
            );
        }
    }
    let spill_dir = args.load.spill_dir();
    if spill_dir.is_some() && !args.load.mmap {
        return Err("--spill-dir builds sets that are too large for memory, which must be served from disk: give --mmap too".into());
    }
    let poll = args.poll.unwrap_or(DEFAULT_POLL);
    if args.store.is_some() && args.max_stale.is_some_and(|limit| limit < 2 * poll) {
        return Err("--max-stale is less than twice --poll, so a healthy replica would turn stale: raise it, or lower --poll".into());
    }
    let selection = Selection {
        sets: sets.iter().map(|(name, set)| (name.clone(), set.load_options())).collect(),
        other_sets: other_sets.load_options(),
        only_sets,
        dropped: BTreeSet::new(),
    };
    let replica = replica::Settings {
        poll,
        mmap: args.load.mmap,
        max_stale: args.max_stale,
        writes_to_store: !args.read_only || sets.values().any(SetConfig::has_sources),
        ..replica::Settings::default()
    };
    let (limits, keep) = (args.load.limits(), args.keep.unwrap_or(DEFAULT_KEEP));
    let feeds = Settings { other_sets, limits, max_sets: args.max_sets, keep, spill_dir, audit_log: None };
    Ok(Described { sets, feeds, replica, selection })
}

/// Refuses reading options that contradict each other, which would otherwise show only when a source is read.
pub(super) fn check_read_options(sets: &SetConfigs) -> Result<(), CommandError> {
    for (name, set) in sets {
        for (index, source) in set.all_sources().enumerate() {
            let own = source.read.clone();
            let options = if set.sources.len() == 1 && index == 0 { own.or(set.read.clone()) } else { own };
            options.check().map_err(|error| format!("the set {name}: {}", error.spell(set.edge)))?;
        }
    }
    Ok(())
}

/// Reads the tokens of the config file's `tables`.
pub(super) fn named_roles(args: &ServeArgs, tables: Vec<TokenTable>) -> Result<Vec<Role>, CommandError> {
    let directory = args.config.as_deref().and_then(Path::parent).unwrap_or(Path::new(""));
    let role = |TokenTable { kind, rights, files }| {
        Role::new(kind, rights, &files.iter().map(|file| directory.join(file)).collect::<Vec<_>>())
    };
    Ok(tables.into_iter().map(role).collect::<Result<_, _>>()?)
}

/// Warns of the flags that the sets have no use for.
pub(super) fn warn_of_unused(args: &ServeArgs, Described { sets, feeds, .. }: &Described, s3_store: bool) {
    let sources = || sets.values().flat_map(SetConfig::all_sources);
    let default = sets.get(SetName::DEFAULT).filter(|_| !args.sources.is_empty());
    for warning in args.load.unused(default.map_or(&[], |set| &set.sources), sources(), s3_store) {
        tracing::warn!("{warning}");
    }
    let need_the_redis_port = [
        ("--redis-key", args.redis_key.is_some()),
        ("--redis-prefix", args.redis_prefix.is_some()),
        ("--redis-strict-errors", args.redis_strict_errors),
    ];
    for (flag, _) in
        need_the_redis_port.into_iter().filter(|&(_, is_given)| is_given && args.redis_listen.is_none())
    {
        tracing::warn!("{flag} has no effect, as the Redis port is off: give --redis-listen, or drop it");
    }
    let need_a_store = [
        ("--keep", args.keep.is_some()),
        ("--poll", args.poll.is_some()),
        ("--max-stale", args.max_stale.is_some()),
        ("--mmap", args.load.mmap && feeds.spill_dir.is_none() && sources().next().is_none()),
    ];
    for (flag, _) in need_a_store.into_iter().filter(|&(_, is_given)| is_given && args.store.is_none()) {
        tracing::warn!("{flag} has no effect, as there is no store: give --store, or drop it");
    }
}

fn check(set: &SetConfig) -> Result<(), CommandError> {
    if let Some(origin) = set
        .sources
        .iter()
        .map(|source| &source.origin)
        .find(|origin| set.watch.is_some() && !origin.can_be_read_again())
    {
        return Err(
            format!("{origin} can be read only once, so it cannot be watched: give a file or a URL").into()
        );
    }
    if let Some(Source { origin, .. }) =
        set.allowlists.iter().find(|source| !source.origin.can_be_read_again())
    {
        return Err(format!(
            "{origin} can be read only once, and every rebuild reads the allowlists: give a file or a URL"
        )
        .into());
    }
    if let ExplicitOptions { layout: Some(layout), key_type: Some(key_type), .. } = set.configured {
        layout.check(key_type).map_err(|error| error.spell(set.edge))?;
    }
    let key_type = set.configured.key_type.unwrap_or_default();
    if set.guards.must_contain.iter().any(|key| set.guards.must_not_contain.contains(key)) {
        return Err(
            "a key is given to both --must-contain and --must-not-contain, so no list can pass: drop one"
                .into(),
        );
    }
    for key in set.guards.must_contain.iter().chain(&set.guards.must_not_contain) {
        key_type
            .canonical(key, &mut Vec::new())
            .map_err(|error| format!("a key to --must-contain or --must-not-contain is {error}"))?;
    }
    Ok(())
}

/// The set that a table of the config file at `path` describes. What the table leaves out is taken from
/// `fallback` and `usual_watch`.
pub(super) fn resolve(
    set: SetTable,
    fallback: &SetConfig,
    usual_watch: Option<Duration>,
    path: &Path,
) -> Result<SetConfig, CommandError> {
    let directory = path.parent().unwrap_or(Path::new(""));
    let sources = resolve_sources(set.sources, &set.credentials, directory)?;
    let allowlists = resolve_sources(set.allowlists, &CredentialFiles::default(), directory)?;
    if allowlists.iter().any(|source| source.kept_for.is_some()) {
        return Err(
            "on_error = \"keep\" is for the sources of the list, and not for an allowlist: drop it there"
                .into(),
        );
    }
    let keeps = sources.iter().any(|source| source.kept_for.is_some());
    let approximate_only = set.approximate_only.unwrap_or(fallback.approximate_only);
    if keeps && (set.options.track_sources == Some(false) || approximate_only) {
        return Err("on_error = \"keep\" takes a source's entries from the live version, which must know them: drop it, or drop track_sources = false and approximate_only".into());
    }
    let has_sources = sources.len() + allowlists.len() > 0;
    let watch = set.watch.as_deref().map(period).transpose().map_err(|error| format!("watch: {error}"))?;
    if watch.is_some() && !has_sources {
        return Err("watch needs a source".into());
    }
    let max_shrink = set
        .max_shrink
        .map(|value| share(&value.to_string()))
        .transpose()
        .map_err(|error| format!("max_shrink: {error}"))?;
    let max_growth = set
        .max_growth
        .map(|value| growth(&value.to_string()))
        .transpose()
        .map_err(|error| format!("max_growth: {error}"))?;
    let key_from_right = set
        .key_from_right
        .map(|value| place_from_right(&value.to_string()))
        .transpose()
        .map_err(|error| format!("key_from_right: {error}"))?;
    Ok(SetConfig {
        edge: Edge::ConfigFile,
        is_declared: true,
        is_optional: set.required == Some(false),
        watch: watch.or(usual_watch).filter(|_| has_sources),
        sources,
        allowlists,
        read: set.read,
        key_header: set.key_header,
        key_from_right,
        range_api: set.range_api.unwrap_or(false),
        ntlm_set: set.ntlm_set,
        redis_key: set.redis_key,
        redis_prefix: set.redis_prefix,
        start_empty: set.start_empty.unwrap_or(false),
        protect_exceptions: set.protect_exceptions.or(fallback.protect_exceptions),
        no_tombstones: set.no_tombstones.unwrap_or(fallback.no_tombstones),
        configured: ExplicitOptions { track_sources: keeps.then_some(true), ..ExplicitOptions::default() }
            .or(set.options)
            .or(fallback.configured),
        sample_seed: set.sample_seed.unwrap_or(fallback.sample_seed),
        approximate_only,
        guards: Guards {
            allow_empty: set.allow_empty.unwrap_or(fallback.guards.allow_empty),
            max_shrink: max_shrink.unwrap_or(fallback.guards.max_shrink),
            max_growth: max_growth.or(fallback.guards.max_growth),
            must_contain: set.must_contain,
            must_not_contain: set.must_not_contain,
        },
    })
}

/// Each of the `shared` files is for the sources that have no such file of their own.
fn resolve_sources(
    tables: Vec<SourceTable>,
    shared: &CredentialFiles,
    directory: &Path,
) -> Result<Vec<Source>, CommandError> {
    let warn = |setting: Setting, reason| {
        tracing::warn!("{}", setting.has_no_effect(reason).spell(Edge::ConfigFile))
    };
    shared.read(directory)?;
    let mut sources = Vec::new();
    for table @ SourceTable { location, name, credentials: own, read, .. } in &tables {
        check_name(name.as_deref(), &sources)?;
        let files = CredentialFiles {
            token: own.token.clone().or(shared.token.clone()),
            headers: own.headers.clone().or(shared.headers.clone()),
        };
        let origin = match Origin::parse(location.into(), files.read(directory)?)? {
            Origin::File(path) => Origin::File(directory.join(path)),
            other => other,
        };
        if !matches!(origin, Origin::Http(..)) {
            own.given().for_each(|setting| warn(setting, "its source is no http(s):// URL"));
        }
        sources.push(Source {
            name: name.clone(),
            kept_for: kept_for(table)?,
            read: read.clone(),
            ..origin.into()
        });
    }
    for setting in shared.given() {
        let lacking = sources
            .iter()
            .zip(&tables)
            .filter(|(_, table)| table.credentials.given().all(|own| own != setting));
        let sharing: Vec<_> = lacking
            .map(|(source, _)| &source.origin)
            .filter(|origin| matches!(origin, Origin::Http(..)))
            .collect();
        if sharing.is_empty() {
            warn(setting, "its set has no http(s):// source that lacks such a file");
        }
        check_one_server(sharing.into_iter())?;
    }
    Ok(sources)
}

fn check_name(name: Option<&str>, earlier: &[Source]) -> Result<(), CommandError> {
    let Some(name) = name else { return Ok(()) };
    if !(1..=MAX_NAME_BYTES).contains(&name.len()) || name.contains(',') {
        return Err(
            format!("a source's name has 1 to {MAX_NAME_BYTES} bytes, and no comma: choose another").into()
        );
    }
    if earlier.iter().any(|source| source.name.as_deref() == Some(name)) {
        return Err(format!("two sources have the name {name:?}: rename one").into());
    }
    Ok(())
}

fn kept_for(table: &SourceTable) -> Result<Option<Duration>, CommandError> {
    let max_age =
        table.max_age.as_deref().map(period).transpose().map_err(|error| format!("max_age: {error}"))?;
    match (table.on_error, max_age) {
        (Some(OnError::Keep), _) => Ok(Some(max_age.unwrap_or(DEFAULT_MAX_AGE))),
        (_, None) => Ok(None),
        (_, Some(_)) => {
            Err("max_age limits how long a failed source is kept: give on_error = \"keep\" too, or drop it"
                .into())
        }
    }
}
