//! The flags that every command with a source shares, and loading one with a progress bar.

use std::ffi::OsString;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytesize::ByteSize;
use clap::builder::BoolishValueParser;

use super::bar::with_bar;
use super::credentials::{CredentialFiles, check_one_server};
use super::read_flags::ReadFlags;
use super::{CommandError, host};
use crate::bloom::Delta;
use crate::budget::Budget;
use crate::build::{
    Allowlists, Candidate, ListLimits, LoadError, Loader, SpillDir, apply_allowlists, load_sources,
};
use crate::feeds::SetConfig;
use crate::fks::MAX_KEY_BYTES;
use crate::index::Layout;
use crate::key::KeyType;
use crate::message::{Message, Setting, message};
use crate::sample::DEFAULT_SEED;
use crate::snapshot::{BuildOptions, Exceptions, ExplicitOptions};
use crate::source::{Credentials, Network, Origin, Pace, ReadOptions, Source};
use crate::sys::System;

#[derive(clap::Args)]
pub(super) struct LoadArgs {
    /// When two spellings are the same key [default: text]
    #[arg(long, env = "MEMBERD_KEY_TYPE", value_name = "TYPE", help_heading = "The set")]
    pub(super) key_type: Option<KeyType>,
    /// An allowlist, whose entries win over the list's: a path or a URL. May be repeated
    #[arg(
        long,
        env = "MEMBERD_EXCEPT",
        hide_env_values = true,
        value_name = "SOURCE",
        help_heading = "The set"
    )]
    pub(super) except: Vec<OsString>,
    /// The Bloom filter's false-positive rate, from 1e-12 to 0.5 [default: 0.01]
    #[arg(
        long,
        env = "MEMBERD_DELTA",
        value_name = "P",
        allow_negative_numbers = true,
        help_heading = "The set"
    )]
    pub(super) delta: Option<Delta>,
    /// How the keys are stored [default: table]
    #[arg(long, env = "MEMBERD_LAYOUT", value_name = "LAYOUT", help_heading = "The set")]
    pub(super) layout: Option<Layout>,
    /// Build no Bloom filter, and answer /bloom exactly
    #[arg(long, env = "MEMBERD_NO_FILTER", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = BoolishValueParser::new(), hide_possible_values = true, help_heading = "The set")]
    pub(super) no_filter: Option<bool>,
    /// Store the keys coded, in about half the memory; hashes stay plain
    #[arg(long, env = "MEMBERD_COMPRESS", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = BoolishValueParser::new(), hide_possible_values = true, help_heading = "The set")]
    pub(super) compress: Option<bool>,
    /// Record which sources hold each entry, so that lookups can name them
    #[arg(long, env = "MEMBERD_TRACK_SOURCES", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = BoolishValueParser::new(), hide_possible_values = true, help_heading = "The set")]
    pub(super) track_sources: Option<bool>,
    /// Keep only the Bloom filter, and no keys
    #[arg(long, env = "MEMBERD_APPROXIMATE_ONLY", value_parser = BoolishValueParser::new(), help_heading = "The set")]
    pub(super) approximate_only: bool,
    /// Samples combine only if they share this seed [default: 0]
    #[arg(long, env = "MEMBERD_SAMPLE_SEED", value_name = "N", help_heading = "The set")]
    pub(super) sample_seed: Option<u64>,
    #[command(flatten)]
    read: ReadFlags,
    /// Map snapshot files instead of reading them. Replace a mapped file only by rename
    #[arg(long, env = "MEMBERD_MMAP", value_parser = BoolishValueParser::new(), help_heading = "Sources")]
    pub(super) mmap: bool,
    /// How long a URL may stay silent
    #[arg(long, env = "MEMBERD_SOURCE_TIMEOUT", value_name = "DURATION", default_value = "30s", value_parser = period, help_heading = "Sources")]
    source_timeout: Duration,
    /// The fewest bytes a second that a URL must keep sending; 0 allows any rate
    #[arg(long, env = "MEMBERD_SOURCE_MIN_RATE", value_name = "SIZE", default_value = "1KiB", value_parser = rate, help_heading = "Sources")]
    source_min_rate: u64,
    /// A file with secret headers to send to SOURCE, each on a line as Name: value
    #[arg(long, env = "MEMBERD_SOURCE_HEADERS_FILE", value_name = "FILE", help_heading = "Sources")]
    source_headers_file: Option<PathBuf>,
    /// A file with a bearer token to send to SOURCE, such as another memberd's read token
    #[arg(long, env = "MEMBERD_SOURCE_TOKEN_FILE", value_name = "FILE", help_heading = "Sources")]
    source_token_file: Option<PathBuf>,
    /// Let S3 use the instance's or pod's role, which may call the cloud's metadata address
    #[arg(long, env = "MEMBERD_S3_INSTANCE_CREDENTIALS", value_parser = BoolishValueParser::new(), help_heading = "Sources")]
    s3_instance_credentials: bool,
    /// The longest key, up to 65535 bytes
    #[arg(long, env = "MEMBERD_MAX_KEY_BYTES", value_name = "SIZE", default_value = "16KiB", value_parser = key_size, help_heading = "Limits")]
    max_key_bytes: usize,
    /// The largest list, after decompression
    #[arg(long, env = "MEMBERD_MAX_LIST_BYTES", value_name = "SIZE", default_value = "16GiB", value_parser = size, help_heading = "Limits")]
    max_list_bytes: u64,
    /// Refuse a load that would take more memory than this [default: the cgroup's limit, or else the machine's memory]
    #[arg(long, env = "MEMBERD_MAX_MEMORY", value_name = "SIZE", value_parser = size, help_heading = "Limits")]
    max_memory: Option<u64>,
    /// Build on disk here what would pass --max-memory. A server also needs --mmap
    #[arg(long, env = "MEMBERD_SPILL_DIR", value_name = "DIR", help_heading = "Limits")]
    spill_dir: Option<PathBuf>,
}

