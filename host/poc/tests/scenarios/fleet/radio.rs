//! A radio behind NAT, with real transactions and a password. It does what a PoC client should, and no more.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use talkburst_media::floor::tbcp::Tbcp;
use talkburst_media::rtp::Header;
use talkburst_sip::sdp::{self, Sdp};
use talkburst_sip::{
    CallEvent, CallId, Capabilities, Endpoint, Event, Flow, Headers, Listener, Method, Part, Refresher,
    Request, RequestId, Response, Transport, write_parts,
};

use crate::world::{AUTOMATIC, FACTORY, MANUAL, SERVER, Shown, TALKBURST, address};

/// Its ports are numbered from its SIP port, which is 0.
pub const PORTS: u16 = 64;
const KEEP_ALIVE: Duration = Duration::from_secs(15);

#[derive(Clone)]
pub struct Model {
    pub user: String,
    pub number: u8,
    pub has_instance: bool,
    pub is_automatic: bool,
    pub pre_establishes: bool,
}

#[derive(Default)]
pub struct Line {
    /// Its speech port. The floor has the next.
    port: u16,
    far: Option<[SocketAddr; 2]>,
    pub is_standing: bool,
    pub is_up: bool,
    /// The user part of the session's identity.
    pub session: Option<String>,
    /// Who the display says is talking.
    pub talker: Option<String>,
    pub heard: Vec<u16>,
    pub is_in_crisis: bool,
    /// Its user has raised a crisis, and has had no word of it.
    pub is_waiting_for_help: bool,
    /// The packets that are still to be said, once the floor is granted.
    speech: Option<std::ops::Range<u16>>,
    is_granted: bool,
    ringing: Option<(Option<RequestId>, Instant)>,
    keep_alive: Option<Instant>,
}

pub struct Radio {
    pub model: Model,
    /// Where its NAT has put its port 0.
    pub public: SocketAddr,
    pub is_on: bool,
    pub is_online: bool,
    /// How long it takes to answer, if it does: by itself, and by its user.
    pub delays: [Option<Duration>; 2],
    pub lines: BTreeMap<CallId, Line>,
    /// When it was last rung or sent Connect.
    pub reached: Option<Instant>,
    /// How often it has been told that a crisis has an entity, and that one has none.
    pub crisis_news: [usize; 2],
    sip: Endpoint,
    boot: String,
    sequence: u32,
    registering: Option<(RequestId, Method)>,
    next_port: u16,
    packets: Vec<(u16, SocketAddr, Vec<u8>)>,
    now: Instant,
}

impl Radio {
    /// `own_port` is the one that it believes it has.
    pub fn boot(model: Model, own_port: u16, public: SocketAddr, seed: [u8; 32], now: Instant) -> Self {
        let methods =
            vec![Method::Invite, Method::Ack, Method::Bye, Method::Cancel, Method::Update, Method::Options];
        let capabilities = Capabilities {
            product: "radio".into(),
            methods,
            options: vec!["timer"],
            advertised: "timer",
            session_seconds: 1800,
        };
        let own = SocketAddr::new(IpAddr::from([127, 0, 1, model.number]), own_port);
        let mut sip = Endpoint::new(
            capabilities,
            vec![Listener { transport: Transport::Udp, address: own }],
            seed,
            now,
        );
        sip.log_in(&model.user, "secret");
        sip.limit_silence(Some(Duration::from_secs(60)));
        let mut radio = Self {
            model,
            public,
            is_on: true,
            is_online: false,
            delays: [Some(Duration::ZERO); 2],
            lines: BTreeMap::new(),
            reached: None,
            crisis_news: [0; 2],
            boot: sip.token(),
            sip,
            sequence: 0,
            registering: None,
            next_port: 0,
            packets: Vec::new(),
            now,
        };
        radio.register();
        radio
    }

    fn server(&self) -> Flow {
        Flow::new(self.sip.listeners()[0], SERVER.parse().unwrap())
    }

