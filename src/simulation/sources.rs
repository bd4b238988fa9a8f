//! The web server that the set with a source is read from.

use std::sync::{Arc, Mutex};

use tokio::time::sleep;

use super::lists::List;
use super::model::{Action, Process};
use super::world::World;
use crate::set::SetName;
use crate::source::{Fetch, Opened, Opening, Origin, SourceError, Stamp};
use crate::sys::lock;

pub(super) type Published = Arc<Mutex<&'static List>>;

/// One process's view of the server.
pub(super) struct Sources {
    pub(super) world: Arc<World>,
    pub(super) process: Process,
    pub(super) published: Option<Published>,
}

impl Fetch for Sources {
    /// The reply is fixed when the request arrives, and may take long to come back.
    fn open_if_changed<'a>(&'a self, _: &'a Origin, known: Option<&'a Stamp>) -> Opening<'a> {
        Box::pin(async move {
            let world = &self.world;
            let list = *lock(self.published.as_ref().expect("only a set with a source is read"));
            let stamp = Some(Stamp::Remote { etag: Some(list.version.to_string()), modified: None });
            if known == stamp.as_ref() {
                return Ok(None);
            }
            world.model().intend(self.process, &SetName::default(), Action::Read(list.version));
            world.note("read of the source", || format!("process {} gets {}", self.process, list.name));
            let is_slow = world.is_faulty() && world.chance(30);
            sleep(world.millis(if is_slow { 0..15_000 } else { 0..50 })).await;
            if world.fault() {
                return Err(SourceError::transient("an injected fault".into()));
            }
            Ok(Some(Opened { stamp, ..list.open() }))
        })
    }
}
