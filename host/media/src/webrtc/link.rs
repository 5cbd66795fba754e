//! One browser's connection, on str0m.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use str0m::change::SdpOffer;
use str0m::config::{CryptoProvider, DtlsCert};
use str0m::media::{Mid, Pt};
use str0m::net::{Protocol, Receive, TcpType};
use str0m::rtp::{Extension, RtpWrite, Ssrc};
use str0m::{Candidate, Event, IceCreds, Input, Rtc, RtcConfig};

use super::speakers::{Speakers, Voice};
use super::{Output, Way};
use crate::rtp::Header;

/// Any number will do, since the answer takes the offer's.
const MID_EXTENSION: u8 = 4;
const MAX_LINES: usize = 8;
/// Opus packets in a second are 400 at the very most.
const MAX_PACKETS_PER_SECOND: u32 = 500;
/// A browser sends under one SSRC, and under another for its reports. Each costs the library memory.
const MAX_SOURCES: usize = 16;
/// How often the library may ask for the time before it is made to wait.
const MAX_TURNS: usize = 8;

pub(super) struct Link {
    rtc: Rtc,
    /// Our ICE username fragment.
    pub username: String,
    opus: Pt,
    speakers: Speakers<(Mid, Ssrc)>,
    sources: Vec<u32>,
    /// The end of the current second, and the packets in it.
    received: (Instant, u32),
}

/// Keeps an offer to what a radio needs. Its candidates go, since the addresses that count are those that we hear.
fn trimmed(offer: &str) -> Result<String, String> {
    let lines = || offer.lines().filter(|line| line.starts_with("m="));
    if !(1..=MAX_LINES).contains(&lines().count()) || !lines().all(|line| line.starts_with("m=audio ")) {
        return Err(format!("it must have from 1 to {MAX_LINES} audio lines, and no others"));
    }
    Ok(offer
        .lines()
        .filter(|line| !line.starts_with("a=candidate:"))
        .flat_map(|line| [line, "\r\n"])
        .collect())
}

fn input(way: Way, own: SocketAddr, packet: &[u8], now: Instant) -> Option<Input<'_>> {
    let protocol = if way.is_tcp { Protocol::Tcp } else { Protocol::Udp };
    Some(Input::Receive(now, Receive::new(protocol, way.remote, own, packet).ok()?))
}

impl Link {
    /// Returns the answer too.
    pub fn accept(
        provider: &Arc<CryptoProvider>,
        certificate: &DtlsCert,
        own: SocketAddr,
        offer: &str,
        now: Instant,
    ) -> Result<(Self, String), String> {
        // Those that it has announced keep their places, whatever is forged under its address.
        let announced =
            offer.lines().filter_map(|line| line.strip_prefix("a=ssrc:")?.split(' ').next()?.parse().ok());
        let sources = announced.take(MAX_SOURCES / 2).collect();
        let offer = SdpOffer::from_sdp_string(&trimmed(offer)?).map_err(|error| error.to_string())?;
        let credentials = IceCreds::new();
        let mut rtc = RtcConfig::new()
            .set_crypto_provider(provider.clone())
            .set_dtls_cert(certificate.clone())
            .set_local_ice_credentials(credentials.clone())
            .set_ice_lite(true)
            .set_rtp_mode(true)
            // The others are for estimating bandwidth, which speech does without, and they cost feedback for every packet.
            .clear_extension_map()
            .set_extension(MID_EXTENSION, Extension::RtpMid)
            .clear_codecs()
            .enable_opus(true, false)
            .build(now);
        let tcp = Candidate::builder().tcp().host(own).tcptype(TcpType::Passive).build();
        for candidate in [Candidate::host(own, "udp"), tcp] {
            rtc.add_local_candidate(candidate.map_err(|error| error.to_string())?);
        }
        let answer = rtc.sdp_api().accept_offer(offer).map_err(|error| error.to_string())?.to_sdp_string();
        let number_of_opus =
            |line: &str| line.strip_prefix("a=rtpmap:")?.strip_suffix(" opus/48000/2")?.parse::<u8>().ok();
        let opus = answer.lines().find_map(number_of_opus).ok_or("it has no Opus")?.into();
        let mids = answer.lines().filter_map(|line| line.strip_prefix("a=mid:")).map(Mid::from);
        let mut api = rtc.direct_api();
        let tracks: Vec<_> =
            mids.filter_map(|mid| Some((mid, api.stream_tx_by_mid(mid, None)?.ssrc()))).collect();
        // Each stream costs memory, reports, and time for every packet. Most radios never hear two calls at once.
        tracks.iter().skip(1).for_each(|(_, ssrc)| _ = api.remove_stream_tx(*ssrc));
        let speakers = Speakers::new(tracks.into_iter());
        let link = Self { rtc, username: credentials.ufrag, opus, speakers, sources, received: (now, 0) };
        Ok((link, answer))
    }

