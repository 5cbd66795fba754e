//! Speech over TCP, for networks that block UDP (RFC 6544). Each packet has its length before it (RFC 4571).

use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::hub::Input;

/// A browser asks for consent far more often than this (RFC 7675).
const SILENCE: Duration = Duration::from_secs(30);
const MAX_PACKET_BYTES: usize = 2048;
/// Speech that has waited longer than this many packets is of no use.
const WRITE_QUEUE: usize = 64;

/// The hub ends the connection, by dropping its sender, unless the first packet proves whose it is.
pub(super) async fn carry(
    mut stream: TcpStream,
    remote: SocketAddr,
    hub: &mpsc::Sender<Input>,
) -> Option<()> {
    let ((reader, mut writer), (sender, mut outgoing)) =
        (stream.split(), mpsc::channel::<Vec<u8>>(WRITE_QUEUE));
    hub.send(Input::TcpOpened(remote, sender)).await.ok()?;
    let read = async {
        let mut reader = BufReader::with_capacity(MAX_PACKET_BYTES, reader);
        loop {
            let length = timeout(SILENCE, reader.read_u16()).await.ok()?.ok()?;
            let mut packet = vec![0; Some(usize::from(length)).filter(|length| *length <= MAX_PACKET_BYTES)?];
            timeout(SILENCE, reader.read_exact(&mut packet)).await.ok()?.ok()?;
            hub.send(Input::TcpPacket(remote, packet)).await.ok()?;
        }
    };
    let write = async {
        loop {
            let packet = outgoing.recv().await?;
            writer.write_all(&[&(packet.len() as u16).to_be_bytes()[..], &packet].concat()).await.ok()?;
        }
    };
    let _: Option<()> = tokio::select! {
        ended = read => ended,
        ended = write => ended,
    };
    hub.send(Input::TcpClosed(remote)).await.ok()
}
