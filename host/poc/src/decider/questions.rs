//! The questions that several procedures ask.

use std::sync::Arc;

use talkburst_policy::wit::qoe_authorization::{Question, Stage, Verdict};
use talkburst_policy::wit::types::Invitation;
use talkburst_sip::{Headers, Request};

use super::{Decider, Deciders, Halt, Wait, settled};
use crate::context::Context;
use crate::directory::{Address, QoeProfile};
use crate::offer::Qoe;
use crate::request::{Identity, Invite, Refusal, Warning, priority_of};

impl Decider {
    /// Asks `media-limits`, and takes out of `invite` what may not go on.
    pub fn limit_content(
        &self,
        context: &Context,
        invite: &mut Invite,
        user_takes_media: Option<bool>,
    ) -> Result<(), Halt> {
        match invite.content.question(|| invite.invitation(), user_takes_media) {
            Some(question) => Ok(invite.content.limit(self.ask(context, question)?)?),
            None => Ok(()),
        }
    }

    /// 5.8: the profile that `user` is granted.
    pub fn authorize_qoe(
        &self,
        context: &Context,
        invitation: Invitation,
        stage: Stage,
        user: &Address,
        asked: Qoe,
    ) -> Result<QoeProfile, Halt> {
        let served = context.directory.user(user);
        let question = Question {
            invitation,
            stage,
            user: user.as_str().into(),
            requested: asked.profile,
            mandatory: asked.mandatory,
            subscribed: served.as_ref().map(|user| user.qoe),
            subscribed_wps: served.and_then(|user| user.wps),
        };
        match self.ask(context, question)? {
            Verdict::Grant(profile) => Ok(profile),
            Verdict::Refuse => Err(Refusal::Forbidden(Some(Warning::Qoe)).into()),
        }
    }
}

/// 5.8.2: the `wps` level of a request that carries no offer, if it has one that `sender` is granted.
pub(crate) fn authorize_priority(
    context: &Context,
    deciders: &Deciders,
    request: &Arc<Request>,
    sender: &Address,
) -> Result<Option<u8>, Halt> {
    let Some(wps) = priority_of(&request.headers)? else { return Ok(None) };
    let qoe = QoeProfile::GovernmentUse;
    let caller = Identity::plain(sender.clone()).party(false);
    let invitation = Invitation { caller, target: sender.to_string(), crisis: false, qoe, wps: Some(wps) };
    let granted = deciders.of(context, request, None).authorize_qoe(
        context,
        invitation,
        Stage::Priority,
        sender,
        Qoe::of(qoe),
    )?;
    Ok((granted == qoe).then_some(wps))
}

/// The Resource-Priority to pass on from a request within a call: none, unless it is authorised.
pub(crate) fn carried_priority(
    context: &Context,
    deciders: &Deciders,
    request: &Arc<Request>,
    sender: Option<&Address>,
) -> Result<Headers, Wait> {
    let is_authorised = match sender {
        Some(sender) => {
            matches!(settled(authorize_priority(context, deciders, request, sender))?, Ok(Some(_)))
        }
        None => true,
    };
    let mut headers = Headers::default();
    if is_authorised {
        headers.copy(&request.headers, &["Resource-Priority"]);
    }
    Ok(headers)
}
