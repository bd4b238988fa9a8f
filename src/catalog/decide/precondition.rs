//! What a request demands of the live version.

use crate::catalog::Error;
use crate::snapshot::Version;
use crate::store::SetRecord;

#[derive(Clone, Debug, Default)]
pub(crate) enum Precondition {
    #[default]
    None,
    AnyVersion,
    OneOf(Vec<Version>),
}

impl Precondition {
    pub(crate) fn check(&self, record: Option<&SetRecord>) -> Result<(), Error> {
        match (self, record.map(|record| record.live.version)) {
            (Self::None, _) | (Self::AnyVersion, Some(_)) => Ok(()),
            (Self::OneOf(versions), Some(live)) if versions.contains(&live) => Ok(()),
            (_, live) => Err(Error::VersionMismatch(live)),
        }
    }
}
