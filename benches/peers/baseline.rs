//! Plain HTTP/1.1 beside an earlier build of memberd.

use serde_json::json;

use crate::keys::{Workload, write_file};
use crate::report::{Report, medians};
use crate::servers::{Cores, MEMBERD, Server};
use crate::{Options, load};

const BATCH: usize = 1000;

pub(crate) fn run(baseline: &str, options: &Options, report: &mut Report) {
    let workload = Workload::new("emails", options.keys);
    let directory = tempfile::tempdir().unwrap();
    let [list, batches, singles] = ["list.txt", "batches", "singles"].map(|name| directory.path().join(name));
    write_file(&list, workload.keys.list().iter(), b"\n");
    let queries = workload.queries(1_000_000, 0.5);
    let keys: Vec<_> = queries.keys.list().iter().map(|key| workload.spell(key)).collect();
    write_file(&batches, keys.chunks(BATCH).map(|keys| json!(keys).to_string()), b"\n");
    write_file(&singles, keys.iter().map(|key| format!("/contains/{key}")), b"\n");
    let servers = [MEMBERD, baseline]
        .map(|binary| Server::memberd_from(binary, &[list.to_str().unwrap()], Cores::Only(0)));
    for server in &servers {
        let reply = server.client().json("POST /contains", json!(keys[..100_000]).to_string().as_bytes());
        assert_eq!(reply["members"], json!(queries.truth[..100_000]));
    }
    let cpu = |requests, connections| {
        medians(options.rounds, || {
            servers
                .each_ref()
                .map(|server| load::wrk(server, requests, connections, options.seconds, Cores::Only(1)))
        })
    };
    report.ratio_heading("HTTP/1.1, against the baseline");
    let batched = cpu(&batches, 8).map(|seconds| seconds * 1e9 / BATCH as f64);
    report.ratio("`POST /contains`, CPU a key", "ns", batched, Some(1.0));
    report.ratio(
        "`GET /contains/{key}`, CPU",
        "µs",
        cpu(&singles, 64).map(|seconds| seconds * 1e6),
        Some(1.0),
    );
}
