//! From one item of a list or of an edit, which may be a key or a pattern, to the entries that it makes.

use std::borrow::Cow;

use super::{KeyError, KeyType, Pattern};

impl KeyType {
    /// The canonical bytes of each entry that `text` makes. Only a range of addresses makes more than one.
    /// A pattern that matches every address is refused, since it is nearly always a mistake.
    pub(crate) fn entries<'a>(
        self,
        text: &'a str,
        scratch: &'a mut Vec<u8>,
    ) -> Result<impl Iterator<Item = Cow<'a, [u8]>>, KeyError> {
        let (key, patterns) = match Pattern::parse(text, self).transpose()? {
            None => (Some(self.canonical(text, scratch)?), Vec::new()),
            Some(Pattern::Addresses { range, .. }) if range.networks().any(|network| network.length == 0) => {
                return Err(KeyError::EveryAddress);
            }
            Some(pattern) => (None, pattern.entries()),
        };
        Ok(key.into_iter().map(Cow::Borrowed).chain(patterns.into_iter().map(Cow::Owned)))
    }
}
