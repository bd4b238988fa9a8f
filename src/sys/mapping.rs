//! Mapped files, and reading through a large one without keeping it resident.
//!
//! A page that is touched through a mapping counts as the process's own until the kernel takes it back.
//! So only lookups touch a large mapping, and a pass over all of it reads the file instead.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use memmap2::{Advice, Mmap};

use super::Buffer;
use super::paging::Paging;

/// A file up to this size is treated as memory, and needs no descriptor.
const LARGE_BYTES: usize = 4 << 20;

/// The large mappings, by address. Structures are made from plain bytes, and find their file here.
static FILES: Mutex<BTreeMap<usize, Arc<MappedFile>>> = Mutex::new(BTreeMap::new());

struct MappedFile {
    address: usize,
    len: usize,
    file: File,
    paging: Paging,
}

/// A large mapping. Dropping it removes it from [`FILES`] before its address can be used again.
struct Mapping(Mmap);

impl AsRef<[u8]> for Mapping {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // Closing a nameless file frees its blocks, which is too slow to do under the lock.
        let entry = files().remove(&self.0.as_ptr().addr());
        drop(entry);
    }
}

/// Maps a whole file, read-only.
pub(crate) fn map_file(file: &File) -> io::Result<Bytes> {
    // SAFETY: sound as long as nobody writes to the file in place. memberd replaces snapshots only
    // by rename, and `--mmap` tells the operator to do the same.
    let map = unsafe { Mmap::map(file)? };
    if map.len() <= LARGE_BYTES {
        return Ok(Bytes::from_owner(map));
    }
    // A lookup has no use for the pages beside its own.
    let _ = map.advise(Advice::Random);
    let address = map.as_ptr().addr();
    let entry = MappedFile { address, len: map.len(), file: file.try_clone()?, paging: Paging::default() };
    files().insert(address, entry.into());
    Ok(Bytes::from_owner(Mapping(map)))
}

/// What lies behind some bytes: memory, or a large mapped file.
#[derive(Clone)]
pub(crate) struct Backing(Option<Arc<MappedFile>>);

impl Backing {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        let files = files();
        let below = files.range(..=bytes.as_ptr().addr()).next_back().map(|(_, file)| file);
        Self(below.filter(|file| file.offset_of(bytes).is_some()).cloned())
    }

    pub(crate) fn is_file(&self) -> bool {
        self.0.is_some()
    }

    /// The paging state of the file, or `None` for bytes in memory.
    #[inline]
    pub(crate) fn paging(&self) -> Option<&Paging> {
        self.0.as_ref().map(|file| &file.paging)
    }

    /// Returns `part` itself if it is in memory, and otherwise a copy read from the file. The read
    /// may block, so a thread that serves requests must not call this method.
    #[inline]
    pub(crate) fn read<'a>(&self, part: &'a [u8]) -> Cow<'a, [u8]> {
        self.0.as_ref().and_then(|file| file.read(part)).map_or(part.into(), Cow::Owned)
    }

    /// Like [`read`](Self::read), for a part of megabytes. Dropping the copy returns its memory to
    /// the system.
    pub(crate) fn read_large(&self, part: &Bytes) -> io::Result<Bytes> {
        let Some((file, offset)) = self.0.as_ref().and_then(|file| Some((&file.file, file.offset_of(part)?)))
        else {
            return Ok(part.clone());
        };
        let mut copy = Buffer::zeroed(part.len())?;
        file.read_exact_at(&mut copy, offset as u64)?;
        Ok(copy.freeze())
    }

    /// Gives the disk space of `part` back, if it is in a file that this process has written. Its bytes then
    /// read as zeros. Any other file is open only for reading, and so cannot change.
    pub(crate) fn discard(&self, part: &[u8]) {
        #[cfg(target_os = "linux")]
        if let Some((file, offset)) =
            self.0.as_ref().and_then(|file| Some((&file.file, file.offset_of(part)?)))
        {
            let mode = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
            // SAFETY: the call takes no pointer, and the mapping stays valid. If it fails, the space stays taken.
            unsafe {
                libc::fallocate(std::os::fd::AsRawFd::as_raw_fd(file), mode, offset as _, part.len() as _)
            };
        }
    }
}

impl MappedFile {
    fn offset_of(&self, part: &[u8]) -> Option<usize> {
        part.as_ptr().addr().checked_sub(self.address).filter(|offset| offset + part.len() <= self.len)
    }

    fn read(&self, part: &[u8]) -> Option<Vec<u8>> {
        let offset = self.offset_of(part)?;
        let mut copy = vec![0; part.len()];
        self.file.read_exact_at(&mut copy, offset as u64).ok().map(|()| copy)
    }
}

/// The memory that `bytes` hold permanently. Bytes in a large mapped file hold none.
pub(crate) fn held_bytes(bytes: &[u8]) -> u64 {
    if Backing::of(bytes).is_file() { 0 } else { bytes.len() as u64 }
}

fn files() -> MutexGuard<'static, BTreeMap<usize, Arc<MappedFile>>> {
    FILES.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn mapped(bytes: &[u8]) -> Bytes {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(bytes).unwrap();
        map_file(&file).unwrap()
    }

    #[test]
    fn a_part_of_a_large_mapping_is_read_from_its_file() {
        let model: Vec<u8> = (0..=LARGE_BYTES).map(|at| (at % 251) as u8).collect();
        let bytes = mapped(&model);
        let backing = Backing::of(&bytes[1000..]);
        for part in [0..7, 5000..70_000, LARGE_BYTES..LARGE_BYTES + 1] {
            assert!(
                matches!(backing.read(&bytes[part.clone()]), Cow::Owned(copy) if copy == model[part.clone()])
            );
            assert_eq!(backing.read_large(&bytes.slice(part.clone())).unwrap(), model[part]);
        }
        assert!(matches!(backing.read(&model), Cow::Borrowed(_)));
        assert_eq!([held_bytes(&bytes), held_bytes(&model[..9]), held_bytes(&mapped(b"small"))], [0, 9, 5]);

        let file = Arc::downgrade(backing.0.as_ref().unwrap());
        drop((backing, bytes));
        assert!(file.upgrade().is_none(), "the file is still open");
    }
}
