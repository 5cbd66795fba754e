//! Dialogs that outlive the endpoint that made them, and calls that take their place (RFC 3891).

use super::{Call, CallId, Endpoint};
use crate::dialog::Tags;
use crate::{Dialog, Headers, Method, Params, Request};

/// More requests than a dialog can have had since it was stored. RFC 3261 12.2.2 allows the gap.
const SEQUENCE_GAP: u32 = 1 << 20;

impl Endpoint {
    /// The dialog of a call that is up. A local call has none.
    pub fn dialog(&self, call: CallId) -> Option<&Dialog> {
        if let Call::Established(established) = self.calls.get(&call)? {
            Some(&established.dialog)
        } else {
            None
        }
    }

    /// Forgets a call that is up and tells its peer nothing, since another endpoint is to replace it.
    pub fn leave_to_another(&mut self, call: CallId) {
        if self.dialog(call).is_some() {
            self.forget(call);
        }
    }

    /// Ends a dialog that another endpoint has left behind.
    pub fn hang_up_for_another(&mut self, dialog: &Dialog, headers: Headers) {
        let bye = Request { headers, ..Request::new(Method::Bye, dialog.target.clone()) };
        self.start(
            dialog.address(bye, dialog.local_sequence.saturating_add(SEQUENCE_GAP)),
            dialog.flow,
            None,
        );
    }

    /// The call that an INVITE's Replaces names. `Err` has the status that RFC 3891 section 3 refuses it with.
    pub fn replaced_by(&mut self, invite: &Request) -> Result<Option<CallId>, u16> {
        let Some((call_id, params)) = invite.headers.get("Replaces").map(Params::split) else {
            return Ok(None);
        };
        let (ours, theirs) = params.get("to-tag").zip(params.get("from-tag")).ok_or(400_u16)?;
        let call = CallId::from_tag(&ours).ok_or(481_u16)?;
        let named = Tags { call_id, from: theirs.as_ref().into(), to: None };
        match self.live(call) {
            Some(established) if !established.dialog.matches(&named) => Err(481),
            Some(_) if params.has("early-only") => Err(486),
            Some(_) => Ok(Some(call)),
            None => Err(481),
        }
    }
}
