//! The sources that a table's marks refer to.

/// The sources of a table, in the order of the configuration. It is empty if sources are not tracked.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Names {
    pub(crate) groups: Vec<Group>,
    pub(crate) sources: Vec<Source>,
}

/// What was configured as one source. A directory is a group of many sources, and any other group has one.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Group {
    pub(crate) name: String,
    /// The group's exceptions apply whichever sources a lookup chooses.
    pub(crate) is_allowlist: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Source {
    pub(crate) name: String,
    /// The index of the source's group.
    pub(crate) group: usize,
}

impl Names {
    pub(crate) fn of_one(name: &str) -> Self {
        Self {
            groups: vec![Group { name: name.into(), is_allowlist: false }],
            sources: vec![Source { name: name.into(), group: 0 }],
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    /// The name of source number `source`. Only a damaged label has a number with no name.
    pub(crate) fn of(&self, source: usize) -> &str {
        self.sources.get(source).map_or("", |source| &source.name)
    }

    /// The index of the group with that `name` which is no allowlist.
    pub(crate) fn find_list(&self, name: &str) -> Option<usize> {
        self.groups.iter().position(|group| group.name == name && !group.is_allowlist)
    }

    /// The first of `wanted`, which is sorted, that is the name of no source and of no group.
    pub(crate) fn first_unknown<'a>(&self, wanted: &[&'a str]) -> Option<&'a str> {
        let mut is_known = vec![false; wanted.len()];
        let names = self.groups.iter().map(|group| &group.name);
        for name in names.chain(self.sources.iter().map(|source| &source.name)) {
            let first = wanted.partition_point(|wanted| wanted < &name.as_str());
            let count = wanted[first..].iter().take_while(|wanted| *wanted == name).count();
            is_known[first..first + count].fill(true);
        }
        Some(wanted[is_known.iter().position(|&is_known| !is_known)?])
    }

    /// For each source, whether it is an allowlist, or it or its group is among `wanted`, which is sorted.
    pub(crate) fn choose(&self, wanted: &[&str]) -> Vec<bool> {
        let is_wanted = |name: &str| wanted.binary_search(&name).is_ok();
        let is_chosen = |source: &Source| {
            let group = &self.groups[source.group];
            group.is_allowlist || is_wanted(&group.name) || is_wanted(&source.name)
        };
        self.sources.iter().map(is_chosen).collect()
    }

    /// Adds the sources of `other` after these.
    pub(crate) fn append(&mut self, other: &Self) {
        let moved = |source: &Source| Source { group: source.group + self.groups.len(), ..source.clone() };
        self.sources.extend(other.sources.iter().map(moved).collect::<Vec<_>>());
        self.groups.extend_from_slice(&other.groups);
    }

    pub(super) fn size_bytes(&self) -> u64 {
        let names = self.groups.iter().map(|group| &group.name);
        names.chain(self.sources.iter().map(|source| &source.name)).map(|name| name.len() as u64 + 48).sum()
    }
}
