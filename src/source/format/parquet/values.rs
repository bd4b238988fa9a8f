//! From a Parquet column's values to keys.

use std::borrow::Cow;

use parquet::basic::{ConvertedType, LogicalType, Type};
use parquet::schema::types::ColumnDescriptor;

use crate::key::KeyType;
use crate::message::{Setting, message};
use crate::source::format::Collector;
use crate::source::{ListError, Suggestion};

/// What a column's values mean.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Meaning {
    Text,
    /// Bytes with no annotation. Some writers store text this way.
    Unlabelled,
    Binary,
    Uuid,
    Signed,
    Unsigned,
    /// A whole number, big-endian.
    Decimal,
}

impl Meaning {
    /// The meaning of `column`. Returns `None` for dates, fractions, lists and the like, which have
    /// no single spelling.
    pub(super) fn of(column: &ColumnDescriptor) -> Option<Self> {
        use ConvertedType as Converted;
        let is_bytes = matches!(column.physical_type(), Type::BYTE_ARRAY | Type::FIXED_LEN_BYTE_ARRAY);
        let is_integer = matches!(column.physical_type(), Type::INT32 | Type::INT64);
        Some(match (column.converted_type(), column.logical_type_ref()) {
            _ if column.max_rep_level() > 0 || !is_bytes && !is_integer => return None,
            (Converted::UTF8 | Converted::ENUM | Converted::JSON, _) => Self::Text,
            (_, Some(LogicalType::Uuid)) => Self::Uuid,
            (Converted::DECIMAL, _) if column.type_scale() == 0 && is_bytes => Self::Decimal,
            (Converted::DECIMAL, _) if column.type_scale() == 0 => Self::Signed,
            (Converted::INT_8 | Converted::INT_16 | Converted::INT_32 | Converted::INT_64, _) => Self::Signed,
            (Converted::UINT_8 | Converted::UINT_16 | Converted::UINT_32 | Converted::UINT_64, _) => {
                Self::Unsigned
            }
            (Converted::NONE, None | Some(LogicalType::Unknown)) if is_integer => Self::Signed,
            (Converted::NONE, None) => Self::Unlabelled,
            _ => return None,
        })
    }

    /// Decides what unlabelled bytes are, from the column's `first` values. Under a text type they
    /// can only be text.
    pub(super) fn settled<'a>(
        self,
        mut first: impl Iterator<Item = &'a [u8]> + Clone,
        key_type: KeyType,
    ) -> Self {
        let is_key =
            |bytes| str::from_utf8(bytes).is_ok_and(|text| key_type.canonical(text, &mut Vec::new()).is_ok());
        match self {
            Self::Unlabelled if key_type.is_text() || key_type.has_names() || key_type == KeyType::Int => {
                Self::Text
            }
            // A short binary value can consist of hex digits by chance, but a hash cannot.
            Self::Unlabelled
                if first.clone().all(<[u8]>::is_ascii)
                    && first.any(|bytes| bytes.len() > 4 && is_key(bytes)) =>
            {
                Self::Text
            }
            Self::Unlabelled => Self::Binary,
            settled => settled,
        }
    }

    /// The value as a list would spell it. Returns `None` for text that is not UTF-8, and for a number
    /// of over 38 digits.
    pub(super) fn text(self, bytes: &[u8], key_type: KeyType) -> Option<Cow<'_, str>> {
        match self {
            _ if bytes.is_empty() => Some("".into()),
            Self::Binary => Some(key_type.spell(bytes).into()),
            Self::Uuid => Some(KeyType::Uuid.spell(bytes).into()),
            Self::Decimal => {
                let sign = i128::from(bytes[0].cast_signed() >> 7);
                let number = bytes.iter().fold(sign, |number, &byte| number << 8 | i128::from(byte));
                (bytes.len() <= 16).then(|| number.to_string().into())
            }
            _ => str::from_utf8(bytes).ok().map(Cow::Borrowed),
        }
    }

    pub(super) fn take(self, bytes: &[u8], row: u64, keys: &mut Collector<'_, '_>) -> Result<(), ListError> {
        let key_type = keys.reader.key_type;
        if self == Self::Binary
            && key_type == KeyType::Hex
            && (1..=keys.reader.max_key_bytes / 2).contains(&bytes.len())
        {
            return keys.canonical_key(bytes, row);
        }
        match self.text(bytes, key_type) {
            Some(text) => keys.cell(&text, row),
            None if self == Self::Decimal => {
                keys.skip(row, "the number has over 38 digits: store the column as text".into())
            }
            None => {
                if !keys.reader.options.skips_invalid() {
                    keys.offer(Suggestion::of(Setting::KEY_TYPE, KeyType::Hex));
                }
                keys.skip(
                    row,
                    message!(
                        "the value is not UTF-8: for binary keys, give {}",
                        Setting::KEY_TYPE.set_to("hex")
                    ),
                )
            }
        }
    }
}

pub(super) fn take_integer(number: i128, row: u64, keys: &mut Collector<'_, '_>) -> Result<(), ListError> {
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(number);
    if keys.quick_key(digits)? { Ok(()) } else { keys.key(digits, row) }
}
