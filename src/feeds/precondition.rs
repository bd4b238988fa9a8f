//! What a request demands of the live version.

use super::Error;
use crate::log::SetRecord;
use crate::snapshot::Version;

#[derive(Clone, Debug, Default)]
pub(crate) struct Precondition {
    /// The live version must be among these.
    pub(crate) if_match: Option<Versions>,
    /// There must be no live version among these.
    pub(crate) if_none_match: Option<Versions>,
}

#[derive(Clone, Debug)]
pub(crate) enum Versions {
    Any,
    OneOf(Vec<Version>),
}

impl Precondition {
    pub(crate) fn check(&self, record: Option<&SetRecord>) -> Result<(), Error> {
        let live = record.map(|record| record.live.version);
        let has_live = |versions: &Versions| match versions {
            Versions::Any => live.is_some(),
            Versions::OneOf(versions) => live.is_some_and(|live| versions.contains(&live)),
        };
        if !self.if_match.as_ref().is_none_or(has_live) {
            return Err(Error::VersionMismatch(live));
        }
        match live {
            Some(live) if self.if_none_match.as_ref().is_some_and(has_live) => {
                Err(Error::VersionExists(live))
            }
            _ => Ok(()),
        }
    }
}