impl LoadArgs {
    pub(super) fn read_options(&self) -> ReadOptions {
        self.read.0.clone()
    }

    pub(super) fn explicit_options(&self) -> ExplicitOptions {
        ExplicitOptions {
            delta: self.delta,
            key_type: self.key_type,
            compress: self.compress,
            track_sources: self.track_sources,
            layout: self.layout,
            no_filter: self.no_filter,
        }
    }

    pub(super) fn limits(&self) -> ListLimits {
        ListLimits { key_bytes: self.max_key_bytes, list_bytes: self.max_list_bytes }
    }

    pub(super) fn max_memory(&self) -> Option<u64> {
        self.max_memory.or_else(host::memory_limit)
    }

    pub(super) fn spill_dir(&self) -> Option<SpillDir> {
        self.spill_dir.as_deref().map(SpillDir::new)
    }

    pub(super) fn network(&self) -> Network {
        Network::new(
            Pace { timeout: self.source_timeout, min_rate: self.source_min_rate },
            self.s3_instance_credentials,
        )
    }

    pub(super) fn sources(&self, texts: &[OsString]) -> Result<Vec<Source>, CommandError> {
        let files = self.credential_files();
        let credentials = files.read(Path::new(""))?;
        let origins = texts.iter().map(|text| Origin::parse(text.clone(), credentials.clone()));
        let origins = origins.collect::<Result<Vec<_>, _>>()?;
        if files.given().next().is_some() {
            check_one_server(origins.iter())?;
        }
        if origins.iter().filter(|origin| matches!(origin, Origin::Stdin)).count() > 1 {
            return Err("standard input can be read only once: give - once".into());
        }
        Ok(origins.into_iter().map(Source::from).collect())
    }

    /// For lists that are loaded one by one. A token may go to both, as two replicas share theirs.
    pub(super) fn check_headers_go_to_one_server(&self, texts: [&OsString; 2]) -> Result<(), CommandError> {
        if self.source_headers_file.is_some() {
            self.sources(&texts.map(OsString::clone))?;
        }
        Ok(())
    }

    fn credential_files(&self) -> CredentialFiles {
        CredentialFiles { token: self.source_token_file.clone(), headers: self.source_headers_file.clone() }
    }