    pub fn accepts(&self, way: Way, own: SocketAddr, packet: &[u8], now: Instant) -> bool {
        input(way, own, packet, now).is_some_and(|input| self.rtc.accepts(&input))
    }

    /// A packet that cannot be read is dropped, since anyone can forge its source.
    pub fn receive(&mut self, way: Way, own: SocketAddr, packet: &[u8], now: Instant) {
        if self.received.0 <= now {
            self.received = (now + Duration::from_secs(1), 0);
        }
        self.received.1 = self.received.1.saturating_add(1);
        if self.received.1 <= MAX_PACKETS_PER_SECOND
            && self.has_room_for_source(packet)
            && let Some(input) = input(way, own, packet, now)
        {
            let _ = self.rtc.handle_input(input);
        }
    }

    fn has_room_for_source(&mut self, packet: &[u8]) -> bool {
        let Some(ssrc) = crate::rtp::ssrc_of(packet).filter(|ssrc| !self.sources.contains(ssrc)) else {
            return true;
        };
        let has_room = self.sources.len() < MAX_SOURCES;
        self.sources.extend(has_room.then_some(ssrc));
        has_room
    }

    pub fn play(&mut self, voice: Voice, header: Header, payload: &[u8], now: Instant) {
        if !self.rtc.is_connected() {
            return;
        }
        let Some(((mid, ssrc), index, header)) = self.speakers.place(voice, header, payload, now) else {
            return;
        };
        let packet =
            RtpWrite::new(self.opus, index.into(), header.timestamp, now, payload).marker(header.marker);
        let mut api = self.rtc.direct_api();
        match api.stream_tx(&ssrc) {
            Some(stream) => stream.write_rtp(packet),
            None => api.declare_stream_tx(ssrc, None, mid, None).write_rtp(packet),
        }
    }

    /// Takes all that the library has to give. Returns when it next needs the time, or `None` if it has failed.
    pub fn run(&mut self, id: u64, now: Instant, outputs: &mut VecDeque<Output>) -> Option<Instant> {
        let mut turns = 0;
        while self.rtc.is_alive() {
            match self.rtc.poll_output().ok()? {
                str0m::Output::Transmit(sent) => {
                    let way = Way { is_tcp: sent.proto != Protocol::Udp, remote: sent.destination };
                    outputs.push_back(Output::Send(way, sent.contents.into()));
                }
                str0m::Output::Event(Event::RtpPacket(packet)) if packet.header.payload_type == self.opus => {
                    let header = Header {
                        marker: packet.header.marker,
                        payload_type: *self.opus,
                        sequence: packet.header.sequence_number,
                        timestamp: packet.header.timestamp,
                        ssrc: *packet.header.ssrc,
                    };
                    outputs.push_back(Output::Speech(id, header, packet.payload));
                }
                str0m::Output::Event(_) => {}
                str0m::Output::Timeout(due) if due > now => return Some(due),
                str0m::Output::Timeout(_) if turns == MAX_TURNS => {
                    return Some(now + Duration::from_millis(10));
                }
                str0m::Output::Timeout(_) => {
                    turns += 1;
                    self.rtc.handle_input(Input::Timeout(now)).ok()?;
                }
            }
        }
        None
    }
}
