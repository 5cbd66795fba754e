//! A scripted SIP peer. It sends only what a test tells it to.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;

use talkburst_sip::{Headers, Message, Method, Part, Request, Response, Transport, write_parts};

use super::{Call, Network, address};

pub const TALKBURST: &str = "*;+g.poc.talkburst;require;explicit";
pub const AUTOMATIC: &str = "<am-settings><answer-mode>automatic</answer-mode></am-settings>";
pub const MANUAL: &str = "<am-settings><answer-mode>manual</answer-mode></am-settings>";
pub const BARRED: &str = "<isb-settings><incoming-session-barring active=\"true\"/></isb-settings>";
pub const INSTANCE: &str = ";+sip.instance=\"<urn:uuid:1>\"";
/// `$0`, `$1` and so on stand for the peer's media ports.
pub const SPEECH: &str = "m=audio $0 RTP/AVP 0\nm=application $2 udp TBCP\n";
pub const VIDEO: &str = "m=audio $0 RTP/AVP 0\ni=speech\na=label:1\nm=video $4 RTP/AVP 99\na=rtpmap:99 H264/90000\na=label:2\n\
    m=application $2 udp TBCP\na=fmtp:TBCP multimedia=1\na=floorid:0 mstrm:1 2\n";

#[derive(Clone)]
pub struct Peer {
    pub network: Rc<RefCell<Network>>,
    pub address: String,
    pub socket: SocketAddr,
    pub transport: Transport,
    /// The Call-ID of its REGISTERs, which lasts until it restarts (RFC 3261 10.2).
    pub boot: u16,
}

/// A request or response that a test may still change.
pub struct Draft<M> {
    peer: Peer,
    pub message: M,
    pub media: Option<String>,
    parts: Vec<Part>,
}

macro_rules! drafts {
    ($($message:ty),*) => {$(
        impl Draft<$message> {
            /// Sets a header, in place of any that the draft has.
            pub fn set(mut self, name: &str, value: &str) -> Self {
                self.message.headers.set(name, value);
                self
            }

            pub fn add(mut self, name: &str, value: &str) -> Self {
                self.message.headers.push(name, value);
                self
            }

            pub fn without(mut self, name: &str) -> Self {
                self.message.headers.remove(name);
                self
            }

            /// Adds parameters to the Contact.
            pub fn tags(self, tags: &str) -> Self {
                let contact = format!("{}{tags}", self.message.headers.get("Contact").unwrap());
                self.set("Contact", &contact)
            }

            /// The SDP from its `t=` line on. An empty text means no SDP.
            pub fn media(mut self, lines: &str) -> Self {
                self.media = Some(lines.to_owned()).filter(|lines| !lines.is_empty());
                self
            }

            pub fn qoe(self, value: &str) -> Self {
                let lines = format!("a=poc-qoe:{value}\n{}", self.media.as_ref().unwrap());
                self.media(&lines)
            }

            pub fn build(mut self) -> $message {
                let sdp = self.media.map(|lines| Part::new("application/sdp", self.peer.sdp(&lines)));
                let parts: Vec<_> = sdp.into_iter().chain(self.parts).collect();
                self.message.body = write_parts(&mut self.message.headers, &parts);
                self.message
            }

            pub fn send(self) -> $message {
                let (peer, message) = (self.peer.clone(), self.build());
                peer.send_bytes(&message.to_bytes());
                message
            }
        }
    )*};
}
drafts!(Request, Response);

impl Draft<Request> {
    pub fn part(self, content_type: &str, body: impl Into<Vec<u8>>) -> Self {
        self.with_part(Part::new(content_type, body.into()))
    }

    pub fn with_part(mut self, part: Part) -> Self {
        self.parts.push(part);
        self
    }

    /// Sends the request, and returns its final response.
    pub fn result(self) -> Response {
        let peer = self.peer.clone();
        peer.final_to(&self.send())
    }

    /// Adds a URI list. Each entry is a user's name or a URI, then any attributes.
    pub fn list(self, entries: &[&str]) -> Self {
        let entry = |entry: &&str| {
            let (who, attributes) = entry.split_once(' ').unwrap_or((entry, ""));
            format!(
                "<entry uri=\"{}\" {attributes}/>",
                if who.contains(':') { who.to_owned() } else { address(who).to_string() }
            )
        };
        let entries: String = entries.iter().map(entry).collect();
        let namespaces =
            "xmlns=\"urn:ietf:params:xml:ns:resource-lists\" xmlns:c=\"urn:ietf:params:xml:ns:copycontrol\"";
        let mut part = Part::new(
            "application/resource-lists+xml",
            format!("<resource-lists {namespaces}><list>{entries}</list></resource-lists>"),
        );
        part.headers.push("Content-Disposition", "recipient-list");
        self.with_part(part)
    }

    pub fn government(self, level: u8) -> Self {
        self.qoe("government-use").add("Resource-Priority", &format!("wps.{level}"))
    }
}

