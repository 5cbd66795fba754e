//! Plays a PoC client for each browser.
//!
//! Unlike a phone's, this client registers, is in several sessions at once, and in a cluster is called by other
//! nodes. So it has a SIP endpoint of its own beside the `Core`, and meets every check and plugin as any client does.

mod call;
mod dialog;
mod messages;
mod presence;
mod profile;
mod protocol;
mod radio;
mod roster;
mod sdp;
mod wire;

use std::fmt;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;
use ipnet::IpNet;
use talkburst_media::Outgoing;
use talkburst_media::rtp::Header;
use talkburst_sip::{
    CallEvent, CallId, Event, Flow, Listener, Method, Request, Response, Transmit, Transport,
};

use self::profile::MemberLists;
pub use self::profile::Profile;
use self::protocol::{CallState, Crisis};
pub use self::protocol::{News, Order};
use self::radio::Radio;
use self::wire::{RADIO_PARAM, Timer, Wire};
use crate::directory::Address;

/// A signed-in device. It is the same on every node and in every run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RadioId(pub u64);

impl RadioId {
    /// As the registrar knows it.
    pub fn device(self) -> crate::Device {
        crate::Device::named(&self.instance())
    }

    /// Its `+sip.instance`: a UUID of version 8 (RFC 9562 5.8).
    fn instance(self) -> String {
        format!("urn:uuid:{:08x}-0000-8000-8000-0000{:08x}", self.0 >> 32, self.0 as u32)
    }
}

impl fmt::Display for RadioId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// Where the radios are, as the server and other nodes see them.
pub struct Gateway {
    pub listeners: Vec<Listener>,
    /// The way from there to our own server.
    pub server: Flow,
    /// The RTP port of every call. Floor control has the next.
    pub media: SocketAddr,
    pub domain: String,
    pub is_clustered: bool,
}

pub enum Output {
    News(RadioId, Box<News>),
    /// An Opus packet to be played. `call` tells the radio's calls apart.
    Speech {
        radio: RadioId,
        call: u32,
        is_crisis: bool,
        header: Header,
        payload: Bytes,
    },
    Media(Outgoing),
}

/// Call `advance` with the time before each input. Afterwards drain `poll_transmit` and `poll_output`, and come back
/// by `next_timeout`.
pub struct Radios {
    wire: Wire,
    radios: HashMap<RadioId, Radio>,
    member_lists: MemberLists,
    is_clustered: bool,
}

impl Radios {
    /// `seed` makes tags and keys, so outside tests it must be unguessable.
    pub fn new(gateway: Gateway, seed: [u8; 32], now: Instant) -> Self {
        Self {
            is_clustered: gateway.is_clustered,
            wire: Wire::new(gateway, seed, now),
            radios: HashMap::default(),
            member_lists: MemberLists::default(),
        }
    }

    /// Says where the other nodes may be, if this is a cluster.
    pub fn set_nodes(&mut self, nodes: &[IpNet]) {
        if self.is_clustered {
            self.wire.nodes = nodes.to_vec();
        }
    }

    /// A page has connected. If the radio is still on, the page finds it in its calls.
    pub fn attach(&mut self, id: RadioId, profile: Profile) {
        let (wire, profile) = (&mut self.wire, self.member_lists.share(profile));
        wire.timers.cancel(&Timer::Abandoned(id));
        let radio = self.radios.entry(id).or_insert_with(|| Radio::new(wire, id, profile.clone()));
        (radio.abandoned_at, radio.profile) = (None, profile.clone());
        wire.tell(id, News::Directory(profile));
        for call in &mut radio.calls {
            call.plane.release(wire.now);
            call.show_anew(wire);
        }
        wire.tell(id, News::Ready);
        radio.messages.show_anew(wire);
    }

    /// Says where a radio's page has connected from, and whether by HTTPS.
    pub fn locate_page(&mut self, id: RadioId, address: std::net::IpAddr, is_secure: bool) {
        self.wire.pages.insert(id, crate::request::source::describe_page(address, is_secure));
    }

    /// The page has gone. The radio lets go of the floor, and stays in its calls for as long as `patience`.
    pub fn detach(&mut self, id: RadioId, patience: Duration) {
        let Some(radio) = self.radios.get_mut(&id) else { return };
        radio.abandoned_at = Some(self.wire.now + patience);
        radio.release(&mut self.wire);
        self.wire.set_timer(Timer::Abandoned(id), patience);
    }

    pub fn set_profile(&mut self, id: RadioId, profile: Profile) {
        let profile = self.member_lists.share(profile);
        let Some(radio) = self.radios.get_mut(&id).filter(|radio| radio.profile != profile) else { return };
        let before = std::mem::replace(&mut radio.profile, profile.clone());
        if before.dispatches() != profile.dispatches() {
            radio.presence.refresh(&mut self.wire, &profile);
        }
        // It may have been given the right to see who is there.
        let unseeing =
            radio.calls.iter_mut().filter(|call| call.view.state == CallState::Active && !call.is_subscribed);
        unseeing.for_each(|call| self.wire.set_timer(Timer::Subscribe(call.id), Duration::ZERO));
        self.wire.tell(id, News::Directory(profile));
    }

    /// One of the user's contacts has gone. It may be that of a radio here, whose device has left another node since.
    pub fn register_again(&mut self, user: &Address) {
        for radio in self
            .radios
            .values_mut()
            .filter(|radio| radio.profile.address == *user && radio.abandoned_at.is_none())
        {
            radio.presence.refresh(&mut self.wire, &radio.profile);
        }
    }

    pub fn obey(&mut self, id: RadioId, order: Order) {
        if let Some(radio) = self.radios.get_mut(&id) {
            radio.obey(&mut self.wire, order);
        }
        self.run();
    }

