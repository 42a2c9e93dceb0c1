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
use crate::reload::Followed;

/// What HTTPS is served with. When its files are renewed, new connections get the new one.
pub struct Certificate(Arc<RwLock<TlsAcceptor>>);

impl Certificate {
    pub fn load(chain: &Path, key: &Path) -> Result<Self, SetupError> {
        let (chain, key) = (chain.to_owned(), key.to_owned());
        let files = Followed::read([chain.clone(), key.clone()])?;
        let parse = move |pem: &_| {
            let unusable = |cause| SetupError::Certificate { chain: chain.clone(), key: key.clone(), cause };
            acceptor(pem).map_err(|cause| unusable(cause.to_string()))
        };
        let current = Arc::new(RwLock::new(parse(&files.contents)?));
        let shared = Arc::downgrade(&current);
        files.follow(move |pem| {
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

fn acceptor([chain, key]: &[Vec<u8>; 2]) -> Result<TlsAcceptor, Box<dyn Error>> {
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
