//! The one task that owns every radio and its WebRTC connection, and gives them their sockets and clock.

use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;
use serde_json::json;
use talkburst_media::webrtc::{self, Links, Voice, Way};
use talkburst_poc::Address;
use talkburst_poc::browser::{self, Gateway, Order, Profile, RadioId, Radios};
use tokio::net::UdpSocket;
use tokio::sync::{broadcast, mpsc, watch};

use super::sip_link::{Arrival, SipLink};
use crate::Error;
use crate::media::GatewayPorts;
use crate::server::{Reloaded, Shared};

const MAX_PACKET_BYTES: usize = 2048;
/// How many of the rooms' packets are taken before the other inputs get their turn.
const BATCH: usize = 64;

/// One connection of a radio. Only the newest counts.
#[derive(Clone, Copy)]
pub(super) struct Page {
    pub radio: RadioId,
    pub connection: u64,
}

pub(super) enum Input {
    Page(Page, PageInput),
    TcpOpened(SocketAddr, mpsc::Sender<Vec<u8>>),
    TcpPacket(SocketAddr, Vec<u8>),
    TcpClosed(SocketAddr),
}

pub(super) enum PageInput {
    Attach(Profile, mpsc::Sender<ToPage>),
    /// The address that it has connected from, and whether by HTTPS.
    Source(std::net::IpAddr, bool),
    Profile(Profile),
    Offer(String),
    Order(Order),
    /// With how long the radio is to wait for its page.
    Detach(Duration),
}

pub(super) enum ToPage {
    Text(String),
    Replaced,
}

enum Waking {
    Input(Input),
    Sip(Arrival),
    FromRooms(SocketAddr, Bytes),
    /// With its length and source. It is in the buffer of that socket.
    Datagram(usize, (usize, SocketAddr)),
    Reloaded,
    ContactRemoved(Address),
    Timer,
}

pub(super) struct Hub {
    radios: Radios,
    links: Links,
    sip: SipLink,
    ports: GatewayPorts,
    /// The browsers' port, then those of `ports`.
    sockets: [UdpSocket; 3],
    /// The first of them again, past tokio, which would not send until it had seen it writable.
    to_browsers: std::net::UdpSocket,
    is_dual_stack: bool,
    tcp: HashMap<SocketAddr, mpsc::Sender<Vec<u8>>>,
    /// The sender is gone if the page has fallen behind.
    pages: HashMap<RadioId, (u64, Option<mpsc::Sender<ToPage>>)>,
    reloaded: watch::Receiver<Reloaded>,
    contacts_removed: broadcast::Receiver<Address>,
}

impl Hub {
    pub async fn start(
        shared: &Shared,
        (to_browsers, candidate): (std::net::UdpSocket, SocketAddr),
        ports: GatewayPorts,
    ) -> Result<Self, Error> {
        let (config, sip) = (&shared.started_with, SipLink::open(shared).await?);
        let gateway = Gateway {
            listeners: sip.listeners.clone(),
            server: sip.server,
            media: ports.address,
            domain: config.domain.clone(),
            is_clustered: config.is_clustered(),
        };
        let unusable = |error| Error::Listen(format!("the web address {candidate}"), error);
        let adopt =
            |socket: &std::net::UdpSocket| socket.try_clone().and_then(UdpSocket::from_std).map_err(unusable);
        let mut reloaded = shared.reloaded.subscribe();
        reloaded.mark_changed();
        Ok(Self {
            radios: Radios::new(gateway, rand::random(), Instant::now()),
            links: Links::new(candidate)
                .ok_or_else(|| unusable(std::io::Error::other("no DTLS certificate can be made")))?,
            sockets: [adopt(&to_browsers)?, adopt(&ports.sockets[0])?, adopt(&ports.sockets[1])?],
            is_dual_stack: to_browsers.local_addr().is_ok_and(|own| own.is_ipv6()),
            to_browsers,
            sip,
            ports,
            tcp: HashMap::default(),
            pages: HashMap::default(),
            contacts_removed: shared.contacts_removed.subscribe(),
            reloaded,
        })
    }

