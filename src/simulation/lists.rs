//! The lists that a simulation uploads and serves as sources.

use std::io::Cursor;
use std::sync::LazyLock;

use crate::snapshot::{BuildOptions, KeyDigest, Snapshot, Version};
use crate::source::{Body, Hints, Opened};
use crate::testing::table_of;

/// The guards refuse a list that has this key.
pub(super) const POISON: &str = "poison";

pub(super) struct List {
    /// A key that no other list has.
    pub(super) name: String,
    pub(super) version: Version,
    text: String,
}

/// Few enough that they come again.
pub(super) static GOOD: LazyLock<Vec<List>> =
    LazyLock::new(|| (0..12).map(|number| List::new(&format!("list{number}"), 10)).collect());
/// Large enough for the shrink guard.
pub(super) static LARGE: LazyLock<List> = LazyLock::new(|| List::new("large", 1000));
pub(super) static POISONED: LazyLock<List> = LazyLock::new(|| List::new(POISON, 10));
pub(super) static NOTICE: LazyLock<List> = LazyLock::new(|| List::new("Too many requests.", 0));

pub(super) fn with_version(version: Version) -> Option<&'static List> {
    GOOD.iter().chain([&*LARGE, &*POISONED, &*NOTICE]).find(|list| list.version == version)
}

impl List {
    fn new(name: &str, common_keys: usize) -> Self {
        let keys: Vec<_> =
            (0..common_keys).map(|number| format!("key{number}")).chain([name.into()]).collect();
        let table = table_of(&keys);
        let digest = KeyDigest::of(&table);
        let version = Snapshot::build(table, digest, BuildOptions::default()).unwrap().meta.version;
        Self { name: name.into(), version, text: keys.join("\n") }
    }

    pub(super) fn has(&self, key: &str) -> bool {
        self.text.lines().any(|line| line == key)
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
