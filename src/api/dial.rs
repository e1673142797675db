//! How a client reaches a daemon: its address, TLS and its token.

use std::time::Duration;

use tonic::metadata::AsciiMetadataValue;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};

use super::wire::mapping_client::MappingClient;
use super::wire::station_client::StationClient;
use crate::{Error, ErrorKind, Result};

/// A link that answers neither a connection attempt nor a ping within this time counts as broken.
const PATIENCE: Duration = Duration::from_secs(10);

pub(super) type Rpc = MappingClient<InterceptedService<Channel, Bearer>>;

pub(super) type StationRpc = StationClient<InterceptedService<Channel, Bearer>>;

/// Adds the token to each call. The value is marked as sensitive, so it is never printed.
#[derive(Clone, Debug)]
pub(super) struct Bearer(Option<AsciiMetadataValue>);

impl tonic::service::Interceptor for Bearer {
    fn call(&mut self, mut request: tonic::Request<()>) -> Result<tonic::Request<()>, tonic::Status> {
        if let Some(value) = &self.0 {
            request.metadata_mut().insert("authorization", value.clone());
        }
        Ok(request)
    }
}

/// What a [`Client`](crate::Client) shows to a daemon, and whom it trusts.
#[derive(Clone, Default)]
pub struct ConnectOptions {
    token: Option<String>,
    authority: Option<Certificate>,
    identity: Option<Identity>,
}

impl ConnectOptions {
    /// A read or write token of the daemon.
    #[must_use]
    pub fn with_token(self, token: impl Into<String>) -> Self {
        Self { token: Some(token.into()), ..self }
    }

    /// Trusts the certificates in this PEM text, in place of the system's.
    #[must_use]
    pub fn with_ca(self, pem: impl AsRef<[u8]>) -> Self {
        Self { authority: Some(Certificate::from_pem(pem)), ..self }
    }

    /// The client's own certificate and key, as PEM text.
    #[must_use]
    pub fn with_identity(self, certificate: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        Self { identity: Some(Identity::from_pem(certificate, key)), ..self }
    }

    pub(super) async fn dial(&self, url: &str) -> Result<Rpc> {
        let bearer = self.bearer()?;
        let channel = self.endpoint(url)?.connect().await.map_err(|error| {
            let cause = root_cause(&error);
            let mend = if cause.contains("certificate") {
                "give --tls-ca with the authority that signed it, and a name that it lists"
            } else if cause.contains("corrupt message") {
                "it does not speak TLS, so start the address with http://"
            } else {
                "is `voxeld serve` running there?"
            };
            Error::new(ErrorKind::Link, format_args!("cannot reach {url}: {cause}; {mend}"))
        })?;
        Ok(MappingClient::with_interceptor(channel, bearer))
    }

    /// It connects at the first call, and again after each break.
    pub(super) fn dial_station(&self, url: &str) -> Result<StationRpc> {
        Ok(StationClient::with_interceptor(self.endpoint(url)?.connect_lazy(), self.bearer()?))
    }

    fn bearer(&self) -> Result<Bearer> {
        let value = self.token.as_ref().map(|token| format!("Bearer {token}").parse::<AsciiMetadataValue>());
        let unsendable = |_| Error::input("token", "it has characters that cannot be sent", "give one line of ASCII");
        let mut value = value.transpose().map_err(unsendable)?;
        value.iter_mut().for_each(|value| value.set_sensitive(true));
        Ok(Bearer(value))
    }

    fn endpoint(&self, url: &str) -> Result<Endpoint> {
        let certified = self.authority.is_some() || self.identity.is_some();
        let (scheme, rest) = url.split_once("://").unwrap_or((if certified { "https" } else { "http" }, url));
        let endpoint = Endpoint::from_shared(format!("{scheme}://{rest}")).ok();
        let endpoint = endpoint
            .filter(|_| ["http", "https"].contains(&scheme))
            .ok_or_else(|| Error::input(url, "is not an address", "write it like http://127.0.0.1:7700"))?
            .connect_timeout(PATIENCE)
            .http2_keep_alive_interval(PATIENCE)
            .keep_alive_timeout(2 * PATIENCE);
        match (scheme, certified) {
            ("http", false) => return Ok(endpoint),
            ("http", true) => return Err(Error::input(url, "certificates need TLS", "start it with https://")),
            _ => {}
        }
        let mut tls = match &self.authority {
            Some(authority) => ClientTlsConfig::new().ca_certificate(authority.clone()),
            None => ClientTlsConfig::new().with_native_roots(),
        };
        if let Some(identity) = &self.identity {
            tls = tls.identity(identity.clone());
        }
        let unusable = |error| Error::input("TLS", root_cause(&error), "give certificates and the key as PEM");
        endpoint.tls_config(tls.timeout(PATIENCE)).map_err(unusable)
    }
}

impl std::fmt::Debug for ConnectOptions {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ConnectOptions").finish_non_exhaustive()
    }
}

pub(super) fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
