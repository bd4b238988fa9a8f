//! The ports that `memberd serve` opens.

use std::sync::Arc;

use super::CommandError;
use super::serve_args::ServeArgs;
use crate::http::Http;
use crate::server::{Certificate, Listener, Service};

/// What the flags and the config file say of the listeners, checked.
pub(super) struct Ports {
    certificate: Option<Arc<Certificate>>,
}

impl Ports {
    pub(super) fn new(args: &ServeArgs) -> Result<Self, CommandError> {
        let files = args.tls_cert.as_deref().zip(args.tls_key.as_deref());
        let certificate = files.map(|(chain, key)| Certificate::open(chain, key)).transpose()?;
        Ok(Self { certificate })
    }

    pub(super) fn open(
        self,
        args: &ServeArgs,
        service: &Arc<Service>,
    ) -> Result<Vec<Listener>, CommandError> {
        let Self { certificate } = self;
        let has_tls = certificate.is_some();
        let secure = if has_tls { "s" } else { "" };
        let http = Http { service: service.clone(), is_on_loopback: args.listen.ip().is_loopback(), has_tls };
        let http = Listener::bind(args.listen, Arc::new(http), certificate.clone(), args.idle_timeout)
            .map_err(|error| {
                format!("cannot listen on {} ({error}): give another address with --listen", args.listen)
            })?;
        tracing::info!("listening on http{secure}://{}", http.address()?);
        if let Some(certificate) = certificate {
            tokio::spawn(certificate.follow(service.clone()));
        }
        Ok(vec![http])
    }
}
