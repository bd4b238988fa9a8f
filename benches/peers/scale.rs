//! How the server's costs grow with the set, with every answer checked.

use crate::Options;
use crate::keys::{emails, write_file};
use crate::report::{figure, heading, median, timed};
use crate::servers::{Cores, Server};

const BATCH: u64 = 100_000;

pub(crate) fn run(options: &Options) {
    heading(
        "Scale: a text file to serving",
        &[
            "keys",
            "key bytes",
            "seconds",
            "ns a key",
            "resident bytes a key",
            "peak bytes a key",
            "answers checked",
        ],
    );
    let email = emails();
    let [_, base, large] = [options.keys / 10, options.keys, options.keys * 10]
        .map(|count| measure(count, &email, options.rounds));
    // At the default size these total 4.5 GB, which takes offsets past 2³².
    measure(options.keys * 9 / 2, &|number| [&[b'x'; 80][..], &email(number)].concat(), 1);
    let growth = large / base;
    println!(
        "\nFrom the second size to the third, time a key grows {} times; the target is at most 1.5: {}.",
        figure(growth),
        if growth <= 1.5 { "met" } else { "**missed**" }
    );
}

/// Prints a row, and returns the seconds a key.
fn measure(count: u64, key: &dyn Fn(u64) -> Vec<u8>, rounds: usize) -> f64 {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("list.txt");
    write_file(&path, (0..count).map(key), b"\n");
    let start = || timed(|| Server::memberd(&[path.to_str().unwrap()], Cores::All));
    let mut times: Vec<f64> = (1..rounds).map(|_| start().1).collect();
    let (server, seconds) = start();
    times.push(seconds);
    let (seconds, resident, peak) = (median(times), server.resident_bytes(), server.peak_bytes());

    let mut client = server.client();
    let checked = count + count / 10;
    for first in (0..checked).step_by(BATCH as usize) {
        let numbers = first..checked.min(first + BATCH);
        let reply = client.json("POST /contains", &numbers.clone().map(key).collect::<Vec<_>>().join(&b'\n'));
        assert!(
            reply["members"]
                .as_array()
                .unwrap()
                .iter()
                .map(|member| member == true)
                .eq(numbers.map(|number| number < count))
        );
    }
    let key_bytes = bytesize::ByteSize(client.json("GET /stats", b"")["key_bytes"].as_u64().unwrap());
    let cells =
        [seconds, seconds * 1e9 / count as f64, resident / count as f64, peak / count as f64].map(figure);
    println!("| {count} | {key_bytes} | {} | {checked} |", cells.join(" | "));
    seconds / count as f64
}
