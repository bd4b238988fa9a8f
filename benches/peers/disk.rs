//! A list that is several times the memory: built on disk from a stream, and served mapped.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::path::Path;
use std::process::{ChildStdin, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::keys::sha1;
use crate::report::{Report, figure, timed};
use crate::servers::{Client, Cores, MEMBERD, Server, cpu_seconds, status_bytes};
use crate::{Options, load};

const BATCH: u64 = 1000;
const COLD_BATCHES: u64 = 200;
/// For each key of `--keys`. That is 4 GiB by default.
pub(crate) const MEMORY_BYTES: f64 = (4u64 << 30) as f64 / 1e7;

/// The last three are the highest that were seen, five times a second.
#[derive(Default)]
pub(crate) struct Build {
    pub(crate) seconds: f64,
    cpu_seconds: f64,
    pub(crate) resident_bytes: f64,
    pub(crate) disk_bytes: f64,
}

pub(crate) fn run(options: &Options, report: &mut Report) {
    let directory = tempfile::tempdir().unwrap();
    let snapshot = directory.path().join("hashes.snapshot");
    let counts = [100 * options.keys, 10 * options.keys];
    let limit = (MEMORY_BYTES * options.keys as f64).round();
    let in_memory = build(move |out| write_hashes(0..counts[1], out), &snapshot, &[]);
    std::fs::remove_file(&snapshot).unwrap();
    let spill = ["--spill-dir", directory.path().to_str().unwrap(), "--max-memory", &limit.to_string()];
    let on_disk = build(move |out| write_hashes(0..counts[0], out), &snapshot, &spill);

    report.ratio_heading(&format!("{} SHA-1 hashes on disk, against {} in memory", counts[0], counts[1]));
    let each =
        |on_disk: f64, in_memory: f64| [on_disk * 1e9 / counts[0] as f64, in_memory * 1e9 / counts[1] as f64];
    report.ratio("Building, time a key", "ns", each(on_disk.seconds, in_memory.seconds), Some(1.0 / 3.0));
    report.ratio("The same, memberd's own CPU", "ns", each(on_disk.cpu_seconds, in_memory.cpu_seconds), None);
    report.ratio(
        "Peak memory, against the limit",
        "MB",
        [on_disk.resident_bytes / 1e6, limit / 1e6],
        Some(1.0),
    );
    report.note(format!(
        "The build took {} s and {} GB of disk at its peak, for a file of {} GB.",
        figure(on_disk.seconds),
        figure(on_disk.disk_bytes / 1e9),
        figure(snapshot.metadata().unwrap().len() as f64 / 1e9)
    ));
    serve(&snapshot, counts[0], options, report);
    report.print_notes();
}

/// Builds the hashes that `write` gives, from a pipe.
pub(crate) fn build(
    write: impl FnOnce(&mut BufWriter<ChildStdin>) -> io::Result<()> + Send + 'static,
    snapshot: &Path,
    flags: &[&str],
) -> Build {
    let disk_bytes = || -> f64 {
        let df = Command::new("df").args(["--output=used", "-B1"]).arg(snapshot.parent().unwrap()).output();
        String::from_utf8(df.unwrap().stdout).unwrap().split_whitespace().last().unwrap().parse().unwrap()
    };
    let disk_before = disk_bytes();
    let started = Instant::now();
    let mut command = Command::new(MEMBERD);
    command
        .args(["build", "-", "--key-type", "hex", "--max-list-bytes", "1TiB", "-o"])
        .arg(snapshot)
        .args(flags);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    let mut input = BufWriter::with_capacity(1 << 16, child.stdin.take().unwrap());
    std::thread::spawn(move || write(&mut input));
    let mut build = Build::default();
    loop {
        if let Some(status) = child.try_wait().unwrap() {
            assert!(status.success());
            return Build { seconds: started.elapsed().as_secs_f64(), ..build };
        }
        build.cpu_seconds = cpu_seconds(child.id());
        build.resident_bytes =
            status_bytes(&format!("{}/status", child.id()), "VmHWM:").unwrap_or(build.resident_bytes);
        build.disk_bytes = build.disk_bytes.max(disk_bytes() - disk_before);
        std::thread::sleep(Duration::from_millis(200));
    }
}

fn write_hashes(numbers: impl Iterator<Item = u64>, out: &mut impl Write) -> io::Result<()> {
    let mut line = [b'\n'; 41];
    for number in numbers {
        const_hex::encode_to_slice(sha1(number), &mut line[..40]).unwrap();
        out.write_all(&line)?;
    }
    out.flush()
}

fn serve(snapshot: &Path, count: u64, options: &Options, report: &mut Report) {
    let (server, seconds) =
        timed(|| Server::memberd(&[snapshot.to_str().unwrap(), "--mmap"], Cores::Only(0)));
    let resident = server.resident_bytes();
    let mut client = server.client();
    client.json("POST /sets/small/rebuild", b"key\n");
    drop_from_cache(snapshot);

    // Each batch is half present.
    let batches = |numbers: Range<u64>| -> Vec<_> {
        let half = |batch: u64| batch * BATCH / 2..(batch + 1) * BATCH / 2;
        numbers.map(|batch| lines(half(batch).chain(half(batch).map(|number| count + number)))).collect()
    };
    let mut rate = |batches: &[Vec<u8>]| {
        let ask = |batch: &Vec<u8>| assert_eq!(count_true(&mut client, "contains", batch), BATCH / 2);
        (batches.len() as u64 * BATCH) as f64 / timed(|| batches.iter().for_each(ask)).1
    };
    let first = batches(0..COLD_BATCHES);
    let cold = rate(&first);
    rate(&first);
    let warm = rate(&first);
    let p99 = || load::p99(&server, &["/sets/small/contains/key".into()], &[true], 2000, options.seconds);
    let quiet = p99();
    let done = AtomicBool::new(false);
    let beside_cold = std::thread::scope(|scope| {
        let numbers = (COLD_BATCHES..50 * COLD_BATCHES).take_while(|_| !done.load(Relaxed));
        scope.spawn(|| numbers.map(|number| rate(&batches(number..number + 1))).count());
        let p99 = p99();
        done.store(true, Relaxed);
        p99
    });
    report.note(format!(
        "Mapped, it was ready in {} s, with {} MB resident. One client got {} lookups a second cold, and {} warm. \
         On the same core, another set's p99 was {} µs beside cold batches, and {} µs without.",
        figure(seconds), figure(resident / 1e6), figure(cold), figure(warm), figure(beside_cold), figure(quiet)
    ));

    io::copy(&mut io::BufReader::with_capacity(1 << 20, File::open(snapshot).unwrap()), &mut io::sink())
        .unwrap();
    let checked = options.keys;
    let mut passed = 0;
    for first in (0..checked).step_by(100 * BATCH as usize) {
        let numbers = first..checked.min(first + 100 * BATCH);
        let present = lines(numbers.clone().map(|number| number * (count / checked)));
        let absent = lines(numbers.clone().map(|number| count + number));
        for route in ["contains", "bloom"] {
            assert_eq!(count_true(&mut client, route, &present), numbers.end - first);
        }
        assert_eq!(count_true(&mut client, "contains", &absent), 0);
        passed += count_true(&mut client, "bloom", &absent);
    }
    let filter = client.json("GET /bloom", b"");
    let rate = passed as f64 / checked as f64;
    assert!(rate < 0.01 + 4.0 * (0.01 / checked as f64).sqrt(), "{rate}");
    report.note(format!(
        "{checked} present and {checked} absent keys were answered rightly. The filter of {} bits passed {rate} of the absent ones, at δ = 0.01.",
        filter["bits"]
    ));
}

pub(crate) fn drop_from_cache(snapshot: &Path) {
    let dropped = Command::new("dd")
        .arg(format!("if={}", snapshot.display()))
        .args(["iflag=nocache", "count=0", "status=none"])
        .status();
    assert!(dropped.unwrap().success());
}

fn lines(numbers: impl Iterator<Item = u64>) -> Vec<u8> {
    let mut lines = Vec::new();
    write_hashes(numbers, &mut lines).unwrap();
    lines
}

fn count_true(client: &mut Client, route: &str, batch: &[u8]) -> u64 {
    let reply = client.json(&format!("POST /{route}"), batch);
    let answers = reply.as_object().unwrap().values().find_map(|value| value.as_array()).unwrap();
    answers.iter().filter(|&answer| answer == true).count() as u64
}
