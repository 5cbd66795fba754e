//! An INVITE to a group or to the conference factory, up to the point where a session starts (7.2.1.3.1).

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use talkburst_policy::wit::floor_policy::Role;
use talkburst_policy::wit::qoe_authorization::Stage;
use talkburst_policy::wit::{admission, member_selection};
use talkburst_sip::{Part, Uri};

use super::dynamic_groups::Dynamic;
use super::inviting::InviteTemplate;
use super::model::Model;
use super::participant::ask_rights;
use super::session::Session;
use super::{Caller, Controlling, crisis};
use crate::context::Context;
use crate::decider::{Decider, Halt};
use crate::directory::{Address, Group, GroupKind, QoeProfile};
use crate::node::{Load, Node};
use crate::offer::{Qoe, UserPlane};
use crate::presence::Presences;
use crate::request::{Invite, Refusal, SessionId, SessionKind, Warning, tags, xml};

/// Whom a new session invites.
#[derive(Default)]
pub(super) struct Invitees {
    pub members: VecDeque<Uri>,
    /// Tried one after another, until one answers.
    pub dispatchers: VecDeque<Uri>,
    pub crisis_entities: VecDeque<Uri>,
    pub conditions: Option<String>,
    /// Set if a member server is to say who they are, with the caller's conditions for it.
    pub for_member_server: Option<Option<Part>>,
    admitted: Option<HashSet<Address>>,
    warning: Option<Warning>,
}

impl Invitees {
    /// `others` is how many the group has beside the caller, if it is a dynamic one.
    pub fn warning_for(chosen: usize, places: usize, others: Option<usize>) -> Option<Warning> {
        let not_all = others.is_some_and(|others| chosen < others).then_some(Warning::NotAllInvited);
        (chosen > places).then_some(Warning::TooManyMembers).or(not_all)
    }
}

impl Controlling {
    /// 7.2.1.3.1, and for a chat group 7.2.1.5.
    pub fn call_group(&mut self, node: &mut Node, caller: Caller, group: &Arc<Group>) -> Result<(), Halt> {
        let invite = &caller.invite;
        let as_dispatcher = !group.dispatchers.is_empty() && invite.contact_claims(tags::DISPATCHER);
        let names_members = as_dispatcher && invite.content.list.is_some();
        let ongoing = self.by_group.get(&group.address).copied().filter(|_| !names_members);
        if ongoing.is_none() {
            admit_new_session(&node.context, &node.load, &node.media, &caller)?;
        }
        require_talkburst(invite)?;
        // The group's rules have no say over its crisis entity, or over a guest whose device has restarted.
        let session = ongoing.and_then(|id| self.sessions.get(&id));
        if session.is_none_or(|session| {
            session.position_of(&invite.caller.address).is_none()
                && session.awaited_as(&invite.caller.address).is_none()
        }) {
            authorize_initiation(invite, group, ongoing.is_some() || group.kind == GroupKind::Chat)?;
        }
        require_group_usage(invite)?;
        refuse_nested_focus(invite, group)?;
        authorize_anonymity(invite, Some(group))?;
        let role = dispatch_role(invite, group)?;
        let asks_for_subgroup =
            SessionKind::named_in(&invite.request.uri) == Some(SessionKind::DispatchSubgroup);
        if as_dispatcher && asks_for_subgroup && !names_members && !invite.crisis {
            return Err(Refusal::BadRequest("A call to a sub-group needs a URI list".into()).into());
        }
        if let Some(id) = ongoing {
            return self.join(node, caller, id, role, group.kind != GroupKind::Chat);
        }
        let kind = match whole_session_of(group) {
            SessionKind::Dispatch if !as_dispatcher || names_members => SessionKind::DispatchSubgroup,
            kind => kind,
        };
        self.start(node, caller, kind, Some(group), role)
    }

