//! What all radios share: one SIP endpoint, the tables that say whose a message is, and the output.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use ipnet::IpNet;
use rand::SeedableRng;
use rand::rngs::StdRng;
use sha2::{Digest, Sha256};
use talkburst_sip::{
    CallId, Capabilities, Endpoint, Flow, Headers, Method, NameAddr, Request, RequestId, Response, Timers,
    Transport, Uri,
};

use super::protocol::News;
use super::roster::Updates;
use super::{Gateway, Output, Profile, RadioId};
use crate::directory::Address;
use crate::request::{source, tags};

/// The parameter of a contact's URI that says which radio it is.
pub(super) const RADIO_PARAM: &str = "radio";
/// In a cluster, a call whose node has died is found out within this time.
const SILENCE_LIMIT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Timer {
    Presence(RadioId),
    /// Its page has not come back.
    Abandoned(RadioId),
    Floor(CallId),
    Subscribe(CallId),
    /// A page has not confirmed this message.
    Message(RadioId, RequestId),
}

pub(super) struct Wire {
    pub sip: Endpoint,
    /// The way to our own server.
    pub server: Flow,
    /// Our RTP port. Floor control has the next.
    pub media: SocketAddr,
    pub domain: String,
    /// Where other nodes of the cluster may be. It is empty outside one.
    pub nodes: Vec<IpNet>,
    pub now: Instant,
    /// For SRTP keys and SSRCs.
    pub random: StdRng,
    pub timers: Timers<Timer>,
    pub requests: HashMap<RequestId, RadioId>,
    pub calls: HashMap<CallId, RadioId>,
    /// Where each radio's page last connected from, as a header's value.
    pub pages: HashMap<RadioId, String>,
    /// The radios whose pages take messages.
    pub readers: HashSet<RadioId>,
    /// A session gives each participant at one host ports of its own, so a packet's source names the call.
    pub sources: HashMap<SocketAddr, CallId>,
    pub roster_updates: Updates,
    pub outputs: VecDeque<Output>,
}

impl Wire {
    pub fn new(
        Gateway { listeners, server, media, domain, is_clustered }: Gateway,
        seed: [u8; 32],
        now: Instant,
    ) -> Self {
        use Method::{Ack, Bye, Cancel, Invite, Message, Notify, Options, Update};
        let capabilities = Capabilities {
            product: format!("PoC-client/OMA2.1 talkburst-radio/{}", env!("CARGO_PKG_VERSION")),
            methods: vec![Invite, Ack, Bye, Cancel, Update, Notify, Options, Message],
            options: vec!["timer", "answermode", "resource-priority", "replaces"],
            advertised: "timer, replaces",
            session_seconds: 1800,
        };
        let mut sip = Endpoint::new(capabilities, listeners, seed, now);
        sip.limit_silence(is_clustered.then_some(SILENCE_LIMIT));
        let random = StdRng::from_seed(Sha256::new_with_prefix("SRTP").chain_update(seed).finalize().into());
        let (nodes, timers, requests, calls, pages, readers, sources, outputs) = Default::default();
        Self {
            sip,
            server,
            media,
            domain,
            nodes,
            now,
            random,
            timers,
            requests,
            calls,
            pages,
            readers,
            sources,
            roster_updates: Updates::default(),
            outputs,
        }
    }

    pub fn tell(&mut self, radio: RadioId, news: News) {
        self.outputs.push_back(Output::News(radio, Box::new(news)));
    }

    pub fn set_timer(&mut self, timer: Timer, wait: Duration) {
        self.timers.set(timer, self.now + wait);
    }

    pub fn contact(&self, radio: RadioId, profile: &Profile, is_dispatcher: bool) -> NameAddr {
        let uri = self
            .sip
            .own_uri(profile.address.user(), Some(self.server))
            .with_param(&format!("{RADIO_PARAM}={radio}"));
        let mut contact = NameAddr::new(None, uri)
            .with_param(tags::TALKBURST)
            .with_param(&format!("+sip.instance=\"<{}>\"", radio.instance()));
        if self.readers.contains(&radio) {
            contact = contact.with_param(tags::DISCRETE_MEDIA).with_param(tags::GROUP_ADVERTISEMENT);
        }
        if is_dispatcher { contact.with_param(tags::DISPATCHER) } else { contact }
    }

    /// A request outside a dialog. The user has signed in, so we vouch for it as a proxy would (RFC 3325).
    pub fn request(&self, method: Method, uri: Uri, radio: RadioId, profile: &Profile) -> Request {
        let (user, to) = (NameAddr::new(None, profile.address.uri()), NameAddr::new(None, uri.bare()));
        self.naming_page(radio, Request::new(method, uri))
            .with("From", &user)
            .with("To", to)
            .with("P-Asserted-Identity", user)
    }

    pub fn naming_page(&self, radio: RadioId, request: Request) -> Request {
        self.pages.get(&radio).into_iter().fold(request, |request, page| request.with(source::PAGE, page))
    }

    pub fn request_for(&mut self, radio: RadioId, request: Request) -> RequestId {
        let id = self.sip.request(request, self.server);
        self.requests.insert(id, radio);
        id
    }

    pub fn is_node(&self, address: SocketAddr) -> bool {
        self.nodes.iter().any(|network| network.contains(&address.ip().to_canonical()))
    }

    /// The way to a URI at another node of the cluster.
    pub fn way_to_node(&self, uri: &Uri) -> Option<Flow> {
        let address = uri.socket_address().filter(|address| self.is_node(*address))?;
        Flow::to(address, uri.transport().unwrap_or(Transport::Udp), self.sip.listeners())
    }

    /// What a user has typed or picked: a whole address, `bob@poc.example`, or `bob` in our own domain.
    pub fn address(&self, text: &str) -> Result<Address, String> {
        let address =
            Address::typed(text, &self.domain).filter(|address| *address != self.conference_factory());
        address.ok_or_else(|| format!("\"{text:.80}\" is not an address"))
    }

    pub fn conference_factory(&self) -> Address {
        Address::from_parts(Some("conference"), &self.domain, None)
    }
}

/// The text of each Warning, without the number that the standard gives it.
pub(super) fn warnings(headers: &Headers) -> Option<String> {
    let text_of = |warning: &str| {
        let text = warning.splitn(3, ' ').nth(2)?.trim().strip_prefix('"')?.strip_suffix('"')?;
        let numbered =
            text.split_once(' ').filter(|(number, _)| number.len() == 3 && number.parse::<u16>().is_ok());
        Some(numbered.map_or(text, |(_, rest)| rest).replace("\\\"", "\"").replace("\\\\", "\\"))
    };
    let texts: Vec<_> = headers.list("Warning").filter_map(text_of).take(4).collect();
    (!texts.is_empty()).then(|| format!("{:.400}", texts.join(". ")))
}

/// Why a request has failed, for someone who knows no SIP.
pub(super) fn reason_of(failure: &Response) -> String {
    let is_about_focus = |text: &String| text.contains("Isfocus") || text.contains("being a focus");
    let plainer = |text| {
        if is_about_focus(&text) {
            "A person cannot be called as a group, nor a group as a person".into()
        } else {
            text
        }
    };
    warnings(&failure.headers).map(plainer).unwrap_or_else(|| match failure.status {
        403 => "That is not allowed".into(),
        404 | 604 => "There is no such person, group or call".into(),
        408 | 487 | 504 => "Nobody has answered".into(),
        480 => "Nobody can be reached".into(),
        486 | 600 => "They are busy".into(),
        603 => "The call was declined".into(),
        503 => "The server cannot do that now".into(),
        status => format!("{status} {:.80}", failure.reason),
    })
}
