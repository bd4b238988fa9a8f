//! A directory of Pwned Passwords ranges, `00000.txt` to `FFFFF.txt`, whose rows lack their file's prefix.
//!
//! The files are read as one list of `HASH:COUNT` lines, which is the downloader's other output.

use std::collections::BTreeMap;
use std::io::{self, Cursor, Read};

use tokio::sync::mpsc;

use super::options::{ALLOW_MISSING_RANGES, VALUE};
use super::{Body, Directory, Fetch, Hints, ListError, Opened, Origin, ReadOptions};
use crate::key::{KeyType, Prefix};
use crate::message::{Message, Setting, message};

/// The lengths of a SHA-1 hash and of an NTLM hash, without the prefix.
const SUFFIX_DIGITS: [usize; 2] = [35, 27];
/// The downloader keeps each range's `ETag` in one of these.
const INDEX_FILES: [&str; 2] = ["sha1.index", "ntlm.index"];
const MAX_FILE_BYTES: u64 = 16 << 20;
const FILES_AHEAD: usize = 16;

/// The length of the suffix, if `line` is a row of a range.
fn suffix_digits(line: &[u8]) -> Option<usize> {
    let digits = SUFFIX_DIGITS.into_iter().find(|&digits| line.get(digits) == Some(&b':'))?;
    let (suffix, count) = (&line[..digits], &line[digits + 1..]);
    // With no early exit, this compiles to vector instructions.
    let is_hex = suffix.iter().fold(true, |all, byte| all & byte.is_ascii_hexdigit());
    (is_hex && !count.is_empty() && count.iter().all(u8::is_ascii_digit)).then_some(digits)
}

/// The lines of a file that are not empty, each with its number.
fn lines(file: &[u8]) -> impl Iterator<Item = (&[u8], u64)> {
    let file = file.strip_prefix("\u{feff}".as_bytes()).unwrap_or(file);
    let ends = memchr::memchr_iter(b'\n', file).chain([file.len()]);
    let lines = ends.scan(0, |start, end| Some(file[std::mem::replace(start, end + 1)..end].trim_ascii()));
    lines.zip(1..).filter(|(line, _)| !line.is_empty())
}

/// Whether a file that starts with `head` is one range.
pub(crate) fn is_range(head: &[u8]) -> bool {
    lines(head).next().is_some_and(|(line, _)| suffix_digits(line).is_some())
}

pub(super) fn lacks_prefix() -> Message {
    message!(
        "this is one range of Pwned Passwords, whose rows lack the first 5 digits of their hashes: give the very directory in which all the ranges lie, as plain text, with {} and {}",
        Setting::KEY_TYPE.set_to("hex"),
        VALUE.set_to("2")
    )
}

/// The files of a directory that are named as ranges are.
pub(crate) struct Ranges<'a> {
    directory: &'a Directory,
    files: BTreeMap<Prefix, &'a Origin>,
}

impl<'a> Ranges<'a> {
    pub(crate) fn of(directory: &'a Directory) -> Self {
        let files = directory.files.iter().filter_map(|(name, origin)| Some((prefix_of(name)?, origin)));
        Self { directory, files: files.collect() }
    }

