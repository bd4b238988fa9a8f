//! The commands that turn a source into a file or an estimate: `build`, `sample`, `estimate`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::CommandError;
use super::bar::with_bar;
use super::load::{LoadArgs, warn};
use super::output::{print, print_fields, table};
use crate::build::{Candidate, seconds};
use crate::sample::{self, Confidence, Interval, Sample};
use crate::snapshot::{Contents, Description, Encoded, Meta, Snapshot, sample_file};
use crate::source::{Phase, Progress};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  memberd inspect export.csv --column email")]
pub(super) struct InputArgs {
    /// A key list, snapshot or filter file: a path, a directory, -, or an http(s):// or s3:// URL. Several make their union
    #[arg(required = true, value_name = "SOURCE")]
    pub(super) sources: Vec<OsString>,
    /// Report as JSON
    #[arg(long)]
    pub(super) json: bool,
    #[command(flatten)]
    pub(super) load: LoadArgs,
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  memberd build hashes.txt.gz --key-type hex -o hashes.snapshot
  memberd build blocked.txt --approximate-only --delta 1e-4 -o blocked.filter")]
pub(super) struct BuildArgs {
    /// The file to write, or - for standard output
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Build even if the list, or one of several, has no keys
    #[arg(long)]
    allow_empty: bool,
    #[command(flatten)]
    input: InputArgs,
}

#[derive(clap::Args)]
#[command(
    after_help = "A sample holds about 16,000 real keys, or the whole of a smaller list.\n\nExample:\n  memberd sample ours.txt -o ours.sample"
)]
pub(super) struct SampleArgs {
    /// The file to write, or - for standard output
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    #[command(flatten)]
    input: InputArgs,
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  memberd estimate ours.sample theirs.sample
  memberd estimate ours.sample --matching '\\.org$'")]
pub(super) struct EstimateArgs {
    /// Samples; snapshots and key lists serve too
    #[arg(required = true, value_name = "FILE")]
    files: Vec<OsString>,
    /// Also estimate how many keys of the union match this pattern
    #[arg(long, value_name = "REGEX")]
    matching: Option<regex::Regex>,
    /// How often the intervals must cover the truth
    #[arg(long, value_name = "P", default_value = "0.95")]
    confidence: Confidence,
    /// Report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    load: LoadArgs,
}

pub(super) fn build(BuildArgs { output, allow_empty, input }: BuildArgs) -> Result<(), CommandError> {
    Encoded::remove_abandoned(&output);
    let candidate = input.load.load(&input.sources)?;
    if let Some(empty) = candidate.parts.iter().find(|part| part.entries == 0).filter(|_| !allow_empty) {
        let origin = &empty.location;
        return Err(format!(
            "{origin}: the list is empty: check its source; if it is meant to be, use --allow-empty"
        )
        .into());
    }
    let (snapshot, report) = describe(candidate, &input.load)?;
    write(|| snapshot.to_file().moving(), &output, &report, input.json)
}

pub(super) fn sample(SampleArgs { output, input }: SampleArgs) -> Result<(), CommandError> {
    let (meta, sample) = load_sample(&input.sources, &input.load)?;
    let report = describe_sample(meta, &sample);
    write(|| sample_file(meta, sample), &output, &report, input.json)
}

pub(super) fn estimate(args: EstimateArgs) -> Result<(), CommandError> {
    let loaded =
        args.files.into_iter().map(|file| load_sample(&[file], &args.load)).collect::<Result<Vec<_>, _>>()?;
    let samples: Vec<_> = loaded.iter().map(|(meta, sample)| (sample, meta.key_type)).collect();
    let matches = args.matching.as_ref().map(|pattern| |key: &str| pattern.is_match(key));
    let found = sample::estimate(&samples, matches.as_ref().map(|matches| matches as _), args.confidence)?;
    if args.json {
        return print_fields(&json!(found), true);
    }
    let row = |name: &str, Interval { estimate, low, high }| {
        vec![name.to_owned(), format!("{estimate}"), format!("{low}"), format!("{high}")]
    };
    let mut rows = vec![
        ["", "estimate", "low", "high"].map(String::from).to_vec(),
        row("union", found.union),
        row("intersection", found.intersection),
    ];
    rows.extend(found.matching.map(|interval| row("matching", interval)));
    rows.push(vec!["jaccard".into(), format!("{:.4}", found.jaccard)]);
    let basis = match found.exact {
        true => "Every list was sampled whole, so these are exact.".into(),
        false => format!(
            "Each interval covers the truth with probability at least {} (Chebyshev).",
            found.confidence.0
        ),
    };
    print(format!("{}\n{basis}\n", table(&rows, &[0])).as_bytes())
}

fn load_sample(sources: &[OsString], load: &LoadArgs) -> Result<(Meta, Sample), CommandError> {
    let candidate = load.load_quietly(sources)?;
    let origin = &candidate.parts[0].location;
    load.report_warnings(&candidate)?;
    let Contents { meta, list, sample, .. } = candidate.contents;
    let sample = sample.ok_or_else(|| {
        format!("{origin} is a filter file and holds no keys: give a list, a snapshot or a sample")
    })?;
    match (load.sample_seed.filter(|&seed| seed != sample.seed()), list) {
        (None, _) => Ok((meta, sample)),
        (Some(seed), Some(list)) => Ok((meta, Sample::of_keys(&list.index, seed))),
        (Some(_), None) => Err(format!(
            "{origin} was sampled with seed {}: drop --sample-seed, or sample its list again",
            sample.seed()
        )
        .into()),
    }
}

/// The snapshot that the flags ask for, and what `/stats` would say of it and of its load.
pub(super) fn describe(candidate: Candidate, load: &LoadArgs) -> Result<(Snapshot, Value), CommandError> {
    let mut snapshot = Snapshot::try_from(candidate.contents)?;
    if load.approximate_only {
        snapshot = snapshot.without_keys()?;
    }
    let list = candidate.report.map_or_else(
        || vec![json!({ "format": if snapshot.list.is_some() { "snapshot" } else { "filter" } })],
        |report| vec![json!(report), json!({ "duplicates": report.entries - snapshot.meta.keys })],
    );
    let notice = snapshot.uncompressed_notice().filter(|_| load.compress == Some(true));
    notice.iter().for_each(warn);
    let warnings: Vec<_> =
        candidate.warnings.messages().iter().chain(&notice).map(ToString::to_string).collect();
    let times = json!({ "warnings": warnings, "read_seconds": seconds(candidate.read_time), "build_seconds": seconds(candidate.build_time) });
    let parts = [json!(Description::from(&snapshot))].into_iter().chain(list).chain([times]);
    let fields = parts.flat_map(|part| part.as_object().cloned().unwrap_or_default()).collect();
    Ok((snapshot, Value::Object(fields)))
}

pub(super) fn describe_sample(meta: Meta, sample: &Sample) -> Value {
    json!({
        "version": meta.version,
        "keys": meta.keys,
        "key_type": meta.key_type,
        "format": "sample",
        "sampled": sample.keys().count(),
        "sample_seed": sample.seed(),
    })
}

fn write(
    encode: impl FnOnce() -> Encoded,
    path: &Path,
    report: &Value,
    as_json: bool,
) -> Result<(), CommandError> {
    if path == Path::new("-") {
        return encode().blocks().try_for_each(|block| print(&block));
    }
    let progress = Progress::default();
    progress.enter(Phase::Writing);
    with_bar(&progress, || encode().save(path, |share| progress.reach(share))).map_err(|error| {
        format!(
            "{} cannot be written ({error}): check the directory, its permissions and its free space",
            path.display()
        )
    })?;
    print_fields(report, as_json)
}
