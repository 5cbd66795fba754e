//! Dialog state (RFC 3261 section 12).

use std::borrow::Cow;
use std::net::IpAddr;

use crate::syntax::{hex_text, tag_of};
use crate::{CallId, Flow, Headers, Listener, NameAddr, Request, Response, Uri};

/// What places a message in a dialog.
pub(crate) struct Tags<'a> {
    pub call_id: &'a str,
    /// Empty from the oldest senders (RFC 2543).
    pub from: Cow<'a, str>,
    pub to: Option<Cow<'a, str>>,
}

impl<'a> Tags<'a> {
    pub(crate) fn of(headers: &'a Headers) -> Self {
        Self {
            call_id: headers.call_id(),
            from: headers.tag("From").unwrap_or_default(),
            to: headers.tag("To"),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Dialog {
    pub call_id: String,
    /// From and To of our requests, with their tags.
    pub local: String,
    pub remote: String,
    pub local_sequence: u32,
    pub remote_sequence: Option<u32>,
    pub target: Uri,
    pub routes: Vec<String>,
    pub flow: Flow,
}

fn header(headers: &Headers, name: &str) -> String {
    headers.get(name).unwrap_or_default().to_owned()
}

/// The remote target. A peer that gave no Contact is addressed where it was heard.
fn target_in(headers: &Headers, flow: Flow) -> Uri {
    let contact = headers.address("Contact").map(|contact| contact.uri.without_headers());
    contact.unwrap_or_else(|| Uri::at("", flow.remote, flow.local.transport))
}

fn uri_of(route: &str) -> Option<Uri> {
    route.parse().ok().map(|route: NameAddr| route.uri)
}

/// The routes from us to the sender of a response, the nearest last. If we were the proxy, only those
/// beyond our own lead there.
fn routes_back<'a>(response: &'a Headers, listeners: &[Listener]) -> impl Iterator<Item = &'a str> {
    response
        .list("Record-Route")
        .take_while(|route| !uri_of(route).is_some_and(|uri| names_us(&uri, listeners)))
}

/// The flow of the dialog that answering `request` makes. `target` is its Contact, if that has been read.
pub(crate) fn flow_to_caller(
    request: &Headers,
    source: Flow,
    target: Option<&Uri>,
    listeners: &[Listener],
) -> Flow {
    let hop = first_hop(request.list("Record-Route").next(), target, || target_in(request, source));
    source.toward(&hop, || request.is_truthful(source), listeners)
}

/// The same for the dialog that `response` makes, to a request that we sent over `flow`.
pub(crate) fn flow_to_answerer(
    (response, request): (&Headers, Option<&Request>),
    flow: Flow,
    target: Option<&Uri>,
    listeners: &[Listener],
) -> Flow {
    let hop = first_hop(routes_back(response, listeners).last(), target, || target_in(response, flow));
    flow.toward(
        &hop,
        || request.is_some_and(|request| request.uri.socket_address() == Some(flow.remote)),
        listeners,
    )
}

fn first_hop<'a>(route: Option<&str>, target: Option<&'a Uri>, read: impl FnOnce() -> Uri) -> Cow<'a, Uri> {
    route.and_then(uri_of).map(Cow::Owned).or(target.map(Cow::Borrowed)).unwrap_or_else(|| Cow::Owned(read()))
}

impl Dialog {
    /// The Replaces that names it to its peer (RFC 3891 6.1).
    pub fn replaces(&self) -> String {
        replaces(
            &self.call_id,
            &tag_of(&self.remote).unwrap_or_default(),
            &tag_of(&self.local).unwrap_or_default(),
        )
    }

    /// The dialog that we make by answering `request` with our `tag`.
    pub(crate) fn answering(request: &Request, source: Flow, tag: CallId, listeners: &[Listener]) -> Self {
        let (headers, target) = (&request.headers, target_in(&request.headers, source));
        Self {
            call_id: headers.call_id().to_owned(),
            local: [headers.get("To").unwrap_or_default(), ";tag=", &hex_text(tag.0)].concat(),
            remote: header(headers, "From"),
            local_sequence: 0,
            remote_sequence: Some(headers.sequence()),
            flow: flow_to_caller(headers, source, Some(&target), listeners),
            target,
            routes: headers.list("Record-Route").map(str::to_owned).collect(),
        }
    }

    /// The dialog that `response` makes, to a request that we sent over `flow`.
    pub(crate) fn answered(
        response: &Response,
        request: Option<&Request>,
        flow: Flow,
        listeners: &[Listener],
    ) -> Self {
        let (headers, target) = (&response.headers, target_in(&response.headers, flow));
        let mut routes: Vec<_> = routes_back(headers, listeners).map(str::to_owned).collect();
        routes.reverse();
        Self {
            call_id: headers.call_id().to_owned(),
            local: header(request.map_or(headers, |request| &request.headers), "From"),
            remote: header(headers, "To"),
            local_sequence: headers.sequence(),
            remote_sequence: None,
            flow: flow_to_answerer((headers, request), flow, Some(&target), listeners),
            target,
            routes,
        }
    }

