//! A progress bar on standard error, if that is a terminal.

use std::io::IsTerminal;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

use crate::source::{Phase, Position, Progress};

/// Work that ends sooner shows no bar.
const DELAY: Duration = Duration::from_millis(400);
const REDRAW: Duration = Duration::from_millis(100);

/// Shows `progress` while `work` runs.
pub(super) fn with_bar<T>(progress: &Progress, work: impl FnOnce() -> T) -> T {
    if !std::io::stderr().is_terminal() {
        return work();
    }
    std::thread::scope(|scope| {
        let (_working, done) = channel::<()>();
        let show = move || {
            let bar = ProgressBar::no_length();
            let mut pause = DELAY;
            while done.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                draw(&bar, progress.get());
                pause = REDRAW;
            }
            bar.finish_and_clear();
        };
        // Without a thread there is no bar.
        let _ = std::thread::Builder::new().spawn_scoped(scope, show);
        work()
    })
}

fn draw(bar: &ProgressBar, Position { phase, bytes_read, bytes_total, percent }: Position) {
    let (template, done, all) = match (phase, bytes_total, percent) {
        (Phase::Reading, Some(total), _) => ("{wide_bar} {bytes}/{total_bytes}", bytes_read, total),
        (Phase::Reading, None, _) => ("{spinner} {bytes}", bytes_read, 0),
        (_, _, Some(percent)) => ("{wide_bar} {pos}% {elapsed}", percent.into(), 100),
        (_, _, None) => ("{spinner} {elapsed}", 0, 0),
    };
    let template = format!("{} {template}", json!(phase).as_str().unwrap_or_default());
    bar.set_style(ProgressStyle::with_template(&template).expect("the templates are valid"));
    bar.update(|state| {
        state.set_len(all);
        state.set_pos(done);
    });
}