    /// 7.2.1.2: a one-to-one or ad hoc session, from a URI list.
    pub fn call_list(&mut self, node: &mut Node, caller: Caller) -> Result<(), Halt> {
        admit_new_session(&node.context, &node.load, &node.media, &caller)?;
        require_talkburst(&caller.invite)?;
        let listed = listed(&node.context, &caller.invite);
        let is_group = |uri: &Uri| {
            node.context.address_of(uri).is_some_and(|address| node.context.directory.has_group(&address))
        };
        let kind = match &listed[..] {
            [] if !caller.invite.crisis => {
                return Err(Refusal::BadRequest("The URI list names nobody to invite".into()).into());
            }
            [one] if !is_group(one) => SessionKind::OneToOne,
            _ => SessionKind::AdHoc,
        };
        self.start(node, caller, kind, None, Role::Member)
    }

    /// Step 10.
    fn start(
        &mut self,
        node: &mut Node,
        mut caller: Caller,
        kind: SessionKind,
        group: Option<&Arc<Group>>,
        mut role: Role,
    ) -> Result<(), Halt> {
        let offer = &caller.invite.offer()?.sdp;
        let no_floor = || Refusal::no_stream_in(offer, "The offer needs an RTP stream bound to a TBCP floor");
        let requires_encryption =
            group.and_then(|group| group.requires_encryption).unwrap_or(node.media.requires_encryption);
        let model = Model::of(offer, requires_encryption).ok_or_else(no_floor)?;
        let required = group.and_then(|group| group.qoe).map(|profile| Qoe { profile, mandatory: true });
        authorize_qoe(&node.context, &mut caller, required)?;
        let qoe =
            if caller.invite.wps.is_some() { caller.invite.qoe } else { required.or(caller.invite.qoe) };
        caller.decider.limit_content(&node.context, &mut caller.invite, None)?;
        let invitees = choose_invitees(
            &node.context,
            &node.presences,
            &mut caller,
            kind,
            group.map(Arc::as_ref),
            &mut role,
        )?;

        let rights = ask_rights(
            &node.context,
            &caller.decider,
            caller.invite.invitation(),
            &caller.invite.caller,
            role,
            qoe,
        )?;

        let id = SessionId::new(&mut node.calls.sip);
        let mut session =
            Session::open(node, (id, kind), group.cloned(), caller.invite.caller.address.clone(), model, qoe);
        session.admitted = invitees.admitted.clone();
        session.dynamic = invitees.admitted.clone().filter(|_| kind.is_for_all_members()).map(Dynamic::of);
        let (invite, decider) = (caller.invite.clone(), caller.decider.clone());
        let position = match session.add_caller(node, caller, role, rights, invitees.warning.clone(), None) {
            Ok(position) => position,
            Err(refusal) => {
                session.release(node);
                return Err(refusal.into());
            }
        };
        let template = InviteTemplate::of_invite(&invite, decider, &session.participants[position], kind);
        self.insert(session);
        self.with_session(node, id, |session, node| match invitees.for_member_server {
            Some(_) => session.subscribe_then_invite(node, template, invitees),
            None => session.probe_then_invite(node, template, invitees),
        });
        Ok(())
    }
}

/// The kind of a session that is for the whole of a group.
pub(super) fn whole_session_of(group: &Group) -> SessionKind {
    match group.kind {
        _ if !group.dispatchers.is_empty() => SessionKind::Dispatch,
        GroupKind::Prearranged => SessionKind::Prearranged,
        GroupKind::Chat => SessionKind::Chat,
    }
}

/// Step 1.
fn admit_new_session(context: &Context, load: &Load, media: &UserPlane, caller: &Caller) -> Result<(), Halt> {
    let (invitation, situation) = (caller.invite.invitation(), admission::Situation::NewSession);
    match caller.decider.ask(
        context,
        admission::Question { invitation, situation, load_percent: load.percent(&context.config, media) },
    )? {
        admission::Verdict::Admit => {
            Ok(load.require_room(&context.config, media, caller.invite.is_urgent())?)
        }
        admission::Verdict::RetryAfter(seconds) => {
            Err(Refusal::Overloaded(seconds, "There is no room for this QoE profile").into())
        }
        admission::Verdict::Busy | admission::Verdict::Displace(_) => Err(Refusal::Busy(None).into()),
    }
}

/// Step 2.
pub(super) fn require_talkburst(invite: &Invite) -> Result<(), Refusal> {
    if invite.wants_talkburst() { Ok(()) } else { Err(Refusal::Forbidden(Some(Warning::Routing))) }
}

