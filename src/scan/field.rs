//! The place of a key in a record, as `--field` gives it.

use std::fmt;

use crate::source::{JsonPath, OptionValue, Step, position_of};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Field {
    name: String,
    /// The places in a JSON object that the name stands for.
    paths: Vec<Vec<Step>>,
}

impl Field {
    pub(crate) fn parse(name: &str) -> Result<Self, String> {
        let paths = if name.starts_with("$.") || name.starts_with("$[") {
            vec![JsonPath::parse(name)?.0]
        } else {
            // Zeek has a field `id.orig_h`, and other logs have `ip` inside `source`. Both are written alike.
            let nested =
                name.contains('.').then(|| name.split('.').map(|part| Step::Name(part.into())).collect());
            [vec![Step::Name(name.into())]].into_iter().chain(nested).collect()
        };
        if name.is_empty() || position_of(name) == Some(0) {
            return Err("give a column's name or its position from 1, or a JSON field".into());
        }
        Ok(Self { name: name.into(), paths })
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    /// The column's index, if the field gives a position.
    pub(super) fn index(&self) -> Option<usize> {
        position_of(&self.name).map(|position| position - 1)
    }

    pub(super) fn paths(&self) -> &[Vec<Step>] {
        &self.paths
    }
}

impl fmt::Display for Field {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "the field {:?}", self.name)
    }
}
