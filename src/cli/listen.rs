//! The ports that `memberd serve` opens.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;

use super::CommandError;
use super::serve_args::ServeArgs;
use crate::feeds::SetConfigs;
use crate::http::{Http, HttpProtocol, KeyHeader, RangeApi};
use crate::index::Layout;
use crate::key::KeyType;
use crate::message::{Setting, message};
use crate::redis::{self, Redis, RedisPort};
use crate::server::{Certificate, Listener, Protocol, Service};
use crate::set::SetName;
use crate::snapshot::ExplicitOptions;

const HTTP_IDLE_TIMEOUT: Duration = Duration::from_secs(75);

/// How each protocol finds a set or a key.
pub(super) struct PortNames {
    key_headers: BTreeMap<SetName, KeyHeader>,
    range_apis: BTreeMap<SetName, RangeApi>,
    redis: redis::Names,
}

impl PortNames {
    pub(super) fn new(sets: &SetConfigs) -> Result<Self, CommandError> {
        Ok(Self {
            key_headers: key_headers(sets)?,
            range_apis: range_apis(sets)?,
            redis: redis::Names::new(sets)?,
        })
    }
}

/// The protocols that are being spoken.
pub(super) struct Ports {
    http: Arc<Http>,
    redis: Option<Arc<RedisPort>>,
}

/// Checks the flags of the listeners, and reads the certificate if there is one.
pub(super) fn check(args: &ServeArgs) -> Result<Option<Arc<Certificate>>, CommandError> {
    if args.redis_listen == Some(args.listen) && args.listen.port() != 0 {
        return Err("--listen and --redis-listen are the same address: give each a port of its own".into());
    }
    let files = args.tls_cert.as_deref().zip(args.tls_key.as_deref());
    Ok(files.map(|(chain, key)| Certificate::open(chain, key)).transpose()?)
}

impl Ports {
    pub(super) fn open(
        args: &ServeArgs,
        service: &Arc<Service>,
        certificate: Option<Arc<Certificate>>,
        names: PortNames,
    ) -> Result<(Self, Vec<Listener>), CommandError> {
        let has_tls = certificate.is_some();
        let bind = |address, flag, protocol: Arc<dyn Protocol>, idle_timeout| {
            Listener::bind(address, protocol, certificate.clone(), args.idle_timeout.unwrap_or(idle_timeout))
                .map_err(|error| {
                    format!("cannot listen on {address} ({error}): give another address with {flag}")
                })
        };
        let http = Arc::new(Http {
            service: service.clone(),
            is_on_loopback: args.listen.ip().is_loopback(),
            has_tls,
            confirms_deletes: args.confirm_deletes,
            key_headers: ArcSwap::from_pointee(names.key_headers),
            range_apis: ArcSwap::from_pointee(names.range_apis),
        });
        let protocol = Arc::new(HttpProtocol::new(http.clone()));
        let mut listeners = vec![bind(args.listen, "--listen", protocol, HTTP_IDLE_TIMEOUT)?];
        let mut ports = Self { http, redis: None };
        if let Some(address) = args.redis_listen {
            let redis = ports.redis.insert(Arc::new(RedisPort::new(Redis {
                service: service.clone(),
                is_on_loopback: address.ip().is_loopback(),
                has_strict_errors: args.redis_strict_errors,
                names: names.redis,
            })));
            // Redis has none, so some of its clients take a closed connection for a failure.
            listeners.push(bind(address, "--redis-listen", redis.clone(), Duration::MAX)?);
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
        Ok((ports, listeners))
    }

    pub(super) fn rename(&self, names: PortNames) {
        self.http.key_headers.store(names.key_headers.into());
        self.http.range_apis.store(names.range_apis.into());
        if let Some(redis) = &self.redis {
            redis.rename(names.redis);
        }
    }
}

fn key_headers(sets: &SetConfigs) -> Result<BTreeMap<SetName, KeyHeader>, CommandError> {
    let mut headers = BTreeMap::new();
    for (name, set) in sets {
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

fn range_apis(sets: &SetConfigs) -> Result<BTreeMap<SetName, RangeApi>, CommandError> {
    for (name, set) in sets {
        let ExplicitOptions { key_type, layout, .. } = set.configured;
        let has_other_keys = set.approximate_only
            || layout == Some(Layout::Table)
            || key_type.is_some_and(|kind| kind != KeyType::Hex);
        let fault = match &set.ntlm_set {
            _ if set.range_api && has_other_keys => message!(
                "{} is for sorted hashes: give {} and {}, and keep the keys",
                Setting::RANGE_API,
                Setting::KEY_TYPE.set_to("hex"),
                Setting::LAYOUT.set_to("sorted")
            ),
            Some(_) if !set.range_api => {
                message!("{} is for the range API: give {} too", Setting::NTLM_SET, Setting::RANGE_API)
            }
            Some(other) if !sets.contains_key(other) => message!(
                "{} names the set {other}, which is not in the config file: check the name",
                Setting::NTLM_SET
            ),
            Some(other) if !sets.get(other).is_some_and(|other| other.range_api) => message!(
                "{} names the set {other}, which has no range API: give that set `range_api = true` in the config file",
                Setting::NTLM_SET
            ),
            _ => continue,
        };
        return Err(format!("the set {name}: {}", fault.spell(set.edge)).into());
    }
    let open = sets.iter().filter(|(_, set)| set.range_api);
    Ok(open.map(|(name, set)| (name.clone(), RangeApi { ntlm_set: set.ntlm_set.clone() })).collect())
}
