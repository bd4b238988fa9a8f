//! memberd and its peers, on the same keys in one run. docs/reference/performance.md gives the method.
//!
//! Every contender's answers are checked before it is timed. Timings alternate between contenders,
//! and each figure is a median.

mod baseline;
mod batches;
mod breaches;
mod compression;
mod disk;
mod edits;
mod keys;
mod labels;
mod load;
mod many_sets;
mod matching;
mod peer;
mod protocol;
mod ptr_set;
mod ranges;
mod report;
mod scale;
mod servers;
mod service;
mod slow_store;
mod sorted;
mod structures;

use std::path::PathBuf;

use clap::Parser;

use keys::Workload;
use report::{Report, with_steal};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Part {
    /// Tables and filters in this process
    Structures,
    /// Networks and subdomains in this process
    Matching,
    /// The server beside the peer and nginx; needs nginx and wrk
    Service,
    /// Batches from one client that waits, and from eight, beside the peer; needs python3
    Batches,
    /// Compressed keys beside plain ones, fst and the peer
    Compression,
    /// The sorted layout beside the bound, the table and roaring; needs about 8 GiB
    Sorted,
    /// Sets with sources or values beside plain ones, and beside the peer's hash
    Labels,
    /// Edits beside the peer, and on a slow store; needs wrk
    Edits,
    /// The Redis port beside the peer
    Protocol,
    /// Lookups, edits, loads and restarts beside the build that --baseline names; needs wrk
    Baseline,
    /// A tenth and ten times the keys, and keys that total over 4 GiB; needs about 12 GiB
    Scale,
    /// A hundred times the keys, built on disk in 4 GiB; only if named, and needs 50 GB in TMPDIR
    Disk,
    /// Two hundred times the keys with counts, as ranges beside nginx; only if named, and needs 50 GB in TMPDIR
    Ranges,
}

#[derive(Parser)]
struct Options {
    /// The parts to run [default: all but disk and ranges]
    parts: Vec<Part>,
    /// The size of the generated workloads; the targets are for the default
    #[arg(long, default_value = "10000000")]
    keys: u64,
    /// How many times each figure is measured
    #[arg(long, default_value = "5")]
    rounds: usize,
    /// The length of each load test
    #[arg(long, default_value = "3")]
    seconds: u64,
    /// Only the workload with this name
    #[arg(long, value_parser = ["emails", "sha1", "words"])]
    workload: Option<String>,
    /// Only this measurement of the part edits, sorted or baseline
    #[arg(long, value_parser = ["directory", "slow-store", "lookups", "access", "tokens", "sets", "loads", "ids"])]
    only: Option<String>,
    /// The server to compare with; its client, such as valkey-cli or redis-cli, must be beside it
    #[arg(long, value_name = "PROGRAM", default_value = "valkey-server")]
    peer: PathBuf,
    /// An earlier memberd, for the baseline part, which is left out without one
    #[arg(long, value_name = "BINARY", required_if_eq("parts", "baseline"))]
    baseline: Option<String>,
    /// Real domains, one a line, for the compression part
    #[arg(long, value_name = "FILE")]
    domains: Option<PathBuf>,
    /// Draw the main ratios to the peer
    #[arg(long, value_name = "FILE.svg")]
    chart: Option<PathBuf>,
    /// Passed by cargo
    #[arg(long, hide = true)]
    bench: bool,
}

impl Options {
    fn wants(&self, measurement: &str) -> bool {
        self.only.as_ref().is_none_or(|only| only == measurement)
    }
}

fn main() {
    let options = Options::parse();
    peer::choose(&options.peer);
    let wanted = |part| options.parts.is_empty() || options.parts.contains(&part);
    let mut report = Report::default();
    let names = ["emails", "sha1", "words"]
        .into_iter()
        .filter(|name| options.workload.as_ref().is_none_or(|only| only == name));
    for name in names.filter(|_| wanted(Part::Structures) || wanted(Part::Service)) {
        let workload = Workload::new(name, options.keys);
        report.show_targets(name != "words");
        if wanted(Part::Structures) {
            with_steal(|| structures::run(&workload, &options, &mut report));
        }
        if wanted(Part::Service) {
            with_steal(|| service::run(&workload, &options, &mut report));
        }
    }
    report.show_targets(true);
    if wanted(Part::Batches) {
        with_steal(|| batches::run(&options, &mut report));
    }
    if wanted(Part::Compression) {
        with_steal(|| compression::run(&options, &mut report));
    }
    if wanted(Part::Sorted) {
        with_steal(|| sorted::run(&options, &mut report));
    }
    if wanted(Part::Labels) {
        with_steal(|| labels::run(&options, &mut report));
    }
    if wanted(Part::Matching) {
        with_steal(|| matching::run(&options, &mut report));
    }
    if wanted(Part::Edits) {
        with_steal(|| {
            edits::run(&options, &mut report);
            report.print_notes();
        });
    }
    if wanted(Part::Protocol) {
        with_steal(|| protocol::run(&options, &mut report));
    }
    if let Some(binary) = options.baseline.as_ref().filter(|_| wanted(Part::Baseline)) {
        with_steal(|| baseline::run(binary, &options, &mut report));
    }
    if wanted(Part::Scale) {
        with_steal(|| scale::run(&options));
    }
    if options.parts.contains(&Part::Disk) {
        with_steal(|| disk::run(&options, &mut report));
    }
    if options.parts.contains(&Part::Ranges) {
        with_steal(|| ranges::run(&options, &mut report));
    }
    if let Some(path) = &options.chart {
        std::fs::write(path, report.chart()).expect("the chart's directory is writable");
    }
}
