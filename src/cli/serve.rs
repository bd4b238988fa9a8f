//! `memberd serve` from start to exit.

use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};

use super::config::Described;
use super::listen::{self, PortNames, Ports};
use super::serve_args::ServeArgs;
use super::{CommandError, config, config_file, host, logging, output, reload};
use crate::audit::AuditLog;
use crate::budget::Budget;
use crate::build::SpillDir;
use crate::feeds::{self, Feeds};
use crate::replica::{self, Dependencies};
use crate::server::{Access, Certificate, Connections, Right, Role, Roles, ServerLimits, Service};
use crate::source::{Network, Origin};
use crate::store::{Location, Store};
use crate::sys::System;

/// Descriptors kept back from connections, for sources, the store and the runtime.
const SPARE_DESCRIPTORS: u64 = 128;
/// A large mapped file stays open, and a set that was built on disk has up to three.
const DESCRIPTORS_PER_MAPPED_SET: u64 = 3;

pub(super) fn run(args: ServeArgs) -> Result<(), CommandError> {
    logging::start(args.log_format);
    let configuration = configure(&args)?;
    if args.check_config {
        configuration.roles.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        return check_sources(&configuration);
    }
    let pool = rayon::ThreadPoolBuilder::new().thread_name(|_| "memberd-export".into());
    pool.start_handler(|_| crate::sys::enter_background()).build_global()?;
    let runtime =
        tokio::runtime::Builder::new_multi_thread().thread_name("memberd-http").enable_all().build()?;
    let outcome = runtime.block_on(serve(&args.into(), configuration));
    // Dropping the runtime would wait for, or pull the rug from under, a load that is being abandoned.
    std::mem::forget(runtime);
    outcome
}

async fn serve(args: &Arc<ServeArgs>, configuration: Configuration) -> Result<(), CommandError> {
    let [mut terminate, mut interrupt, hangup] =
        [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?, signal(SignalKind::hangup())?];
    let Configuration { roles, described, network, store, certificate, names } = configuration;
    let Described { sets, feeds: mut settings, replica, selection } = described;
    let max_memory = args.load.max_memory();
    let limits = limits(args, max_memory);
    // Once for the bytes of batches, and once for the work on them and their replies.
    let memory = Budget::of_server(
        max_memory,
        host::OVERHEAD_BYTES.saturating_add(limits.in_flight_bytes.saturating_mul(2)),
    );
    settings.spill_dir.as_ref().map(SpillDir::check).transpose()?;
    settings.audit_log = args.audit_log.as_deref().map(AuditLog::open).transpose()?;
    let store = match store {
        Some(location) => location.open(args.cache.as_deref(), replica.writes_to_store)?,
        None => Store::none(),
    };
    let replica =
        replica::start(replica, selection, Dependencies { store, platform: Arc::new(System), memory }).await;
    let feeds = Feeds::new(settings, sets, replica, Arc::new(network));
    let service =
        Service::new(feeds.clone(), Access::new(roles, args.read_only), limits, args.require_set.clone());
    tokio::spawn(Access::follow(service.clone()));
    let (ports, listeners) = Ports::open(args, &service, certificate, names)?;
    let mut connections = Connections::new(service.clone(), listeners);
    let lifetime = async {
        feeds::start(&feeds).await?;
        for name in service.missing_sets().filter(|name| !feeds.is_stored(name.as_str())) {
            tracing::warn!(
                set = name.as_str(),
                "--require-set names a set that does not exist, so the server is unready: check the name and --store, or upload a list"
            );
        }
        reload::on_hangups(hangup, args, &service, &ports).await;
        Ok::<_, CommandError>(Duration::ZERO)
    };
    let mut lifetime = std::pin::pin!(lifetime);
    let delay = tokio::select! {
        never = connections.accept() => match never {},
        ended = &mut lifetime => ended?,
        _ = terminate.recv() => args.shutdown_delay,
        _ = interrupt.recv() => Duration::ZERO,
    };

    tracing::info!("shutting down");
    service.begin_draining();
    let drain = async {
        let _ = tokio::time::timeout(delay, connections.accept()).await;
        connections.drain().await;
    };
    tokio::select! {
        () = drain => {}
        _ = lifetime => {}
        () = tokio::time::sleep(args.shutdown_timeout) => tracing::warn!("the shutdown timeout has passed; dropping what is unfinished"),
        _ = interrupt.recv() => {}
    }
    Ok(())
}

