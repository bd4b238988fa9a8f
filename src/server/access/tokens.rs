//! The tokens that are valid at one time, and who holds each.

use std::sync::Arc;

use subtle::ConstantTimeEq;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Right, Rights, RoleKind, Roles};

pub(crate) struct Tokens {
    /// They are sorted by their hashes, so that a request costs the same however many there are.
    holders: Vec<Holder>,
    /// The seed is secret, so the time of a search tells a client nothing about a token.
    seed: u64,
    pub(super) anonymous: Option<Rights>,
    /// Whether the read, the edit and the admin token are given.
    pub(super) has_fixed: [bool; 3],
    /// A token has been named at some time since the start. So a request has only the rights that it is given.
    pub(super) is_closed: bool,
    pub(super) read_only: bool,
}

pub(super) struct Holder {
    hash: u64,
    token: Box<[u8]>,
    pub(super) name: Arc<str>,
    pub(super) is_named: bool,
    /// They include the anonymous rights, since a client could get those by leaving its token out.
    pub(super) rights: Rights,
}

impl Tokens {
    pub(super) fn new(roles: &Roles, read_only: bool, was_closed: bool) -> Self {
        let seed = rand::random();
        let anonymous =
            roles.iter().find(|role| role.kind == RoleKind::Anonymous).map(|role| role.rights.clone());
        let mut holders: Vec<Holder> = Vec::new();
        for (role, token) in
            roles.iter().flat_map(|role| role.tokens().map(move |token| (role, token.as_bytes())))
        {
            let place = holders.iter().position(|holder| *holder.token == *token).unwrap_or_else(|| {
                holders.push(Holder {
                    hash: xxh3_64_with_seed(token, seed),
                    token: token.into(),
                    name: role.kind.to_string().into(),
                    is_named: matches!(role.kind, RoleKind::Named(_)),
                    rights: anonymous.clone().unwrap_or_default(),
                });
                holders.len() - 1
            });
            holders[place].rights.add(&role.rights);
        }
        holders.sort_by_key(|holder| holder.hash);
        let has_fixed = [Right::Read, Right::Edit, Right::Write].map(|right| roles.has_fixed(right));
        Self { holders, seed, anonymous, has_fixed, is_closed: was_closed || roles.has_named(), read_only }
    }

    /// Whether a client could be asked for a token.
    #[inline]
    pub(crate) fn are_in_use(&self) -> bool {
        self.is_closed || !self.holders.is_empty()
    }

    /// Whether a request with no token has only the rights of `[tokens.anonymous]`.
    #[inline]
    pub(crate) fn is_closed(&self) -> bool {
        self.is_closed
    }

    /// The place of the holder of `token`.
    #[inline]
    pub(super) fn find(&self, token: &[u8]) -> Option<usize> {
        let hash = xxh3_64_with_seed(token, self.seed);
        let first = self.holders.partition_point(|holder| holder.hash < hash);
        let mut alike = self.holders[first..].iter().take_while(|holder| holder.hash == hash);
        Some(first + alike.position(|holder| is_same_secret(&holder.token, token))?)
    }

    #[inline]
    pub(super) fn holder(&self, place: usize) -> &Holder {
        &self.holders[place]
    }
}

/// It takes the same time wherever the two differ.
#[inline]
fn is_same_secret(own: &[u8], given: &[u8]) -> bool {
    let difference = own.iter().zip(given).fold(0, |bits, (own, given)| bits | (own ^ given));
    own.len() == given.len() && difference.ct_eq(&0).into()
}
