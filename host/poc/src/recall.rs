//! All that it takes to call a session's people back, on another node or in a later run.

use talkburst_policy::wit::floor_policy::Role;
use talkburst_sip::{Dialog, Uri};

use crate::directory::{Address, Device};
use crate::request::{SessionId, SessionKind};

#[derive(Clone, Debug, PartialEq)]
pub struct Recall {
    pub session: SessionId,
    pub kind: SessionKind,
    pub group: Option<Address>,
    pub initiator: Address,
    /// Its streams and QoE profile, as SDP.
    pub media: String,
    /// Those who were in it, or on the way into it.
    pub participants: Vec<Recalled>,
    /// Who may join, if that is not simply the group's rule.
    pub admitted: Option<Vec<Address>>,
    /// Members who have left or refused, and are not invited again.
    pub excused: Vec<Address>,
    /// The caller's conditions for a dynamic group: their type, and their text.
    pub conditions: Option<(String, String)>,
    pub crisis: Option<RecalledCrisis>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct RecalledCrisis {
    /// An entity had answered.
    pub is_active: bool,
    pub entities: Vec<Uri>,
    pub expelled: Vec<Address>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Recalled {
    pub address: Address,
    /// Not known of someone who had yet to answer.
    pub device: Option<Device>,
    pub role: Role,
    pub is_anonymous: bool,
    /// It was in the session by the group's rules, and not as a guest.
    pub is_member: bool,
    pub has_raised_crisis: bool,
    pub wps: Option<u8>,
    /// Its call, if that was left standing.
    pub dialog: Option<Dialog>,
    /// If that call was with a node that relayed it: the Replaces that names the client's call with that node.
    pub relayed: Option<String>,
}

impl Recall {
    /// The group, if this was its one session.
    pub fn hosted_group(&self) -> Option<&Address> {
        self.group.as_ref().filter(|_| self.kind != SessionKind::DispatchSubgroup)
    }
}
