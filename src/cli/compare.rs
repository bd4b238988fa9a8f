//! `memberd compare`: its flags and its tables.

use std::ffi::OsString;
use std::path::PathBuf;

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::load::LoadArgs;
use super::output::{print, print_fields, table};
use super::{CommandError, plot};
use crate::schemes::{Comparison, SchemeRow, compare};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  memberd compare blocked.txt --delta 0.001 --plot space.svg")]
pub(super) struct CompareArgs {
    /// A key list or a snapshot: a path, -, or an http(s):// or s3:// URL
    source: OsString,
    /// Report as JSON
    #[arg(long)]
    json: bool,
    /// Also draw space against the false-positive rate, with the lower bounds
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    load: LoadArgs,
}

pub(super) fn run(mut args: CompareArgs) -> Result<(), CommandError> {
    // Every scheme is built afresh, so a snapshot's own rate need not match.
    let delta = args.load.delta.take();
    let contents = args.load.load(&[args.source])?.contents;
    let keys = contents
        .index()
        .filter(|keys| keys.key_bytes() > 0)
        .ok_or("there are no keys to compare on: give a list or a full snapshot that has some")?;
    let comparison = compare(
        keys,
        contents.meta.key_type,
        delta.unwrap_or(contents.meta.delta),
        StdRng::seed_from_u64(rand::random()),
    );
    if let Some(path) = &args.plot {
        std::fs::write(path, plot::draw(&comparison)).map_err(|error| {
            format!("{} cannot be written ({error}): check the directory", path.display())
        })?;
    }
    if args.json {
        print_fields(&serde_json::json!(comparison), true)
    } else {
        print(render(&comparison).as_bytes())
    }
}

fn render(comparison: &Comparison) -> String {
    let Comparison { keys, delta, lower_bounds: bounds, family_keys, .. } = comparison;
    let heading = |names: &[&str]| names.iter().map(|&name| name.to_owned()).collect::<Vec<_>>();
    let mut schemes = vec![heading(&[
        "scheme", "bits/key", "(theory)", "build", "", "lookup", "", "probes", "", "error", "",
    ])];
    schemes.extend(comparison.schemes.iter().map(scheme_row));
    let skipped = comparison
        .schemes
        .iter()
        .filter_map(|row| Some(format!("* {}, not measured: {}.\n", row.scheme, row.reason.as_ref()?)));
    let bounds = [
        (bounds.any_error, "any scheme that errs at rate δ: 1 − h(δ)".to_owned()),
        (bounds.one_sided, "a filter with no false negatives: log₂(1/δ)".to_owned()),
        (bounds.exact, format!("an exact set: log₂ C(|U|, n) / n, with |U| = 2^{:.1}", bounds.log2_universe)),
    ];
    let mut families =
        vec![heading(&["family", "buckets", "collisions", "(if random)", "longest chain", "guarantee"])];
    families.extend(comparison.families.iter().map(|row| {
        vec![
            row.family.into(),
            row.buckets.to_string(),
            row.collisions.to_string(),
            format!("({:.0})", row.random_collisions),
            row.longest_chain.to_string(),
            row.guarantee.into(),
        ]
    }));
    format!(
        "{keys} keys, δ = {delta}. Measured figures, with the theory in brackets; probes are the worst case.\n\n{}{}\nLower bounds, in bits a key\n{}\nWhat to deploy\n  {}\n\nOne draw of each hash family, on {family_keys} keys\n{}",
        table(&schemes, &[0, 2, 4, 6, 8, 10]),
        skipped.collect::<String>(),
        table(&bounds.map(|(bits, what)| vec![format!("  {bits:.2}"), what]), &[1]),
        comparison.recommendation.join("\n  "),
        table(&families, &[0, 5]),
    )
}

fn scheme_row(SchemeRow { scheme, theory, measured, .. }: &SchemeRow) -> Vec<String> {
    let rate = |rate: f64| {
        if rate == 0.0 {
            "0".into()
        } else if rate < 1e-3 {
            format!("{rate:.1e}")
        } else {
            format!("{rate:.4}")
        }
    };
    let bits = if theory.bits_per_key < 1e7 {
        format!("{:.1}", theory.bits_per_key)
    } else {
        format!("2^{:.0}", theory.log2_bits_per_key)
    };
    let expected = [
        bits,
        theory.build.into(),
        theory.lookup.into(),
        theory.worst_probes.to_string(),
        rate(theory.error),
    ];
    let found = measured.as_ref().map_or([(); 5].map(|()| "*".into()), |found| {
        let missed = if found.false_negatives > 0 {
            format!(" and {} false negatives", found.false_negatives)
        } else {
            String::new()
        };
        [
            format!("{:.1}", found.bits_per_key),
            format!("{:.1} ms", found.build_seconds * 1e3),
            format!("{:.0} ns", found.lookup_ns),
            found.worst_probes.to_string(),
            rate(found.error) + &missed,
        ]
    });
    let pairs =
        found.into_iter().zip(expected).flat_map(|(found, expected)| [found, format!("({expected})")]);
    [(*scheme).to_owned()].into_iter().chain(pairs).collect()
}
