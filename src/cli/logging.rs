//! What goes to standard error.

use std::io::{self, IsTerminal, Write};
use std::time::SystemTime;

use tracing_subscriber::EnvFilter;

use super::CommandError;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(super) enum LogFormat {
    Text,
    Json,
}

pub(super) fn start(format: LogFormat) {
    let filter = EnvFilter::builder().with_default_directive(tracing::Level::INFO.into()).from_env_lossy();
    // A log that cannot be written must not stop the service.
    let logger = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    match format {
        LogFormat::Text => logger.with_ansi(io::stderr().is_terminal()).init(),
        LogFormat::Json => logger.json().flatten_event(true).with_span_list(false).init(),
    }
}

/// The last word of a command that failed. No log level hides it.
pub(super) fn report_fatal(format: LogFormat, error: &CommandError) {
    let line = match format {
        LogFormat::Text => format!("memberd: {error}"),
        LogFormat::Json => serde_json::json!({
            "timestamp": humantime::format_rfc3339_micros(SystemTime::now()).to_string(),
            "level": "ERROR",
            "message": error.to_string(),
        })
        .to_string(),
    };
    let _ = writeln!(io::stderr(), "{line}");
}