    fn contact(&self) -> String {
        format!("<{}>;+g.poc.talkburst", self.sip.own_uri(&self.model.user, None))
    }

    fn request(&self, method: Method, uri: &str) -> Request {
        Request::new(method, uri.parse().unwrap())
            .with("From", format_args!("<{}>", address(&self.model.user)))
    }

    fn register(&mut self) {
        self.sequence += 10;
        let instance = format!(";+sip.instance=\"<urn:uuid:{}>\"", self.model.number);
        let register = self
            .request(Method::Register, "sip:poc.example")
            .with("To", format_args!("<{}>", address(&self.model.user)))
            .with("Call-ID", &self.boot)
            .with("CSeq", format_args!("{} REGISTER", self.sequence))
            .with("Contact", self.contact() + if self.model.has_instance { &instance } else { "" });
        (self.registering, self.is_online) =
            (Some((self.sip.request(register, self.server()), Method::Register)), false);
    }

    fn on_response(&mut self, id: RequestId, response: &Response) {
        match self.registering.take_if(|(sent, _)| *sent == id) {
            None => {}
            Some(_) if !response.is_success() => self.register(),
            Some((_, Method::Register)) => {
                let settings = if self.model.is_automatic { AUTOMATIC } else { MANUAL };
                let publish = self
                    .request(Method::Publish, address(&self.model.user).as_str())
                    .with("Event", "poc-settings")
                    .with_body(
                        "application/poc-settings+xml",
                        format!("<poc-settings><entity>{settings}</entity></poc-settings>"),
                    );
                self.registering = Some((self.sip.request(publish, self.server()), Method::Publish));
            }
            Some(_) => {
                self.is_online = true;
                if self.model.pre_establishes && self.lines.values().all(|line| !line.is_standing) {
                    self.dial(FACTORY, None, false).is_standing = true;
                }
            }
        }
    }

    /// Its NAT has given it a new address, which it notices.
    pub fn move_to(&mut self, public: SocketAddr) {
        self.public = public;
        self.lines.values_mut().for_each(|line| line.keep_alive = None);
        self.register();
    }

    fn new_line(&mut self) -> Line {
        let is_free = |port: &u16| self.lines.values().all(|line| line.port != *port);
        let mut ports = (0..PORTS).map(|step| 2 + (self.next_port + step * 2) % (PORTS - 2));
        self.next_port = ports.find(is_free).unwrap();
        Line { port: self.next_port, ..Line::default() }
    }

    fn sdp(&self, port: u16) -> String {
        let own = self.sip.listeners()[0].address;
        let (host, speech) = (own.ip(), own.port() + port);
        let lines = format!("m=audio {speech} RTP/AVP 0\r\nm=application {} udp TBCP\r\n", speech + 1);
        format!("v=0\r\no=- 1 1 IN IP4 {host}\r\ns=-\r\nc=IN IP4 {host}\r\nt=0 0\r\n{lines}")
    }

    /// Calls a group, or one `person` by way of the conference factory.
    pub fn dial(&mut self, uri: &str, person: Option<&str>, is_crisis: bool) -> &mut Line {
        let line = Line { is_waiting_for_help: is_crisis, ..self.new_line() };
        let mut invite = self
            .request(Method::Invite, uri)
            .with("Contact", self.contact())
            .with("Accept-Contact", TALKBURST);
        if is_crisis {
            invite.headers.push("Priority", "crisisevent");
        }
        let mut parts = vec![Part::new(sdp::CONTENT_TYPE, self.sdp(line.port))];
        if let Some(person) = person {
            let list =
                format!("<resource-lists><list><entry uri=\"{}\"/></list></resource-lists>", address(person));
            parts
                .push_mut(Part::new("application/resource-lists+xml", list))
                .headers
                .push("Content-Disposition", "recipient-list");
        }
        invite.body = write_parts(&mut invite.headers, &parts);
        let call = self.sip.invite(invite, self.server());
        self.lines.entry(call).or_insert(line)
    }

