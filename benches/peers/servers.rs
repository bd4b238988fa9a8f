//! memberd, the peer and nginx as child processes on loopback, stopped on drop.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::peer;

pub(crate) const MEMBERD: &str = env!("CARGO_BIN_EXE_memberd");

/// Where a process may run.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Cores {
    All,
    Only(usize),
}

impl Cores {
    pub(crate) fn command(self, program: &str) -> Command {
        let mut command = Command::new(if self == Self::All { program } else { "taskset" });
        if let Self::Only(core) = self {
            command.args(["-c", &core.to_string(), program]);
        }
        command
    }
}

pub(crate) struct Server {
    child: Child,
    pub(crate) port: u16,
    /// The bearer token that wrk sends.
    pub(crate) token: Option<String>,
}

impl Server {
    pub(crate) fn memberd(args: &[&str], cores: Cores) -> Self {
        Self::memberd_from(MEMBERD, args, cores)
    }

    pub(crate) fn memberd_from(binary: &str, args: &[&str], cores: Cores) -> Self {
        Self::serve(cores.command(binary), args)
    }

    /// With its store on the mock at `port`.
    pub(crate) fn memberd_on_s3(port: u16, args: &[&str]) -> Self {
        let mut command = Command::new(MEMBERD);
        command.env_clear().env("AWS_ENDPOINT", format!("http://127.0.0.1:{port}"));
        command.env("AWS_ACCESS_KEY_ID", "dummy").env("AWS_SECRET_ACCESS_KEY", "dummy");
        Self::serve(command, &[&["--store", "s3://memberd/fleet"], args].concat())
    }

    fn serve(mut command: Command, args: &[&str]) -> Self {
        let port = free_port();
        command
            .arg("serve")
            .args(args)
            .args(["--listen", &format!("127.0.0.1:{port}")])
            .env("RUST_LOG", "warn");
        Self::start(command, port, |client| client.http("GET /readyz", b"").0 == 200)
    }

    pub(crate) fn redis(directory: &Path) -> Self {
        Self::redis_with(directory, &[])
    }

    /// With `keys` in `set`.
    pub(crate) fn redis_holding(directory: &Path, keys: &[&[u8]]) -> Self {
        let redis = Self::redis(directory);
        let mut client = redis.client();
        for keys in keys.chunks(1000) {
            assert_eq!(client.redis(&[&[&b"SADD"[..], b"set"], keys].concat()), format!(":{}", keys.len()));
        }
        redis
    }

    pub(crate) fn redis_with(directory: &Path, args: &[&str]) -> Self {
        let port = free_port();
        let mut command = Command::new(peer::program());
        command
            .args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", "", "--dir"])
            .arg(directory)
            .args(args);
        Self::start(command, port, |client| client.redis(&[b"PING"]) == "+PONG")
    }

    /// One process that answers every request with a constant of the size of a lookup's reply.
    pub(crate) fn nginx(directory: &Path, cores: Cores) -> Self {
        let constant = r#"{"key":"marco12345@mail.test","member":true,"version":"0123456789abcdef"}"#;
        Self::nginx_with(directory, cores, &format!("return 200 '{constant}';"))
    }

    /// One process that has `directives` for every path.
    pub(crate) fn nginx_with(directory: &Path, cores: Cores, directives: &str) -> Self {
        let port = free_port();
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path temp;"))
            .concat();
        let config = format!(
            r#"daemon off; master_process off; pid nginx.pid; error_log stderr crit; events {{}}
            http {{ access_log off; keepalive_requests 1000000000; default_type application/json; {temporary}
            server {{ listen 127.0.0.1:{port}; location / {{ {directives} }} }} }}"#
        );
        std::fs::write(directory.join("nginx.conf"), config).unwrap();
        let mut command = cores.command("nginx");
        command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(directory);
        Self::start(command, port, |client| client.http("GET /", b"").0 < 500)
    }

