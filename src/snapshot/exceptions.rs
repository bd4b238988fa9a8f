//! The entries that win over a set's list.

use super::KeyDigest;
use crate::fks::{BuildError, Builder};
use crate::index::Index;
use crate::key::KeyType;
use crate::labels::{self, Labelled, Mark, Names, Numbering};
use crate::matching::Entries;
use crate::message::{Message, Setting, message};

/// A set's exceptions, of which there is at least one. They have labels if the list's sources are tracked.
#[derive(Clone)]
pub(crate) struct Exceptions {
    pub(crate) entries: Entries,
    /// The exceptions that the list itself gave, which stay when its allowlists change. `None`
    /// means that the list gave all of `entries`.
    pub(crate) own: Option<Labelled>,
}

impl Exceptions {
    /// The exceptions that came with a list, or `None` if there are none.
    pub(crate) fn new(labelled: impl Into<Labelled>, key_type: KeyType) -> Option<Self> {
        let labelled = labelled.into();
        (!labelled.index.is_empty()).then(|| Self { entries: Entries::new(labelled, key_type), own: None })
    }

    /// Joins the entries of `allowlists` with the exceptions in `earlier` that the list itself gave. With
    /// `names`, which are those of the allowlists, each exception keeps its sources.
    pub(crate) fn with_allowlists(
        earlier: Option<&Self>,
        allowlists: &[Labelled],
        names: Option<&Names>,
        key_type: KeyType,
    ) -> Result<Option<Self>, BuildError> {
        let earlier = earlier.map(Self::own);
        let own_names = earlier.as_ref().and_then(Labelled::names).cloned().unwrap_or_default();
        let own = union(earlier.iter().map(|own| (own, 0)), own_names.clone())?;
        let mut names = names.cloned().unwrap_or_default();
        names.groups.iter_mut().for_each(|group| group.is_allowlist = true);
        let first_own_source = names.sources.len();
        names.append(&own_names);
        let all = union(allowlists.iter().map(|part| (part, 0)).chain([(&own, first_own_source)]), names)?;
        let own = (own.index.len() < all.index.len() || first_own_source > 0).then_some(own);
        Ok(Self::new(all, key_type).map(|all| Self { own, ..all }))
    }

    pub(crate) fn index(&self) -> &Index {
        &self.entries.index
    }

    pub(crate) fn size_bytes(&self) -> u64 {
        self.entries.size_bytes() + self.own.as_ref().map_or(0, Labelled::size_bytes)
    }

    /// Why the set is not exported. The list alone would look like the whole set, and would match
    /// excepted keys.
    pub(crate) fn export_refusal(&self) -> Message {
        let count = self.index().len();
        message!(
            "the set has exceptions ({count}), so its list alone would match keys that are no members: to get it all the same, give {}",
            Setting::LIST_ONLY
        )
    }

    pub(crate) fn unused_by_filter() -> Message {
        Setting::EXCEPT.has_no_effect("a filter knows nothing of exceptions")
    }

    pub(super) fn own_digest(&self) -> KeyDigest {
        KeyDigest::of(&self.own().index)
    }

    /// The exceptions that the list itself gave.
    pub(crate) fn own(&self) -> Labelled {
        self.own.clone().unwrap_or_else(|| self.entries.labelled())
    }
}

/// Each part comes with the number that its first source has in `names`. No value is kept.
fn union<'a>(
    parts: impl IntoIterator<Item = (&'a Labelled, usize)>,
    names: Names,
) -> Result<Labelled, BuildError> {
    let mut builder = Builder::new().joining((!names.is_empty()).then_some(labels::join));
    let mut moved = Vec::new();
    for (part, first) in parts {
        part.try_for_each(|key, label| {
            moved.clear();
            labels::write(
                label.marks().map(|mark| Mark { source: first + mark.source, value: None }),
                &mut moved,
            );
            builder.insert_labelled(key, &moved)
        })?;
    }
    Ok(Labelled::build(builder, &Numbering::new(names, Vec::new()))?.0)
}
