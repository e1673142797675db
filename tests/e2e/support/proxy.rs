//! A link that is slow, and that breaks on request.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::time::sleep;

/// It runs until the test's runtime ends.
pub struct Proxy {
    pub url: String,
    broken: watch::Sender<bool>,
}

impl Proxy {
    /// The limit holds for what the daemon sends, on each connection.
    pub async fn to(daemon: SocketAddr, bytes_per_second: f64) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (url, (broken, state)) = (format!("http://{}", listener.local_addr().unwrap()), watch::channel(false));
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let mut state = state.clone();
                tokio::spawn(async move {
                    tokio::select! {
                        biased;
                        _ = state.wait_for(|&broken| broken) => {}
                        _ = carry(client, daemon, bytes_per_second) => {}
                    }
                });
            }
        });
        Self { url, broken }
    }

    /// While it is broken, every connection is dropped with what it was carrying.
    pub fn set_broken(&self, broken: bool) {
        self.broken.send_replace(broken);
    }
}

async fn carry(mut client: TcpStream, daemon: SocketAddr, bytes_per_second: f64) -> io::Result<()> {
    let mut daemon = TcpStream::connect(daemon).await?;
    client.set_nodelay(true).and(daemon.set_nodelay(true))?;
    let ((mut from_client, mut to_client), (mut from_daemon, mut to_daemon)) = (client.split(), daemon.split());
    let down = async {
        let mut packet = [0; 4096];
        while let length @ 1.. = from_daemon.read(&mut packet).await? {
            sleep(Duration::from_secs_f64(length as f64 / bytes_per_second)).await;
            to_client.write_all(&packet[..length]).await?;
        }
        Ok(())
    };
    tokio::select! {
        up = tokio::io::copy(&mut from_client, &mut to_daemon) => up.map(drop),
        down = down => down,
    }
}
