//! A Redis client that shows replies as they were sent.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use super::{Server, eventually, token_of};

pub(crate) struct Redis(BufReader<TcpStream>);

impl Redis {
    /// The server was given `--redis-listen`.
    pub(crate) fn connect(server: &Server) -> Self {
        eventually("the Redis port is open", || server.log().contains("redis://"));
        let log = server.log();
        let address = log.split_once("redis://").unwrap().1.lines().next().unwrap();
        let stream = TcpStream::connect(address.replace("0.0.0.0", "127.0.0.1")).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        Self(BufReader::new(stream))
    }

    /// A connection with the token of `Dir::config`'s `holder`.
    pub(crate) fn of(holder: &str, server: &Server) -> Self {
        let mut redis = Self::connect(server);
        assert_eq!(redis.ask(&format!("AUTH {}", token_of(holder))), "+OK");
        redis
    }

    /// `script` is commands, with `;` between them and a space between their words.
    pub(crate) fn encode(script: &str) -> String {
        let command = |command: &str| {
            let words: Vec<_> =
                command.trim().split(' ').map(|word| format!("${}\r\n{word}\r\n", word.len())).collect();
            format!("*{}\r\n{}", words.len(), words.concat())
        };
        script.split(';').map(command).collect()
    }

    pub(crate) fn stream(&mut self) -> &mut TcpStream {
        self.0.get_mut()
    }

    pub(crate) fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.stream().write_all(bytes.as_ref()).unwrap();
        self
    }

    /// Sends `script` in one write, and joins the replies with `; `.
    pub(crate) fn ask(&mut self, script: &str) -> String {
        self.send(Self::encode(script));
        script.split(';').map(|_| self.reply()).collect::<Vec<_>>().join("; ")
    }

    /// With a space for each line end.
    pub(crate) fn reply(&mut self) -> String {
        let mut line = String::new();
        assert!(self.0.read_line(&mut line).unwrap() > 0, "the server hung up");
        let mut reply = line.strip_suffix("\r\n").unwrap().to_owned();
        match (line.as_bytes()[0], reply[1..].parse::<usize>()) {
            (b'$' | b'=', Ok(length)) => {
                let mut text = vec![0; length + 2];
                self.0.read_exact(&mut text).unwrap();
                reply += &format!(" {}", String::from_utf8_lossy(&text[..length]));
            }
            (mark @ (b'*' | b'~' | b'%'), Ok(count)) => {
                (0..count << usize::from(mark == b'%')).for_each(|_| reply += &format!(" {}", self.reply()))
            }
            _ => {}
        }
        reply
    }

    pub(crate) fn until_closed(&mut self) -> String {
        let mut text = String::new();
        self.0.read_to_string(&mut text).unwrap();
        text
    }

    /// Asserts that `script` gets one reply, which starts with `start` and has `words`.
    #[track_caller]
    pub(crate) fn refuses(&mut self, script: &str, start: &str, words: &str) {
        let reply = self.ask(script);
        assert!(reply.starts_with(start) && reply.contains(words), "{script}: {reply}");
    }
}
