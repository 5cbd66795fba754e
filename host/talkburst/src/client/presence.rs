//! Registering (6.1.1.1) and publishing the settings (6.1.2), and keeping both alive.

use std::time::{Duration, Instant};

use anyhow::bail;
use talkburst_poc::tags;
use talkburst_sip::{Endpoint, Flow, Method, NameAddr, Request, RequestId, Response};

use super::Options;

const WANTED_SECONDS: u32 = 3600;
/// After a refresh has failed.
const RETRY: Duration = Duration::from_secs(10);

pub(super) struct Presence {
    contact: NameAddr,
    call_id: String,
    sequence: u32,
    seconds: u32,
    entity_tag: Option<String>,
    under_way: Vec<(RequestId, Method)>,
    pub due: Option<Instant>,
    online: bool,
}

pub(super) fn refusal(response: &Response) -> String {
    let warnings: String = response
        .headers
        .all("Warning")
        .filter_map(|warning| warning.splitn(3, ' ').nth(2))
        .flat_map(|text| [" ", text])
        .collect();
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

impl Presence {
    pub fn new(contact: NameAddr, call_id: String) -> Self {
        Self {
            contact,
            call_id,
            sequence: 0,
            seconds: WANTED_SECONDS,
            entity_tag: None,
            under_way: Vec::new(),
            due: Some(Instant::now()),
            online: false,
        }
    }

    pub fn is_settled(&self) -> bool {
        self.under_way.is_empty()
    }

    pub fn register(&mut self, sip: &mut Endpoint, options: &Options, server: Flow) {
        self.sequence += 1;
        self.due = None;
        let domain = format!("sip:{}", options.user.domain()).parse().unwrap_or_else(|_| options.user.uri());
        let register = request(options, Method::Register, domain)
            .with("To", format_args!("<{}>", options.user))
            .with("Call-ID", &self.call_id)
            .with("CSeq", format_args!("{} REGISTER", self.sequence))
            .with("Contact", &self.contact)
            .with("Require", "pref")
            .with("Expires", self.seconds);
        self.under_way.push((sip.request(register, server), Method::Register));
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
        self.under_way.push((sip.request(publish, server), Method::Publish));
    }

    fn document(&self, options: &Options) -> String {
        format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n<poc-settings xmlns=\"urn:oma:params:xml:ns:poc:poc-settings\"><entity id=\"{}\">\
             <isb-settings><incoming-session-barring active=\"false\"/></isb-settings>\
             <am-settings><answer-mode>{}</answer-mode></am-settings></entity></poc-settings>\r\n",
            self.call_id,
            if options.automatic { "automatic" } else { "manual" }
        )
    }

    pub fn withdraw(&mut self, sip: &mut Endpoint, options: &Options, server: Flow) {
        self.seconds = 0;
        self.under_way.clear();
        if self.online {
            self.register(sip, options, server);
            self.publish(sip, options, server);
        }
    }

    /// Returns whether we have just come online. Failing to is an error; failing to stay so is retried.
    pub fn on_response(
        &mut self,
        sip: &mut Endpoint,
        options: &Options,
        server: Flow,
        id: RequestId,
        response: &Response,
    ) -> anyhow::Result<bool> {
        let Some((_, method)) = self.under_way.extract_if(.., |(sent, _)| *sent == id).next() else {
            return Ok(false);
        };
        let shortest = response.headers.number("Min-Expires").filter(|shortest| *shortest > self.seconds);
        match (method, response.status) {
            _ if self.seconds == 0 => {}
            (Method::Register, 200..300) => {
                let own =
                    response.headers.addresses("Contact").find(|contact| contact.uri == self.contact.uri);
                let granted = own.and_then(|own| own.params().get("expires")?.parse().ok());
                self.seconds = granted.unwrap_or(self.seconds).max(2);
                self.publish(sip, options, server);
            }
            (_, 200..300) => {
                self.entity_tag = response.headers.get("SIP-ETag").map(str::to_owned);
                let seconds =
                    response.headers.number("Expires").unwrap_or(self.seconds).clamp(2, self.seconds.max(2));
                self.due = Some(Instant::now() + Duration::from_secs(seconds.into()) / 2);
                return Ok(!std::mem::replace(&mut self.online, true));
            }
            (_, 412) if self.entity_tag.take().is_some() => self.publish(sip, options, server),
            (_, 423) if shortest.is_some() => {
                self.seconds = shortest.unwrap_or(WANTED_SECONDS);
                self.register(sip, options, server);
            }
            (method, _) if !self.online => {
                bail!("{method} for {} at {} failed: {}", options.user, options.server, refusal(response))
            }
            _ => self.due = Some(Instant::now() + RETRY),
        }
        Ok(false)
    }
}
