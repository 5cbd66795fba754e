//! A server on loopback, and a bare INVITE to try it with. The examples share these.

use std::error::Error;

use talkburst::config::{Group, GroupKind, User};
use talkburst::{Config, Event, Server};
use tokio::net::UdpSocket;

pub const CHAT: &str = "sip:chat@poc.example";

/// Ann and her chat group, with loopback trusted so that no password is needed.
pub fn config() -> Config {
    let mut config = Config::new("poc.example");
    config.sip.listen = vec!["udp://127.0.0.1:0".into()];
    config.sip.trusted_peers = vec!["127.0.0.1".into()];
    config.users.push(User::new("sip:ann@poc.example"));
    config.groups.push(Group::new(CHAT, GroupKind::Chat, ["sip:ann@poc.example"]));
    config
}

/// The status of a call, as the server's events report it.
pub async fn call(server: &Server, user: &str, target: &str) -> Result<u16, Box<dyn Error>> {
    let (socket, mut events) = (UdpSocket::bind("127.0.0.1:0").await?, server.events());
    let (own, id) = (socket.local_addr()?, std::time::UNIX_EPOCH.elapsed()?.as_nanos());
    let invite = format!(
        "INVITE {target} SIP/2.0\r\nVia: SIP/2.0/UDP {own};branch=z9hG4bK{id}\r\n\
         From: <sip:{user}@poc.example>;tag=1\r\nTo: <{target}>\r\nCall-ID: {id}\r\nCSeq: 1 INVITE\r\n\
         Contact: <sip:{own}>;+g.poc.talkburst\r\nAccept-Contact: *;+g.poc.talkburst;require;explicit\r\n\
         Content-Type: application/sdp\r\n\r\n\
         v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
         m=audio {port} RTP/AVP 0\r\nm=application {port} udp TBCP\r\n",
        port = own.port()
    );
    socket.send_to(invite.as_bytes(), server.sip_address()).await?;
    loop {
        if let Event::CallSettled { status, .. } = events.next().await.ok_or("the server has stopped")? {
            println!("{user} calls {target}: {status}");
            return Ok(status);
        }
    }
}
