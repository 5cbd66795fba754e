//! The client's INVITE, its answer to one, and the SDP of both.

use anyhow::{Context, ensure};
use talkburst_media::srtp::Srtp;
use talkburst_poc::offer::{
    Crypto, FloorParams, Plan, PlannedStream, Qoe, RemoteSdp, add_codec, formats_answered, name_static_types,
    write_formats,
};
use talkburst_poc::{QoeProfile, tags, xml};
use talkburst_sip::sdp::{self, Media, Sdp};
use talkburst_sip::{Method, NameAddr, Part, Request, Uri, write_parts};

use super::Options;
use super::media::{CallMedia, FarEnd};
use super::presence::request;

const NO_SPEECH: &str = "the call has no speech with a floor, in a codec of ours";

fn speech_of(options: &Options, remote: &RemoteSdp) -> anyhow::Result<PlannedStream> {
    let speech = Plan::of(&remote.sdp).0.into_iter().next().context(NO_SPEECH)?;
    ensure!(speech.crypto.is_some() || !options.encrypts, "the call is not encrypted");
    Ok(speech)
}

/// Our key stays for as long as its suite does.
fn set_key(media: &mut CallMedia, crypto: Option<&Crypto>, speech: &mut Media) {
    let kept = media.srtp.take().filter(|own| crypto.is_some_and(|crypto| crypto.suite == own.suite()));
    media.srtp = kept.or_else(|| Some(Srtp::new(crypto?.suite, rand::fill)));
    Crypto::write(crypto.zip(media.srtp.as_ref()), speech);
}

fn connect(media: &mut CallMedia, remote: &RemoteSdp, stream: PlannedStream) -> anyhow::Result<()> {
    let address = |line: usize| remote.address(&remote.sdp.media[line]);
    let (rtp, floor) = (address(stream.line), address(stream.floor.context(NO_SPEECH)?));
    let key = stream.crypto.map(|crypto| crypto.key).unwrap_or_default();
    media.connect(FarEnd { rtp, floor, formats: stream.formats, key }).context(NO_SPEECH)
}

pub(super) fn take_answer(
    options: &Options,
    media: &mut CallMedia,
    answer: &RemoteSdp,
) -> anyhow::Result<()> {
    let stream = speech_of(options, answer)?;
    let formats = formats_answered(&answer.sdp.media[stream.line], &media.described);
    connect(media, answer, PlannedStream { formats, ..stream })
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
fn own_lines(media: &CallMedia, floor_params: FloorParams) -> anyhow::Result<(Sdp, Media, Media)> {
    let [rtp, control] = [media.sockets[0].local_addr()?, media.sockets[1].local_addr()?];
    let line = |kind: &str, port, protocol: &str, formats| Media {
        kind: kind.into(),
        port,
        protocol: protocol.into(),
        formats,
        ..Media::default()
    };
    let mut speech =
        Media { title: Some("speech".into()), ..line("audio", rtp.port(), "RTP/AVP", Vec::new()) };
    speech.attributes.push("rtcp", control.port());
    let mut floor = line("application", control.port(), "udp", vec!["TBCP".into()]);
    floor_params.write(&mut floor);
    Ok((Sdp { origin: (rtp.port().into(), 1), address: Some(rtp.ip()), ..Sdp::default() }, speech, floor))
}

pub(super) fn invite(
    options: &Options,
    contact: &NameAddr,
    media: &mut CallMedia,
    target: Option<Uri>,
    list: &[Uri],
    crisis: bool,
) -> anyhow::Result<Request> {
    let (mut offer, mut speech, floor) = own_lines(media, own_floor(options))?;
    options.codecs.iter().for_each(|codec| add_codec(&mut speech, *codec));
    name_static_types(&mut speech);
    set_key(media, options.encrypts.then(|| Crypto::offered(true)).as_ref(), &mut speech);
    media.described = speech.clone();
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
    let mut stream = speech_of(options, offer)?;
    let (speech_line, floor_line) = (stream.line, stream.floor.context(NO_SPEECH)?);
    stream.formats.retain(|format| options.codecs.contains(&format.codec));
    stream.crypto.take_if(|crypto| !crypto.is_mandatory && !options.encrypts);
    // Whoever is invited to lead is offered the highest priority, and takes it.
    let offered = FloorParams::read(&offer.sdp.media[floor_line]);
    let params = own_floor(options).with("tb_priority", offered.get("tb_priority")).within(offered);
    let (mut answer, mut speech, floor) = own_lines(media, params)?;
    write_formats(&mut speech, stream.formats.iter().take(1), &Media::default());
    name_static_types(&mut speech);
    set_key(media, stream.crypto.as_ref(), &mut speech);
    connect(media, offer, stream)?;
    media.described = speech.clone();
    answer.origin.1 = version;
    answer.media = offer.sdp.media.iter().map(Media::rejected).collect();
    (answer.media[speech_line], answer.media[floor_line]) = (speech, floor);
    Qoe::write(own_qoe(options), &mut answer);
    Ok(answer)
}
