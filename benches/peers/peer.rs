//! The server that memberd is compared with: Valkey, or another that takes Redis's flags.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{LazyLock, OnceLock};

static PROGRAM: OnceLock<PathBuf> = OnceLock::new();

/// Such as "Valkey 9.1", from "Valkey server v=9.1.0 sha=...".
static NAME: LazyLock<String> = LazyLock::new(|| {
    let output = Command::new(program()).arg("--version").output().unwrap_or_else(|error| {
        panic!("{} did not start: {error}; install it, or name a server with --peer", program().display())
    });
    let line = String::from_utf8_lossy(&output.stdout);
    let product = line.split_whitespace().next().expect("the peer prints its version");
    let version = line.split_whitespace().find_map(|word| word.strip_prefix("v=")).unwrap_or_default();
    format!("{product} {}", version.rsplit_once('.').map_or(version, |(minor, _)| minor))
});

pub(crate) fn choose(program: &Path) {
    PROGRAM.set(program.to_owned()).expect("the peer is chosen once");
}

pub(crate) fn program() -> &'static Path {
    PROGRAM.get().expect("the peer is chosen first")
}

/// Puts the peer's name and version for each `{peer}`.
pub(crate) fn named_in(text: &str) -> String {
    if text.contains("{peer}") { text.replace("{peer}", &NAME) } else { text.to_owned() }
}

/// The peer's own client, such as `valkey-cli`, set to send it a file of commands.
pub(crate) fn pipe(port: u16, commands: &Path) -> Command {
    let client = program().file_name().unwrap().to_string_lossy().replace("server", "cli");
    let mut command = Command::new(program().with_file_name(client));
    command.args(["-h", "127.0.0.1", "-p", &port.to_string(), "--pipe"]).stdin(File::open(commands).unwrap());
    command
}
