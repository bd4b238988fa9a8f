//! The checks of a list's entries, for the entry of an edit.

use unicode_normalization::is_nfc;

use super::collector::WIDEST_USUAL_PREFIX;
use super::shape::Shape;
use super::warning::Warning;
use crate::key::{KeyType, Levels, PathLevel, Pattern, UrlEntry};
use crate::message::Message;
use crate::source::{ReadOptions, Widest};

/// What a set asks of the entries that are edited.
#[derive(Clone, Copy)]
pub(crate) struct EntryChecks {
    key_type: KeyType,
    widest: Widest,
    allows_everything: bool,
}

impl EntryChecks {
    /// `options` are those with which the set's lists are read.
    pub(crate) fn new(key_type: KeyType, options: &ReadOptions) -> Self {
        let widest = options.widest.unwrap_or_default();
        let has_effect = key_type.has_patterns() && widest.check_suits(key_type).is_ok();
        let widest = if has_effect { widest } else { Widest::Any };
        Self { key_type, widest, allows_everything: options.allow_everything == Some(true) }
    }

    /// Why `text` may not be added or removed, if it is too wide. The message goes on from "the key".
    #[inline]
    pub(crate) fn refusal(self, text: &str) -> Option<Message> {
        if self.widest == Widest::Any {
            return None;
        }
        let is_too_wide = match Pattern::parse(text, self.key_type)?.ok()? {
            Pattern::Names(entry) => !self.widest.admits(&Levels::of_entry(&entry, self.key_type)),
            Pattern::Addresses { range, .. } => {
                range.is_wider_than(self.widest.shortest_prefix(range.networks().next()?.family)?)
            }
        };
        is_too_wide.then(|| self.widest.refusal_of_edit())
    }

    /// The warnings that a list would get for `text`, whose first entry is `entry`.
    pub(crate) fn warnings(self, text: &str, entry: &[u8]) -> Vec<Message> {
        let Self { key_type, widest, allows_everything } = self;
        let (is_wide, has_host_bits) = match Pattern::parse(text, key_type) {
            Some(Ok(Pattern::Addresses { range, has_host_bits })) => {
                (range.is_wider_than(WIDEST_USUAL_PREFIX), has_host_bits)
            }
            _ => (false, false),
        };
        let has_no_limit = widest == Widest::Any;
        let is_top_level =
            key_type.has_names() && Levels::of_entry(entry, key_type).fewest_labels() == Some(1);
        let is_whole_host = key_type == KeyType::Url && UrlEntry::of(entry).level() == Some(PathLevel::ROOT);
        let is_no_name =
            key_type == KeyType::Domain && matches!(Shape::of(text), Some(Shape::Address | Shape::Hash));
        let signs = [
            (Warning::WideNetwork, is_wide && has_no_limit && !allows_everything),
            (Warning::HostBits, has_host_bits),
            (Warning::TopLevelDomain, is_top_level && has_no_limit),
            (Warning::WholeHost, is_whole_host),
            (Warning::NoName, is_no_name),
            (Warning::Cidr, key_type.is_text() && Pattern::is_valid(text, KeyType::Ip)),
            (
                Warning::Wildcard,
                key_type.is_text() && text.starts_with("*.") && Pattern::is_valid(text, KeyType::Domain),
            ),
            (Warning::NotNfc, key_type == KeyType::Text && !is_nfc(text)),
        ];
        signs.into_iter().filter(|&(_, applies)| applies).map(|(warning, _)| warning.of_edit()).collect()
    }
}
