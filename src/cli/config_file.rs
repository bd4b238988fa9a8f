//! Parsing the config file.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};

use serde::de::{DeserializeOwned, IntoDeserializer};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::CommandError;
use super::credentials::CredentialFiles;
use crate::server::{Right, Rights, RoleKind};
use crate::set::SetName;
use crate::snapshot::ExplicitOptions;
use crate::source::{READ_OPTIONS, ReadOptions, ValueKind};

#[derive(Default)]
pub(super) struct ConfigFile {
    pub(super) sets: BTreeMap<SetName, SetTable>,
    pub(super) tokens: Vec<TokenTable>,
}

/// One `[tokens.NAME]`.
pub(super) struct TokenTable {
    pub(super) kind: RoleKind,
    pub(super) rights: Rights,
    pub(super) files: Vec<PathBuf>,
}

/// One `[sets.NAME]`, as it is written.
pub(super) struct SetTable {
    pub(super) sources: Vec<SourceTable>,
    pub(super) allowlists: Vec<SourceTable>,
    pub(super) credentials: CredentialFiles,
    pub(super) watch: Option<String>,
    pub(super) required: Option<bool>,
    pub(super) start_empty: Option<bool>,
    pub(super) options: ExplicitOptions,
    pub(super) approximate_only: Option<bool>,
    pub(super) sample_seed: Option<u64>,
    pub(super) read: ReadOptions,
    pub(super) allow_empty: Option<bool>,
    pub(super) max_shrink: Option<f64>,
    pub(super) max_growth: Option<f64>,
    pub(super) must_contain: Vec<String>,
    pub(super) must_not_contain: Vec<String>,
    pub(super) protect_exceptions: Option<bool>,
    pub(super) no_tombstones: Option<bool>,
    pub(super) key_header: Option<String>,
    pub(super) key_from_right: Option<i64>,
    pub(super) range_api: Option<bool>,
    pub(super) ntlm_set: Option<SetName>,
    pub(super) redis_key: Option<String>,
    pub(super) redis_prefix: Option<String>,
}

/// One of a set's sources, as it is written.
#[derive(Default)]
pub(super) struct SourceTable {
    pub(super) location: String,
    pub(super) name: Option<String>,
    pub(super) on_error: Option<OnError>,
    pub(super) max_age: Option<String>,
    pub(super) credentials: CredentialFiles,
    pub(super) read: ReadOptions,
}

/// What a rebuild does if one source fails.
#[derive(Clone, Copy, PartialEq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum OnError {
    Fail,
    Keep,
}

/// The parser's own rendering of an error quotes the line, which may hold a URL's password.
struct Mistake {
    at: Range<usize>,
    reason: String,
}

impl From<toml::de::Error> for Mistake {
    fn from(error: toml::de::Error) -> Self {
        Self { at: error.span().unwrap_or_default(), reason: error.message().to_owned() }
    }
}

pub(super) fn read(path: &Path) -> Result<ConfigFile, CommandError> {
    let text = std::fs::read_to_string(path).map_err(|error| {
        format!(
            "the config file {} cannot be read ({error}): check the path, and that it is UTF-8",
            path.display()
        )
    })?;
    parse(&text).map_err(|Mistake { at, reason }| {
        let line = text.bytes().take(at.start).filter(|&byte| byte == b'\n').count() + 1;
        format!("{}, line {line}: {reason}", path.display()).into()
    })
}

fn parse(text: &str) -> Result<ConfigFile, Mistake> {
    let mut fields = Fields::new(DeTable::parse(text)?.into_inner());
    let sets = fields.take("sets").map(table).transpose()?.unwrap_or_default();
    let tokens = fields.take("tokens").map(table).transpose()?.unwrap_or_default();
    fields.finish()?;
    let mut file = ConfigFile::default();
    for (name, set) in sets {
        let checked = SetName::try_from(name.get_ref().to_string())
            .map_err(|reason| Mistake { at: name.span(), reason: reason.into() })?;
        file.sets.insert(checked, set_table(Fields::new(table(set)?))?);
    }
    for (name, token) in tokens {
        file.tokens.push(token_table(name.get_ref(), name.span(), Fields::new(table(token)?))?);
    }
    Ok(file)
}

