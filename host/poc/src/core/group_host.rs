//! In a cluster a group has one session, so a request for a group waits until its host is known.

use std::sync::Arc;

use talkburst_sip::{CallEvent, Event as SipEvent, Listener, Request, Response, Uri};

use super::Core;
use crate::directory::Address;
use crate::node::{Output, Parked, ParkedRequest};

use crate::request::Refusal;

/// The node that has a group's session.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Host {
    Here,
    At(Listener),
    Nobody,
}

impl Core {
    /// The groups that have a session here.
    pub fn hosted_groups(&self) -> Vec<Address> {
        self.controlling.groups().collect()
    }

    /// The groups that may soon have one, since a call to them waits for a slow plugin.
    pub fn groups_being_called(&self) -> Vec<Address> {
        let context = &self.node.context;
        let targets =
            self.deferred.values().filter_map(|deferred| context.address_of(&deferred.invite()?.uri));
        targets.filter(|target| context.directory.has_group(target)).collect()
    }

    /// Returns whether the request must wait.
    pub(super) fn park(&mut self, waiting: ParkedRequest, request: &Arc<Request>) -> bool {
        let node = &mut self.node;
        if !node.context.config.clustered || request.source.is_none() {
            return false;
        }
        let target = match waiting {
            ParkedRequest::Refer(..) => request.headers.address("Refer-To").map(|target| target.uri),
            _ => Some(request.uri.clone()),
        };
        let group = target
            .and_then(|uri| node.context.address_of(&uri))
            .filter(|address| node.context.directory.has_group(address));
        let Some(group) = group.filter(|group| !self.controlling.has_session_of(group)) else { return false };
        let may_host = !self.gate.draining && !matches!(waiting, ParkedRequest::Request(_));
        node.outputs.push_back(Output::Locate { parked: Parked(waiting), group: group.clone(), may_host });
        self.parked.insert(waiting, (group, request.clone(), self.read_at));
        true
    }

    /// The answer to `Output::Locate`.
    pub fn located(&mut self, Parked(waiting): Parked, host: Host) {
        let Some((group, request, read_at)) = self.parked.remove(&waiting) else { return };
        self.read_at = read_at;
        let node = &mut self.node;
        // A proxy takes the request there, and we are then no part of the call. For a client of our own we relay.
        let relays = !node.context.trusts(request.source) || matches!(waiting, ParkedRequest::Refer(..));
        let refusal = match (host, waiting) {
            (Host::At(other), _) if !relays || matches!(waiting, ParkedRequest::Request(_)) => {
                let contact = Uri::at(group.user(), other.address, other.transport);
                Some(Response::new(302).with("Contact", format_args!("<{contact}>")))
            }
            (Host::Nobody, ParkedRequest::Invite(_) | ParkedRequest::Refer(..)) => Some(
                Refusal::Overloaded(5, "The server is stopping")
                    .response(&node.context.config, &request.headers),
            ),
            _ => None,
        };
        node.context.hosted_elsewhere = if let Host::At(other) = host { Some((group, other)) } else { None };
        match (waiting, refusal) {
            (ParkedRequest::Invite(call), Some(response)) => node.calls.reject(call, response),
            (ParkedRequest::Request(id) | ParkedRequest::Refer(_, id), Some(response)) => {
                node.calls.sip.respond(id, response)
            }
            (ParkedRequest::Invite(call), None) => {
                self.serve(SipEvent::Call(call, CallEvent::Invited(request)), None)
            }
            (ParkedRequest::Request(id), None) => self.serve(SipEvent::Request(id, request), None),
            (ParkedRequest::Refer(call, id), None) => {
                if let Some(event) =
                    self.unless_behind_another(SipEvent::Call(call, CallEvent::Request(id, request)))
                {
                    self.serve(event, None);
                }
            }
        }
        self.run();
        self.node.context.hosted_elsewhere = None;
    }
}