    /// Takes an Opus packet from a microphone. It goes only to a call in which the radio has the floor, or soon gets it.
    pub fn speak(&mut self, id: RadioId, header: Header, payload: &[u8]) {
        for call in self.radios.get_mut(&id).into_iter().flat_map(|radio| &mut radio.calls) {
            call.plane.speak(header, payload, self.wire.now);
            self.wire.outputs.extend(call.plane.poll_outgoing().map(Output::Media));
        }
    }

    /// Takes a SIP message from our own server, or from the network if it `is_remote`.
    pub fn receive(&mut self, bytes: &[u8], source: Flow, is_remote: bool) {
        if !is_remote || self.wire.is_node(source.remote) {
            let _ = self.wire.sip.receive(bytes, source, &mut |_, _| Ok(()));
            self.run();
        }
    }

    pub fn transport_failed(&mut self, transport: Transport, remote: SocketAddr) {
        self.wire.sip.transport_failed(transport, remote);
        self.run();
    }

    pub fn connection_closed(&mut self, transport: Transport, remote: SocketAddr) {
        self.wire.sip.connection_closed(transport, remote);
    }

    /// Takes RTP or TBCP from a session: from one of our own rooms, or from the network if it `is_remote`.
    pub fn receive_media(&mut self, from: SocketAddr, packet: Bytes, is_remote: bool) -> Option<()> {
        let wire = &mut self.wire;
        let id = *wire.sources.get(&from)?;
        let radio = *wire.calls.get(&id)?;
        let call = self.radios.get_mut(&radio)?.calls.iter_mut().find(|call| call.id == id)?;
        match call.plane.receive(packet, is_remote, wire.now) {
            Some((header, payload)) => {
                let is_crisis = call.view.crisis != Crisis::None;
                wire.outputs.push_back(Output::Speech {
                    radio,
                    call: call.plane.ssrc(),
                    is_crisis,
                    header,
                    payload,
                });
            }
            None => call.flush(wire),
        }
        Some(())
    }

    /// Moves the clock on, and runs the timers that are due.
    pub fn advance(&mut self, now: Instant) {
        self.wire.now = now;
        self.wire.sip.advance(now);
        while let Some(timer) = self.wire.timers.pop_due(now) {
            match timer {
                // While its page is away, the device may have registered through another node.
                Timer::Presence(id) => {
                    if let Some(radio) = self.radios.get_mut(&id).filter(|radio| radio.abandoned_at.is_none())
                    {
                        radio.presence.refresh(&mut self.wire, &radio.profile);
                    }
                }
                Timer::Message(radio, overdue) => {
                    if let Some(radio) = self.radios.get_mut(&radio) {
                        radio.messages.give_up(&mut self.wire, |id| id == overdue);
                    }
                }
                Timer::Abandoned(id) => {
                    self.radios.remove(&id).into_iter().for_each(|radio| radio.switch_off(&mut self.wire))
                }
                Timer::Floor(id) | Timer::Subscribe(id) => self.with_radio_of(id, |radio, wire| {
                    radio.with_call(wire, id, |call, wire, _| {
                        if timer == Timer::Floor(id) {
                            call.plane.on_timeout(now)
                        } else {
                            call.subscribe(wire)
                        }
                        Ok(())
                    })
                }),
            }
        }
        self.run();
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        self.wire.sip.next_timeout().into_iter().chain(self.wire.timers.next()).min()
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.wire.sip.poll_transmit()
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.wire.outputs.pop_front()
    }

    fn with_radio_of(&mut self, call: CallId, step: impl FnOnce(&mut Radio, &mut Wire)) {
        if let Some(radio) = self.wire.calls.get(&call).and_then(|radio| self.radios.get_mut(radio)) {
            step(radio, &mut self.wire);
        }
    }

    fn run(&mut self) {
        while let Some(event) = self.wire.sip.poll_event() {
            match event {
                Event::Request(id, request) if request.method == Method::Message => {
                    match named_in(&request).and_then(|radio| self.radios.get_mut(&radio)) {
                        Some(radio) => {
                            radio.messages.receive(&mut self.wire, &radio.profile, (id, &request), None)
                        }
                        None => self.wire.sip.respond(id, Response::new(480)),
                    }
                }
                Event::Request(id, _) => self.wire.sip.respond(id, Response::new(405)),
                Event::Response(id, response) => {
                    if let Some(radio) =
                        self.wire.requests.remove(&id).and_then(|radio| self.radios.get_mut(&radio))
                    {
                        if radio.messages.awaits(id) {
                            radio.messages.on_response(&mut self.wire, id, &response);
                        } else {
                            radio.presence.on_response(&mut self.wire, &radio.profile, &response);
                        }
                    }
                }
                Event::Call(id, CallEvent::Invited(invite)) => {
                    match named_in(&invite).and_then(|radio| self.radios.get_mut(&radio)) {
                        Some(radio) => radio.on_invited(&mut self.wire, id, invite),
                        None => self.wire.sip.reject(id, Response::new(480)),
                    }
                }
                Event::Call(id, CallEvent::Request(request, _) | CallEvent::Refresh(request, _))
                    if !self.wire.calls.contains_key(&id) =>
                {
                    self.wire.sip.respond(request, Response::new(481))
                }
                Event::Call(id, event) => {
                    self.with_radio_of(id, |radio, wire| radio.on_call_event(wire, id, event))
                }
            }
        }
    }
}

fn named_in(request: &Request) -> Option<RadioId> {
    u64::from_str_radix(&request.uri.params().get(RADIO_PARAM)?, 16).ok().map(RadioId)
}
