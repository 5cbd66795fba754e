//! Whether an invitation goes to a PoC Box, and how it is sent to the network's (7.3.2.2.5).

use talkburst_policy::wit::box_routing::{Moment, Question, Verdict};
use talkburst_sip::{Response, Uri, escape, preferences};

use super::leg::{Client, Leg};
use super::screening::has_ue_box;
use super::terminating::{Terminating, Way};
use crate::node::{Node, Owner, Receiver, Timer};
use crate::refusal::{Refusal, Warning};
use crate::tags;

impl Terminating {
    pub fn ask_box_routing(&self, node: &Node, moment: Moment) -> Result<Verdict, Refusal> {
        let (headers, user) = (self.invite.headers(), &self.user);
        let question = Question {
            invitation: self.invite.invitation(),
            moment,
            willingness: self.settings.box_willingness,
            barred: self.settings.barred,
            box_requested: preferences::demands(headers, tags::AUTOMATA),
            box_rejected: preferences::predicates(headers, "Reject-Contact")
                .any(|unwanted| preferences::claims(unwanted, tags::AUTOMATA)),
            network_box_subscribed: user.network_box,
            network_box_rule: user.network_box_rule,
            ue_box_registered: has_ue_box(node, user),
            ue_box_rule: user.ue_box_rule,
        };
        self.decider.ask(node, question)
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
        let address =
            named.and_then(|named| named.parse::<Uri>().ok()).or_else(|| node.config.box_address.clone());
        let registered = |address: &Uri| {
            let user = node.address_of(address)?;
            node.presences.bindings(&user, node.now.unix).last().map(|binding| binding.flow)
        };
        let unreachable =
            || Refusal::Unavailable(Some(Warning::Plain("There is no route to the PoC Box".into())));
        let flow = address
            .as_ref()
            .map(|address| registered(address).or_else(|| node.route(address, true)).ok_or_else(unreachable))
            .transpose()?;

        setup.way = Way::NetworkBox;
        node.sip.progress(self.focus, setup.response(node, Response::new(181), None));
        let (user, (cause, failure)) = (&setup.user.address, cause(moment, setup));
        let uri = address.unwrap_or_else(|| node.sip.own_uri("box", None));
        let uri = uri
            .with_param(&format!("target={}", escape(user.as_str())))
            .with_param(&format!("cause={cause}"));
        let reason = failure.map(|status| format!("?Reason=SIP%3Bcause%3D{status}")).unwrap_or_default();
        let history = history_info(setup, &format!("{user}{reason}"), &uri);
        let mut invite = self.invite_for_client(node, setup, uri, flow)?;
        invite.headers.push("History-Info", history);

        let call = match flow {
            Some(flow) => node.sip.invite(invite, flow),
            None => node.hand_over(invite, &setup.decider, &setup.invite.caller, Receiver::Box),
        };
        node.owners.insert(call, Owner::Leg(self.focus));
        self.client = Client::OnDemand(call);
        node.start_timer(Timer::Alert(self.focus), node.config.ring_time);
        Ok(())
    }
}

/// RFC 7044: the entries that came, one for the user with the reason that it failed, and one for the box.
fn history_info(setup: &Terminating, user: &str, network_box: &Uri) -> String {
    let earlier: Vec<_> = setup.invite.headers().addresses("History-Info").take(16).collect();
    let last = earlier
        .last()
        .and_then(|entry| entry.params().get("index"))
        .filter(|index| index.bytes().all(|b| b.is_ascii_digit() || b == b'.'));
    let index = last.map_or_else(|| "1".to_owned(), |last| format!("{last}.1"));
    let earlier: String = earlier.iter().map(|entry| format!("{entry}, ")).collect();
    format!("{earlier}<{user}>;index={index}, <{network_box}>;index={index}.1;mp={index}")
}
