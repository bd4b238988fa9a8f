//! Just enough of S3, in memory on loopback, in which every request takes the same time.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

pub(crate) struct SlowStore {
    pub(crate) port: u16,
    bucket: Arc<Bucket>,
}

#[derive(Default)]
struct Bucket {
    objects: Mutex<BTreeMap<String, Object>>,
    /// As S3 prices them: PUT and LIST; GET and HEAD; and DELETE.
    requests: [AtomicU64; 3],
}

struct Object {
    bytes: Vec<u8>,
    etag: String,
    modified: SystemTime,
}

struct Request {
    method: String,
    key: String,
    query: BTreeMap<String, String>,
    if_none_match: Option<String>,
    body: Vec<u8>,
}

struct Reply {
    status: u16,
    headers: String,
    body: Vec<u8>,
}

impl SlowStore {
    /// A request takes effect halfway through `latency`.
    pub(crate) fn start(latency: Duration) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let store = Self { port: listener.local_addr().unwrap().port(), bucket: Arc::default() };
        let bucket = store.bucket.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let bucket = bucket.clone();
                std::thread::spawn(move || serve(stream, &bucket, latency));
            }
        });
        store
    }

    pub(crate) fn requests(&self) -> [u64; 3] {
        self.bucket.requests.each_ref().map(|count| count.load(Relaxed))
    }
}

fn serve(stream: TcpStream, bucket: &Bucket, latency: Duration) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut stream = BufReader::new(stream);
    while let Some(request) = read_request(&mut stream)? {
        std::thread::sleep(latency / 2);
        let is_head = request.method == "HEAD";
        let Reply { status, headers, body } = bucket.answer(request);
        std::thread::sleep(latency / 2);
        let head = format!("HTTP/1.1 {status} \r\n{headers}Content-Length: {}\r\n\r\n", body.len());
        stream.get_mut().write_all(&[head.as_bytes(), if is_head { &[] } else { &body }].concat())?;
    }
    Ok(())
}

fn read_request(stream: &mut BufReader<TcpStream>) -> io::Result<Option<Request>> {
    let head: Vec<_> = stream.lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let Some((method, rest)) = head.first().and_then(|line| line.split_once(' ')) else { return Ok(None) };
    let target = url::Url::parse(&format!("http://store{}", rest.trim_end_matches(" HTTP/1.1"))).unwrap();
    let header = |name: &str| head.iter().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
    let mut body = vec![0; header("content-length").map_or(0, |length| length.parse().unwrap())];
    stream.read_exact(&mut body)?;
    Ok(Some(Request {
        method: method.into(),
        key: target.path_segments().unwrap().skip(1).collect::<Vec<_>>().join("/"),
        query: target.query_pairs().into_owned().collect(),
        if_none_match: header("if-none-match").map(str::to_owned),
        body,
    }))
}

impl Bucket {
    fn answer(&self, Request { method, key, query, if_none_match, body }: Request) -> Reply {
        let reply = |status, body: String| Reply { status, headers: String::new(), body: body.into() };
        let mut objects = self.objects.lock().unwrap();
        let price = match method.as_str() {
            "DELETE" => 2,
            "PUT" => 0,
            _ => usize::from(!key.is_empty()),
        };
        let serial = self.requests[price].fetch_add(1, Relaxed);
        match (method.as_str(), objects.get(&key)) {
            ("PUT", Some(_)) if if_none_match.is_some() => reply(412, String::new()),
            ("PUT", _) => {
                let etag = format!("\"{serial}\"");
                let headers = format!("ETag: {etag}\r\n");
                objects.insert(key, Object { bytes: body, etag, modified: SystemTime::now() });
                Reply { status: 200, headers, body: Vec::new() }
            }
            ("DELETE", _) => {
                objects.remove(&key);
                reply(204, String::new())
            }
            ("GET", _) if key.is_empty() => reply(200, list(&objects, &query)),
            (_, None) => reply(404, String::new()),
            (_, Some(object)) if if_none_match.as_ref() == Some(&object.etag) => reply(304, String::new()),
            (_, Some(Object { bytes, etag, modified })) => Reply {
                status: 200,
                headers: format!("ETag: {etag}\r\nLast-Modified: {}\r\n", httpdate::fmt_http_date(*modified)),
                body: bytes.clone(),
            },
        }
    }
}

/// In one page, whatever its length.
fn list(objects: &BTreeMap<String, Object>, query: &BTreeMap<String, String>) -> String {
    let is_listed = |key: &String| key.starts_with(&query["prefix"]) && Some(key) > query.get("start-after");
    let describe = |(key, object): (&String, &Object)| {
        let modified = humantime::format_rfc3339_millis(object.modified);
        let size = object.bytes.len();
        format!(
            "<Contents><Key>{key}</Key><Size>{size}</Size><LastModified>{modified}</LastModified></Contents>"
        )
    };
    let contents: String = objects.iter().filter(|(key, _)| is_listed(key)).map(describe).collect();
    format!("<ListBucketResult>{contents}</ListBucketResult>")
}
