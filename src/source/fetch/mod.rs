//! From a place to bytes.

mod network;
mod origin;
mod s3;
mod stream;

pub(crate) use network::Network;
pub(crate) use origin::{Body, Opened, Origin, Stamp};
pub(crate) use s3::S3Location;
pub(crate) use stream::blocking_reader;
