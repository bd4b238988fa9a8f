//! The flags of `memberd scan`, and opening the sets that they name.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use url::Url;

use super::bar::with_bar;
use super::load::{LoadArgs, warn};
use super::output::print;
use super::{CommandError, config, config_file};
use crate::feeds::{Rebuild, SetConfig};
use crate::key::{KeyType, has_known_ending};
use crate::library::Set;
use crate::message::{Setting, message};
use crate::scan::{
    self, AskedSet, Field, Input, InputFormat, OnUnchecked, Output, Picks, Plan, Probe, Separator, Server,
};
use crate::server::{check_token, read_token};
use crate::set::SetName;
use crate::snapshot::Snapshot;
use crate::source::{Delimiter, OptionValue, ReadOptions};

#[derive(clap::Args)]
// A scan has no use for a filter or a sample.
#[command(mut_args(|flag| match flag.get_id().as_str() {
    "delta" | "no_filter" | "approximate_only" | "sample_seed" => flag.hide(true),
    _ => flag,
}))]
#[command(
    override_usage = "memberd scan [OPTIONS] SOURCE [FILE]...
       memberd scan [OPTIONS] --server URL [FILE]...
       memberd scan [OPTIONS] --config FILE [FILE]...",
    after_help = "Exits 0 if it printed a record, 1 if it printed none, and 2 on an error.

Examples:
  memberd scan bad.snapshot access.log
  memberd scan suppressed.txt --key-type email mailing.csv --field email --invert > clean.csv
  memberd scan --server http://localhost:8080 dns.jsonl --field client=networks --field query=domains --explain"
)]
pub(super) struct ScanArgs {
    /// The list or snapshot, unless --server or --config is given. Then the files to scan [default: standard input]
    #[arg(value_name = "SOURCE|FILE")]
    operands: Vec<OsString>,
    /// The column or JSON field that holds a key, and the set to ask about it. May be repeated [default: keys anywhere in each line]
    #[arg(short, long, value_name = "NAME[=SET]")]
    field: Vec<String>,
    /// Print the records that do not match
    #[arg(short = 'v', long)]
    invert: bool,
    /// Print every record, for --explain to mark the matches
    #[arg(long, requires = "explain", conflicts_with = "invert")]
    all: bool,
    /// Print only the number of records
    #[arg(short, long, conflicts_with = "explain")]
    count: bool,
    /// Add each match's key, entry, sources and value to its record
    #[arg(long)]
    explain: bool,
    /// What to do with a record whose key is missing or invalid [default: error with --invert, keep with --all, or else drop]
    #[arg(long, value_name = "ACTION")]
    invalid: Option<OnUnchecked>,
    /// The format of the files [default: detected]
    #[arg(long, value_name = "FORMAT", requires = "field")]
    input_format: Option<InputFormat>,
    /// The delimiter of the files: one character, "tab", "space" for runs of white space, or "none" if each line is one key [default: detected]
    #[arg(long, value_name = "CHAR", requires = "field", value_parser = separator)]
    input_delimiter: Option<Separator>,
    /// Whether a cell of the files may be in quotes [default: true]
    #[arg(long, value_name = "BOOL", requires = "field", num_args = 0..=1, require_equals = true, default_missing_value = "true", hide_possible_values = true)]
    input_quotes: Option<bool>,
    /// The files start with a header, although each --field is a position
    #[arg(long, requires = "field")]
    input_header: bool,
    /// Ask this server, which also knows the edits
    #[arg(long, value_name = "URL", value_parser = server_url, conflicts_with_all = ["config", "list_only"], help_heading = "Where the sets are")]
    server: Option<Url>,
    /// A file with the token for the server [default: the variable MEMBERD_TOKEN]
    #[arg(long, value_name = "FILE", requires = "server", help_heading = "Where the sets are")]
    token_file: Option<PathBuf>,
    /// Have the server catch up to this generation first, or to "latest"
    #[arg(long, value_name = "N", requires = "server", help_heading = "Where the sets are")]
    min_generation: Option<String>,
    /// Load the sets from the sources in this config file
    #[arg(long, value_name = "FILE", help_heading = "Where the sets are")]
    config: Option<PathBuf>,
    /// Accept that the config file's sets come without their edits
    #[arg(long, help_heading = "Where the sets are")]
    list_only: bool,
    /// The set to ask, for whole lines and for a field that names none. May be repeated [default: default]
    #[arg(long, value_name = "NAME", value_parser = set_name, help_heading = "Where the sets are")]
    set: Vec<SetName>,
    /// Scan even if a set has no keys
    #[arg(long, help_heading = "Where the sets are")]
    allow_empty: bool,
    #[command(flatten)]
    load: LoadArgs,
}

type Sets = BTreeMap<SetName, AskedSet>;

