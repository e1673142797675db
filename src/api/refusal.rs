//! Why a request is turned away, said in the protocol that it came in.

use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use tonic::{Code, Status};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Refusal {
    Origin,
    Host,
    Token,
    Permission,
    Connections,
    Slow,
    Size,
}

impl Refusal {
    pub const ALL: [Self; 7] =
        [Self::Origin, Self::Host, Self::Token, Self::Permission, Self::Connections, Self::Slow, Self::Size];

    /// Its name in metrics, its codes, and its text, which never repeats what the client sent.
    pub fn parts(self) -> (&'static str, StatusCode, Code, &'static str) {
        match self {
            Self::Origin => (
                "origin",
                StatusCode::FORBIDDEN,
                Code::PermissionDenied,
                "the Origin is another site; open the viewer at the daemon's own address",
            ),
            Self::Host => (
                "host",
                StatusCode::FORBIDDEN,
                Code::PermissionDenied,
                "the Host is not this daemon's; use its address, or start it with --allow-host NAME or with tokens",
            ),
            Self::Token => (
                "token",
                StatusCode::UNAUTHORIZED,
                Code::Unauthenticated,
                "the token is missing or wrong; send `authorization: Bearer TOKEN`, or give --token-file",
            ),
            Self::Permission => (
                "permission",
                StatusCode::FORBIDDEN,
                Code::PermissionDenied,
                "a read token may not feed or change the map; use a write token",
            ),
            Self::Connections => (
                "connections",
                StatusCode::SERVICE_UNAVAILABLE,
                Code::ResourceExhausted,
                "the limit of connections is reached; close one, or raise server.max_connections",
            ),
            Self::Slow => (
                "slow",
                StatusCode::REQUEST_TIMEOUT,
                Code::DeadlineExceeded,
                "the request did not arrive in time; send it whole, or raise server.idle_timeout",
            ),
            Self::Size => (
                "size",
                StatusCode::PAYLOAD_TOO_LARGE,
                Code::OutOfRange,
                "the request is cut short or over the limit of 4 MiB; split it",
            ),
        }
    }

    pub fn answer(self, request: &HeaderMap) -> Response {
        let (_, status, code, text) = self.parts();
        let mut response = failure(request, status, Status::new(code, text));
        if self == Self::Token {
            response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}

/// `status` for a gRPC or gRPC-Web request, and its text under `http` for any other.
pub(super) fn failure(request: &HeaderMap, http: StatusCode, status: Status) -> Response {
    match request.get(header::CONTENT_TYPE).filter(|kind| kind.as_bytes().starts_with(b"application/grpc")) {
        Some(kind) => {
            let mut response: Response = status.into_http();
            response.headers_mut().insert(header::CONTENT_TYPE, kind.clone());
            response
        }
        None => (http, format!("{}\n", status.message())).into_response(),
    }
}
