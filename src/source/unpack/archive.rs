//! Reading the files of a zip or tar archive.

use std::cell::Cell;
use std::io::{self, BufReader, Read};

use zip::ZipArchive;
use zip::result::ZipError;

use super::listing::Listing;
use super::{Meter, Seekable, Unpacked};
use crate::source::ListError;
use crate::source::error::damaged;
use crate::source::values::Pattern;

const TAR: &str = "tar archive";
const ZIP: &str = "zip archive or spreadsheet";
/// The tar library holds a file's long name and attributes in memory.
const MAX_TAR_HEADER_BYTES: u64 = 1 << 20;

pub(crate) enum Archive<'a> {
    Zip(ZipArchive<BufReader<Seekable>>, &'a Meter<'a>),
    Tar(Unpacked<'a>),
}

/// Takes a file's path and content.
type Take<'a> = dyn FnMut(&str, Unpacked<'_>) -> Result<(), ListError> + 'a;

impl Archive<'_> {
    pub(crate) fn kind(&self) -> &'static str {
        if matches!(self, Self::Zip(..)) { "zip" } else { "tar" }
    }

    /// Gives `take` the files that `pattern` picks. A trial reads only the first such file.
    pub(crate) fn read(self, pattern: Option<&Pattern>, take: &mut Take<'_>) -> Result<Listing, ListError> {
        let mut listing = Listing::new(pattern);
        match self {
            Self::Zip(zip, meter) => read_zip(zip, meter, &mut listing, take)?,
            Self::Tar(input) => read_tar(input, &mut listing, take)?,
        }
        Ok(listing)
    }
}

fn read_zip(
    mut zip: ZipArchive<BufReader<Seekable>>,
    meter: &Meter<'_>,
    listing: &mut Listing,
    take: &mut Take<'_>,
) -> Result<(), ListError> {
    let mut picked = Vec::new();
    for index in 0..zip.len() {
        let file = zip.by_index_raw(index).map_err(zip_error)?;
        let path = file.name().map_err(zip_error)?.into_owned();
        if file.is_file() && listing.picks(&path, file.size()) {
            picked.push((index, path));
        }
    }
    picked.truncate(if listing.is_ambiguous() {
        0
    } else if meter.is_trial {
        1
    } else {
        usize::MAX
    });
    for (index, path) in picked {
        let file = zip.by_index(index).map_err(zip_error)?;
        if file.compression() == zip::CompressionMethod::Deflated {
            meter.saw_deflate();
        }
        take(&path, Unpacked::member(file, ZIP, meter)?)?;
    }
    Ok(())
}

pub(crate) fn zip_error(error: ZipError) -> ListError {
    match error {
        ZipError::UnsupportedArchive(ZipError::PASSWORD_REQUIRED) => {
            ListError::invalid("the zip archive is encrypted: unpack it with its password")
        }
        ZipError::UnsupportedArchive(_) | ZipError::CompressionMethodNotSupported(_) => ListError::invalid(
            format!("the zip archive cannot be read ({error}): unpack it, or pack it with deflate"),
        ),
        ZipError::Io(error) => damaged(ZIP, error),
        other => damaged(ZIP, io::Error::other(other)),
    }
}

/// Reads a tar archive in one pass. Its second file is seen only after its first file has been read.
fn read_tar(input: Unpacked<'_>, listing: &mut Listing, take: &mut Take<'_>) -> Result<(), ListError> {
    let meter = input.meter();
    let allowance = Cell::new(MAX_TAR_HEADER_BYTES);
    let mut tar = tar::Archive::new(Allowed { input, allowance: &allowance });
    let tar_error = |error| damaged(TAR, error);
    let mut outcome = Ok(());
    for file in tar.entries().map_err(tar_error)? {
        let mut file = file.map_err(tar_error)?;
        allowance.set(u64::MAX);
        let path = String::from_utf8_lossy(&file.path_bytes()).into_owned();
        let kind = file.header().entry_type();
        let is_file = kind.is_file() || kind.is_gnu_sparse() || kind.is_contiguous();
        if (kind.is_hard_link() || kind.is_symlink()) && listing.has_pattern() && listing.picks(&path, 1) {
            return Err(ListError::invalid(format!(
                "{path:?} is a link to another file: pick that one, or pack with tar --dereference --hard-dereference"
            )));
        }
        if is_file && listing.picks(&path, file.size()) && outcome.is_ok() {
            outcome = Unpacked::member(&mut file, TAR, meter).and_then(|member| take(&path, member));
            if meter.is_trial || !matches!(outcome, Ok(()) | Err(ListError::Invalid(_))) {
                return outcome;
            }
        }
        // A sparse file is not read to its end. Its holes come from no input, so no limit would stop them.
        if !kind.is_gnu_sparse() {
            io::copy(&mut file, &mut io::sink()).map_err(tar_error)?;
        }
        allowance.set(MAX_TAR_HEADER_BYTES);
    }
    // Two blocks of zeros end an archive, and the library stops after the first block.
    let mut rest = BufReader::new(tar.into_inner().input).bytes().peekable();
    if rest.peek().is_none() {
        return Err(tar_error(io::Error::other("its end marker is missing")));
    }
    if rest.find(|byte| !matches!(byte, Ok(0))).transpose()?.is_some() {
        return Err(ListError::invalid(
            "more follows the end of the tar archive: join archives with tar --concatenate, and not with cat",
        ));
    }
    if listing.is_ambiguous() { Ok(()) } else { outcome }
}

struct Allowed<'a> {
    input: Unpacked<'a>,
    allowance: &'a Cell<u64>,
}

impl Read for Allowed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        let left = self.allowance.get().checked_sub(count as u64);
        self.allowance.set(left.ok_or_else(|| io::Error::other("a header is far too long"))?);
        Ok(count)
    }
}
