//! What kind of file an input is, judged by its bytes.

use std::io::{BufReader, Read};

use zip::ZipArchive;

use super::{Archive, Seekable, Unpacked, zip_error};
use crate::source::ListError;

const CONTENT_TYPES: &str = "[Content_Types].xml";

pub(crate) enum Container<'a> {
    Plain(Unpacked<'a>),
    Archive(Archive<'a>),
    Xlsx(Seekable),
    Parquet(Seekable),
}

impl<'a> Container<'a> {
    pub(crate) fn open(input: Unpacked<'a>) -> Result<Self, ListError> {
        let has =
            |at: usize, magic: &[u8]| input.head().get(at..).is_some_and(|rest| rest.starts_with(magic));
        if has(257, b"ustar\0") || has(257, b"ustar  \0") {
            Ok(Self::Archive(Archive::Tar(input)))
        } else if has(0, b"PK\x03\x04") || has(0, b"PK\x05\x06") {
            Self::open_zip(input)
        } else if has(0, b"PAR1\x15") {
            input.into_seekable().map(Self::Parquet)
        } else {
            Ok(Self::Plain(input))
        }
    }

    fn open_zip(input: Unpacked<'a>) -> Result<Self, ListError> {
        let meter = input.meter();
        let file = input.into_seekable()?;
        let mut zip = ZipArchive::new(BufReader::with_capacity(1 << 16, file.clone())).map_err(zip_error)?;
        let declares_worksheet = declares_worksheet(&mut zip);
        let has = |name| zip.index_for_name(name).is_some();
        if declares_worksheet || has("xl/workbook.xml") {
            Ok(Self::Xlsx(file))
        } else if has(CONTENT_TYPES) || has("mimetype") && has("content.xml") {
            Err(ListError::invalid(
                "this is an office document, but no .xlsx spreadsheet: save it as that, or as CSV",
            ))
        } else {
            Ok(Self::Archive(Archive::Zip(zip, meter)))
        }
    }
}

/// The parts of a spreadsheet may have any names, but each is declared with its content type.
fn declares_worksheet(zip: &mut ZipArchive<BufReader<Seekable>>) -> bool {
    let mut types = Vec::new();
    let is_read =
        zip.by_name(CONTENT_TYPES).is_ok_and(|part| part.take(1 << 20).read_to_end(&mut types).is_ok());
    is_read && memchr::memmem::find(&types, b"spreadsheetml.worksheet+xml").is_some()
}
