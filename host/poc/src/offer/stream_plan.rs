//! Which lines of an SDP are used, and which floor each is bound to.

use talkburst_sip::sdp::{Media, Sdp, Word};

use super::{Codec, FloorParams};

const RELAYED_PROTOCOLS: [&str; 4] = ["RTP/AVP", "RTP/AVPF", "RTP/SAVP", "RTP/SAVPF"];

/// One stream of an SDP that is used.
#[derive(Clone, Debug, PartialEq)]
pub struct PlannedStream {
    /// Packets go from one peer's stream to the other peers' streams in the same slot.
    pub slot: usize,
    pub line: usize,
    /// The floor line that it is bound to.
    pub floor: Option<usize>,
    /// The one payload type used; `None` leaves the choice to the two ends.
    pub format: Option<Word>,
}

/// The streams used of one SDP, speech first.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Plan(pub Vec<PlannedStream>);

fn is_floor(media: &Media) -> bool {
    media.protocol.eq_ignore_ascii_case("udp")
        && media.formats.iter().any(|format| format.eq_ignore_ascii_case("TBCP"))
}

/// The labels after `mstrm:` or `m-stream:` in a floor line's `a=floorid`.
fn bound_labels(floor: &Media) -> Vec<&str> {
    let words = floor.attributes.all("floorid").flat_map(|value| value.split_ascii_whitespace().skip(1));
    words.map(|word| word.rsplit(':').next().unwrap_or(word)).filter(|label| !label.is_empty()).collect()
}

impl Plan {
    /// Every stream that can be relayed. One that is bound to a rejected floor cannot (7.3.2.1a step 4).
    pub fn of(sdp: &Sdp) -> Self {
        let relayed = |media: &Media| {
            media.port != 0
                && RELAYED_PROTOCOLS.iter().any(|known| known.eq_ignore_ascii_case(&media.protocol))
        };
        let mut lines: Vec<_> = sdp.media.iter().enumerate().filter(|(_, media)| relayed(media)).collect();
        let says_speech =
            |media: &Media| media.title.as_ref().is_some_and(|title| title.eq_ignore_ascii_case("speech"));
        lines.sort_by_key(|(_, media)| (media.kind != "audio", !says_speech(media)));

        let floors = || sdp.media.iter().enumerate().filter(|(_, media)| is_floor(media));
        let plan_line = |(position, (line, media)): (usize, (usize, &Media))| {
            let by_label = floors().find(|(_, floor)| {
                media.attributes.get("label").is_some_and(|label| bound_labels(floor).contains(&label))
            });
            // Speech alone is bound without a label.
            let implied = || {
                floors().find(|(_, floor)| {
                    position == 0 && media.kind == "audio" && bound_labels(floor).is_empty()
                })
            };
            match by_label.or_else(implied) {
                Some((_, floor)) if floor.port == 0 => None,
                floor => {
                    Some(PlannedStream { slot: line, line, floor: floor.map(|(line, _)| line), format: None })
                }
            }
        };
        Self(lines.into_iter().enumerate().filter_map(plan_line).collect())
    }

    /// The streams on the first floor, each with its first codec. A session has one floor, and since we
    /// do not transcode, everyone in it must use the same codec.
    pub fn for_session(sdp: &Sdp) -> Self {
        let mut streams = Self::of(sdp).0;
        streams.retain_mut(|stream| {
            let media = &sdp.media[stream.line];
            stream.format = Codec::all(media).next().map(|(format, _)| format.clone());
            // Each participant would have keys of its own.
            stream.format.is_some()
                && stream.floor.is_some()
                && !media.protocol.to_ascii_uppercase().contains("SAVP")
        });
        let floor = streams.first().and_then(|first| first.floor);
        streams.retain(|stream| stream.floor == floor);
        Self(streams)
    }

