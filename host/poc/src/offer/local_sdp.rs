//! Writes the SDP that puts our ports in place of a peer's.

use std::net::IpAddr;

use talkburst_sip::sdp::{Media, Sdp};

use super::stream_changes::DISCARD_PORT;
use super::{Crypto, FloorParams, Plan, PlannedStream, Ports, Qoe, as_offer, write_formats};

/// Attributes about the peer's own transport, keys and sources, which end here.
const NOT_RELAYED: [&str; 27] = [
    "crypto",
    "zrtp-hash",
    "key-mgmt",
    "fingerprint",
    "setup",
    "acap",
    "tcap",
    "pcfg",
    "acfg",
    "csup",
    "creq",
    "extmap",
    "ssrc",
    "ssrc-group",
    "rtcp",
    "rtcp-mux",
    "candidate",
    "remote-candidates",
    "end-of-candidates",
    "ice-ufrag",
    "ice-pwd",
    "ice-lite",
    "ice-options",
    "group",
    UPCC,
    "label",
    "floorid",
];

const UPCC: &str = "upcc";

/// Whether an SDP offers or accepts traffic optimisation (7.3.2.1b step 2 e).
pub(crate) fn has_upcc(sdp: &Sdp) -> bool {
    sdp.media
        .iter()
        .map(|media| &media.attributes)
        .chain([&sdp.attributes])
        .any(|level| level.get(UPCC) == Some("0"))
}

/// Our side of one call's SDP exchanges.
#[derive(Clone, Debug)]
pub(crate) struct LocalSdp {
    address: IpAddr,
    origin: (u64, u64),
    pub ports: Ports,
    /// The peer is a server with which traffic optimisation is offered or agreed.
    pub has_upcc: bool,
    /// The peer is told so (RFC 7866 7.1.2).
    pub is_recorded: bool,
}

impl LocalSdp {
    pub fn new(address: IpAddr, session_id: u64) -> Self {
        Self {
            address,
            origin: (session_id, 0),
            ports: Ports::default(),
            has_upcc: false,
            is_recorded: false,
        }
    }

    /// `model` with our address and ports on the planned lines, and the other lines rejected.
    ///
    /// `content` gives the line whose attributes a planned stream takes, and `floor` a floor
    /// line's parameters.
    pub fn describe(
        &mut self,
        model: &Sdp,
        plan: &Plan,
        content: impl Fn(&PlannedStream) -> Media,
        floor: impl Fn(&PlannedStream) -> FloorParams,
    ) -> Sdp {
        let mut media: Vec<_> = model.media.iter().map(Media::rejected).collect();
        for stream in &plan.0 {
            let port = self.ports.get(stream.slot);
            // Ports that are lent are opened by their owner, once it has seen the offer.
            let number = port.map(|port| port.number).or(self.ports.are_borrowed().then_some(DISCARD_PORT));
            let line = match (stream.msrp, self.ports.msrp(), number) {
                (Some(terms), Some((_, end)), _) => {
                    end.line(terms.we_connect, Sdp::default().direction_of(&content(stream)))
                }
                (.., None) => continue,
                (Some(_), None, Some(_)) => content(stream),
                (None, _, Some(number)) => {
                    let mut line = Media { port: number, address: None, ..content(stream) };
                    line.attributes
                        .retain(|name, _| !NOT_RELAYED.iter().any(|known| known.eq_ignore_ascii_case(name)));
                    write_formats(
                        &mut line,
                        stream.formats.iter().filter(|format| format.is_agreed),
                        &model.media[stream.line],
                    );
                    Crypto::write(
                        stream.crypto.as_ref().zip(port.and_then(|port| port.srtp.as_ref())),
                        &mut line,
                    );
                    // Any other title is free text, in which some clients name their user.
                    line.title.take_if(|title| !title.eq_ignore_ascii_case("speech"));
                    line
                }
            };
            media[stream.line] = line;
            if let Some((floor_line, number)) =
                stream.floor.filter(|_| plan.carries_floor(stream)).zip(number)
            {
                media[floor_line].port = number + 1;
                floor(stream).write(&mut media[floor_line]);
            }
        }
        bind(&mut media, model, plan);
        for speech in plan.0.iter().take(1).filter(|_| self.has_upcc) {
            media[speech.line].attributes.push(UPCC, 0);
        }
        let mut sdp = Sdp { address: Some(self.address), media, ..Sdp::default() };
        if self.is_recorded {
            sdp.attributes.push("record", "on");
        }
        self.revise(sdp)
    }

    /// Gives an SDP of ours the next version.
    pub fn revise(&mut self, sdp: Sdp) -> Sdp {
        self.origin.1 += 1;
        Sdp { origin: self.origin, ..sdp }
    }

