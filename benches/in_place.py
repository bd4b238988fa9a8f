"""`memberd scan` and the Python package beside their peers. docs/reference/performance.md gives the method.

Every contender's output is checked before it is timed. Timings alternate, and each figure is a median.
It needs grepcidr, DuckDB, Polars, NumPy and a release build of memberd and of its wheel.
"""

import argparse
import filecmp
import os
import resource
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from random import Random
from typing import NamedTuple

import duckdb
import polars

AGENTS = [
    "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) "
    "Chrome/120.0.0.0 Safari/537.36",
    "Mozilla/5.0 (iPhone; CPU iPhone OS 17_1_2 like Mac OS X) AppleWebKit/605.1.15 (KHTML, like Gecko) "
    "Version/17.1.2",
    "Mozilla/5.0 (X11; Linux x86_64; rv:121.0) Gecko/20100101 Firefox/121.0",
    "curl/8.5.0",
]
REFERRERS = ["-", "-", "https://www.shop.example/", "https://search.example/?q=shoes"]
NAMES = ["ann", "bob", "carla", "dmitri", "eve", "farid", "grace", "hiro", "ines", "jonas", "kwame", "lena"]
DOMAINS = ["mail.test", "post.example", "inbox.example.org", "company.example.com", "web.test"]
ANTI_JOIN = """
import duckdb, sys
suppressed, mailing, output = sys.argv[1:]
duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False}).execute(f'''
    copy (select m.* from read_csv('{mailing}', all_varchar = true) as m
          anti join read_csv('{suppressed}', header = false, names = ['email']) as s using (email))
    to '{output}' ''')
"""


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float


def cpu_of(who: int) -> float:
    usage = resource.getrusage(who)
    return usage.ru_utime + usage.ru_stime


def medians(rounds: int, contenders: Sequence[Callable[[], object]], cpu: Callable[[], float]) -> list[Cost]:
    def measure(work: Callable[[], object]) -> Cost:
        started, used = time.perf_counter(), cpu()
        work()
        return Cost(time.perf_counter() - started, cpu() - used)

    turns = [[measure(work) for work in contenders] for _ in range(rounds)]
    return [Cost(*map(statistics.median, zip(*costs, strict=True))) for costs in zip(*turns, strict=True)]


def report(what: str, ours: float, theirs: float, target: float | None = None) -> None:
    verdict = "" if target is None else f"{target}: {'met' if theirs / ours >= target else '**missed**'}"
    print(
        f"| {what} | {ours * 1000:.1f} ms | {theirs * 1000:.1f} ms | {theirs / ours:.2f} | {verdict} |",
        flush=True,
    )


def on_one_core(command: Sequence[str | Path], output: Path) -> Callable[[], None]:
    def run() -> None:
        with output.open("wb") as out:
            subprocess.run(["taskset", "-c", "0", *command], stdout=out, check=True)

    return run


def address(number: int) -> str:
    return socket.inet_ntoa(number.to_bytes(4))


def email(number: int) -> str:
    mixed = number * 2654435761 % 2**32
    return f"{NAMES[mixed % 12]}.{NAMES[mixed // 12 % 12]}{number}@{DOMAINS[mixed // 144 % 5]}"


def access_log(options: argparse.Namespace, folder: Path) -> None:
    random, networks, log = Random(1), folder / "networks.txt", folder / "access.log"
    with networks.open("w") as out:
        # grepcidr takes the version in "Chrome/120.0.0.0" for an address, so no network is in 120/8.
        for _ in range(options.keys):
            length, first = random.randint(22, 30), random.choice([*range(1, 120, 2), *range(121, 224)])
            start = (first << 24 | random.getrandbits(24)) >> (32 - length) << (32 - length)
            out.write(f"{address(start)}/{length}\n")
    with log.open("w") as out:
        for line in range(5 * options.keys):
            out.write(
                f"{address(random.randrange(1 << 24, 224 << 24))} - - "
                f"[01/Jan/2030:10:{line // 60 % 60:02}:{line % 60:02} +0000] "
                f'"GET /products/{random.getrandbits(16)}.html HTTP/1.1" 200 {random.getrandbits(14)} '
                f'"{random.choice(REFERRERS)}" "{random.choice(AGENTS)}"\n'
            )
    contenders = [
        on_one_core([options.binary, "scan", networks, "--key-type", "ip", log], folder / "ours"),
        on_one_core(["grepcidr", "-f", networks, log], folder / "theirs"),
    ]
    for run in contenders:
        run()
    assert filecmp.cmp(folder / "ours", folder / "theirs", shallow=False)
    ours, theirs = medians(options.rounds, contenders, lambda: cpu_of(resource.RUSAGE_CHILDREN))
    report("An access log, beside grepcidr: time", ours.seconds, theirs.seconds, 3)


