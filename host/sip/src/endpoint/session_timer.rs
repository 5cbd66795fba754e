//! Session timers (RFC 4028).

use std::time::Duration;

use super::{CallId, Endpoint, Timer};
use crate::{Headers, Method, Params, Request, Response};

const MINIMUM_SECONDS: u32 = 90;
/// We follow a 422 up to a day.
const MAXIMUM_SECONDS: u32 = 86_400;

/// Which side of a request refreshes the session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refresher {
    /// `refresher=uac`
    Caller,
    /// `refresher=uas`
    Callee,
}

pub(super) struct SessionTimer {
    seconds: u32,
    we_refresh: bool,
    /// The largest Min-SE seen, which we must repeat.
    minimum: Option<u32>,
}

fn chosen_refresher(headers: &Headers) -> Option<Refresher> {
    let named = Params::split(headers.get("Session-Expires")?).1.get("refresher")?;
    Some(if named.eq_ignore_ascii_case("uas") { Refresher::Callee } else { Refresher::Caller })
}

pub(super) fn vet(request: &Request) -> Result<(), Response> {
    let too_short = matches!(request.method, Method::Invite | Method::Update)
        && request.headers.supports("timer")
        && request.headers.number("Session-Expires").is_some_and(|seconds| seconds < MINIMUM_SECONDS);
    if too_short { Err(Response::new(422).with("Min-SE", MINIMUM_SECONDS)) } else { Ok(()) }
}

/// The interval to try next, if the response is a 422 that asks for more than we offered (7.3).
pub(super) fn longer_interval(request: &Headers, response: &Response) -> Option<u32> {
    let wanted = response.headers.number("Min-SE").filter(|_| response.status == 422)?;
    (Some(wanted) > request.number("Session-Expires") && wanted <= MAXIMUM_SECONDS).then_some(wanted)
}

impl SessionTimer {
    /// Settles the timer as the answerer, and writes it into the 2xx (section 9).
    pub fn grant(request: &Headers, response: &mut Headers, our_seconds: u32, preferred: Refresher) -> Self {
        let minimum = request.number("Min-SE");
        let lowest = minimum.unwrap_or(0).max(MINIMUM_SECONDS);
        let asked = request.number("Session-Expires").unwrap_or(u32::MAX);
        let seconds = asked.min(our_seconds.max(lowest));
        let supported = request.supports("timer");
        let refresher =
            if supported { chosen_refresher(request).unwrap_or(preferred) } else { Refresher::Callee };
        let name = if refresher == Refresher::Callee { "uas" } else { "uac" };
        response.set("Session-Expires", format_args!("{seconds};refresher={name}"));
        if supported {
            response.push("Require", "timer");
        }
        Self { seconds: seconds.max(MINIMUM_SECONDS), we_refresh: refresher == Refresher::Callee, minimum }
    }

    /// Reads the timer from a 2xx. If the peer has none we refresh anyway, to notice its death (7.2).
    pub fn granted(request: &Headers, response: &Headers) -> Self {
        let seconds = response.number("Session-Expires").or_else(|| request.number("Session-Expires"));
        Self {
            seconds: seconds.unwrap_or(MAXIMUM_SECONDS).max(MINIMUM_SECONDS),
            we_refresh: chosen_refresher(response) != Some(Refresher::Callee),
            minimum: request.number("Min-SE"),
        }
    }

    /// Writes the timer into a request of ours, leaving the roles as they are (7.4).
    pub fn ask(&self, request: &mut Headers) {
        let name = if self.we_refresh { "uac" } else { "uas" };
        request.set("Session-Expires", format_args!("{};refresher={name}", self.seconds));
        if let Some(minimum) = self.minimum {
            request.set("Min-SE", minimum);
        }
    }

    /// The choice that leaves the roles as they are, when the peer sends the request.
    pub fn for_peers_request(&self) -> Refresher {
        if self.we_refresh { Refresher::Callee } else { Refresher::Caller }
    }

    pub fn raise_to(&mut self, seconds: u32) {
        (self.seconds, self.minimum) = (seconds, Some(seconds));
    }
}

impl Endpoint {
    pub(super) fn restart_session_timer(&mut self, call: CallId) {
        let Some(timer) = self.established(call).and_then(|established| established.timer.as_ref()) else {
            return;
        };
        let (interval, we_refresh) = (Duration::from_secs(timer.seconds.into()), timer.we_refresh);
        if we_refresh {
            self.timers.set((call, Timer::Refresh), self.now + interval / 2);
        } else {
            self.timers.cancel(&(call, Timer::Refresh));
        }
        // Section 10: hang up a little early, while firewalls still let the BYE through.
        let margin = if we_refresh { Duration::ZERO } else { (interval / 3).min(Duration::from_secs(32)) };
        self.timers.set((call, Timer::Expire), self.now + interval - margin);
    }
}
