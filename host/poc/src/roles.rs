//! Which function an initial INVITE is for (7.1.1).

use std::sync::Arc;

use talkburst_policy::wit::qoe_authorization::Stage;
use talkburst_sip::{Flow, Uri};

use crate::context::Context;
use crate::decider::{Decider, Halt};
use crate::directory::{Group, GroupKind, User};
use crate::request::{Invite, Refusal, SessionId, SessionKind, Warning, focus_uri, tags};

pub(crate) enum Role {
    /// 7.3.1.2
    PreEstablished,
    /// 7.3.1.4: a served user calls a session that another server controls.
    Originating(Uri, Flow),
    /// 7.2.1.2
    AdHoc,
    /// 7.2.1.3 and 7.2.1.5
    Group(Arc<Group>),
    /// 7.2.1.4
    Rejoin(SessionId),
    /// 7.3.2.2
    Terminating(Arc<User>),
}

/// The originating trigger: a trusted peer says so, or a served user calls and is no focus.
pub(crate) fn is_originating(context: &Context, invite: &Invite) -> bool {
    let marked = invite
        .headers()
        .addresses("Route")
        .any(|route| route.uri.params().has("orig") || route.uri.user() == Some("orig"));
    let by_served_user =
        context.directory.has_user(&invite.originator.address) && !invite.contact_claims(tags::FOCUS);
    by_served_user || (marked && context.trusts(invite.request.source))
}

/// The originating function's part: the caller's QoE profile and priority must be its to use (5.8).
pub(crate) fn authorize_caller(
    context: &Context,
    invite: &mut Invite,
    decider: &Decider,
) -> Result<(), Halt> {
    if !context.directory.has_user(&invite.originator.address) {
        return Err(Refusal::not_allowed("the caller not being served here").into());
    }
    invite.require_profile_for_priority()?;
    let granted = decider.authorize_qoe(
        context,
        invite.invitation(),
        Stage::Originating,
        &invite.originator.address,
        invite.asked_qoe(),
    )?;
    invite.grant(granted);
    Ok(())
}

pub(crate) fn determine_role(context: &Context, invite: &Invite, originating: bool) -> Result<Role, Refusal> {
    let (uri, target) = (&invite.request.uri, &invite.target);
    if context.config.is_conference_factory(target) {
        return Ok(if originating && invite.content.list.is_none() {
            Role::PreEstablished
        } else {
            Role::AdHoc
        });
    }
    if let Some(group) = context.directory.group(target) {
        check_session_type(uri, &group)?;
        if let Some((_, host)) = context.hosted_elsewhere.as_ref().filter(|(hosted, _)| hosted == target) {
            let flow = Flow::to(host.address, host.transport, &context.listeners);
            return flow.map(|flow| Role::Originating(uri.clone(), flow)).ok_or(Refusal::Unavailable(None));
        }
        return Ok(Role::Group(group));
    }
    if let Some(user) = context.directory.user(target) {
        return Ok(Role::Terminating(user));
    }
    if let Some(session) = SessionId::named_by(context, uri) {
        return Ok(Role::Rejoin(session));
    }
    let remote = remote_target(context, uri).filter(|_| originating);
    remote.map(|(uri, flow)| Role::Originating(uri, flow)).ok_or(Refusal::NotFound(None))
}

/// Where a served user's request goes if its target is not in our domain.
pub(crate) fn remote_target(context: &Context, uri: &Uri) -> Option<(Uri, Flow)> {
    if let Some((focus, flow)) = focus_uri::resolve(context, uri) {
        return Some((focus, flow?));
    }
    let foreign = context.address_of(uri)?.domain() != context.config.domain;
    Some((uri.clone(), context.route(uri, false).filter(|_| foreign)?))
}

/// Step 2: a session type that contradicts the group's gets 404, with the right one.
fn check_session_type(uri: &Uri, group: &Group) -> Result<(), Refusal> {
    let written = || uri.bare().to_string();
    let warning = match (SessionKind::named_in(uri), group.kind) {
        _ if !group.dispatchers.is_empty() => return Ok(()),
        (
            Some(SessionKind::Prearranged | SessionKind::Dispatch | SessionKind::DispatchSubgroup),
            GroupKind::Chat,
        ) => Warning::IsChat(written()),
        (
            Some(SessionKind::Chat | SessionKind::Dispatch | SessionKind::DispatchSubgroup),
            GroupKind::Prearranged,
        ) => Warning::IsPrearranged(written()),
        _ => return Ok(()),
    };
    Err(Refusal::NotFound(Some(warning)))
}
