//! Reading a REFER (RFC 3515, RFC 5368), and reporting on it unless the sender wants no reports (RFC 4488).

use talkburst_sip::{CallId, Endpoint, Headers, Method, Part, Request, RequestId, Response, Uri, read_parts};

use super::{Refusal, uri_list};
use crate::context::Context;

pub(crate) struct Referred {
    pub uris: Vec<Uri>,
    /// The URI list, if Refer-To named one.
    pub list: Option<Part>,
}

impl Referred {
    pub fn read(context: &Context, refer: &Request) -> Result<Self, Refusal> {
        let mut named = refer.headers.addresses("Refer-To");
        let (Some(target), None) = (named.next(), named.next()) else {
            return Err(Refusal::BadRequest("A REFER needs exactly one Refer-To".into()));
        };
        if !target.uri.scheme().eq_ignore_ascii_case("cid") {
            return Ok(Self { uris: vec![target.uri], list: None });
        }
        let parts = read_parts(&refer.headers, &refer.body)
            .map_err(|error| Refusal::BadRequest(error.to_string()))?;
        let list = parts.into_iter().find(uri_list::is_list);
        let list =
            list.ok_or_else(|| Refusal::BadRequest("Refer-To names a URI list that the body lacks".into()))?;
        let uris = uri_list::read(&list, context.config.max_participants)?
            .into_iter()
            .map(|entry| entry.uri)
            .collect();
        Ok(Self { uris, list: Some(list) })
    }
}

/// Whether a referred URI asks for a BYE rather than an INVITE.
pub(crate) fn asks_for_bye(uri: &Uri) -> bool {
    let method = uri.params().get("method").map(String::from).or_else(|| uri.header("method"));
    method.is_some_and(|method| method.eq_ignore_ascii_case("BYE"))
}

/// The subscription that a REFER made.
pub(crate) struct Referral {
    dialog: CallId,
    event: String,
    /// The dialog exists for this alone.
    own_dialog: bool,
}

impl Referral {
    /// Accepts a REFER that came in `dialog`, or outside any. A list gets no reports (RFC 5368 5).
    pub fn accept(
        sip: &mut Endpoint,
        id: RequestId,
        refer: &Request,
        dialog: Option<CallId>,
        is_list: bool,
    ) -> Option<Self> {
        if is_list || refer.headers.is("Refer-Sub", "false") {
            sip.respond(id, Response::new(202).with("Refer-Sub", "false"));
            return None;
        }
        let event = refer
            .headers
            .cseq()
            .map_or_else(|| "refer".to_owned(), |(sequence, _)| format!("refer;id={sequence}"));
        let referral = match dialog {
            Some(dialog) => {
                sip.respond(id, Response::new(202));
                Self { dialog, event, own_dialog: false }
            }
            None => {
                let contact = sip.own_uri(refer.uri.user().unwrap_or_default(), refer.source);
                let dialog = sip.accept_subscription(
                    id,
                    Response::new(202).with("Contact", format_args!("<{contact}>")),
                )?;
                Self { dialog, event, own_dialog: true }
            }
        };
        referral.notify(sip, &Response::new(100), "active;expires=180");
        Some(referral)
    }

    fn notify(&self, sip: &mut Endpoint, response: &Response, state: &str) {
        let mut fragment =
            format!("SIP/2.0 {} {}\r\n", response.status, response.reason.replace(['\r', '\n'], " "));
        fragment.extend(response.headers.all("Warning").map(|warning| format!("Warning: {warning}\r\n")));
        let notify = Request::new(Method::Notify, sip.own_uri("", None))
            .with("Event", &self.event)
            .with("Subscription-State", state)
            .with_body("message/sipfrag;version=2.0", fragment);
        sip.send(self.dialog, notify);
    }

    /// Reports the final response, and ends the subscription.
    pub fn conclude(referral: Option<Self>, sip: &mut Endpoint, response: &Response) {
        let Some(referral) = referral else { return };
        referral.notify(sip, response, "terminated;reason=noresource");
        if referral.own_dialog {
            sip.hang_up(referral.dialog, Headers::default());
        }
    }
}
