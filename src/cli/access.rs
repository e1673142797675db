//! The flags for tokens and TLS, of the service and of its clients.
//!
//! A token comes from a file or the environment, never from an argument, which other users can read.

use std::path::{Path, PathBuf};

use crate::api::{Access, TlsFiles, Token};
use crate::text::read_text;
use crate::{Client, ConnectOptions, Result};

#[derive(clap::Args)]
#[command(next_help_heading = "Access")]
pub(super) struct Guard {
    /// Tokens that may watch, one a line [or env: VOXELD_READ_TOKEN]
    #[arg(long, value_name = "FILE")]
    read_token_file: Option<PathBuf>,
    /// Tokens that may also feed frames and change the map [or env: VOXELD_WRITE_TOKEN]
    #[arg(long, value_name = "FILE")]
    write_token_file: Option<PathBuf>,
    /// Listen beyond loopback with no tokens
    #[arg(long)]
    insecure: bool,
    /// A name that a service with no tokens may be reached by
    #[arg(long, value_name = "NAME")]
    allow_host: Vec<String>,
    /// Serve TLS with this PEM certificate chain
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Take only clients whose certificate this authority has signed
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_client_ca: Option<PathBuf>,
}

impl Guard {
    pub fn access(&self) -> Result<Access> {
        let tokens = |file: &Option<PathBuf>, variable| {
            Ok(secret(file.as_deref(), variable)?.map(|(_, tokens)| tokens).unwrap_or_default())
        };
        let without_port = |host: &String| host.split(':').next().unwrap_or(host).to_owned();
        Ok(Access {
            read_tokens: tokens(&self.read_token_file, "VOXELD_READ_TOKEN")?,
            write_tokens: tokens(&self.write_token_file, "VOXELD_WRITE_TOKEN")?,
            robot_tokens: Vec::new(),
            hosts: self.allow_host.iter().map(without_port).collect(),
            insecure: self.insecure,
        })
    }

    pub fn tls(&self) -> Option<TlsFiles> {
        let (certificate, key) = self.tls_cert.clone().zip(self.tls_key.clone())?;
        Some(TlsFiles { certificate, key, client_ca: self.tls_client_ca.clone() })
    }
}

/// The text of a file or else of a variable, with its tokens. An empty one is an error, lest it open the service.
fn secret(file: Option<&Path>, variable: &str) -> Result<Option<(String, Vec<Token>)>> {
    let (text, source) = match (file, std::env::var_os(variable)) {
        (Some(file), _) => (read_text(file)?, file.display().to_string()),
        (None, Some(text)) => (text.to_string_lossy().into_owned(), variable.into()),
        (None, None) => return Ok(None),
    };
    let tokens = Token::list(&text).map_err(|error| error.within(source))?;
    Ok(Some((text, tokens)))
}

#[derive(clap::Args)]
#[command(next_help_heading = "Access")]
pub(super) struct Credentials {
    /// A file whose first token is sent [or env: VOXELD_TOKEN]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Trust this PEM certificate in place of the system's
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// This client's own PEM certificate
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
}

impl Credentials {
    pub fn options(&self) -> Result<ConnectOptions> {
        let identity = self.tls_cert.as_deref().zip(self.tls_key.as_deref());
        connect_options((self.token_file.as_deref(), "VOXELD_TOKEN"), self.tls_ca.as_deref(), identity)
    }

    pub async fn connect(&self, url: &str) -> Result<Client> {
        Client::connect_with(url, &self.options()?).await
    }
}

/// From a token's file or else its variable, an authority, and a certificate with its key.
pub(super) fn connect_options(
    (file, variable): (Option<&Path>, &str),
    authority: Option<&Path>,
    identity: Option<(&Path, &Path)>,
) -> Result<ConnectOptions> {
    let mut options = ConnectOptions::default();
    let text = secret(file, variable)?.map(|(text, _)| text).unwrap_or_default();
    if let Some((_, token)) = Token::lines(&text).next() {
        options = options.with_token(token);
    }
    if let Some(authority) = authority {
        options = options.with_ca(read_text(authority)?);
    }
    if let Some((certificate, key)) = identity {
        options = options.with_identity(read_text(certificate)?, read_text(key)?);
    }
    Ok(options)
}
