//! Takes the admin port's connections within their limits, with TLS if it is on.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::server::Shared;

/// For the TLS handshake, and for each request's headers. A connection that is idle for so long is closed too.
const PATIENCE: Duration = Duration::from_secs(10);
const MAX_HEADER_BYTES: usize = 64 << 10;
const TLS_HANDSHAKE: u8 = 22;

/// Where a request has come from.
#[derive(Clone, Copy)]
pub(super) struct Source(pub IpAddr);

/// Every connection closes when this is dropped.
pub(super) async fn accept(socket: TcpListener, server: Arc<Shared>, routes: Router) {
    let (mut open, mut is_full) = (JoinSet::new(), false);
    loop {
        let Ok((stream, remote)) = socket.accept().await else {
            // Out of files, most likely.
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        while open.try_join_next().is_some() {}
        let limit = server.started_with.admin.connections;
        if !std::mem::replace(&mut is_full, open.len() >= limit) && is_full {
            tracing::warn!("the admin port has its {limit} connections, and closes any more");
        }
        if !is_full {
            let routes = routes.clone().layer(Extension(Source(remote.ip().to_canonical())));
            open.spawn(secure_and_serve(stream, server.clone(), routes));
        }
    }
}

async fn secure_and_serve(mut stream: TcpStream, server: Arc<Shared>, routes: Router) -> Option<()> {
    let _ = stream.set_nodelay(true);
    if !server.started_with.admin.tls {
        return serve(stream, routes).await;
    }
    let mut first = [0];
    timeout(PATIENCE, stream.peek(&mut first)).await.ok()?.ok()?;
    if first != [TLS_HANDSHAKE] {
        // Unread bytes would reset the connection.
        let _ = stream.try_read(&mut [0; 4096]);
        return stream
            .write_all(b"HTTP/1.1 400 Bad Request\r\nConnection: close\r\n\r\nThis port takes only https.\n")
            .await
            .ok();
    }
    let acceptor = server.reloaded.borrow().tls.acceptor.clone()?;
    serve(timeout(PATIENCE, acceptor.accept(stream)).await.ok()?.ok()?, routes).await
}

async fn serve(stream: impl AsyncRead + AsyncWrite + Unpin, routes: Router) -> Option<()> {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(MAX_HEADER_BYTES);
    http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes)).await.ok()
}
