//! A link that is slow, and that breaks on request.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

/// It runs until the test's runtime ends.
pub struct Proxy {
    pub url: String,
    /// The daemon's address, and whether the link is broken.
    state: watch::Sender<(SocketAddr, bool)>,
}

impl Proxy {
    /// The limit holds for each direction of each connection.
    pub async fn to(daemon: SocketAddr, bytes_per_second: f64) -> Self {
        Self::with_delay(daemon, bytes_per_second, Duration::ZERO).await
    }

    /// The delay is for each direction too.
    pub async fn with_delay(daemon: SocketAddr, bytes_per_second: f64, delay: Duration) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (url, (state, watched)) =
            (format!("http://{}", listener.local_addr().unwrap()), watch::channel((daemon, false)));
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let (mut state, daemon) = (watched.clone(), watched.borrow().0);
                tokio::spawn(async move {
                    tokio::select! {
                        biased;
                        _ = state.wait_for(|&(_, broken)| broken) => {}
                        _ = join(client, daemon, (bytes_per_second, delay)) => {}
                    }
                });
            }
        });
        Self { url, state }
    }

    /// While it is broken, every connection is dropped with what it was carrying.
    pub fn set_broken(&self, broken: bool) {
        self.state.send_modify(|state| state.1 = broken);
    }

    /// For a daemon that has started again.
    pub fn lead_to(&self, daemon: SocketAddr) {
        self.state.send_modify(|state| state.0 = daemon);
    }
}

async fn join(mut client: TcpStream, daemon: SocketAddr, link: (f64, Duration)) -> io::Result<()> {
    let mut daemon = TcpStream::connect(daemon).await?;
    client.set_nodelay(true).and(daemon.set_nodelay(true))?;
    let ((from_client, to_client), (from_daemon, to_daemon)) = (client.split(), daemon.split());
    tokio::select! {
        up = carry(from_client, to_daemon, link) => up,
        down = carry(from_daemon, to_client, link) => down,
    }
}

async fn carry(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    (rate, delay): (f64, Duration),
) -> io::Result<()> {
    let (wire, arriving) = flume::unbounded();
    let send = async move {
        let (mut packet, mut free) = ([0; 4096], Instant::now());
        while let length @ 1.. = from.read(&mut packet).await? {
            // A timer's own lateness is made up for.
            free = free.max(Instant::now() - Duration::from_millis(2)) + Duration::from_secs_f64(length as f64 / rate);
            sleep_until(free).await;
            let _ = wire.send((free + delay, packet[..length].to_vec()));
        }
        Ok(())
    };
    let deliver = async {
        while let Ok((due, packet)) = arriving.recv_async().await {
            sleep_until(due).await;
            to.write_all(&packet).await?;
        }
        Ok(())
    };
    tokio::try_join!(send, deliver).map(drop)
}
