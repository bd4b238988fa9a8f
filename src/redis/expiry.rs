//! The expiry of `SADDEX` and of `SET`.

use std::time::Duration;

use super::failure::Failure;
use super::input::Words;
use crate::code::Code;
use crate::edits::Time;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Unit {
    Seconds,
    Milliseconds,
}

/// One of the options `EX`, `PX`, `EXAT` and `PXAT`.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Expiry {
    After(Unit),
    At(Unit),
}

impl Expiry {
    /// The option that is the word at `position`, if that word is one.
    pub(super) fn at(words: Words<'_>, position: usize) -> Option<Self> {
        let options = [
            ("ex", Self::After(Unit::Seconds)),
            ("px", Self::After(Unit::Milliseconds)),
            ("exat", Self::At(Unit::Seconds)),
            ("pxat", Self::At(Unit::Milliseconds)),
        ];
        options.into_iter().find(|(name, _)| words.is(position, name)).map(|(_, option)| option)
    }

    /// The time that `number` means. `out_of_range` is the command's own error for a number that is no time.
    pub(super) fn time(
        self,
        number: &[u8],
        now: Time,
        out_of_range: impl Fn() -> Failure,
    ) -> Result<Time, Failure> {
        let number = super::handshake::integer(number).ok_or_else(Failure::not_an_integer)?;
        let (Self::After(unit) | Self::At(unit), 1..) = (self, number) else { return Err(out_of_range()) };
        let in_unit = if unit == Unit::Seconds { Duration::from_secs } else { Duration::from_millis };
        let duration = in_unit(number.cast_unsigned());
        let invalid = |detail| Err(Failure::new(Code::InvalidRequest, detail));
        let time = match self {
            Self::After(_) if now.is_near_unix_time(duration) => {
                return invalid(
                    "the duration is about the present Unix time, and would last for decades: give that time with EXAT or PXAT, as in SADDEX key EXAT time MEMBERS 1 member, or SET key value EXAT time",
                );
            }
            // It would be in the past, and so undo the member's edit.
            Self::At(_) if Time(0).after(duration) < Time::EARLIEST => {
                return invalid(
                    "the expiry is before 2001: give EXAT seconds since 1970, PXAT milliseconds since 1970, or EX a duration",
                );
            }
            Self::After(_) => now.after(duration),
            Self::At(_) => Time(0).after(duration),
        };
        if time > Time::LATEST { Err(out_of_range()) } else { Ok(time) }
    }
}
