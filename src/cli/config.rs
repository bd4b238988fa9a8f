//! The sets that the flags and the config file describe.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::CommandError;
use super::load::{period, read_token};
use super::serve_args::{ServeArgs, share};
use crate::bloom::Delta;
use crate::catalog::{Guards, SetConfig, Settings};
use crate::key::KeyType;
use crate::source::{Delimiter, Encoding, Format, Origin, ReadOptions};
use crate::store::{Configured, SetName};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    sets: BTreeMap<SetName, FileSet>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct FileSet {
    source: Option<String>,
    source_token_file: Option<PathBuf>,
    watch: Option<String>,
    key_type: Option<KeyType>,
    delta: Option<Delta>,
    approximate_only: Option<bool>,
    sample_seed: Option<u64>,
    format: Option<Format>,
    column: Option<Column>,
    header: bool,
    delimiter: Option<Delimiter>,
    encoding: Option<Encoding>,
    skip_invalid: bool,
    allow_empty: Option<bool>,
    max_shrink: Option<f64>,
    must_contain: Vec<String>,
    must_not_contain: Vec<String>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a column is a name, or a position from 1")]
enum Column {
    Name(String),
    Position(u64),
}

pub(super) fn settings(args: &ServeArgs) -> Result<Settings, CommandError> {
    // How one list is laid out, and which keys it must have, says nothing about another.
    let guards = Guards { allow_empty: args.allow_empty, max_shrink: args.max_shrink, ..Guards::default() };
    let other_sets =
        SetConfig { read: ReadOptions::default(), guards: guards.clone(), ..args.load.set_config() };
    let default = SetConfig {
        source: args.source.clone().map(|source| args.load.origin(source)).transpose()?,
        watch: args.watch.filter(|_| args.source.is_some()),
        guards: Guards {
            must_contain: args.must_contain.clone(),
            must_not_contain: args.must_not_contain.clone(),
            ..guards
        },
        ..args.load.set_config()
    };
    let mut sets = BTreeMap::new();
    if let Some(path) = &args.config {
        for (name, set) in read_file(path)?.sets {
            let config = set.resolve(&other_sets, args, path.parent().unwrap_or(Path::new("")));
            sets.insert(
                name.clone(),
                config.map_err(|error| format!("{}: the set {name}: {error}", path.display()))?,
            );
        }
    }
    let flags_describe_default = args.source.is_some()
        || default.read != ReadOptions::default()
        || args.must_contain.len() + args.must_not_contain.len() > 0;
    if sets.contains_key(SetName::DEFAULT) && flags_describe_default {
        return Err(
            "the set default is described both by the config file and by SOURCE or its flags: keep one"
                .into(),
        );
    }
    sets.entry(SetName::default()).or_insert(default);
    if args.watch.is_some() && sets.values().all(|set| set.source.is_none()) {
        return Err("--watch has no source to watch: give a SOURCE, or drop --watch".into());
    }
    sets.values().try_for_each(check)?;
    Ok(Settings {
        sets,
        other_sets,
        limits: args.load.limits(),
        max_sets: args.max_sets,
        keep: args.keep,
        poll: args.poll,
        mmap: args.load.mmap,
    })
}

fn check(set: &SetConfig) -> Result<(), CommandError> {
    if let Some(origin) =
        set.source.as_ref().filter(|origin| set.watch.is_some() && !origin.can_be_read_again())
    {
        return Err(
            format!("{origin} can be read only once, so it cannot be watched: give a file or a URL").into()
        );
    }
    let key_type = set.configured.key_type.unwrap_or_default();
    for key in set.guards.must_contain.iter().chain(&set.guards.must_not_contain) {
        key_type
            .canonical(key, &mut Vec::new())
            .map_err(|error| format!("a key to --must-contain or --must-not-contain is {error}"))?;
    }
    Ok(())
}

fn read_file(path: &Path) -> Result<File, CommandError> {
    let text = std::fs::read_to_string(path).map_err(|error| {
        format!(
            "the config file {} cannot be read ({error}): check the path, and that it is UTF-8",
            path.display()
        )
    })?;
    // The parser's own rendering quotes the line, which may hold a URL's password.
    toml::from_str(&text).map_err(|error| {
        let line = error
            .span()
            .map_or(1, |span| text.bytes().take(span.start).filter(|&byte| byte == b'\n').count() + 1);
        format!("{}, line {line}: {}", path.display(), error.message()).into()
    })
}

impl FileSet {
    fn resolve(
        self,
        fallback: &SetConfig,
        args: &ServeArgs,
        directory: &Path,
    ) -> Result<SetConfig, CommandError> {
        let token = self.source_token_file.map(|file| read_token(&directory.join(file))).transpose()?;
        let source =
            self.source.map(|source| Origin::parse(source.into(), token)).transpose()?.map(|origin| {
                match origin {
                    Origin::File(path) => Origin::File(directory.join(path)),
                    other => other,
                }
            });
        let watch =
            self.watch.as_deref().map(period).transpose().map_err(|error| format!("watch: {error}"))?;
        if watch.is_some() && source.is_none() {
            return Err("watch needs a source".into());
        }
        let max_shrink = self
            .max_shrink
            .map(|value| share(&value.to_string()))
            .transpose()
            .map_err(|error| format!("max_shrink: {error}"))?;
        Ok(SetConfig {
            watch: watch.or(args.watch).filter(|_| source.is_some()),
            source,
            read: ReadOptions {
                format: self.format,
                column: self.column.map(|column| match column {
                    Column::Name(name) => name,
                    Column::Position(position) => position.to_string(),
                }),
                header: self.header,
                delimiter: self.delimiter,
                encoding: self.encoding,
                skip_invalid: self.skip_invalid,
            },
            configured: Configured {
                delta: self.delta.or(fallback.configured.delta),
                key_type: self.key_type.or(fallback.configured.key_type),
            },
            sample_seed: self.sample_seed.unwrap_or(fallback.sample_seed),
            approximate_only: self.approximate_only.unwrap_or(fallback.approximate_only),
            guards: Guards {
                allow_empty: self.allow_empty.unwrap_or(fallback.guards.allow_empty),
                max_shrink: max_shrink.unwrap_or(fallback.guards.max_shrink),
                must_contain: self.must_contain,
                must_not_contain: self.must_not_contain,
            },
        })
    }
}
