//! From one item of a list or of an edit, which may be a key or a pattern, to the entries that it makes.

use std::borrow::Cow;

use super::{KeyError, KeyType, Pattern, Reach, UrlEntry};

impl KeyType {
    /// The canonical bytes of each entry that `text` makes. Only a range of addresses makes more than one.
    /// A pattern that matches every address is refused, since it is nearly always a mistake.
    pub(crate) fn entries<'a>(
        self,
        text: &'a str,
        scratch: &'a mut Vec<u8>,
    ) -> Result<impl Iterator<Item = Cow<'a, [u8]>>, KeyError> {
        let (key, patterns) = match Pattern::parse(text, self).transpose()? {
            None => (Some(self.canonical_entry(text, scratch)?), Vec::new()),
            Some(Pattern::Addresses { range, .. }) if range.networks().any(|network| network.length == 0) => {
                return Err(KeyError::EveryAddress);
            }
            Some(pattern) => (None, pattern.entries()),
        };
        Ok(key.into_iter().map(Cow::Borrowed).chain(patterns.into_iter().map(Cow::Owned)))
    }

    /// Like [`canonical`](Self::canonical), for text that is to be stored. The text must be no [`Pattern`].
    #[inline]
    pub(crate) fn canonical_entry<'a>(
        self,
        text: &'a str,
        scratch: &'a mut Vec<u8>,
    ) -> Result<&'a [u8], KeyError> {
        let entry = self.canonical(text, scratch)?;
        if self == Self::Url && UrlEntry::of(entry).level().is_none() {
            Err(KeyError::DeepUrl)
        } else {
            Ok(entry)
        }
    }

    /// The entry that also matches the subdomains of the exact name in `entry`, if it has such a name.
    pub(crate) fn with_subdomains(self, entry: &[u8]) -> Option<Vec<u8>> {
        let (mark, name) = match self {
            Self::Domain => (&b""[..], entry),
            Self::Email => (&b"@"[..], entry.strip_prefix(b"@")?),
            Self::Url if !UrlEntry::of(entry).is_at_address() => (&b""[..], entry),
            _ => return None,
        };
        (Reach::split(name).0 == Reach::Exact).then(|| [mark, Reach::AndBelow.prefix(), name].concat())
    }
}
