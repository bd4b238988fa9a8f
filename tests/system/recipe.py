"""Following a guide in docs/guides, with only its ports and system folders changed."""

import os
import re
import shlex
import socket
import subprocess
from pathlib import Path

from harness import BINARY, ROOT, Client, eventually, free_port


class Recipe:
    """One guide, in a folder of its own. A block that starts with `# NAME` is that file."""

    def __init__(self, page, processes, folder):
        self.processes = processes
        self.folder = folder
        self.ports = {port: free_port() for port in [3000, 6379, 6380, 8000, 8080]}
        self.memberd = Client(self.ports[8080])
        text = self.with_ports((ROOT / page).read_text())
        self.text = re.sub(r" (/etc/|/var/log/)", rf" {folder}\1", text)
        for code, name in re.findall(r"```\w+\n(# (\S+)\n.*?)```", self.text, re.DOTALL):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(code)

        (folder / "bin").mkdir()
        (folder / "bin/memberd").symlink_to(Path(BINARY).resolve())
        self.env = {
            "PATH": f"{folder / 'bin'}:{os.environ['PATH']}",
            "HOME": str(folder),
            "MEMBERD_LISTEN": f"127.0.0.1:{self.memberd.port}",
        }

    def with_ports(self, text):
        return re.sub(r"\b\d{4}\b", lambda port: str(self.ports.get(int(port[0]), port[0])), text)

    def start_servers(self):
        block = re.search(r"```sh\n(memberd serve .*?)```", self.text, re.DOTALL)[1]
        assert all(host == "127.0.0.1" for host in re.findall(r"://([^:/]*)", block))
        for command in block.replace("\\\n", "").splitlines():
            self.processes.start(shlex.split(command), cwd=self.folder, env=self.env)
        eventually(self.memberd.is_ready)

    def wait_for(self, port):
        eventually(lambda: socket.create_connection(("127.0.0.1", self.ports[port])).close() is None)

    def run(self, command):
        # The page shows what redis-cli prints to a terminal.
        env = {**self.env, "FAKETTY": "1"} if command.startswith("redis-cli") else self.env
        return subprocess.run(
            ["sh", "-c", command], cwd=self.folder, env=env, capture_output=True, text=True, timeout=120
        )

    def check_output(self, commands, section=None):
        """Runs each command that follows a `$`. In the output shown, `…` stands for anything."""
        text = self.text if section is None else section
        exchanges = re.findall(r"^\$ (.*)\n((?:[^$`].*\n)*)", text, re.MULTILINE)
        assert len(exchanges) == text.count("\n$ ") == commands
        for command, shown in exchanges:
            done = self.run(command)
            pattern = ".*".join(map(re.escape, shown.strip().split("…")))
            assert done.returncode == 0 and re.fullmatch(pattern, done.stdout.strip()), done

    def prepare_and_start(self, commands):
        """Runs the commands before `memberd serve`, and starts it. Returns the rest of the page."""
        before, after = self.text.split("```sh\nmemberd serve ")
        self.check_output(commands, before)
        self.start_servers()
        return after
