//! The users served here and the groups owned here.

mod address;
mod device;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

pub use talkburst_policy::wit::box_routing::BoxRule;
pub use talkburst_policy::wit::types::QoeProfile;
use talkburst_sip::Uri;

pub use self::address::{Address, Pattern};
pub use self::device::Device;

/// What proves a user by digest.
#[derive(Clone, PartialEq)]
pub enum Secret {
    Password(String),
    /// The MD5 or SHA-256 of `name:domain:password`, in lower-case hex.
    Ha1(String),
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Secret")
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct User {
    pub address: Address,
    pub secrets: Vec<Secret>,
    /// An ordinary SIP phone, for which we stand in as the PoC client.
    pub plain_phone: bool,
    /// On such a phone, speech takes the floor, and no key is needed.
    pub voice_activated: bool,
    pub nick_name: Option<String>,
    /// The highest profile subscribed.
    pub qoe: QoeProfile,
    /// The highest `wps` level assigned.
    pub wps: Option<u8>,
    pub network_box: bool,
    pub network_box_rule: BoxRule,
    pub ue_box_rule: BoxRule,
    pub accept_from: Vec<Pattern>,
    pub reject_from: Vec<Pattern>,
    /// The kinds of media that may be answered automatically; `None` for all.
    pub accept_media: Option<Vec<String>>,
    pub reject_anonymous: bool,
    /// May override the manual answer of anyone served here.
    pub may_override_answer_mode: bool,
    /// Others who may override this user's manual answer.
    pub override_from: Vec<Pattern>,
    /// The limit, once the user has published support for simultaneous sessions.
    pub max_sessions: u32,
    pub attributes: BTreeMap<String, String>,
}

impl User {
    pub fn new(address: Address) -> Self {
        Self {
            address,
            secrets: Vec::new(),
            plain_phone: false,
            voice_activated: false,
            nick_name: None,
            qoe: QoeProfile::Basic,
            wps: None,
            network_box: false,
            network_box_rule: BoxRule::Allowed,
            ue_box_rule: BoxRule::Allowed,
            accept_from: Vec::new(),
            reject_from: Vec::new(),
            accept_media: None,
            reject_anonymous: false,
            may_override_answer_mode: false,
            override_from: Vec::new(),
            max_sessions: 4,
            attributes: BTreeMap::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GroupKind {
    /// A call invites the members.
    Prearranged,
    /// Each member joins by itself.
    Chat,
}

/// Who has one right in a group.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Allowed {
    pub members: bool,
    pub others: Vec<Pattern>,
}

impl Allowed {
    pub fn members(members: bool) -> Self {
        Self { members, others: Vec::new() }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Group {
    pub address: Address,
    pub name: Option<String>,
    pub kind: GroupKind,
    members: Vec<Address>,
    member_set: HashSet<Address>,
    /// Any entry makes this a dispatch group.
    pub dispatchers: Vec<Address>,
    pub initiate: Allowed,
    pub join: Allowed,
    pub anonymity: Allowed,
    pub conference_state: Allowed,
    /// May add people who are not members.
    pub invite_others: Allowed,
    pub change_conditions: Allowed,
    pub max_participants: Option<usize>,
    pub qoe: Option<QoeProfile>,
    pub crisis_entity: Option<Uri>,
    /// The outside server that says which members match, if the group is a dynamic one of that kind.
    pub member_server: Option<Uri>,
    /// The session ends when the one who started it leaves.
    pub ends_with_initiator: bool,
    /// A member who comes online during a pre-arranged call is invited to it.
    pub invite_latecomers: bool,
    /// Its talk and its messages are kept.
    pub is_recorded: bool,
    /// `None` leaves it to the server's setting.
    pub requires_encryption: Option<bool>,
    pub attributes: BTreeMap<String, String>,
}

impl Group {
    /// A group whose members may start it, join it and see who is in it.
    pub fn new(address: Address, kind: GroupKind, mut members: Vec<Address>) -> Self {
        let mut member_set = HashSet::new();
        members.retain(|member| member_set.insert(member.clone()));
        Self {
            address,
            name: None,
            kind,
            members,
            member_set,
            dispatchers: Vec::new(),
            initiate: Allowed::members(true),
            join: Allowed::members(true),
            anonymity: Allowed::default(),
            conference_state: Allowed::members(true),
            invite_others: Allowed::default(),
            change_conditions: Allowed::default(),
            max_participants: None,
            qoe: None,
            crisis_entity: None,
            member_server: None,
            ends_with_initiator: false,
            invite_latecomers: true,
            is_recorded: false,
            requires_encryption: None,
            attributes: BTreeMap::new(),
        }
    }

    pub fn members(&self) -> &[Address] {
        &self.members
    }

    /// Dispatchers count as members, whether or not they are listed twice.
    pub fn has_member(&self, address: &Address) -> bool {
        self.member_set.contains(address) || self.dispatchers.contains(address)
    }

    pub fn allows(&self, right: &Allowed, address: &Address) -> bool {
        (right.members && self.has_member(address)) || Pattern::any(&right.others, address)
    }
}

/// Users and groups that are kept elsewhere. It is asked on the signalling task, so it must not block.
pub trait Source: Send + Sync {
    fn user(&self, address: &Address) -> Option<Arc<User>>;
    fn group(&self, address: &Address) -> Option<Arc<Group>>;
}

/// Each call that is being set up keeps the directory as it was, so a copy must share all that has not changed.
pub type Entries<T> = rpds::HashTrieMapSync<Address, Arc<T>, foldhash::fast::RandomState>;

#[derive(Clone, Default)]
pub struct Directory {
    pub users: Entries<User>,
    pub groups: Entries<Group>,
    /// Asked for whoever is not listed.
    pub source: Option<Arc<dyn Source>>,
}

impl Directory {
    pub fn add_user(&mut self, user: User) {
        self.users.insert_mut(user.address.clone(), Arc::new(user));
    }

    pub fn add_group(&mut self, group: Group) {
        self.groups.insert_mut(group.address.clone(), Arc::new(group));
    }

    pub fn remove(&mut self, address: &Address) {
        self.users.remove_mut(address);
        self.groups.remove_mut(address);
    }

    pub fn user(&self, address: &Address) -> Option<Arc<User>> {
        self.users.get(address).cloned().or_else(|| self.source.as_ref()?.user(address))
    }

    pub fn group(&self, address: &Address) -> Option<Arc<Group>> {
        self.groups.get(address).cloned().or_else(|| self.source.as_ref()?.group(address))
    }

    pub fn has_user(&self, address: &Address) -> bool {
        self.users.contains_key(address)
            || self.source.as_ref().is_some_and(|source| source.user(address).is_some())
    }

    pub fn has_group(&self, address: &Address) -> bool {
        self.group(address).is_some()
    }

    pub fn attribute(&self, address: &str, key: &str) -> Option<String> {
        if let Some(user) = self.users.get(address) {
            return user.attributes.get(key).cloned();
        }
        let address = address.parse().ok()?;
        let of_user = self.user(&address).map(|user| user.attributes.get(key).cloned());
        of_user.or_else(|| Some(self.group(&address)?.attributes.get(key).cloned()))?
    }
}
