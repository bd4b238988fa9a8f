//! From bytes to text.

mod decompress;
mod text;

pub(crate) use decompress::Unpacked;
pub(super) use text::Text;
