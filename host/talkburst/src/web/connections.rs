//! Takes TCP connections within their limits, and tells by its first byte what each one speaks.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axum::{Extension, Router};
use foldhash::HashMap;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use parking_lot::Mutex;
use talkburst_poc::origin;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};

use super::tls::Tls;
use super::{App, ice_tcp, routes};
use crate::Error;
use crate::config::Web;

/// For the first byte, for the TLS handshake, and for each request's headers.
const PATIENCE: Duration = Duration::from_secs(10);
/// The page is small, so only a WebSocket has a reason to stay longer.
const LONGEST_HTTP: Duration = Duration::from_secs(120);
const MAX_HEADER_BYTES: usize = 16 << 10;
const TLS_HANDSHAKE: u8 = 22;

/// The open connections: in all, and from each source.
#[derive(Default)]
struct Counts {
    total: usize,
    by_source: HashMap<IpAddr, usize>,
}

pub(super) struct Admission {
    total: usize,
    per_source: usize,
    counts: Arc<Mutex<Counts>>,
}

/// One connection's place in the counts, which is given back when this is dropped.
pub(super) struct Place {
    counts: Arc<Mutex<Counts>>,
    is_in_total: bool,
    source: Option<IpAddr>,
}

impl Admission {
    pub fn new(web: &Web) -> Self {
        Self { total: web.connections, per_source: web.connections_per_source, counts: Arc::default() }
    }

    /// Behind a proxy a connection is counted in two steps, since its source is known only from its request.
    pub fn admit(&self, is_in_total: bool, source: Option<IpAddr>) -> Option<Place> {
        let (counts, source) = (&mut *self.counts.lock(), source.map(|source| origin(source.to_canonical())));
        let from_source = source.and_then(|source| counts.by_source.get(&source).copied()).unwrap_or(0);
        if (is_in_total && counts.total >= self.total) || from_source >= self.per_source {
            return None;
        }
        counts.total += usize::from(is_in_total);
        counts.by_source.extend(source.map(|source| (source, from_source + 1)));
        Some(Place { counts: self.counts.clone(), is_in_total, source })
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let counts = &mut *self.counts.lock();
        counts.total -= usize::from(self.is_in_total);
        match self.source.and_then(|source| counts.by_source.get_mut(&source)) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(self.source.map(|source| counts.by_source.remove(&source))),
        }
    }
}

/// What a request knows of its connection. A WebSocket keeps it, and so its place.
#[derive(Clone)]
pub(super) struct Peer {
    pub address: IpAddr,
    _place: Arc<Place>,
}

struct Site {
    routes: Router,
    /// What plain HTTP gets if there is `tls`.
    redirect: Router,
    tls: Option<Tls>,
}

pub(super) fn listen(
    app: Arc<App>,
    page: std::net::TcpListener,
    speech: Option<std::net::TcpListener>,
) -> Result<impl Future<Output = ()>, Error> {
    let adopt = |socket: std::net::TcpListener| {
        let adopted = socket.set_nonblocking(true).and_then(|()| TcpListener::from_std(socket));
        adopted.map_err(|error| Error::Listen("the web address".into(), error))
    };
    let site = Site {
        routes: routes::all(app.clone()),
        redirect: routes::redirect(&app),
        tls: Tls::start(&app.server)?,
    };
    if let Some(speech) = speech {
        tokio::spawn(accept(app.clone(), adopt(speech)?, None));
    }
    Ok(accept(app, adopt(page)?, Some(Arc::new(site))))
}

async fn accept(app: Arc<App>, socket: TcpListener, site: Option<Arc<Site>>) {
    let is_proxied = site.is_some() && app.server.started_with.web.tls_proxy;
    loop {
        match socket.accept().await {
            Ok((stream, remote)) => match app.admission.admit(true, (!is_proxied).then_some(remote.ip())) {
                Some(place) => drop(tokio::spawn(sort(app.clone(), stream, remote, place, site.clone()))),
                None => tracing::debug!("no room for a web connection from {remote}"),
            },
            // Out of files, most likely.
            Err(_) => sleep(Duration::from_millis(100)).await,
        }
    }
}

async fn sort(
    app: Arc<App>,
    stream: TcpStream,
    remote: SocketAddr,
    place: Place,
    site: Option<Arc<Site>>,
) -> Option<()> {
    let (mut first, remote) = ([0], SocketAddr::new(remote.ip().to_canonical(), remote.port()));
    let _ = stream.set_nodelay(true);
    timeout(PATIENCE, stream.peek(&mut first)).await.ok()?.ok().filter(|length| *length == 1)?;
    let peer = Peer { address: remote.ip(), _place: Arc::new(place) };
    match (first[0], site.as_deref()) {
        // The upper byte of the length of a STUN request (RFC 4571).
        (0..=2, _) => ice_tcp::carry(stream, remote, &app.hub).await,
        (TLS_HANDSHAKE, Some(Site { tls: Some(tls), routes, .. })) => {
            let stream = timeout(PATIENCE, Box::pin(tls.accept(stream))).await.ok()??;
            serve(Box::new(stream), routes, peer).await
        }
        (_, Some(Site { tls: Some(_), redirect, .. })) => serve(stream, redirect, peer).await,
        (_, site) => serve(stream, &site?.routes, peer).await,
    }
}

async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    routes: &Router,
    peer: Peer,
) -> Option<()> {
    let service = TowerToHyperService::new(routes.clone().layer(Extension(peer)));
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(MAX_HEADER_BYTES);
    timeout(LONGEST_HTTP, http.serve_connection(TokioIo::new(stream), service).with_upgrades())
        .await
        .ok()?
        .ok()
}
