//! The reading options. Each is declared here, once, and the flags, the config file and the query
//! parameters are all made from [`READ_OPTIONS`].

use super::condition::Condition;
use super::json_path::JsonPath;
use super::values::{Delimiter, Encoding, OptionValue, Pattern, Prefix, ValueKind};
use super::{Format, Hints, Report, Source, Widest};
use crate::key::KeyType;
use crate::message::{Message, Scope, Setting, message};

/// One option, as the flags, the config file and the query parameters see it.
pub(crate) struct ReadOption {
    pub(crate) setting: Setting,
    pub(crate) help: &'static str,
    /// What stands for the value in `--help`.
    pub(crate) placeholder: &'static str,
    pub(crate) kind: ValueKind,
    /// The formats that the option affects. `None` means every format.
    formats: Option<&'static [Format]>,
    pub(super) is_given: fn(&ReadOptions) -> bool,
    is_set: fn(&ReadOptions) -> bool,
    /// Parses the text into the option's field.
    pub(crate) set: fn(&mut ReadOptions, &str) -> Result<(), String>,
}

macro_rules! read_options {
    ($(#[doc = $help:literal] $setting:ident = $field:ident: $value:ty, $placeholder:literal, $formats:expr;)*) => {
        /// How to read a list. An option that is `None` is unset, and gives way to a value from elsewhere.
        #[derive(Clone, Debug, Default, PartialEq)]
        pub(crate) struct ReadOptions {
            $(pub(crate) $field: Option<$value>,)*
        }

        $(pub(crate) const $setting: Setting = Setting::new(name_of(stringify!($field)), Scope::List);)*

        pub(crate) const READ_OPTIONS: &[ReadOption] = &[$(ReadOption {
            setting: $setting,
            help: $help.trim_ascii(),
            placeholder: $placeholder,
            kind: <$value>::KIND,
            formats: $formats,
            is_given: |options| options.$field.is_some(),
            is_set: |options| options.$field.as_ref().is_some_and(OptionValue::has_effect),
            set: |options, text| <$value as OptionValue>::after(options.$field.take(), text).map(|value| options.$field = Some(value)),
        },)*];

        impl ReadOptions {
            /// These options, with the unset ones taken from `fallback`.
            pub(crate) fn or(self, fallback: Self) -> Self {
                Self { $($field: self.$field.or(fallback.$field),)* }
            }
        }
    };
}

/// A field's name, without the `r#` that a keyword needs.
const fn name_of(field: &str) -> &str {
    if matches!(field.as_bytes(), [b'r', b'#', ..]) { field.split_at(2).1 } else { field }
}

/// The formats whose records have fields.
const WITH_FIELDS: Option<&[Format]> =
    Some(&[Format::Csv, Format::Json, Format::Jsonl, Format::Xlsx, Format::Parquet]);
/// Every format but the rules of DNS blockers.
const WITHOUT_RULES: Option<&[Format]> = Some(&[
    Format::Lines,
    Format::Raw,
    Format::Hosts,
    Format::Csv,
    Format::Json,
    Format::Jsonl,
    Format::Xlsx,
    Format::Parquet,
]);

read_options! {
    /// The list's format [default: from its extension or content type, then its content]
    FORMAT = format: Format, "FORMAT", None;
    /// The column or JSON field that holds the keys: a name, or a position from 1
    COLUMN = column: String, "NAME|N", WITH_FIELDS;
    /// The table's first row is a header; with =false, it is data
    HEADER = header: bool, "", Some(&[Format::Csv, Format::Xlsx]);
    /// The CSV delimiter: one character, "tab", or "space" for runs of white space [default: detected]
    DELIMITER = delimiter: Delimiter, "CHAR", Some(&[Format::Csv]);
    /// The text encoding, such as windows-1252 [default: UTF-8, or as a byte-order mark says]
    ENCODING = encoding: Encoding, "NAME", None;
    /// Text that stands for no key, such as NULL or \N. May be repeated
    NULL = null: Vec<String>, "TEXT", None;
    /// Where the keys are in nested JSON, such as $.data.rows[*].id. May be repeated
    SELECT = select: Vec<JsonPath>, "PATH", Some(&[Format::Json, Format::Jsonl]);
    /// Keep the rows or objects whose field is TEXT; also !=, >= and <=. May be repeated
    WHERE = r#where: Vec<Condition>, "FIELD=TEXT", WITH_FIELDS;
    /// The column with the last address of a range, whose first address is the key
    RANGE_END = range_end: String, "NAME|N", WITH_FIELDS;
    /// The column with the size or the mask of a range, whose first address is the key; as /NAME, with the length of its prefix
    RANGE_SIZE = range_size: String, "NAME|N", WITH_FIELDS;
    /// The column or JSON field that holds each entry's value; in a list of lines, 2 is the note after the key
    VALUE = value: String, "NAME|N", None;
    /// Take every key of the set's type from anywhere in a line, a cell or a JSON string
    EXTRACT = extract: bool, "", WITHOUT_RULES;
    /// Read an entry that starts with this text, such as !, as an exception
    EXCEPTION_PREFIX = exception_prefix: Prefix, "TEXT", WITHOUT_RULES;
    /// The files to read from a zip or tar archive: a name, or a glob [default: its only file]
    MEMBER = member: Pattern, "NAME|GLOB", None;
    /// The spreadsheet's sheet: a name, or a position from 1 [default: its only sheet, or the only one with the column]
    SHEET = sheet: String, "NAME|N", Some(&[Format::Xlsx]);
    /// Read every plain name as .name, which matches that name and all below it
    SUBDOMAINS = subdomains: bool, "", None;
    /// Accept a /0 network, which matches every address, and do not warn of other wide ones
    ALLOW_EVERYTHING = allow_everything: bool, "", None;
    /// Accept a directory of Pwned Passwords ranges that lacks some of them
    ALLOW_MISSING_RANGES = allow_missing_ranges: bool, "", None;
    /// Refuse a list with an entry wider than this: a prefix length such as /12, or a number of labels such as 2
    WIDEST = widest: Widest, "LIMIT", None;
    /// Count and skip keys, lines and records that are invalid, instead of failing
    SKIP_INVALID = skip_invalid: bool, "", None;
    /// Refuse a list that raises any warning, other than a notice
    STRICT = strict: bool, "", None;
}

impl ReadOptions {
    /// The options that lift the limits on wide entries and on missing ranges, as a forced rebuild does.
    pub(crate) fn forced() -> Self {
        Self {
            allow_everything: Some(true),
            allow_missing_ranges: Some(true),
            widest: Some(Widest::Any),
            ..Self::default()
        }
    }

    pub(super) fn has_header(&self) -> bool {
        self.header == Some(true)
    }

    pub(super) fn skips_invalid(&self) -> bool {
        self.skip_invalid == Some(true)
    }

    pub(super) fn reads_subdomains(&self) -> bool {
        self.subdomains == Some(true)
    }

    pub(super) fn extracts(&self) -> bool {
        self.extract == Some(true)
    }

    /// The fields that are read beside the key: one for each condition, then a range's, and then the value.
    pub(super) fn other_fields(&self) -> impl Iterator<Item = (Setting, &str)> {
        let conditions = self.r#where.iter().flatten().map(|condition| (WHERE, &*condition.field));
        let end = self.range_end.as_deref().map(|column| (RANGE_END, column));
        let size = self.range_size.as_deref().map(|column| column.strip_prefix('/').unwrap_or(column));
        conditions
            .chain(end)
            .chain(size.map(|column| (RANGE_SIZE, column)))
            .chain(self.value.as_deref().map(|column| (VALUE, column)))
    }

    /// The first option that reads a field which only tables and JSON have.
    fn first_field_option(&self) -> Option<Setting> {
        self.other_fields()
            .map(|(setting, _)| setting)
            .find(|&setting| setting != VALUE || !self.reads_notes())
    }

    pub(super) fn reads_other_fields(&self) -> bool {
        self.first_field_option().is_some()
    }

    /// Whether the value is the second column, which in a list of lines is the note.
    pub(super) fn reads_notes(&self) -> bool {
        self.value.as_deref().is_some_and(|column| column.trim() == "2")
    }

    /// These options for a table whose keys are in the first column, if only the values' place is given.
    pub(super) fn with_keys_before_notes(&self) -> Option<Self> {
        let is_implied = self.reads_notes() && self.column.is_none() && !self.extracts();
        is_implied.then(|| Self { column: Some("1".into()), ..self.clone() })
    }

    /// One source's own options, as they enter the log's digest.
    pub(crate) fn as_json(&self) -> serde_json::Value {
        let always = [serde_json::json!(self.digest_values()), serde_json::json!(self.later_digest_values())];
        always.into_iter().chain(self.selection_digest_values()).collect()
    }

    pub(crate) fn is_strict(&self) -> bool {
        self.strict == Some(true)
    }

    /// Whether these options say where in a file the keys are.
    pub(crate) fn locates_keys(&self) -> bool {
        self.describes_table() || self.select.is_some()
    }

    pub(super) fn describes_table(&self) -> bool {
        self.column.is_some() || self.has_header() || self.delimiter.is_some() || self.reads_other_fields()
    }

    /// Refuses options that contradict each other.
    pub(crate) fn check(&self) -> Result<(), Message> {
        let is_by_lines = |format: Format| {
            format.has_rules() || matches!(format, Format::Lines | Format::Raw | Format::Hosts)
        };
        if let Some(setting) = self.first_field_option()
            && self.format.is_some_and(is_by_lines)
        {
            return Err(message!(
                "{} is for tables and JSON: drop it, or give {}",
                setting,
                FORMAT.set_to("csv")
            ));
        }
        if self.describes_table() && self.format.is_some_and(is_by_lines) {
            return Err(message!(
                "{}, {} and {} are for tables: drop them, or give {}",
                COLUMN,
                HEADER.on(),
                DELIMITER,
                FORMAT.set_to("csv")
            ));
        }
        Ok(())
    }

    /// A warning for each of these options that played no part in reading an input. `report` is
    /// `None` for a ready-made file.
    pub(crate) fn unused(&self, report: Option<&Report>) -> Vec<Message> {
        let reason = |option: &ReadOption| {
            if [STRICT, ALLOW_EVERYTHING, ALLOW_MISSING_RANGES].contains(&option.setting)
                || (option.setting == WIDEST && report.is_none())
            {
                return None;
            }
            let Some(report) = report else { return Some("a snapshot is not read as a list".to_owned()) };
            if option
                .formats
                .is_some_and(|formats| !formats.iter().any(|format| report.formats.contains(format)))
            {
                Some(format!("the list was read as {}", report.format))
            } else if option.setting == MEMBER && report.archive.is_none() {
                Some("the list is no archive".to_owned())
            } else if option.setting == ENCODING
                && matches!(report.formats[..], [Format::Xlsx | Format::Parquet])
            {
                Some(format!("the list was read as {}", report.format))
            } else if option.setting == ENCODING
                && self.encoding.is_some_and(|named| named.0.name() != report.encoding)
            {
                Some(format!("the list's byte-order mark says {}", report.encoding))
            } else if (option.setting == SUBDOMAINS && !report.key_type.has_names())
                || (option.setting == WIDEST && !report.key_type.has_patterns())
            {
                Some(format!("the key type is {}", report.key_type))
            } else if option.setting == VALUE && report.values == 0 && report.entries > 0 {
                Some("no entry was read with a value".to_owned())
            } else if option.setting == COLUMN && report.lacks_columns {
                Some("the list holds plain values, and no objects".to_owned())
            } else {
                None
            }
        };
        let given = READ_OPTIONS.iter().filter(|option| (option.is_set)(self));
        given.filter_map(|option| Some(option.setting.has_no_effect(&reason(option)?))).collect()
    }

    /// A warning for each of these options that is overridden by every one of `sources`.
    pub(crate) fn overridden_by(&self, sources: &[Source]) -> Vec<Message> {
        let is_overridden = |option: &&ReadOption| {
            (option.is_set)(self) && sources.iter().all(|source| (option.is_given)(&source.read))
        };
        let overridden = READ_OPTIONS
            .iter()
            .filter(|option| ![STRICT, ALLOW_EVERYTHING, ALLOW_MISSING_RANGES].contains(&option.setting))
            .filter(is_overridden);
        overridden.map(|option| option.setting.has_no_effect("each source has its own")).collect()
    }

    /// The options of a source that carry over to an upload. The upload came with the options
    /// `asked`, and with `hints`.
    pub(crate) fn for_upload(&self, asked: &Self, hints: &Hints) -> Self {
        let has_own_format = hints.format().is_some() || asked.locates_keys();
        Self {
            encoding: if hints.declares_utf8() { None } else { self.encoding },
            format: if has_own_format { None } else { self.format },
            ..self.clone()
        }
    }

    /// The options of a set that carry over to one of its several sources. `own` holds the source's
    /// own options.
    pub(crate) fn for_part(&self, own: &Self, hints: &Hints) -> Self {
        let format = if own.locates_keys() { None } else { self.format };
        Self { format, ..self.for_upload(own, hints) }
    }

    /// The options of a set that carry over to its allowlists. Few do, since an allowlist is seldom
    /// laid out like the list.
    pub(crate) fn for_allowlists(&self, key_type: KeyType) -> Self {
        let subdomains = if key_type.has_names() { self.subdomains } else { None };
        Self { subdomains, allow_everything: self.allow_everything, ..Self::default() }
    }

    /// The options that join the log's digest only while at least one of them is set. Otherwise an upgrade
    /// from a release without these options would change every digest, and so undo every rollback.
    pub(crate) fn later_digest_values(&self) -> Option<serde_json::Value> {
        let Self { null, select, member, sheet, .. } = self;
        let subdomains = self.reads_subdomains();
        let is_any_set =
            null.is_some() || select.is_some() || member.is_some() || sheet.is_some() || subdomains;
        is_any_set.then(|| serde_json::json!([null, select, member, sheet, subdomains]))
    }

    /// Like [`later_digest_values`](Self::later_digest_values), for the options that came after those.
    pub(crate) fn selection_digest_values(&self) -> impl Iterator<Item = serde_json::Value> {
        let Self { r#where, range_end, range_size, exception_prefix, value, .. } = self;
        let is_any_set = self.reads_other_fields() || self.extracts() || exception_prefix.is_some();
        let selection = is_any_set
            .then(|| serde_json::json!([r#where, range_end, range_size, self.extracts(), exception_prefix]));
        selection.into_iter().chain(value.as_ref().map(|value| serde_json::json!({ "value": value })))
    }

    /// The options that are always part of the log's digest of a source's options.
    pub(crate) fn digest_values(&self) -> [serde_json::Value; 6] {
        use serde_json::json;
        let Self { format, column, delimiter, encoding, .. } = self;
        [
            json!(format),
            json!(column),
            json!(self.has_header()),
            json!(delimiter),
            json!(encoding),
            json!(self.skips_invalid()),
        ]
    }
}