    /// Passes on an offer (7.3.2.1a).
    pub fn offer(&mut self, offer: &Sdp, plan: &Plan, qoe: Option<Qoe>) -> Sdp {
        let floor = |stream: &PlannedStream| {
            stream
                .floor
                .map(|line| FloorParams::read(&offer.media[line]).in_standard_spelling())
                .unwrap_or_default()
        };
        let mut sdp = self.describe(offer, plan, |stream| with_direction(offer, stream.line, false), floor);
        Qoe::write(qoe, &mut sdp);
        as_offer(Sdp { kilobits: offer.kilobits, ..sdp })
    }

    /// Answers an offer ourselves (7.2.1.1a, 7.3.2.1c). `floor` is the most that we allow.
    pub fn answer(&mut self, offer: &Sdp, plan: &Plan, floor: FloorParams, qoe: Option<Qoe>) -> Sdp {
        let mut sdp = self.describe(
            offer,
            plan,
            |stream| with_direction(offer, stream.line, true),
            |stream| {
                let offered =
                    stream.floor.map(|line| FloorParams::read(&offer.media[line])).unwrap_or_default();
                // A call asks only for the floor of its speech.
                if stream.floor == plan.floor() { floor } else { floor.with("tb_granted", None) }
                    .within(offered)
            },
        );
        Qoe::write(qoe, &mut sdp);
        sdp
    }

    /// Passes on an answer (7.3.2.1b). The plans are those of `Plan::answered`.
    pub fn pass_answer(&mut self, (offer, offered): (&Sdp, &Plan), (answer, accepted): (&Sdp, &Plan)) -> Sdp {
        let theirs = |own: &PlannedStream| accepted.0.iter().find(|other| other.slot == own.slot);
        let content = |own: &PlannedStream| {
            theirs(own).map(|other| with_direction(answer, other.line, false)).unwrap_or_default()
        };
        let params = |sdp: &Sdp, line: Option<usize>| {
            line.map(|line| FloorParams::read(&sdp.media[line])).unwrap_or_default()
        };
        let floor = |own: &PlannedStream| {
            let offered = params(offer, own.floor);
            params(answer, theirs(own).and_then(|other| other.floor)).within(offered).with_version_of(offered)
        };
        let mut sdp = self.describe(offer, offered, content, floor);
        Qoe::write(Qoe::read(answer), &mut sdp);
        sdp
    }
}

/// A line with its direction on it, wherever the SDP gave that.
fn with_direction(sdp: &Sdp, line: usize, reversed: bool) -> Media {
    let mut media = sdp.media[line].clone();
    let direction = sdp.direction_of(&media);
    media.attributes.set_direction(if reversed { direction.reversed() } else { direction });
    media
}

/// Labels the bound streams and lists them on their floor lines, unless there is only speech.
pub(super) fn bind(media: &mut [Media], model: &Sdp, plan: &Plan) {
    let bound: Vec<_> = plan.0.iter().filter(|stream| stream.floor.is_some()).collect();
    if matches!(&bound[..], [only] if only.line == plan.0[0].line && model.media[only.line].kind == "audio") {
        return;
    }
    let label = |stream: &PlannedStream| {
        model.media[stream.line]
            .attributes
            .get("label")
            .map_or_else(|| format!("s{}", stream.line), str::to_owned)
    };
    for stream in bound {
        media[stream.line].attributes.remove("label");
        media[stream.line].attributes.push("label", label(stream));
    }
    let given = |line: usize| {
        model.media[line].attributes.get("floorid").and_then(|value| value.split_ascii_whitespace().next())
    };
    let mut unused = (0_usize..)
        .map(|id| id.to_string())
        .filter(|id| (0..model.media.len()).all(|line| given(line) != Some(id)));
    for carrier in plan.0.iter().filter(|stream| plan.carries_floor(stream)) {
        let Some(line) = carrier.floor else { continue };
        let labels: Vec<_> =
            plan.0.iter().filter(|stream| stream.floor == carrier.floor).map(label).collect();
        let id = given(line).map(str::to_owned).or_else(|| unused.next()).unwrap_or_default();
        media[line].attributes.push("floorid", format_args!("{id} mstrm:{}", labels.join(" ")));
    }
}

/// 7.3.2a: an offer as a PoC 1 client understands it, with speech and its floor alone.
pub(crate) fn speech_only(offer: &mut Sdp) {
    let plan = Plan::of(offer);
    let speech = plan.0.first().filter(|stream| offer.media[stream.line].kind == "audio");
    let kept = [speech.map(|stream| stream.line), speech.and_then(|stream| stream.floor)];
    for (line, media) in offer.media.iter_mut().enumerate() {
        if !kept.contains(&Some(line)) {
            *media = media.rejected();
        } else if kept[1] == Some(line) {
            FloorParams::read(media).with("multimedia", None).write(media);
        }
        ["label", "floorid"].iter().for_each(|name| media.attributes.remove(name));
    }
    Qoe::write(None, offer);
}
