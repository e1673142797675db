//! Connections that are idle, slow or too many.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tonic::Code;

use crate::support::scene::sweep;
use crate::support::{Daemon, Folder, Protocol, assert_mentions, eventually, patiently};
use crate::tls::Authority;

/// Sends `opening`, then `drip` again and again, until the daemon closes the connection. Returns what it sent.
async fn until_closed(daemon: &Daemon, opening: &[u8], drip: &[u8]) -> String {
    let (mut socket, mut answer) = (TcpStream::connect(daemon.address).await.unwrap(), Vec::new());
    let (mut reader, mut writer) = socket.split();
    writer.write_all(opening).await.unwrap();
    let dripping = async {
        while writer.write_all(drip).await.is_ok() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    };
    tokio::select! {
        _ = patiently("the connection to close", reader.read_to_end(&mut answer)) => {}
        () = dripping => {}
    }
    String::from_utf8_lossy(&answer).into_owned()
}

#[tokio::test]
async fn idle_and_slow_connections_are_closed_but_a_quiet_subscriber_is_not() {
    let (flags, folder) = ("--set server.idle_timeout=2s", Folder::new());
    Authority::new(&folder, "ca").issue("server");
    let secure = folder.serve(&format!("{flags} --tls-cert server.pem --tls-key server.key")).listen().await;
    let daemon = Daemon::start(flags).await;
    let mut subscriber = daemon.subscribe().await;

    let call = "POST /voxeld.v1.Mapping/GetStatus HTTP/1.1\r\nhost: localhost\r\n";
    let slow_body = format!("{call}content-type: application/grpc-web+proto\r\ncontent-length: 100000\r\n\r\n");
    let cases: [(_, &[u8], &[u8]); _] = [
        (&daemon, b"GET /healthz HTTP/1.1\r\nhost: localhost\r\n\r\n", b""),
        (&daemon, b"", b""),
        (&daemon, b"GET /healthz HTTP/1.1\r\nslow: ", b"x"),
        (&daemon, slow_body.as_bytes(), b"\0"),
        (&daemon, b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0", b""),
        (&secure, b"", b""),
        // The start of a TLS record of 16 kB.
        (&secure, b"\x16\x03\x01\x3f\xff", b"\x01"),
    ];
    let answers = join_all(cases.map(|(daemon, opening, drip)| until_closed(daemon, opening, drip))).await;
    assert_mentions(&answers[0], &["200 OK"]);

    daemon.fuse(sweep(0..1)).await;
    subscriber.reach(&daemon.settled().await).await;
}

#[tokio::test]
async fn one_connection_too_many_is_told_so_until_another_closes() {
    let daemon = Daemon::start("--set server.max_connections=2 --set server.idle_timeout=1h").await;
    let connect = async || TcpStream::connect(daemon.address).await.unwrap();
    let (_kept, closed) = (connect().await, connect().await);

    // A refused connection gets little time, so on a loaded computer it may close before it has asked.
    let plain = eventually("a refusal", async || daemon.get("/healthz").send().await.ok()).await;
    assert_eq!(plain.status, 503);
    assert_mentions(&plain.text(), &["server.max_connections"]);
    for protocol in [Protocol::Grpc, Protocol::GrpcWeb] {
        let call = async || daemon.get("/voxeld.v1.Mapping/GetStatus").call(protocol, 1).send().await.ok();
        let reply = eventually("a refusal", call).await;
        assert_eq!(reply.code(), Code::ResourceExhausted);
        assert_mentions(reply.headers["grpc-message"].to_str().unwrap(), &["server.max_connections"]);
    }

    drop(closed);
    let scrape = async || daemon.get("/metrics").send().await.ok().filter(|reply| reply.status == 200);
    let metrics = eventually("a free place", scrape).await;
    assert_eq!(metrics.metric("voxeld_connections"), 2.0);
    assert!(metrics.metric(r#"voxeld_requests_refused_total{reason="connections"}"#) >= 3.0);
}