    /// The dialog of a NOTIFY, as it is for the sender of this SUBSCRIBE. The NOTIFY has yet to be admitted.
    pub(crate) fn begun_by(self, subscribe: &Headers) -> Self {
        Self {
            local: header(subscribe, "From"),
            local_sequence: subscribe.sequence(),
            remote_sequence: None,
            ..self
        }
    }

    /// The same dialog as its callee sees it, for a proxy that forwarded `invite` and reaches the caller over `flow`.
    pub(crate) fn reversed(&self, invite: &Headers, flow: Flow, listeners: &[Listener]) -> Self {
        let is_own = |route: &&str| uri_of(route).is_some_and(|uri| names_us(&uri, listeners));
        Self {
            call_id: self.call_id.clone(),
            local: self.remote.clone(),
            remote: self.local.clone(),
            local_sequence: 0,
            remote_sequence: None,
            target: target_in(invite, flow),
            routes: invite.list("Record-Route").skip_while(is_own).map(str::to_owned).collect(),
            flow,
        }
    }

    /// Whether a request from this host is from where the peer is known to be.
    pub(crate) fn expects(&self, host: IpAddr) -> bool {
        self.flow.remote.ip() == host || self.target.socket_address().is_some_and(|named| named.ip() == host)
    }

    /// Sends later requests over `flow`, unless they go through a proxy. Returns whether the peer has moved.
    pub(crate) fn move_to(&mut self, flow: Flow) -> bool {
        self.routes.is_empty() && std::mem::replace(&mut self.flow, flow).remote != flow.remote
    }

    /// Follows a peer that has sent `request` from somewhere new. Returns whether it has.
    pub(crate) fn follow(&mut self, request: &Request, listeners: &[Listener]) -> bool {
        let is_new = |source: &Flow| source.remote != self.flow.remote || source.local != self.flow.local;
        let Some(source) = request.source.filter(is_new) else { return false };
        self.move_to(source.toward(&self.target, || request.headers.is_truthful(source), listeners))
    }

    /// Takes note of a request that a proxy has passed on in this dialog.
    pub(crate) fn note_relayed(&mut self, request: &Headers) {
        self.local_sequence = self.local_sequence.max(request.sequence());
    }

    pub(crate) fn matches(&self, request: &Tags<'_>) -> bool {
        self.call_id == request.call_id && tag_of(&self.remote).unwrap_or_default() == request.from
    }

    /// Takes note of a request's CSeq; `false` if it is out of order (12.2.2).
    pub(crate) fn admit(&mut self, request: &Request) -> bool {
        let sequence = Some(request.headers.sequence());
        let in_order = sequence > self.remote_sequence;
        self.remote_sequence = self.remote_sequence.max(sequence);
        in_order
    }

    /// Takes the new Contact of a target refresh.
    pub(crate) fn refresh_target(&mut self, headers: &Headers) {
        if let Some(contact) = headers.address("Contact") {
            self.target = contact.uri.without_headers();
        }
    }

    pub(crate) fn target(&self) -> &Uri {
        &self.target
    }

    pub(crate) fn has_sent_since(&self, request: &Headers) -> bool {
        self.local_sequence > request.sequence()
    }

    pub(crate) fn next_sequence(&mut self) -> u32 {
        self.local_sequence = self.local_sequence.wrapping_add(1);
        self.local_sequence
    }

    /// Gives a request its Request-URI and the headers that place it in this dialog (12.2.1.1).
    pub(crate) fn address(&self, mut request: Request, sequence: u32) -> Request {
        let mut headers = Headers::roomy();
        let strict =
            self.routes.first().and_then(|route| uri_of(route)).filter(|first| !first.params().has("lr"));
        self.routes.iter().skip(strict.is_some().into()).for_each(|route| headers.push("Route", route));
        if strict.is_some() {
            headers.push("Route", format_args!("<{}>", self.target));
        }
        headers.push("Max-Forwards", "70");
        headers.push("From", self.local.as_str());
        headers.push("To", self.remote.as_str());
        headers.push("Call-ID", self.call_id.as_str());
        headers.push_pieces("CSeq", &[itoa::Buffer::new().format(sequence), " ", request.method.as_str()]);
        headers.append(request.headers);
        request.headers = headers;
        request.uri = strict.map_or_else(|| self.target.clone(), |first| first.without_headers());
        request
    }
}

/// The value of a Replaces. RFC 3891 6.1 has 0 stand for the tag of a peer that gave none.
pub fn replaces(call_id: &str, receivers_tag: &str, senders_tag: &str) -> String {
    let [to, from] = [receivers_tag, senders_tag].map(|tag| if tag.is_empty() { "0" } else { tag });
    format!("{call_id};to-tag={to};from-tag={from}")
}

/// Whether a URI names one of our own sockets.
pub fn names_us(uri: &Uri, listeners: &[Listener]) -> bool {
    uri.socket_address().is_some_and(|address| listeners.iter().any(|own| own.address == address))
}

/// A URI that reaches us from the far end of `flow`, or else at our first listener.
pub fn own_uri(user: &str, flow: Option<Flow>, listeners: &[Listener]) -> Uri {
    let listener = flow.map_or(listeners[0], |flow| flow.local);
    Uri::at(user, listener.address, listener.transport)
}
