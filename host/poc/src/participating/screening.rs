//! The checks on an invitation to a served user, before anything is sent (7.3.2.2 steps 1 to 10).

use std::sync::Arc;

use talkburst_policy::wit::qoe_authorization::Stage;

use super::client_invite::Callee;
use crate::context::Context;
use crate::decider::{Decider, Halt};
use crate::directory::{Pattern, QoeProfile, User};
use crate::offer::{Qoe, speech_only};
use crate::presence::{Presences, Settings};
use crate::request::{Invite, Refusal, Warning, tags};

/// Returns the user's settings. What the user must not get is taken out of `invite`.
pub(super) fn screen(
    context: &Context,
    presences: &Presences,
    invite: &mut Invite,
    decider: &Decider,
    user: &User,
) -> Result<Settings, Halt> {
    require(invite.wants_talkburst(), Refusal::Forbidden(None))?;
    require(invite.contact_claims(tags::FOCUS), Refusal::Forbidden(Some(Warning::NoFocus)))?;
    let settings = presences.settings_of(user, context.now.unix).ok_or(Refusal::Unavailable(None))?;
    require(!is_rejected(user, invite), Refusal::Forbidden(None))?;
    require(!(invite.anonymous && user.reject_anonymous), Refusal::AnonymityDisallowed)?;
    require(
        !settings.barred || invite.resumes_a_call() || has_box(context, presences, user),
        Refusal::Unavailable(None),
    )?;
    invite.offer()?;
    decider.limit_content(context, invite, Some(settings.takes_included_media))?;
    authorize_offer(context, invite, decider, user)?;
    if settings.is_poc_1() {
        reduce_for_poc_1(invite);
    }
    Ok(settings)
}

/// Takes out of an invitation what the user takes, but not on a device with these `own` settings.
pub(super) fn screen_for_device(
    context: &Context,
    decider: &Decider,
    callee: &mut Callee,
    own: Settings,
) -> Result<(), Halt> {
    let users = std::mem::replace(&mut callee.settings, own);
    if users.takes_included_media && !callee.settings.takes_included_media {
        decider.limit_content(context, Arc::make_mut(&mut callee.invite), Some(false))?;
    }
    if callee.settings.is_poc_1() && !users.is_poc_1() {
        reduce_for_poc_1(Arc::make_mut(&mut callee.invite));
    }
    Ok(())
}

fn require(holds: bool, otherwise: Refusal) -> Result<(), Refusal> {
    if holds { Ok(()) } else { Err(otherwise) }
}

/// Whether an access rule names the originator, or in a group's call the member behind it.
pub(super) fn is_listed(rule: &[Pattern], invite: &Invite) -> bool {
    [&invite.originator.address, &invite.caller.address]
        .into_iter()
        .any(|address| Pattern::any(rule, address))
}

/// Step 4. Anyone can be named as a referrer, so that can only count against a call.
fn is_rejected(user: &User, invite: &Invite) -> bool {
    is_listed(&user.reject_from, invite)
        || invite.referrer.as_ref().is_some_and(|referrer| Pattern::any(&user.reject_from, referrer))
}

fn has_box(context: &Context, presences: &Presences, user: &User) -> bool {
    user.network_box || has_ue_box(context, presences, user)
}

pub(super) fn has_ue_box(context: &Context, presences: &Presences, user: &User) -> bool {
    presences.bindings(&user.address, context.now.unix).any(|binding| binding.is_box())
}

/// Step 10. Resource-Priority with no profile counts as a request for government use.
fn authorize_offer(
    context: &Context,
    invite: &mut Invite,
    decider: &Decider,
    user: &User,
) -> Result<(), Halt> {
    let asked = match (invite.qoe, invite.wps) {
        (_, Some(_)) => Qoe { profile: QoeProfile::GovernmentUse, ..invite.asked_qoe() },
        _ => invite.asked_qoe(),
    };
    let granted =
        decider.authorize_qoe(context, invite.invitation(), Stage::Terminating, &user.address, asked)?;
    if granted < asked.profile {
        invite.grant(granted.min(invite.asked_qoe().profile));
    }
    Ok(())
}

/// 7.3.2a: a PoC 1 client knows speech and TBCP, and nothing of QoE or included content.
fn reduce_for_poc_1(invite: &mut Invite) {
    if let Ok(offer) = &mut invite.offer {
        speech_only(&mut offer.sdp);
    }
    invite.content.remove_parts(|_| true);
    (invite.content.list, invite.qoe, invite.wps) = (None, None, None);
}
