//! The ports that `memberd serve` opens.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::CommandError;
use super::serve_args::ServeArgs;
use crate::feeds::Settings;
use crate::http::{Http, HttpProtocol, KeyHeader};
use crate::message::Setting;
use crate::redis::Redis;
use crate::server::{Certificate, Listener, Protocol, Service};
use crate::set::SetName;

const HTTP_IDLE_TIMEOUT: Duration = Duration::from_secs(75);

/// What the flags and the config file say of the listeners, checked.
pub(super) struct Ports {
    certificate: Option<Arc<Certificate>>,
    key_headers: BTreeMap<SetName, KeyHeader>,
    redis_keys: BTreeMap<String, SetName>,
}

impl Ports {
    pub(super) fn new(args: &ServeArgs, settings: &Settings) -> Result<Self, CommandError> {
        if args.redis_listen == Some(args.listen) && args.listen.port() != 0 {
            return Err(
                "--listen and --redis-listen are the same address: give each a port of its own".into()
            );
        }
        let files = args.tls_cert.as_deref().zip(args.tls_key.as_deref());
        let certificate = files.map(|(chain, key)| Certificate::open(chain, key)).transpose()?;
        Ok(Self { certificate, key_headers: key_headers(settings)?, redis_keys: redis_keys(settings)? })
    }

    pub(super) fn open(
        self,
        args: &ServeArgs,
        service: &Arc<Service>,
    ) -> Result<Vec<Listener>, CommandError> {
        let Self { certificate, key_headers, redis_keys } = self;
        let has_tls = certificate.is_some();
        let bind = |address, flag, protocol: Arc<dyn Protocol>, idle_timeout| {
            Listener::bind(address, protocol, certificate.clone(), args.idle_timeout.unwrap_or(idle_timeout))
                .map_err(|error| {
                    format!("cannot listen on {address} ({error}): give another address with {flag}")
                })
        };
        let is_on_loopback = args.listen.ip().is_loopback();
        let http = Http {
            service: service.clone(),
            is_on_loopback,
            has_tls,
            confirms_deletes: args.confirm_deletes,
            key_headers,
        };
        let http = HttpProtocol::new(http);
        let mut listeners = vec![bind(args.listen, "--listen", Arc::new(http), HTTP_IDLE_TIMEOUT)?];
        if let Some(address) = args.redis_listen {
            let redis = Redis {
                service: service.clone(),
                is_on_loopback: address.ip().is_loopback(),
                has_strict_errors: args.redis_strict_errors,
                keys: redis_keys,
            };
            // Redis has none, so some of its clients take a closed connection for a failure.
            listeners.push(bind(address, "--redis-listen", Arc::new(redis), Duration::MAX)?);
        }
        for (listener, scheme) in listeners.iter().zip(["http", "redis"]) {
            tracing::info!(
                "listening on {scheme}{}://{}",
                if has_tls { "s" } else { "" },
                listener.address()?
            );
        }
        if let Some(certificate) = certificate {
            tokio::spawn(certificate.follow(service.clone()));
        }
        Ok(listeners)
    }
}

fn redis_keys(settings: &Settings) -> Result<BTreeMap<String, SetName>, CommandError> {
    let mut keys = BTreeMap::new();
    for (name, set) in &settings.sets {
        let Some(key) = &set.redis_key else { continue };
        let namesake = settings
            .sets
            .get_key_value(key.as_str())
            .filter(|(other, set)| *other != name && set.is_declared);
        if let Some(other) =
            keys.insert(key.clone(), name.clone()).or(namesake.map(|(other, _)| other.clone()))
        {
            return Err(format!(
                "the Redis key {key:?} would mean both the set {other} and the set {name}: change one"
            )
            .into());
        }
    }
    Ok(keys)
}

fn key_headers(settings: &Settings) -> Result<BTreeMap<SetName, KeyHeader>, CommandError> {
    let mut headers = BTreeMap::new();
    for (name, set) in &settings.sets {
        if set.key_header.is_none() && set.key_from_right.is_none() {
            continue;
        }
        let header = set.key_header.as_deref().map(str::parse).transpose().map_err(|_| {
            let setting = Setting::KEY_HEADER.spell(set.edge);
            format!("the set {name}: {setting} is not a header's name: give one such as X-Real-IP")
        })?;
        headers.insert(name.clone(), KeyHeader::new(header, set.key_from_right));
    }
    Ok(headers)
}