/// All that the flags and the config file say, checked without opening a socket, a source or the store.
struct Configuration {
    roles: Roles,
    described: Described,
    network: Network,
    store: Option<Location>,
    certificate: Option<Arc<Certificate>>,
    names: PortNames,
}

fn configure(args: &ServeArgs) -> Result<Configuration, CommandError> {
    let file = args.config.as_deref().map(config_file::read).transpose()?.unwrap_or_default();
    let mut roles = config::named_roles(args, file.tokens)?;
    roles.extend(Role::fixed(Right::Write, args.admin_token_file.as_deref(), "MEMBERD_ADMIN_TOKEN")?);
    roles.extend(Role::fixed(Right::Edit, args.edit_token_file.as_deref(), "MEMBERD_EDIT_TOKEN")?);
    roles.extend(Role::fixed(Right::Read, args.read_token_file.as_deref(), "MEMBERD_READ_TOKEN")?);
    let roles = Roles::new(roles)?;
    let described = config::describe(args, file.sets)?;
    let network = args.load.network();
    let store = args.store.as_deref().map(|address| Location::parse(address, &network)).transpose()?;
    let s3_store = store.as_ref().is_some_and(Location::is_s3);
    if described.replica.mmap && args.cache.is_none() && s3_store {
        return Err("--mmap needs a local file for each snapshot: with an S3 store, give --cache too".into());
    }
    config::warn_of_unused(args, &described, s3_store);
    if !roles.has_named()
        && !roles.has_fixed(Right::Write)
        && !roles.has_fixed(Right::Edit)
        && !args.read_only
    {
        if !args.listen.ip().is_loopback() {
            tracing::warn!("writes are disabled, as there is no admin token and the address is not loopback");
        }
        if args.redis_listen.is_some_and(|address| !address.ip().is_loopback()) {
            tracing::warn!(
                "Redis clients cannot edit, as there is no edit token and --redis-listen is not loopback"
            );
        }
    }
    let (certificate, names) = (listen::check(args)?, PortNames::new(&described.sets)?);
    Ok(Configuration { roles, described, network, store, certificate, names })
}

/// A missing file is only a warning, as the check may run before the list is in place.
fn check_sources(Configuration { described, network, .. }: &Configuration) -> Result<(), CommandError> {
    config::check_read_options(&described.sets)?;
    for (name, set) in &described.sets {
        for source in set.all_sources() {
            match &source.origin {
                Origin::S3(location) => drop(network.s3(&location.bucket)?),
                Origin::File(path) if !path.exists() => {
                    tracing::warn!(set = name.as_str(), "the source {} does not exist", path.display());
                }
                _ => {}
            }
        }
    }
    output::print(b"the configuration is valid\n")
}

fn limits(args: &ServeArgs, max_memory: Option<u64>) -> ServerLimits {
    let wanted = args.max_connections as u64 + SPARE_DESCRIPTORS;
    let mapped = if args.load.mmap { DESCRIPTORS_PER_MAPPED_SET * args.max_sets as u64 } else { 0 };
    let descriptors = rlimit::increase_nofile_limit(wanted + mapped).unwrap_or(wanted).min(wanted);
    let connections = descriptors.saturating_sub(SPARE_DESCRIPTORS).max(1) as usize;
    if connections < args.max_connections {
        tracing::warn!(
            connections,
            "the limit on open files allows fewer connections than --max-connections"
        );
    }
    ServerLimits {
        batch_keys: args.max_batch_keys,
        batch_bytes: args.max_batch_bytes,
        in_flight_bytes: args
            .max_in_flight_bytes
            .unwrap_or((max_memory.unwrap_or(u64::MAX) / 16).min(256 << 20)),
        connections,
        header_timeout: args.header_timeout,
        body_timeout: args.body_timeout,
    }
}
