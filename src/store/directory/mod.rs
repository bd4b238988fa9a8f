//! A directory as an object store, with two habits of file systems allowed for.
//!
//! - A file can be read although the `fsync` that would keep it has failed. So after a failed write
//!   nothing more is read or written until its folders have been synced.
//! - A network mount remembers that a file was missing, and goes on saying so. `listings` sees to that.

mod listings;
mod unfinished;

use std::collections::BTreeSet;
use std::fs::File;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{fmt, io};

use async_trait::async_trait;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};

use listings::Listings;
pub(super) use unfinished::{finished_name, remove_unfinished};

/// The files under `root`, as they are. That is enough for a cache, which has one user and is never the truth.
pub(super) fn plain(root: &std::path::Path) -> Result<Arc<dyn ObjectStore>> {
    Ok(Arc::new(PrefixStore::new(LocalFileSystem::new().with_fsync(true), Path::from_absolute_path(root)?)))
}

#[derive(Debug)]
pub(crate) struct Directory {
    root: PathBuf,
    files: Arc<dyn ObjectStore>,
    listings: Arc<Listings>,
    /// The files whose writes have failed, and whose folders have not been synced since.
    unsynced: Mutex<BTreeSet<PathBuf>>,
}

impl Directory {
    pub(crate) fn new(root: &std::path::Path) -> Result<Self> {
        Ok(Self {
            root: root.to_owned(),
            files: plain(root)?,
            listings: Listings::new(root).into(),
            unsynced: Mutex::default(),
        })
    }

    fn unsynced(&self) -> MutexGuard<'_, BTreeSet<PathBuf>> {
        self.unsynced.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn sync_failed_writes(&self) -> Result<()> {
        let files = self.unsynced().clone();
        for file in files {
            let root = self.root.clone();
            let synced = file.clone();
            blocking(move || file.ancestors().skip(1).try_for_each(|folder| sync(&root.join(folder))))
                .await?;
            self.unsynced().remove(&synced);
        }
        Ok(())
    }

    /// `listing` is not begun unless `folder` exists.
    fn if_listed(
        &self,
        folder: Option<&Path>,
        listing: impl FnOnce(&dyn ObjectStore, Option<&Path>) -> Listing + Send + 'static,
    ) -> Listing {
        let listings = self.listings.clone();
        let files = self.files.clone();
        let folder = folder.cloned().unwrap_or_default();
        let checked = async move {
            let path = relative(&folder);
            let exists = blocking(move || Ok(listings.is_local() || listings.has_folder(&path)?)).await?;
            Ok::<_, Error>(if exists { listing(&*files, Some(&folder)) } else { stream::empty().boxed() })
        };
        stream::once(checked).try_flatten().boxed()
    }
}

/// Notes a write that has failed, or that its caller has stopped waiting for.
struct Write<'a> {
    directory: &'a Directory,
    path: &'a Path,
    is_in_doubt: bool,
}

impl Drop for Write<'_> {
    fn drop(&mut self) {
        if self.is_in_doubt {
            self.directory.unsynced().insert(relative(self.path));
        }
    }
}

type Listing = BoxStream<'static, Result<ObjectMeta>>;

#[async_trait]
impl ObjectStore for Directory {
    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        self.sync_failed_writes().await?;
        let mut write = Write { directory: self, path, is_in_doubt: true };
        let outcome = self.files.put_opts(path, payload, options).await;
        write.is_in_doubt = !matches!(outcome, Ok(_) | Err(Error::AlreadyExists { .. }));
        drop(write);
        outcome
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        self.sync_failed_writes().await?;
        let ask = |question: fn(&Listings, &std::path::Path) -> io::Result<bool>| {
            let (listings, file) = (self.listings.clone(), relative(path));
            blocking(move || question(&listings, &file))
        };
        if ask(|listings, _| Ok(listings.is_local())).await? {
            return self.files.get_opts(path, options).await;
        }
        if !ask(Listings::had).await? {
            return Err(Error::NotFound { path: path.to_string(), source: "no listing has it".into() });
        }
        match self.files.get_opts(path, options.clone()).await {
            Err(Error::NotFound { .. }) if ask(Listings::has).await? => {}
            outcome => return outcome,
        }
        // It may have been deleted and created again.
        match self.files.get_opts(path, options).await {
            Err(Error::NotFound { .. }) => Err(failure(listings::hidden(&relative(path)))),
            outcome => outcome,
        }
    }

    fn list(&self, folder: Option<&Path>) -> Listing {
        self.if_listed(folder, |files, folder| files.list(folder))
    }

    fn list_with_offset(&self, folder: Option<&Path>, offset: &Path) -> Listing {
        let offset = offset.clone();
        self.if_listed(folder, move |files, folder| files.list_with_offset(folder, &offset))
    }

    async fn list_with_delimiter(&self, folder: Option<&Path>) -> Result<ListResult> {
        self.files.list_with_delimiter(folder).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.files.put_multipart_opts(path, options).await
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.files.delete_stream(paths)
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.files.copy_opts(from, to, options).await
    }
}

impl fmt::Display for Directory {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.root.display().fmt(out)
    }
}

/// A folder that cannot be opened, or is on a read-only mount, has gained no file that needs keeping.
fn sync(folder: &std::path::Path) -> io::Result<()> {
    let Ok(opened) = File::open(folder) else { return Ok(()) };
    match opened.sync_all() {
        Err(error) if !matches!(error.raw_os_error(), Some(libc::EROFS | libc::EINVAL)) => {
            Err(io::Error::new(error.kind(), format!("{} cannot be synced: {error}", folder.display())))
        }
        _ => Ok(()),
    }
}

fn relative(path: &Path) -> PathBuf {
    path.as_ref().into()
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> io::Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await?.map_err(failure)
}

fn failure(error: io::Error) -> Error {
    Error::Generic { store: "directory", source: error.into() }
}
