//! Who may do what, by the token that a client presents.
//!
//! The operator describes *roles*. Each has rights over some sets, and tokens that may lie in files. `roles`
//! follows those files, `tokens` finds the holder of a token, and `caller` has the policy.

mod caller;
mod rights;
mod roles;
mod secret_file;
mod tokens;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};

pub(crate) use caller::{Caller, Denied};
pub(crate) use rights::{Right, Rights};
pub(crate) use roles::{Role, RoleKind, Roles, check_token, read_token};
pub(crate) use secret_file::read_secret_file;
pub(crate) use tokens::Tokens;

use super::Service;
use crate::sys::lock;

const CHECK_EVERY: Duration = Duration::from_secs(1);

pub(crate) struct Access {
    tokens: ArcSwap<Tokens>,
    /// The lock is held until the tokens that these give are in use.
    roles: Mutex<Roles>,
}

impl Access {
    pub(crate) fn new(roles: Roles, read_only: bool) -> Self {
        Self { tokens: ArcSwap::from_pointee(Tokens::new(&roles, read_only, false)), roles: roles.into() }
    }

    /// The tokens that are valid now. The guard must not be held across an await.
    #[inline]
    pub(crate) fn tokens(&self) -> Guard<Arc<Tokens>> {
        self.tokens.load()
    }

    /// Takes the roles of a config file that has been read again. It may wait for a disk.
    pub(crate) fn replace_named(&self, named: Vec<Role>) {
        let mut roles = lock(&self.roles);
        roles.replace_named(named);
        self.publish(&roles);
    }

    /// Reads the token files periodically, as the certificate's files are read.
    pub(crate) async fn follow(service: Arc<Service>) {
        let mut reported = Vec::new();
        loop {
            tokio::time::sleep(CHECK_EVERY).await;
            let own = service.clone();
            let failures = tokio::task::spawn_blocking(move || own.access.renew()).await.unwrap_or_default();
            for failure in failures.iter().filter(|&failure| !reported.contains(failure)) {
                tracing::warn!("a token stays as it was, since {failure}");
            }
            service.metrics.token_file_failing.store(!failures.is_empty(), Relaxed);
            reported = failures;
        }
    }

    /// Returns why some files are not followed.
    fn renew(&self) -> Vec<String> {
        let mut roles = lock(&self.roles);
        let (has_changed, failures) = roles.read_again();
        if has_changed {
            self.publish(&roles);
            tracing::info!("a token file has changed, and the new tokens are in use");
        }
        failures
    }

    fn publish(&self, roles: &Roles) {
        let earlier = self.tokens.load();
        self.tokens.store(Tokens::new(roles, earlier.read_only, earlier.is_closed).into());
    }
}