/// Whether any record was picked.
pub(super) fn run(mut args: ScanArgs) -> Result<bool, CommandError> {
    let source = match (&args.server, &args.config) {
        (None, None) if args.operands.is_empty() => {
            return Err("there is no set to ask: give a list or a snapshot, or --server, or --config".into());
        }
        (None, None) => Some(args.operands.remove(0)),
        _ => None,
    };
    if args.operands.is_empty() {
        args.operands.push("-".into());
    }
    let inputs = args.operands.iter().map(|path| Input::new(path.into())).collect::<Result<Vec<_>, _>>()?;
    if source.as_ref().is_some_and(|source| source == "-") && inputs.iter().any(Input::is_stdin) {
        return Err(
            "standard input cannot be both the list and the file to scan: give one of them as a path".into(),
        );
    }
    let plan = Arc::new(plan(&args, source)?);
    let (progress, mut out) = (Arc::default(), io::stdout().lock());
    let scan = || scan::run(&plan, inputs, args.load.budget(), &progress, &mut out);
    // A bar would be drawn over the records.
    let tally = if io::stdout().is_terminal() && !args.count { scan() } else { with_bar(&progress, scan) }?;
    if args.count {
        print(format!("{}\n", tally.picked).as_bytes())?;
    }
    tally.warnings(&plan).for_each(|warning| warn(&warning.into()));
    Ok(tally.picked > 0)
}

fn plan(args: &ScanArgs, source: Option<OsString>) -> Result<Plan, CommandError> {
    let (picks, on_unchecked) = match args {
        ScanArgs { invert: true, .. } => (Picks::Others, OnUnchecked::Error),
        ScanArgs { all: true, .. } => (Picks::All, OnUnchecked::Keep),
        _ => (Picks::Matches, OnUnchecked::Drop),
    };
    let output = match args {
        ScanArgs { count: true, .. } => Output::Nothing,
        ScanArgs { explain: true, .. } => Output::ExplainedRecords,
        _ => Output::Records,
    };
    let places = places(args)?;
    let names = places.iter().map(|(_, name)| name).collect();
    let sets = match (&args.server, &args.config) {
        (Some(url), _) => open_on_server(args, url, names)?,
        (_, Some(path)) => load_configured(args, path, names)?,
        _ => load_source(args, source.as_slice(), names)?,
    };
    let probe = |(field, set_name): (Option<Field>, SetName)| {
        let set = sets[&set_name].clone();
        if field.is_none() && set.key_type().is_text() {
            return Err(format!(
                "keys of the type {} cannot be told from the text around them: give the set a key type such as ip, domain or email, or give --field. For one key on each line, give --field 1 --input-delimiter none",
                set.key_type()
            ));
        }
        Ok(Probe { field, set_name, set })
    };
    Ok(Plan {
        probes: places.into_iter().map(probe).collect::<Result<_, _>>()?,
        format: args.input_format,
        separator: args.input_delimiter,
        has_quotes: args.input_quotes,
        has_header: args.input_header,
        picks,
        on_unchecked: args.invalid.unwrap_or(on_unchecked),
        output,
    })
}

/// Where to look for keys, and the set to ask about each place.
fn places(args: &ScanArgs) -> Result<Vec<(Option<Field>, SetName)>, CommandError> {
    let usual_sets = if args.set.is_empty() { &[SetName::default()][..] } else { &args.set };
    let mut places = Vec::new();
    if args.field.is_empty() {
        places.extend(usual_sets.iter().map(|name| (None, name.clone())));
    }
    for text in &args.field {
        let mistake = |reason| format!("--field {text}: {reason}");
        let (name, sets) = match text.rsplit_once('=') {
            Some((name, set)) => (name, vec![set_name(set).map_err(|rule| mistake(rule.to_owned()))?]),
            None => (text.as_str(), usual_sets.to_vec()),
        };
        let field = Field::parse(name).map_err(mistake)?;
        places.extend(sets.into_iter().map(|set| (Some(field.clone()), set)));
    }
    Ok(places)
}

fn open_on_server(args: &ScanArgs, url: &Url, names: BTreeSet<&SetName>) -> Result<Sets, CommandError> {
    if !args.load.except.is_empty() {
        return Err("--except cannot add to a server's set: drop it, or give it to the server".into());
    }
    if args.load.describes_a_list() {
        warn(
            &"the options of a set and of its list have no effect, as the server has its own: drop them"
                .into(),
        );
    }
    let token = match (&args.token_file, std::env::var_os("MEMBERD_TOKEN")) {
        (Some(file), _) => Some(read_token(file)?),
        (None, Some(token)) => Some(check_token(&token.to_string_lossy(), "MEMBERD_TOKEN")?),
        (None, None) => None,
    };
    let server = Server::new(url.clone(), token, args.min_generation.clone())?;
    let open = |name: &SetName| {
        match server.set(name)? {
        (_, true) if args.invert && !args.allow_empty => {
            Err(format!("the set {name} is empty, so --invert would pass every record: check the server; if that is meant, use --allow-empty").into())
        }
        (set, _) => Ok((name.clone(), set)),
    }
    };
    names.into_iter().map(open).collect()
}

