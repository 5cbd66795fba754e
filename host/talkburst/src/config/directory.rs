//! Users and groups.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};
use talkburst_poc::{self as poc, Address, Allowed, Secret};
pub use talkburst_policy::wit::box_routing::BoxRule;
pub use talkburst_policy::wit::types::QoeProfile;
use talkburst_sip::digest::Algorithm;

use super::check;

/// The defaults of an entry are the core's, under an address that is then replaced.
static DEFAULTS: LazyLock<(User, Group)> = LazyLock::new(|| {
    let address = super::core_defaults().conference_factory();
    let group = poc::Group::new(address.clone(), poc::GroupKind::Chat, Vec::new());
    (User::showing(&poc::User::new(address)), Group::showing(&group))
});

fn default_sessions() -> u32 {
    DEFAULTS.0.max_sessions
}

fn default_conference_state() -> bool {
    DEFAULTS.1.allow_conference_state
}

fn default_latecomers() -> bool {
    DEFAULTS.1.invite_latecomers
}

fn is_default_latecomers(value: &bool) -> bool {
    *value == default_latecomers()
}

/// A user who is served here. In the access rules, `*` is everyone and `sip:*@x` is a domain.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct User {
    /// Such as `sip:ann@poc.example`.
    #[serde(deserialize_with = "check::address")]
    pub address: String,
    /// For digest. With neither this nor `ha1`, only a trusted peer can speak for the user.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub password: Option<String>,
    /// The MD5 or SHA-256, or one of each, of `<user part>:<domain>:<password>`, in hex.
    #[serde(default, deserialize_with = "check::one_or_more", skip_serializing_if = "Vec::is_empty")]
    pub ha1: Vec<String>,
    /// An ordinary SIP phone, for which the server stands in as the PoC client.
    #[serde(default)]
    pub plain_phone: bool,
    /// On such a phone, speech takes the floor, and no key is needed.
    #[serde(default)]
    pub voice_activated: bool,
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

/// Leaves out what proves the user.
impl std::fmt::Debug for User {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "User({})", serde_json::json!(Self { password: None, ha1: Vec::new(), ..self.clone() }))
    }
}

impl User {
    /// A user with every default.
    pub fn new(address: &str) -> Self {
        Self { address: address.to_owned(), ..DEFAULTS.0.clone() }
    }

    /// The same user, who logs in with this password.
    #[must_use]
    pub fn with_password(self, password: &str) -> Self {
        Self { password: Some(password.to_owned()), ..self }
    }

    /// The form that is stored, which does not give the password away.
    pub(crate) fn with_password_hashed(mut self, realm: &str) -> Result<Self, String> {
        if let Some(password) = self.password.take() {
            let address: Address = self.address.parse()?;
            let name = talkburst_sip::unescape(address.user());
            self.ha1.extend(
                [Algorithm::Md5, Algorithm::Sha256].map(|each| each.hash(&[&name, realm, &password])),
            );
        }
        Ok(self)
    }

    /// As the admin API shows it, with nothing that proves the user.
    pub(crate) fn showing(user: &poc::User) -> Self {
        Self {
            plain_phone: user.plain_phone,
            voice_activated: user.voice_activated,
            name: user.nick_name.clone(),
            qoe: user.qoe,
            wps: user.wps,
            network_box: user.network_box,
            network_box_rule: user.network_box_rule,
            ue_box_rule: user.ue_box_rule,
            accept_from: write_all(&user.accept_from),
            reject_from: write_all(&user.reject_from),
            accept_media: user.accept_media.clone(),
            reject_anonymous: user.reject_anonymous,
            may_override_answer_mode: user.may_override_answer_mode,
            override_from: write_all(&user.override_from),
            max_sessions: user.max_sessions,
            attributes: user.attributes.clone(),
            address: user.address.to_string(),
            password: None,
            ha1: Vec::new(),
        }
    }

    /// The same, with what proves the user, for an edit that must keep that.
    #[cfg(feature = "console")]
    pub(crate) fn whole(user: &poc::User) -> Self {
        let mut whole = Self::showing(user);
        for secret in user.secrets.iter().cloned() {
            match secret {
                Secret::Password(password) => whole.password = Some(password),
                Secret::Ha1(digest) => whole.ha1.push(digest),
            }
        }
        whole
    }

