//! Users and groups.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use talkburst_poc::{self as poc, Address, Allowed, QoeProfile};
pub use talkburst_policy::wit::box_routing::BoxRule;

use super::check;

fn yes() -> bool {
    true
}

fn default_sessions() -> u32 {
    4
}

/// A user who is served here. In the access rules, `*` is everyone and `sip:*@x` is a domain.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct User {
    /// Such as `sip:ann@poc.example`.
    #[serde(deserialize_with = "check::address")]
    pub address: String,
    /// The nick name that others see, in place of any that the client gives.
    #[serde(default)]
    pub name: Option<String>,
    /// The highest profile subscribed.
    #[serde(default, deserialize_with = "check::profile")]
    pub qoe: QoeProfile,
    /// The highest Resource-Priority level assigned, from 0 down to 4. It needs `government-use`.
    #[serde(default, deserialize_with = "check::wps")]
    pub wps: Option<u8>,
    /// Subscribes to the network box.
    #[serde(default)]
    pub network_box: bool,
    /// What the user wants of the network box.
    #[serde(default, deserialize_with = "check::word")]
    pub network_box_rule: BoxRule,
    /// What the user wants of the box in its own equipment.
    #[serde(default, deserialize_with = "check::word")]
    pub ue_box_rule: BoxRule,
    /// Callers and groups that may be answered automatically. Anyone else rings.
    #[serde(default, deserialize_with = "check::each_pattern")]
    pub accept_from: Vec<String>,
    /// Callers and groups that are refused. This wins over `accept_from`.
    #[serde(default, deserialize_with = "check::each_pattern")]
    pub reject_from: Vec<String>,
    /// The kinds of media that may be answered automatically, such as `audio`. The default is all.
    #[serde(default)]
    pub accept_media: Option<Vec<String>>,
    /// Refuses callers who hide their address.
    #[serde(default)]
    pub reject_anonymous: bool,
    /// May override the manual answer of anyone served here.
    #[serde(default)]
    pub may_override_answer_mode: bool,
    /// Others who may override this user's manual answer.
    #[serde(default, deserialize_with = "check::each_pattern")]
    pub override_from: Vec<String>,
    /// The limit on sessions, once the client has published support for simultaneous ones.
    #[serde(default = "default_sessions")]
    pub max_sessions: u32,
    /// Facts for plugins.
    #[serde(default, deserialize_with = "check::text_table")]
    pub attributes: BTreeMap<String, String>,
}

impl User {
    /// A user with every default.
    pub fn new(address: &str) -> Self {
        Self {
            address: address.to_owned(),
            name: None,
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
            max_sessions: default_sessions(),
            attributes: BTreeMap::new(),
        }
    }

    pub(crate) fn resolve(&self) -> Result<poc::User, String> {
        let address: Address = self.address.parse()?;
        if self.wps.is_some_and(|level| level > 4 || self.qoe != QoeProfile::GovernmentUse) {
            return Err(format!(
                "{address} has a wps level, which runs from 0 to 4 and needs qoe = \"government-use\""
            ));
        }
        Ok(poc::User {
            address,
            nick_name: self.name.clone(),
            qoe: self.qoe,
            wps: self.wps,
            network_box: self.network_box,
            network_box_rule: self.network_box_rule,
            ue_box_rule: self.ue_box_rule,
            accept_from: parse_all(&self.accept_from)?,
            reject_from: parse_all(&self.reject_from)?,
            accept_media: self
                .accept_media
                .as_ref()
                .map(|kinds| kinds.iter().map(|kind| kind.trim().to_lowercase()).collect()),
            reject_anonymous: self.reject_anonymous,
            may_override_answer_mode: self.may_override_answer_mode,
            override_from: parse_all(&self.override_from)?,
            max_sessions: self.max_sessions,
            attributes: self.attributes.clone(),
        })
    }
}

fn parse_all<T: std::str::FromStr<Err = String>>(texts: &[String]) -> Result<Vec<T>, String> {
    texts.iter().map(|text| text.parse()).collect()
}

/// How a group's session comes about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum GroupKind {
    /// A member's call invites the others.
    #[serde(alias = "pre-arranged")]
    Prearranged,
    /// Each member joins by itself.
    Chat,
}

/// A group that is owned here.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Group {
    /// Such as `sip:fire@poc.example`.
    #[serde(deserialize_with = "check::address")]
    pub address: String,
    /// How its session comes about.
    #[serde(deserialize_with = "check::word")]
    pub kind: GroupKind,
    /// They may start it and join it.
    #[serde(deserialize_with = "check::each_address")]
    pub members: Vec<String>,
    /// The name that members see.
    #[serde(default)]
    pub name: Option<String>,
    /// Any entry makes it a dispatch group.
    #[serde(default, deserialize_with = "check::each_address")]
    pub dispatchers: Vec<String>,
    /// Members may hide their address.
    #[serde(default)]
    pub allow_anonymity: bool,
    /// Members may subscribe to the list of participants.
    #[serde(default = "yes")]
    pub allow_conference_state: bool,
    /// Members may add people who are not members.
    #[serde(default)]
    pub allow_invite: bool,
    /// Members may send the conditions of a dynamic group.
    #[serde(default)]
    pub allow_conditions_change: bool,
    /// The session ends when the one who started it leaves.
    #[serde(default)]
    pub ends_with_initiator: bool,
    /// The most that take part at once.
    #[serde(default)]
    pub max_participants: Option<usize>,
    /// The profile that every session has, and that every caller must ask for.
    #[serde(default, deserialize_with = "check::optional_profile")]
    pub qoe: Option<QoeProfile>,
    /// Makes every call to the group a crisis call to this address.
    #[serde(default, deserialize_with = "check::optional_uri")]
    pub crisis_entity: Option<String>,
    /// Facts for plugins.
    #[serde(default, deserialize_with = "check::text_table")]
    pub attributes: BTreeMap<String, String>,
}

impl Group {
    /// A group with every default.
    pub fn new(address: &str, kind: GroupKind, members: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            address: address.to_owned(),
            kind,
            members: members.into_iter().map(Into::into).collect(),
            name: None,
            dispatchers: Vec::new(),
            allow_anonymity: false,
            allow_conference_state: true,
            allow_invite: false,
            allow_conditions_change: false,
            ends_with_initiator: false,
            max_participants: None,
            qoe: None,
            crisis_entity: None,
            attributes: BTreeMap::new(),
        }
    }

    pub(crate) fn resolve(&self) -> Result<poc::Group, String> {
        let kind =
            if self.kind == GroupKind::Chat { poc::GroupKind::Chat } else { poc::GroupKind::Prearranged };
        let mut group = poc::Group::new(self.address.parse()?, kind, parse_all(&self.members)?);
        if self.max_participants.is_some_and(|limit| limit < 2) {
            return Err(format!("{} must allow at least 2 participants", group.address));
        }
        group.name = self.name.clone();
        group.dispatchers = parse_all(&self.dispatchers)?;
        group.anonymity = Allowed::members(self.allow_anonymity);
        group.conference_state = Allowed::members(self.allow_conference_state);
        group.invite_others = Allowed::members(self.allow_invite);
        group.change_conditions = Allowed::members(self.allow_conditions_change);
        group.ends_with_initiator = self.ends_with_initiator;
        group.max_participants = self.max_participants;
        group.qoe = self.qoe;
        group.crisis_entity = self.crisis_entity.as_deref().map(check::parse_uri).transpose()?;
        group.attributes = self.attributes.clone();
        Ok(group)
    }
}
