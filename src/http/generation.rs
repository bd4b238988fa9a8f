//! The parameter `min_generation`, by which a client reads a write that another replica may have taken.

use std::str::FromStr;

use super::problem::Problem;
use crate::log::Generation;
use crate::replica::Replica;

#[derive(Clone, Copy)]
pub(super) enum MinGeneration {
    At(Generation),
    /// Every write that was acknowledged before the request began.
    Latest,
}

impl FromStr for MinGeneration {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.parse() {
            Ok(number) => Ok(Self::At(Generation(number))),
            Err(_) if text == "latest" => Ok(Self::Latest),
            Err(_) => Err("give a whole number, 0 or more, or latest"),
        }
    }
}

impl MinGeneration {
    pub(super) async fn resolve(self, replica: &Replica) -> Result<Generation, Problem> {
        match self {
            Self::At(generation) => Ok(generation),
            Self::Latest => Ok(replica.latest().await?),
        }
    }

    /// Returns once the set is that new here.
    pub(super) async fn reach(self, replica: &Replica, set: &str) -> Result<(), Problem> {
        Ok(replica.catch_up(set, self.resolve(replica).await?).await?)
    }
}
