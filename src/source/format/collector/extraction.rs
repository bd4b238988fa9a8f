//! Taking the keys from within a line, a cell or a string, under the option `extract`.

use super::Collector;
use crate::key::{Extractor, Found, Within};
use crate::message::{Setting, message};
use crate::source::format::allowing;
use crate::source::format::shape::{Shape, is_pattern, refanged};
use crate::source::format::warning::Warning;
use crate::source::options::{EXCEPTION_PREFIX, EXTRACT};
use crate::source::{ListError, Suggestion};

impl Collector<'_, '_> {
    pub(super) fn extract(&mut self, text: &str, line: u64) -> Result<(), ListError> {
        let text = &*refanged(text);
        match self.take_keys_in(text, line)? {
            0 => {
                self.report.without_keys += 1;
                self.report.may_lack_keys |= is_pattern(text);
                self.unexplained += u64::from(self.report.without_keys > 10_000 || Shape::of(text).is_none());
                self.count_warning(Warning::WithoutKey, line);
            }
            1 => {}
            _ => {
                self.report.with_several_keys += 1;
                self.count_warning(Warning::WithSeveralKeys, line);
            }
        }
        Ok(())
    }

    /// Takes the keys in `text`, and returns how many they were.
    fn take_keys_in(&mut self, text: &str, line: u64) -> Result<u64, ListError> {
        let key_type = self.reader.key_type;
        if key_type.is_text() {
            return Err(ListError::invalid(message!(
                "{} must know what a key looks like: give {} as domain, ip, url, email, hex, uuid or int",
                EXTRACT.on(),
                Setting::KEY_TYPE
            )));
        }
        let (mut count, mut outcome, mut allowing) = (0, Ok(()), None);
        Extractor::new(key_type).find(text, &mut |Found { key, span, within }| {
            if count == 0 {
                allowing = allowing::word_in_line(text, span.start);
            }
            count += 1;
            if let Some(word) = allowing::mark_before(&text[..span.start]).or(allowing) {
                self.count_allowing(
                    line,
                    text.starts_with(word).then(|| Suggestion::of(EXCEPTION_PREFIX, word)),
                );
            }
            match within {
                Some(Within::UrlWithPath) => self.count_warning(Warning::CutUrl, line),
                Some(Within::Email) => self.count_warning(Warning::CutEmail, line),
                None => {}
            }
            if outcome.is_ok() {
                outcome = self.whole_key(key, line);
            }
        });
        outcome.map(|()| count)
    }
}