    pub async fn run(mut self, mut inputs: mpsc::Receiver<Input>) {
        let (mut buffers, mut alarm) = ([[0; MAX_PACKET_BYTES]; 3], pin!(tokio::time::sleep(Duration::ZERO)));
        loop {
            let ([from_browser, rtp, floor], due) =
                (&mut buffers, self.radios.next_timeout().into_iter().chain(self.links.next_timeout()).min());
            if let Some(due) = due.filter(|due| alarm.is_elapsed() || *due < alarm.deadline().into_std()) {
                alarm.as_mut().reset(due.into());
            }
            let waking = tokio::select! {
                Some(input) = inputs.recv() => Waking::Input(input),
                arrival = self.sip.receive() => Waking::Sip(arrival),
                Some((from, packet)) = self.ports.from_rooms.recv() => Waking::FromRooms(from, packet),
                Ok(read) = self.sockets[0].recv_from(from_browser) => Waking::Datagram(0, read),
                Ok(read) = self.sockets[1].recv_from(rtp) => Waking::Datagram(1, read),
                Ok(read) = self.sockets[2].recv_from(floor) => Waking::Datagram(2, read),
                Ok(()) = self.reloaded.changed() => Waking::Reloaded,
                Ok(user) = self.contacts_removed.recv() => Waking::ContactRemoved(user),
                () = &mut alarm, if due.is_some() => Waking::Timer,
            };
            let now = Instant::now();
            self.radios.advance(now);
            self.links.on_timeout(now);
            match waking {
                Waking::Input(input) => self.on_input(input, now),
                Waking::Sip(arrival) => arrival.pass_to(&mut self.radios),
                Waking::FromRooms(from, packet) => {
                    let waiting = std::iter::from_fn(|| self.ports.from_rooms.try_recv().ok()).take(BATCH);
                    [(from, packet)]
                        .into_iter()
                        .chain(waiting)
                        .for_each(|(from, packet)| _ = self.radios.receive_media(from, packet, false));
                }
                Waking::Datagram(0, (length, from)) => {
                    let way =
                        Way { is_tcp: false, remote: SocketAddr::new(from.ip().to_canonical(), from.port()) };
                    self.links.receive(way, &buffers[0][..length], now);
                }
                Waking::Datagram(socket, (length, from)) => {
                    _ = self.radios.receive_media(
                        from,
                        Bytes::copy_from_slice(&buffers[socket][..length]),
                        true,
                    )
                }
                Waking::Reloaded => self.radios.set_nodes(&self.reloaded.borrow().trusted_peers),
                Waking::ContactRemoved(user) => self.radios.register_again(&user),
                Waking::Timer => {}
            }
            self.flush(now);
        }
    }

    fn on_input(&mut self, input: Input, now: Instant) {
        match input {
            Input::Page(page, input) => self.on_page(page, input, now),
            Input::TcpOpened(remote, sender) => drop(self.tcp.insert(remote, sender)),
            Input::TcpPacket(remote, packet)
                if self.links.receive(Way { is_tcp: true, remote }, &packet, now) => {}
            Input::TcpPacket(remote, _) | Input::TcpClosed(remote) => drop(self.tcp.remove(&remote)),
        }
    }

    fn on_page(&mut self, Page { radio, connection }: Page, input: PageInput, now: Instant) {
        match input {
            PageInput::Attach(profile, sender) => {
                if let Some((_, Some(earlier))) = self.pages.insert(radio, (connection, Some(sender))) {
                    let _ = earlier.try_send(ToPage::Replaced);
                }
                self.links.remove(radio.0);
                self.radios.attach(radio, profile);
            }
            _ if self.pages.get(&radio).is_none_or(|(newest, _)| *newest != connection) => {}
            PageInput::Profile(profile) => self.radios.set_profile(radio, profile),
            PageInput::Offer(offer) => {
                let reply = match self.links.connect(radio.0, &offer, now) {
                    Ok(answer) => json!({ "type": "answer", "sdp": answer }),
                    Err(cause) => {
                        json!({ "type": "error", "reason": format!("The offer cannot be used: {cause:.200}") })
                    }
                };
                self.tell(radio, reply.to_string());
            }
            PageInput::Source(address, is_secure) => self.radios.locate_page(radio, address, is_secure),
            PageInput::Order(order) => self.radios.obey(radio, order),
            PageInput::Detach(patience) => {
                self.pages.remove(&radio);
                self.links.remove(radio.0);
                self.radios.detach(radio, patience);
            }
        }
    }

    fn tell(&mut self, radio: RadioId, text: String) {
        if let Some((_, sender)) = self.pages.get_mut(&radio) {
            sender.take_if(|sender| sender.try_send(ToPage::Text(text)).is_err());
        }
    }

    fn flush(&mut self, now: Instant) {
        loop {
            match self.links.poll_output() {
                Some(webrtc::Output::Send(way, packet)) => self.send_to_browser(way, packet),
                Some(webrtc::Output::Speech(radio, header, payload)) => {
                    self.radios.speak(RadioId(radio), header, &payload)
                }
                None => match self.radios.poll_output() {
                    Some(browser::Output::News(radio, news)) => {
                        self.tell(radio, serde_json::to_string(&news).unwrap_or_default())
                    }
                    Some(browser::Output::Media(outgoing)) => self.ports.send(outgoing),
                    Some(browser::Output::Speech { radio, call, is_crisis, header, payload }) => {
                        self.links.play(radio.0, Voice { call, is_crisis }, header, &payload, now)
                    }
                    None => break,
                },
            }
        }
        while let Some(transmit) = self.radios.poll_transmit() {
            self.sip.send(transmit);
        }
    }

    fn send_to_browser(&self, Way { is_tcp, remote }: Way, packet: Vec<u8>) {
        match remote.ip() {
            _ if is_tcp => drop(self.tcp.get(&remote).map(|sender| sender.try_send(packet))),
            IpAddr::V4(host) if self.is_dual_stack => {
                drop(self.to_browsers.send_to(&packet, (host.to_ipv6_mapped(), remote.port())))
            }
            _ => drop(self.to_browsers.send_to(&packet, remote)),
        }
    }
}
