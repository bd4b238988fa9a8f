//! One client, and what it may do.

use std::ops::Deref;
use std::sync::Arc;

use super::tokens::Holder;
use super::{Right, Tokens};

pub(crate) enum Denied {
    /// Tokens are named, and the client has none that is valid.
    NeedsToken,
    /// The named token of this name lacks the right.
    Forbidden(Arc<str>),
    NeedsReadToken,
    NeedsEditToken,
    NeedsAdminToken,
    /// The server has no admin token, and the request needs more than the client's token gives.
    NoAdminToken,
    /// There is no admin token, and the client is not local.
    NotLocal,
    ReadOnly,
}

/// A client under the tokens of one moment. A lookup only borrows those, so that threads share no counter.
#[derive(Clone)]
pub(crate) struct Caller<T = Arc<Tokens>> {
    tokens: T,
    identity: Identity,
}

#[derive(Clone, Copy)]
enum Identity {
    NoToken,
    WrongToken,
    Holder(usize),
}

impl<T: Deref<Target = Tokens>> Caller<T> {
    #[inline]
    pub(crate) fn new(tokens: T, token: Option<&[u8]>) -> Self {
        let identity = match token {
            Some(token) if tokens.are_in_use() => {
                tokens.find(token).map_or(Identity::WrongToken, Identity::Holder)
            }
            _ => Identity::NoToken,
        };
        Self { tokens, identity }
    }

    #[inline]
    pub(crate) fn tokens(&self) -> &Tokens {
        &self.tokens
    }

    /// The name of the client's token, if it has a valid one.
    pub(crate) fn token_name(&self) -> Option<&Arc<str>> {
        self.holder().map(|holder| &holder.name)
    }

    /// What the records of the client's writes call it.
    pub(crate) fn name(&self) -> &str {
        self.token_name().map_or("anonymous", |name| name)
    }

    /// Whether the client's token is a `[tokens.NAME]`.
    pub(crate) fn is_named(&self) -> bool {
        self.holder().is_some_and(|holder| holder.is_named)
    }

    /// With no `set`, the request is about the server, and any client that has a role may make it.
    ///
    /// `is_local` tells whether the listener is on loopback, and the protocol sees nothing that could have
    /// relayed the request.
    #[inline]
    pub(crate) fn check(
        &self,
        right: Right,
        set: Option<&str>,
        is_local: impl FnOnce() -> bool,
    ) -> Result<(), Denied> {
        match self.check_role(right, set, is_local) {
            Err(Denied::NeedsToken) => Err(Denied::NeedsToken),
            _ if self.tokens.read_only && right.changes_sets() => Err(Denied::ReadOnly),
            verdict => verdict,
        }
    }

    #[inline]
    pub(crate) fn may_read(&self, set: &str) -> bool {
        self.check_role(Right::Read, Some(set), || false).is_ok()
    }

    /// Whether the client may be told who changed the set, when and why.
    pub(crate) fn may_see_authors(&self, set: &str, is_local: impl Fn() -> bool) -> bool {
        [Right::Edit, Right::Export]
            .into_iter()
            .any(|right| self.check_role(right, Some(set), &is_local).is_ok())
    }

    #[inline]
    fn check_role(
        &self,
        right: Right,
        set: Option<&str>,
        is_local: impl FnOnce() -> bool,
    ) -> Result<(), Denied> {
        let Tokens { anonymous, has_fixed: [has_read, has_edit, has_admin], is_closed, .. } = &*self.tokens;
        let may_all_read = !has_read && !is_closed;
        let is_allowed = match self.identity {
            _ if right == Right::Public || (right == Right::Read && may_all_read) => true,
            Identity::Holder(place) => {
                let holder = self.tokens.holder(place);
                (set.is_none() && holder.is_named) || holder.rights.allow(right, set)
            }
            Identity::NoToken => anonymous.as_ref().is_some_and(|rights| rights.allow(right, set)),
            // A client whose token has been withdrawn must not get fewer sets in silence.
            Identity::WrongToken => false,
        };
        match (self.holder(), right) {
            _ if is_allowed => Ok(()),
            (Some(holder), _) if holder.is_named => Err(Denied::Forbidden(holder.name.clone())),
            (None, _) if *is_closed => Err(Denied::NeedsToken),
            (_, Right::Read) => Err(Denied::NeedsReadToken),
            (_, Right::Edit) if *has_edit => Err(Denied::NeedsEditToken),
            _ if *has_admin => Err(Denied::NeedsAdminToken),
            // With such tokens, a local client gets no further rights. Otherwise the holder of one could
            // do more by leaving it out.
            _ if *has_edit || *is_closed => Err(Denied::NoAdminToken),
            _ if !is_local() => Err(Denied::NotLocal),
            // Whoever may not read the set may not replace or sample it either.
            (None, _) if *has_read => Err(Denied::NeedsReadToken),
            _ => Ok(()),
        }
    }

    #[inline]
    fn holder(&self) -> Option<&Holder> {
        if let Identity::Holder(place) = self.identity { Some(self.tokens.holder(place)) } else { None }
    }
}

impl Denied {
    /// What to tell the holder of the token `name`, who lacks `right` over `set`.
    pub(crate) fn explain_forbidden(name: &str, right: Right, set: &str) -> String {
        let (right, set) = (right.name(), &set[..set.floor_char_boundary(64)]);
        format!(
            "the token {name} lacks the right `{right}` over the set {set}: check the set's name, use another token, or add the set to `{right}` in [tokens.{name}]"
        )
    }
}
