//! One SIP connection, on a task of its own.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rustls::pki_types::ServerName;
use talkburst_sip::{Flow, Frame, Framer, Listener, Transport};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::ConnectionLimits;

const CONNECT_TIME: Duration = Duration::from_secs(2);
/// After the peer's last message, how long our answer to it is waited for.
const LINGER: Duration = Duration::from_millis(500);

pub(super) enum ConnectionEvent {
    Accepted(TcpStream, Flow),
    Message(Bytes, Flow),
    /// `named` is the address by which its users know the peer, which may have been dialled at another port.
    Closed {
        id: u64,
        flow: Flow,
        named: SocketAddr,
        was_up: bool,
    },
    #[cfg_attr(not(target_os = "linux"), expect(dead_code))]
    Unreachable(Transport, SocketAddr),
}

pub(super) async fn accept(socket: TcpListener, listener: Listener, events: mpsc::Sender<ConnectionEvent>) {
    loop {
        let accepted = tokio::select! {
            accepted = socket.accept() => accepted,
            () = events.closed() => return,
        };
        match accepted {
            Ok((stream, from)) => {
                drop(events.send(ConnectionEvent::Accepted(stream, Flow::new(listener, from))).await)
            }
            Err(error) => {
                // Most likely no file descriptor is free, and trying again at once would only spin.
                tracing::warn!("{listener} cannot accept a connection: {error}");
                sleep(Duration::from_millis(500)).await;
            }
        }
    }
}

pub(super) struct Connection {
    pub id: u64,
    pub flow: Flow,
    pub outgoing: mpsc::Receiver<Bytes>,
    pub events: mpsc::Sender<ConnectionEvent>,
    pub limits: Arc<ConnectionLimits>,
}

async fn within<T>(limit: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(limit, work).await.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
}

impl Connection {
    pub async fn serve(mut self, stream: TcpStream, acceptor: Option<TlsAcceptor>) {
        let _ = stream.set_nodelay(true);
        let patience = self.limits.slow;
        let outcome = match (self.flow.local.transport, acceptor) {
            (Transport::Tls, None) => Err(io::Error::other("we have no certificate")),
            // Boxed, so that a plain connection does not carry the size of a TLS one.
            (Transport::Tls, Some(acceptor)) => {
                Box::pin(async {
                    self.carry(within(patience, acceptor.accept(stream)).await?, patience).await
                })
                .await
            }
            _ => self.carry(stream, patience).await,
        };
        let named = self.flow.remote;
        self.finish(outcome, named, true).await;
    }

    /// Connects from our listening address, so that a peer that trusts it recognises us.
    pub async fn dial(
        mut self,
        from: Option<IpAddr>,
        named: SocketAddr,
        tls: TlsConnector,
        name: ServerName<'static>,
    ) {
        let (remote, patience) = (self.flow.remote, self.limits.idle);
        let connect = async {
            let socket = if remote.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_nodelay(true)?;
            from.into_iter().try_for_each(|from| socket.bind(SocketAddr::new(from, 0)))?;
            socket.connect(remote).await
        };
        let carried = async {
            let stream = within(CONNECT_TIME, connect).await?;
            if self.flow.local.transport != Transport::Tls {
                return Ok(self.carry(stream, patience).await);
            }
            let stream = Box::pin(within(CONNECT_TIME, tls.connect(name, stream))).await;
            let stream =
                stream.inspect_err(|error| tracing::warn!("TLS with {remote} has failed: {error}"))?;
            Ok(self.carry(Box::new(stream), patience).await)
        };
        match carried.await {
            Ok(outcome) => self.finish(outcome, named, true).await,
            Err(error) => self.finish(Err(error), named, false).await,
        }
    }

    async fn finish(mut self, outcome: io::Result<()>, named: SocketAddr, was_up: bool) {
        self.outgoing.close();
        if let Err(error) = outcome {
            tracing::debug!("the connection with {} is closed: {error}", self.flow.remote);
        }
        let _ =
            self.events.send(ConnectionEvent::Closed { id: self.id, flow: self.flow, named, was_up }).await;
    }

    /// `patience` is how long the peer may take over its first message.
    async fn carry(
        &mut self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin,
        patience: Duration,
    ) -> io::Result<()> {
        let (mut framer, mut buffer) = (Framer::default(), vec![0; 2048]);
        let mut deadline = Instant::now() + patience;
        loop {
            let length = tokio::select! {
                read = stream.read(&mut buffer) => read?,
                bytes = self.outgoing.recv() => match bytes {
                    Some(bytes) => { self.write(&mut stream, &bytes).await?; continue }
                    None => return stream.shutdown().await,
                },
                () = sleep_until(deadline) => return Err(io::Error::other("the peer is idle or too slow")),
            };
            let mut starts_message = !framer.is_mid_message();
            framer.push(&buffer[..length]);
            let broken = loop {
                match framer.next_frame() {
                    Ok(None) => break None,
                    Ok(Some(Frame::Ping)) => self.write(&mut stream, b"\r\n").await?,
                    Ok(Some(Frame::Message(bytes))) => {
                        starts_message = true;
                        self.deliver(bytes).await;
                    }
                    Err(error) => break Some(error),
                }
            };
            if let Some(error) = broken {
                // The stream cannot be followed, but the sender can still be told why.
                self.deliver(Bytes::copy_from_slice(framer.remains())).await;
                self.linger(&mut stream).await?;
                return Err(io::Error::other(error));
            }
            if length == 0 {
                return Ok(());
            }
            if starts_message {
                deadline = Instant::now()
                    + if framer.is_mid_message() { self.limits.slow } else { self.limits.idle };
            }
        }
    }

    async fn deliver(&self, bytes: Bytes) {
        let _ = self.events.send(ConnectionEvent::Message(bytes, self.flow)).await;
    }

    async fn write(&self, stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
        let write = async { stream.write_all(bytes).await.and(stream.flush().await) };
        timeout(self.limits.slow, write)
            .await
            .unwrap_or_else(|_| Err(io::Error::other("the peer does not read")))
    }

    async fn linger(&mut self, stream: &mut (impl AsyncRead + AsyncWrite + Unpin)) -> io::Result<()> {
        let until = Instant::now() + LINGER;
        // Closing with input unread would reset the connection, and take the answer with it.
        let mut unwanted = [0; 2048];
        loop {
            tokio::select! {
                Some(bytes) = self.outgoing.recv() => self.write(stream, &bytes).await?,
                Ok(1..) = stream.read(&mut unwanted) => {}
                () = sleep_until(until) => return stream.shutdown().await,
            }
        }
    }
}
