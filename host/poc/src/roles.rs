//! Which function an initial INVITE is for (7.1.1).

use std::sync::Arc;

use talkburst_policy::wit::qoe_authorization::Stage;
use talkburst_sip::{Flow, Uri};

use crate::decider::Decider;
use crate::invite::Invite;
use crate::node::Node;
use crate::refusal::{Refusal, Warning};
use crate::{Group, GroupKind, QoeProfile, SessionId, SessionKind, User, focus_uri, tags};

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
pub(crate) fn is_originating(node: &Node, invite: &Invite) -> bool {
    let marked = invite
        .headers()
        .addresses("Route")
        .any(|route| route.uri.params().has("orig") || route.uri.user() == Some("orig"));
    let by_served_user =
        node.directory.has_user(&invite.originator.address) && !invite.contact_claims(tags::FOCUS);
    by_served_user || (marked && node.trusts(invite.request.source))
}

/// The originating function's part: the caller's QoE profile and priority must be its to use (5.8).
pub(crate) fn authorize_caller(node: &Node, invite: &mut Invite, decider: &Decider) -> Result<(), Refusal> {
    if !node.directory.has_user(&invite.originator.address) {
        return Err(Refusal::not_allowed("the caller not being served here"));
    }
    require_profile_for_priority(invite)?;
    let granted = decider.authorize_qoe(
        node,
        invite.invitation(),
        Stage::Originating,
        &invite.originator.address,
        invite.asked_qoe(),
    )?;
    invite.grant(granted);
    Ok(())
}

/// 7.2.1.3.1 step 10 b: Resource-Priority goes with the profile for government use.
pub(crate) fn require_profile_for_priority(invite: &Invite) -> Result<(), Refusal> {
    let conflicts = invite.wps.is_some()
        && invite.offer.is_ok()
        && invite.asked_qoe().profile != QoeProfile::GovernmentUse;
    if conflicts { Err(Refusal::Forbidden(Some(Warning::Qoe))) } else { Ok(()) }
}

pub(crate) fn determine(node: &Node, invite: &Invite, originating: bool) -> Result<Role, Refusal> {
    let (uri, target) = (&invite.request.uri, &invite.target);
    if node.config.is_conference_factory(target) {
        return Ok(if originating && invite.content.list.is_none() {
            Role::PreEstablished
        } else {
            Role::AdHoc
        });
    }
    if let Some(group) = node.directory.group(target) {
        check_session_type(uri, &group)?;
        if let Some((_, host)) = node.hosted_elsewhere.as_ref().filter(|(hosted, _)| hosted == target) {
            let flow = Flow::to(host.address, host.transport, node.sip.listeners());
            return flow.map(|flow| Role::Originating(uri.clone(), flow)).ok_or(Refusal::Unavailable(None));
        }
        return Ok(Role::Group(group));
    }
    if let Some(user) = node.directory.user(target) {
        return Ok(Role::Terminating(user));
    }
    if let Some(session) = SessionId::named_by(node, uri) {
        return Ok(Role::Rejoin(session));
    }
    let remote = remote_target(node, uri).filter(|_| originating);
    remote.map(|(uri, flow)| Role::Originating(uri, flow)).ok_or(Refusal::NotFound(None))
}

/// Where a served user's request goes if its target is not in our domain.
pub(crate) fn remote_target(node: &Node, uri: &Uri) -> Option<(Uri, Flow)> {
    if let Some((focus, flow)) = focus_uri::resolve(node, uri) {
        return Some((focus, flow?));
    }
    let foreign = node.address_of(uri)?.domain() != node.config.domain;
    Some((uri.clone(), node.route(uri, false).filter(|_| foreign)?))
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
