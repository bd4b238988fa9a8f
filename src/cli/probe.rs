//! `memberd probe`: a health check that needs no other program.

use std::error::Error;
use std::io::{self, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use reqwest::redirect::Policy;
use reqwest::{Client, StatusCode};

use super::CommandError;
use super::serve_args::address;

const TIMEOUT: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub(super) struct ProbeArgs {
    /// The address that the server listens on
    #[arg(long, env = "MEMBERD_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:8080", value_parser = address)]
    listen: SocketAddr,
}

/// Whether `/readyz` answers 200.
pub(super) fn run(args: &ProbeArgs) -> Result<bool, CommandError> {
    let mut address = args.listen;
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (is_ready, reply) = runtime.block_on(ask(address)).unwrap_or_else(|error| {
        let cause = std::iter::successors(Some(&error as &dyn Error), |&error| error.source()).last();
        (false, format!("no server answers at {address}: {}", cause.unwrap_or(&error)))
    });
    let _ = writeln!(io::stderr(), "{}", reply.lines().last().unwrap_or_default());
    Ok(is_ready)
}

/// A health check is not given the server's flags, so it finds out for itself whether TLS is on.
async fn ask(address: SocketAddr) -> reqwest::Result<(bool, String)> {
    // The certificate is for another name than this address, and nothing secret is sent.
    let client = Client::builder().tls_danger_accept_invalid_certs(true);
    let client = client.no_proxy().redirect(Policy::none()).timeout(TIMEOUT).build()?;
    let mut reply = client.get(format!("http://{address}/readyz")).send().await?;
    if reply.status() == StatusCode::BAD_REQUEST {
        reply = client.get(format!("https://{address}/readyz")).send().await?;
    }
    Ok((reply.status() == StatusCode::OK, reply.text().await?))
}
