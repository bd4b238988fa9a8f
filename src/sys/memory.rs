//! Large buffers taken straight from the kernel.
//!
//! An allocator keeps freed memory for later, which would leave the process at its rebuild peak.
//! A mapping goes back the moment it is dropped, and its untouched pages cost nothing.

use std::io;
use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use memmap2::MmapMut;

/// Below this size a mapping wastes more than it saves.
const HEAP_BYTES: usize = 4096;

/// Growable bytes whose allocation can fail without ending the process.
#[derive(Default)]
pub(crate) struct Buffer {
    heap: Vec<u8>,
    map: Option<MmapMut>,
    len: usize,
}

impl Buffer {
    /// Allocates `len` zero bytes, on huge pages where the kernel grants them. Without huge pages,
    /// a random probe of a large table misses the TLB as well as the cache.
    pub(crate) fn zeroed(len: usize) -> io::Result<Self> {
        let mut buffer = Self::default();
        buffer.grow(len)?;
        buffer.len = len;
        #[cfg(target_os = "linux")]
        if let Some(map) = &buffer.map {
            let _ = map.advise(memmap2::Advice::HugePage);
        }
        Ok(buffer)
    }

    /// Lengthens the buffer by `extra` bytes and returns them, to be overwritten.
    #[inline]
    pub(crate) fn append(&mut self, extra: usize) -> io::Result<&mut [u8]> {
        let (start, end) = (self.len, self.len + extra);
        if end > self.storage().len() {
            self.grow(end.max(self.len * 2))?;
        }
        self.len = end;
        Ok(&mut self.storage()[start..end])
    }

    pub(crate) fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// Makes the bytes immutable and shareable, without a copy.
    pub(crate) fn freeze(self) -> Bytes {
        match self.map {
            Some(map) => Bytes::from_owner(map).slice(..self.len),
            None => Bytes::from(self.heap).slice(..self.len),
        }
    }

    #[inline]
    fn storage(&mut self) -> &mut [u8] {
        self.map.as_deref_mut().unwrap_or(&mut self.heap)
    }

    #[cold]
    fn grow(&mut self, capacity: usize) -> io::Result<()> {
        if capacity <= HEAP_BYTES && self.map.is_none() {
            self.heap.resize(capacity, 0);
            return Ok(());
        }
        let capacity = capacity.max(16 * HEAP_BYTES);
        #[cfg(target_os = "linux")]
        if let Some(map) = &mut self.map {
            // SAFETY: the mapping is anonymous, so all of its new length is backed, and
            // `&mut self` proves that nothing borrows the old address.
            return unsafe { map.remap(capacity, memmap2::RemapOptions::new().may_move(true)) };
        }
        let mut map = MmapMut::map_anon(capacity)?;
        // Where huge pages are the default, each of a thousand growing buffers would round up to a huge page.
        #[cfg(target_os = "linux")]
        let _ = map.advise(memmap2::Advice::NoHugePage);
        map[..self.len].copy_from_slice(self);
        self.heap = Vec::new();
        self.map = Some(map);
        Ok(())
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.map.as_deref().unwrap_or(&self.heap)[..self.len]
    }
}

impl DerefMut for Buffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        let len = self.len;
        &mut self.storage()[..len]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn contents_survive_growth_from_heap_to_mapping() {
        let (mut buffer, mut model) = (Buffer::default(), Vec::new());
        for round in 0..2000 {
            let piece = vec![round as u8; round];
            buffer.append(round).unwrap().copy_from_slice(&piece);
            model.extend(piece);
        }
        assert_eq!(buffer.freeze(), model);
    }

    #[test]
    fn an_impossible_size_is_an_error() {
        assert!(Buffer::zeroed(1 << 60).is_err());
    }
}
