//! `memberd probe`: a health check that needs no other program.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::time::Duration;

use super::serve_args::address;

#[derive(clap::Args)]
pub(super) struct ProbeArgs {
    /// The address that the server listens on
    #[arg(long, env = "MEMBERD_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:8080", value_parser = address)]
    listen: SocketAddr,
}

/// Whether `/readyz` answers 200.
pub(super) fn run(args: &ProbeArgs) -> bool {
    const TIMEOUT: Duration = Duration::from_secs(2);
    let mut address = args.listen;
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    let ask = || {
        let (mut stream, mut reply) = (TcpStream::connect_timeout(&address, TIMEOUT)?, String::new());
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.write_all(b"GET /readyz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")?;
        stream.take(4096).read_to_string(&mut reply).map(|_| reply)
    };
    let reply = ask().unwrap_or_else(|error| format!("no server answers at {address}: {error}"));
    let _ = writeln!(io::stderr(), "{}", reply.lines().last().unwrap_or_default());
    reply.starts_with("HTTP/1.1 200")
}
