//! The radio's certificate: that of `[tls]`, or one that ACME renews.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::sync::Arc;

use futures_util::StreamExt;
use rustls::ServerConfig;
use rustls_acme::caches::DirCache;
use rustls_acme::{AcmeConfig, EventOk, is_tls_alpn_challenge};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::server::TlsStream;

use crate::Error;
use crate::config::Acme;
use crate::server::{Reloaded, Shared};

pub(super) enum Tls {
    Files(watch::Receiver<Reloaded>),
    /// The authority checks our name on this same port (RFC 8737).
    Acme {
        usual: Arc<ServerConfig>,
        challenge: Arc<ServerConfig>,
    },
}

impl Tls {
    /// `None` for plain HTTP.
    pub fn start(server: &Shared) -> Result<Option<Self>, Error> {
        let (config, reloaded) = (&server.started_with, server.reloaded.subscribe());
        let (Some(Acme { directory, email, dir }), Some((_, name))) =
            (&config.web.acme, config.web.origin()?)
        else {
            return Ok(config.serves_https().then_some(Self::Files(reloaded)));
        };
        if let Some(dir) = dir {
            // It holds private keys.
            DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(dir)
                .map_err(|error| Error::File(dir.clone(), error))?;
        }
        let client = reloaded.borrow().tls.connector.config().clone();
        let provider = client.crypto_provider().clone();
        let mut state = AcmeConfig::new_with_client_config([&name], client)
            .directory(directory)
            .contact(email.iter().map(|email| format!("mailto:{email}")))
            .cache_option(dir.clone().map(DirCache::new))
            .state();
        let usual = state.default_rustls_config_with_provider(provider.clone());
        let challenge = state.challenge_rustls_config_with_provider(provider);
        tokio::spawn(async move {
            while let Some(event) = state.next().await {
                match event {
                    Ok(EventOk::DeployedNewCert) => {
                        tracing::info!("ACME has given a new certificate for {name}")
                    }
                    Ok(EventOk::DeployedCachedCert) => {
                        tracing::info!("the kept certificate for {name} is in use")
                    }
                    Ok(EventOk::CertCacheStore | EventOk::AccountCacheStore) => {}
                    Err(error) => tracing::error!("ACME for {name} has failed, and is tried again: {error}"),
                }
            }
        });
        Ok(Some(Self::Acme { usual, challenge }))
    }

    /// `None` if the handshake fails, or was only the authority's check.
    pub async fn accept(&self, stream: TcpStream) -> Option<TlsStream<TcpStream>> {
        match self {
            Self::Files(reloaded) => {
                let acceptor = reloaded.borrow().tls.acceptor.clone()?;
                acceptor.accept(stream).await.ok()
            }
            Self::Acme { usual, challenge } => {
                let start = LazyConfigAcceptor::new(Default::default(), stream).await.ok()?;
                if is_tls_alpn_challenge(&start.client_hello()) {
                    let _ = start.into_stream(challenge.clone()).await.ok()?.shutdown().await;
                    return None;
                }
                start.into_stream(usual.clone()).await.ok()
            }
        }
    }
}
