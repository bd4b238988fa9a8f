//! One item of a column, from Arrow or from Python, and the text of the key that it stands for.

use arrow_array::cast::AsArray;
use arrow_array::types::*;
use arrow_array::{Array, ArrayAccessor};
use arrow_schema::DataType;
use memberd::KeyType;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::pybacked::{PyBackedBytes, PyBackedStr};
use pyo3::types::{PyBool, PyFloat, PyString};

/// Shorter bytes could be hex digits by chance. Of random digests this long, under one in 10^12 passes for text.
const MIN_SPELLED_HASH_BYTES: usize = 16;

#[derive(Clone, Copy)]
pub(crate) enum Cell<'a> {
    Null,
    Text(&'a str),
    Bytes(&'a [u8]),
    /// Bytes that had this width before NumPy dropped the zeros at their end.
    Stripped(&'a [u8], usize),
    Int(i128),
    /// No key of any type, for this reason.
    Invalid(&'static str),
}

impl Cell<'_> {
    /// pandas turns a column of integers into floats once it has a gap, which it marks with NaN. From
    /// 2^`digits` on, several integers round to the same float.
    fn of_float(number: f64, digits: u32) -> Self {
        match number {
            _ if number.is_nan() => Self::Null,
            _ if number.fract() == 0.0 && number.abs() < (1u64 << digits) as f64 => Self::Int(number as i128),
            _ => Self::Invalid("a float that is not whole, or may have lost digits: give integers or text"),
        }
    }

    /// Appends the key's text, or gives the reason why the cell is no key of `key_type`. A null adds nothing.
    pub(crate) fn spell(self, key_type: KeyType, out: &mut String) -> Result<(), &'static str> {
        use KeyType::*;
        match (self, key_type) {
            (Self::Null, _) => {}
            (Self::Text(text), _) => out.push_str(text),
            (Self::Int(number), Int | Text | Nfc | Nocase) => {
                out.push_str(itoa::Buffer::new().format(number))
            }
            (Self::Int(_), _) => return Err("a number, which this key type has no use for: give text"),
            (Self::Stripped(bytes, width), _) => {
                let mut whole = bytes.to_vec();
                whole.resize(width, 0);
                // The zeros are a part of a raw digest, and only padding after text.
                let is_digest =
                    if key_type == Uuid { width == 16 } else { key_type == Hex && is_raw(bytes, Hex) };
                Cell::Bytes(if is_digest { &whole } else { bytes }).spell(key_type, out)?
            }
            (Self::Bytes(bytes), _) if is_raw(bytes, key_type) => out.push_str(&const_hex::encode(bytes)),
            (Self::Bytes(bytes), _) => {
                out.push_str(str::from_utf8(bytes).map_err(|_| "not UTF-8: decode it first")?)
            }
            (Self::Invalid(reason), _) => return Err(reason),
        }
        Ok(())
    }
}

/// Whether `bytes` are a digest or a UUID itself, and not its text.
fn is_raw(bytes: &[u8], key_type: KeyType) -> bool {
    // Text with a line end or a typo must count as text, and so be refused.
    let others = || bytes.iter().filter(|byte| !byte.is_ascii_hexdigit() && !b":-".contains(byte)).count();
    match key_type {
        KeyType::Uuid => bytes.len() == 16,
        KeyType::Hex => bytes.len() < MIN_SPELLED_HASH_BYTES || others() > bytes.len() / 8,
        _ => false,
    }
}

/// Gives the cell at an index.
pub(crate) type Reader<'a> = Box<dyn Fn(usize) -> Cell<'a> + 'a>;

/// Reads `array` where it is. Returns `None` if its type holds no keys.
pub(crate) fn arrow_reader<'a>(array: &'a dyn Array) -> Option<Reader<'a>> {
    fn each<'a, A: ArrayAccessor + 'a>(array: A, cell: impl Fn(A::Item) -> Cell<'a> + 'a) -> Reader<'a> {
        Box::new(move |index| if array.is_null(index) { Cell::Null } else { cell(array.value(index)) })
    }
    fn ints<'a, T: ArrowPrimitiveType<Native: Into<i128>>>(array: &'a dyn Array) -> Reader<'a> {
        each(array.as_primitive::<T>(), |number| Cell::Int(number.into()))
    }
    Some(match array.data_type() {
        DataType::Null => Box::new(|_| Cell::Null),
        DataType::Utf8 => each(array.as_string::<i32>(), Cell::Text),
        DataType::LargeUtf8 => each(array.as_string::<i64>(), Cell::Text),
        DataType::Utf8View => each(array.as_string_view(), Cell::Text),
        DataType::Binary => each(array.as_binary::<i32>(), Cell::Bytes),
        DataType::LargeBinary => each(array.as_binary::<i64>(), Cell::Bytes),
        DataType::BinaryView => each(array.as_binary_view(), Cell::Bytes),
        DataType::FixedSizeBinary(_) => each(array.as_fixed_size_binary(), Cell::Bytes),
        DataType::Int8 => ints::<Int8Type>(array),
        DataType::Int16 => ints::<Int16Type>(array),
        DataType::Int32 => ints::<Int32Type>(array),
        DataType::Int64 => ints::<Int64Type>(array),
        DataType::UInt8 => ints::<UInt8Type>(array),
        DataType::UInt16 => ints::<UInt16Type>(array),
        DataType::UInt32 => ints::<UInt32Type>(array),
        DataType::UInt64 => ints::<UInt64Type>(array),
        DataType::Decimal128(_, 0) => ints::<Decimal128Type>(array),
        DataType::Float32 => each(array.as_primitive::<Float32Type>(), |number| {
            Cell::of_float(number.into(), f32::MANTISSA_DIGITS)
        }),
        DataType::Float64 => {
            each(array.as_primitive::<Float64Type>(), |number| Cell::of_float(number, f64::MANTISSA_DIGITS))
        }
        DataType::Dictionary(..) => {
            let dictionary = array.as_any_dictionary();
            let (indexes, values) = (arrow_reader(dictionary.keys())?, arrow_reader(dictionary.values())?);
            let known = 0..dictionary.values().len() as i128;
            Box::new(move |index| match indexes(index) {
                Cell::Int(index) if known.contains(&index) => values(index as usize),
                Cell::Null => Cell::Null,
                _ => Cell::Invalid("not in its column's dictionary: make the column again"),
            })
        }
        // A table of one column, as DuckDB gives a query's result.
        DataType::Struct(fields) if fields.len() == 1 => {
            let column = arrow_reader(array.as_struct().column(0))?;
            Box::new(move |index| if array.is_null(index) { Cell::Null } else { column(index) })
        }
        _ => return None,
    })
}

