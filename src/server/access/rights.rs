//! The rights, and the sets over which a role has each.

use globset::{Glob, GlobSet};

use crate::set::SetName;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Right {
    Read,
    Edit,
    /// The right to see a set's keys.
    Export,
    Write,
    /// Everyone has it.
    Public,
}

impl Right {
    /// The rights that a role can be given, in the order of their discriminants.
    pub(crate) const GRANTED: [Self; 4] = [Self::Read, Self::Edit, Self::Export, Self::Write];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Edit => "edit",
            Self::Export => "export",
            Self::Write => "write",
            Self::Public => "public",
        }
    }

    pub(crate) fn changes_sets(self) -> bool {
        matches!(self, Self::Edit | Self::Write)
    }

    fn implies(self, other: Self) -> bool {
        self == other || self == Self::Write || other == Self::Read
    }
}

/// For each right, the sets over which a role has it, whether it was given or is implied.
#[derive(Clone, Default)]
pub(crate) struct Rights([Sets; 4]);

/// Most roles have only names or `*`, which need no matching of globs.
#[derive(Clone, Default)]
struct Sets {
    has_all: bool,
    /// They are sorted.
    names: Vec<String>,
    globs: Vec<GlobSet>,
}

impl Rights {
    pub(super) fn over_all_sets(right: Right) -> Self {
        let mut rights = Self::default();
        rights.grant(right, &["*".into()]).expect("a star is a valid glob");
        rights
    }

    /// Adds `right` over the sets of `patterns`, each of which is a name or a glob.
    pub(crate) fn grant(&mut self, right: Right, patterns: &[String]) -> Result<(), String> {
        let sets = Sets::parse(patterns)?;
        for implied in Right::GRANTED.into_iter().filter(|&implied| right.implies(implied)) {
            self.0[implied as usize].add(&sets);
        }
        Ok(())
    }

    pub(super) fn add(&mut self, other: &Self) {
        self.0.iter_mut().zip(&other.0).for_each(|(own, other)| own.add(other));
    }

    /// With no `set`, whether the role has the right over any set.
    #[inline]
    pub(super) fn allow(&self, right: Right, set: Option<&str>) -> bool {
        let Some(Sets { has_all, names, globs }) = self.0.get(right as usize) else { return true };
        let Some(set) = set else { return *has_all || names.len() + globs.len() > 0 };
        *has_all
            || names.binary_search_by(|name| name.as_str().cmp(set)).is_ok()
            || globs.iter().any(|glob| glob.is_match(set))
    }
}

impl Sets {
    fn parse(patterns: &[String]) -> Result<Self, String> {
        let (mut sets, mut globs) = (Self::default(), Vec::new());
        for pattern in patterns {
            let invalid = |reason: &dyn std::fmt::Display| {
                format!("{pattern:?} is neither a set's name nor a glob such as \"team-*\": {reason}")
            };
            if pattern == "*" {
                sets.has_all = true;
            } else if pattern.contains(['*', '?', '[', '{']) {
                globs.push(Glob::new(pattern).map_err(|error| invalid(error.kind()))?);
            } else {
                SetName::check(pattern).map_err(|rule| invalid(&rule))?;
                sets.names.push(pattern.clone());
            }
        }
        if !globs.is_empty() {
            let globs = GlobSet::new(globs).map_err(|error| format!("the globs are not usable: {error}"))?;
            sets.globs.push(globs);
        }
        Ok(sets)
    }

    fn add(&mut self, other: &Self) {
        self.has_all |= other.has_all;
        self.names.extend_from_slice(&other.names);
        self.names.sort_unstable();
        self.globs.extend_from_slice(&other.globs);
    }
}
