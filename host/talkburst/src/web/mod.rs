//! The radio in the browser: its page, its WebSocket, and its speech.
//!
//! Two threads serve it, so that the public's TLS and HTTP delay neither signalling nor speech.

mod connections;
mod control;
mod history;
mod hub;
mod ice_tcp;
mod routes;
mod sign_in;
mod sip_link;
mod tls;

use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener, UdpSocket};
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::Mutex;
use talkburst_poc::Failures;
use tokio::sync::{mpsc, oneshot, watch};

use self::connections::Admission;
use self::hub::{Hub, Input};
use crate::media::GatewayPorts;
use crate::server::{Shared, blocking};
use crate::{Config, Error};

/// Orders that may wait for the hub. Beyond it, pages are not read.
const QUEUE: usize = 4096;
/// With port 0, the number that TCP is given may be taken for UDP.
const BIND_ATTEMPTS: usize = 20;
const UDP_BUFFER_BYTES: usize = 4 << 20;

/// What the web thread's tasks share.
struct App {
    server: Arc<Shared>,
    hub: mpsc::Sender<Input>,
    admission: Admission,
    wrong_passwords: Mutex<Failures>,
}

/// The ports, bound before the rest of the server starts.
pub(crate) struct WebPorts {
    page: TcpListener,
    /// `None` if speech over TCP shares the page's port.
    speech_tcp: Option<TcpListener>,
    speech_udp: UdpSocket,
    /// Where browsers are told to send speech.
    candidate: SocketAddr,
    bound: SocketAddr,
    pub url: String,
}

fn bind_both(address: SocketAddr) -> io::Result<(TcpListener, UdpSocket)> {
    let bind = || {
        let tcp = TcpListener::bind(address)?;
        let udp = UdpSocket::bind(tcp.local_addr()?)?;
        udp.set_nonblocking(true)?;
        let buffers = socket2::SockRef::from(&udp);
        let _ =
            (buffers.set_recv_buffer_size(UDP_BUFFER_BYTES), buffers.set_send_buffer_size(UDP_BUFFER_BYTES));
        Ok((tcp, udp))
    };
    let attempts = if address.port() == 0 { BIND_ATTEMPTS } else { 0 };
    (0..attempts).map(|_| bind()).find(Result::is_ok).unwrap_or_else(bind)
}

/// As `VerifyCandidate` in libwebrtc has it.
fn is_shunned(candidate: SocketAddr) -> bool {
    let is_private = match candidate.ip() {
        IpAddr::V4(ip) => ip.is_private() || ip.is_loopback() || ip.is_link_local(),
        IpAddr::V6(ip) => ip.is_unique_local() || ip.is_loopback() || ip.is_unicast_link_local(),
    };
    candidate.port() < 1024 && (is_private || ![80, 443].contains(&candidate.port()))
}

impl WebPorts {
    /// `None` if the radio is off.
    pub fn bind(config: &Config) -> Result<Option<Self>, Error> {
        let Some(listen) = config.web.address()? else { return Ok(None) };
        let unusable = |address| move |error| Error::Listen(format!("the web address {address}"), error);
        let (page, speech_tcp, speech_udp) =
            match config.web.media_address()?.filter(|media| *media != listen || media.port() == 0) {
                Some(media) => {
                    let (tcp, udp) = bind_both(media).map_err(unusable(media))?;
                    (TcpListener::bind(listen).map_err(unusable(listen))?, Some(tcp), udp)
                }
                None => bind_both(listen).map(|(tcp, udp)| (tcp, None, udp)).map_err(unusable(listen))?,
            };
        let reachable = |bound: SocketAddr| {
            SocketAddr::new(config.web_media_host(bound.ip()).unwrap_or(bound.ip()), bound.port())
        };
        let candidate = reachable(speech_udp.local_addr().map_err(unusable(listen))?);
        if is_shunned(candidate) {
            tracing::warn!(
                "Chromium will send no speech to {candidate}; give media_listen under [web] a port from 1024 up"
            );
        }
        let bound = page.local_addr().map_err(unusable(listen))?;
        let own_url = || {
            let scheme = if config.serves_https() { "https" } else { "http" };
            format!("{scheme}://{}", if bound.ip().is_loopback() { bound } else { reachable(bound) })
        };
        let url = config.web.origin()?.map_or_else(own_url, |(origin, _)| origin);
        Ok(Some(Self { page, speech_tcp, speech_udp, candidate, bound, url }))
    }
}

/// The radio's threads. They stop when this is dropped.
pub(crate) struct Web {
    pub address: SocketAddr,
    stop: watch::Sender<()>,
    threads: Vec<JoinHandle<()>>,
}

impl Web {
    pub async fn start(server: &Arc<Shared>, sockets: WebPorts, ports: GatewayPorts) -> Result<Self, Error> {
        let WebPorts { page, speech_tcp, speech_udp, candidate, bound, .. } = sockets;
        let (mut web, (hub, inputs)) = (
            Self { address: bound, stop: watch::Sender::new(()), threads: Vec::new() },
            mpsc::channel(QUEUE),
        );
        server.forget_transient_sign_ins().await;
        let shared = server.clone();
        web.spawn("radios", async move || {
            Ok(Hub::start(&shared, (speech_udp, candidate), ports).await?.run(inputs))
        })
        .await?;
        let admission = Admission::new(&server.started_with.web);
        let app = Arc::new(App { server: server.clone(), hub, admission, wrong_passwords: Mutex::default() });
        web.spawn("web", async move || connections::listen(app, page, speech_tcp)).await?;
        Ok(web)
    }

    /// Runs `prepare` on a new thread with a runtime of its own, and then the future that it returns.
    async fn spawn<Run: Future<Output = ()>>(
        &mut self,
        name: &str,
        prepare: impl AsyncFnOnce() -> Result<Run, Error> + Send + 'static,
    ) -> Result<(), Error> {
        let ((prepared, outcome), mut stop) = (oneshot::channel(), self.stop.subscribe());
        let serve = move || match tokio::runtime::Builder::new_current_thread().enable_all().build() {
            Err(error) => drop(prepared.send(Err(Error::Thread(error)))),
            Ok(runtime) => runtime.block_on(async {
                let run = match prepare().await {
                    Ok(run) => run,
                    Err(error) => return drop(prepared.send(Err(error))),
                };
                drop(prepared.send(Ok(())));
                tokio::select! {
                    () = run => {}
                    _ = stop.changed() => {}
                }
            }),
        };
        self.threads.push(std::thread::Builder::new().name(name.into()).spawn(serve).map_err(Error::Thread)?);
        outcome.await.unwrap_or(Err(Error::Stopped))
    }

    /// Returns when the ports are closed.
    pub async fn stop(self) {
        drop(self.stop);
        let _ = blocking(move || self.threads.into_iter().for_each(|thread| drop(thread.join()))).await;
    }
}