/// Step 3. Someone who may only join is checked again in step 11.
fn authorize_initiation(invite: &Invite, group: &Group, joins: bool) -> Result<(), Refusal> {
    let has = |right| group.allows(right, &invite.caller.address);
    let allowed = if joins {
        has(&group.join) || (has(&group.initiate) && group.kind != GroupKind::Chat)
    } else {
        has(&group.initiate)
    };
    if allowed {
        Ok(())
    } else {
        Err(Refusal::not_allowed("the caller not being allowed to call this group"))
    }
}

/// Step 4.
fn require_group_usage(invite: &Invite) -> Result<(), Refusal> {
    match invite.request.uri.params().get("uriusage") {
        Some(usage) if !usage.eq_ignore_ascii_case("group") => {
            Err(Refusal::Forbidden(Some(Warning::ConflictingUri(invite.request.uri.to_string()))))
        }
        _ => Ok(()),
    }
}

/// Step 5: another focus gets the members, to invite by itself.
fn refuse_nested_focus(invite: &Invite, group: &Group) -> Result<(), Refusal> {
    match group.kind {
        _ if !invite.contact_claims(tags::FOCUS) => Ok(()),
        GroupKind::Prearranged if group.dispatchers.is_empty() => {
            Err(Refusal::NestedFocus(group.address.clone(), group.members().to_vec()))
        }
        _ => Err(Refusal::not_allowed("the caller being a focus")),
    }
}

/// Step 6.
pub(super) fn authorize_anonymity(invite: &Invite, group: Option<&Group>) -> Result<(), Refusal> {
    if invite.anonymous { require_anonymity(group, &invite.caller.address) } else { Ok(()) }
}

pub(crate) fn require_anonymity(group: Option<&Group>, sender: &Address) -> Result<(), Refusal> {
    let is_allowed = group.is_none_or(|group| group.allows(&group.anonymity, sender));
    if is_allowed { Ok(()) } else { Err(Refusal::Forbidden(Some(Warning::NoAnonymity))) }
}

/// Step 7: a dispatcher says so in its Contact.
pub(super) fn dispatch_role(invite: &Invite, group: &Group) -> Result<Role, Refusal> {
    match group.dispatchers.contains(&invite.caller.address) {
        _ if group.dispatchers.is_empty() || !invite.contact_claims(tags::DISPATCHER) => Ok(Role::Member),
        true => Ok(Role::Dispatcher),
        false => Err(Refusal::not_allowed("the caller not being a dispatcher of this group")),
    }
}

/// Steps 10 b and c, and 11 d and e. `required` is the group's or the session's profile.
pub(super) fn authorize_qoe(
    context: &Context,
    caller: &mut Caller,
    required: Option<Qoe>,
) -> Result<(), Halt> {
    let invite = &mut caller.invite;
    invite.require_profile_for_priority()?;
    let granted = caller.decider.authorize_qoe(
        context,
        invite.invitation(),
        Stage::Controlling,
        &invite.caller.address,
        invite.asked_qoe(),
    )?;
    invite.grant(granted);
    let too_low = required.is_some_and(|required| {
        required.mandatory && granted < required.profile && granted != QoeProfile::GovernmentUse
    });
    if too_low && !invite.crisis { Err(Refusal::Forbidden(Some(Warning::Qoe)).into()) } else { Ok(()) }
}

/// The URI list without the caller, and with nobody twice.
fn listed(context: &Context, invite: &Invite) -> Vec<Uri> {
    let mut seen = HashSet::from([invite.caller.address.clone()]);
    let is_new = |uri: &Uri| context.address_of(uri).is_some_and(|address| seen.insert(address));
    invite.content.recipients().iter().map(|entry| entry.uri.without_headers()).filter(is_new).collect()
}

