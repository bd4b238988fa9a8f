//! The commands that print keys: `export` and `diff`.

use std::ffi::OsString;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rayon::prelude::*;

use super::CommandError;
use super::host::OVERHEAD_BYTES;
use super::load::LoadArgs;
use super::output::print;
use crate::build::Candidate;
use crate::key::KeyType;
use crate::labels::{Label, Labelled};
use crate::runs::{KeyRuns, KeySet, Run};
use crate::snapshot::{Detail, KeyWriter, Row};

const KEYS_PER_WRITE: usize = 4096;
/// A key's place in its run, and in the order.
const SORTING_BYTES: u64 = 32;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  memberd export feed.txt hosts.gz --key-type domain > all.txt")]
pub(super) struct ExportArgs {
    /// Key lists or snapshots, whose union is printed: paths, -, or http(s):// or s3:// URLs
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<OsString>,
    /// Print a JSON array, which can hold any key
    #[arg(long)]
    json: bool,
    /// Print the list of a set that has exceptions, and leave those out
    #[arg(long)]
    list_only: bool,
    /// Leave out values and sources
    #[arg(long)]
    keys_only: bool,
    #[command(flatten)]
    load: LoadArgs,
}

#[derive(clap::Args)]
#[command(after_help = "Prints -KEY for each key that NEW has lost, and +KEY for each that it has gained.
Exceptions follow, as \"except -KEY\" and \"except +KEY\".
A key whose value or sources have changed is printed both ways.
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
    if let Some(exceptions) = candidate.contents.exceptions.as_ref().filter(|_| !args.list_only) {
        return Err(exceptions.export_refusal().to_string().into());
    }
    let list = list(&candidate)?;
    let keys = only_in(Some(&list), None, &room(&args.load, &[&candidate]))?;
    let has_labels = list.labels.as_ref().is_some_and(|labels| args.json || labels.summary().has_values());
    let detail = if has_labels && !args.keys_only { Detail::Values } else { Detail::Keys };
    print_keys(&[("", keys)], KeyWriter::new(candidate.contents.meta.key_type, args.json, detail)).map(drop)
}

/// Whether they have the same keys.
pub(super) fn diff(DiffArgs { old, new, json, mut load }: DiffArgs) -> Result<bool, CommandError> {
    if old == "-" && new == "-" {
        return Err("standard input cannot be both lists: give one as a file".into());
    }
    if !load.except.is_empty() {
        return Err("--except would give both lists the same exceptions: drop it, or compare snapshots that were built with it".into());
    }
    let key_type = |candidate: &Candidate| candidate.contents.meta.key_type;
    load.check_headers_go_to_one_server([&old, &new])?;
    let (old, new) = ([old], [new]);
    // A list is read as the snapshot beside it was.
    let mut before = load.load_quietly(&old)?;
    if before.report.is_none() {
        load.key_type = load.key_type.or(Some(key_type(&before)));
    }
    let mut after = load.load_quietly(&new)?;
    if key_type(&before) != key_type(&after) {
        // One is a snapshot, or has rules that imply its key type.
        let is_new_plain = after.report.is_some() && key_type(&after) == KeyType::Text;
        let (wanted, source, plain) = match is_new_plain {
            true => (key_type(&before), &new, &mut after),
            false => (key_type(&after), &old, &mut before),
        };
        if !load.sources(source)?[0].origin.can_be_read_again() {
            return Err(format!("the other list has another key type: give --key-type {wanted}").into());
        }
        load.key_type = Some(wanted);
        *plain = load.load_quietly(source)?;
    }
    // The reading options are for whichever is a list.
    let has_list = before.report.is_some() || after.report.is_some();
    for candidate in [&before, &after].into_iter().filter(|candidate| candidate.report.is_some() || !has_list)
    {
        load.report_warnings(candidate)?;
    }
    let (old, new) = (list(&before)?, list(&after)?);
    let detail = if old.labels.is_some() || new.labels.is_some() { Detail::Everything } else { Detail::Keys };
    let (old, new) = (Some(&old), Some(&new));
    let [old_exceptions, new_exceptions] =
        [&before, &after].map(|candidate| Some(candidate.contents.exceptions.as_ref()?.entries.labelled()));
    let (old_exceptions, new_exceptions) = (old_exceptions.as_ref(), new_exceptions.as_ref());
    let room = room(&load, &[&before, &after]);
    let changes = [
        ("-", only_in(old, new, &room)?),
        ("+", only_in(new, old, &room)?),
        ("except -", only_in(old_exceptions, new_exceptions, &room)?),
        ("except +", only_in(new_exceptions, old_exceptions, &room)?),
    ];
    Ok(!print_keys(&changes, KeyWriter::new(key_type(&after), json, detail))?)
}

fn list(candidate: &Candidate) -> Result<Labelled, CommandError> {
    candidate.contents.list.as_ref().map(|list| list.labelled()).ok_or_else(|| {
        "a filter file or a sample does not hold its set's keys: give a list or a snapshot".into()
    })
}

