//! Who may do what, by the token that a client presents.

use subtle::ConstantTimeEq;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Right {
    Public,
    Read,
    Edit,
    /// The right to see keys, which takes the same token as a write.
    Export,
    Write,
}

pub(crate) enum Denied {
    NeedsReadToken,
    NeedsEditToken,
    NeedsAdminToken,
    /// The server has an edit token but no admin token, and the request needs more than the right to
    /// edit.
    NoAdminToken,
    /// There is no admin token, and the client is not local.
    NotLocal,
    ReadOnly,
}

pub(crate) struct Access {
    pub(crate) admin_token: Option<String>,
    pub(crate) edit_token: Option<String>,
    pub(crate) read_token: Option<String>,
    pub(crate) read_only: bool,
}

impl Access {
    #[inline]
    pub(crate) fn may_read(&self, token: Option<&[u8]>) -> bool {
        self.read_token.is_none() || self.knows(token)
    }

    #[inline]
    pub(crate) fn knows(&self, token: Option<&[u8]>) -> bool {
        is_token(token, &self.read_token)
            | is_token(token, &self.edit_token)
            | is_token(token, &self.admin_token)
    }

    pub(crate) fn has_tokens(&self) -> bool {
        self.read_token.is_some() || self.edit_token.is_some() || self.admin_token.is_some()
    }

    /// `is_local` tells whether the listener is on loopback, and the protocol sees nothing that could have
    /// relayed the request.
    #[inline]
    pub(crate) fn check(
        &self,
        right: Right,
        token: Option<&[u8]>,
        is_local: impl FnOnce() -> bool,
    ) -> Result<(), Denied> {
        let reading = || if self.may_read(token) { Ok(()) } else { Err(Denied::NeedsReadToken) };
        match right {
            Right::Public => Ok(()),
            Right::Read => reading(),
            Right::Edit | Right::Write if self.read_only => Err(Denied::ReadOnly),
            _ if is_token(token, &self.admin_token) => Ok(()),
            Right::Edit if is_token(token, &self.edit_token) => Ok(()),
            Right::Edit if self.edit_token.is_some() => Err(Denied::NeedsEditToken),
            _ if self.admin_token.is_some() => Err(Denied::NeedsAdminToken),
            // With an edit token set, a local client gets no further rights. Otherwise the holder of
            // the edit token could do more by leaving the token out.
            _ if self.edit_token.is_some() => Err(Denied::NoAdminToken),
            // Whoever may not read the set may not replace or sample it either.
            _ if is_local() => reading(),
            _ => Err(Denied::NotLocal),
        }
    }
}

fn is_token(given: Option<&[u8]>, token: &Option<String>) -> bool {
    given.zip(token.as_ref()).is_some_and(|(given, token)| token.as_bytes().ct_eq(given).into())
}
