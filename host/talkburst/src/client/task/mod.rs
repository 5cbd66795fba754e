//! The client's one task: SIP, one call at a time, and the recording.

mod messaging;

use std::fs::File;
use std::io::BufWriter;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use talkburst_poc::offer::RemoteSdp;
use talkburst_poc::{Address, tags};
use talkburst_sip::sdp::{self, Sdp};
use talkburst_sip::{
    CallEvent, CallId, Capabilities, Endpoint, Event as SipEvent, Flow, Headers, Listener, Method, NameAddr,
    Refresher, Request, RequestId, Response,
};
use tokio::sync::mpsc;

use super::instance::Instance;
use super::media::CallMedia;
use super::presence::{Presence, refusal, warnings};
use super::stream::Stream;
use super::{Command, Event, Options, audio, call};
use crate::config::Certificates;
use crate::media::audio_file::wav_spec;
use crate::transport::{ConnectionLimits, Inbound, PeerName, Transports};

/// How long quitting waits for the server's answers.
const CLOSING_TIME: Duration = Duration::from_secs(1);

/// A call that the server has forgotten, as by a restart, must not keep the client busy.
const SILENCE_LIMIT: Duration = Duration::from_secs(60);

struct Call {
    id: CallId,
    media: CallMedia,
    /// An INVITE that waits for the user.
    ringing: Option<Arc<Request>>,
    /// The group that has invited us.
    group: Option<Address>,
    /// That of our last SDP.
    version: u64,
    /// Our offer of an MSRP stream.
    stream_offer: Option<RequestId>,
}

pub(super) struct Task {
    options: Options,
    transports: Transports,
    sip: Endpoint,
    server: Flow,
    contact: NameAddr,
    stream: Stream,
    /// The call has ended, and that is told once its last messages have come.
    is_ending: bool,
    /// Our MESSAGE requests that are under way.
    messages: Vec<RequestId>,
    presence: Presence,
    call: Option<Call>,
    recording: Option<hound::WavWriter<BufWriter<File>>>,
    events: mpsc::Sender<Event>,
}

