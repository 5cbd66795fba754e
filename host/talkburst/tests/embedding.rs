//! The library's errors and its shutdown. The examples show the rest, and `tests/run` runs them.
#![allow(clippy::unwrap_used)]

#[path = "../examples/caller/mod.rs"]
mod caller;

use caller::{CHAT, call, config};
use talkburst::config::User;
use talkburst::{Error, Event, Server};

#[tokio::test]
async fn bad_input_gets_a_typed_error() {
    let server = Server::start(config()).await.unwrap();
    assert!(matches!(server.put_user(User::new("bob")).await, Err(Error::Config(_))));
    assert!(matches!(server.load_plugin("p", "junk").await, Err(Error::Policy(_))));
    assert!(matches!(server.remove_plugin("q"), Err(Error::Policy(_))));
    let mut same_port = config();
    same_port.sip.listen = server.listeners();
    assert!(matches!(Server::start(same_port).await, Err(Error::Listen(..))));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_shutdown_hangs_up_and_frees_the_ports_and_the_store() {
    let (mut config, dir) = (config(), tempfile::tempdir().unwrap());
    config.store = cfg!(feature = "sqlite").then(|| dir.path().join("state.db").display().to_string());
    let server = Server::start(config.clone()).await.unwrap();
    let mut events = server.events();
    server.put_user(User::new("sip:bob@poc.example")).await.unwrap();
    assert_eq!(call(&server, "ann", CHAT).await.unwrap(), 200);

    config.sip.listen = server.listeners();
    server.shutdown().await;
    let mut last = None;
    while let Some(event) = events.next().await {
        last = Some(event);
    }
    assert!(matches!(last, Some(Event::SessionEnded { .. })), "{last:?}");
    let again = Server::start(config).await.unwrap();
    assert_eq!(again.remove_user("sip:bob@poc.example").await.unwrap(), cfg!(feature = "sqlite"));
    assert!(!tracing::dispatcher::has_been_set());
}
