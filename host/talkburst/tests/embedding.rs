//! The library, as an integrator uses it.
#![allow(clippy::unwrap_used)]

use std::sync::atomic::{AtomicU32, Ordering};

use talkburst::config::{Group, GroupKind, User};
use talkburst::policy::fixtures::Fixture;
use talkburst::policy::wit::admission;
use talkburst::policy::{Host, Policy};
use talkburst::{Config, Directory, Error, Event, Server};
use tokio::net::UdpSocket;

const CHAT: &str = "sip:chat@x.example";

fn config() -> Config {
    let mut config = Config::new("x.example");
    config.sip.listen = vec!["udp://127.0.0.1:0".into()];
    config.sip.trusted_peers = vec!["127.0.0.1".into()];
    config.users.push(User::new("sip:ann@x.example"));
    config.groups.push(Group::new(CHAT, GroupKind::Chat, ["sip:ann@x.example"]));
    config
}

/// The status of an INVITE, as the server's events report it.
async fn call(server: &Server, user: &str, target: &str) -> u16 {
    static SERIAL: AtomicU32 = AtomicU32::new(0);
    let (socket, mut events) = (UdpSocket::bind("127.0.0.1:0").await.unwrap(), server.events());
    let (own, serial) = (socket.local_addr().unwrap(), SERIAL.fetch_add(1, Ordering::Relaxed));
    let sdp = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio 9 RTP/AVP 0\r\nm=application 9 udp TBCP\r\n";
    let invite = format!(
        "INVITE {target} SIP/2.0\r\nv: SIP/2.0/UDP {own};branch=z9hG4bK{serial}\r\nf: <sip:{user}@x.example>;tag=1\r\n\
         t: <{target}>\r\ni: {serial}\r\nCSeq: 1 INVITE\r\nm: <sip:{own}>;+g.poc.talkburst\r\n\
         a: *;+g.poc.talkburst;require;explicit\r\nc: application/sdp\r\n\r\n{sdp}"
    );
    socket.send_to(invite.as_bytes(), server.sip_address()).await.unwrap();
    loop {
        if let Event::CallSettled { status, .. } = events.next().await.unwrap() {
            return status;
        }
    }
}

struct Staff;

impl Directory for Staff {
    fn user(&self, address: &str) -> Option<User> {
        address.starts_with("sip:staff-").then(|| User::new(address))
    }

    fn group(&self, address: &str) -> Option<Group> {
        let members = ["sip:staff-1@x.example", "sip:staff-2@x.example"];
        (address == "sip:office@x.example").then(|| Group::new(address, GroupKind::Chat, members))
    }
}

struct Suspension;

impl Policy for Suspension {
    fn admission(&self, question: &admission::Question, _: &mut Host) -> Option<admission::Verdict> {
        question
            .invitation
            .caller
            .address
            .contains("staff-2")
            .then_some(admission::Verdict::Busy)
    }
}

#[tokio::test]
async fn two_servers_share_a_process_and_each_has_its_own_directory_and_policy() {
    let plain = Server::start(config()).await.unwrap();
    let own =
        Server::builder(config()).directory(Staff).policy("suspension", Suspension).start().await.unwrap();
    let office = "sip:office@x.example";
    assert_eq!([call(&own, "staff-2", office).await, call(&own, "staff-1", office).await], [486, 200]);
    assert_eq!([call(&plain, "staff-1", office).await, call(&plain, "ann", CHAT).await], [404, 200]);
    own.remove_plugin("suspension").unwrap();
    own.reload(config()).await.unwrap();
    assert_eq!(own.plugins().status().len(), 1);
assert_eq!(call(&own, "staff-2", office).await, 200);
}

#[tokio::test(flavor = "multi_thread")]
async fn users_groups_and_plugins_change_and_a_shutdown_frees_everything() {
    let (mut config, dir) = (config(), tempfile::tempdir().unwrap());
    config.store = cfg!(feature = "sqlite").then(|| dir.path().join("state.db").display().to_string());
    let server = Server::start(config.clone()).await.unwrap();
    let mut events = server.events();
    server.put_user(User::new("sip:bob@x.example")).await.unwrap();
    assert_eq!(call(&server, "bob", CHAT).await, 403);
    server.put_group(Group::new(CHAT, GroupKind::Chat, ["sip:bob@x.example"])).await.unwrap();
    assert_eq!(call(&server, "bob", CHAT).await, 200);
    assert!(matches!(server.put_user(User::new("bob")).await, Err(Error::Config(_))));
    assert!(matches!(server.load_plugin("p", "junk").await, Err(Error::Policy(_))));
    server.load_plugin("p", Fixture::rejecting("no").build()).await.unwrap();
    assert_eq!(server.plugins().status()[0].name, "p");

    config.sip.listen = server.listeners();
    server.shutdown().await;
    let mut last = None;
    while let Some(event) = events.next().await {
        last = Some(event);
    }
    assert!(matches!(last, Some(Event::SessionEnded { .. })), "{last:?}");
    let again = Server::start(config).await.unwrap();
    assert_eq!(again.remove_user("sip:bob@x.example").await.unwrap(), cfg!(feature = "sqlite"));
    assert!(!tracing::dispatcher::has_been_set());
}
