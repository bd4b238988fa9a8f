//! A web server on loopback that says exactly what a test tells it to.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex};

#[derive(Default)]
struct Script {
    /// Used in turn; the last one repeats.
    replies: Vec<Vec<u8>>,
    stall: bool,
    honours_etags: bool,
    requests: Vec<String>,
    /// The next reply waits for this.
    gate: Option<Receiver<()>>,
}

pub(crate) struct MockOrigin {
    pub(crate) address: String,
    script: Arc<Mutex<Script>>,
}

pub(crate) fn http_reply(status: u16, headers: &str, body: impl AsRef<[u8]>) -> Vec<u8> {
    let head = format!(
        "HTTP/1.1 {status} X\r\nConnection: close\r\n{headers}Content-Length: {}\r\n\r\n",
        body.as_ref().len()
    );
    [head.as_bytes(), body.as_ref()].concat()
}

impl MockOrigin {
    pub(crate) fn start(reply: Vec<u8>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let origin = Self { address: listener.local_addr().unwrap().to_string(), script: Arc::default() };
        origin.answer(&[reply]);
        let script = origin.script.clone();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let lines =
                    BufReader::new(&stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
                let request = lines.collect::<Vec<_>>().join("\n");
                let mut script = script.lock().unwrap();
                let etag = request.lines().find_map(|line| line.strip_prefix("if-none-match: "));
                let is_current =
                    |etag| String::from_utf8_lossy(&script.replies[0]).contains(&format!("ETag: {etag}"));
                let is_unchanged = script.honours_etags && etag.is_some_and(is_current);
                script.requests.push(request);
                let reply = if is_unchanged {
                    http_reply(304, "", "")
                } else if script.replies.len() > 1 {
                    script.replies.remove(0)
                } else {
                    script.replies[0].clone()
                };
                let stall = script.stall;
                let gate = script.gate.take();
                std::thread::spawn(move || {
                    gate.map(|gate| gate.recv());
                    if stream.write_all(&reply).is_ok() && stall {
                        let _ = stream.read(&mut [0]);
                    }
                });
            }
        });
        origin
    }

    pub(crate) fn answer(&self, replies: &[Vec<u8>]) {
        *self.script.lock().unwrap() = Script { replies: replies.to_vec(), ..Script::default() };
    }

    /// Until the next answer is set, replies 304 to a request that names the reply's `ETag`.
    pub(crate) fn honour_etags(&self) {
        self.script.lock().unwrap().honours_etags = true;
    }

    /// Sends `start`, and then nothing until the client gives up.
    pub(crate) fn stall_after(&self, start: &[u8]) {
        *self.script.lock().unwrap() =
            Script { replies: vec![start.to_vec()], stall: true, ..Script::default() };
    }

    /// Answers the next request with `reply`, but only once the result is dropped.
    pub(crate) fn hold(&self, reply: Vec<u8>) -> Sender<()> {
        let (release, gate) = channel();
        *self.script.lock().unwrap() = Script { replies: vec![reply], gate: Some(gate), ..Script::default() };
        release
    }

    /// The requests since the script last changed.
    pub(crate) fn requests(&self) -> Vec<String> {
        self.script.lock().unwrap().requests.clone()
    }
}
