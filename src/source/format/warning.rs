//! The warnings that count keys or rows.

use crate::message::{Message, Setting, message};
use crate::source::options::{
    ALLOW_EVERYTHING, COLUMN, EXCEPTION_PREFIX, EXTRACT, FORMAT, HEADER, NULL, RANGE_END, RANGE_SIZE,
    SKIP_INVALID, WHERE,
};
use crate::source::warnings::{Count, Finding, Weight};

/// Something about a key or row that its owner may not intend.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Warning {
    Hash,
    NotNfc,
    Cidr,
    Row,
    Hosts,
    Notes,
    SeveralKeys,
    Sinkhole,
    UpperCase,
    Wildcard,
    FilterRule,
    SkippedRule,
    SkippedException,
    NoZoneName,
    CutWildcard,
    TopLevelDomain,
    WideNetwork,
    HostBits,
    Defanged,
    Null,
    Float,
    Formula,
    Padded,
    Rounded,
    CellError,
    UnsavedFormula,
    AboveHeader,
    HeaderAgain,
    CommentedRow,
    Stray,
    ShortRow,
    LongRow,
    UnevenRow,
    Invalid,
    /// With `is_certain`, no list that is read right would look like this one.
    Embedded {
        is_certain: bool,
    },
    Header {
        is_certain: bool,
    },
    Allowing {
        is_certain: bool,
    },
    AllowingComment {
        is_certain: bool,
    },
    SpacedUrl {
        is_certain: bool,
    },
    RangeColumn {
        is_certain: bool,
    },
    Glob {
        is_certain: bool,
    },
    NoUrl,
    RegularExpression,
    Base64,
    Constant,
    NoName,
    OtherLength,
    MixedCase,
    HostsSpelling,
    WholeHost,
    CutUrl,
    CutEmail,
    WithoutKey,
    WithSeveralKeys,
    NoNumber,
    PrefixSize,
}

impl Warning {
    fn weight(self) -> Weight {
        let is_notice = match self {
            Self::Embedded { is_certain }
            | Self::Header { is_certain }
            | Self::Allowing { is_certain }
            | Self::AllowingComment { is_certain }
            | Self::RangeColumn { is_certain }
            | Self::Glob { is_certain }
            | Self::SpacedUrl { is_certain } => !is_certain,
            Self::CutWildcard
            | Self::Base64
            | Self::Constant
            | Self::NoName
            | Self::NoUrl
            | Self::OtherLength
            | Self::MixedCase
            | Self::WholeHost
            | Self::CutEmail
            | Self::WithoutKey
            | Self::WithSeveralKeys
            | Self::NoNumber
            | Self::PrefixSize => true,
            _ => false,
        };
        let is_wide = matches!(
            self,
            Self::TopLevelDomain
                | Self::WideNetwork
                | Self::HostBits
                | Self::WholeHost
                | Self::CutUrl
                | Self::CutEmail
        );
        Weight { is_wide, is_notice }
    }

    pub(super) fn finding(self, count: u64, first_line: u64) -> Finding {
        let (what, remedy) = self.words();
        Finding::new(remedy, Some(Count { what, count, first_line }), self.weight())
    }

    /// The warning about the one entry of an edit.
    pub(super) fn of_edit(self) -> Message {
        let (what, remedy) = self.words();
        let remedy = if self == Self::NoName { "each is kept as a name".into() } else { remedy };
        message!("the edit is among the {what}: {}", remedy)
    }

