//! Feature tags and fixed header values.

pub const TALKBURST: &str = "+g.poc.talkburst";
pub const DISPATCHER: &str = "+g.poc.dispatcher";

pub const FDCFO: &str = "+g.poc.fdcfo";
pub const DISCRETE_MEDIA: &str = "+g.poc.discretemedia";
pub const GROUP_ADVERTISEMENT: &str = "+g.poc.groupad";
pub const FOCUS: &str = "isfocus";
pub const AUTOMATA: &str = "automata";

/// The tags of a client's Contact that a focus is shown.
pub(crate) const CAPABILITIES: [&str; 3] = [DISPATCHER, FDCFO, DISCRETE_MEDIA];

/// The Accept-Contact value of every PoC request.
pub const WANTS_TALKBURST: &str = "*;+g.poc.talkburst;require;explicit";
/// The Priority value that asks for crisis handling.
pub const CRISIS: &str = "crisisevent";

/// The header in which a node of a cluster leaves a verdict of `screening` to a group's host.
pub(crate) const UNLESS_CRISIS: &str = "Talkburst-Unless-Crisis";

/// The roles of a user in conference events (RFC 4575 5.6.3).
pub(crate) const DISPATCHER_ROLE: &str = "dispatcher";
pub(crate) const CRISIS_ENTITY_ROLE: &str = "crisis-entity";
pub(crate) const BOX_ROLE: &str = "box";
pub(crate) const CRISIS_RAISER_ROLE: &str = "crisis-raiser";

pub const SETTINGS_EVENT: &str = "poc-settings";
pub const SETTINGS_TYPE: &str = "application/poc-settings+xml";
pub const FDCFO_TYPE: &str = "application/vnd.poc.fdcfo+xml";
pub const ADVERTISEMENT_TYPE: &str = "application/vnd.poc.group-advertisement+xml";
pub const URI_LIST_TYPE: &str = "application/resource-lists+xml";

/// The value of Server and User-Agent, for a release such as `2.1`.
pub(crate) fn product(release: &str) -> String {
    format!("PoC-serv/OMA{release} talkburst/{}", env!("CARGO_PKG_VERSION"))
}

/// In an INVITE that a node relays to a group's host: the client's device, a space, and the Replaces that would
/// name the client's own call.
pub(crate) const RELAYED: &str = "Talkburst-Relayed";
