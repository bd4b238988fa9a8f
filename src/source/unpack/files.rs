//! The files in an input that is no list, such as a log. It may be packed, and has no limit on its size.

use std::io::Read;

use super::{Container, Meter, Scratch, Seekable, Unpacked};
use crate::source::ListError;
use crate::source::values::Pattern;

/// Takes a file's unpacked bytes, and its path if it is in an archive.
pub(crate) type TakeFile<'a> = dyn FnMut(Option<&str>, &mut dyn Read) -> Result<(), ListError> + 'a;

/// Gives `take` the one file that `input` is, or each file of an archive. `file` is `input` again, if that
/// is a plain file.
pub(crate) fn for_each_file(
    input: impl Read,
    file: Option<Seekable>,
    scratch: &dyn Scratch,
    take: &mut TakeFile<'_>,
) -> Result<(), ListError> {
    let meter = Meter::new(u64::MAX, scratch, file);
    let no_text = || {
        ListError::invalid(
            "this is a spreadsheet, a Parquet file or a nested archive, and no text: save it as CSV or JSON Lines, or unpack it",
        )
    };
    let archive = match Container::open(Unpacked::new(input, &meter)?)? {
        Container::Plain(mut input) => return take(None, &mut input),
        Container::Archive(archive) => archive,
        Container::Xlsx(_) | Container::Parquet(_) => return Err(no_text()),
    };
    let listing =
        archive.read(Some(&Pattern("*".into())), &mut |path, member| match Container::open(member)? {
            Container::Plain(mut input) => take(Some(path), &mut input),
            _ => Err(no_text().about(&format!("{path:?}"))),
        })?;
    match listing.refusal() {
        Some(_) => Err(ListError::invalid(
            "the archive holds no file, or one path twice: unpack it, and check its files",
        )),
        None => Ok(()),
    }
}
