//! The sources of one load, numbered in the order in which they are read.

use crate::labels::{Conflicts, Group, Names, Numbering, Source};
use crate::message::{Message, message};
use crate::source::{self, distinct, names_of};

#[derive(Clone)]
pub(super) struct Roster {
    /// The name of each configured source, and whether the configuration gave that name.
    groups: Vec<(String, bool)>,
    /// The group of each source that has been read, and its path if the group is a directory.
    files: Vec<(usize, Option<String>)>,
}

impl Roster {
    pub(super) fn of(sources: &[source::Source]) -> Self {
        let is_configured = sources.iter().map(|source| source.name.is_some());
        Self { groups: names_of(sources).into_iter().zip(is_configured).collect(), files: Vec::new() }
    }

    /// A roster whose one source is number 0.
    pub(super) fn of_one(name: &str) -> Self {
        Self { groups: vec![(name.into(), true)], files: vec![(0, None)] }
    }

    pub(super) fn group_name(&self, group: usize) -> &str {
        &self.groups[group].0
    }

    /// Adds a source, and returns its number.
    pub(super) fn add(&mut self, group: usize, path: Option<&str>) -> usize {
        self.files.push((group, path.map(String::from)));
        self.files.len() - 1
    }

    /// Adds a source that an earlier version called `name`.
    pub(super) fn add_again(&mut self, group: usize, name: &str) -> usize {
        let group_name = self.group_name(group);
        let path = name.strip_prefix(group_name).and_then(|rest| rest.strip_prefix('/')).unwrap_or(name);
        self.add(group, (name != group_name).then_some(path))
    }

    /// With `tracks_sources` the labels keep their sources, and otherwise only their values.
    pub(super) fn numbering(&self, tracks_sources: bool) -> Numbering {
        let mut places = vec![0; self.files.len()];
        self.in_order().into_iter().enumerate().for_each(|(place, number)| places[number] = place);
        Numbering::new(if tracks_sources { self.names() } else { Names::default() }, places)
    }

    /// A warning for each group that has `conflicts`, with the group. It quotes no value.
    pub(super) fn warnings(&self, conflicts: &Conflicts) -> Vec<(usize, Message)> {
        if conflicts.sources.is_empty() {
            return Vec::new();
        }
        let (count, names) = (conflicts.count, self.names());
        let mut sources: Vec<_> =
            conflicts.sources.iter().filter_map(|&place| names.sources.get(place)).collect();
        sources.dedup_by_key(|source| source.group);
        let warn = |Source { name, group }: &Source| {
            let name = name.escape_debug().to_string();
            let warning = message!(
                "entries to which one source gives two values ({count} in all, some in {name}): the first value counts, so check that it is the right one, or list each entry once"
            );
            (*group, warning)
        };
        sources.into_iter().map(warn).collect()
    }

    /// The sources' numbers, in the order of the configuration.
    fn in_order(&self) -> Vec<usize> {
        let mut numbers: Vec<_> = (0..self.files.len()).collect();
        numbers.sort_by_key(|&number| self.files[number].0);
        numbers
    }

    /// A directory's file goes by its path. The directory's name comes first if that name was configured,
    /// or if the path alone would be ambiguous.
    fn names(&self) -> Names {
        let files = || self.in_order().into_iter().map(|number| &self.files[number]);
        let choices = files().filter_map(|(group, path)| {
            let ((name, is_configured), path) = (&self.groups[*group], path.as_ref()?);
            let qualified = format!("{name}/{path}");
            Some([if *is_configured { qualified.clone() } else { path.clone() }, qualified])
        });
        let mut paths = distinct(choices, self.groups.iter().map(|(name, _)| name.clone())).into_iter();
        let source = |&(group, ref path): &(usize, Option<String>)| {
            let name = path.as_ref().and_then(|_| paths.next());
            Source { name: name.unwrap_or_else(|| self.group_name(group).into()), group }
        };
        Names {
            sources: files().map(source).collect(),
            groups: self
                .groups
                .iter()
                .map(|(name, _)| Group { name: name.clone(), is_allowlist: false })
                .collect(),
        }
    }
}