    /// They get no credentials, which are for SOURCE.
    pub(super) fn allowlists(&self) -> Result<Vec<Source>, CommandError> {
        let parse = |text: &OsString| match Origin::parse(text.clone(), Credentials::default())? {
            Origin::Stdin => Err("--except cannot read standard input: give a file or a URL".into()),
            origin => Ok(origin.into()),
        };
        self.except.iter().map(parse).collect()
    }

    /// The flags that none of these sources, nor the store, has a use for.
    pub(super) fn unused<'a>(
        &self,
        own: &'a [Source],
        others: impl Iterator<Item = &'a Source>,
        s3_store: bool,
    ) -> Vec<Message> {
        let is_s3 = |source: &Source| matches!(source.origin, Origin::S3(_));
        let mut warnings = Vec::new();
        if !own.iter().any(|source| matches!(source.origin, Origin::Http(..))) {
            let files = self.credential_files();
            warnings
                .extend(files.given().map(|setting| setting.has_no_effect("SOURCE is no http(s):// URL")));
        }
        if self.s3_instance_credentials && !s3_store && !own.iter().chain(others).any(is_s3) {
            warnings.push(Setting::S3_INSTANCE_CREDENTIALS.has_no_effect("nothing is on S3"));
        }
        warnings
    }

    /// Loads the union of `sources`, and prints its warnings.
    pub(super) fn load(&self, sources: &[OsString]) -> Result<Candidate, CommandError> {
        let mut candidate = self.load_quietly(sources)?;
        candidate.warn_unless_sampled_with(self.sample_seed.unwrap_or(DEFAULT_SEED));
        self.report_warnings(&candidate).map(|()| candidate)
    }

    pub(super) fn report_warnings(&self, candidate: &Candidate) -> Result<(), CommandError> {
        report_warnings(candidate, &self.read.0)
    }

    /// The set that these flags make of `sources`.
    pub(super) fn describe(&self, sources: &[OsString]) -> Result<SetConfig, CommandError> {
        Ok(SetConfig {
            sources: self.sources(sources)?,
            allowlists: self.allowlists()?,
            read: self.read_options(),
            configured: self.explicit_options(),
            sample_seed: self.sample_seed.unwrap_or(DEFAULT_SEED),
            approximate_only: self.approximate_only,
            ..SetConfig::default()
        })
    }

    /// Whether any flag says what a set holds, or how its list is read.
    pub(super) fn describes_a_list(&self) -> bool {
        self.explicit_options() != ExplicitOptions::default() || self.read.0 != ReadOptions::default()
    }

    pub(super) fn budget(&self) -> Arc<Budget> {
        Budget::new(self.max_memory(), host::OVERHEAD_BYTES)
    }

    /// Loads a set that will only be asked exactly, so a list gets no filter. Prints its warnings.
    pub(super) fn load_for_lookups(&self, set: &SetConfig) -> Result<Candidate, CommandError> {
        let build = BuildOptions { no_filter: true, ..set.configured.or_defaults(set.sample_seed) };
        let candidate = self.load_set(set, build)?;
        report_warnings(&candidate, &set.read).map(|()| candidate)
    }

    pub(super) fn load_quietly(&self, sources: &[OsString]) -> Result<Candidate, CommandError> {
        let set = self.describe(sources)?;
        self.load_set(
            &set,
            set.configured.or_defaults(set.sample_seed).keeping_only_filter(set.approximate_only),
        )
    }

    fn load_set(&self, set: &SetConfig, build: BuildOptions) -> Result<Candidate, CommandError> {
        let SetConfig { sources, allowlists, .. } = set;
        let network = self.network();
        let loader = Loader {
            is_for_allowlists: false,
            read: set.read.clone(),
            inherited: ReadOptions::default(),
            build,
            required: set.configured,
            platform: Arc::new(System),
            limits: self.limits(),
            mmap: self.mmap,
            spill_dir: self.spill_dir(),
            memory: self.budget(),
            progress: Arc::default(),
        };
        loader.spill_dir.as_ref().map(SpillDir::check).transpose()?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let load = load_with_allowlists(&loader, sources, allowlists, &network);
        let outcome = with_bar(&loader.progress, || runtime.block_on(load));
        let mut candidate = outcome.map_err(|error| match error {
            LoadError::Source(..) | LoadError::InSource(..) => Refusal::new(&error, None),
            _ => Refusal::new(&error, sources.first().filter(|_| sources.len() == 1)),
        })?;
        for part in candidate.parts.iter().filter(|part| part.entries == 0 && sources.len() > 1) {
            let location = &part.location;
            candidate.warnings.push(message!("the source {location} is empty: check it, or drop it"));
        }
        if self.mmap && self.spill_dir.is_none() {
            candidate.warn_unless_mapped();
        }
        if self.approximate_only && !allowlists.is_empty() && candidate.contents.list.is_some() {
            candidate.warnings.push(Exceptions::unused_by_filter());
        }
        if self.track_sources == Some(true) && (self.approximate_only || candidate.contents.list.is_none()) {
            candidate.warnings.push(Setting::TRACK_SOURCES.has_no_effect("a filter holds no keys"));
        }
        if self.no_filter == Some(true) && (self.approximate_only || candidate.contents.list.is_none()) {
            candidate.warnings.push(Setting::NO_FILTER.has_no_effect("the set is only a filter"));
        }
        candidate.warnings.extend(self.unused(sources, allowlists.iter(), false));
        Ok(candidate)
    }
}

