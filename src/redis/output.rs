//! Writing replies in RESP2 or RESP3.

use super::failure::Failure;
use crate::server::Room;

#[derive(Default)]
pub(super) struct Output {
    pub(super) bytes: Vec<u8>,
    pub(super) is_resp3: bool,
    /// The memory for replies that are far larger than their commands, until they have been sent.
    pub(super) room: Room,
}

impl Output {
    pub(super) fn status(&mut self, text: &str) {
        self.line(b'+', text.as_bytes());
    }

    /// A line end in it would be taken for the start of another reply.
    pub(super) fn error(&mut self, failure: &Failure) {
        self.line(b'-', failure.line.replace(['\r', '\n'], " ").as_bytes());
    }

    pub(super) fn integer(&mut self, value: impl itoa::Integer) {
        self.number(b':', value);
    }

    /// A reply of 1 or 0 for each.
    #[inline]
    pub(super) fn bits(&mut self, answers: &[bool]) {
        self.four_bytes_each(answers, |found| [b':', b'0' + u8::from(found), b'\r', b'\n']);
    }

    /// The same, but as booleans where the protocol has them.
    pub(super) fn booleans(&mut self, answers: &[bool]) {
        match self.is_resp3 {
            true => self.four_bytes_each(answers, |found| if found { *b"#t\r\n" } else { *b"#f\r\n" }),
            false => self.bits(answers),
        }
    }

    #[inline]
    pub(super) fn bulk(&mut self, text: impl AsRef<[u8]>) {
        self.string(b'$', text.as_ref());
    }

    /// Text that redis-cli is to show as it is.
    pub(super) fn verbatim(&mut self, text: &str) {
        match self.is_resp3 {
            true => self.string(b'=', format!("txt:{text}").as_bytes()),
            false => self.bulk(text),
        }
    }

    #[inline]
    pub(super) fn null(&mut self) {
        self.bytes.extend_from_slice(if self.is_resp3 { b"_\r\n" } else { b"$-1\r\n" });
    }

    /// `count` replies must follow.
    pub(super) fn array(&mut self, count: usize) {
        self.number(b'*', count);
    }

    pub(super) fn set(&mut self, count: usize) {
        self.number(if self.is_resp3 { b'~' } else { b'*' }, count);
    }

    pub(super) fn map(&mut self, pairs: usize) {
        if self.is_resp3 { self.number(b'%', pairs) } else { self.array(2 * pairs) }
    }

    #[inline]
    fn four_bytes_each(&mut self, answers: &[bool], spell: impl Fn(bool) -> [u8; 4]) {
        let start = self.bytes.len();
        self.bytes.resize(start + 4 * answers.len(), 0);
        for (reply, &found) in self.bytes[start..].as_chunks_mut().0.iter_mut().zip(answers) {
            *reply = spell(found);
        }
    }

    #[inline]
    fn string(&mut self, mark: u8, text: &[u8]) {
        self.number(mark, text.len());
        self.bytes.extend_from_slice(text);
        self.bytes.extend_from_slice(b"\r\n");
    }

    #[inline]
    fn number(&mut self, mark: u8, value: impl itoa::Integer) {
        self.line(mark, itoa::Buffer::new().format(value).as_bytes());
    }

    #[inline]
    fn line(&mut self, mark: u8, text: &[u8]) {
        self.bytes.push(mark);
        self.bytes.extend_from_slice(text);
        self.bytes.extend_from_slice(b"\r\n");
    }
}