/// A Python object, in a form that can be read without the GIL.
pub(crate) enum Item {
    Text(PyBackedStr),
    /// The number is the width of a NumPy array of bytes, or else 0.
    Bytes(PyBackedBytes, usize),
    Other(Cell<'static>),
}

impl Item {
    pub(crate) fn of(object: &Bound<'_, PyAny>) -> PyResult<Self> {
        if object.is_instance_of::<PyString>() {
            let half_a_pair =
                Self::Other(Cell::Invalid("not Unicode text, as it has a lone surrogate: decode it again"));
            return Ok(object.extract().map_or(half_a_pair, Self::Text));
        }
        if object.is_none() {
            return Ok(Self::Other(Cell::Null));
        }
        if let Ok(number) = object.cast::<PyFloat>() {
            return Ok(Self::Other(Cell::of_float(number.value(), f64::MANTISSA_DIGITS)));
        }
        if !object.is_instance_of::<PyBool>() && object.hasattr(pyo3::intern!(object.py(), "__index__"))? {
            // An integer of over 128 bits is taken as its digits.
            return object
                .extract()
                .map(|number| Self::Other(Cell::Int(number)))
                .or_else(|_| Self::of(object.str()?.as_any()));
        }
        if let Ok(bytes) = object.extract() {
            return Ok(Self::Bytes(bytes, 0));
        }
        match &*object.get_type().name()?.to_cow()? {
            "NAType" | "NaTType" | "MaskedConstant" => Ok(Self::Other(Cell::Null)),
            "UUID" | "IPv4Address" | "IPv6Address" | "IPv4Network" | "IPv6Network" => {
                Self::of(object.str()?.as_any())
            }
            name => Err(PyTypeError::new_err(format!(
                "a key cannot be of the type {name}: give str, bytes, int, a UUID or an IP address"
            ))),
        }
    }

    pub(crate) fn cell(&self) -> Cell<'_> {
        match self {
            Self::Text(text) => Cell::Text(text),
            Self::Bytes(bytes, width) if bytes.len() < *width => Cell::Stripped(bytes, *width),
            Self::Bytes(bytes, _) => Cell::Bytes(bytes),
            Self::Other(cell) => *cell,
        }
    }
}