    /// Pairs this plan for `ours` with the streams of `theirs` that have a codec in common.
    /// Returns what is left of this plan, and the plan for `theirs`.
    pub fn matched(&self, ours: &Sdp, theirs: &Sdp) -> (Self, Self) {
        let mut free = Self::of(theirs).0;
        let pair = |own: &PlannedStream| {
            let media = &ours.media[own.line];
            let mut codecs = Codec::all(media)
                .filter(|(format, _)| own.format.as_ref().is_none_or(|only| only == *format));
            let (position, own_format, their_format) = codecs.find_map(|(own_format, codec)| {
                free.iter().enumerate().find_map(|(position, other)| {
                    let other = &theirs.media[other.line];
                    let alike =
                        other.kind == media.kind && other.protocol.eq_ignore_ascii_case(&media.protocol);
                    // An answer may repeat a dynamic payload type without its rtpmap.
                    let repeated = || {
                        other.formats.iter().find(|format| {
                            *format == own_format && other.attributes.for_format("rtpmap", format).is_none()
                        })
                    };
                    let format = Codec::all(other)
                        .find(|(_, theirs)| *theirs == codec)
                        .map(|(format, _)| format)
                        .or_else(repeated);
                    Some((position, own_format, format.filter(|_| alike)?))
                })
            })?;
            let theirs =
                PlannedStream { slot: own.slot, format: Some(their_format.clone()), ..free.remove(position) };
            Some((PlannedStream { format: Some(own_format.clone()), ..own.clone() }, theirs))
        };
        let (own, their): (Vec<_>, Vec<_>) = self.0.iter().filter_map(pair).unzip();
        (Self(own), Self(their))
    }

    /// Pairs this plan for an `offer` with the lines that `answer` accepts, leaving codecs to the two ends.
    pub fn answered(&self, offer: &Sdp, answer: &Sdp) -> (Self, Self) {
        // RFC 3264 has the lines in the same order; some answerers leave out those they do not know.
        let counterpart = |line: usize| {
            let same_kind = |media: &&Media| media.kind == offer.media[line].kind;
            let rank = offer.media[..line].iter().filter(same_kind).count();
            answer.media.iter().enumerate().filter(|(_, media)| same_kind(media)).nth(rank)
        };
        let pair = |own: &PlannedStream| {
            let (line, _) = counterpart(own.line).filter(|(_, media)| media.port != 0)?;
            let floor = own.floor.and_then(counterpart);
            if floor.is_some_and(|(_, floor)| floor.port == 0) {
                return None;
            }
            let theirs =
                PlannedStream { slot: own.slot, line, floor: floor.map(|(line, _)| line), format: None };
            Some((PlannedStream { floor: own.floor.filter(|_| floor.is_some()), ..own.clone() }, theirs))
        };
        // Our offer put each floor on its first stream's ports, so the rest cannot do without that stream.
        let has_floor = |own: &&PlannedStream| {
            self.0
                .iter()
                .find(|first| first.floor == own.floor)
                .is_none_or(|first| own.floor.is_none() || pair(first).is_some())
        };
        let (own, their): (Vec<_>, Vec<_>) = self.0.iter().filter(has_floor).filter_map(pair).unzip();
        (Self(own), Self(their))
    }

    /// Whether this part of `whole` still has the stream that matters most: speech, if there is any.
    pub fn keeps_first_of(&self, whole: &Self) -> bool {
        !self.is_empty() && self.slots().next() == whole.slots().next()
    }

    /// A floor's messages share the RTCP port of the first stream bound to it.
    pub fn carries_floor(&self, stream: &PlannedStream) -> bool {
        stream.floor.is_some() && self.0.iter().find(|other| other.floor == stream.floor) == Some(stream)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn slots(&self) -> impl Iterator<Item = usize> + Clone {
        self.0.iter().map(|stream| stream.slot)
    }

    /// The first floor line.
    pub fn floor(&self) -> Option<usize> {
        self.0.iter().find_map(|stream| stream.floor)
    }

    pub fn floor_params(&self, sdp: &Sdp) -> FloorParams {
        self.floor().map(|line| FloorParams::read(&sdp.media[line])).unwrap_or_default()
    }
}
