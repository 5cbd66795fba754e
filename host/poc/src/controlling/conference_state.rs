//! Who is in the session, as the XML of RFC 4575.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use talkburst_policy::wit::floor_policy::Role;
use talkburst_policy::wit::host::Location;

use super::participant::Participant;
use super::session::Session;
use crate::context::Context;
use crate::directory::Address;
use crate::request::{Identity, tags, xml};

const POSITION_NAMESPACE: &str = "urn:x-talkburst:position";

/// It is worked out once for all subscribers, and kept until it changes.
pub(super) struct ConferenceState {
    joined: Vec<Identity>,
    roles: Vec<(Address, &'static str)>,
    /// One for each user, however many of its devices have joined.
    users: BTreeMap<Address, Identity>,
    everyone: OnceLock<String>,
}

fn user_element(
    user: &Identity,
    connected: bool,
    roles: &[(Address, &str)],
    positions: &[(Address, Location)],
) -> String {
    let entity = xml::escape(user.address.as_str());
    let name = user
        .nick_name
        .as_ref()
        .map(|name| format!("<display-text>{}</display-text>", xml::escape(name)))
        .unwrap_or_default();
    let own = roles.iter().filter(|(address, _)| *address == user.address);
    let entries: String = own.map(|(_, role)| format!("<entry>{role}</entry>")).collect();
    let roles = if entries.is_empty() { entries } else { format!("<roles>{entries}</roles>") };
    let status = if connected { "connected" } else { "disconnected" };
    let own = positions.iter().find(|(address, _)| *address == user.address);
    let position = own.map(|(_, Location { latitude, longitude, accuracy, time, .. })| {
        let accuracy = accuracy.map(|metres| format!(" accuracy=\"{metres}\"")).unwrap_or_default();
        format!("<position xmlns=\"{POSITION_NAMESPACE}\" latitude=\"{latitude}\" longitude=\"{longitude}\"{accuracy} time=\"{time}\"/>")
    });
    let position = position.unwrap_or_default();
    format!(
        "<user entity=\"{entity}\" state=\"full\">{name}{roles}<endpoint entity=\"{entity}\"><status>{status}</status></endpoint>{position}</user>\r\n"
    )
}

impl ConferenceState {
    pub fn user_count(&self) -> usize {
        self.users.len()
    }

    /// A `user` element for each of these: as it is now, or as it was if it has left.
    pub fn elements_of<'a>(
        &self,
        users: impl IntoIterator<Item = &'a Identity>,
        positions: &[(Address, Location)],
    ) -> String {
        let element = |user: &Identity| {
            let present = self.users.get(&user.address);
            user_element(present.unwrap_or(user), present.is_some(), &self.roles, positions)
        };
        users.into_iter().map(element).collect()
    }

    pub fn all_elements(&self, positions: &[(Address, Location)]) -> String {
        let write = || self.elements_of(self.users.values(), positions);
        if positions.is_empty() { self.everyone.get_or_init(write).clone() } else { write() }
    }
}

impl Session {
    pub(super) fn conference_state(&mut self) -> Arc<ConferenceState> {
        let (joined, roles): (Vec<_>, _) = (self.joined().map(Participant::shown).collect(), self.roles());
        self.conference.state.take_if(|kept| kept.joined != joined || kept.roles != roles);
        let work_out = || {
            let users = joined.iter().rev().map(|user| (user.address.clone(), user.clone())).collect();
            Arc::new(ConferenceState { joined, roles, users, everyone: OnceLock::new() })
        };
        self.conference.state.get_or_insert_with(work_out).clone()
    }

    /// Each role of those who have joined, under the address that the others see.
    fn roles(&self) -> Vec<(Address, &'static str)> {
        let roles_of = |participant: &Participant| {
            let leads = match participant.role {
                Role::Member => None,
                Role::Dispatcher => Some(tags::DISPATCHER_ROLE),
                Role::CrisisEntity => Some(tags::CRISIS_ENTITY_ROLE),
            };
            let has_raised = self.is_raiser(participant.call).then_some(tags::CRISIS_RAISER_ROLE);
            [leads, has_raised, participant.is_box.then_some(tags::BOX_ROLE)]
                .map(|role| role.map(|role| (participant.shown().address, role)))
        };
        self.joined().flat_map(roles_of).flatten().collect()
    }

    /// Where those are who have raised the crisis. Only its entity is told.
    pub(super) fn positions_for(&self, context: &Context, subscriber: &Address) -> Vec<(Address, Location)> {
        if !self.joined().any(|one| one.role == Role::CrisisEntity && one.identity.address == *subscriber) {
            return Vec::new();
        }
        let position = |raiser: &Participant| {
            let last = context.whereabouts.position(&raiser.identity.address, context.now.unix.as_secs());
            Some((raiser.shown().address, last.or_else(|| raiser.position.as_deref().cloned())?))
        };
        self.joined().filter(|one| self.is_raiser(one.call)).filter_map(position).collect()
    }
}
