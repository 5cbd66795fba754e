//! The compositor of PoC settings (RFC 3903 section 6, RFC 4354).

use std::time::Duration;

use talkburst_sip::{Endpoint, Request, Response};

use super::Presences;
use super::{Change, Publication, Settings};
use crate::context::Context;
use crate::event::Event;
use crate::request::{Identity, Refusal, lifetime, tags};

/// A client that restarts forgets its entity tag, so the oldest publication gives way.
const MAX_PUBLICATIONS: usize = 8;

pub(crate) fn publish(
    context: &Context,
    sip: &mut Endpoint,
    presences: &Presences,
    request: &Request,
) -> Result<(Response, Option<Change>), Refusal> {
    let headers = &request.headers;
    let user = context.address_of(&request.uri).filter(|user| context.directory.has_user(user));
    let user = user.ok_or(Refusal::NotFound(None))?;
    if !headers.is("Event", tags::SETTINGS_EVENT) {
        return Err(Refusal::BadEvent(tags::SETTINGS_EVENT));
    }
    if Identity::of_sender(context, request)?.0.address != user {
        return Err(Refusal::not_allowed("the settings being another user's"));
    }

    let mut presence = presences.draft(&user, context.now.unix);
    let known = |tag| {
        presence.publications.iter().position(|old| old.entity_tag == tag).ok_or(Refusal::UnknownEntityTag)
    };
    let position = headers.get("SIP-If-Match").map(known).transpose()?;
    let seconds = lifetime(&context.config, headers.number("Expires"))?;
    let old = position.map(|position| (position, presence.publications.remove(position).settings));
    let (place, settings) = match old {
        // A refresh is no change, so it does not overtake another device's settings.
        Some(unchanged) if request.body.is_empty() => unchanged,
        _ => (presence.publications.len(), Settings::published(request)?),
    };

    let (entity_tag, expires) = (sip.token(), context.now.unix + Duration::from_secs(seconds.into()));
    let response = Response::new(200).with("SIP-ETag", &entity_tag).with("Expires", seconds);
    if seconds > 0 {
        presence.publications.insert(place, Publication { entity_tag, settings, expires });
    }
    presence.publications.drain(..presence.publications.len().saturating_sub(MAX_PUBLICATIONS));
    Ok((
        response,
        Some(Change {
            event: Event::Published { user: user.clone() },
            user,
            part: super::Stored::Settings(presence.publications),
        }),
    ))
}
