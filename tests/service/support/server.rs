//! A running server, stopped on drop.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, ChildStdin, Command};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ureq::http::{HeaderMap, Request};

use super::{Value, eventually, memberd, text, token_of};

pub(crate) struct Server {
    child: Mutex<Child>,
    pub(crate) address: String,
    log: Arc<Mutex<String>>,
    agent: ureq::Agent,
}

pub(crate) struct Reply {
    pub(crate) status: u16,
    headers: HeaderMap,
    pub(crate) body: Vec<u8>,
}

impl Server {
    /// Starts a server, and waits until it is ready.
    pub(crate) fn start(args: &[&str]) -> Self {
        Self::launch(args, &[]).ready()
    }

    /// Starts a server, and waits only for its port.
    pub(crate) fn launch(args: &[&str], variables: &[(&str, &str)]) -> Self {
        let mut command = memberd(&[&["serve"], args].concat());
        let mut child =
            command.env("MEMBERD_LISTEN", "127.0.0.1:0").envs(variables.iter().copied()).spawn().unwrap();
        let log = Arc::new(Mutex::new(String::new()));
        let (lines, sink) = (BufReader::new(child.stderr.take().unwrap()).lines(), log.clone());
        std::thread::spawn(move || {
            lines.map_while(Result::ok).for_each(|line| *sink.lock().unwrap() += &(line + "\n"))
        });
        let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None).max_redirects(0);
        let agent = config.timeout_global(Some(Duration::from_secs(120))).build().into();
        let mut server = Self { child: child.into(), address: String::new(), log, agent };
        eventually("the server listens or fails", || {
            server.log().contains("listening on") || server.log().contains("memberd: ")
        });
        let log = server.log();
        let address = log.split_once("listening on http://").unwrap_or_else(|| panic!("{log}")).1;
        server.address = address.split(['\n', '"']).next().unwrap().replace("0.0.0.0", "127.0.0.1");
        server
    }

    pub(crate) fn ready(self) -> Self {
        eventually("the server is ready", || self.get("/readyz").status == 200);
        self
    }

    pub(crate) fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    pub(crate) fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    pub(crate) fn pid(&self) -> u32 {
        self.child.lock().unwrap().id()
    }

    pub(crate) fn stdin(&self) -> ChildStdin {
        self.child.lock().unwrap().stdin.take().unwrap()
    }

    pub(crate) fn signal(&self, name: &str) {
        assert!(
            Command::new("sh")
                .args(["-c", &format!("kill -{name} {}", self.pid())])
                .status()
                .unwrap()
                .success()
        );
    }

    /// `kill -9`.
    pub(crate) fn kill(&self) {
        let mut child = self.child.lock().unwrap();
        let _ = (child.kill(), child.wait());
    }

    pub(crate) fn exit_code(&self) -> Option<i32> {
        let mut child = self.child.lock().unwrap();
        eventually("the server exits", || child.try_wait().unwrap().is_some());
        child.wait().unwrap().code()
    }

    pub(crate) fn try_send(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Result<Reply, ureq::Error> {
        let request = headers
            .iter()
            .fold(Request::builder().method(method).uri(self.url(path)), |request, &(name, value)| {
                request.header(name, value)
            });
        let response = if method == "POST" {
            self.agent.run(request.body(body)?)
        } else {
            self.agent.run(request.body(())?)
        };
        let (head, mut body) = response?.into_parts();
        Ok(Reply {
            status: head.status.as_u16(),
            headers: head.headers,
            body: body.with_config().limit(1 << 30).read_to_vec()?,
        })
    }

    #[track_caller]
    pub(crate) fn send(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: impl AsRef<[u8]>,
    ) -> Reply {
        self.try_send(method, path, headers, body.as_ref()).unwrap()
    }

    #[track_caller]
    pub(crate) fn get(&self, path: &str) -> Reply {
        self.send("GET", path, &[], "")
    }

    /// Sends `request`, which is a method, a path and perhaps a body, with the token of `Dir::config`'s `holder`.
    /// The empty holder sends no token.
    #[track_caller]
    pub(crate) fn by(&self, holder: &str, request: &str) -> Reply {
        let mut words = request.splitn(3, ' ');
        let [method, path, body] = [(); 3].map(|()| words.next().unwrap_or_default());
        let authorization = format!("Bearer {}", token_of(holder));
        let headers = [("authorization", authorization.as_str())];
        self.send(method, path, &headers[..usize::from(!holder.is_empty())], body)
    }

    /// As `curl --data-binary` sends it.
    #[track_caller]
    pub(crate) fn post(&self, path: &str, body: impl AsRef<[u8]>) -> Reply {
        self.send("POST", path, &[("content-type", "application/x-www-form-urlencoded")], body)
    }

    /// As `curl -X POST` sends it.
    #[track_caller]
    pub(crate) fn post_nothing(&self, path: &str) -> Reply {
        self.send("POST", path, &[], "")
    }

    #[track_caller]
    pub(crate) fn contains(&self, key: &str) -> bool {
        self.post("/contains", serde_json::to_vec(&[key]).unwrap()).ok()["members"][0].as_bool().unwrap()
    }

    #[track_caller]
    pub(crate) fn stats(&self) -> Value {
        self.get("/stats").ok()
    }

    /// A connection on which `start` has been sent.
    pub(crate) fn connect(&self, start: impl AsRef<[u8]>) -> TcpStream {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        stream.write_all(start.as_ref()).unwrap();
        stream
    }

    /// A POST that has promised `length` bytes and sent `start`.
    pub(crate) fn begin_post(&self, path: &str, length: usize, start: &str) -> TcpStream {
        self.connect(format!("POST {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nContent-Length: {length}\r\n\r\n{start}"))
    }

    pub(crate) fn metric(&self, series: &str) -> f64 {
        let metrics = self.get("/metrics").text();
        let value = metrics.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("no {series} in {metrics}")).parse().unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.child.clear_poison();
        self.kill();
        if std::thread::panicking() {
            eprintln!("{}", self.log());
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}

pub(crate) fn read_until_closed(mut stream: TcpStream) -> String {
    let mut bytes = Vec::new();
    if let Err(error) = stream.read_to_end(&mut bytes) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

impl Reply {
    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub(crate) fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    #[track_caller]
    pub(crate) fn ok(&self) -> Value {
        assert_eq!((self.status, self.header("content-type")), (200, "application/json"), "{}", self.text());
        serde_json::from_slice(&self.body).unwrap()
    }

    /// Asserts that a condition has failed, and returns the edit that stood in its way.
    #[track_caller]
    pub(crate) fn obstacle(&self) -> Value {
        self.refused(412, "condition_failed", "Nothing was written");
        serde_json::from_slice::<Value>(&self.body).unwrap()["edit"].clone()
    }

    /// Asserts a problem document with this status and code, whose detail has `words`.
    #[track_caller]
    pub(crate) fn refused(&self, status: u16, code: &str, words: &str) {
        let headers = (self.header("content-type"), self.header("cache-control"));
        assert_eq!(
            (self.status, headers),
            (status, ("application/problem+json", "no-store")),
            "{}",
            self.text()
        );
        let problem: Value = serde_json::from_slice(&self.body).unwrap();
        assert!(
            problem["code"] == code
                && problem["status"] == status
                && text(&problem["detail"]).contains(words),
            "{problem}"
        );
    }
}
