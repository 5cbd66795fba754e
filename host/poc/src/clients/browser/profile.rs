//! What a user's page may know of the directory.

use std::sync::{Arc, Weak};

use foldhash::HashMap;
use serde::Serialize;

use super::protocol::Party;
use crate::directory::{Address, Directory, Group, GroupKind, QoeProfile};

/// The most groups that a page is told of, and the most people in one list.
pub(super) const MAX_LISTED: usize = 500;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Profile {
    #[serde(skip)]
    pub(super) address: Address,
    user: Party,
    /// The user is the crisis entity of the server or of a group.
    crisis_entity: bool,
    /// The user has a network box.
    #[serde(rename = "box")]
    has_box: bool,
    groups: Vec<GroupView>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(super) struct GroupView {
    #[serde(flatten)]
    pub party: Party,
    kind: &'static str,
    /// The user is one of its dispatchers.
    pub dispatcher: bool,
    /// Every call to it is a crisis.
    pub crisis: bool,
    /// Its talk and its messages are kept.
    recorded: bool,
    members: Arc<[Party]>,
    #[serde(skip)]
    pub qoe: Option<QoeProfile>,
}

/// The last list of each group's members, by the group's address. Its radios would otherwise each hold a copy.
#[derive(Default)]
pub(super) struct MemberLists {
    lists: HashMap<String, Weak<[Party]>>,
    /// At this size, the lists that no radio holds any more are forgotten.
    sweep_at: usize,
}

impl MemberLists {
    pub fn share(&mut self, mut profile: Profile) -> Profile {
        for GroupView { party, members, .. } in
            profile.groups.iter_mut().filter(|group| !group.members.is_empty())
        {
            match self.lists.get(&party.address).and_then(Weak::upgrade).filter(|known| known == members) {
                Some(known) => *members = known,
                None => drop(self.lists.insert(party.address.clone(), Arc::downgrade(members))),
            }
        }
        if self.lists.len() > self.sweep_at {
            self.lists.retain(|_, list| list.strong_count() > 0);
            self.sweep_at = 2 * self.lists.len();
        }
        profile
    }
}

fn party(directory: &Directory, address: &Address) -> Party {
    let user = directory.user(address);
    Party::new(address.as_str(), user.as_ref().and_then(|user| user.nick_name.as_deref()))
}

impl Profile {
    /// `None` if there is no such user. `crisis_entity` is the server's.
    pub fn of(directory: &Directory, address: &Address, crisis_entity: Option<&Address>) -> Option<Self> {
        directory.has_user(address).then_some(())?;
        let is_open = |group: &&Group| {
            group.has_member(address)
                || [&group.join, &group.initiate].iter().any(|right| group.allows(right, address))
        };
        let is_entity_of =
            |group: &Group| group.crisis_entity.as_ref().and_then(Address::of).as_ref() == Some(address);
        let all = || directory.groups.values().map(AsRef::as_ref);
        let mut groups: Vec<_> = all().filter(is_open).collect();
        groups.sort_by_cached_key(|group| {
            group.name.as_deref().unwrap_or(group.address.user()).to_lowercase() + group.address.as_str()
        });
        let view = |group: &Group| {
            let dispatchers = group.dispatchers.iter().filter(|one| !group.members().contains(one));
            let shown = if group.allows(&group.conference_state, address) { MAX_LISTED } else { 0 };
            GroupView {
                party: Party::new(group.address.as_str(), group.name.as_deref()),
                kind: match group.kind {
                    _ if !group.dispatchers.is_empty() => "dispatch",
                    GroupKind::Prearranged => "prearranged",
                    GroupKind::Chat => "chat",
                },
                dispatcher: group.dispatchers.contains(address),
                crisis: group.crisis_entity.is_some(),
                recorded: group.is_recorded,
                members: dispatchers
                    .chain(group.members())
                    .take(shown)
                    .map(|one| party(directory, one))
                    .collect(),
                qoe: group.qoe,
            }
        };
        Some(Self {
            address: address.clone(),
            user: party(directory, address),
            crisis_entity: crisis_entity == Some(address) || all().any(is_entity_of),
            has_box: directory.user(address).is_some_and(|user| user.network_box),
            groups: groups.into_iter().take(MAX_LISTED).map(view).collect(),
        })
    }

    pub(super) fn group(&self, address: &str) -> Option<&GroupView> {
        self.groups.iter().find(|group| group.party.address == address)
    }

    /// By the name that the user knows, if any.
    pub(super) fn party(&self, address: &Address) -> Party {
        let mut known =
            self.groups.iter().flat_map(|group| [&group.party].into_iter().chain(&*group.members));
        known
            .find(|one| one.address == address.as_str())
            .cloned()
            .unwrap_or_else(|| Party::new(address.as_str(), None))
    }

    pub(super) fn dispatches(&self) -> bool {
        self.groups.iter().any(|group| group.dispatcher)
    }
}
