//! Dialog state (RFC 3261 section 12).

use crate::{CallId, Flow, Headers, Listener, NameAddr, Request, Response, Uri};

pub(crate) struct Dialog {
    call_id: String,
    /// From and To of our requests, with their tags.
    local: String,
    remote: String,
    local_sequence: u32,
    remote_sequence: Option<u32>,
    target: Uri,
    routes: Vec<String>,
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

fn first_hop(routes: &[String], target: &Uri) -> Uri {
    let route = routes.first().and_then(|route| route.parse::<NameAddr>().ok());
    route.map_or_else(|| target.clone(), |route| route.uri)
}

impl Dialog {
    /// The dialog that we make by answering `request` with our `tag`.
    pub fn answering(request: &Request, source: Flow, tag: CallId, listeners: &[Listener]) -> Self {
        let headers = &request.headers;
        let routes: Vec<_> = headers.list("Record-Route").map(str::to_owned).collect();
        let target = target_in(headers, source);
        let claimed = headers.top_via().and_then(|via| via.sent_by());
        Self {
            call_id: headers.call_id().to_owned(),
            local: format!("{};tag={tag}", header(headers, "To")),
            remote: header(headers, "From"),
            local_sequence: 0,
            remote_sequence: Some(headers.sequence()),
            flow: source.toward(&first_hop(&routes, &target), claimed, listeners),
            target,
            routes,
        }
    }

    /// The dialog that `response` makes, to a request that we sent over `flow`.
    pub fn answered(
        response: &Response,
        request: Option<&Request>,
        flow: Flow,
        listeners: &[Listener],
    ) -> Self {
        let headers = &response.headers;
        // If we were the proxy, only the routes beyond our own lead to the answerer.
        let is_own =
            |route: &&str| route.parse().is_ok_and(|route: NameAddr| names_us(&route.uri, listeners));
        let mut routes: Vec<_> =
            headers.list("Record-Route").take_while(|route| !is_own(route)).map(str::to_owned).collect();
        routes.reverse();
        let target = target_in(headers, flow);
        let claimed = request.and_then(|request| request.uri.socket_address());
        Self {
            call_id: headers.call_id().to_owned(),
            local: header(request.map_or(headers, |request| &request.headers), "From"),
            remote: header(headers, "To"),
            local_sequence: headers.sequence(),
            remote_sequence: None,
            flow: flow.toward(&first_hop(&routes, &target), claimed, listeners),
            target,
            routes,
        }
    }

    pub fn matches(&self, request: &Request) -> bool {
        self.call_id == request.headers.call_id()
            && crate::syntax::tag_of(&self.remote) == request.headers.tag("From")
    }

    /// Takes note of a request's CSeq; `false` if it is out of order (12.2.2).
    pub fn admit(&mut self, request: &Request) -> bool {
        let sequence = Some(request.headers.sequence());
        let in_order = sequence > self.remote_sequence;
        self.remote_sequence = self.remote_sequence.max(sequence);
        in_order
    }

    /// Follows a new Contact in a target refresh, and a peer that has moved to `source`.
    pub fn refresh_target(&mut self, headers: &Headers, source: Option<Flow>, listeners: &[Listener]) {
        let before =
            std::mem::replace(&mut self.target, Uri::at("", self.flow.remote, self.flow.local.transport));
        self.target = headers.address("Contact").map_or(before, |contact| contact.uri.without_headers());
        if let Some(source) = source.filter(|_| self.routes.is_empty()) {
            self.flow =
                source.toward(&self.target, headers.top_via().and_then(|via| via.sent_by()), listeners);
        }
    }

    pub fn target(&self) -> &Uri {
        &self.target
    }

    pub fn next_sequence(&mut self) -> u32 {
        self.local_sequence = self.local_sequence.wrapping_add(1);
        self.local_sequence
    }

    /// Gives a request its Request-URI and the headers that place it in this dialog (12.2.1.1).
    pub fn address(&self, mut request: Request, sequence: u32) -> Request {
        let mut headers = Headers::default();
        let first = first_hop(&self.routes, &self.target);
        let strict = !self.routes.is_empty() && !first.params().has("lr");
        self.routes.iter().skip(strict.into()).for_each(|route| headers.push("Route", route));
        if strict {
            headers.push("Route", format_args!("<{}>", self.target));
        }
        headers.push("Max-Forwards", 70);
        headers.push("From", &self.local);
        headers.push("To", &self.remote);
        headers.push("Call-ID", &self.call_id);
        headers.push("CSeq", format_args!("{sequence} {}", request.method));
        headers.append(request.headers);
        request.headers = headers;
        request.uri = if strict { first.without_headers() } else { self.target.clone() };
        request
    }
}

/// Whether a URI names one of our own sockets.
pub(crate) fn names_us(uri: &Uri, listeners: &[Listener]) -> bool {
    uri.socket_address().is_some_and(|address| listeners.iter().any(|own| own.address == address))
}