fn load_configured(args: &ScanArgs, path: &Path, names: BTreeSet<&SetName>) -> Result<Sets, CommandError> {
    match (args.list_only, args.invert) {
        (true, _) => {}
        (false, true) => return Err("a config file has no edits, so --invert could pass a key that has been added: give --server, or --list-only if the lists alone will do".into()),
        (false, false) => warn(&"a config file has no edits, so only the lists are asked: give --server, or --list-only if that is meant".into()),
    }
    let mut tables = config_file::read(path)?.sets;
    let known = tables.keys().map(SetName::as_str).collect::<Vec<_>>().join(", ");
    let mut fallback = args.load.describe(&[])?;
    if !fallback.allowlists.is_empty() || fallback.read != ReadOptions::default() {
        return Err(
            "--except and the options for reading a list are for a SOURCE: give them in the config file"
                .into(),
        );
    }
    fallback.guards.allow_empty = args.allow_empty;
    let load_named = |name: &SetName| -> Result<_, CommandError> {
        let table = tables.remove(name).ok_or_else(|| {
            format!(
                "{} has no set {name}: give one of its sets ({known}) in --set, or in --field NAME=SET",
                path.display()
            )
        })?;
        let set = config::resolve(table, &fallback, None, path).and_then(|config| {
            match config.sources.is_empty() {
                true => Err("it has no source, so only a server knows its keys: give --server".into()),
                false => load(args, &config),
            }
        });
        Ok((name.clone(), set.map_err(|error| format!("{}: the set {name}: {error}", path.display()))?))
    };
    names.into_iter().map(load_named).collect()
}

fn load_source(
    args: &ScanArgs,
    source: &[OsString],
    names: BTreeSet<&SetName>,
) -> Result<Sets, CommandError> {
    if let Some(name) = names.iter().find(|name| name.as_str() != SetName::DEFAULT) {
        return Err(format!(
            "there is no set {name}, as a SOURCE is the only set: drop the name, or give --server or --config"
        )
        .into());
    }
    let mut config = args.load.describe(source)?;
    config.guards.allow_empty = args.allow_empty;
    Ok([(SetName::default(), load(args, &config)?)].into())
}

/// A list that a server would refuse is refused here too: an empty one would let every record through.
fn load(args: &ScanArgs, config: &SetConfig) -> Result<AskedSet, CommandError> {
    let only_a_filter = "a filter holds no keys, and a scan needs exact answers: give a list or a snapshot";
    if config.approximate_only {
        return Err(only_a_filter.into());
    }
    let candidate = args.load.load_for_lookups(config)?;
    if let (None, Some(report)) = (config.configured.key_type, &candidate.report)
        && candidate.contents.meta.key_type == KeyType::Text
        && let Some(likely) = likely_key_type(&report.first_keys)
    {
        let warning = message!(
            "the list is read as text, so a key matches only in the very same spelling: give {}, or {} if that is meant",
            Setting::KEY_TYPE.set_to(likely),
            Setting::KEY_TYPE.set_to("text")
        );
        warn(&warning.spell(config.edge).into());
    }
    let snapshot = Snapshot::try_from(candidate.contents)?;
    if snapshot.meta.keys == 0 && !config.guards.allow_empty {
        return Err("the list is empty: check its source; if it is meant to be, use --allow-empty".into());
    }
    config
        .guards
        .check_content(&snapshot, &Rebuild::default())
        .map_err(|refusal| refusal.spell(config.edge))?;
    Ok(AskedSet::Loaded(Set::of_snapshot(snapshot).map_err(|_| only_a_filter)?.into()))
}

/// The name of a key type that all of `keys` are entries of.
fn likely_key_type(keys: &[String]) -> Option<&'static str> {
    let types = [(KeyType::Ip, "ip"), (KeyType::Email, "email"), (KeyType::Domain, "domain")];
    let is_entry = |key_type: KeyType, key: &str| {
        key_type.entries(key, &mut Vec::new()).is_ok() && (key_type == KeyType::Ip || has_known_ending(key))
    };
    let fits = |key_type| !keys.is_empty() && keys.iter().all(|key| is_entry(key_type, key));
    types.into_iter().find_map(|(key_type, name)| fits(key_type).then_some(name))
}

fn set_name(text: &str) -> Result<SetName, &'static str> {
    text.to_owned().try_into()
}

fn separator(text: &str) -> Result<Separator, String> {
    if text == "none" {
        return Ok(Separator::Nothing);
    }
    Ok(match Delimiter::parse(text)? {
        Delimiter::Byte(byte) => Separator::Byte(byte),
        Delimiter::Space => Separator::Spaces,
    })
}

fn server_url(text: &str) -> Result<Url, &'static str> {
    let is_usable = |url: &Url| matches!(url.scheme(), "http" | "https") && url.query().is_none();
    Url::parse(text)
        .ok()
        .filter(is_usable)
        .ok_or("give an http:// or https:// URL, such as http://localhost:8080")
}
