//! Tokens and secret headers, from their files.

use std::path::{Path, PathBuf};

use super::CommandError;
use crate::message::Setting;
use crate::server::{read_secret_file, read_token};
use crate::source::{Credentials, Origin};

/// The files that hold a source's credentials.
#[derive(Default)]
pub(super) struct CredentialFiles {
    pub(super) token: Option<PathBuf>,
    pub(super) headers: Option<PathBuf>,
}

impl CredentialFiles {
    /// The settings that name a file.
    pub(super) fn given(&self) -> impl Iterator<Item = Setting> {
        let files =
            [(Setting::SOURCE_TOKEN_FILE, &self.token), (Setting::SOURCE_HEADERS_FILE, &self.headers)];
        files.into_iter().filter(|(_, file)| file.is_some()).map(|(setting, _)| setting)
    }

    /// A relative path starts at `directory`. The token wins over an `Authorization` among the headers.
    pub(super) fn read(&self, directory: &Path) -> Result<Credentials, CommandError> {
        let token = self.token.as_ref().map(|file| read_token(&directory.join(file))).transpose()?;
        let headers = self.headers.as_ref().map(|file| read_headers(&directory.join(file))).transpose()?;
        Ok(token.as_deref().map(Credentials::from_token).unwrap_or_default().or(headers.unwrap_or_default()))
    }
}

fn read_headers(path: &Path) -> Result<Credentials, CommandError> {
    let name = format!("the file of headers {}", path.display());
    let text = read_secret_file(path)
        .map_err(|error| format!("{name} cannot be read ({error}): check the path and its permissions"))?;
    Ok(Credentials::from_headers(&text).map_err(|reason| format!("{name}: {reason}"))?)
}

/// One feed's credentials must not go to the others.
pub(super) fn check_one_server<'a>(origins: impl Iterator<Item = &'a Origin>) -> Result<(), CommandError> {
    let mut servers = origins
        .filter_map(|origin| if let Origin::Http(url, _) = origin { Some(url.origin()) } else { None });
    let first = servers.next();
    match servers.all(|server| Some(server) == first) {
        true => Ok(()),
        false => Err("one token or file of headers would be sent to several servers: in a config file, give source_token_file or source_headers_file in the table of the source that it is for".into()),
    }
}
