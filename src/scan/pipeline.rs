//! Reading, judging and writing side by side, in constant memory and in the order of the input.

use std::io::{self, Read, Write};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use super::blocks::Blocks;
use super::csv::HIDDEN_ROWS;
use super::judge::{Judged, Stop, count_lines, judge};
use super::layout::Layout;
use super::tally::{FlawCount, Tally, describe};
use super::{Input, Output, Plan, explain};
use crate::budget::Budget;
use crate::source::{ListError, Progress};

/// What the reader tells the writer, in order.
enum Piece {
    /// A file starts. `before` is what it has before its first record, and its header ends at `header_end`.
    File {
        name: String,
        layout: Arc<Layout>,
        before: Vec<u8>,
        header_end: usize,
    },
    Block(Receiver<Judged>),
    /// The reader has reached the end of the last input, or has failed.
    End(Result<(), String>),
}

/// Writes the picked records of `inputs` to `out`. It stops early, with no error, if `out` loses its reader.
/// `memory` is for unpacking.
pub(crate) fn run(
    plan: &Arc<Plan>,
    inputs: Vec<Input>,
    memory: Arc<Budget>,
    progress: &Arc<Progress>,
    out: &mut dyn Write,
) -> Result<Tally, String> {
    progress.start(inputs.iter().map(|input| input.size).sum());
    let (sender, pieces) = sync_channel(2 * rayon::current_num_threads());
    let (reader, progress) = (Reader { plan: plan.clone(), sender }, progress.clone());
    // The thread is never joined, since it may be waiting for input when the scan stops.
    let read = move || {
        let outcome = inputs.iter().try_for_each(|input| reader.read_input(input, &memory, &progress));
        let _ = reader.sender.send(Piece::End(outcome));
    };
    let thread = std::thread::Builder::new().spawn(read);
    thread.map_err(|error| format!("a thread cannot start ({error}): raise the limit on threads"))?;
    let mut writer = Writer {
        plan,
        out,
        tally: Tally::default(),
        layout: None,
        name: String::new(),
        line: 1,
        lacks_line_end: false,
    };
    match writer.write_all(&pieces) {
        Ok(()) | Err(Halt::NoReader) => Ok(writer.tally),
        Err(Halt::Failed(reason)) => Err(reason),
    }
}

struct Reader {
    plan: Arc<Plan>,
    sender: SyncSender<Piece>,
}

impl Reader {
    fn read_input(&self, input: &Input, memory: &Arc<Budget>, progress: &Progress) -> Result<(), String> {
        let outcome = input.read(progress, memory, &mut |path, file| match path {
            None => self.read_file(input.to_string(), file),
            Some(path) => self
                .read_file(format!("{input}: {path:?}"), file)
                .map_err(|error| error.about(&format!("{path:?}"))),
        });
        outcome.map_err(|error| format!("{input}: {error}"))
    }

    fn read_file(&self, name: String, file: &mut dyn Read) -> Result<(), ListError> {
        let send = |piece| self.sender.send(piece).map_err(|_| ListError::Enough);
        let mut blocks = Blocks::new(file);
        let Some((start, before)) = blocks.start(&self.plan)? else { return Ok(()) };
        let layout = Arc::new(start.layout);
        send(Piece::File { name, layout: layout.clone(), before, header_end: start.header.end })?;
        while let Some(block) = blocks.next(&layout)? {
            let (outcome, judged) = sync_channel(1);
            let (layout, plan) = (layout.clone(), self.plan.clone());
            rayon::spawn_fifo(move || drop(outcome.send(judge(block, &layout, &plan))));
            send(Piece::Block(judged))?;
        }
        Ok(())
    }
}

enum Halt {
    /// The reader of the output has gone, as `head` does.
    NoReader,
    Failed(String),
}

struct Writer<'a> {
    plan: &'a Plan,
    out: &'a mut dyn Write,
    tally: Tally,
    /// The layout of the first file, which the output has too.
    layout: Option<Arc<Layout>>,
    /// The file that is being written, and the number of its next line.
    name: String,
    line: u64,
    /// The last record that was written had no line end.
    lacks_line_end: bool,
}

impl Writer<'_> {
    fn write_all(&mut self, pieces: &Receiver<Piece>) -> Result<(), Halt> {
        let lost = |_| Halt::Failed("a thread of the scan has failed, so the output is not whole".into());
        loop {
            match pieces.recv().map_err(lost)? {
                Piece::File { name, layout, before, header_end } => {
                    (self.name, self.line) = (name, 1 + count_lines(&before));
                    self.start_file(layout, before.split_at(header_end))?;
                }
                Piece::Block(judged) => self.write_block(judged.recv().map_err(lost)?)?,
                Piece::End(outcome) => break outcome.map_err(Halt::Failed)?,
            }
        }
        // grep ends its last line. A table or JSON keeps its own bytes.
        if self.lacks_line_end && matches!(self.layout.as_deref(), Some(Layout::Lines)) {
            self.send(b"\n")?;
        }
        Ok(())
    }

    /// Only the first file's header is written.
    fn start_file(&mut self, layout: Arc<Layout>, (header, line_end): (&[u8], &[u8])) -> Result<(), Halt> {
        match (&self.layout, &*layout) {
            _ if self.plan.output == Output::Nothing => {}
            (Some(first), _) if first.goes_with(&layout) => {}
            (Some(_), _) => {
                return Err(Halt::Failed(format!(
                    "{} has other columns or another format than the first file, so their records cannot share one output: scan them one by one",
                    self.name
                )));
            }
            (None, Layout::Table(table)) if table.names.is_empty() => self.send(header)?,
            (None, Layout::Table(table)) => {
                let mut header = header.to_vec();
                if self.plan.output == Output::ExplainedRecords {
                    explain::write_names(table.dialect, self.plan, &mut header);
                }
                self.write_records(&[&header, line_end].concat())?;
            }
            (None, Layout::Lines | Layout::Json) => {}
        }
        self.layout.get_or_insert(layout);
        Ok(())
    }

    fn write_block(&mut self, judged: Judged) -> Result<(), Halt> {
        self.tally.records += judged.records;
        self.tally.picked += judged.picked;
        self.write_records(&judged.output)?;
        let place = |line: u64| format!("{}, line {}", self.name, self.line + line);
        for FlawCount { flaw, count, first } in judged.unchecked.0 {
            self.tally.unchecked.add(flaw, count, || place(first));
        }
        let Some(stop) = judged.stop else {
            self.line += judged.lines;
            return Ok(());
        };
        Err(Halt::Failed(match stop {
            Stop::Unchecked { flaw, line } => format!(
                "{}: {}. To go on past records that cannot be checked, give --invalid drop or --invalid keep",
                place(line),
                describe(flaw, self.plan)
            ),
            Stop::HiddenRows { line } => format!("{}: {HIDDEN_ROWS}", place(line)),
            Stop::Unanswered(reason) => reason,
        }))
    }

    fn write_records(&mut self, records: &[u8]) -> Result<(), Halt> {
        let Some(last) = records.last() else { return Ok(()) };
        if std::mem::replace(&mut self.lacks_line_end, !matches!(last, b'\n' | b'\r')) {
            self.send(b"\n")?;
        }
        self.send(records)
    }

    fn send(&mut self, bytes: &[u8]) -> Result<(), Halt> {
        self.out.write_all(bytes).and_then(|()| self.out.flush()).map_err(|error| match error.kind() {
            io::ErrorKind::BrokenPipe => Halt::NoReader,
            _ => Halt::Failed(format!("standard output cannot be written: {error}")),
        })
    }
}
