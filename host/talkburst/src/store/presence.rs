//! Contacts and settings, as they are stored: each in a row of its own, under its user's address, a space and its key.

use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::json;
use talkburst_poc::{self as poc, Address, Edit, Stored};
use talkburst_policy::wit::box_routing::Willingness;
use talkburst_sip::Flow;

use super::{Guard, Row, Table, Write};

#[derive(Serialize, Deserialize)]
struct Binding {
    contact: String,
    listener: String,
    remote: SocketAddr,
    redial_port: u16,
    path: Vec<String>,
    call_id: String,
    sequence: u32,
    /// Milliseconds since the Unix epoch.
    expires: u64,
    order: u64,
}

#[derive(Serialize, Deserialize)]
struct Publication {
    entity_tag: String,
    /// Absent where it is not known, and in what the first release stored.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    device: Option<String>,
    barred: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    alerts_barred: bool,
    automatic_answer: bool,
    simultaneous_sessions: bool,
    takes_included_media: bool,
    box_willingness: Willingness,
    release: Option<(u8, u8)>,
    expires: u64,
    order: u64,
}

/// A device may have registered again through another node, so only the very entry that was seen is deleted.
pub(crate) fn writes(user: &Address, edits: Vec<Edit>) -> Vec<Write> {
    let write = |Edit { before, after, is_withdrawal }| {
        let expires = match before {
            Stored::Contact(_, binding) => binding.map(|binding| binding.expires),
            Stored::Settings(_, publication) => publication.map(|publication| publication.expires),
        };
        let row = row(user, after);
        let seen = expires
            .filter(|_| row.json.is_none() && !is_withdrawal)
            .map(|expires| format!("\"expires\":{}", expires.as_millis()));
        (row, seen.map_or(Guard::None, Guard::Holds))
    };
    edits.into_iter().map(write).collect()
}

pub(super) fn row(user: &Address, stored: Stored) -> Row {
    let binding = |poc::Binding { contact, flow, path, call_id, sequence, expires, order }| Binding {
        order,
        contact: contact.to_string(),
        listener: flow.local.to_string(),
        remote: flow.remote,
        redial_port: flow.redial_port,
        path,
        call_id,
        sequence,
        expires: expires.as_millis() as u64,
    };
    let publication = |poc::Publication { entity_tag, device, settings, expires, order }| Publication {
        order,
        entity_tag,
        device: device.map(|device| device.to_string()),
        barred: settings.barred,
        alerts_barred: settings.alerts_barred,
        automatic_answer: settings.automatic_answer,
        simultaneous_sessions: settings.simultaneous_sessions,
        takes_included_media: settings.takes_included_media,
        box_willingness: settings.box_willingness,
        release: settings.release,
        expires: expires.as_millis() as u64,
    };
    let (table, key, json) = match stored {
        Stored::Contact(key, one) => (Table::Contacts, key, one.map(|one| json!(binding(one)))),
        Stored::Settings(key, one) => (Table::Settings, key, one.map(|one| json!(publication(one)))),
    };
    Row { table, address: format!("{user} {key}"), json: json.map(|json| json.to_string()) }
}

pub(crate) fn parse(Row { table, address, json }: &Row) -> Result<(Address, Stored), String> {
    let (user, key) = address.rsplit_once(' ').ok_or("it has no key")?;
    let stored = match (json.as_deref().map(|json| entry(*table, json)).transpose()?, table) {
        (Some(stored), _) => stored,
        (None, Table::Contacts) => Stored::Contact(key.into(), None),
        (None, _) => Stored::Settings(key.into(), None),
    };
    Ok((user.parse()?, stored))
}

pub(super) fn entry(table: Table, json: &str) -> Result<Stored, String> {
    let unreadable = |error: serde_json::Error| error.to_string();
    let binding =
        |Binding { contact, listener, remote, redial_port, path, call_id, sequence, expires, order }| {
            Ok::<_, String>(poc::Binding {
                order,
                contact: contact.parse().map_err(|_| format!("{contact:?} is not a contact"))?,
                flow: Flow { local: listener.parse()?, remote, redial_port },
                path,
                call_id,
                sequence,
                expires: Duration::from_millis(expires),
            })
        };
    let publication = |stored: Publication| poc::Publication {
        entity_tag: stored.entity_tag,
        device: stored.device.and_then(|device| device.parse().ok()),
        settings: poc::Settings {
            barred: stored.barred,
            alerts_barred: stored.alerts_barred,
            automatic_answer: stored.automatic_answer,
            simultaneous_sessions: stored.simultaneous_sessions,
            takes_included_media: stored.takes_included_media,
            box_willingness: stored.box_willingness,
            release: stored.release,
        },
        expires: Duration::from_millis(stored.expires),
        order: stored.order,
    };
    Ok(match table {
        Table::Contacts => binding(serde_json::from_str(json).map_err(unreadable)?)?.into(),
        _ => publication(serde_json::from_str(json).map_err(unreadable)?).into(),
    })
}
