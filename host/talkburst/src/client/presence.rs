//! Registering (6.1.1.1) and publishing the settings (6.1.2), and keeping both alive.

use std::time::{Duration, Instant};

use anyhow::bail;
use talkburst_poc::tags;
use talkburst_sip::{Endpoint, Flow, Headers, Method, NameAddr, Params, Request, RequestId, Response};

use super::instance::Instance;
use super::{Event, Options};

const WANTED_SECONDS: u32 = 3600;
/// The wait after the first failure, which doubles up to the longest (RFC 5626 4.5). These are far shorter than the
/// RFC's defaults, since a radio is of no use meanwhile.
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(10);
/// Asking for the bindings keeps the way through NAT open, and shows whether the server still has ours.
const CHECK_GAP: Duration = Duration::from_secs(25);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    Register,
    Publish,
    Check,
}

pub(super) struct Presence {
    contact: NameAddr,
    instance: Instance,
    call_id: String,
    sequence: u32,
    seconds: u32,
    entity_tag: Option<String>,
    under_way: Vec<(RequestId, Step)>,
    refresh_at: Option<Instant>,
    check_at: Option<Instant>,
    /// Where the server saw our last REGISTER come from.
    seen_at: [Option<String>; 2],
    failures: u32,
    has_been_online: bool,
    online: bool,
}

/// The texts of the Warning headers, each after a space.
pub(super) fn warnings(headers: &Headers) -> String {
    headers
        .all("Warning")
        .filter_map(|warning| warning.splitn(3, ' ').nth(2))
        .flat_map(|text| [" ", text])
        .collect()
}

pub(super) fn refusal(response: &Response) -> String {
    let warnings = warnings(&response.headers);
    match response.status {
        408 | 503 if response.source.is_none() => "the server does not answer".into(),
        401 | 407 => format!("{} {}; give the right --password", response.status, response.reason),
        status => format!("{status} {}{warnings}", response.reason),
    }
}

/// A request with what every one of ours has.
pub(super) fn request(options: &Options, method: Method, uri: talkburst_sip::Uri) -> Request {
    let mut request =
        Request::new(method, uri).with("From", NameAddr::new(options.name.as_deref(), options.user.uri()));
    options
        .wps
        .iter()
        .for_each(|level| request.headers.push("Resource-Priority", format_args!("wps.{level}")));
    request
}

/// The `received` and `rport` of a response (RFC 3581).
fn seen_at(response: &Response) -> [Option<String>; 2] {
    let via = Params::split(response.headers.list("Via").next().unwrap_or_default()).1;
    ["received", "rport"].map(|name| via.get(name).map(String::from))
}

impl Presence {
    pub fn new(contact: NameAddr, instance: Instance, call_id: String) -> Self {
        Self {
            contact,
            instance,
            call_id,
            sequence: 0,
            seconds: WANTED_SECONDS,
            entity_tag: None,
            under_way: Vec::new(),
            refresh_at: Some(Instant::now()),
            check_at: None,
            seen_at: [None, None],
            failures: 0,
            has_been_online: false,
            online: false,
        }
    }

    pub fn is_settled(&self) -> bool {
        self.under_way.is_empty()
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        self.refresh_at.into_iter().chain(self.check_at).min()
    }

    pub fn on_timeout(&mut self, sip: &mut Endpoint, options: &Options, server: Flow, now: Instant) {
        if self.refresh_at.is_some_and(|due| due <= now) {
            self.register(sip, options, server);
        } else if self.check_at.take_if(|due| *due <= now).is_some() {
            let query = self.query(options);
            self.under_way.push((sip.request(query, server), Step::Check));
        }
    }

    /// The connection has closed, and the server can reach us only over a new one.
    pub fn check_soon(&mut self) {
        self.check_at =
            self.check_at.map(|due| due.min(Instant::now() + FIRST_RETRY.mul_f64(rand::random())));
    }

    /// A REGISTER that changes nothing (RFC 3261 10.2.3).
    fn query(&mut self, options: &Options) -> Request {
        self.sequence += 1;
        let domain = format!("sip:{}", options.user.domain()).parse().unwrap_or_else(|_| options.user.uri());
        request(options, Method::Register, domain)
            .with("To", format_args!("<{}>", options.user))
            .with("Call-ID", &self.call_id)
            .with("CSeq", format_args!("{} REGISTER", self.sequence))
    }

