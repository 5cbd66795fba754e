//! Who is in a call, from its conference events (RFC 4575).

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashSet;

use super::protocol::{Participant, Party, Position, Role};
use crate::request::{tags, xml};

/// More than any session of ours holds, and a bound on what another server's can make us keep.
const MAX_KEPT: usize = 4096;

#[derive(Default)]
pub(super) struct Roster(pub Vec<Arc<Participant>>);

/// One conference-info document.
pub(super) struct Update {
    is_whole: bool,
    named: HashSet<String>,
    /// Those of `named` who have not left.
    present: Vec<Arc<Participant>>,
}

/// Every radio in a call gets the same document but for its version, so the last one is kept, and they share its entries.
#[derive(Default)]
pub(super) struct Updates(Option<(Bytes, Update)>);

/// What stands before and after the version's number.
fn around_version(body: &[u8]) -> Option<(&[u8], &[u8])> {
    let end_of = |text: &[u8], from: usize| {
        body[from..].windows(text.len()).position(|window| window == text).map(|at| from + at + text.len())
    };
    let (before, rest) = body.split_at(end_of(b" version=\"", end_of(b"<conference-info", 0)?)?);
    Some((before, &rest[rest.iter().take_while(|byte| byte.is_ascii_digit()).count()..]))
}

impl Updates {
    pub fn read(&mut self, body: &Bytes) -> Option<&Update> {
        let same = around_version(body);
        if self.0.as_ref().is_none_or(|(last, _)| same.is_none() || around_version(last) != same) {
            self.0 = Some((body.clone(), Update::read(body)?));
        }
        self.0.as_ref().map(|(_, update)| update)
    }
}

fn position(element: roxmltree::Node<'_, '_>) -> Option<Position> {
    let number = |name| xml::attribute(element, name)?.parse().ok().filter(|number: &f64| number.is_finite());
    let time = xml::attribute(element, "time")?.parse().ok()?;
    Some(Position {
        latitude: number("latitude")?,
        longitude: number("longitude")?,
        accuracy: number("accuracy"),
        time,
    })
}

fn participant(user: roxmltree::Node<'_, '_>, address: &str) -> Participant {
    let has = |role: &str| xml::all(user, "entry").any(|entry| xml::text(entry) == role);
    let name = xml::first(user, "display-text").map(|name| format!("{:.255}", xml::text(name)));
    Participant {
        party: Party::new(address, name.as_deref()),
        role: match (has(tags::CRISIS_ENTITY_ROLE), has(tags::DISPATCHER_ROLE)) {
            (true, _) => Role::CrisisEntity,
            (_, true) => Role::Dispatcher,
            _ => Role::Member,
        },
        position: xml::first(user, "position").and_then(position),
        is_box: has(tags::BOX_ROLE),
        raised_crisis: has(tags::CRISIS_RAISER_ROLE),
    }
}

impl Update {
    fn read(body: &[u8]) -> Option<Self> {
        let text = xml::decode(body).ok()?;
        let document = xml::parse(&text).ok()?;
        let is_whole = xml::attribute(document.root_element(), "state").is_none_or(|state| state == "full");
        let mut update = Self { is_whole, named: HashSet::default(), present: Vec::new() };
        for user in xml::all(document.root(), "user").take(MAX_KEPT) {
            let Some(address) = xml::attribute(user, "entity").filter(|address| address.len() <= 512) else {
                continue;
            };
            if !update.named.insert(address.to_owned()) {
                update.present.retain(|known| known.party.address != address);
            }
            let has_left = xml::attribute(user, "state") == Some("deleted")
                || xml::all(user, "status").all(|status| xml::text(status) == "disconnected");
            update.present.extend((!has_left).then(|| Arc::new(participant(user, address))));
        }
        Some(update)
    }
}

impl Roster {
    pub fn take_in(&mut self, update: &Update) {
        self.0.retain(|known| !update.is_whole && !update.named.contains(&known.party.address));
        self.0.extend(update.present.iter().take(MAX_KEPT - self.0.len()).cloned());
    }

    pub fn find(&self, address: &str) -> Option<&Participant> {
        self.0.iter().find(|one| one.party.address == address).map(Arc::as_ref)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn document(state: &str, version: u32, users: &[(&str, &str)]) -> Bytes {
        let element = |(name, status): &(&str, &str)| {
            format!("<user entity=\"sip:{name}@a\"><status>{status}</status></user>")
        };
        let users: String = users.iter().map(element).collect();
        format!("<?xml version=\"1.0\"?><conference-info state=\"{state}\" version=\"{version}\">{users}</conference-info>").into()
    }

    #[test]
    fn radios_share_a_document_that_differs_only_in_its_version() {
        let (mut updates, mut rosters) = (Updates::default(), [Roster::default(), Roster::default()]);
        let mut tell = |radio: usize, body: Bytes| {
            updates.read(&body).into_iter().for_each(|update| rosters[radio].take_in(update));
            rosters[radio].0.clone()
        };
        let names = |roster: Vec<Arc<Participant>>| {
            roster.iter().map(|one| one.party.name.clone()).collect::<Vec<_>>()
        };
        let both = [("ann", "connected"), ("bob", "connected")];
        assert!(Arc::ptr_eq(
            &tell(0, document("full", 1, &both))[1],
            &tell(1, document("full", 12, &both))[1]
        ));

        let change = [("ann", "connected"), ("cat", "connected"), ("ann", "disconnected")];
        assert_eq!(names(tell(0, document("partial", 2, &change))), ["bob", "cat"]);
        assert_eq!(names(tell(1, document("full", 2, &change))), ["cat"]);
    }
}
