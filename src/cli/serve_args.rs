//! The flags of `memberd serve`.

use std::ffi::OsString;
use std::net::{SocketAddr, ToSocketAddrs};
use std::num::NonZeroU8;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{BoolishValueParser, RangedU64ValueParser};

use super::load::{LoadArgs, duration, period, size};
use super::logging::LogFormat;
use crate::set::SetName;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  memberd serve blocked.txt --key-type domain --watch 10s
  memberd serve --listen 0.0.0.0:8080 --store s3://lists/memberd --require-set default --admin-token-file /run/secrets/admin
  memberd serve --start-empty --store /var/lib/memberd --edit-token-file /run/secrets/edit
  memberd serve http://origin:8080/filter --watch 5s
  memberd serve blocked.txt --redis-listen 127.0.0.1:6379 --redis-strict-errors --redis-key app:blocked
  memberd serve --config memberd.toml

SIGHUP reads the config file and every source again. SIGTERM drains and exits. RUST_LOG sets the log level.")]
pub(super) struct ServeArgs {
    /// The set `default`: a key list, snapshot or filter file, as a path, a directory, -, or an http(s):// or s3:// URL. Several make their union
    #[arg(env = "MEMBERD_SOURCE", hide_env_values = true, value_name = "SOURCE")]
    pub(super) sources: Vec<OsString>,
    /// The address to listen on; port 0 picks a free one
    #[arg(long, env = "MEMBERD_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:8080", value_parser = address)]
    pub(super) listen: SocketAddr,
    /// Also speak the Redis protocol, on this address
    #[arg(long, env = "MEMBERD_REDIS_LISTEN", value_name = "ADDR", value_parser = address)]
    pub(super) redis_listen: Option<SocketAddr>,
    /// A further name by which Redis clients may ask for the set `default`, such as app:blocked
    #[arg(long, env = "MEMBERD_REDIS_KEY", value_name = "KEY")]
    pub(super) redis_key: Option<String>,
    /// Let Redis clients GET and SET the members of the set `default` as string keys that start with this, which may be empty
    #[arg(long, env = "MEMBERD_REDIS_PREFIX", value_name = "TEXT")]
    pub(super) redis_prefix: Option<String>,
    /// Start the error of a failed lookup or edit with FAILED, and not ERR, which PHP's client takes for "no"
    #[arg(long, env = "MEMBERD_REDIS_STRICT_ERRORS", value_parser = BoolishValueParser::new())]
    pub(super) redis_strict_errors: bool,
    /// A TOML file of named sets and tokens
    #[arg(long, env = "MEMBERD_CONFIG", value_name = "FILE")]
    pub(super) config: Option<PathBuf>,
    /// Check the flags and the config file, and exit without serving
    #[arg(long, env = "MEMBERD_CHECK_CONFIG", value_parser = BoolishValueParser::new())]
    pub(super) check_config: bool,
    /// Check the source this often, and rebuild when it has changed
    #[arg(long, env = "MEMBERD_WATCH", value_name = "DURATION", value_parser = period)]
    pub(super) watch: Option<Duration>,
    /// Create the set `default` with no keys, ready for edits, if it has no source and is not in the store
    #[arg(long, env = "MEMBERD_START_EMPTY", value_parser = BoolishValueParser::new())]
    pub(super) start_empty: bool,
    /// The header in which /deny and /allow find the key of the set `default` [default: Memberd-Key]
    #[arg(long, env = "MEMBERD_KEY_HEADER", value_name = "NAME")]
    pub(super) key_header: Option<String>,
    /// Read that header as a list, such as X-Forwarded-For, whose Nth item from the right is the key
    #[arg(long, env = "MEMBERD_KEY_FROM_RIGHT", value_name = "N", value_parser = place_from_right)]
    pub(super) key_from_right: Option<NonZeroU8>,
    /// Let readers list the hashes of the set `default` by prefix at /range, as Pwned Passwords does
    #[arg(long, env = "MEMBERD_RANGE_API", value_parser = BoolishValueParser::new())]
    pub(super) range_api: bool,
    /// The set of the config file that /range asks under mode=ntlm
    #[arg(long, env = "MEMBERD_NTLM_SET", value_name = "NAME", value_parser = set_name)]
    pub(super) ntlm_set: Option<SetName>,
    /// How log lines are written to standard error
    #[arg(long, env = "MEMBERD_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    pub(super) log_format: LogFormat,