impl Task {
    pub fn new(options: Options, events: mpsc::Sender<Event>) -> anyhow::Result<Self> {
        // Connecting a UDP socket sends nothing, and shows which of our addresses faces the server.
        let any: SocketAddr = if options.server.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }.parse()?;
        let probe = UdpSocket::bind(any)
            .and_then(|probe| probe.connect(options.server).and_then(|()| probe.local_addr()));
        let own = probe.with_context(|| format!("there is no route to {}", options.server))?.ip();
        let wanted = Listener { transport: options.transport, address: SocketAddr::new(own, 0) };
        let tls = Certificates::load(&crate::config::Tls {
            authorities: options.authorities.clone(),
            ..Default::default()
        })?;
        let stream = Stream::new(own, tls.clone());
        if let Some(folder) = &options.save {
            std::fs::create_dir_all(folder)
                .with_context(|| format!("cannot save to {}", folder.display()))?;
        }
        let mut transports = Transports::bind(
            &[(wanted, own)],
            ConnectionLimits::new(&crate::config::Limits::default(), Vec::new()),
            tls,
        )?;
        transports.peer_name =
            PeerName { name: options.server_name.clone(), addresses: vec![options.server.ip()] };
        let capabilities = Capabilities {
            product: format!("PoC-client/OMA2.0 talkburst/{}", env!("CARGO_PKG_VERSION")),
            methods: vec![
                Method::Invite,
                Method::Ack,
                Method::Bye,
                Method::Cancel,
                Method::Update,
                Method::Options,
                Method::Message,
            ],
            options: vec!["timer", "answermode", "resource-priority", "replaces"],
            advertised: "timer, replaces",
            session_seconds: 1800,
        };
        let mut sip =
            Endpoint::new(capabilities, transports.listeners().to_vec(), rand::random(), Instant::now());
        sip.limit_silence(Some(SILENCE_LIMIT));
        if let Some(password) = &options.password {
            sip.log_in(&talkburst_sip::unescape(options.user.user()), password);
        }
        let mut contact = NameAddr::new(None, sip.own_uri(options.user.user(), None))
            .with_param(tags::TALKBURST)
            .with_param(tags::DISCRETE_MEDIA)
            .with_param(tags::GROUP_ADVERTISEMENT);
        if options.dispatcher {
            contact = contact.with_param(tags::DISPATCHER);
        }
        let instance = Instance::take(&options);
        contact = contact.with_param(&format!("+sip.instance=\"<{}>\"", instance.urn));
        let create = |path| {
            hound::WavWriter::create(path, wav_spec(audio::RATE))
                .with_context(|| format!("cannot record to {}", std::path::Path::display(path)))
        };
        Ok(Self {
            server: Flow::new(transports.listeners()[0], options.server),
            presence: Presence::new(contact.clone(), instance, sip.token()),
            recording: options.record.as_deref().map(create).transpose()?,
            call: None,
            stream,
            is_ending: false,
            messages: Vec::new(),
            options,
            transports,
            sip,
            contact,
            events,
        })
    }

    pub async fn run(mut self, mut commands: mpsc::UnboundedReceiver<Command>) -> anyhow::Result<()> {
        let mut quits_at = None;
        while quits_at.is_none_or(|end| Instant::now() < end && !self.presence.is_settled()) {
            let media = self.call.as_ref().map(|call| &call.media).filter(|media| media.is_connected());
            let deadlines = [
                self.sip.next_timeout(),
                self.presence.next_timeout(),
                media.and_then(CallMedia::next_timeout),
                quits_at,
            ];
            let deadline = deadlines.into_iter().flatten().min();
            let (mut inbound, mut command) = (None, None);
            tokio::select! {
                received = self.transports.receive() => inbound = Some(received),
                given = commands.recv(), if quits_at.is_none() => command = Some(given),
                () = readable(media) => {}
                Some((_, notice)) = self.stream.notices.recv() => {
                    self.stream.on_notice(&self.options, notice).into_iter().for_each(|event| self.tell(event));
                }
                () = tokio::time::sleep_until(deadline.unwrap_or_else(Instant::now).into()), if deadline.is_some() => {}
            }
            let now = Instant::now();
            self.sip.advance(now);
            self.run_media(now)?;
            match inbound {
                // Only our server may call us.
                Some(Inbound::Message(bytes, source)) => {
                    let is_server = source.remote.ip() == self.server.remote.ip();
                    let _ = self.sip.receive(&bytes, source, &mut |_, _| {
                        if is_server { Ok(()) } else { Err(Response::new(403)) }
                    });
                }
                Some(Inbound::Unreachable(transport, remote)) => self.sip.transport_failed(transport, remote),
                Some(Inbound::Closed(transport, remote)) => {
                    self.sip.connection_closed(transport, remote);
                    self.presence.check_soon();
                    self.doubt_call();
                }
                None => {}
            }
            match command {
                Some(Some(command)) => self
                    .run_command(command)
                    .unwrap_or_else(|error| self.tell(Event::Failed(format!("{error:#}")))),
                Some(None) => {
                    self.end_call()?;
                    self.presence.withdraw(&mut self.sip, &self.options, self.server);
                    quits_at = Some(now + CLOSING_TIME);
                }
                None => {}
            }
            self.presence.on_timeout(&mut self.sip, &self.options, self.server, now);
            self.run_sip()?;
            while std::mem::take(&mut self.is_ending) {
                self.stream
                    .linger(&self.options)
                    .await
                    .into_iter()
                    .chain([Event::Ended])
                    .for_each(|event| self.tell(event));
                self.run_sip()?;
            }
        }
        self.transports.close().await;
        Ok(self.recording.map(hound::WavWriter::finalize).transpose().map(drop)?)
    }

    /// Asks the server whether it still has our call, which also tells it where we now are.
    fn doubt_call(&mut self) {
        if let Some(call) = &self.call {
            self.sip.doubt(call.id, SILENCE_LIMIT / 2);
        }
    }

    fn tell(&self, event: Event) {
        let _ = self.events.try_send(event);
    }

    fn run_media(&mut self, now: Instant) -> anyhow::Result<()> {
        let Some(call) = self.call.as_mut().filter(|call| call.media.is_connected()) else { return Ok(()) };
        call.media.receive();
        call.media.on_timeout(now);
        for event in std::mem::take(&mut call.media.events) {
            if let (Event::Heard { samples, .. }, Some(recording)) = (&event, &mut self.recording) {
                // Flushing completes the header, so the file plays even if we are killed.
                samples
                    .iter()
                    .try_for_each(|sample| recording.write_sample(*sample))
                    .and_then(|()| recording.flush())
                    .context("cannot record")?;
            }
            self.tell(event);
        }
        Ok(())
    }

    fn run_sip(&mut self) -> anyhow::Result<()> {
        while !self.is_ending
            && let Some(event) = self.sip.poll_event()
        {
            match event {
                SipEvent::Response(id, response) if self.messages.contains(&id) => {
                    self.on_message_response(id, &response)
                }
                SipEvent::Response(id, response) => {
                    if let Some(news) =
                        self.presence.on_response(&mut self.sip, &self.options, self.server, id, &response)?
                    {
                        if news == Event::Online {
                            self.doubt_call();
                        }
                        self.tell(news);
                    }
                }
                SipEvent::Request(id, request) => self.on_request(id, &request, false),
                SipEvent::Call(id, event) => self
                    .on_call_event(id, event)
                    .unwrap_or_else(|error| self.tell(Event::Failed(format!("{error:#}")))),
            }
        }
        while let Some(transmit) = self.sip.poll_transmit() {
            self.transports.send(transmit);
        }
        Ok(())
    }

    fn open_media(&self) -> anyhow::Result<CallMedia> {
        Ok(CallMedia::open(self.server.local.address.ip(), self.options.priority)?)
    }

    fn remote_sdp(&self, body: Option<bytes::Bytes>) -> anyhow::Result<RemoteSdp> {
        Ok(RemoteSdp {
            sdp: Sdp::parse(&body.context("the server sent no SDP")?)?,
            from: self.server.remote.ip(),
        })
    }

    fn run_command(&mut self, command: Command) -> anyhow::Result<()> {
        if let Command::Send(to, content) = command {
            return self.send(to, content);
        }
        let Some(call) = &mut self.call else {
            let Command::Call { target, list, crisis } = command else { bail!("there is no call") };
            self.options.calls_first = false;
            let mut media = self.open_media()?;
            let invite = call::invite(&self.options, &self.contact, &mut media, target, &list, crisis)?;
            self.call = Some(Call {
                id: self.sip.invite(invite, self.server),
                media,
                ringing: None,
                group: None,
                version: 1,
                stream_offer: None,
            });
            return Ok(());
        };
        match command {
            // The group's invitation has come first.
            Command::Call { target: Some(target), crisis, .. }
                if call.group.is_some() && call.group == Address::of(&target) =>
            {
                if call.ringing.is_some() {
                    self.answer()?
                } else {
                    self.tell(Event::Connected)
                }
                if crisis {
                    return self.run_command(Command::Crisis(true));
                }
            }
            Command::Call { .. } | Command::Send(..) => bail!("a call is already up"),
            Command::Answer => return self.answer(),
            Command::HangUp => return self.end_call(),
            Command::Talk(speech) => call.media.talk(speech),
            Command::Release => call.media.release(),
            Command::Crisis(active) => {
                let update = Request::new(Method::Update, self.options.user.uri())
                    .with("Priority", if active { tags::CRISIS } else { "normal" });
                self.sip.modify(call.id, update).context("the call is not up yet")?;
            }
        }
        Ok(())
    }

    fn answer_to(&mut self, request: &Request) -> anyhow::Result<Response> {
        let offer = self.remote_sdp(request.sdp())?;
        let call = self.call.as_mut().context("there is no call")?;
        call.version += 1;
        let mut answer = call::answer(&self.options, &mut call.media, &offer, call.version)?;
        self.stream.answer(&self.options, &offer, &mut answer);
        Ok(Response::new(200).with("Contact", &self.contact).with_body(sdp::CONTENT_TYPE, answer.to_string()))
    }

    fn answer(&mut self) -> anyhow::Result<()> {
        let (id, invite) = self
            .call
            .as_mut()
            .and_then(|call| Some((call.id, call.ringing.take()?)))
            .context("no call is ringing")?;
        let mut response = self.answer_to(&invite).inspect_err(|_| {
            self.call = None;
            self.sip.reject(id, Response::new(488));
        })?;
        if self.options.anonymous {
            response.headers.push("Privacy", "id");
        }
        self.sip.accept(id, response, Refresher::Callee);
        self.tell(Event::Connected);
        Ok(())
    }

    fn end_call(&mut self) -> anyhow::Result<()> {
        let Some(call) = &mut self.call else { return Ok(()) };
        let mut headers = Headers::default();
        self.options
            .wps
            .iter()
            .for_each(|level| headers.push("Resource-Priority", format_args!("wps.{level}")));
        self.sip.reject(call.id, Response::new(603));
        self.sip.hang_up(call.id, headers);
        call.media.receive();
        call.media.finish_hearing();
        self.run_media(Instant::now())?;
        (self.call, self.is_ending) = (None, true);
        Ok(())
    }

    fn on_invited(&mut self, id: CallId, invite: Arc<Request>) -> anyhow::Result<()> {
        match self.sip.replaced_by(&invite) {
            Ok(Some(old)) => return self.replace_call(old, id, invite),
            Ok(None) => {}
            Err(status) => {
                self.sip.reject(id, Response::new(status));
                return Ok(());
            }
        }
        if self.call.is_some() || self.options.calls_first {
            self.sip.reject(id, Response::new(486));
            return Ok(());
        }
        let media = self.open_media().inspect_err(|_| self.sip.reject(id, Response::new(500)))?;
        // The server has weighed the user's setting against the operator's policy.
        let automatic =
            ["Answer-Mode", "Priv-Answer-Mode"].iter().any(|name| invite.headers.is(name, "Auto"));
        let caller = invite.headers.address("From").map(|from| from.uri.to_string()).unwrap_or_default();
        self.tell(Event::Incoming { caller, automatic });
        self.note_priority(&invite);
        let group = invite
            .headers
            .address("P-Asserted-Identity")
            .filter(|asserted| asserted.uri.params().has("session"));
        self.call = Some(Call {
            id,
            media,
            group: group.and_then(|group| Address::of(&group.uri)),
            ringing: Some(invite),
            version: 0,
            stream_offer: None,
        });
        if automatic {
            return self.answer();
        }
        self.sip.progress(id, Response::new(180).with("Contact", &self.contact));
        Ok(())
    }

    /// The session has moved to another node, or its server has restarted. For the user the call goes on.
    fn replace_call(&mut self, old: CallId, id: CallId, invite: Arc<Request>) -> anyhow::Result<()> {
        let mut media = self.open_media().inspect_err(|_| self.sip.reject(id, Response::new(500)))?;
        self.call.iter_mut().for_each(|call| call.media.finish_hearing());
        self.run_media(Instant::now())?;
        self.call.iter_mut().for_each(|call| std::mem::swap(&mut call.media, &mut media));
        if self.stream.close() {
            self.tell(Event::Failed("a message was lost with the server".into()));
        }
        let mut response =
            self.answer_to(&invite).inspect_err(|_| self.sip.reject(id, Response::new(488)))?;
        if self.options.anonymous {
            response.headers.push("Privacy", "id");
        }
        self.sip.accept(id, response, Refresher::Callee);
        self.sip.hang_up(old, Headers::default());
        if let Some(call) = &mut self.call {
            (call.id, call.stream_offer) = (id, None);
            media.unsaid().into_iter().for_each(|speech| call.media.talk(speech));
        }
        self.tell(Event::CalledBack);
        Ok(())
    }

    fn note_priority(&self, request: &Request) {
        if request.headers.is("Priority", "normal") && request.headers.has("Warning") {
            self.tell(Event::Failed(format!("the crisis has reached nobody:{}", warnings(&request.headers))));
        } else if request.headers.is("Priority", tags::CRISIS)
            || (request.headers.is("Priority", "normal") && self.call.is_some())
        {
            self.tell(Event::Crisis(request.headers.is("Priority", tags::CRISIS)));
        }
    }

    fn on_call_event(&mut self, id: CallId, event: CallEvent) -> anyhow::Result<()> {
        let is_first_answer = matches!(event, CallEvent::Answered(_));
        match event {
            CallEvent::Invited(invite) => self.on_invited(id, invite)?,
            CallEvent::Progress(progress) if progress.status == 180 => self.tell(Event::Ringing),
            CallEvent::Answered(answer) | CallEvent::AnswerChanged(answer) => {
                let taken = self.remote_sdp(answer.sdp()).and_then(|remote| {
                    call::take_answer(
                        &self.options,
                        &mut self.call.as_mut().context("there is no call")?.media,
                        &remote,
                    )
                });
                if let Err(error) = taken {
                    self.tell(Event::Failed(error.to_string()));
                    return self.end_call();
                }
                if is_first_answer {
                    self.tell(Event::Connected);
                }
            }
            CallEvent::Failed(failure) => {
                self.call = None;
                bail!("the call failed: {}", refusal(&failure));
            }
            CallEvent::Offer(request_id, request) => {
                self.note_priority(&request);
                let response = self.answer_to(&request).unwrap_or_else(|_| Response::new(488));
                self.sip.respond(request_id, response);
            }
            CallEvent::Refresh(request_id, request) => {
                self.note_priority(&request);
                self.sip.respond(request_id, Response::new(200));
            }
            CallEvent::Request(request_id, request) => self.on_request(request_id, &request, true),
            CallEvent::Response(sent, response)
                if !response.is_provisional()
                    && self
                        .call
                        .as_mut()
                        .is_some_and(|call| call.stream_offer.take_if(|own| *own == sent).is_some()) =>
            {
                self.on_stream_answered(&response)?
            }
            CallEvent::Response(_, response) if response.status >= 300 => {
                bail!("the request failed: {}", refusal(&response))
            }
            CallEvent::Ended(_) => self.end_call()?,
            CallEvent::Progress(_) | CallEvent::Response(..) | CallEvent::Sign(_) => {}
        }
        Ok(())
    }
}

async fn readable(media: Option<&CallMedia>) {
    let Some(CallMedia { sockets: [speech, floor], .. }) = media else { return std::future::pending().await };
    tokio::select! {
        _ = speech.readable() => {}
        _ = floor.readable() => {}
    }
}