impl Peer {
    pub fn new(network: Rc<RefCell<Network>>, address: &str, host: &str, port: Option<u16>) -> Self {
        network.borrow_mut().serial += 1;
        let port = port.unwrap_or(6000 + network.borrow().serial * 20);
        let boot = network.borrow().serial;
        Self {
            network,
            boot,
            address: address.into(),
            socket: SocketAddr::new(host.parse().unwrap(), port),
            transport: Transport::Udp,
        }
    }

    /// From now on it answers no probe unless the test does.
    pub fn vanish(&self) {
        self.network.borrow_mut().vanished.as_mut().unwrap().insert(self.socket);
    }

    /// The same device at the same address, with no memory.
    pub fn restarted(&self) -> Self {
        self.vanish();
        self.network.borrow_mut().serial += 1;
        Self { boot: self.network.borrow().serial, ..self.clone() }
    }

    /// The same device at another host and port.
    pub fn moved_to(&self, host: &str) -> Self {
        self.vanish();
        Self { boot: self.boot, ..Self::new(self.network.clone(), &self.address, host, None) }
    }

    pub fn media_socket(&self, number: u16) -> SocketAddr {
        SocketAddr::new(self.socket.ip(), self.socket.port() + 2 + number)
    }

    pub fn sdp(&self, lines: &str) -> String {
        let lines = (0..10).fold(lines.to_owned(), |lines, number| {
            lines.replace(&format!("${number}"), &self.media_socket(number).port().to_string())
        });
        format!("v=0\no=- 1 1 IN IP4 {0}\ns=-\nc=IN IP4 {0}\nt=0 0\n{lines}", self.socket.ip())
            .replace('\n', "\r\n")
    }

    pub fn contact(&self) -> String {
        format!("<sip:phone@{}>", self.socket)
    }

    pub fn send_bytes(&self, bytes: &[u8]) {
        self.network.borrow_mut().send_sip(self.transport, self.socket, bytes);
    }

    pub fn draft<M>(&self, message: M) -> Draft<M> {
        Draft { peer: self.clone(), message, media: None, parts: Vec::new() }
    }

    pub fn request(&self, method: &str, uri: &str) -> Draft<Request> {
        let unique = {
            let mut network = self.network.borrow_mut();
            network.serial += 1;
            network.serial
        };
        let request = Request::new(method.into(), uri.parse().unwrap())
            .with(
                "Via",
                format_args!(
                    "SIP/2.0/{} {};branch=z9hG4bK{unique}",
                    self.transport.to_string().to_uppercase(),
                    self.socket
                ),
            )
            .with("From", format_args!("<{}>;tag=t{unique}", self.address))
            .with("To", format_args!("<{uri}>"))
            .with("Call-ID", format_args!("call-{unique}"))
            .with("CSeq", format_args!("1 {method}"))
            .with("Max-Forwards", 70)
            .with("Contact", self.contact());
        self.draft(request)
    }

    pub fn registration(&self) -> Draft<Request> {
        let sequence = self.network.borrow().serial;
        self.request("REGISTER", "sip:poc.example")
            .set("Call-ID", &format!("boot-{}", self.boot))
            .set("CSeq", &format!("{sequence} REGISTER"))
            .set("To", &format!("<{}>", self.address))
            .tags(";+g.poc.talkburst")
            .add("Require", "pref")
    }

    pub fn register(&self, tags: &str) {
        assert_eq!(self.registration().tags(tags).result().status, 200);
    }

    pub fn publication(&self, settings: &str) -> Draft<Request> {
        let document = format!(
            "<poc-settings xmlns=\"urn:oma:params:xml:ns:poc:poc-settings\"><entity id=\"e\">{settings}</entity></poc-settings>"
        );
        self.request("PUBLISH", &self.address)
            .add("Event", "poc-settings")
            .part("application/poc-settings+xml", document)
    }

    pub fn publish(&self, settings: &str) {
        assert_eq!(self.publication(settings).result().status, 200);
    }

    /// A PoC client's INVITE.
    pub fn invite(&self, uri: &str) -> Draft<Request> {
        self.request("INVITE", uri)
            .tags(";+g.poc.talkburst")
            .add("Accept-Contact", TALKBURST)
            .add("Allow", "INVITE, UPDATE")
            .media(SPEECH)
    }

    /// A controlling server's INVITE to a served user.
    pub fn invites(&self, name: &str) -> Draft<Request> {
        self.invite(address(name).as_str())
            .set("Contact", &format!("<sip:s7@{};session=1-1;x=y>;isfocus;+g.poc.talkburst", self.socket))
            .add("P-Asserted-Identity", &format!("\"Zoe\" <{}>", self.address))
    }

    /// Takes out the first message that `pick` wants, and every copy of it.
    fn take<T>(&self, pick: impl Fn(Message) -> Option<T>) -> Option<(T, usize)> {
        let mut network = self.network.borrow_mut();
        let inbox = network.inboxes.entry(self.socket).or_default();
        let (bytes, picked) = inbox
            .iter()
            .find_map(|(_, bytes)| Some((bytes.clone(), pick(Message::parse(bytes).unwrap())?)))?;
        Some((picked, inbox.extract_if(.., |(_, other)| *other == bytes).count()))
    }