    fn register(&mut self, sip: &mut Endpoint, options: &Options, server: Flow) {
        (self.refresh_at, self.check_at) = (None, None);
        let register = self
            .query(options)
            .with("Contact", &self.contact)
            .with("Require", "pref")
            .with("Expires", self.seconds);
        self.under_way.push((sip.request(register, server), Step::Register));
    }

    fn publish(&mut self, sip: &mut Endpoint, options: &Options, server: Flow) {
        let mut publish = request(options, Method::Publish, options.user.uri())
            .with("Event", tags::SETTINGS_EVENT)
            .with("Accept-Contact", tags::WANTS_TALKBURST)
            .with("Expires", self.seconds);
        publish = match &self.entity_tag {
            Some(tag) => publish.with("SIP-If-Match", tag),
            None => publish.with_body(tags::SETTINGS_TYPE, self.document(options)),
        };
        self.under_way.push((sip.request(publish, server), Step::Publish));
    }

    fn document(&self, options: &Options) -> String {
        format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n<poc-settings xmlns=\"urn:oma:params:xml:ns:poc:poc-settings\"><entity id=\"{}\">\
             <isb-settings><incoming-session-barring active=\"false\"/></isb-settings>\
             <am-settings><answer-mode>{}</answer-mode></am-settings></entity></poc-settings>\r\n",
            self.instance.urn,
            if options.automatic { "automatic" } else { "manual" }
        )
    }

    pub fn withdraw(&mut self, sip: &mut Endpoint, options: &Options, server: Flow) {
        self.seconds = 0;
        self.under_way.clear();
        (self.refresh_at, self.check_at) = (None, None);
        if self.online {
            self.register(sip, options, server);
            self.publish(sip, options, server);
        }
    }

    /// Returns the news, if we have come online or gone offline. Failing to come online at first is an error.
    pub fn on_response(
        &mut self,
        sip: &mut Endpoint,
        options: &Options,
        server: Flow,
        id: RequestId,
        response: &Response,
    ) -> anyhow::Result<Option<Event>> {
        let Some((_, step)) = self.under_way.extract_if(.., |(sent, _)| *sent == id).next() else {
            return Ok(None);
        };
        let shortest = response.headers.number("Min-Expires").filter(|shortest| *shortest > self.seconds);
        let own = response.headers.addresses("Contact").find(|contact| contact.uri == self.contact.uri);
        let now = Instant::now();
        match (step, response.status) {
            _ if self.seconds == 0 => {}
            (Step::Check, _) if self.refresh_at.is_none() => {}
            (Step::Check, 200..300) if own.is_some() && seen_at(response) == self.seen_at => {
                self.check_at = Some(now + CHECK_GAP)
            }
            (Step::Check, 200..300) => self.register(sip, options, server),
            (Step::Register, 200..300) => {
                let granted = own.and_then(|own| own.params().get("expires")?.parse().ok());
                (self.seconds, self.seen_at) = (granted.unwrap_or(self.seconds).max(2), seen_at(response));
                self.publish(sip, options, server);
            }
            (Step::Publish, 200..300) => {
                self.entity_tag = response.headers.get("SIP-ETag").map(str::to_owned);
                let seconds =
                    response.headers.number("Expires").unwrap_or(self.seconds).clamp(2, self.seconds.max(2));
                (self.refresh_at, self.check_at) =
                    (Some(now + Duration::from_secs(seconds.into()) / 2), Some(now + CHECK_GAP));
                (self.failures, self.has_been_online) = (0, true);
                return Ok((!std::mem::replace(&mut self.online, true)).then_some(Event::Online));
            }
            (_, 412) if self.entity_tag.take().is_some() => self.publish(sip, options, server),
            (_, 423) if shortest.is_some() => {
                self.seconds = shortest.unwrap_or(WANTED_SECONDS);
                self.register(sip, options, server);
            }
            _ if !self.has_been_online => {
                let method = if step == Step::Publish { Method::Publish } else { Method::Register };
                bail!("{method} for {} at {} failed: {}", options.user, options.server, refusal(response))
            }
            _ => {
                // At random, so that a server's clients do not all come back at once.
                let longest =
                    FIRST_RETRY.saturating_mul(2_u32.saturating_pow(self.failures)).min(LONGEST_RETRY);
                (self.refresh_at, self.check_at) =
                    (Some(now + longest.mul_f64(rand::random_range(0.5..=1.0))), None);
                self.failures = self.failures.saturating_add(1);
                return Ok(std::mem::take(&mut self.online).then_some(Event::Offline));
            }
        }
        Ok(None)
    }
}