    fn secrets(&self) -> Result<Vec<Secret>, String> {
        let ha1 = |text: &String| {
            let digest =
                Algorithm::of_digest(text.trim()).map(|_| Secret::Ha1(text.trim().to_ascii_lowercase()));
            digest.ok_or_else(|| format!("an ha1 of {} is not 32 or 64 hex digits", self.address))
        };
        if self.password.as_ref().is_some_and(String::is_empty) {
            return Err(format!("the password of {} is empty", self.address));
        }
        self.password
            .clone()
            .map(Secret::Password)
            .map(Ok)
            .into_iter()
            .chain(self.ha1.iter().map(ha1))
            .collect()
    }

    pub(crate) fn resolve(&self) -> Result<poc::User, String> {
        let address: Address = self.address.parse()?;
        if self.wps.is_some_and(|level| level > 4 || self.qoe != QoeProfile::GovernmentUse) {
            return Err(format!(
                "{address} has a wps level, which runs from 0 to 4 and needs qoe = \"government-use\""
            ));
        }
        if self.voice_activated && !self.plain_phone {
            return Err(format!("{address} is voice_activated, which needs plain_phone = true"));
        }
        Ok(poc::User {
            address,
            secrets: self.secrets()?,
            plain_phone: self.plain_phone,
            voice_activated: self.voice_activated,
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

fn write_all(items: &[impl ToString]) -> Vec<String> {
    items.iter().map(ToString::to_string).collect()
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

/// Whether speech and floor control must be encrypted between a member and this server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Encryption {
    /// Each member is offered SRTP, and may do without.
    Optional,
    /// A member that does not use SRTP is refused.
    Required,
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
    #[serde(default = "default_conference_state")]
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
    /// A member who comes online during a pre-arranged call is invited to it.
    // Left out while it has its default, so that a node of the first release can read the group.
    #[serde(default = "default_latecomers", skip_serializing_if = "is_default_latecomers")]
    pub invite_latecomers: bool,
    /// Its talk and its messages are kept in the history.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub record: bool,
    /// In place of the server's `[media] encryption`.
    #[serde(default, deserialize_with = "check::optional_word", skip_serializing_if = "Option::is_none")]
    pub encryption: Option<Encryption>,
    /// The most that take part at once.
    #[serde(default)]
    pub max_participants: Option<usize>,
    /// The profile that every session has, and that every caller must ask for.
    #[serde(default, deserialize_with = "check::optional_profile")]
    pub qoe: Option<QoeProfile>,
    /// Makes every call to the group a crisis call to this address.
    #[serde(default, deserialize_with = "check::optional_uri")]
    pub crisis_entity: Option<String>,
    /// Makes it a dynamic group: the SIP address of the server that says which of its members match.
    #[serde(default, deserialize_with = "check::optional_uri", skip_serializing_if = "Option::is_none")]
    pub member_server: Option<String>,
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
            ..DEFAULTS.1.clone()
        }
    }

    /// As the admin API shows it. Rights that a document gives to single people are left out.
    pub(crate) fn showing(group: &poc::Group) -> Self {
        let kind = if group.kind == poc::GroupKind::Chat { GroupKind::Chat } else { GroupKind::Prearranged };
        Self {
            name: group.name.clone(),
            dispatchers: write_all(&group.dispatchers),
            allow_anonymity: group.anonymity.members,
            allow_conference_state: group.conference_state.members,
            allow_invite: group.invite_others.members,
            allow_conditions_change: group.change_conditions.members,
            ends_with_initiator: group.ends_with_initiator,
            invite_latecomers: group.invite_latecomers,
            record: group.is_recorded,
            encryption: group
                .requires_encryption
                .map(|is_required| if is_required { Encryption::Required } else { Encryption::Optional }),
            max_participants: group.max_participants,
            qoe: group.qoe,
            crisis_entity: group.crisis_entity.as_ref().map(ToString::to_string),
            member_server: group.member_server.as_ref().map(ToString::to_string),
            attributes: group.attributes.clone(),
            address: group.address.to_string(),
            kind,
            members: write_all(group.members()),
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
        group.invite_latecomers = self.invite_latecomers;
        group.is_recorded = self.record;
        group.requires_encryption = self.encryption.map(|encryption| encryption == Encryption::Required);
        group.max_participants = self.max_participants;
        group.qoe = self.qoe;
        group.crisis_entity = self.crisis_entity.as_deref().map(check::parse_uri).transpose()?;
        group.member_server = self.member_server.as_deref().map(check::parse_uri).transpose()?;
        if group.member_server.is_some() && (self.kind == GroupKind::Chat || !group.dispatchers.is_empty()) {
            return Err(format!(
                "{} has a member_server, which needs a pre-arranged group with no dispatchers",
                group.address
            ));
        }
        group.attributes = self.attributes.clone();
        Ok(group)
    }
}
