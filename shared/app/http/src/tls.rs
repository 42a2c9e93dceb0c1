//! Loads a certificate and its key from PEM files, and reloads them when they change.

use std::error::Error;
use std::path::Path;
use std::sync::Arc;

use parking_lot::RwLock;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tracing::{info, warn};

use crate::SetupError;
use crate::reload::WatchedFiles;

/// The certificate that HTTPS is served with. When its files are renewed, new connections get the new one.
pub struct Certificate(Arc<RwLock<TlsAcceptor>>);

impl Certificate {
    pub fn load(chain: &Path, key: &Path) -> Result<Self, SetupError> {
        let chain = chain.to_owned();
        let key = key.to_owned();
        let files = WatchedFiles::read([chain.clone(), key.clone()])?;
        let parse = move |[chain_pem, key_pem]: &[Vec<u8>; 2]| {
            let unusable = |cause| SetupError::Certificate { chain: chain.clone(), key: key.clone(), cause };
            build_acceptor(chain_pem, key_pem).map_err(|cause| unusable(cause.to_string()))
        };
        let current = Arc::new(RwLock::new(parse(&files.contents)?));
        let shared = Arc::downgrade(&current);
        files.watch(move |pem| {
            let Some(current) = shared.upgrade() else { return false };
            match parse(pem) {
                Ok(renewed) => {
                    *current.write() = renewed;
                    info!("serving a renewed certificate");
                }
                Err(error) => warn!("{error}; the last good certificate stays in use"),
            }
            true
        });
        Ok(Self(current))
    }

    pub(crate) fn acceptor(&self) -> TlsAcceptor {
        self.0.read().clone()
    }
}

fn build_acceptor(chain: &[u8], key: &[u8]) -> Result<TlsAcceptor, Box<dyn Error>> {
    // The parser's own errors quote the file, which may hold the key.
    let chain = CertificateDer::pem_slice_iter(chain).collect::<Result<Vec<_>, _>>().ok();
    let chain = chain.filter(|chain| !chain.is_empty()).ok_or("the first has no certificate")?;
    let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| "the second has no key")?;
    let mut config = ServerConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()))
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key)?;
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(Arc::new(config).into())
}
