//! The compositor of PoC settings (RFC 3903 section 6, RFC 4354).

use talkburst_sip::{Endpoint, Request, Response};

use super::Presences;
use super::{Change, Publication, Settings, device_behind, end_after, order_after};
use crate::context::Context;
use crate::directory::Device;
use crate::event::Event;
use crate::request::{Identity, Refusal, lifetime, location, tags};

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
    let newest = order_after(presence.publications.last().map(|last| last.order), context.now.unix);
    let old = position.map(|position| presence.publications.remove(position));
    let bindings: Vec<_> = presence.bindings.iter().collect();
    let is_registered = |device: &Device| bindings.iter().any(|binding| binding.device() == *device);
    let sender = device_behind(&bindings, headers, request.source);
    let (order, settings, named) = match old {
        // A refresh is no change, so it does not overtake other settings.
        Some(old)
            if request.body.is_empty()
                || (headers.has("Geolocation") && headers.is("Content-Type", location::PIDF)) =>
        {
            (old.order, old.settings, old.device)
        }
        old => {
            let (settings, entity) = Settings::published(request)?;
            (newest, settings, entity.filter(is_registered).or(old.and_then(|old| old.device)))
        }
    };
    let device = named.filter(is_registered).or(sender).or(named);
    // A client that restarts forgets its entity tag.
    presence.publications.retain(|old| device.is_none() || old.device != device);

    let (entity_tag, expires) = (sip.token(), end_after(context.now.unix, seconds));
    let response = Response::new(200).with("SIP-ETag", &entity_tag).with("Expires", seconds);
    if seconds > 0 {
        let place = presence.publications.partition_point(|other| other.order <= order);
        presence.publications.insert(place, Publication { entity_tag, device, settings, expires, order });
    }
    if presence.publications.len() > context.config.max_contacts {
        let is_stray = |publication: &Publication| !publication.device.as_ref().is_some_and(is_registered);
        let older = &presence.publications[..presence.publications.len() - 1];
        presence.publications.remove(older.iter().position(is_stray).unwrap_or(0));
    }
    Ok((
        response,
        Some(Change {
            event: Event::Published { user: user.clone() },
            user,
            withdrawn: Vec::new(),
            part: super::Half::Settings(presence.publications),
        }),
    ))
}