    /// What is counted, as a plural, and the remedy.
    fn words(self) -> (&'static str, Message) {
        let key_type = Setting::KEY_TYPE;
        match self {
            Self::Hash => (
                "keys that start with '#'",
                message!(
                    "if they are comments, use a plain list with a space after each '#', or give {}",
                    key_type
                ),
            ),
            Self::NotNfc => (
                "keys that are not in Unicode NFC",
                message!("they will not match as usually typed; use {}", key_type.set_to("nfc")),
            ),
            Self::Cidr => (
                "CIDR ranges or other ranges",
                message!("they match only as text, not the addresses inside; give {}", key_type.set_to("ip")),
            ),
            Self::Row => (
                "lines that look like table rows",
                message!("each is one whole key; to pick a column, give {}", COLUMN),
            ),
            Self::Hosts => (
                "lines that look like hosts entries",
                message!("each is one whole key; to take the names, give {}", FORMAT.set_to("hosts")),
            ),
            Self::Notes => (
                "notes or comments among domains, addresses or hashes",
                message!("as text, each line is one whole key; {} cuts them off", key_type),
            ),
            Self::SeveralKeys => (
                "lines whose note begins with another key",
                message!(
                    "only a line's first key was taken; if a line holds several, put each on a line of its own; write a range as FIRST-LAST; and otherwise pick a column with {}",
                    COLUMN
                ),
            ),
            Self::Sinkhole => (
                "lines that look like hosts entries",
                message!("their addresses were taken; to take the names, give {}", key_type.set_to("domain")),
            ),
            Self::UpperCase => (
                "hashes in upper case",
                message!("as text they will not match in lower case; give {}", key_type),
            ),
            Self::Wildcard => (
                "wildcards",
                message!(
                    "they match only as text, not the names that they stand for; give {}",
                    key_type.set_to("domain")
                ),
            ),
            Self::FilterRule => (
                "filter rules",
                message!(
                    "they match only as text, not the names in them; give {}, and {} if they are not recognised",
                    key_type.set_to("domain"),
                    FORMAT
                ),
            ),
            Self::SkippedRule => (
                "rules that do not block or allow whole names",
                message!(
                    "they were skipped, as any entry would match other names than they do; the list's DNS edition may have none"
                ),
            ),
            Self::SkippedException => (
                "skipped rules that allow something",
                message!(
                    "the set may match names that the list lets through; name any that matter in {}",
                    Setting::EXCEPT
                ),
            ),
            Self::NoZoneName => (
                "absolute names in a zone that has no name",
                message!(
                    "each was taken whole; if they end in the zone's name, give that in a first line, as in $ORIGIN rpz.example."
                ),
            ),
            Self::CutWildcard => (
                "wildcards above another name of the zone",
                message!(
                    "a resolver stops a wildcard at that name, but the set matches the names below it too; name any that matter in {}",
                    Setting::EXCEPT
                ),
            ),
            Self::TopLevelDomain => (
                "entries that cover a whole top-level domain",
                message!("they match every name in it; remove any that is a mistake"),
            ),
            Self::WideNetwork => (
                "entries that cover more than a /8",
                message!(
                    "they match a large part of all addresses; remove any that is a mistake, or give {}",
                    ALLOW_EVERYTHING.on()
                ),
            ),
            Self::HostBits => (
                "networks with host bits set, like 192.0.2.7/24",
                message!("each matches its whole network; for one address, drop the length"),
            ),
            Self::Defanged => (
                "defanged keys, with [.] or hxxp",
                message!(
                    "as text they match only in that spelling; {} restores names and addresses",
                    key_type
                ),
            ),
            Self::Null => (
                "keys that databases write for a missing value",
                message!("to skip them, name them with {}; to keep them, name the empty text", NULL),
            ),
            Self::Float => (
                "whole numbers written like 123.0",
                message!("they will not match as 123; export the column as integers or text"),
            ),
            Self::Formula => (
                "keys written like =\"007\"",
                message!("to take what is inside the quotes, give {}", FORMAT.set_to("csv")),
            ),
            Self::Padded => (
                "keys with white space at an end",
                message!("it is part of the key in this format; remove it if it is stray"),
            ),
            Self::Rounded => (
                "numbers like 1.23E+15",
                message!("a spreadsheet may have rounded long numbers; export the column as text"),
            ),
            Self::CellError => (
                "cells with an error, such as #REF!",
                message!("their text became keys; mend the formulas, or name that text with {}", NULL),
            ),
            Self::UnsavedFormula => (
                "formulas with no saved value",
                message!("they gave no keys; open the file in a spreadsheet program, and save it"),
            ),
            Self::AboveHeader => (
                "rows above the header that look like data",
                message!(
                    "they were skipped; if the list has no header, give {} a position, or drop it",
                    COLUMN
                ),
            ),
            Self::CommentedRow => (
                "comments that look like rows",
                message!("they were skipped; if one is data, quote its first cell"),
            ),
            Self::Stray => (
                "lone words outside of the table",
                message!("they were skipped; if each line is a key, give {}", FORMAT.set_to("lines")),
            ),
            Self::HeaderAgain => (
                "rows that repeat the header",
                message!(
                    "they were skipped; if one is a key, remove the header and read the list as plain lines"
                ),
            ),
            Self::ShortRow => (
                "rows that end before the column",
                message!("they were skipped; check that the file is whole"),
            ),
            Self::LongRow => (
                "rows with more cells than the header",
                message!("check that no cell holds an unquoted delimiter"),
            ),
            Self::UnevenRow => (
                "rows with more or fewer words than the others",
                message!(
                    "an empty cell, or one with a space, shifts the columns after it; check the keys, or give {}",
                    key_type
                ),
            ),
            Self::Embedded { .. } => (
                "keys that hold an address, a name or a hash among other text",
                message!(
                    "each matches only as that whole text; to take what is inside, give {} and {}",
                    key_type,
                    EXTRACT.on()
                ),
            ),
            Self::Header { .. } => (
                "a word above numbers, addresses or hashes",
                message!("it was kept as a key; if it is the name of a column, give {}", HEADER.on()),
            ),
            Self::Allowing { .. } => (
                "rules that seem to allow their key",
                message!(
                    "each became an entry, like the rules that block; if their lines start alike, make them exceptions with {}; or leave them out with {}",
                    EXCEPTION_PREFIX,
                    WHERE
                ),
            ),
            Self::AllowingComment { .. } => (
                "comments that are a key after a '!'",
                message!("they were skipped; if they are exceptions, give {}", EXCEPTION_PREFIX),
            ),
            Self::SpacedUrl { .. } => (
                "URLs with a space in them",
                message!(
                    "what follows the space is a part of the URL; if it is a note, give {}",
                    EXTRACT.on()
                ),
            ),
            Self::RegularExpression => (
                "regular expressions",
                message!(
                    "they match only as text, and memberd runs none; use an edition of the list that has plain names"
                ),
            ),
            Self::Base64 => (
                "lines of base64",
                message!("each is one key; if they are an encoded file, decode it first, as with base64 -d"),
            ),
            Self::Constant => (
                "keys in a column that is nearly constant",
                message!(
                    "check that {} names the right column; without it, memberd lists the likely ones",
                    COLUMN
                ),
            ),
            Self::Glob { .. } => (
                "entries with a '*' that is no wildcard",
                message!("it matches only itself; to match a whole directory, end the URL with its /"),
            ),
            Self::NoUrl => (
                "entries with no scheme that do not look like URLs",
                message!("each was read as a host and a path; remove any that is something else"),
            ),
            Self::RangeColumn { .. } => (
                "addresses beside a column that seems to end their range",
                message!("only the first address of each was taken; give {} or {}", RANGE_END, RANGE_SIZE),
            ),
            Self::NoName => (
                "addresses or hashes among domains",
                message!("each was kept as a name; to leave them out, give {} or {}", WHERE, EXTRACT.on()),
            ),
            Self::OtherLength => (
                "keys of another length than most",
                message!("check that they are not cut short, or from another hash function"),
            ),
            Self::MixedCase => (
                "0x keys with capitals",
                message!("as text they will not match in another case; give {}", key_type.set_to("hex")),
            ),
            Self::HostsSpelling => (
                "names with capitals or a final dot",
                message!("as text they match only in that spelling; give {}", key_type.set_to("domain")),
            ),
            Self::WholeHost => (
                "entries that cover a whole host",
                message!("they match every URL on it; remove any that is on a host which many people share"),
            ),
            Self::CutUrl => (
                "URLs that were cut down to their host",
                message!(
                    "each matches its whole site, even one that many people share; to match the URLs, give {}",
                    key_type.set_to("url")
                ),
            ),
            Self::CutEmail => (
                "e-mail addresses that were cut down to their host",
                message!(
                    "each matches its whole provider; to match the addresses, give {}",
                    key_type.set_to("email")
                ),
            ),
            Self::WithoutKey => {
                ("lines or values in which no key was found", message!("check that they hold none"))
            }
            Self::WithSeveralKeys => (
                "lines or values with several keys",
                message!("all were taken; if only one is meant, pick its column with {}", COLUMN),
            ),
            Self::NoNumber => (
                "rows with text where a number is compared",
                message!("they were left out; check the field that {} names", WHERE),
            ),
            Self::PrefixSize => (
                "IPv6 sizes that were read as the length of a prefix",
                message!("the registries write them so; if they count addresses, use {}", RANGE_END),
            ),
            Self::Invalid => {
                ("invalid keys", message!("they were skipped; drop {} to see why", SKIP_INVALID.on()))
            }
        }
    }
}