fn token_table(name: &str, at: Range<usize>, mut fields: Fields<'_>) -> Result<TokenTable, Mistake> {
    let files: Vec<PathBuf> = fields.parsed("files")?.unwrap_or_default();
    let mut rights = Rights::default();
    for right in Right::GRANTED {
        let Some(value) = fields.take(right.name()) else { continue };
        let at = value.span();
        rights.grant(right, &deserialize::<Vec<String>>(value)?).map_err(|reason| Mistake { at, reason })?;
    }
    fields.finish()?;
    let is_in_name = |byte: u8| byte.is_ascii_alphanumeric() || b"_-.@".contains(&byte);
    let reason = match name {
        _ if !(1..=64).contains(&name.len()) || !name.bytes().all(is_in_name) => {
            "a token's name is 1 to 64 of letters, digits, '_', '-', '.' and '@'"
        }
        "anonymous" if files.is_empty() => {
            return Ok(TokenTable { kind: RoleKind::Anonymous, rights, files });
        }
        "anonymous" => {
            "[tokens.anonymous] is for requests that have no token: drop files, or choose another name"
        }
        _ if files.is_empty() => "this table does not say where its token is: add files = [\"NAME.token\"]",
        _ => return Ok(TokenTable { kind: RoleKind::Named(name.into()), rights, files }),
    };
    Err(Mistake { at, reason: reason.into() })
}