    pub fn raise_crisis(&mut self, call: CallId) {
        let update = self.request(Method::Update, FACTORY).with("Priority", "crisisevent");
        if let Some(line) = self
            .lines
            .get_mut(&call)
            .filter(|line| line.session.is_some() && line.is_up && !line.is_in_crisis)
        {
            line.is_waiting_for_help = self.sip.modify(call, update).is_some();
        }
    }

    pub fn press(&mut self, call: CallId, packets: u16) {
        let Some(line) = self.lines.get_mut(&call) else { return };
        line.say(packets);
        self.signal(call, &Tbcp::Request { priority: None, time: None });
    }

    pub fn hang_up(&mut self, call: CallId) {
        self.lines.remove(&call);
        self.sip.hang_up(call, Headers::default());
    }

    fn signal(&mut self, call: CallId, message: &Tbcp) {
        if let Some(Line { port, far: Some(far), .. }) = self.lines.get(&call) {
            self.packets.push((port + 1, far[1], message.encode(self.model.number.into())));
        }
    }

    pub fn receive(&mut self, port: u16, from: SocketAddr, packet: &[u8]) {
        if port == 0 {
            return self.sip.receive(packet, self.server(), &mut |_, _| Ok(())).unwrap();
        }
        let is_its = |line: &Line| line.port == port & !1 && line.far.is_some_and(|far| far.contains(&from));
        let Some((&call, line)) = self.lines.iter_mut().find(|(_, line)| is_its(line)) else { return };
        let Some((_, message)) = Tbcp::decode(packet) else {
            return line.heard.extend(Header::read(packet).map(|(header, _)| header.sequence));
        };
        match &message {
            Tbcp::Granted { .. } => {
                (line.talker, line.is_granted) = (Some(address(&self.model.user).to_string()), true)
            }
            Tbcp::Taken { uri, .. } => (line.talker, line.is_granted) = (Some(uri.clone()), false),
            Tbcp::Idle => (line.talker, line.is_granted) = (None, false),
            Tbcp::Connect(connect) => {
                line.session = connect
                    .session
                    .as_deref()
                    .and_then(|uri| Some(uri.parse::<talkburst_sip::Uri>().ok()?.user()?.into()));
                (line.is_in_crisis, self.reached) = (false, Some(self.now));
            }
            // It is a repeat for the call before the one that rings.
            Tbcp::Disconnect if line.ringing.is_some() => {}
            Tbcp::Disconnect => (line.session, line.talker, line.is_waiting_for_help) = (None, None, false),
            _ => line.speech = None,
        }
        if matches!(message, Tbcp::Connect(_) | Tbcp::Disconnect) {
            self.signal(call, &Tbcp::Ack { of: message.subtype(), reason: 0 });
        }
    }

    fn ring(&mut self, call: CallId, re_invite: Option<RequestId>, invite: &Request) {
        let is_automatic = invite.headers.is("Answer-Mode", "Auto");
        assert!(self.model.is_automatic || !is_automatic, "a manual radio is told to answer by itself");
        let line = self.lines.get_mut(&call).unwrap();
        line.connect(invite);
        line.is_in_crisis = invite.headers.is("Priority", "crisisevent");
        line.ringing = self.delays[usize::from(!is_automatic)].map(|delay| (re_invite, self.now + delay));
        self.reached = Some(self.now);
        match re_invite {
            Some(id) => self.sip.respond(id, Response::new(180)),
            None if !is_automatic => self.sip.progress(call, Response::new(180)),
            None => {}
        }
    }

