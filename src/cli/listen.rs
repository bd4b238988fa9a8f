//! The ports that `memberd serve` opens.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::http::HeaderName;

use super::CommandError;
use super::serve_args::ServeArgs;
use crate::catalog::Settings;
use crate::http::Http;
use crate::message::Setting;
use crate::server::{Certificate, Listener, Service};
use crate::store::SetName;

/// What the flags and the config file say of the listeners, checked.
pub(super) struct Ports {
    certificate: Option<Arc<Certificate>>,
    key_headers: BTreeMap<SetName, HeaderName>,
}

impl Ports {
    pub(super) fn new(args: &ServeArgs, settings: &Settings) -> Result<Self, CommandError> {
        let files = args.tls_cert.as_deref().zip(args.tls_key.as_deref());
        let certificate = files.map(|(chain, key)| Certificate::open(chain, key)).transpose()?;
        Ok(Self { certificate, key_headers: key_headers(settings)? })
    }

    pub(super) fn open(
        self,
        args: &ServeArgs,
        service: &Arc<Service>,
    ) -> Result<Vec<Listener>, CommandError> {
        let Self { certificate, key_headers } = self;
        let has_tls = certificate.is_some();
        let secure = if has_tls { "s" } else { "" };
        let http = Http {
            service: service.clone(),
            is_on_loopback: args.listen.ip().is_loopback(),
            has_tls,
            key_headers,
        };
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

fn key_headers(settings: &Settings) -> Result<BTreeMap<SetName, HeaderName>, CommandError> {
    let mut headers = BTreeMap::new();
    for (name, set) in &settings.sets {
        let Some(header) = &set.key_header else { continue };
        let header = header.parse().map_err(|_| {
            let setting = Setting::KEY_HEADER.spell(set.edge);
            format!("the set {name}: {setting} is not a header's name: give one such as X-Real-IP")
        })?;
        headers.insert(name.clone(), header);
    }
    Ok(headers)
}
