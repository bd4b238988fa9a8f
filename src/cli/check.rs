//! `memberd check`: the server's lookups, offline.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read, Write};

use super::CommandError;
use super::load::LoadArgs;
use crate::set::{Choice, Method, Query};
use crate::snapshot::Snapshot;

#[derive(clap::Args)]
#[command(
    after_help = "Prints yes, no, maybe or null, a tab, and the key. Exits 0 if any key was found, 1 if none was, and 2 on an error.

Examples:
  memberd check blocked.txt spam.example ham.example
  memberd check http://origin:8080/filter < domains.txt"
)]
pub(super) struct CheckArgs {
    /// A key list, snapshot or filter file: a path, -, or an http(s):// or s3:// URL
    source: OsString,
    /// The keys to look up [default: the lines of standard input]
    #[arg(value_name = "KEY")]
    keys: Vec<String>,
    /// Print a JSON object for each key
    #[arg(long)]
    json: bool,
    /// Also print the entry that matched or the exception that decided, the value, and the sources
    #[arg(long)]
    explain: bool,
    /// Count only these sources, which are separated by commas
    #[arg(long, value_name = "NAMES")]
    sources: Option<String>,
    /// What to do with a key that is not valid for the set
    #[arg(long, value_name = "ACTION", default_value = "error")]
    invalid: OnInvalid,
    #[command(flatten)]
    load: LoadArgs,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum OnInvalid {
    /// Stop, with an error
    Error,
    /// Answer null, and go on
    Null,
}

/// Whether any key was found.
pub(super) fn run(args: CheckArgs) -> Result<bool, CommandError> {
    if args.source == "-" && args.keys.is_empty() {
        return Err("standard input cannot be both the list and the keys: give the keys as arguments".into());
    }
    let snapshot = Snapshot::try_from(args.load.load(&[args.source])?.contents)?;
    let method =
        if snapshot.list.is_some() && !args.load.approximate_only { Method::Exact } else { Method::Bloom };
    let choice = args.sources.map(|names| Choice::new(&snapshot, &names)).transpose();
    let choice = choice.map_err(|error| error.message().to_string())?;
    let query = Query::of_list(&snapshot, method, args.load.limits().key_bytes).choosing(choice.as_ref());
    let mut printer = Printer {
        query,
        json: args.json,
        explain: args.explain,
        on_invalid: args.invalid,
        out: io::BufWriter::new(io::stdout().lock()),
        any: false,
        count: 0,
    };
    let answered = if args.keys.is_empty() {
        printer.answer_input()
    } else {
        args.keys.iter().try_for_each(|key| printer.answer(key))
    };
    match answered.and(printer.out.flush().map_err(CommandError::from)) {
        Err(error) if error.downcast_ref().map(io::Error::kind) != Some(io::ErrorKind::BrokenPipe) => {
            Err(error)
        }
        _ => Ok(printer.any),
    }
}

struct Printer<'a> {
    query: Query<'a>,
    json: bool,
    explain: bool,
    on_invalid: OnInvalid,
    out: io::BufWriter<io::StdoutLock<'static>>,
    any: bool,
    count: u64,
}

impl Printer<'_> {
    fn answer_input(&mut self) -> Result<(), CommandError> {
        let (mut input, mut line) = (BufReader::with_capacity(1 << 16, io::stdin()), Vec::new());
        // Past the limit and a line end, the lookup refuses whatever was read.
        let limit = self.query.max_key_bytes as u64 + 8;
        loop {
            // Someone may be waiting for these answers before sending more.
            if input.buffer().is_empty() {
                self.out.flush()?;
            }
            line.clear();
            if input.by_ref().take(limit).read_until(b'\n', &mut line)? == 0 {
                return Ok(());
            }
            let is_cut = line.len() as u64 == limit && !line.ends_with(b"\n");
            let (Ok(text), false) = (str::from_utf8(&line), is_cut) else {
                self.count += 1;
                let reason = match is_cut {
                    true => "is too long: give a key a line, or raise --max-key-bytes",
                    false => "is not UTF-8: convert the input to UTF-8",
                };
                self.refuse(
                    String::from_utf8_lossy(&line).trim_end(),
                    format!("key {} {reason}", self.count),
                )?;
                if is_cut {
                    input.skip_until(b'\n')?;
                }
                continue;
            };
            let text = text.strip_prefix('\u{feff}').filter(|_| self.count == 0).unwrap_or(text);
            let text = text.strip_suffix('\n').unwrap_or(text);
            self.answer(text.strip_suffix('\r').unwrap_or(text))?;
        }
    }

    /// What is printed for a key that is found, and the field that holds an answer in JSON.
    fn words(&self) -> (&'static str, &'static str) {
        if self.query.method == Method::Exact { ("yes", "member") } else { ("maybe", "maybe") }
    }

    fn refuse(&mut self, key: &str, reason: String) -> Result<(), CommandError> {
        match self.on_invalid {
            OnInvalid::Error => {
                return Err(format!("{reason}. With --invalid null the other keys are answered").into());
            }
            OnInvalid::Null if self.json => {
                writeln!(self.out, "{}", serde_json::json!({ "key": key, self.words().1: null }))?
            }
            OnInvalid::Null => writeln!(self.out, "null\t{key}")?,
        }
        Ok(())
    }

    fn answer(&mut self, key: &str) -> Result<(), CommandError> {
        self.count += 1;
        let answer = match self.query.one(key) {
            Ok(answer) => answer,
            Err(error) => return self.refuse(key, format!("key {}: {}", self.count, error.message())),
        };
        let found = answer.found;
        let (reason, details) = if self.explain { (answer.reason(), answer.details()) } else { (None, None) };
        self.any |= found;
        let (word, field) = self.words();
        if self.json {
            let mut object = serde_json::json!({ "key": key, field: found });
            if let Some((field, entry)) = reason {
                object[field] = entry.into();
            }
            for (field, value) in serde_json::json!(details).as_object().into_iter().flatten() {
                object[field] = value.clone();
            }
            writeln!(self.out, "{object}")?;
        } else {
            let reason = reason.map(|(field, entry)| format!("\t{field} {entry}")).unwrap_or_default();
            let details = details.map(|details| details.to_string()).unwrap_or_default();
            writeln!(self.out, "{}\t{key}{reason}{details}", if found { word } else { "no" })?;
        }
        Ok(())
    }
}
