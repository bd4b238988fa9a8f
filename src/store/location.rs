//! From a store's address to the object stores behind it.

use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use object_store::ObjectStore;
use object_store::prefix::PrefixStore;
use xxhash_rust::xxh3::xxh3_64;

use super::cache::is_unfinished;
use super::directory::{self, Directory, remove_unfinished};
use super::{Store, StoreError};
use crate::source::{Network, S3Location};

/// An address that has been checked, but not touched.
pub(crate) struct Location {
    address: String,
    s3: Option<Arc<dyn ObjectStore>>,
}

impl Location {
    /// `address` is a directory, or starts with `s3://`.
    pub(crate) fn parse(address: &str, network: &Network) -> Result<Self, StoreError> {
        let s3: Option<Arc<dyn ObjectStore>> = if address.starts_with("s3://") {
            let S3Location { bucket, path, .. } = S3Location::parse(address).map_err(StoreError::Setup)?;
            Some(Arc::new(PrefixStore::new(network.s3(&bucket).map_err(StoreError::Setup)?, path)))
        } else if address.contains("://") {
            return Err(StoreError::Setup("a store is a directory or s3://BUCKET/PREFIX".into()));
        } else {
            None
        };
        Ok(Self { address: address.to_owned(), s3 })
    }

    pub(crate) fn is_s3(&self) -> bool {
        self.s3.is_some()
    }

    /// Creates the directories that are missing.
    pub(crate) fn open(&self, cache: Option<&Path>, writes: bool) -> Result<Store, StoreError> {
        let cache = cache.map(|root| self.open_cache(root)).transpose()?;
        if let Some(objects) = &self.s3 {
            return Ok(Store::new(objects.clone(), cache));
        }
        Ok(Store::in_directory(Arc::new(self.open_directory(cache.is_some(), writes)?), cache))
    }

    fn open_directory(&self, has_cache: bool, writes: bool) -> Result<Directory, StoreError> {
        let unusable = |error: &dyn Display| {
            StoreError::Setup(format!(
                "the store {} cannot be a directory ({error}): check the path and its permissions",
                self.address
            ))
        };
        let root = std::path::absolute(&self.address).map_err(|error| unusable(&error))?;
        // With a cache, a volume that is missing is an outage to ride out.
        let root = match create(&root) {
            Err(error) if !has_cache => return Err(unusable(&error)),
            resolved => resolved.unwrap_or(root),
        };
        if writes {
            remove_unfinished(&root);
        }
        Directory::new(&root).map_err(|error| unusable(&error))
    }

    /// Each store gets a folder of its own, so that one is never served in place of another.
    fn open_cache(&self, root: &Path) -> Result<Arc<dyn ObjectStore>, StoreError> {
        let unusable = |error: &dyn Display| {
            StoreError::Setup(format!(
                "the cache {} cannot be written ({error}): give a writable directory",
                root.display()
            ))
        };
        let name = format!("{:016x}", xxh3_64(self.address.trim_end_matches('/').as_bytes()));
        let folder = create(&root.join(name)).map_err(|error| unusable(&error))?;
        tempfile::tempfile_in(&folder).map_err(|error| unusable(&error))?;
        for file in fs::read_dir(&folder).into_iter().flatten().flatten() {
            if file.file_name().to_str().is_some_and(is_unfinished) {
                let _ = fs::remove_file(file.path());
            }
        }
        directory::plain(&folder).map_err(|error| unusable(&error))
    }
}

fn create(path: &Path) -> std::io::Result<PathBuf> {
    fs::create_dir_all(path).and_then(|()| path.canonicalize())
}
