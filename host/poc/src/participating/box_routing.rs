//! Whether an invitation goes to a PoC Box, and how it is sent to the network's (7.3.2.2.5).

use talkburst_policy::wit::box_routing::{Moment, Question, Verdict};
use talkburst_sip::{Response, Uri, escape, preferences};

use super::client_invite::{Callee, Delivery};
use super::forking::Branch;
use super::leg::{Client, Leg};
use super::screening::has_ue_box;
use super::targets::Target;
use super::terminating::Terminating;
use crate::context::Context;
use crate::decider::Halt;
use crate::node::{Node, Receiver, Timer};
use crate::presence::Presences;
use crate::request::{Refusal, Warning, tags};

impl Terminating {
    pub fn ask_box_routing(
        &self,
        context: &Context,
        presences: &Presences,
        moment: Moment,
    ) -> Result<Verdict, Halt> {
        let Callee { invite, user, settings, .. } = &self.callee;
        if invite.resumes_a_call() && moment == Moment::Invitation {
            return Ok(Verdict::Client);
        }
        let headers = invite.headers();
        // The question knows only a rejection of both. A box that alone is rejected counts as one that is not there.
        let (no_network_box, no_ue_box) = (self.rejects_network_box(), self.rejects_box("principal"));
        let question = Question {
            invitation: invite.invitation(),
            moment,
            willingness: settings.box_willingness,
            barred: settings.barred,
            box_requested: preferences::demands(headers, tags::AUTOMATA),
            box_rejected: no_network_box && no_ue_box,
            network_box_subscribed: user.network_box && (!no_network_box || no_ue_box),
            network_box_rule: user.network_box_rule,
            ue_box_registered: has_ue_box(context, presences, user) && (!no_ue_box || no_network_box),
            ue_box_rule: user.ue_box_rule,
        };
        self.decider.ask(context, question)
    }

    pub fn rejects_network_box(&self) -> bool {
        self.rejects_box("msg-taker")
    }

    /// Whether the caller will have no box at all, or none that is this `actor`.
    fn rejects_box(&self, actor: &str) -> bool {
        let plays = |unwanted, actor| preferences::claims_value(unwanted, "actor", actor);
        preferences::predicates(self.callee.invite.headers(), "Reject-Contact").any(|unwanted| {
            let names_one = plays(unwanted, "principal") || plays(unwanted, "msg-taker");
            plays(unwanted, actor) || (preferences::claims(unwanted, tags::AUTOMATA) && !names_one)
        })
    }
}

/// The `cause` of RFC 4458 2.2, and the status that the attempt on the user ended with.
fn cause(moment: &Moment, setup: &Terminating) -> (u16, Option<u16>) {
    match *moment {
        Moment::Invitation => (302, None),
        Moment::Redirected => (if setup.has_rung { 487 } else { 480 }, Some(302)),
        Moment::Unanswered => (408, Some(408)),
        Moment::Failed(status @ (486 | 600 | 603)) => (486, Some(status)),
        Moment::Failed(408) if setup.has_rung => (408, Some(408)),
        Moment::Failed(status) => (503, Some(status)),
    }
}

impl Leg {
    /// "Forward invitations to a NW PoC Box".
    pub fn invite_network_box(
        &mut self,
        node: &mut Node,
        setup: &mut Terminating,
        named: Option<String>,
        moment: &Moment,
    ) -> Result<(), Refusal> {
        let address = named
            .and_then(|named| named.parse::<Uri>().ok())
            .or_else(|| node.context.config.box_address.clone());
        let registered = |address: &Uri| {
            let user = node.context.address_of(address)?;
            node.presences.bindings(&user, node.context.now.unix).last().map(|binding| binding.flow)
        };
        let unreachable =
            || Refusal::Unavailable(Some(Warning::Plain("There is no route to the PoC Box".into())));
        let flow = address
            .as_ref()
            .map(|address| {
                registered(address).or_else(|| node.context.route(address, true)).ok_or_else(unreachable)
            })
            .transpose()?;

        setup.callee.delivery = Delivery::NetworkBox;
        node.calls.sip.progress(self.focus, setup.callee.response(&node.context, Response::new(181), None));
        let (user, (cause, failure)) = (&setup.callee.user.address, cause(moment, setup));
        let uri = address.unwrap_or_else(|| node.context.own_uri("box", None));
        let uri = uri
            .with_param(&format!("target={}", escape(user.as_str())))
            .with_param(&format!("cause={cause}"));
        let reason = failure.map(|status| format!("?Reason=SIP%3Bcause%3D{status}")).unwrap_or_default();
        let history = history_info(setup, &format!("{user}{reason}"), &uri);
        let mut invite = self.invite_for_client(
            &node.context,
            &mut node.calls.sip,
            &mut node.media,
            (&setup.callee, &setup.decider),
            uri,
            flow,
        )?;
        invite.headers.push("History-Info", history);

        let call = match flow {
            Some(flow) => node.calls.sip.invite(invite, flow),
            None => node.handoffs.invite(
                &mut node.calls.sip,
                invite,
                &setup.decider,
                &setup.callee.invite.caller,
                Receiver::Box,
            ),
        };
        let target = Target {
            callee: setup.callee.clone(),
            device: Default::default(),
            contact: None,
            pre_established: None,
        };
        let branch = Branch::new(&node.context, target, Client::OnDemand(call));
        self.add_branch(&mut node.calls, branch);
        node.timers.set(Timer::Alert(self.focus), node.context.after(node.context.config.ring_time));
        Ok(())
    }
}

/// RFC 7044: the entries that came, one for the user with the reason that it failed, and one for the box.
fn history_info(setup: &Terminating, user: &str, network_box: &Uri) -> String {
    let earlier: Vec<_> = setup.callee.invite.headers().addresses("History-Info").take(16).collect();
    let last = earlier
        .last()
        .and_then(|entry| entry.params().get("index"))
        .filter(|index| index.bytes().all(|b| b.is_ascii_digit() || b == b'.'));
    let index = last.map_or_else(|| "1".to_owned(), |last| format!("{last}.1"));
    let earlier: String = earlier.iter().map(|entry| format!("{entry}, ")).collect();
    format!("{earlier}<{user}>;index={index}, <{network_box}>;index={index}.1;mp={index}")
}
