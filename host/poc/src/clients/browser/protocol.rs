//! What a page asks of its radio, and what it is told. docs/radio-protocol.md is the contract for this JSON.

use serde::{Deserialize, Serialize};

use super::Profile;

#[derive(Debug, Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case", deny_unknown_fields)]
pub enum Order {
    /// The first of these brings the radio online.
    Settings {
        #[serde(default)]
        automatic_answer: bool,
        #[serde(default)]
        barred: bool,
        /// The page takes messages, and confirms each.
        #[serde(default)]
        messages: bool,
    },
    /// To a group or to people. With `press`, the button is down already.
    Call {
        group: Option<String>,
        #[serde(default)]
        people: Vec<String>,
        #[serde(default)]
        press: bool,
    },
    Rejoin {
        session: String,
    },
    Answer {
        call: String,
    },
    HangUp {
        call: String,
    },
    Press {
        call: String,
    },
    Release {},
    /// In a call, or in a group, or with neither.
    RaiseCrisis {
        call: Option<String>,
        group: Option<String>,
    },
    EndCrisis {
        call: String,
    },
    Add {
        call: String,
        address: String,
    },
    Expel {
        call: String,
        address: String,
    },
    Message(Draft),
    /// The page has a message, and will show it.
    Received {
        message: String,
    },
}

/// A message to a group, to people, or within a call.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Draft {
    /// The page's own name for it.
    pub id: String,
    pub group: Option<String>,
    #[serde(default)]
    pub people: Vec<String>,
    pub call: Option<String>,
    pub text: Option<String>,
    pub picture: Option<Picture>,
    #[serde(default)]
    pub alert: bool,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Picture {
    pub media_type: String,
    pub base64: String,
}

#[derive(Clone, Debug, Serialize)]
pub struct MessageView {
    pub message: String,
    pub from: Party,
    pub group: Option<Party>,
    pub call: Option<String>,
    pub alert: bool,
    pub text: Option<String>,
    pub picture: Option<Picture>,
    /// The group that a Group Advertisement tells of.
    pub advertised: Option<Party>,
    /// The media type of content that a page cannot show.
    pub unshown: Option<String>,
}

#[derive(Debug, Serialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum News {
    Directory(Profile),
    /// Every call that the radio has was sent before this.
    Ready,
    /// Whether others can call it.
    Presence {
        online: bool,
        reason: Option<String>,
    },
    Call(CallView),
    Participants {
        call: String,
        participants: Vec<std::sync::Arc<Participant>>,
    },
    Floor(FloorNews),
    Ended {
        call: String,
        /// `None` if someone has hung up.
        reason: Option<String>,
        /// Nobody chose this, so calling again soon may work.
        temporary: bool,
        answered_elsewhere: bool,
    },
    /// The answer to `RaiseCrisis`, unless that fails at once.
    CrisisRaised {
        call: String,
    },
    CrisisFailed {
        reason: String,
    },
    Message(MessageView),
    /// What has become of a `Draft`.
    Sent {
        id: String,
        /// One of its receiver's devices has confirmed it.
        delivered: bool,
        /// Set if it has failed.
        reason: Option<String>,
    },
    Error {
        reason: String,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Party {
    pub address: String,
    pub name: String,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct CallView {
    pub call: String,
    pub state: CallState,
    pub group: Option<Party>,
    /// It is a call with only some of a dispatch group.
    pub subgroup: bool,
    /// Whoever has called, or those who are called.
    pub people: Vec<Party>,
    /// `answer-mode` has decided that it is to be answered without the user.
    pub automatic: bool,
    /// The PoC Session Identity.
    pub session: Option<String>,
    pub role: Role,
    pub crisis: Crisis,
    /// This user has raised that crisis.
    pub raised: bool,
    /// Someone else's crisis needs this user.
    pub alarm: bool,
    /// The server has said that the session is recorded.
    pub recorded: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum CallState {
    Calling,
    Ringing,
    Active,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    Member,
    Dispatcher,
    CrisisEntity,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Crisis {
    None,
    /// This radio has asked, and no entity has answered yet.
    Raising,
    Active,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Participant {
    #[serde(flatten)]
    pub party: Party,
    pub role: Role,
    pub raised_crisis: bool,
    /// A PoC Box has answered in this person's place.
    #[serde(rename = "box")]
    pub is_box: bool,
    /// Only a crisis entity is told, and only of those who have raised the crisis.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub position: Option<Position>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Position {
    pub latitude: f64,
    pub longitude: f64,
    /// In metres.
    pub accuracy: Option<f64>,
    /// In seconds since the Unix epoch.
    pub time: u64,
}

#[derive(Debug, Serialize)]
pub struct FloorNews {
    pub call: String,
    pub talker: Option<Party>,
    #[serde(flatten)]
    pub turn: TurnNews,
}

#[derive(Debug, Serialize)]
#[serde(tag = "state", rename_all = "kebab-case")]
pub enum TurnNews {
    Idle,
    Requesting,
    Queued { position: u16 },
    Granted { seconds: Option<u64> },
    Denied { reason: String },
    Revoked { reason: &'static str },
}

impl Party {
    /// With no name, the user part of the address stands in.
    pub(super) fn new(address: &str, name: Option<&str>) -> Self {
        let user_part = || {
            let rest = address.split_once(':').map_or(address, |(_, rest)| rest);
            talkburst_sip::unescape(rest.split('@').next().unwrap_or(rest)).into_owned()
        };
        let name = name.filter(|name| !name.trim().is_empty()).map_or_else(user_part, str::to_owned);
        Self { address: address.to_owned(), name }
    }
}
