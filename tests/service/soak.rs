use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::support::*;

const KEYS: u32 = 300_000;
const STEP: u32 = 10_000;
const LISTS: u32 = 8;

/// Lookups on two replicas, checked against the truth, while one of them rebuilds without pause.
#[test]
#[ignore = "takes MEMBERD_SOAK_SECONDS, or ten minutes"]
fn lookups_stay_right_and_resources_level() {
    let seconds = std::env::var("MEMBERD_SOAK_SECONDS").map_or(600, |text| text.parse().unwrap());
    let dir = Dir::new();
    let servers = [(); 2].map(|()| Server::start(&["--store", &dir.path("store"), "--poll", "100ms"]));
    let range = |number: u32| number * STEP..number * STEP + KEYS;
    let lists: Vec<String> = (0..LISTS).map(|number| list(range(number))).collect();
    let truth: HashMap<String, _> = (0..LISTS)
        .zip(&lists)
        .map(|(number, list)| (servers[0].post("/rebuild", list).ok()["version"].to_string(), range(number)))
        .collect();
    servers[1].get("/stats?min_generation=1").ok();

    let (deadline, checked) = (Instant::now() + Duration::from_secs(seconds), AtomicU64::new(0));
    let read = |server: &Server| {
        let mut keys = (0u32..).map(|serial| serial.wrapping_mul(2_654_435_761) % (KEYS + 2 * LISTS * STEP));
        while Instant::now() < deadline {
            let batch: Vec<u32> = keys.by_ref().take(200).collect();
            let body: String = batch.iter().map(|key| format!("key{key}\n")).collect();
            let held = |reply: &Value, key: &u32| truth[&reply["version"].to_string()].contains(key);
            let (exact, bloom) = (server.post("/contains", &body).ok(), server.post("/bloom", &body).ok());
            for (at, key) in batch.iter().enumerate() {
                assert!(
                    exact["members"][at] == held(&exact, key)
                        && (bloom["maybe"][at] == true || !held(&bloom, key))
                );
            }
            let single = read_until_closed(
                server
                    .connect(format!("GET /contains/key{} HTTP/1.1\r\nConnection: close\r\n\r\n", batch[0])),
            );
            let single: Value = serde_json::from_str(single.split_once("\r\n\r\n").unwrap().1).unwrap();
            assert_eq!(single["member"], held(&single, &batch[0]));
            checked.fetch_add(401, Relaxed);
            std::thread::sleep(Duration::from_millis(2));
        }
    };
    let mut readings: Vec<[f64; 4]> = Vec::new();
    std::thread::scope(|scope| {
        for server in servers.iter().chain(&servers) {
            scope.spawn(|| read(server));
        }
        for list in lists.iter().cycle().take_while(|_| Instant::now() < deadline) {
            assert_eq!(servers[0].post("/rebuild", list).ok()["changed"], true);
            let [a, b] =
                servers.each_ref().map(|server| server.metric("process_resident_memory_bytes") / 1e6);
            let [c, d] = servers.each_ref().map(|server| {
                std::fs::read_dir(format!("/proc/{}/fd", server.pid())).unwrap().count() as f64
            });
            readings.push([a, b, c, d]);
        }
    });

    println!("{} lookups checked during {} rebuilds", checked.into_inner(), readings.len());
    let quarter = readings.len() / 4;
    for (column, name) in
        ["writer's MB", "follower's MB", "writer's descriptors", "follower's descriptors"].iter().enumerate()
    {
        let mean = |part: usize| {
            readings[part * quarter..][..quarter].iter().map(|reading| reading[column]).sum::<f64>()
                / quarter as f64
        };
        println!("{name}, by quarter: {:.1?}", [0, 1, 2, 3].map(mean));
        assert!(mean(3) <= mean(1) * 1.1 + 5.0, "{name} grew");
    }
}
