//! The path from a talker to its listeners: reorder, convert once for each codec, number, encrypt.

use std::time::Instant;

use super::audience::{Audience, Spoken};
use super::converter::Converter;
use super::peer_table::Peers;
use super::sequencer::{Frame, Sequencer};
use crate::numbering::Timing;
use crate::rtp::Header;
use crate::{Dropped, PeerId, Sink};

/// What exists only while some listener needs more than the talker's own packets.
struct Pipeline {
    talker: PeerId,
    slot: usize,
    sequencer: Sequencer,
    converter: Converter,
}

#[derive(Default)]
pub(super) struct FanOut {
    /// One for each slot.
    audiences: Vec<Audience>,
    pipeline: Option<Box<Pipeline>>,
}

impl FanOut {
    pub fn send(
        &mut self,
        peers: &mut Peers,
        spoken: Spoken,
        packet: &mut [u8],
        now: Instant,
        out: &mut impl Sink,
    ) {
        if self.pipeline.as_ref().is_some_and(|pipeline| pipeline.talker != spoken.talker) {
            self.finish(peers, now, out);
        }
        let is_piped = self.pipeline.as_ref().is_some_and(|pipeline| pipeline.slot == spoken.slot);
        let Some(codec) = spoken.codec else {
            out.count_dropped(Dropped::Undecodable);
            return self.feed(is_piped, spoken.header, None, now, out);
        };
        // Tones and comfort noise go between the speech, whose audience must stay.
        let passing = (is_piped && !codec.is_known()).then(|| Audience::new(spoken, peers));
        let audience = passing.as_ref().unwrap_or_else(|| audience_of(&mut self.audiences, spoken, peers));
        if audience.lacks_way && !codec.is_auxiliary() {
            out.count_dropped(Dropped::Undecodable);
        }
        out.send_copies(packet, audience.verbatim.iter().copied());
        let Some((header, payload)) = Header::read(packet) else { return };
        for (position, to) in &audience.protected {
            peers.all[*position].send_numbered(spoken.slot, *to, (header, payload), spoken.timing(now), out);
        }
        let opens = !audience.codecs.is_empty() && self.pipeline.is_none();
        if opens {
            let (sequencer, converter) = Default::default();
            self.pipeline =
                Some(Box::new(Pipeline { talker: spoken.talker, slot: spoken.slot, sequencer, converter }));
        }
        self.feed(is_piped || opens, header, Some((codec, payload)), now, out);
        self.process(peers, now, out);
    }

    fn feed(
        &mut self,
        is_piped: bool,
        header: Header,
        speech: Option<(crate::codec::Codec, &[u8])>,
        now: Instant,
        out: &mut impl Sink,
    ) {
        if let Some(pipeline) = self.pipeline.as_mut().filter(|_| is_piped) {
            pipeline.sequencer.push(header, speech, now).unwrap_or_else(|reason| out.count_dropped(reason));
        }
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        self.pipeline.as_ref()?.sequencer.next_due()
    }

    pub fn process(&mut self, peers: &mut Peers, now: Instant, out: &mut impl Sink) {
        let Some(pipeline) = &mut self.pipeline else { return };
        while let Some(frame) = pipeline.sequencer.pop_due(now) {
            let Some(audience) = current(&mut self.audiences, pipeline.slot, peers) else { continue };
            let converted = pipeline.converter.convert(&frame, &audience.codecs).unwrap_or_else(|reason| {
                out.count_dropped(reason);
                Vec::new()
            });
            deliver(peers, audience, Some(&frame), &converted, now, out);
        }
    }

    /// The burst is over: sends what is still waiting.
    pub fn finish(&mut self, peers: &mut Peers, now: Instant, out: &mut impl Sink) {
        self.pipeline.iter_mut().for_each(|pipeline| pipeline.sequencer.flush(now));
        self.process(peers, now, out);
        if let Some(mut pipeline) = self.pipeline.take()
            && let Some(audience) = current(&mut self.audiences, pipeline.slot, peers)
        {
            deliver(peers, audience, None, &pipeline.converter.finish(), now, out);
        }
        self.audiences = Vec::new();
    }
}

fn audience_of<'a>(audiences: &'a mut Vec<Audience>, spoken: Spoken, peers: &Peers) -> &'a Audience {
    let Some(position) = audiences.iter().position(|audience| audience.of.slot == spoken.slot) else {
        return audiences.push_mut(Audience::new(spoken, peers));
    };
    let audience = &mut audiences[position];
    if !audience.serves(&spoken) {
        *audience = Audience::new(spoken, peers);
    } else if !audience.is_current(peers) {
        *audience = Audience::new(audience.of, peers);
    }
    audience
}

fn current<'a>(audiences: &'a mut Vec<Audience>, slot: usize, peers: &Peers) -> Option<&'a Audience> {
    let spoken = audiences.iter().find(|audience| audience.of.slot == slot)?.of;
    Some(audience_of(audiences, spoken, peers))
}

fn deliver(
    peers: &mut Peers,
    audience: &Audience,
    original: Option<&Frame>,
    converted: &[Frame],
    now: Instant,
    out: &mut impl Sink,
) {
    for (codec, listeners) in audience.codecs.iter().zip(&audience.sequenced) {
        let fitting = original.filter(|frame| frame.codec.fits(*codec));
        for frame in fitting.into_iter().chain(converted.iter().filter(|frame| frame.codec == *codec)) {
            let timing = Timing { clock_rate: codec.clock_rate(), ticks: frame.ticks(), at: now };
            let mut clear = Vec::with_capacity(listeners.len());
            for (position, to) in listeners {
                let peer = &mut peers.all[*position];
                if peer.takes_speech() {
                    clear.extend(peer.number_or_send(
                        audience.of.slot,
                        *to,
                        (frame.header, &frame.payload),
                        timing,
                        out,
                    ));
                }
            }
            out.send_numbered(&frame.payload, clear.into_iter());
        }
    }
}