    /// A file with the token that writes need; or set MEMBERD_ADMIN_TOKEN
    #[arg(long, env = "MEMBERD_ADMIN_TOKEN_FILE", value_name = "FILE", help_heading = "Access")]
    pub(super) admin_token_file: Option<PathBuf>,
    /// A file with a token that can read and edit, and no more; or set MEMBERD_EDIT_TOKEN
    #[arg(long, env = "MEMBERD_EDIT_TOKEN_FILE", value_name = "FILE", help_heading = "Access")]
    pub(super) edit_token_file: Option<PathBuf>,
    /// A file with the token that reads need; or set MEMBERD_READ_TOKEN
    #[arg(long, env = "MEMBERD_READ_TOKEN_FILE", value_name = "FILE", help_heading = "Access")]
    pub(super) read_token_file: Option<PathBuf>,
    /// Append a JSON line to this file for each write that is taken or refused; it holds keys
    #[arg(long, env = "MEMBERD_AUDIT_LOG", value_name = "FILE", help_heading = "Access")]
    pub(super) audit_log: Option<PathBuf>,
    /// Serve TLS with this certificate chain, as PEM; it is read again when it changes
    #[arg(
        long,
        env = "MEMBERD_TLS_CERT",
        value_name = "FILE",
        requires = "tls_key",
        help_heading = "Access"
    )]
    pub(super) tls_cert: Option<PathBuf>,
    /// The certificate's private key, as PEM
    #[arg(
        long,
        env = "MEMBERD_TLS_KEY",
        value_name = "FILE",
        requires = "tls_cert",
        help_heading = "Access"
    )]
    pub(super) tls_key: Option<PathBuf>,
    /// Refuse every request that would change a set; sources and the store are still followed
    #[arg(long, env = "MEMBERD_READ_ONLY", value_parser = BoolishValueParser::new(), help_heading = "Access")]
    pub(super) read_only: bool,
    /// Delete a set, or forget all its edits, only if the request has ?confirm=NAME
    #[arg(long, env = "MEMBERD_CONFIRM_DELETES", value_parser = BoolishValueParser::new(), help_heading = "Access")]
    pub(super) confirm_deletes: bool,

    /// Keep versions here, shared with other replicas: a directory, or s3://BUCKET/PREFIX
    #[arg(long, env = "MEMBERD_STORE", value_name = "PATH|URL", help_heading = "The store")]
    pub(super) store: Option<String>,
    /// A local copy of what is live, for restarts while the store is down
    #[arg(long, env = "MEMBERD_CACHE", value_name = "DIR", requires = "store", help_heading = "The store")]
    pub(super) cache: Option<PathBuf>,
    /// Load and change only these of the store's sets; any other is unknown here
    #[arg(long, env = "MEMBERD_ONLY_SETS", value_name = "NAMES", value_delimiter = ',', value_parser = set_name, help_heading = "The store")]
    pub(super) only_sets: Vec<SetName>,
    /// Be unready whenever this set has no version, as on a mistyped store; may be repeated
    #[arg(long, env = "MEMBERD_REQUIRE_SET", value_name = "NAME", value_delimiter = ',', value_parser = set_name, help_heading = "The store")]
    pub(super) require_set: Vec<SetName>,
    /// How many versions of each set to keep [default: 5]
    #[arg(long, env = "MEMBERD_KEEP", value_name = "N", value_parser = count(), help_heading = "The store")]
    pub(super) keep: Option<usize>,
    /// How often to look for other replicas' changes [default: 1s]
    #[arg(long, env = "MEMBERD_POLL", value_name = "DURATION", value_parser = period, help_heading = "The store")]
    pub(super) poll: Option<Duration>,
    /// Answer 503, and turn unready, once the replica may have been out of date for this long
    #[arg(long, env = "MEMBERD_MAX_STALE", value_name = "DURATION", value_parser = period, help_heading = "The store")]
    pub(super) max_stale: Option<Duration>,

    /// Refuse a version that loses more than this share of 1,000 or more keys; 1 allows any
    #[arg(long, env = "MEMBERD_MAX_SHRINK", value_name = "SHARE", default_value = "0.5", value_parser = share, help_heading = "Guards")]
    pub(super) max_shrink: f64,
    /// Refuse a version that has more keys than the live one by over this share, such as 0.5 or 200%
    #[arg(long, env = "MEMBERD_MAX_GROWTH", value_name = "SHARE", value_parser = growth, help_heading = "Guards")]
    pub(super) max_growth: Option<f64>,
    /// Refuse a version without this key; may be repeated
    #[arg(
        long,
        env = "MEMBERD_MUST_CONTAIN",
        hide_env_values = true,
        value_name = "KEY",
        help_heading = "Guards"
    )]
    pub(super) must_contain: Vec<String>,
    /// Refuse a version with this key; may be repeated
    #[arg(
        long,
        env = "MEMBERD_MUST_NOT_CONTAIN",
        hide_env_values = true,
        value_name = "KEY",
        help_heading = "Guards"
    )]
    pub(super) must_not_contain: Vec<String>,
    /// Accept a list with no keys
    #[arg(long, env = "MEMBERD_ALLOW_EMPTY", value_parser = BoolishValueParser::new(), help_heading = "Guards")]
    pub(super) allow_empty: bool,

    /// Let the exceptions of each set overrule the edits that add a key, as well as its list
    #[arg(long, env = "MEMBERD_PROTECT_EXCEPTIONS", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = BoolishValueParser::new(), hide_possible_values = true, help_heading = "Guards")]
    pub(super) protect_exceptions: Option<bool>,
    /// When an entry that nothing else matches is removed, only forget its edit
    #[arg(long, env = "MEMBERD_NO_TOMBSTONES", value_parser = BoolishValueParser::new(), help_heading = "Guards")]
    pub(super) no_tombstones: bool,

    #[command(flatten)]
    pub(super) load: LoadArgs,

    /// The most keys in a batch
    #[arg(long, env = "MEMBERD_MAX_BATCH_KEYS", value_name = "N", default_value = "100000", value_parser = count(), help_heading = "Limits")]
    pub(super) max_batch_keys: usize,
    /// The largest batch
    #[arg(long, env = "MEMBERD_MAX_BATCH_BYTES", value_name = "SIZE", default_value = "32MiB", value_parser = size, help_heading = "Limits")]
    pub(super) max_batch_bytes: u64,
    /// The most batch bytes held at once [default: 256MiB, or a sixteenth of --max-memory if less]
    #[arg(long, env = "MEMBERD_MAX_IN_FLIGHT_BYTES", value_name = "SIZE", value_parser = size, help_heading = "Limits")]
    pub(super) max_in_flight_bytes: Option<u64>,
    /// The most sets
    #[arg(long, env = "MEMBERD_MAX_SETS", value_name = "N", default_value = "1000", value_parser = count(), help_heading = "Limits")]
    pub(super) max_sets: usize,
    /// The most open connections
    #[arg(long, env = "MEMBERD_MAX_CONNECTIONS", value_name = "N", default_value = "10000", value_parser = count(), help_heading = "Limits")]
    pub(super) max_connections: usize,

    /// How long a request's headers may take
    #[arg(long, env = "MEMBERD_HEADER_TIMEOUT", value_name = "DURATION", default_value = "10s", value_parser = period, help_heading = "Timeouts")]
    pub(super) header_timeout: Duration,
    /// How long a batch may take to arrive, and an upload or a reply may stall
    #[arg(long, env = "MEMBERD_BODY_TIMEOUT", value_name = "DURATION", default_value = "30s", value_parser = period, help_heading = "Timeouts")]
    pub(super) body_timeout: Duration,
    /// How long an unused connection stays open; keep it above the load balancer's [default: 75s, and no limit for Redis clients]
    #[arg(long, env = "MEMBERD_IDLE_TIMEOUT", value_name = "DURATION", value_parser = period, help_heading = "Timeouts")]
    pub(super) idle_timeout: Option<Duration>,
    /// How long to keep accepting after SIGTERM, while load balancers notice
    #[arg(long, env = "MEMBERD_SHUTDOWN_DELAY", value_name = "DURATION", default_value = "3s", value_parser = duration, help_heading = "Timeouts")]
    pub(super) shutdown_delay: Duration,
    /// How long after SIGTERM to exit, whatever is unfinished
    #[arg(long, env = "MEMBERD_SHUTDOWN_TIMEOUT", value_name = "DURATION", default_value = "24s", value_parser = duration, help_heading = "Timeouts")]
    pub(super) shutdown_timeout: Duration,
}