async fn load_with_allowlists(
    loader: &Loader,
    sources: &[Source],
    allowlists: &[Source],
    network: &Network,
) -> Result<Candidate, LoadError> {
    let list = load_sources(loader, sources, network).await?;
    let Some(allowlists) = Allowlists::load(loader, allowlists, list.kind_of_list(), network).await? else {
        return Ok(list);
    };
    let mut candidate = apply_allowlists(&System, Some(allowlists), list).await?;
    // A server's own allowlists add to a built file's exceptions, and replace none of them.
    candidate.contents.exceptions.iter_mut().for_each(|exceptions| exceptions.own = None);
    Ok(candidate)
}

/// Prints the warnings of `candidate`. Under `--strict` it refuses the list instead.
fn report_warnings(candidate: &Candidate, read: &ReadOptions) -> Result<(), CommandError> {
    if read.is_strict() {
        candidate.be_strict().map_err(|error| Refusal::new(&error, None))?;
    }
    candidate.warnings.messages().iter().for_each(warn);
    Ok(())
}

pub(super) fn warn(warning: &Message) {
    let _ = writeln!(std::io::stderr(), "memberd: warning: {warning}");
}

/// Why a list was not loaded.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub(super) struct Refusal {
    message: String,
    pub(super) suggested: Vec<String>,
}

impl Refusal {
    /// `source` is for an error that does not name it.
    fn new(error: &LoadError, source: Option<&Source>) -> Self {
        let name = source.map(|source| format!("{}: ", source.origin)).unwrap_or_default();
        Self {
            message: format!("{name}{}", error.message()),
            suggested: error.suggestion().map(|suggestion| suggestion.words()).unwrap_or_default(),
        }
    }
}

pub(super) fn size(text: &str) -> Result<u64, &'static str> {
    text.parse::<ByteSize>()
        .ok()
        .map(|size| size.0)
        .filter(|&bytes| bytes > 0)
        .ok_or("give a size above 0, such as 4096, 512KiB or 2GiB")
}

fn rate(text: &str) -> Result<u64, &'static str> {
    let per_second = text.strip_suffix("/s").unwrap_or(text);
    per_second
        .parse::<ByteSize>()
        .map(|size| size.0)
        .map_err(|_| "give bytes a second, such as 500, 64KiB or 0")
}

fn key_size(text: &str) -> Result<usize, &'static str> {
    Some(size(text)? as usize)
        .filter(|&bytes| bytes <= MAX_KEY_BYTES)
        .ok_or("a table holds keys of at most 65535 bytes")
}

/// A bare number is seconds.
pub(super) fn duration(text: &str) -> Result<Duration, &'static str> {
    const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
    let parsed = text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    parsed
        .ok()
        .filter(|&time| time <= YEAR)
        .ok_or("give a duration of at most a year, such as 500ms, 30s or 5m")
}

pub(super) fn period(text: &str) -> Result<Duration, &'static str> {
    Some(duration(text)?).filter(|time| !time.is_zero()).ok_or("give a duration above 0, such as 30s")
}
