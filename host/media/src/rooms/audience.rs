//! Who hears one stream of one talker, sorted by what must be done for them. It is kept from packet to packet.

use super::peer::Peer;
use super::peer_table::Peers;
use crate::codec::Codec;
use crate::numbering::Timing;
use crate::rtp::Header;
use crate::{Destination, PeerId, Stream};

/// What a packet that has passed the floor is.
#[derive(Clone, Copy)]
pub(super) struct Spoken {
    pub talker: PeerId,
    pub in_fleet: bool,
    pub slot: usize,
    pub header: Header,
    /// `None` if its payload type was not agreed.
    pub codec: Option<Codec>,
    /// Its length; 0 if that is not known.
    pub ticks: u32,
}

impl Spoken {
    pub fn read(talker: &Peer, slot: usize, packet: &[u8]) -> Option<Self> {
        let (header, payload) = Header::read(packet)?;
        let codec = talker.stream(slot)?.codec_of(header.payload_type);
        let ticks = codec.and_then(|codec| codec.ticks_of(payload)).unwrap_or(0);
        Some(Self { talker: talker.id, in_fleet: talker.in_fleet, slot, header, codec, ticks })
    }

    pub fn reaches(&self, listener: &Peer) -> bool {
        listener.id != self.talker && !(listener.in_fleet && self.in_fleet)
    }

    pub fn timing(&self, at: std::time::Instant) -> Timing {
        Timing { clock_rate: self.codec.map_or(1, Codec::clock_rate), ticks: self.ticks, at }
    }

    /// How the packet gets to the listener that has this stream.
    pub fn way_to(&self, stream: &Stream) -> Option<(Way, Destination)> {
        let spoken = self.codec?;
        let format = stream.format_for(spoken)?;
        let is_too_long =
            |most| u64::from(self.ticks) * 1000 > u64::from(most) * u64::from(spoken.clock_rate());
        let way = if stream.phone.is_some()
            || !spoken.fits(format.codec)
            || stream.max_millis.is_some_and(is_too_long)
        {
            Way::Sequenced(format.codec)
        } else if stream.srtp.is_some() {
            Way::Protected
        } else {
            Way::Verbatim
        };
        Some((way, stream.destination(format)?))
    }
}

pub(super) enum Way {
    /// As it came, for the listener's own jitter buffer to put in order.
    Verbatim,
    /// The same, under our numbers and the listener's key.
    Protected,
    /// In order, in short packets, and in this codec.
    Sequenced(Codec),
}

/// A position in the table of peers, and where that peer's packets go.
pub(super) type Listener = (usize, Destination);

pub(super) struct Audience {
    /// The longest packet that it was made for.
    pub of: Spoken,
    revision: u32,
    pub verbatim: Vec<Destination>,
    pub protected: Vec<Listener>,
    pub codecs: Vec<Codec>,
    /// Those who get each of `codecs`.
    pub sequenced: Vec<Vec<Listener>>,
    /// Someone who listens has no codec in which to hear it.
    pub lacks_way: bool,
}

impl Audience {
    pub fn new(of: Spoken, peers: &Peers) -> Self {
        let (verbatim, protected, codecs, sequenced) = Default::default();
        let mut audience =
            Self { of, revision: peers.revision, verbatim, protected, codecs, sequenced, lacks_way: false };
        for (position, peer) in
            peers.all.iter().enumerate().filter(|(_, peer)| of.reaches(peer) && !peer.is_behind)
        {
            match peer.stream(of.slot).and_then(|stream| of.way_to(stream)) {
                Some((Way::Verbatim, destination)) => audience.verbatim.push(destination),
                Some((Way::Protected, destination)) => audience.protected.push((position, destination)),
                Some((Way::Sequenced(codec), destination)) => {
                    match audience.codecs.iter().position(|known| *known == codec) {
                        Some(group) => audience.sequenced[group].push((position, destination)),
                        None => {
                            audience.codecs.push(codec);
                            audience.sequenced.push(vec![(position, destination)]);
                        }
                    }
                }
                None => {
                    audience.lacks_way |=
                        peer.stream(of.slot).is_some_and(|stream| stream.address().is_some())
                }
            }
        }
        audience
    }

    pub fn is_current(&self, peers: &Peers) -> bool {
        self.revision == peers.revision
    }

    pub fn serves(&self, spoken: &Spoken) -> bool {
        (self.of.talker, self.of.codec) == (spoken.talker, spoken.codec) && spoken.ticks <= self.of.ticks
    }
}