fn table(value: Spanned<DeValue<'_>>) -> Result<DeTable<'_>, Mistake> {
    let at = value.span();
    match value.into_inner() {
        DeValue::Table(table) => Ok(table),
        _ => {
            Err(Mistake { at, reason: "this is not a table: write [sets.NAME] above a set's fields, or [tokens.NAME] above a token's".into() })
        }
    }
}

fn set_table(mut fields: Fields<'_>) -> Result<SetTable, Mistake> {
    let set = SetTable {
        sources: sources(&mut fields)?,
        allowlists: allowlists(&mut fields)?,
        credentials: credential_files(&mut fields)?,
        watch: fields.parsed("watch")?,
        required: fields.parsed("required")?,
        start_empty: fields.parsed("start_empty")?,
        options: ExplicitOptions {
            key_type: fields.parsed("key_type")?,
            delta: fields.parsed("delta")?,
            layout: fields.parsed("layout")?,
            no_filter: fields.parsed("no_filter")?,
            compress: fields.parsed("compress")?,
            track_sources: fields.parsed("track_sources")?,
        },
        approximate_only: fields.parsed("approximate_only")?,
        sample_seed: fields.parsed("sample_seed")?,
        read: read_options(&mut fields)?,
        allow_empty: fields.parsed("allow_empty")?,
        max_shrink: fields.parsed("max_shrink")?,
        max_growth: fields.parsed("max_growth")?,
        must_contain: fields.parsed("must_contain")?.unwrap_or_default(),
        must_not_contain: fields.parsed("must_not_contain")?.unwrap_or_default(),
        protect_exceptions: fields.parsed("protect_exceptions")?,
        no_tombstones: fields.parsed("no_tombstones")?,
        key_header: fields.parsed("key_header")?,
        key_from_right: fields.parsed("key_from_right")?,
        range_api: fields.parsed("range_api")?,
        ntlm_set: fields.parsed("ntlm_set")?,
        redis_key: fields.parsed("redis_key")?,
        redis_prefix: fields.parsed("redis_prefix")?,
    };
    fields.finish().map(|()| set)
}

fn sources(fields: &mut Fields<'_>) -> Result<Vec<SourceTable>, Mistake> {
    let one = fields.take("source");
    let Some(several) = fields.take("sources") else { return one.into_iter().map(located).collect() };
    let at = several.span();
    match several.into_inner() {
        _ if one.is_some() => Err(Mistake { at, reason: "there are both source and sources: keep one".into() }),
        DeValue::Array(items) if !items.is_empty() => items.into_iter().map(source_table).collect(),
        _ => Err(Mistake { at, reason: "sources is an array of one or more locations or tables, as in [\"a.txt\", { source = \"b.csv\", column = 1 }]".into() }),
    }
}

/// One location or table, or an array of them.
fn allowlists(fields: &mut Fields<'_>) -> Result<Vec<SourceTable>, Mistake> {
    let Some(value) = fields.take("except") else { return Ok(Vec::new()) };
    match value.get_ref() {
        DeValue::Array(items) => items.iter().cloned().map(source_table).collect(),
        _ => Ok(vec![source_table(value)?]),
    }
}

fn located(value: Spanned<DeValue<'_>>) -> Result<SourceTable, Mistake> {
    Ok(SourceTable { location: deserialize(value)?, ..SourceTable::default() })
}

fn source_table(value: Spanned<DeValue<'_>>) -> Result<SourceTable, Mistake> {
    if !matches!(value.get_ref(), DeValue::Table(_)) {
        return located(value);
    }
    let at = value.span();
    let mut fields = Fields::new(table(value)?);
    // `/stats` calls it the location.
    let location = fields.take("source").or_else(|| fields.take("location"));
    let (name, on_error, max_age) =
        (fields.parsed("name")?, fields.parsed("on_error")?, fields.parsed("max_age")?);
    let credentials = credential_files(&mut fields)?;
    let read = read_options(&mut fields)?;
    fields.finish()?;
    let location = location.ok_or(Mistake {
        at,
        reason: "this table does not say where its list is: add source = \"…\"".into(),
    })?;
    Ok(SourceTable { name, on_error, max_age, credentials, read, ..located(location)? })
}

fn credential_files(fields: &mut Fields<'_>) -> Result<CredentialFiles, Mistake> {
    Ok(CredentialFiles {
        token: fields.parsed("source_token_file")?,
        headers: fields.parsed("source_headers_file")?,
    })
}

fn read_options(fields: &mut Fields<'_>) -> Result<ReadOptions, Mistake> {
    let mut options = ReadOptions::default();
    for option in READ_OPTIONS {
        let name = option.setting.name;
        let Some(value) = fields.take(name) else { continue };
        let at = value.span();
        let texts = match (option.kind, value.get_ref()) {
            (ValueKind::Switch, _) => vec![deserialize::<bool>(value)?.to_string()],
            (ValueKind::Repeated, DeValue::Array(_)) => deserialize(value)?,
            (_, DeValue::Integer(_)) => vec![deserialize::<i64>(value)?.to_string()],
            _ => vec![deserialize(value)?],
        };
        (texts.iter().try_for_each(|text| (option.set)(&mut options, text)))
            .map_err(|remedy| Mistake { at, reason: format!("{name} is not valid: {remedy}") })?;
    }
    Ok(options)
}

fn deserialize<T: DeserializeOwned>(value: Spanned<DeValue<'_>>) -> Result<T, Mistake> {
    let at = value.span();
    T::deserialize(value.into_deserializer()).map_err(|error| {
        // A string in the wrong place may be a key, or a URL with its password.
        let expected =
            error.message().strip_prefix("invalid type: string").and_then(|rest| rest.rsplit_once(", "));
        let reason =
            expected.map_or(error.message().to_owned(), |(_, wanted)| format!("found a string, {wanted}"));
        Mistake { at, reason }
    })
}

/// The fields of a table that have not been taken yet.
struct Fields<'a> {
    table: DeTable<'a>,
    known: Vec<&'static str>,
}

impl<'a> Fields<'a> {
    fn new(table: DeTable<'a>) -> Self {
        Self { table, known: Vec::new() }
    }

    fn take(&mut self, name: &'static str) -> Option<Spanned<DeValue<'a>>> {
        self.known.push(name);
        self.table.remove(name)
    }

    fn parsed<T: DeserializeOwned>(&mut self, name: &'static str) -> Result<Option<T>, Mistake> {
        self.take(name).map(deserialize).transpose()
    }

    /// Refuses whatever is left.
    fn finish(self) -> Result<(), Mistake> {
        let Some(name) = self.table.keys().next() else { return Ok(()) };
        let reason =
            format!("unknown field `{}`: the fields here are {}", name.get_ref(), self.known.join(", "));
        Err(Mistake { at: name.span(), reason })
    }
}
