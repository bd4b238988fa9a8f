//! The reading options. Each is declared here, once, and the flags, the config file and the query
//! parameters are all made from [`READ_OPTIONS`].

use super::values::{Delimiter, Encoding, OptionValue, ValueKind};
use super::{Format, Hints, Report};
use crate::message::{Message, Scope, Setting, message};

/// One option, as an edge sees it.
pub(crate) struct ReadOption {
    pub(crate) setting: Setting,
    pub(crate) help: &'static str,
    /// What stands for the value in `--help`.
    pub(crate) placeholder: &'static str,
    pub(crate) kind: ValueKind,
    /// The formats that it affects. `None` is all of them.
    formats: Option<&'static [Format]>,
    is_set: fn(&ReadOptions) -> bool,
    /// Parses the text into the option's field.
    pub(crate) set: fn(&mut ReadOptions, &str) -> Result<(), String>,
}

macro_rules! read_options {
    ($(#[doc = $help:literal] $setting:ident = $field:ident: $value:ty, $placeholder:literal, $formats:expr;)*) => {
        /// `None` is "unset", which gives way to a value from elsewhere.
        #[derive(Clone, Debug, Default, PartialEq)]
        pub(crate) struct ReadOptions {
            $(pub(crate) $field: Option<$value>,)*
        }

        $(pub(crate) const $setting: Setting = Setting::new(stringify!($field), Scope::List);)*

        pub(crate) const READ_OPTIONS: &[ReadOption] = &[$(ReadOption {
            setting: $setting,
            help: $help.trim_ascii(),
            placeholder: $placeholder,
            kind: <$value>::KIND,
            formats: $formats,
            is_set: |options| options.$field.as_ref().is_some_and(OptionValue::has_effect),
            set: |options, text| <$value as OptionValue>::parse(text).map(|value| options.$field = Some(value)),
        },)*];

        impl ReadOptions {
            /// These options, with the unset ones taken from `fallback`.
            pub(crate) fn or(self, fallback: Self) -> Self {
                Self { $($field: self.$field.or(fallback.$field),)* }
            }
        }
    };
}

read_options! {
    /// The list's format [default: from its extension or content type, then its content]
    FORMAT = format: Format, "FORMAT", None;
    /// The CSV column or JSON field that holds the keys: a name, or a position from 1
    COLUMN = column: String, "NAME|N", Some(&[Format::Csv, Format::Json, Format::Jsonl]);
    /// The first CSV row is a header, not data
    HEADER = header: bool, "", Some(&[Format::Csv]);
    /// The CSV delimiter: one character, or "tab" [default: detected]
    DELIMITER = delimiter: Delimiter, "CHAR", Some(&[Format::Csv]);
    /// The text encoding, such as windows-1252 [default: UTF-8, or as a byte-order mark says]
    ENCODING = encoding: Encoding, "NAME", None;
    /// Count and skip keys that are invalid for the key type, instead of failing
    SKIP_INVALID = skip_invalid: bool, "", None;
}

impl ReadOptions {
    pub(super) fn has_header(&self) -> bool {
        self.header == Some(true)
    }

    pub(super) fn skips_invalid(&self) -> bool {
        self.skip_invalid == Some(true)
    }

    pub(crate) fn describes_table(&self) -> bool {
        self.column.is_some() || self.has_header() || self.delimiter.is_some()
    }

    /// Refuses options that contradict each other.
    pub(crate) fn check(&self) -> Result<(), Message> {
        if self.describes_table() && matches!(self.format, Some(Format::Lines | Format::Raw | Format::Hosts))
        {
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
            let Some(report) = report else { return Some("a snapshot is not read as a list".to_owned()) };
            if option.formats.is_some_and(|formats| !formats.contains(&report.format)) {
                Some(format!("the list was read as {}", report.format))
            } else if option.setting == ENCODING
                && self.encoding.is_some_and(|named| named.0.name() != report.encoding)
            {
                Some(format!("the list's byte-order mark says {}", report.encoding))
            } else if option.setting == COLUMN && report.lacks_columns {
                Some("the list holds plain values, and no objects".to_owned())
            } else {
                None
            }
        };
        let given = READ_OPTIONS.iter().filter(|option| (option.is_set)(self));
        given.filter_map(|option| Some(option.setting.has_no_effect(&reason(option)?))).collect()
    }

    /// Those of a source's options that carry over to an upload, which came with `asked` and `hints`.
    pub(crate) fn for_upload(&self, asked: &Self, hints: &Hints) -> Self {
        Self {
            encoding: self.encoding.filter(|_| !hints.declares_utf8()),
            format: self.format.filter(|_| hints.format().is_none() && !asked.describes_table()),
            ..self.clone()
        }
    }

    /// What the log's digest of a source's options is made of. A new option may join it only while
    /// it is set: otherwise an upgrade would change every digest, and so undo every rollback.
    pub(crate) fn digest_values(&self) -> [serde_json::Value; 6] {
        use serde_json::json;
        let Self { format, column, header: _, delimiter, encoding, skip_invalid: _ } = self;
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