def mailing(options: argparse.Namespace, folder: Path) -> None:
    random, suppressed, table = Random(2), folder / "suppressed.txt", folder / "mailing.csv"
    suppressed.write_text("".join(f"{email(10 * number)}\n" for number in range(options.keys)))
    with table.open("w") as out:
        out.write("id,name,email,joined,plan\n")
        for row in range(5 * options.keys):
            first, last = random.choice(NAMES).title(), random.choice(NAMES).title()
            name = f'"{last}, {first}"' if row % 10 == 0 else f"{first} {last}"
            joined = f"20{random.randint(10, 29)}-{random.randint(1, 12):02}-{random.randint(1, 28):02}"
            out.write(f"{row},{name},{email(random.randrange(10 * options.keys))},{joined},basic\n")
    scan = [options.binary, "scan", suppressed, "--key-type", "email", table, "--field", "email", "--invert"]
    contenders = [
        on_one_core(scan, folder / "ours"),
        on_one_core([sys.executable, "-c", ANTI_JOIN, suppressed, table, folder / "theirs"], folder / "log"),
        on_one_core([sys.executable, "-c", "import duckdb"], folder / "log"),
    ]
    for run in contenders:
        run()
    assert sorted((folder / "ours").read_bytes().split(b"\n")) == sorted(
        (folder / "theirs").read_bytes().split(b"\n")
    )
    ours, theirs, start = medians(options.rounds, contenders, lambda: cpu_of(resource.RUSAGE_CHILDREN))
    report(
        "A mailing, beside DuckDB's anti-join: CPU",
        ours.cpu_seconds,
        theirs.cpu_seconds - start.cpu_seconds,
        3,
    )


@contextmanager
def served(binary: Path, snapshot: Path) -> Iterator[tuple[str, Callable[[], float]]]:
    """A server's URL, and a function that gives the CPU that its threads have used."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        listen = f"127.0.0.1:{probe.getsockname()[1]}"
    server = subprocess.Popen([binary, "serve", snapshot, "--listen", listen], env={"RUST_LOG": "warn"})
    # This is how the kernel numbers the clock of another process's CPU time.
    clock = ~server.pid << 3 | 2
    try:
        while subprocess.run([binary, "probe", "--listen", listen], capture_output=True).returncode != 0:
            assert server.poll() is None
        yield f"http://{listen}", lambda: time.clock_gettime(clock)
    finally:
        server.kill()
        server.wait()


def column(options: argparse.Namespace, folder: Path) -> None:
    import memberd

    random = Random(3)
    keys = polars.Series("email", [email(2 * number) for number in range(2 * options.keys)])
    probes = polars.Series("email", [email(random.randrange(4 * options.keys)) for _ in range(options.keys)])
    ours, theirs, imploded = memberd.Set.build(keys, key_type="email"), set(keys), keys.implode()
    as_list = probes.to_list()
    contenders: list[Callable[[], polars.Series]] = [
        lambda: polars.Series(ours.contains_many(probes)),
        lambda: probes.is_in(imploded),
        lambda: polars.Series(list(map(theirs.__contains__, probes.to_list())), dtype=polars.Boolean),
    ]
    contenders.append(lambda: polars.Series(memberd.Set.build(keys, key_type="email").contains_many(probes)))
    truth = contenders[1]().to_list()
    assert all(ask().to_list() == truth for ask in contenders)
    only_the_loop = lambda: list(map(theirs.__contains__, as_list))  # noqa: E731
    own, is_in, python_set, with_build, loop = medians(
        options.rounds, [*contenders, only_the_loop], time.process_time
    )
    report("A Polars column, beside `is_in`: time", own.seconds, is_in.seconds, 8)
    report("The same: CPU", own.cpu_seconds, is_in.cpu_seconds)
    report("The same, with the set's build: time", with_build.seconds, is_in.seconds)
    report("Beside a prebuilt Python `set`: time", own.seconds, python_set.seconds, 8)
    report("The same: CPU", own.cpu_seconds, python_set.cpu_seconds)
    report("The same, if the keys are Python strings already: time", own.seconds, loop.seconds)

    ours.save(folder / "keys.snapshot")
    database = duckdb.connect(config={"autoinstall_known_extensions": False})
    for name, series in [("keys", keys), ("probes", probes)]:
        database.from_arrow(series.to_frame()).create(name)

    def semi_join() -> object:
        return database.sql("select count(*) from probes semi join keys using (email)").fetchall()

    with served(options.binary, folder / "keys.snapshot") as (url, server_cpu):
        remote = memberd.Client(url).set()
        assert remote.contains_many(probes) == truth and semi_join() == [(sum(truth),)]
        both = [lambda: polars.Series(remote.contains_many(probes)), semi_join]
        own, joined = medians(options.rounds, both, lambda: time.process_time() + server_cpu())
    report("Through `Client`, beside DuckDB's semi-join: CPU", own.cpu_seconds, joined.cpu_seconds, 1)


def main() -> None:
    parts = {"log": access_log, "mailing": mailing, "column": column}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--binary", type=Path, default=Path(__file__).parents[1] / "target/release/memberd")
    parser.add_argument("--keys", type=int, default=1_000_000, help="the targets are for the default")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--folder", type=Path, help="keep the files here, for a profile")
    options = parser.parse_args()
    print(f"DuckDB {duckdb.__version__}, Polars {polars.__version__}, {len(os.sched_getaffinity(0))} cores\n")
    print("| | memberd | peer | times better | target |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        for name in [options.only] if options.only else parts:
            parts[name](options, options.folder or Path(scratch))


main()