/// The bytes that the keys to print may take. Only a spill directory promises a limit on them.
fn room(load: &LoadArgs, loaded: &[&Candidate]) -> AtomicU64 {
    let taken = OVERHEAD_BYTES + loaded.iter().map(|candidate| candidate.memory.bytes()).sum::<u64>();
    load.spill_dir().and(load.max_memory()).map_or(u64::MAX, |limit| limit.saturating_sub(taken)).into()
}

/// The keys of `set` that `other` lacks, or has with another label.
struct Keys<'a> {
    set: Option<&'a Labelled>,
    other: Option<&'a Labelled>,
    /// The keys, unless `set` has them in order, and so can be read as they are printed.
    gathered: Option<Vec<Run<'a>>>,
}

fn only_in<'a>(
    set: Option<&'a Labelled>,
    other: Option<&'a Labelled>,
    room: &AtomicU64,
) -> Result<Keys<'a>, CommandError> {
    let keys = Keys { set, other, gathered: None };
    let Some(table) = set.and_then(|set| set.index.as_table()) else { return Ok(keys) };
    let admit = |run: Run<'a>| {
        let bytes = run.iter().map(|key| key.len() as u64 + SORTING_BYTES).sum();
        room.fetch_update(Relaxed, Relaxed, |room| room.checked_sub(bytes)).ok().map(|_| run)
    };
    let runs = table.par_runs().map(|run| keys.among(run)).map(admit).collect::<Option<_>>().ok_or(
        "sorting the keys to print would pass --max-memory: raise it, or get them unsorted from a server's GET /keys",
    )?;
    Ok(Keys { gathered: Some(runs), ..keys })
}

impl<'a> Keys<'a> {
    /// Those of the keys that are in `run`, which is a run of `set`.
    fn among(&self, run: Run<'a>) -> Run<'a> {
        let Some((set, other)) = self.set.zip(self.other) else { return run };
        let shared = shared(set, &run, other);
        run.iter().zip(shared).filter_map(|(key, is_shared)| (!is_shared).then_some(key)).collect()
    }

    fn sort_gathered(&self) -> Vec<&[u8]> {
        let mut keys: Vec<_> = self.gathered.iter().flatten().flat_map(Run::iter).collect();
        keys.par_sort_unstable();
        keys
    }

    /// Calls `visit` with a few keys at a time, in order. `sorted` is what [`Self::sort_gathered`] gave.
    fn try_for_each(
        &self,
        sorted: &[&[u8]],
        mut visit: impl FnMut(&[&[u8]]) -> Result<(), CommandError>,
    ) -> Result<(), CommandError> {
        match (self.set, &self.gathered) {
            (Some(set), None) => set.index.runs().try_for_each(|run| visit(&self.among(run).keys())),
            _ => sorted.chunks(KEYS_PER_WRITE).try_for_each(visit),
        }
    }
}

/// Whether `other` has each key of `run`, with the same label as in `set`. Sources count only if both know them.
fn shared(set: &Labelled, run: &Run<'_>, other: &Labelled) -> Vec<bool> {
    if set.labels.is_none() && other.labels.is_none() {
        return other.index.contains_run(run);
    }
    let is_same = |label: Label<'_>, others: Label<'_>| match set.names().and(other.names()) {
        Some(_) => set.fingerprint(label) == other.fingerprint(others),
        None => label.value() == others.value(),
    };
    let (labels, others) = (set.labels_of(run), other.look_up_run(run));
    labels
        .iter()
        .zip(others)
        .map(|(label, others)| others.is_some_and(|others| is_same(Label(label), others)))
        .collect()
}

/// Takes some rows, with their prefix.
type Visit<'a> = dyn FnMut(&str, &[Row<'_>]) -> Result<(), CommandError> + 'a;

/// Each group of keys has its prefix, and is printed in order. Returns whether there were any keys.
fn print_keys(groups: &[(&str, Keys<'_>)], mut writer: KeyWriter) -> Result<bool, CommandError> {
    let sorted: Vec<_> = groups.iter().map(|(_, keys)| keys.sort_gathered()).collect();
    let has_labels = writer.detail != Detail::Keys;
    let for_each_batch = |visit: &mut Visit<'_>| {
        groups.iter().zip(&sorted).try_for_each(|((prefix, keys), sorted)| {
            let labelled = if has_labels { keys.set } else { None };
            keys.try_for_each(sorted, |keys| visit(prefix, &Row::all(keys, labelled)))
        })
    };
    if writer.may_have_flaws() {
        for_each_batch(&mut |_, rows| match writer.flaw(rows) {
            Some(flaw) => Err(format!("{flaw}, so the keys cannot be printed as lines: give --json").into()),
            None => Ok(()),
        })?;
    }
    let (mut text, mut has_keys) = (Vec::new(), false);
    for_each_batch(&mut |prefix, rows| {
        has_keys |= !rows.is_empty();
        text.clear();
        writer.write(prefix, rows, &mut text);
        print(&text)
    })?;
    print(writer.end()).map(|()| has_keys)
}