    /// The first line of each message that is waiting.
    pub fn waiting(&self) -> Vec<String> {
        let inbox = self.network.borrow().inboxes.get(&self.socket).cloned().unwrap_or_default();
        inbox
            .iter()
            .map(|(_, bytes)| String::from_utf8_lossy(bytes).lines().next().unwrap().to_owned())
            .collect()
    }

    pub fn copies_of(&self, method: &str) -> Option<(Request, usize)> {
        self.take(|message| match message {
            Message::Request(request) if request.method.as_str() == method => Some(request),
            _ => None,
        })
    }

    pub fn got(&self, method: &str) -> bool {
        self.copies_of(method).is_some()
    }

    #[track_caller]
    pub fn expect(&self, method: &str) -> Request {
        let Some((request, _)) = self.copies_of(method) else {
            panic!("{} got no {method}, only {:?}", self.address, self.waiting())
        };
        request
    }

    /// Takes a request, and answers it with 200.
    #[track_caller]
    pub fn oks(&self, method: &str) -> Request {
        let request = self.expect(method);
        self.respond(&request, 200).send();
        request
    }

    pub fn responses_to(&self, request: &Request, wanted: impl Fn(u16) -> bool) -> Option<(Response, usize)> {
        let same = |headers: &Headers| {
            (headers.call_id(), headers.cseq()) == (request.headers.call_id(), request.headers.cseq())
        };
        self.take(|message| match message {
            Message::Response(response) if same(&response.headers) && wanted(response.status) => {
                Some(response)
            }
            _ => None,
        })
    }

    #[track_caller]
    pub fn response(&self, request: &Request, status: u16) -> Response {
        let Some((response, _)) = self.responses_to(request, |got| got == status) else {
            panic!("{} got no {status}, only {:?}", self.address, self.waiting())
        };
        response
    }

    pub fn is_answered(&self, request: &Request) -> bool {
        self.responses_to(request, |status| status >= 200).is_some()
    }

    /// A failed INVITE is acknowledged.
    #[track_caller]
    pub fn final_to(&self, request: &Request) -> Response {
        let Some((response, _)) = self.responses_to(request, |status| status >= 200) else {
            panic!("{} got no final response, only {:?}", self.address, self.waiting())
        };
        if request.method == Method::Invite && !response.is_success() {
            self.companion(request, "ACK").set("To", response.headers.get("To").unwrap()).send();
        }
        response
    }

    /// The CANCEL or ACK that goes with an INVITE.
    pub fn companion(&self, invite: &Request, method: &str) -> Draft<Request> {
        let mut request = Request::new(method.into(), invite.uri.clone())
            .with("CSeq", format_args!("{} {method}", invite.headers.cseq().unwrap().0));
        request.headers.copy(&invite.headers, &["Via", "From", "To", "Call-ID"]);
        self.draft(request)
    }

    pub fn cancel(&self, invite: &Request) {
        assert_eq!(self.companion(invite, "CANCEL").result().status, 200);
        assert_eq!(self.final_to(invite).status, 487);
    }

    pub fn respond(&self, request: &Request, status: u16) -> Draft<Response> {
        let mut response = Response::new(status).with("Contact", self.contact());
        response.headers.copy(&request.headers, &["Via", "From", "Call-ID", "CSeq", "Record-Route"]);
        let to = request.headers.get("To").unwrap();
        self.draft(response.with(
            "To",
            if to.contains(";tag=") { to.to_owned() } else { format!("{to};tag=p{}", self.socket.port()) },
        ))
    }

    /// Takes the next INVITE, and refuses it.
    #[track_caller]
    pub fn declines(&self, status: u16) -> Request {
        let invite = self.expect("INVITE");
        self.respond(&invite, status).send();
        self.expect("ACK");
        invite
    }

    /// Takes the next INVITE, and answers it.
    #[track_caller]
    pub fn answers(&self) -> Call {
        self.accept_with(&self.expect("INVITE"), |answer| answer)
    }

    pub fn accept_with(
        &self,
        invite: &Request,
        change: impl FnOnce(Draft<Response>) -> Draft<Response>,
    ) -> Call {
        let answer = change(self.respond(invite, 200).add("Allow", "INVITE, UPDATE").media(SPEECH)).send();
        let ack = self.copies_of("ACK").map(|(ack, _)| ack);
        Call::new(self, invite.clone(), answer, false, ack)
    }

    /// Takes the 200 to our INVITE, and acknowledges it.
    #[track_caller]
    pub fn established(&self, invite: &Request) -> Call {
        let call = Call::new(self, invite.clone(), self.response(invite, 200), true, None);
        call.ack(invite);
        call
    }

    #[track_caller]
    pub fn joins(&self) -> Call {
        self.calls(self.invite(super::FIRE))
    }

    pub fn pre_establishes(&self) -> Call {
        self.calls(self.invite(super::FACTORY))
    }

    #[track_caller]
    pub fn calls(&self, invite: Draft<Request>) -> Call {
        self.established(&invite.send())
    }
}
