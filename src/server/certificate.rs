//! The server's certificate, which follows its files.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arc_swap::ArcSwap;
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

use super::Service;

const CHECK_EVERY: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(crate) struct Certificate {
    chain_file: PathBuf,
    key_file: PathBuf,
    current: ArcSwap<CertifiedKey>,
}

impl Certificate {
    /// Reads the certificate and its key. The error gives the cause and the remedy.
    pub(crate) fn open(chain_file: &Path, key_file: &Path) -> Result<Arc<Self>, String> {
        let current = ArcSwap::from_pointee(read(chain_file, key_file)?);
        Ok(Arc::new(Self { chain_file: chain_file.into(), key_file: key_file.into(), current }))
    }

    /// Reads the files periodically. Checking their modification times would miss a swapped link, or a
    /// copy that preserves the times.
    pub(crate) async fn follow(self: Arc<Self>, service: Arc<Service>) {
        let mut last_failure = None;
        let mut reported = None;
        loop {
            tokio::time::sleep(CHECK_EVERY).await;
            let this = self.clone();
            let failure = tokio::task::spawn_blocking(move || this.renew().err()).await.ok().flatten();
            // A renewal writes one file and then the other, so a failure is reported only if two checks
            // in a row see it.
            let lasting = if failure == last_failure { failure.clone() } else { None };
            if lasting != reported
                && let Some(failure) = &lasting
            {
                tracing::warn!("the certificate stays as it was, since {failure}");
            }
            service.metrics.certificate_failing.store(lasting.is_some(), Relaxed);
            reported = lasting;
            last_failure = failure;
        }
    }

    /// The acceptor offers `protocols` by ALPN.
    pub(super) fn acceptor(self: Arc<Self>, protocols: &[&str]) -> TlsAcceptor {
        let mut config = ServerConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()
            .expect("the default provider has the default versions")
            .with_no_client_auth()
            .with_cert_resolver(self);
        config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().to_vec()).collect();
        Arc::new(config).into()
    }

    fn renew(&self) -> Result<(), String> {
        let found = read(&self.chain_file, &self.key_file)?;
        if found.cert != self.current.load().cert {
            self.current.store(found.into());
            tracing::info!("a new certificate is in use");
        }
        Ok(())
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current.load_full())
    }
}

/// The parser's own errors are not shown, since they may quote a key.
fn read(chain_file: &Path, key_file: &Path) -> Result<CertifiedKey, String> {
    let bytes = |file: &Path| {
        let bytes = std::fs::read(file).map_err(|error| {
            format!("{} cannot be read ({error}): check the path and its permissions", file.display())
        })?;
        Ok::<_, String>(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec())
    };
    let chain_name = chain_file.display();
    let key_name = key_file.display();
    let no_chain =
        || format!("{chain_name} holds no whole certificate: give the chain as PEM, the server's own first");
    let no_key = || {
        format!(
            "{key_name} holds no usable private key: give an RSA, ECDSA or Ed25519 key as PEM, with no passphrase"
        )
    };
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&bytes(chain_file)?).collect();
    let chain = chain.ok().filter(|chain| !chain.is_empty()).ok_or_else(no_chain)?;
    let key = PrivateKeyDer::from_pem_slice(&bytes(key_file)?).map_err(|_| no_key())?;
    let key = default_provider().key_provider.load_private_key(key).map_err(|_| no_key())?;
    let certified = CertifiedKey::new(chain, key);
    match certified.keys_match() {
        Ok(()) => Ok(certified),
        Err(rustls::Error::InconsistentKeys(_)) => Err(format!(
            "the key in {key_name} is not that of the first certificate in {chain_name}: give a pair, and put the server's own certificate first"
        )),
        Err(error) => Err(format!(
            "the first certificate in {chain_name} is not usable ({error}): give an X.509 version 3 certificate"
        )),
    }
}
