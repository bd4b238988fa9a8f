//! Running memberd, and talking to it.

mod origin;
mod redis;
mod server;

use std::io::Write;
use std::ops::Range;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

pub(crate) use origin::{MockOrigin, http_reply};
pub(crate) use redis::Redis;
pub(crate) use serde_json::{Value, json};
pub(crate) use server::{Server, read_until_closed};

/// The binary, with no setting taken from whoever runs the tests.
pub(crate) fn memberd(args: &[&str]) -> Command {
    let binary = std::env::var("MEMBERD_BINARY").unwrap_or(env!("CARGO_BIN_EXE_memberd").into());
    let mut command = Command::new(binary);
    command.args(args).env_clear().stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

pub(crate) struct Ran {
    pub(crate) code: i32,
    pub(crate) out: String,
    pub(crate) err: String,
}

pub(crate) fn run(args: &[&str]) -> Ran {
    run_with_input(args, "")
}

pub(crate) fn run_with_input(args: &[&str], input: &str) -> Ran {
    let mut child = memberd(args).spawn().unwrap();
    let (mut stdin, input) = (child.stdin.take().unwrap(), input.to_owned());
    std::thread::spawn(move || stdin.write_all(input.as_bytes()));
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Ran { code: output.status.code().unwrap(), out: text(output.stdout), err: text(output.stderr) }
}

impl Ran {
    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        assert_eq!(self.code, 0, "{}", self.err);
        serde_json::from_str(&self.out).unwrap()
    }

    #[track_caller]
    pub(crate) fn fails_with(&self, words: &str) {
        assert!(self.code == 2 && self.err.contains(words), "exit {}: {}", self.code, self.err);
    }
}

pub(crate) struct Dir(tempfile::TempDir);

impl Dir {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().to_owned()
    }

    /// Replaces the file by rename, and returns its path.
    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        let (path, draft) = (self.path(name), self.path("draft"));
        std::fs::create_dir_all(std::path::Path::new(&path).parent().unwrap()).unwrap();
        std::fs::write(&draft, content).unwrap();
        std::fs::rename(draft, &path).unwrap();
        path
    }

    /// Writes memberd.toml, and returns its path. Each `[tokens.NAME]` gets the file NAME.token.
    pub(crate) fn config(&self, text: &str) -> String {
        let complete =
            |line: &str| match line.trim().strip_prefix("[tokens.").map(|rest| rest.trim_end_matches(']')) {
                None | Some("anonymous") => format!("{line}\n"),
                Some(name) => {
                    self.write(&format!("{name}.token"), token_of(name) + "\n");
                    format!("{line}\nfiles = [\"{name}.token\"]\n")
                }
            };
        self.write("memberd.toml", text.lines().map(complete).collect::<String>())
    }
}

pub(crate) fn token_of(holder: &str) -> String {
    format!("secret-0123456789-{holder}")
}

/// `key0`, `key1` and so on, a line each.
pub(crate) fn list(numbers: Range<u32>) -> String {
    numbers.map(|number| format!("key{number}\n")).collect()
}

pub(crate) fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

/// The patience is for a busy machine; no test measures speed with it.
#[track_caller]
pub(crate) fn eventually(what: &str, holds: impl FnMut() -> bool) {
    eventually_within(60, what, holds);
}

#[track_caller]
pub(crate) fn eventually_within(seconds: u64, what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(seconds);
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Asserts that `value` has each field of `expected`.
#[track_caller]
pub(crate) fn has(value: &Value, expected: Value) {
    for (field, wanted) in expected.as_object().unwrap() {
        assert_eq!(value.get(field), Some(wanted), "{field} of {value}");
    }
}

pub(crate) fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// A replica on the store in `dir`.
pub(crate) fn replica(dir: &Dir, args: &[&str]) -> Server {
    Server::start(&[&["--store", &dir.path("store"), "--poll", "50ms"], args].concat())
}

/// The default set's objects in the store, whose names start with `version`. The sweep's scratch object
/// is left out: it comes and goes in the background, and a kill can leave it behind.
pub(crate) fn stored(dir: &Dir, version: &str) -> Vec<PathBuf> {
    let files = std::fs::read_dir(dir.path("store/snapshots/default")).unwrap().map(Result::unwrap);
    let is_wanted = |name: &str| name.starts_with(version) && !name.starts_with("0000000000000000-");
    files.filter(|file| is_wanted(file.file_name().to_str().unwrap())).map(|file| file.path()).collect()
}

/// Runs a shell command in `dir`.
#[track_caller]
pub(crate) fn shell(dir: &Dir, script: &str) {
    assert!(
        Command::new("sh").args(["-ec", script]).current_dir(dir.path("")).status().unwrap().success(),
        "{script}"
    );
}

pub(crate) fn peak_bytes(server: &Server) -> u64 {
    let peak = peak_of(server.pid());
    assert!(peak > 0 || !cfg!(target_os = "linux"));
    peak
}

/// Zero where there is no procfs to ask, or the process has ended.
pub(crate) fn peak_of(pid: u32) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
    1024 * peak.map_or(0, |peak| peak.parse().unwrap())
}