    fn start(mut command: Command, port: u16, is_ready: impl Fn(&mut Client) -> bool) -> Self {
        let child = command
            .stdout(Stdio::null())
            .spawn()
            .unwrap_or_else(|error| panic!("{command:?} did not start: {error}"));
        let mut server = Self { child, port, token: None };
        let deadline = Instant::now() + Duration::from_secs(600);
        while !Client::connect(port).is_ok_and(|mut client| is_ready(&mut client)) {
            assert!(
                server.child.try_wait().unwrap().is_none() && Instant::now() < deadline,
                "{command:?} never became ready"
            );
            std::thread::sleep(Duration::from_millis(4));
        }
        server
    }

    pub(crate) fn client(&self) -> Client {
        Client::connect(self.port).unwrap()
    }

    /// Moves all of a running server's threads.
    pub(crate) fn pin(&self, core: usize) {
        assert!(
            Command::new("taskset")
                .args(["-apc", &core.to_string(), &self.child.id().to_string()])
                .output()
                .unwrap()
                .status
                .success()
        );
    }

    /// User and system time, of all threads.
    pub(crate) fn cpu_seconds(&self) -> f64 {
        cpu_seconds(self.child.id())
    }

    pub(crate) fn resident_bytes(&self) -> f64 {
        status_bytes(&format!("{}/status", self.child.id()), "VmRSS:").unwrap()
    }

    /// Without the pages of its program and libraries.
    pub(crate) fn anonymous_bytes(&self) -> f64 {
        status_bytes(&format!("{}/status", self.child.id()), "RssAnon:").unwrap()
    }

    pub(crate) fn peak_bytes(&self) -> f64 {
        status_bytes(&format!("{}/status", self.child.id()), "VmHWM:").unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}

pub(crate) fn cpu_seconds(pid: u32) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    let fields = stat.rsplit_once(") ").unwrap().1.split(' ');
    fields.skip(11).take(2).map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum()
}

/// `None` if the process has ended.
pub(crate) fn status_bytes(file: &str, field: &str) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{file}")).ok()?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().next())?;
    Some(1024.0 * kibibytes.parse::<f64>().ok()?)
}

pub(crate) fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

pub(crate) fn redis_command(words: &[&[u8]]) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", words.len()).into_bytes();
    for word in words {
        bytes.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    }
    bytes
}

/// Just enough HTTP and RESP, so that the client's own cost stays out of the latencies.
pub(crate) struct Client(pub(crate) BufReader<TcpStream>);

impl Client {
    fn connect(port: u16) -> std::io::Result<Self> {
        let stream = TcpStream::connect(("127.0.0.1", port))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_secs(600)))?;
        Ok(Self(BufReader::new(stream)))
    }

    pub(crate) fn send(&mut self, bytes: &[u8]) {
        self.0.get_mut().write_all(bytes).unwrap();
    }

    pub(crate) fn line(&mut self) -> String {
        let mut line = String::new();
        assert!(self.0.read_line(&mut line).unwrap() > 0, "the server hung up");
        line.trim_end().to_owned()
    }

    pub(crate) fn http(&mut self, request: &str, body: &[u8]) -> (u16, Vec<u8>) {
        self.send(
            &[
                format!("{request} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n", body.len())
                    .as_bytes(),
                body,
            ]
            .concat(),
        );
        let head: Vec<String> = std::iter::repeat_with(|| self.line().to_lowercase())
            .take_while(|line| !line.is_empty())
            .collect();
        let mut reply =
            vec![
                0;
                head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok()).unwrap()
            ];
        self.0.read_exact(&mut reply).unwrap();
        (head[0][9..12].parse().unwrap(), reply)
    }

    pub(crate) fn json(&mut self, request: &str, body: &[u8]) -> Value {
        let (status, reply) = self.http(request, body);
        assert_eq!(status, 200, "{}", String::from_utf8_lossy(&reply));
        serde_json::from_slice(&reply).unwrap()
    }

    /// The first line of the reply.
    pub(crate) fn redis(&mut self, words: &[&[u8]]) -> String {
        self.send(&redis_command(words));
        self.line()
    }
}
