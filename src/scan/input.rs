//! The files to scan.

use std::fmt;
use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use crate::source::{ListError, Progress, Scratch, Seekable, TakeFile, for_each_file};

/// A stream whose first line is longer than this is left to the test for packed input.
const PEEK_BYTES: usize = 1024;

/// A file, or standard input if its path is `-`.
pub(crate) struct Input {
    path: PathBuf,
    /// The size of a plain file.
    pub(super) size: Option<u64>,
}

impl Input {
    /// Checks that the file can be scanned, so that a mistake shows before a long load.
    pub(crate) fn new(path: PathBuf) -> Result<Self, String> {
        let input = Self { path, size: None };
        let found = if input.is_stdin() { metadata_of(io::stdin()) } else { input.path.metadata() };
        let found = found.map_err(|error| input.unreadable(&error))?;
        let place = |file: &Metadata| (file.dev(), file.ino());
        if found.is_dir() {
            return Err(format!("{input} is a directory: name its files, as in {input}/*"));
        }
        if found.is_file() && metadata_of(io::stdout()).is_ok_and(|output| place(&output) == place(&found)) {
            return Err(format!("{input} is also the output: write to another file, and then rename that"));
        }
        Ok(Self { size: found.is_file().then_some(found.len()), ..input })
    }

    pub(crate) fn is_stdin(&self) -> bool {
        self.path.as_os_str() == "-"
    }

    /// Gives `take` the file's unpacked bytes, or each file of an archive.
    pub(super) fn read(
        &self,
        progress: &Progress,
        scratch: &dyn Scratch,
        take: &mut TakeFile<'_>,
    ) -> Result<(), ListError> {
        let file = if self.is_stdin() { duplicate(io::stdin()) } else { File::open(&self.path) };
        let file = file.map_err(|error| {
            ListError::invalid(format!("it cannot be read ({error}): check its permissions"))
        })?;
        let mut counted = Counted(&file, progress);
        if let Some(size) = self.size.filter(|&size| size > 0 && !self.is_stdin()) {
            return for_each_file(counted, Some(Seekable::of_file(file.try_clone()?, size)), scratch, take);
        }
        // The test for packed input waits for a kilobyte, which a quiet log may not send for hours.
        let head = peek(&mut counted)?;
        let mut stream = head.as_slice().chain(counted);
        if starts_with_line(&head) {
            take(None, &mut stream)
        } else {
            for_each_file(stream, None, scratch, take)
        }
    }

    fn unreadable(&self, error: &io::Error) -> String {
        format!("{self} cannot be read ({error}): check the path and its permissions")
    }
}

impl fmt::Display for Input {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_stdin() { out.write_str("standard input") } else { self.path.display().fmt(out) }
    }
}

fn duplicate(stream: impl AsFd) -> io::Result<File> {
    stream.as_fd().try_clone_to_owned().map(File::from)
}

fn metadata_of(stream: impl AsFd) -> io::Result<Metadata> {
    duplicate(stream)?.metadata()
}

/// Reads until a line end has arrived.
fn peek(input: &mut impl Read) -> io::Result<Vec<u8>> {
    let (mut head, mut filled) = (vec![0; PEEK_BYTES], 0);
    while filled < PEEK_BYTES && !head.contains(&b'\n') {
        match input.read(&mut head[filled..])? {
            0 => break,
            count => filled += count,
        }
    }
    head.truncate(filled);
    Ok(head)
}

/// Whether `head` starts with a line of text. Packed input starts with binary bytes, except that bzip2
/// starts with letters.
fn starts_with_line(head: &[u8]) -> bool {
    let line = memchr::memchr(b'\n', head).and_then(|end| str::from_utf8(&head[..end]).ok());
    let is_binary = |c: char| c.is_control() && !matches!(c, '\t' | '\r' | '\x1b');
    line.is_some_and(|line| !line.contains(is_binary) && !line.starts_with("BZh"))
}

struct Counted<'a>(&'a File, &'a Progress);

impl Read for Counted<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&count| self.1.advance(count))
    }
}
