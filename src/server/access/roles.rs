//! The roles that the operator has described, and the files that hold their tokens.

use std::fmt;
use std::path::{Path, PathBuf};

use super::secret_file::{is_absent, read_secret_file};
use super::{Right, Rights};

/// A shorter token may be guessed. `openssl rand -hex 16` gives twice as many bytes.
const SHORTEST_GOOD_TOKEN: usize = 16;

#[derive(Clone, PartialEq)]
pub(crate) enum RoleKind {
    Named(String),
    /// The rights of a request that has no token.
    Anonymous,
    /// The read, edit or admin token, which has this right over all sets.
    Fixed(Right),
}

impl fmt::Display for RoleKind {
    /// No token's name has a space, so these cannot pass for a name.
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Named(name) => out.write_str(name),
            Self::Anonymous => out.write_str("anonymous"),
            Self::Fixed(Right::Write) => out.write_str("admin token"),
            Self::Fixed(right) => write!(out, "{} token", right.name()),
        }
    }
}

#[derive(Clone)]
pub(crate) struct Role {
    pub(super) kind: RoleKind,
    pub(super) rights: Rights,
    slots: Vec<Slot>,
}

/// The place of one token.
#[derive(Clone)]
struct Slot {
    /// `None` while the file is absent.
    token: Option<String>,
    /// `None` for a variable or a pipe, which cannot be read again.
    file: Option<PathBuf>,
    /// Why the last read failed, if it did.
    failure: Option<String>,
}

impl Role {
    /// Reads the role's tokens. A file may be absent, as during a rotation, unless all are.
    pub(crate) fn new(kind: RoleKind, rights: Rights, files: &[PathBuf]) -> Result<Self, String> {
        let has_a_file = files.iter().any(|file| !is_absent(file));
        let slot = |file: &PathBuf| {
            if has_a_file && is_absent(file) {
                tracing::info!("the token file {} does not exist, so it gives no token yet", file.display());
                return Ok(Slot { token: None, file: Some(file.clone()), failure: None });
            }
            let token = Some(read_token(file)?);
            Ok(Slot { token, file: file.is_file().then(|| file.clone()), failure: None })
        };
        Ok(Self { kind, rights, slots: files.iter().map(slot).collect::<Result<_, String>>()? })
    }

    /// The read, edit or admin token, from `file` or else from the environment's `variable`.
    pub(crate) fn fixed(right: Right, file: Option<&Path>, variable: &str) -> Result<Option<Self>, String> {
        let files = Vec::from_iter(file.map(Path::to_owned));
        let mut role = Self::new(RoleKind::Fixed(right), Rights::over_all_sets(right), &files)?;
        if let (None, Some(text)) = (file, std::env::var_os(variable)) {
            let token = Some(check_token(&text.to_string_lossy(), variable)?);
            role.slots.push(Slot { token, file: None, failure: None });
        }
        Ok((!role.slots.is_empty()).then_some(role))
    }

    pub(super) fn tokens(&self) -> impl Iterator<Item = &str> {
        self.slots.iter().filter_map(|slot| slot.token.as_deref())
    }

    /// A file may be in the middle of being replaced, so a failure counts only if two reads in a row meet it.
    /// Then an absent file loses its token, unless the role has no good file, as when a volume is lost.
    fn read_again(&mut self, failures: &mut Vec<String>) {
        let reads: Vec<_> = self.slots.iter().map(|slot| slot.file.as_deref().map(read_token)).collect();
        let has_good_file = reads.iter().flatten().any(Result::is_ok);
        for (slot, read) in self.slots.iter_mut().zip(reads) {
            match read {
                None => {}
                Some(Ok(token)) => (slot.token, slot.failure) = (Some(token), None),
                Some(Err(failure)) if slot.failure.as_ref() != Some(&failure) => slot.failure = Some(failure),
                Some(Err(_)) if has_good_file && slot.file.as_deref().is_some_and(is_absent) => {
                    slot.token = None
                }
                Some(Err(failure)) => failures.push(failure),
            }
        }
    }
}

#[derive(Clone)]
pub(crate) struct Roles(Vec<Role>);

impl Roles {
    pub(crate) fn new(roles: Vec<Role>) -> Result<Self, String> {
        let roles = Self(roles);
        roles.check().map(|()| roles)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Role> {
        self.0.iter()
    }

    pub(super) fn replace_named(&mut self, named: Vec<Role>) {
        self.0.retain(|role| matches!(role.kind, RoleKind::Fixed(_)));
        self.0.splice(..0, named);
    }

    /// Whether the config file has any `[tokens.NAME]`.
    pub(crate) fn has_named(&self) -> bool {
        self.iter().any(|role| !matches!(role.kind, RoleKind::Fixed(_)))
    }

    /// Whether the read, edit or admin token is given.
    pub(crate) fn has_fixed(&self, right: Right) -> bool {
        self.fixed(right).is_some()
    }

    /// What is allowed, but likely a mistake. No warning quotes a token.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for (index, role @ Role { kind, .. }) in self.iter().enumerate() {
            if role.tokens().any(|token| token.len() < SHORTEST_GOOD_TOKEN) {
                warnings.push(format!(
                    "a token of \"{kind}\" is short, with under {SHORTEST_GOOD_TOKEN} characters, and may be guessed: make one with `openssl rand -hex 32`"
                ));
            }
            let shares_a_token =
                |other: &&Role| other.tokens().any(|token| role.tokens().any(|own| own == token));
            if let Some(Role { kind: first, .. }) = self.0[..index].iter().find(shares_a_token) {
                warnings.push(format!(
                    "one token has two roles, \"{first}\" and \"{kind}\", and so has the rights of both: give each a token of its own"
                ));
            }
        }
        warnings
    }

    /// Returns whether any token has changed, and why some files are not followed.
    pub(super) fn read_again(&mut self) -> (bool, Vec<String>) {
        let (earlier, mut failures) = (self.clone(), Vec::new());
        self.0.iter_mut().for_each(|role| role.read_again(&mut failures));
        if let Err(failure) = self.check() {
            failures.push(failure);
            let pairs = self.0.iter_mut().zip(earlier.iter());
            pairs
                .filter(|(role, _)| matches!(role.kind, RoleKind::Fixed(_)))
                .for_each(|(role, earlier)| *role = earlier.clone());
        }
        (self.iter().zip(earlier.iter()).any(|(role, earlier)| role.tokens().ne(earlier.tokens())), failures)
    }

    fn check(&self) -> Result<(), String> {
        let edit = self.fixed(Right::Edit);
        if edit.is_some() && [self.fixed(Right::Write), self.fixed(Right::Read)].contains(&edit) {
            return Err(
                "the edit token is the same as the admin or the read token: give it one of its own".into()
            );
        }
        Ok(())
    }

    fn fixed(&self, right: Right) -> Option<&str> {
        self.iter().find(|role| role.kind == RoleKind::Fixed(right))?.tokens().next()
    }
}

pub(crate) fn read_token(path: &Path) -> Result<String, String> {
    let name = format!("the token file {}", path.display());
    let text = read_secret_file(path)
        .map_err(|error| format!("{name} cannot be read ({error}): check the path and its permissions"))?;
    check_token(&text, &name)
}

/// An empty token must never mean an open door.
pub(crate) fn check_token(text: &str, name: &str) -> Result<String, String> {
    let token = text.trim_start_matches('\u{feff}').trim();
    if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(format!("{name} must hold one token, of printable ASCII with no spaces"));
    }
    Ok(token.to_owned())
}
