//! `memberd inspect`: how a source is read, and what would read it better.

use std::io::Write;

use serde_json::{Value, json};

use super::CommandError;
use super::load::Refusal;
use super::offline::{InputArgs, describe, describe_sample};
use super::output::{print, print_fields};
use crate::build::Candidate;
use crate::runs::KeyRuns;
use crate::snapshot::Contents;
use crate::source::FIRST_KEYS;

pub(super) fn run(args: &InputArgs) -> Result<(), CommandError> {
    match report(args) {
        Ok(report) if args.json => print_fields(&report, true),
        Ok(report) => {
            print_fields(&report, false)?;
            let mut text = Vec::new();
            for source in report["sources"].as_array().into_iter().flatten() {
                writeln!(text, "source: {} entries in {}", source["entries"], source["location"])?;
            }
            // Quoted, so that a stray space or a control character shows.
            for key in report["first_keys"].as_array().into_iter().flatten().filter_map(Value::as_str) {
                writeln!(text, "key: {key:?}")?;
            }
            let suggested: Vec<_> =
                report["suggested"].as_array().into_iter().flatten().filter_map(Value::as_str).collect();
            // Any other suggestion has been printed with its warning.
            if let ["--key-type", key_type] = suggested[..] {
                writeln!(text, "suggested: --key-type {key_type}")?;
            }
            print(&text)
        }
        Err(error) if args.json => {
            let suggested = error.downcast_ref().map_or(&[][..], |refusal: &Refusal| &refusal.suggested);
            print_fields(&json!({ "error": error.to_string(), "suggested": suggested }), true).and(Err(error))
        }
        Err(error) => Err(error),
    }
}

/// `inspect --json` prints an object even if its arguments are wrong.
pub(super) fn report_usage(error: &clap::Error) {
    let words: Vec<_> = std::env::args_os().skip(1).collect();
    if error.use_stderr()
        && words.first().is_some_and(|word| word == "inspect")
        && words.contains(&"--json".into())
    {
        let text = error.to_string();
        let reason = text.trim_start_matches("error: ").split("\n\n").next();
        let _ = print_fields(&json!({ "error": reason, "suggested": [] }), true);
    }
}

fn report(args: &InputArgs) -> Result<Value, CommandError> {
    let candidate = args.load.load(&args.sources)?;
    let first_keys = first_keys(&candidate);
    let suggested = candidate.report.as_ref().map(|report| report.suggestion.words()).unwrap_or_default();
    let sources = candidate.parts.iter().map(|part| {
        let report = part.report.as_ref();
        json!({
            "location": part.location,
            "entries": part.entries,
            "format": report.map(|report| report.format),
            "suggested": report.map(|report| report.suggestion.words()).unwrap_or_default(),
        })
    });
    let sources: Vec<_> = sources.collect();
    let mut report = match candidate.contents {
        Contents { meta, list: None, filter: None, sample: Some(sample), .. } => {
            describe_sample(meta, &sample)
        }
        _ => describe(candidate, &args.load)?.1,
    };
    report["first_keys"] = json!(first_keys);
    report["suggested"] = json!(suggested);
    if sources.len() > 1 {
        report["sources"] = json!(sources);
    }
    Ok(report)
}

/// A snapshot does not keep its list's order, so any keys will do.
fn first_keys(Candidate { report, contents, .. }: &Candidate) -> Vec<String> {
    let stored = contents.index().and_then(|table| table.runs().next()).unwrap_or_default();
    let stored = stored.iter().take(FIRST_KEYS).map(|key| contents.meta.key_type.spell(key));
    report.as_ref().map_or_else(|| stored.collect(), |report| report.first_keys.clone())
}
