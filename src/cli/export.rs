//! The commands that print keys: `export` and `diff`.

use std::ffi::OsString;

use rayon::prelude::*;

use super::CommandError;
use super::load::LoadArgs;
use super::output::print;
use crate::build::Candidate;
use crate::fks::Table;
use crate::key::KeyType;
use crate::snapshot::KeyWriter;

const KEYS_PER_WRITE: usize = 4096;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  memberd export feed.txt hosts.gz --key-type domain > all.txt")]
pub(super) struct ExportArgs {
    /// Key lists or snapshots, whose union is printed: paths, -, or http(s):// or s3:// URLs
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<OsString>,
    /// Print a JSON array, which can hold any key
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    load: LoadArgs,
}

#[derive(clap::Args)]
#[command(after_help = "Prints -KEY for each key that NEW has lost, and +KEY for each that it has gained.
Exits 0 if they have the same keys, 1 if not, and 2 on an error.

Example:
  memberd diff yesterday.snapshot today.txt")]
pub(super) struct DiffArgs {
    /// A key list or snapshot: a path, -, or an http(s):// or s3:// URL
    old: OsString,
    /// Likewise
    new: OsString,
    /// Print a JSON array, which can hold any key
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    load: LoadArgs,
}

pub(super) fn export(args: ExportArgs) -> Result<(), CommandError> {
    let candidate = args.load.load(&args.sources)?;
    let keys = sorted(table(&candidate)?, |_| true);
    print_keys(&[("", keys)], candidate.contents.meta.key_type, args.json)
}

/// Whether they have the same keys.
pub(super) fn diff(DiffArgs { old, new, json, mut load }: DiffArgs) -> Result<bool, CommandError> {
    if old == "-" && new == "-" {
        return Err("standard input cannot be both lists: give one as a file".into());
    }
    let key_type = |candidate: &Candidate| candidate.contents.meta.key_type;
    let (old, new) = ([old], [new]);
    // A list is read as the snapshot beside it was.
    let mut before = load.load_quietly(&old)?;
    if before.report.is_none() {
        load.key_type = load.key_type.or(Some(key_type(&before)));
    }
    let after = load.load_quietly(&new)?;
    if key_type(&before) != key_type(&after) {
        if !load.sources(&old)?[0].origin.can_be_read_again() {
            return Err(format!(
                "NEW is a snapshot of another key type: give --key-type {}",
                key_type(&after)
            )
            .into());
        }
        load.key_type = Some(key_type(&after));
        before = load.load_quietly(&old)?;
    }
    // The reading options are for whichever is a list.
    let has_list = before.report.is_some() || after.report.is_some();
    for candidate in [&before, &after].into_iter().filter(|candidate| candidate.report.is_some() || !has_list)
    {
        load.report_warnings(candidate)?;
    }
    let (old, new) = (table(&before)?, table(&after)?);
    let changes =
        [("-", sorted(old, |key| !new.contains(key))), ("+", sorted(new, |key| !old.contains(key)))];
    print_keys(&changes, key_type(&after), json)?;
    Ok(changes.iter().all(|(_, keys)| keys.is_empty()))
}

fn table(candidate: &Candidate) -> Result<&Table, CommandError> {
    let table = candidate.contents.table.as_ref();
    table.ok_or_else(|| {
        "a filter file or a sample does not hold its set's keys: give a list or a snapshot".into()
    })
}

fn sorted(table: &Table, is_wanted: impl Fn(&[u8]) -> bool + Sync) -> Vec<&[u8]> {
    let mut keys: Vec<_> = table.key_runs().flatten_iter().filter(|key| is_wanted(key)).collect();
    keys.par_sort_unstable();
    keys
}

/// Each group of keys has its prefix.
fn print_keys(groups: &[(&str, Vec<&[u8]>)], key_type: KeyType, as_json: bool) -> Result<(), CommandError> {
    let mut writer = KeyWriter::new(key_type, as_json);
    if !groups.iter().all(|(_, keys)| writer.can_write(keys)) {
        return Err("a key has a line end in it, so the keys cannot be printed as lines: give --json".into());
    }
    let mut text = Vec::new();
    for (prefix, keys) in groups {
        for keys in keys.chunks(KEYS_PER_WRITE) {
            text.clear();
            writer.write(prefix, keys, &mut text);
            print(&text)?;
        }
    }
    print(writer.end())
}
