//! The lists that a simulation uploads and serves as sources.

use std::io::Cursor;
use std::sync::LazyLock;

use super::keeping;
use crate::key::KeyType;
use crate::snapshot::Version;
use crate::source::{Body, Hints, Opened};
use crate::testing::{Valued, labelled, snapshot_of};

/// The guards refuse a list that has this key.
pub(super) const POISON: &str = "poison";

pub(super) struct List {
    /// A key that no list with other keys has.
    pub(super) name: String,
    pub(super) version: Version,
    text: String,
}

/// Few enough that they come again. Some have values, and the last two differ from `list1` only in those.
pub(super) static GOOD: LazyLock<Vec<List>> = LazyLock::new(|| {
    let plain = (0..7).map(|number| List::new(&format!("list{number}"), 10));
    let valued = [("list7", "a"), ("list8", "b"), ("list9", ""), ("list1", "a"), ("list1", "b")];
    plain.chain(valued.map(|(name, value)| List::with_value(name, 10, Some(value)))).collect()
});
/// Large enough for the shrink guard.
pub(super) static LARGE: LazyLock<List> = LazyLock::new(|| List::new("large", 1000));
pub(super) static POISONED: LazyLock<List> = LazyLock::new(|| List::new(POISON, 10));
pub(super) static NOTICE: LazyLock<List> = LazyLock::new(|| List::new("Too many requests.", 0));

pub(super) fn with_version(version: Version) -> Option<&'static List> {
    GOOD.iter()
        .chain([&*LARGE, &*POISONED, &*NOTICE])
        .chain(&*keeping::UNIONS)
        .find(|list| list.version == version)
}

impl List {
    fn new(name: &str, common_keys: usize) -> Self {
        Self::with_value(name, common_keys, None)
    }

    /// Each of the common keys has `value`.
    pub(super) fn with_value(name: &str, common_keys: usize, value: Option<&str>) -> Self {
        let note = value.map(|value| format!("\t{value}")).unwrap_or_default();
        let lines: Vec<_> =
            (0..common_keys).map(|number| format!("key{number}{note}")).chain([name.into()]).collect();
        let mut list = Self { name: name.into(), version: Version::default(), text: lines.join("\n") };
        list.version = snapshot_of(labelled(&[], &[list.entries()]), KeyType::Text).meta.version;
        list
    }

    /// What a set that tracks its sources makes of `lists`, if they have these `names`.
    pub(super) fn union(names: &[&str], lists: &[&Self]) -> Self {
        let sources: Vec<_> = lists.iter().map(|list| list.entries()).collect();
        let version = snapshot_of(labelled(names, &sources), KeyType::Text).meta.version;
        let texts: Vec<_> = lists.iter().map(|list| &*list.text).collect();
        Self { name: lists[0].name.clone(), version, text: texts.join("\n") }
    }

    fn lines(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        self.text
            .lines()
            .map(|line| line.split_once('\t').map_or((line, None), |(key, value)| (key, Some(value))))
    }

    fn entries(&self) -> Valued {
        self.lines().map(|(key, value)| (key.into(), value.map(Vec::from))).collect()
    }

    pub(super) fn has(&self, key: &str) -> bool {
        self.lines().any(|(own, _)| own == key)
    }

    pub(super) fn value(&self, key: &str) -> Option<&[u8]> {
        self.lines().find_map(|(own, value)| if own == key { value.map(str::as_bytes) } else { None })
    }

    pub(super) fn open(&'static self) -> Opened {
        Opened {
            body: Body::Stream(Box::new(Cursor::new(&self.text))),
            hints: Hints::default(),
            size: None,
            stamp: None,
        }
    }
}
