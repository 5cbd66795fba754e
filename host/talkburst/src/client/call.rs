//! The client's INVITE, its answer to one, and the SDP of both.

use anyhow::Context;
use talkburst_media::codec::g711::{PCMA, PCMU};
use talkburst_poc::offer::{FloorParams, Plan, Qoe, RemoteSdp};
use talkburst_poc::{QoeProfile, tags, xml};
use talkburst_sip::sdp::{self, Media, Sdp};
use talkburst_sip::{Method, NameAddr, Part, Request, Uri, write_parts};

use super::Options;
use super::media::{CallMedia, FarEnd};
use super::presence::request;

/// The server's speech and floor lines, if it has G.711.
pub(super) fn far_end(remote: &RemoteSdp) -> Option<(FarEnd, usize, usize)> {
    let speech = Plan::of(&remote.sdp).0.into_iter().next()?;
    let (media, floor) = (&remote.sdp.media[speech.line], speech.floor?);
    let payload_type = media
        .formats
        .iter()
        .filter_map(|format| format.parse().ok())
        .find(|format| [PCMU, PCMA].contains(format))?;
    Some((
        FarEnd { rtp: remote.address(media), floor: remote.address(&remote.sdp.media[floor]), payload_type },
        speech.line,
        floor,
    ))
}

fn own_qoe(options: &Options) -> Option<Qoe> {
    options.wps.map(|_| QoeProfile::GovernmentUse).or(options.qoe).map(Qoe::of)
}

fn own_floor(options: &Options) -> FloorParams {
    FloorParams::default()
        .with("queuing", Some(1))
        .with("tb_priority", Some(if options.dispatcher { 3 } else { options.priority }))
}

/// Our speech and floor lines, and an SDP to put them in.
fn own_lines(
    media: &CallMedia,
    formats: &[u8],
    floor_params: FloorParams,
) -> anyhow::Result<(Sdp, Media, Media)> {
    let [rtp, control] = [media.sockets[0].local_addr()?, media.sockets[1].local_addr()?];
    let line = |kind: &str, port, protocol: &str, formats| Media {
        kind: kind.into(),
        port,
        protocol: protocol.into(),
        formats,
        ..Media::default()
    };
    let mut speech = Media {
        title: Some("speech".into()),
        ..line(
            "audio",
            rtp.port(),
            "RTP/AVP",
            formats.iter().map(|format| format.to_string().into()).collect(),
        )
    };
    formats.iter().for_each(|format| {
        speech
            .attributes
            .push("rtpmap", format_args!("{format} PCM{}/8000", if *format == PCMA { 'A' } else { 'U' }))
    });
    speech.attributes.push("rtcp", control.port());
    let mut floor = line("application", control.port(), "udp", vec!["TBCP".into()]);
    floor_params.write(&mut floor);
    Ok((Sdp { origin: (rtp.port().into(), 1), address: Some(rtp.ip()), ..Sdp::default() }, speech, floor))
}

pub(super) fn invite(
    options: &Options,
    contact: &NameAddr,
    media: &CallMedia,
    target: Option<Uri>,
    list: &[Uri],
    crisis: bool,
) -> anyhow::Result<Request> {
    let (mut offer, speech, floor) = own_lines(media, &[PCMU, PCMA], own_floor(options))?;
    offer.media = vec![speech, floor];
    Qoe::write(own_qoe(options), &mut offer);
    let target = target
        .map_or_else(|| format!("sip:conference@{}", options.user.domain()).parse(), Ok)
        .context("the user has no domain")?;
    let mut invite = request(options, Method::Invite, target)
        .with("Contact", contact)
        .with("Accept-Contact", tags::WANTS_TALKBURST);
    if crisis {
        invite.headers.push("Priority", tags::CRISIS);
    }
    if options.anonymous {
        invite.headers.push("Privacy", "id");
    }
    let mut parts = vec![Part::new(sdp::CONTENT_TYPE, offer.to_string())];
    if !list.is_empty() {
        let entries: String =
            list.iter().map(|uri| format!("<entry uri=\"{}\"/>", xml::escape(uri.as_str()))).collect();
        let document = format!(
            "<resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\"><list>{entries}</list></resource-lists>"
        );
        parts
            .push_mut(Part::new(tags::URI_LIST_TYPE, document))
            .headers
            .push("Content-Disposition", "recipient-list");
        invite.headers.push("Require", "recipient-list-invite");
    }
    invite.body = write_parts(&mut invite.headers, &parts);
    Ok(invite)
}

/// Takes speech and its floor, and rejects any other stream.
pub(super) fn answer(
    options: &Options,
    media: &mut CallMedia,
    offer: &RemoteSdp,
    version: u64,
) -> anyhow::Result<Sdp> {
    let (far, speech_line, floor_line) =
        far_end(offer).context("the call has no G.711 speech with a floor")?;
    // Whoever is invited to lead is offered the highest priority, and takes it.
    let offered = FloorParams::read(&offer.sdp.media[floor_line]);
    let params = own_floor(options).with("tb_priority", offered.get("tb_priority")).within(offered);
    let (mut answer, speech, floor) = own_lines(media, &[far.payload_type], params)?;
    answer.origin.1 = version;
    answer.media = offer.sdp.media.iter().map(Media::rejected).collect();
    (answer.media[speech_line], answer.media[floor_line]) = (speech, floor);
    Qoe::write(own_qoe(options), &mut answer);
    media.connect(far);
    Ok(answer)
}
