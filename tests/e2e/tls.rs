//! TLS and client certificates on the one port.

use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto};

use crate::support::scene::{assert_is_painted, record};
use crate::support::{Daemon, Folder, Protocol, wire};

/// It writes each certificate to `NAME.pem`, and each key to `NAME.key`.
pub struct Authority {
    folder: Folder,
    issuer: CertifiedIssuer<'static, KeyPair>,
}

impl Authority {
    pub fn new(folder: &Folder, name: &str) -> Self {
        let mut parameters = CertificateParams::default();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.distinguished_name.push(DnType::CommonName, name);
        let issuer = CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
        folder.write(&format!("{name}.pem"), issuer.pem());
        Self { folder: folder.clone(), issuer }
    }

    pub fn issue(&self, name: &str) {
        let (parameters, key) = (CertificateParams::new(["127.0.0.1".into()]).unwrap(), KeyPair::generate().unwrap());
        self.folder.write(&format!("{name}.pem"), parameters.signed_by(&key, &self.issuer).unwrap().pem());
        self.folder.write(&format!("{name}.key"), key.serialize_pem());
    }
}

/// `ca` has signed `server` and `client`, and `other-ca` has signed `stranger`.
fn certificates() -> Folder {
    let folder = Folder::new();
    let authority = Authority::new(&folder, "ca");
    authority.issue("server");
    authority.issue("client");
    Authority::new(&folder, "other-ca").issue("stranger");
    folder
}

fn client(folder: &Folder, trusted: &str, identity: Option<&str>) -> ClientConfig {
    let certificate = |name| CertificateDer::from_pem_slice(&folder.read(&format!("{name}.pem"))).unwrap();
    let mut roots = RootCertStore::empty();
    roots.add(certificate(trusted)).unwrap();
    #[allow(deprecated, reason = "it is the provider that the daemon is built with")]
    let builder = ClientConfig::builder_with_provider(Arc::new(crypto::ring::default_provider()));
    let builder = builder.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
    let Some(name) = identity else { return builder.with_no_client_auth() };
    let key = PrivateKeyDer::from_pem_slice(&folder.read(&format!("{name}.key"))).unwrap();
    builder.with_client_auth_cert(vec![certificate(name)], key).unwrap()
}

/// Whether HTTP/1.1, gRPC and gRPC-Web each get their answer.
async fn served(daemon: &Daemon, client: &ClientConfig) -> [bool; 3] {
    let call = async |protocol| {
        let reply = daemon.get("/voxeld.v1.Mapping/GetStatus").call(protocol, 1).tls(client).send().await;
        reply.is_ok_and(|reply| reply.message::<wire::Status>().healthy)
    };
    let plain =
        daemon.get("/metrics").tls(client).send().await.is_ok_and(|reply| reply.metric("voxeld_healthy") == 1.0);
    [plain, call(Protocol::Grpc).await, call(Protocol::GrpcWeb).await]
}

#[tokio::test]
async fn tls_serves_every_protocol_and_nothing_in_the_clear() {
    let folder = certificates();
    let daemon = folder.serve("--tls-cert server.pem --tls-key server.key").listen().await;
    assert!(daemon.url.starts_with("https://"), "{}", daemon.url);
    assert!(!daemon.get("/healthz").send().await.is_ok_and(|reply| reply.status == 200));
    assert_eq!(served(&daemon, &client(&folder, "ca", None)).await, [true; 3]);

    record(&folder, "wall", 0..2);
    daemon.client("replay wall --rate 0 --tls-ca ca.pem --to").succeeds().await;
    daemon.client("watch --once --out mesh.ply --tls-ca ca.pem").succeeds().await;
    assert_is_painted(&folder.mesh("mesh.ply"));
    daemon.client("status --tls-ca other-ca.pem").fails(1, &["certificate"]).await;
    folder.voxeld(&format!("status http://{}", daemon.address)).fails(1, &["https://"]).await;
}

#[tokio::test]
async fn a_client_that_expects_tls_in_vain_is_told_so() {
    let (folder, daemon) = (certificates(), Daemon::start("").await);
    folder.voxeld(&format!("status https://{} --tls-ca ca.pem", daemon.address)).fails(1, &["http://"]).await;
}

#[tokio::test]
async fn with_a_client_authority_only_its_clients_are_served() {
    let folder = certificates();
    let daemon = folder.serve("--tls-cert server.pem --tls-key server.key --tls-client-ca ca.pem").listen().await;
    for (identity, welcome) in [(None, false), (Some("stranger"), false), (Some("client"), true)] {
        assert_eq!(served(&daemon, &client(&folder, "ca", identity)).await, [welcome; 3], "{identity:?}");
        let flags = identity.map(|name| format!("--tls-cert {name}.pem --tls-key {name}.key")).unwrap_or_default();
        let status = daemon.client(&format!("status --tls-ca ca.pem {flags}"));
        if welcome {
            status.succeeds().await
        } else {
            status.fails(1, &["--tls-cert"]).await
        };
    }
}

#[tokio::test]
async fn an_unusable_certificate_or_key_is_named_at_start() {
    let folder = certificates();
    folder.write("text.pem", "no certificate");
    for (flags, named) in [
        ("--tls-cert absent.pem --tls-key server.key", "--tls-cert absent.pem"),
        ("--tls-cert text.pem --tls-key server.key", "--tls-cert text.pem"),
        ("--tls-cert server.pem --tls-key text.pem", "--tls-key text.pem"),
        ("--tls-cert server.pem --tls-key client.key", "--tls-key client.key"),
        ("--tls-cert server.pem --tls-key server.key --tls-client-ca text.pem", "--tls-client-ca text.pem"),
        ("--tls-cert server.pem", "--tls-key"),
        ("--tls-client-ca ca.pem", "--tls-cert"),
    ] {
        assert_eq!(folder.serve(&format!("--listen 127.0.0.1:0 {flags}")).fails(2, &[named]).await.stdout, "");
    }
}
