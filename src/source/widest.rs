//! The limit on how much one entry may match.

use super::ListError;
use super::options::WIDEST;
use super::values::OptionValue;
use crate::key::{Family, KeyType, Levels};
use crate::message::{Message, Setting, message};

/// The default value allows any entry.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Widest {
    #[default]
    Any,
    /// The shortest prefix of IPv4, and of IPv6.
    Prefixes([u32; 2]),
    /// The fewest labels of an entry that matches the names below its own.
    Labels(u32),
}

impl OptionValue for Widest {
    fn parse(text: &str) -> Result<Self, String> {
        let length = |text: &str, most: u32| {
            text.trim().strip_prefix('/')?.parse().ok().filter(|&length| length <= most)
        };
        let parsed = match text.split_once(',') {
            Some((v4, v6)) => {
                length(v4, 32).zip(length(v6, 128)).map(|lengths| Self::Prefixes(lengths.into()))
            }
            None if let Some(length) = length(text, 32) => Some(Self::Prefixes([length; 2])),
            None => text.parse().ok().filter(|labels| (1..=127).contains(labels)).map(Self::Labels),
        };
        parsed.ok_or_else(|| {
            "give a prefix length such as /12, one for IPv4 and one for IPv6 such as /12,/48, or a number of labels such as 2".into()
        })
    }

    fn has_effect(&self) -> bool {
        *self != Self::Any
    }
}

impl Widest {
    pub(super) fn shortest_prefix(self, family: Family) -> Option<u32> {
        if let Self::Prefixes(lengths) = self { Some(lengths[family as usize]) } else { None }
    }

    /// Refuses a limit that would guard nothing, as a number of labels would for addresses.
    pub(super) fn check_suits(self, key_type: KeyType) -> Result<(), ListError> {
        let example = match self {
            Self::Labels(_) if key_type == KeyType::Ip => "/12",
            Self::Prefixes(_) if key_type != KeyType::Ip && key_type.has_patterns() => "2",
            _ => return Ok(()),
        };
        Err(ListError::invalid(message!(
            "{} does not suit the key type {key_type}: give one like {}",
            WIDEST,
            WIDEST.set_to(example)
        )))
    }

    /// Whether every entry at `levels` is within the limit.
    pub(super) fn admits(self, levels: &Levels) -> bool {
        match self {
            Self::Any => true,
            Self::Labels(fewest) => levels.fewest_labels().is_none_or(|labels| labels >= fewest),
            Self::Prefixes(_) => [Family::V4, Family::V6].into_iter().all(|family| {
                levels
                    .shortest_prefix(family)
                    .is_none_or(|length| Some(length) >= self.shortest_prefix(family))
            }),
        }
    }

    /// Checks a snapshot, whose entries are not read one by one.
    pub(crate) fn check_snapshot(self, levels: &Levels, key_type: KeyType) -> Result<(), ListError> {
        self.check_suits(key_type)?;
        if self.admits(levels) { Ok(()) } else { Err(ListError::Guarded(self.refusal())) }
    }

    pub(super) fn refusal_of_edit(self) -> Message {
        let limit = self.limit();
        message!("matches more than {} allows ({limit}): mend it; if it is meant, widen that limit", WIDEST)
    }

    fn limit(self) -> String {
        match self {
            Self::Prefixes([v4, v6]) if v4 != v6 => format!("/{v4},/{v6}"),
            Self::Prefixes([length, _]) => format!("/{length}"),
            Self::Labels(labels) => format!("{labels} labels"),
            Self::Any => "none".into(),
        }
    }

    pub(super) fn refusal(self) -> Message {
        let limit = self.limit();
        message!(
            "an entry matches more than {} allows ({limit}): mend it; if it is meant, widen that limit, or rebuild with {}",
            WIDEST,
            Setting::FORCE
        )
    }
}
