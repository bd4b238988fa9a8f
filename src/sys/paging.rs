//! Lookups in a mapped file whose pages may be on disk.
//!
//! Asking the kernel about each page would cost more than the lookups. So lookups go ahead in
//! growing steps, and after each step the thread checks whether it has read from disk. If it has,
//! the file counts as *cold* for a while. Lookups in a cold file request all of their pages before
//! they wait for any, and run on a thread that may wait.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use super::background::{give_way, in_turns};

const FIRST_STEP: usize = 4;
const MAX_STEP: usize = 512;
/// How many keys have their pages requested together.
const WINDOW: usize = 1024;
/// With fewer disk reads than one for this many keys, waiting for each read is cheaper than
/// requesting every page.
const KEYS_PER_READ: usize = 64;
const COLD_MILLIS: u64 = 1000;

#[derive(Default)]
pub(crate) struct Paging {
    /// When the file stops counting as cold, on the clock of [`millis`]. It is 0 for a warm file.
    cold_until: AtomicU64,
}

impl Paging {
    /// Answers for `keys` with `look_up`. `request` must call [`request_pages`] for the bytes that
    /// `look_up` will read.
    #[inline(never)]
    pub(crate) fn answer<K, T>(
        &self,
        keys: &[K],
        look_up: impl Fn(&[K]) -> Vec<T>,
        request: impl Fn(&[K]),
    ) -> Vec<T> {
        let mut answers = Vec::with_capacity(keys.len());
        let mut rest = keys;
        let mut step = FIRST_STEP;
        let mut reads = pages_read();
        while !rest.is_empty() && !self.is_cold() {
            let keys;
            (keys, rest) = rest.split_at(step.min(rest.len()));
            answers.extend(look_up(keys));
            reads = self.note(keys.len(), reads);
            step = MAX_STEP.min(8 * step);
        }
        if !rest.is_empty() {
            where_it_may_wait(|| {
                for keys in rest.chunks(WINDOW) {
                    in_turns(|| request(keys));
                    answers.extend(look_up(keys));
                }
            });
            self.note(rest.len(), reads);
        }
        answers
    }

    /// Runs `read`, which needs the mapped `bytes`. They are requested first, so that the disk reads them
    /// together even if the file was not known to be cold.
    pub(crate) fn answer_one<T>(&self, bytes: &[u8], read: impl Fn() -> T) -> T {
        let request_and_read = |_: &[()]| {
            request_pages(bytes);
            vec![read()]
        };
        self.answer(&[()], request_and_read, |_| {}).remove(0)
    }

    fn is_cold(&self) -> bool {
        let until = self.cold_until.load(Relaxed);
        until != 0 && millis() < until
    }

    /// Marks the file cold or warm, by the pages read for the last `keys` lookups. `before` is the
    /// count of [`pages_read`] before those lookups. Returns the count now.
    fn note(&self, keys: usize, before: usize) -> usize {
        let now = pages_read();
        if (now - before) * KEYS_PER_READ >= keys {
            self.cold_until.store(millis() + COLD_MILLIS, Relaxed);
        } else if keys >= KEYS_PER_READ && self.cold_until.load(Relaxed) != 0 {
            self.cold_until.store(0, Relaxed);
        }
        now
    }
}

pub(crate) fn page_bytes() -> usize {
    // SAFETY: the call takes no pointer.
    static BYTES: LazyLock<usize> = LazyLock::new(|| unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize);
    *BYTES
}

/// Starts reading the pages of `bytes`, which are mapped, and does not wait for them.
pub(crate) fn request_pages(bytes: &[u8]) {
    let before = bytes.as_ptr().addr() % page_bytes();
    let page = bytes.as_ptr().wrapping_sub(before).cast_mut().cast();
    // SAFETY: this advice changes no byte and no mapping, whatever the range.
    unsafe { libc::madvise(page, before + bytes.len(), libc::MADV_WILLNEED) };
    // Starting a batch's reads takes milliseconds of the processor.
    give_way();
}

/// Runs `work`, which may block. If this thread serves connections, another thread takes them over first.
fn where_it_may_wait<T>(work: impl FnOnce() -> T) -> T {
    #[cfg(feature = "service")]
    if let Ok(runtime) = tokio::runtime::Handle::try_current()
        && runtime.runtime_flavor() == tokio::runtime::RuntimeFlavor::MultiThread
    {
        return tokio::task::block_in_place(work);
    }
    work()
}

/// About how many pages this thread has read from disk, or has waited for.
fn pages_read() -> usize {
    #[cfg(target_os = "linux")]
    const WHO: libc::c_int = libc::RUSAGE_THREAD;
    #[cfg(not(target_os = "linux"))]
    const WHO: libc::c_int = libc::RUSAGE_SELF;
    // SAFETY: the struct is plain numbers, and the call writes only to it.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(WHO, &raw mut usage);
        usage
    };
    // `ru_inblock` counts blocks of 512 bytes.
    (usage.ru_majflt + usage.ru_inblock / 8) as usize
}

fn millis() -> u64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_millis() as u64
}

#[cfg(test)]
impl Paging {
    /// Marks the file cold until a batch finds it warm.
    pub(crate) fn make_cold(&self) {
        self.cold_until.store(u64::MAX, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::sync::mpsc::channel;
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_cold_batch_requests_its_pages_first_and_finds_out_when_the_file_is_warm() {
        let keys: Vec<_> = (0..2000).collect();
        let expected: Vec<_> = keys.iter().map(|key| key % 3 == 0).collect();
        let calls = RefCell::new(Vec::new());
        let look_up = |keys: &[i32]| {
            calls.borrow_mut().push(("look up", keys.len()));
            keys.iter().map(|key| key % 3 == 0).collect()
        };
        let request = |keys: &[i32]| calls.borrow_mut().push(("request", keys.len()));
        let paging = Paging::default();
        paging.make_cold();
        assert_eq!(paging.answer(&keys, look_up, request), expected);
        assert_eq!(calls.take(), [("request", 1024), ("look up", 1024), ("request", 976), ("look up", 976)]);
        assert_eq!(paging.answer(&keys, look_up, request), expected);
        assert_eq!(calls.take()[0], ("look up", FIRST_STEP));
    }

    #[cfg(feature = "service")]
    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn a_cold_batch_holds_up_no_other_task() {
        let batch = async {
            let (sender, receiver) = channel();
            tokio::spawn(async move { sender.send(()) });
            let paging = Paging::default();
            paging.make_cold();
            paging.answer(&[()], |_| vec![receiver.recv_timeout(Duration::from_secs(60)).is_ok()], |_| {})
        };
        assert_eq!(tokio::spawn(batch).await.unwrap(), [true]);
    }
}