    fn on_event(&mut self, call: CallId, event: CallEvent) {
        if matches!(event, CallEvent::Invited(_)) {
            let line = self.new_line();
            self.lines.insert(call, line);
        }
        let Some(line) = self.lines.get_mut(&call) else { return };
        match event {
            CallEvent::Invited(invite) => self.ring(call, None, &invite),
            CallEvent::Offer(id, request) | CallEvent::Refresh(id, request)
                if request.headers.has("Answer-Mode") =>
            {
                self.ring(call, Some(id), &request)
            }
            CallEvent::Offer(id, request) | CallEvent::Refresh(id, request) => {
                if request.headers.has("Priority") {
                    line.is_in_crisis = request.headers.is("Priority", "crisisevent");
                    let has_word = line.is_in_crisis || request.headers.has("Warning");
                    if has_word && std::mem::take(&mut line.is_waiting_for_help) {
                        self.crisis_news[usize::from(!line.is_in_crisis)] += 1;
                    }
                }
                self.sip.respond(id, Response::new(200));
            }
            CallEvent::Answered(answer) => {
                line.connect(&answer);
                line.is_up = true;
                line.session.take_if(|_| line.is_standing);
            }
            CallEvent::Response(_, response) => line.is_waiting_for_help &= response.status < 300,
            CallEvent::Failed(_) | CallEvent::Ended(_) => {
                self.crisis_news[1] += usize::from(line.is_waiting_for_help);
                self.lines.remove(&call);
            }
            _ => {}
        }
    }

    /// Does one packet time's work, and returns what it has sent, each from one of its ports.
    pub fn tick(&mut self, now: Instant) -> Vec<(u16, SocketAddr, Vec<u8>)> {
        self.now = now;
        self.sip.advance(now);
        while let Some(event) = self.sip.poll_event() {
            match event {
                Event::Response(id, response) => self.on_response(id, &response),
                Event::Call(call, event) => self.on_event(call, event),
                Event::Request(..) => panic!("{event:?}"),
            }
        }
        for call in self.lines.keys().copied().collect::<Vec<_>>() {
            self.run_line(call);
        }
        let messages = std::iter::from_fn(|| self.sip.poll_transmit())
            .map(|sent| (0, sent.flow.remote, sent.bytes.to_vec()));
        messages.chain(self.packets.drain(..)).collect()
    }

    fn run_line(&mut self, call: CallId) {
        let (now, line) = (self.now, self.lines.get_mut(&call).unwrap());
        if let Some((re_invite, _)) = line.ringing.take_if(|(_, due)| *due <= now) {
            line.is_up = true;
            let port = line.port;
            let answer = Response::new(200)
                .with("Contact", self.contact())
                .with_body(sdp::CONTENT_TYPE, self.sdp(port));
            return match re_invite {
                Some(id) => self.sip.respond(id, answer),
                None => self.sip.accept(call, answer, Refresher::Callee),
            };
        }
        let Some(far) = line.far.filter(|_| line.is_up) else { return };
        let header = |sequence| Header {
            marker: false,
            payload_type: 0,
            sequence,
            timestamp: 0,
            ssrc: self.model.number.into(),
        };
        if line.keep_alive.is_none_or(|due| due <= now) {
            line.keep_alive = Some(now + KEEP_ALIVE);
            self.packets
                .extend([0, 1].map(|odd| (line.port + odd, far[usize::from(odd)], header(0).write(&[]))));
        }
        match line.speech.as_mut().filter(|_| line.is_granted).map(Iterator::next) {
            Some(Some(sequence)) => self.packets.push((line.port, far[0], header(sequence).write(b"speech"))),
            Some(None) => {
                line.speech = None;
                self.signal(call, &Tbcp::Release { last: None });
            }
            None => {}
        }
    }
}

impl Line {
    pub fn say(&mut self, packets: u16) {
        self.speech = Some(0..packets);
    }

    fn connect(&mut self, message: &impl Shown) {
        let Sdp { media, .. } = message.session();
        self.far = Some([0, 1].map(|line| SocketAddr::from(([127, 0, 0, 1], media[line].port))));
        self.session =
            message.parts().0.address("Contact").and_then(|contact| contact.uri.user().map(String::from));
    }
}
