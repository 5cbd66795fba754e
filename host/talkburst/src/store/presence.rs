//! A user's registrations and settings, as they are stored.

use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use talkburst_poc::{self as poc, Address};
use talkburst_policy::wit::box_routing::Willingness;
use talkburst_sip::Flow;

use super::{Row, Table};

#[derive(Serialize, Deserialize)]
struct Presence {
    bindings: Vec<Binding>,
    publications: Vec<Publication>,
}

#[derive(Serialize, Deserialize)]
struct Binding {
    contact: String,
    listener: String,
    remote: SocketAddr,
    redial_port: u16,
    path: Vec<String>,
    call_id: String,
    sequence: u32,
    /// Seconds since the Unix epoch.
    expires: u64,
}

#[derive(Serialize, Deserialize)]
struct Publication {
    entity_tag: String,
    barred: bool,
    automatic_answer: bool,
    simultaneous_sessions: bool,
    takes_included_media: bool,
    box_willingness: Willingness,
    release: Option<(u8, u8)>,
    expires: u64,
}

pub(crate) fn row(user: &Address, presence: poc::Presence) -> Row {
    let is_empty = presence.is_empty();
    let binding = |poc::Binding { contact, flow, path, call_id, sequence, expires }| Binding {
        contact: contact.to_string(),
        listener: flow.local.to_string(),
        remote: flow.remote,
        redial_port: flow.redial_port,
        path,
        call_id,
        sequence,
        expires: expires.as_secs() + 1,
    };
    let publication = |poc::Publication { entity_tag, settings, expires }| Publication {
        entity_tag,
        barred: settings.barred,
        automatic_answer: settings.automatic_answer,
        simultaneous_sessions: settings.simultaneous_sessions,
        takes_included_media: settings.takes_included_media,
        box_willingness: settings.box_willingness,
        release: settings.release,
        expires: expires.as_secs() + 1,
    };
    let stored = Presence {
        bindings: presence.bindings.into_iter().map(binding).collect(),
        publications: presence.publications.into_iter().map(publication).collect(),
    };
    let json = (!is_empty).then(|| serde_json::json!(stored).to_string());
    Row { table: Table::Presence, address: user.to_string(), json }
}

pub(crate) fn parse(json: &str) -> Result<poc::Presence, String> {
    let stored: Presence = serde_json::from_str(json).map_err(|error| error.to_string())?;
    let binding = |Binding { contact, listener, remote, redial_port, path, call_id, sequence, expires }| {
        Ok(poc::Binding {
            contact: contact.parse().map_err(|_| format!("{contact:?} is not a contact"))?,
            flow: Flow { local: listener.parse()?, remote, redial_port },
            path,
            call_id,
            sequence,
            expires: Duration::from_secs(expires),
        })
    };
    let publication = |stored: Publication| poc::Publication {
        entity_tag: stored.entity_tag,
        settings: poc::Settings {
            barred: stored.barred,
            automatic_answer: stored.automatic_answer,
            simultaneous_sessions: stored.simultaneous_sessions,
            takes_included_media: stored.takes_included_media,
            box_willingness: stored.box_willingness,
            release: stored.release,
        },
        expires: Duration::from_secs(stored.expires),
    };
    Ok(poc::Presence {
        bindings: stored.bindings.into_iter().map(binding).collect::<Result<_, String>>()?,
        publications: stored.publications.into_iter().map(publication).collect(),
    })
}