pub(super) fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let mut found: Vec<_> = text.to_socket_addrs().into_iter().flatten().collect();
    found.sort_by_key(SocketAddr::is_ipv6);
    found
        .first()
        .copied()
        .ok_or("give an address and a port, such as 127.0.0.1:8080, 0.0.0.0:8080 or [::]:8080")
}

fn set_name(text: &str) -> Result<SetName, &'static str> {
    text.trim().to_owned().try_into()
}

fn count() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=u64::from(u32::MAX))
}

pub(super) fn place_from_right(text: &str) -> Result<NonZeroU8, &'static str> {
    text.parse().map_err(|_| "give 1 for the last item, 2 for the one before it, and so on up to 255")
}

pub(super) fn share(text: &str) -> Result<f64, &'static str> {
    growth(text).ok().filter(|&share| share <= 1.0).ok_or("give a share from 0 to 1, such as 0.2 or 20%")
}

pub(super) fn growth(text: &str) -> Result<f64, &'static str> {
    let parsed = text
        .strip_suffix('%')
        .map_or_else(|| text.parse(), |percent| percent.parse().map(|percent: f64| percent / 100.0));
    parsed
        .ok()
        .filter(|share| (0.0..f64::INFINITY).contains(share))
        .ok_or("give a share of 0 or more, such as 0.5 or 200%")
}
