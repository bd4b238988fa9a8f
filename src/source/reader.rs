//! One input to its keys, whichever container it comes in.

use super::format::{self, Collector};
use super::suggest::{self, Ideas, Reading};
use super::unpack::{Archive, Container};
use super::{Format, Hints, ListError, ReadOptions, Report, Suggestion, Unpacked};
use crate::key::KeyType;
use crate::message::{Setting, message};
use crate::source::options::{FORMAT, MEMBER};

/// What an entry does to the keys that it matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Role {
    Member,
    Exception,
}

/// Takes an entry's canonical bytes, and its value if it has one.
pub(crate) type Emit<'a> = dyn FnMut(&[u8], Role, Option<&[u8]>) -> Result<(), ListError> + 'a;

/// How to turn one input into keys.
#[derive(Clone, Copy)]
pub(crate) struct ListReader<'a> {
    pub(crate) options: &'a ReadOptions,
    pub(crate) hints: &'a Hints,
    pub(crate) key_type: KeyType,
    /// The key type was given explicitly, so no other type is suggested or implied.
    pub(crate) key_type_is_given: bool,
    pub(crate) max_key_bytes: usize,
}

impl ListReader<'_> {
    /// Gives `emit` every key, duplicates included.
    pub(crate) fn read(&self, input: Unpacked<'_>, emit: &mut Emit<'_>) -> Result<Report, ListError> {
        let meter = input.meter();
        suggest::advise(self, meter, self.read_once(input, emit))
    }

    pub(super) fn read_once(&self, input: Unpacked<'_>, emit: &mut Emit<'_>) -> Reading {
        let mut ideas = Ideas::default();
        Reading { outcome: self.read_file(input, emit, &mut ideas), ideas }
    }

    fn read_file(
        &self,
        input: Unpacked<'_>,
        emit: &mut Emit<'_>,
        ideas: &mut Ideas,
    ) -> Result<Report, ListError> {
        let meter = input.meter();
        let compression = input.compression();
        let is_member = input.is_member();
        let container = Container::open(input)?;
        if let Container::Archive(archive) = container {
            if is_member {
                return Err(ListError::invalid("this is an archive inside an archive: unpack the outer one"));
            }
            let report = self.read_archive(archive, emit, ideas)?;
            return Ok(Report { compression: compression.or(report.compression), ..report });
        }
        let for_table = self.options.with_keys_before_notes();
        let mut keys = Collector::new(*self, emit, ideas);
        if self.options.reads_subdomains() {
            keys.imply_domain();
        }
        if matches!(container, Container::Xlsx(_) | Container::Parquet(_)) {
            keys.use_options(for_table.as_ref());
        }
        let outcome = match (container, self.options.format) {
            (Container::Xlsx(file), None | Some(Format::Xlsx)) => format::read_xlsx(file, meter, &mut keys),
            (Container::Parquet(file), None | Some(Format::Parquet)) => {
                format::read_parquet(file, meter, &mut keys)
            }
            (Container::Plain(input), format) if !matches!(format, Some(Format::Xlsx | Format::Parquet)) => {
                format::read_text(input, for_table.as_ref(), &mut keys)
            }
            _ => Err(ListError::invalid(message!(
                "the file is not what {} says: check the source, or drop that",
                FORMAT
            ))),
        };
        match outcome {
            Ok(()) | Err(ListError::Enough) => Ok(Report { compression, ..keys.finish()? }),
            Err(error) => Err(error),
        }
    }

    fn read_archive(
        &self,
        archive: Archive<'_>,
        emit: &mut Emit<'_>,
        ideas: &mut Ideas,
    ) -> Result<Report, ListError> {
        let kind = archive.kind();
        let mut report = Report::default();
        let listing = archive.read(self.options.member.as_ref(), &mut |name, member| {
            let hints = Hints { name: Some(name.to_owned()), content_type: None, ..self.hints.clone() };
            let name = format!("{name:?}");
            let key_type = if report.files == 0 { self.key_type } else { report.key_type };
            let read = ListReader { hints: &hints, key_type, ..*self }.read_file(member, emit, ideas);
            let read = read.map_err(|error| error.about(&name))?;
            if read.key_type != key_type && report.entries > 0 {
                return Err(ListError::NeedsDomain);
            }
            report.add(&name, read);
            Ok(())
        })?;
        if let Some(refusal) = listing.refusal() {
            let pattern = listing.likeliest_pattern().map(|pattern| Suggestion::of(MEMBER, pattern));
            *ideas = Ideas { options: pattern.into_iter().collect(), ..Ideas::default() };
            return Err(refusal);
        }
        Ok(Report { archive: Some(kind), ..report })
    }

    /// How much of a line or cell is kept: a key, and room for the space around it. The extractor
    /// takes keys from much longer text.
    pub(super) fn max_piece_bytes(&self) -> usize {
        if self.options.extracts() { 1 << 20 } else { self.max_key_bytes + 4096 }
    }

    pub(super) fn key_too_long(&self, line: u64) -> ListError {
        let limit = self.max_key_bytes;
        ListError::TooLarge(message!(
            "line {line}: a key is longer than {limit} bytes: check the list's format and line ends, or raise {}",
            Setting::MAX_KEY_BYTES
        ))
    }
}
