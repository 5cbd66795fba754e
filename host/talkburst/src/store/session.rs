//! Who is in a session, as it is stored.

use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use talkburst_poc::{Address, Recall, Recalled, RecalledCrisis, SessionId, SessionKind};
use talkburst_policy::wit::floor_policy::Role;
use talkburst_sip::Flow;

use super::{Row, Table};

const VERSION: u32 = 1;
/// The address of the row that says when the server last had all of these sessions, in milliseconds since the Unix epoch.
const LAST_UP: &str = "last-up";

#[derive(Serialize, Deserialize)]
struct Record {
    version: u32,
    session: String,
    kind: String,
    group: Option<String>,
    initiator: String,
    media: String,
    participants: Vec<Participant>,
    admitted: Option<Vec<String>>,
    excused: Vec<String>,
    conditions: Option<(String, String)>,
    crisis: Option<Crisis>,
}

#[derive(Serialize, Deserialize)]
struct Crisis {
    active: bool,
    entities: Vec<String>,
    expelled: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct Participant {
    address: String,
    device: Option<String>,
    role: Role,
    anonymous: bool,
    member: bool,
    raised_crisis: bool,
    wps: Option<u8>,
    dialog: Option<Dialog>,
    relayed: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct Dialog {
    call_id: String,
    local: String,
    remote: String,
    sequence: u32,
    target: String,
    routes: Vec<String>,
    listener: String,
    peer: SocketAddr,
    redial_port: u16,
}

fn texts(all: Vec<impl ToString>) -> Vec<String> {
    all.iter().map(ToString::to_string).collect()
}

fn parsed<T: std::str::FromStr>(texts: Vec<String>) -> Option<Vec<T>> {
    texts.iter().map(|text| text.parse().ok()).collect()
}

pub(crate) fn write(recall: Recall) -> String {
    let dialog = |dialog: talkburst_sip::Dialog| Dialog {
        call_id: dialog.call_id,
        local: dialog.local,
        remote: dialog.remote,
        sequence: dialog.local_sequence,
        target: dialog.target.to_string(),
        routes: dialog.routes,
        listener: dialog.flow.local.to_string(),
        peer: dialog.flow.remote,
        redial_port: dialog.flow.redial_port,
    };
    let participant = |one: Recalled| Participant {
        address: one.address.to_string(),
        device: one.device.map(|device| device.to_string()),
        role: one.role,
        anonymous: one.is_anonymous,
        member: one.is_member,
        raised_crisis: one.has_raised_crisis,
        wps: one.wps,
        dialog: one.dialog.map(dialog),
        relayed: one.relayed,
    };
    let record = Record {
        version: VERSION,
        session: recall.session.to_string(),
        kind: recall.kind.name().into(),
        group: recall.group.map(|group| group.to_string()),
        initiator: recall.initiator.to_string(),
        media: recall.media,
        participants: recall.participants.into_iter().map(participant).collect(),
        admitted: recall.admitted.map(texts),
        excused: texts(recall.excused),
        conditions: recall.conditions,
        crisis: recall.crisis.map(|crisis| Crisis {
            active: crisis.is_active,
            entities: texts(crisis.entities),
            expelled: texts(crisis.expelled),
        }),
    };
    serde_json::to_string(&record).unwrap_or_default()
}

/// A record that cannot be read costs its session, and keeps no server from starting.
pub(crate) fn read(json: &str) -> Option<Recall> {
    let recall = serde_json::from_str(json)
        .ok()
        .filter(|record: &Record| record.version == VERSION)
        .and_then(recall_of);
    if recall.is_none() {
        tracing::error!("a stored session is damaged or of a later release, and is not called back");
    }
    recall
}

fn recall_of(record: Record) -> Option<Recall> {
    let dialog = |dialog: Dialog| {
        Some(talkburst_sip::Dialog {
            call_id: dialog.call_id,
            local: dialog.local,
            remote: dialog.remote,
            local_sequence: dialog.sequence,
            remote_sequence: None,
            target: dialog.target.parse().ok()?,
            routes: dialog.routes,
            flow: Flow {
                local: dialog.listener.parse().ok()?,
                remote: dialog.peer,
                redial_port: dialog.redial_port,
            },
        })
    };
    let participant = |one: Participant| {
        Some(Recalled {
            address: one.address.parse().ok()?,
            device: one.device.and_then(|device| device.parse().ok()),
            role: one.role,
            is_anonymous: one.anonymous,
            is_member: one.member,
            has_raised_crisis: one.raised_crisis,
            wps: one.wps,
            dialog: one.dialog.and_then(dialog),
            relayed: one.relayed,
        })
    };
    let crisis = |crisis: Crisis| {
        Some(RecalledCrisis {
            is_active: crisis.active,
            entities: parsed(crisis.entities)?,
            expelled: parsed(crisis.expelled)?,
        })
    };
    Some(Recall {
        session: record.session.parse().ok()?,
        kind: SessionKind::ALL.into_iter().find(|kind| kind.name() == record.kind)?,
        group: record.group.map(|group| group.parse::<Address>()).transpose().ok()?,
        initiator: record.initiator.parse().ok()?,
        media: record.media,
        participants: record.participants.into_iter().map(participant).collect::<Option<_>>()?,
        admitted: record.admitted.map_or(Some(None), |admitted| parsed(admitted).map(Some))?,
        excused: parsed(record.excused)?,
        conditions: record.conditions,
        crisis: record.crisis.map_or(Some(None), |stored| crisis(stored).map(Some))?,
    })
}

/// For the store of one node.
pub(crate) fn rows(changes: Vec<(SessionId, Option<Recall>)>, now: Duration) -> impl Iterator<Item = Row> {
    let changes = changes.into_iter().map(|(id, recall)| (id.to_string(), recall.map(write)));
    let last_up = (LAST_UP.to_owned(), Some(now.as_millis().to_string()));
    changes.chain([last_up]).map(|(address, json)| Row { table: Table::Sessions, address, json })
}

/// What an earlier run of one node has left.
#[derive(Default)]
pub(crate) struct LeftSessions {
    pub recalls: Vec<Recall>,
    /// Since the Unix epoch.
    pub last_up: Duration,
    pub deletions: Vec<Row>,
}

impl LeftSessions {
    pub fn among(rows: &[Row]) -> Self {
        let mut left = Self::default();
        for row in rows.iter().filter(|row| row.table == Table::Sessions) {
            let json = row.json.as_deref().unwrap_or_default();
            if row.address == LAST_UP {
                left.last_up = Duration::from_millis(json.parse().unwrap_or_default());
            } else {
                left.recalls.extend(read(json));
                left.deletions.push(Row { json: None, ..row.clone() });
            }
        }
        left
    }
}
