//! Accepts connections up to their cap, and closes those that are idle, slow or dead.

use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::Router;
use axum::body::{Body, Bytes, HttpBody};
use axum::extract::Request;
use hyper::body::{Frame, Incoming, SizeHint};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use rustix::net::sockopt;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tower::ServiceExt;

use super::hub::{Hub, Phase, Seats};
use super::refusal::Refusal;

/// Connections over the cap that are being told so. Any more are closed with no word.
const MAX_REFUSED: usize = 32;
/// How long a connection that is refused or asked to close gets to finish.
const LAST_WORD: Duration = Duration::from_secs(2);
/// What a sender may have under way, in bytes: a few frames, so that a round trip does not set its pace.
const WINDOW: u32 = 2 << 20;

/// Serves until the map is final and every connection has ended.
pub(super) async fn accept(listener: TcpListener, tls: Option<TlsAcceptor>, router: Router, hub: Arc<Hub>) {
    let (mut connections, refused) = (JoinSet::new(), Seats::new(MAX_REFUSED, ""));
    let counting = Arc::clone(&hub);
    let full = Router::new().fallback(async move |it: Request| counting.refuse(Refusal::Connections, it.headers()));
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            Some(_) = connections.join_next() => continue,
            () = hub.reached(Phase::Drained) => break,
        };
        let Ok((socket, _)) = accepted.inspect_err(|error| hub.warn("accept", format!("cannot accept: {error}")))
        else {
            // The process is out of files, most likely, and asking again at once would spin.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let connection = |router: &Router| serve_socket(socket, tls.clone(), router.clone(), Arc::clone(&hub));
        if let Ok(seat) = hub.connections.take() {
            let serving = connection(&router);
            connections.spawn(async move { drop((serving.await, seat)) });
        } else if let Ok(seat) = refused.take() {
            let serving = timeout(LAST_WORD, connection(&full));
            connections.spawn(async move { drop((serving.await, seat)) });
        }
    }
    drop(listener);
    connections.join_all().await;
}

async fn serve_socket(socket: TcpStream, tls: Option<TlsAcceptor>, router: Router, hub: Arc<Hub>) {
    let patience = hub.pipeline.shared.config.server.idle_timeout;
    // A socket that refuses an option still works.
    let _ = socket.set_nodelay(true);
    let _ = sockopt::set_socket_keepalive(&socket, true);
    let _ = sockopt::set_tcp_keepidle(&socket, patience.max(Duration::from_secs(1)));
    // This ends a connection whose peer takes no byte for so long, be it gone or stuck.
    #[cfg(target_os = "linux")]
    let _ = sockopt::set_tcp_user_timeout(&socket, patience.as_millis() as u32);
    let Some(tls) = tls else { return serve_http(socket, router, &hub, patience).await };
    match timeout(patience, tls.accept(socket)).await {
        Ok(Ok(stream)) => serve_http(stream, router, &hub, patience).await,
        Ok(Err(error)) => {
            let mend = "clients need https://, the CA, and with --tls-client-ca a certificate of their own";
            hub.warn("tls", format!("a TLS handshake failed: {error}; {mend}"));
        }
        Err(_) => {}
    }
}

async fn serve_http(
    io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    router: Router,
    hub: &Hub,
    idle: Duration,
) {
    let (requests, mut open) = watch::channel(0);
    let service = hyper::service::service_fn(move |request: hyper::Request<Incoming>| {
        let (request_is_open, response) = (OpenRequest::new(&requests), router.clone().oneshot(request));
        async { Ok::<_, Infallible>(response.await?.map(|body| Answer { body, _request: request_is_open })) }
    });
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().max_buf_size(64 << 10);
    builder
        .http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(idle)
        .keep_alive_timeout(idle)
        .max_concurrent_streams(128)
        .max_frame_size(256 << 10)
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size(2 * WINDOW);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(io), service));
    let idled = async {
        while open.wait_for(|&count| count == 0).await.is_ok() && timeout(idle, open.changed()).await.is_ok() {}
    };
    tokio::select! {
        _ = &mut connection => return,
        () = idled => {}
        () = hub.reached(Phase::Drained) => {}
    }
    connection.as_mut().graceful_shutdown();
    // A request that came just now is served to its end.
    let finished = async {
        sleep(LAST_WORD).await;
        let _ = open.wait_for(|&count| count == 0).await;
    };
    tokio::select! {
        _ = connection => {}
        () = finished => {}
    }
}

/// Counts a request as open until it is dropped.
struct OpenRequest(watch::Sender<usize>);

impl OpenRequest {
    fn new(count: &watch::Sender<usize>) -> Self {
        count.send_modify(|count| *count += 1);
        Self(count.clone())
    }
}

impl Drop for OpenRequest {
    fn drop(&mut self) {
        self.0.send_modify(|count| *count -= 1);
    }
}

/// A response's body. Its request is open until the last of it is sent.
struct Answer {
    body: Body,
    _request: OpenRequest,
}

impl HttpBody for Answer {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        Pin::new(&mut self.body).poll_frame(context)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