    /// Other lists may have such names too, so the content of this file decides whether these are ranges.
    pub(crate) fn first(&self) -> Option<&'a Origin> {
        self.files.values().next().copied()
    }

    /// Refuses a directory that is not exactly the ranges, since a set without one would say no to its hashes.
    pub(crate) fn check(&self, key_type: KeyType, options: &ReadOptions) -> Result<(), ListError> {
        let is_other = |name: &&String| match prefix_of(name) {
            Some(prefix) => *self.files[&prefix] != self.directory.files[*name],
            None => !INDEX_FILES.contains(&name.as_str()),
        };
        let reason = if key_type != KeyType::Hex {
            message!(
                "these are the ranges of Pwned Passwords: give {}, and {} for the counts",
                Setting::KEY_TYPE.set_to("hex"),
                VALUE.set_to("2")
            )
        } else if let Some(name) = self.directory.files.keys().find(is_other) {
            format!(
                "the directory has ranges of Pwned Passwords, and must have one file for each and no other: move {name:?} away"
            )
            .into()
        } else if options.allow_missing_ranges != Some(true)
            && let Some(first) = Prefix::all().find(|prefix| !self.files.contains_key(prefix))
        {
            let (missing, all) = (Prefix::COUNT - self.files.len(), Prefix::COUNT);
            return Err(incomplete(&format!(
                "{missing} of the {all} ranges are missing or empty, the first being {first}.txt"
            )));
        } else {
            return Ok(());
        };
        Err(ListError::Invalid(reason))
    }

    /// The list, which must be read on another thread, and the work that opens its files meanwhile. That work
    /// ends when the list is dropped.
    pub(crate) fn open(
        self,
        fetch: &'a dyn Fetch,
        options: &ReadOptions,
    ) -> (Opened, impl Future<Output = ()> + use<'a>) {
        let (sender, files) = mpsc::channel(FILES_AHEAD);
        let left = self.files.len();
        let open_all = async move {
            for (prefix, origin) in self.files {
                let file = fetch.open(origin).await.map(|opened| opened.body).map_err(ListError::from);
                if sender.send((prefix, file)).await.is_err() {
                    return;
                }
            }
        };
        let allows_empty = options.allow_missing_ranges == Some(true);
        let list =
            Joined { files, left, allows_empty, digits: None, file: Vec::new(), text: Cursor::default() };
        let hints = Hints { is_in_directory: true, ..Hints::default() };
        (Opened { body: Body::Stream(Box::new(list)), hints, size: None, stamp: None }, open_all)
    }
}

fn incomplete(fault: &str) -> ListError {
    ListError::Guarded(message!(
        "{fault}: finish the download; if a part is meant, give {}, or rebuild with {}",
        ALLOW_MISSING_RANGES.on(),
        Setting::FORCE
    ))
}

fn prefix_of(name: &str) -> Option<Prefix> {
    name.strip_suffix(".txt")?.parse().ok()
}

/// The rows of all the files, each after its prefix.
struct Joined {
    files: mpsc::Receiver<(Prefix, Result<Body, ListError>)>,
    /// How many files are still to come. If they stop early, the load was cancelled.
    left: usize,
    allows_empty: bool,
    /// The length of every suffix, once one has been read.
    digits: Option<usize>,
    file: Vec<u8>,
    text: Cursor<Vec<u8>>,
}

impl Joined {
    fn take_file(&mut self, prefix: Prefix, body: Body) -> Result<(), ListError> {
        self.file.clear();
        if body.into_reader().take(MAX_FILE_BYTES).read_to_end(&mut self.file)? as u64 == MAX_FILE_BYTES {
            return Err(ListError::invalid("the file is too large for one range: download it again"));
        }
        self.text.set_position(0);
        let (text, prefix) = (self.text.get_mut(), prefix.to_string());
        text.clear();
        for (line, number) in lines(&self.file) {
            if suffix_digits(line).is_none_or(|digits| digits != *self.digits.get_or_insert(digits)) {
                return Err(ListError::at(
                    number,
                    "the row is not SUFFIX:COUNT, or its suffix has another length than earlier ones: download the file again",
                ));
            }
            text.extend_from_slice(prefix.as_bytes());
            text.extend_from_slice(line);
            text.push(b'\n');
        }
        if text.is_empty() && !self.allows_empty { Err(incomplete("the range has no rows")) } else { Ok(()) }
    }
}

impl Read for Joined {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.text.position() == self.text.get_ref().len() as u64 && self.left > 0 {
            let (prefix, body) = self.files.blocking_recv().ok_or(io::ErrorKind::ConnectionAborted)?;
            self.left -= 1;
            let taken = body.and_then(|body| self.take_file(prefix, body));
            taken.map_err(|error| error.about(&format!("{prefix}.txt")))?;
        }
        self.text.read(buffer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_with_no_rows_counts_as_missing() {
        for (file, allows_empty) in [("\u{feff}", false), ("\r\n", false), ("\u{feff}", true)] {
            let (files, text) = (mpsc::channel(1).1, Cursor::default());
            let mut list = Joined { files, left: 0, allows_empty, digits: None, file: Vec::new(), text };
            let taken = list.take_file("5BAA6".parse().unwrap(), Body::Stream(Box::new(file.as_bytes())));
            assert_eq!(matches!(taken, Err(ListError::Guarded(_))), !allows_empty);
        }
    }
}