/// Steps 10 g, h and j.
fn choose_invitees(
    context: &Context,
    presences: &Presences,
    caller: &mut Caller,
    kind: SessionKind,
    group: Option<&Group>,
    role: &mut Role,
) -> Result<Invitees, Halt> {
    let conditions = caller.invite.content.take_conditions();
    let (invite, decider) = (&caller.invite, &caller.decider);
    let mut invitees = Invitees::default();
    if invite.crisis {
        invitees.crisis_entities = crisis::entities(context, decider, invite.invitation(), group)?;
        if invitees.crisis_entities.front().and_then(|first| context.address_of(first)).as_ref()
            != Some(&invite.caller.address)
        {
            invitees.admitted = group
                .is_none()
                .then(|| listed(context, invite).iter().filter_map(|uri| context.address_of(uri)).collect());
            return Ok(invitees);
        }
        // The entity has called by itself, and wants the others.
        *role = Role::CrisisEntity;
        invitees.crisis_entities.clear();
    }
    let Some(group) = group else {
        invitees.members = listed(context, invite).into();
        invitees.admitted = Some(HashSet::new());
        return Ok(invitees);
    };
    let places = group.max_participants.unwrap_or(context.config.max_participants).saturating_sub(1);
    let candidates = match (kind, *role) {
        (SessionKind::Chat, _) => return Ok(invitees),
        (SessionKind::DispatchSubgroup, Role::Member) => {
            invitees.dispatchers = dispatchers(context, presences, decider, invite.invitation(), group)?;
            invitees.admitted = Some(HashSet::new());
            return Ok(invitees);
        }
        (SessionKind::DispatchSubgroup, Role::Dispatcher) => {
            invitees.admitted = Some(HashSet::new());
            listed(context, invite)
                .iter()
                .filter_map(|uri| context.address_of(uri))
                .filter(|address| group.has_member(address))
                .collect()
        }
        _ => group.members().to_vec(),
    };
    if conditions.is_some() && !group.allows(&group.change_conditions, &invite.caller.address) {
        return Err(
            Refusal::not_allowed("the caller not being allowed to change the group's conditions").into()
        );
    }
    if group.member_server.is_some() && kind.is_for_all_members() {
        (invitees.for_member_server, invitees.admitted) = (Some(conditions), Some(HashSet::new()));
        return Ok(invitees);
    }
    let conditions = conditions
        .map(|part| xml::decode(&part.body).map(String::from))
        .transpose()
        .map_err(Refusal::BadRequest)?;
    conditions.iter().try_for_each(|text| xml::parse(text).map(drop)).map_err(Refusal::BadRequest)?;
    let others = candidates.iter().filter(|member| **member != invite.caller.address).count();
    let (chosen, confined) =
        select(context, presences, decider, invite.invitation(), &candidates, places, conditions.clone())?;
    invitees.conditions = conditions;
    invitees.warning = Invitees::warning_for(chosen.len(), places, confined.then_some(others));
    if confined {
        invitees.admitted = Some(chosen.iter().cloned().collect());
    }
    invitees.members = chosen.iter().map(Address::uri).collect();
    Ok(invitees)
}

/// The group's dispatchers, in the order in which to try them.
pub(super) fn dispatchers(
    context: &Context,
    presences: &Presences,
    decider: &Decider,
    invitation: talkburst_policy::wit::types::Invitation,
    group: &Group,
) -> Result<VecDeque<Uri>, Halt> {
    Ok(select(context, presences, decider, invitation, &group.dispatchers, 1, None)?
        .0
        .iter()
        .map(Address::uri)
        .collect())
}

/// Asks `member-selection`. Returns those chosen, and whether the session is confined to them.
pub(super) fn select(
    context: &Context,
    presences: &Presences,
    decider: &Decider,
    invitation: talkburst_policy::wit::types::Invitation,
    candidates: &[Address],
    places: usize,
    conditions: Option<String>,
) -> Result<(Vec<Address>, bool), Halt> {
    let describe = |address: &Address| {
        let is_online =
            |user: Arc<_>| presences.is_online(&user, context.next_hop().is_some(), context.now.unix);
        member_selection::Member {
            address: address.to_string(),
            reachable: context.directory.user(address).is_none_or(is_online),
        }
    };
    let members = candidates
        .iter()
        .filter(|address| address.as_str() != invitation.caller.address)
        .map(describe)
        .collect();
    let question = member_selection::Question { invitation, members, places: places as u32, conditions };
    let (chosen, confined) = match decider.ask(context, question)? {
        member_selection::Verdict::Invite(chosen) => (chosen, false),
        member_selection::Verdict::ConfineTo(chosen) => (chosen, true),
    };
    Ok((chosen.iter().filter_map(|address| address.parse().ok()).collect(), confined))
}
