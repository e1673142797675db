//! One request on a connection of its own, with every header under the test's control.

use std::error::Error;
use std::net::SocketAddr;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper::http::request::Builder;
use hyper::{HeaderMap, Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::ClientConfig;
use tonic::Code;

use super::patiently;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// Over HTTP/2.
    Grpc,
    /// Over HTTP/1.1, as from a browser.
    GrpcWeb,
}

pub struct Http {
    address: SocketAddr,
    host: String,
    path: String,
    request: Builder,
    body: Bytes,
    http2: bool,
    tls: Option<ClientConfig>,
}

impl Http {
    pub fn get(address: SocketAddr, path: &str) -> Self {
        let (host, path) = (address.to_string(), path.into());
        Self { address, host, path, request: Request::builder(), body: Bytes::new(), http2: false, tls: None }
    }

    /// Makes it a call with so many messages, each with no field set.
    pub fn call(self, protocol: Protocol, messages: usize) -> Self {
        let http2 = protocol == Protocol::Grpc;
        let kind = if http2 { "application/grpc" } else { "application/grpc-web+proto" };
        let request = self.request.method("POST").header("content-type", kind).header("te", "trailers");
        Self { request, body: vec![0; 5 * messages].into(), http2, ..self }
    }

    pub fn body(self, body: &'static [u8]) -> Self {
        Self { body: body.into(), ..self }
    }

    pub fn header(self, name: &str, value: &str) -> Self {
        Self { request: self.request.header(name, value), ..self }
    }

    pub fn token(self, token: &str) -> Self {
        self.header("authorization", &format!("Bearer {token}"))
    }

    /// Changes only the name in the request, not where it goes.
    pub fn host(self, host: &str) -> Self {
        Self { host: host.into(), ..self }
    }

    pub fn tls(self, config: &ClientConfig) -> Self {
        Self { tls: Some(config.clone()), ..self }
    }

    pub async fn send(self) -> Result<Reply> {
        let (head, body) = self.open().await?.into_parts();
        let (mut headers, body) = (head.headers, patiently("the body", body.collect()).await?);
        headers.extend(body.trailers().cloned().unwrap_or_default());
        Ok(Reply { status: head.status.as_u16(), headers, body: body.to_bytes() })
    }

    /// The outcome of a call whose stream of answers never ends. A refusal comes in the headers.
    pub async fn opening_code(self) -> Code {
        let response = self.open().await.unwrap();
        assert_eq!(response.status(), 200);
        response.headers().get("grpc-status").map_or(Code::Ok, |code| Code::from_bytes(code.as_bytes()))
    }

    async fn open(mut self) -> Result<Response<Incoming>> {
        let socket = TcpStream::connect(self.address).await?;
        socket.set_nodelay(true)?;
        let Some(mut tls) = self.tls.take() else { return self.exchange("http", socket).await };
        tls.alpn_protocols = vec![if self.http2 { "h2" } else { "http/1.1" }.into()];
        let handshake = TlsConnector::from(std::sync::Arc::new(tls)).connect(self.address.ip().into(), socket);
        self.exchange("https", patiently("the handshake", handshake).await?).await
    }

    async fn exchange(
        self,
        scheme: &str,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> Result<Response<Incoming>> {
        let Self { host, path, request, body, .. } = self;
        let (stream, body) = (TokioIo::new(stream), Full::new(body));
        if self.http2 {
            let (mut sender, connection) = http2::handshake(TokioExecutor::new(), stream).await?;
            tokio::spawn(connection);
            let request = request.uri(format!("{scheme}://{host}{path}")).body(body)?;
            Ok(patiently("a response", sender.send_request(request)).await?)
        } else {
            let (mut sender, connection) = http1::handshake(stream).await?;
            tokio::spawn(connection);
            let request = request.uri(path).header("host", host).body(body)?;
            Ok(patiently("a response", sender.send_request(request)).await?)
        }
    }
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    /// With the trailers.
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Reply {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub fn metric(&self, series: &str) -> f64 {
        let text = self.text();
        let value = text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("{series} is not in:\n{text}")).parse().unwrap()
    }

    /// The outcome of a call. gRPC-Web has its trailers at the end of the body.
    pub fn code(&self) -> Code {
        let in_headers = self.headers.get("grpc-status").map(|code| code.to_str().unwrap().to_owned());
        let in_body = || Some(self.text().rsplit_once("grpc-status:")?.1.lines().next()?.trim().to_owned());
        Code::from_bytes(in_headers.or_else(in_body).unwrap_or_else(|| panic!("no status in {self:?}")).as_bytes())
    }

    /// The first message of a call's answer.
    pub fn message<M: prost::Message + Default>(&self) -> M {
        let (&[flags, length @ ..], rest) = self.body.split_first_chunk::<5>().unwrap();
        assert_eq!(flags, 0, "no message in {self:?}");
        M::decode(&rest[..u32::from_be_bytes(length) as usize]).unwrap()
    }
}
