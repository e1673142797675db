//! The server's TLS. It offers HTTP/1.1 beside HTTP/2, which tonic's own does not.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{RootCertStore, ServerConfig, crypto};

use crate::{Error, Result};

pub(crate) struct TlsFiles {
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// With it, each client must show a certificate that one of these has signed.
    pub client_ca: Option<PathBuf>,
}

impl TlsFiles {
    pub fn acceptor(&self) -> Result<TlsAcceptor> {
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but the provider that has needs cmake")]
        let provider = Arc::new(crypto::ring::default_provider());
        let chain = certificates("--tls-cert", &self.certificate)?;
        let key = PrivateKeyDer::from_pem_file(&self.key)
            .map_err(|error| unusable("--tls-key", &self.key, error, "an unencrypted private key"))?;
        let verifier = match &self.client_ca {
            None => WebPkiClientVerifier::no_client_auth(),
            Some(path) => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(certificates("--tls-client-ca", path)?);
                WebPkiClientVerifier::builder_with_provider(roots.into(), Arc::clone(&provider))
                    .build()
                    .map_err(|error| unusable("--tls-client-ca", path, error, "the certificate of an authority"))?
            }
        };
        let builder = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let builder = builder.map_err(Error::other)?.with_client_cert_verifier(verifier);
        let mut config = builder.with_single_cert(chain, key).map_err(|error| {
            let files = format_args!("--tls-cert {} and --tls-key {}", self.certificate.display(), self.key.display());
            Error::input(files, error, "give a certificate and the key that it was made for")
        })?;
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok(Arc::new(config).into())
    }
}

fn certificates(flag: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    match found {
        Ok(found) if found.is_empty() => Err(unusable(flag, path, "it holds no certificate", "a certificate")),
        found => found.map_err(|error| unusable(flag, path, error, "a certificate")),
    }
}

fn unusable(flag: &str, path: &Path, problem: impl std::fmt::Display, content: &str) -> Error {
    Error::input(format_args!("{flag} {}", path.display()), problem, format_args!("give a PEM file with {content}"))
}
