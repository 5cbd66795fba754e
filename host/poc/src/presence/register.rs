//! The registrar (RFC 3261 10.3), which keeps each contact's feature tags (RFC 3840).

use std::sync::Arc;

use talkburst_sip::{Endpoint, NameAddr, Request, Response};

use super::Presences;
use super::{Binding, Change, Presence, end_after, order_after};
use crate::context::Context;
use crate::decider::{Deciders, Halt, authorize_priority, screen_registration};
use crate::directory::Device;
use crate::event::Event;
use crate::request::{Refusal, lifetime};

/// The most that one binding may hold of Contact, Path and Call-ID.
const MAX_BINDING_BYTES: usize = 4096;

pub(crate) fn register(
    context: &Context,
    deciders: &Deciders,
    sip: &Endpoint,
    presences: &Presences,
    request: &Arc<Request>,
) -> Result<(Response, Option<Change>), Halt> {
    let named = request.headers.address("To").and_then(|to| context.address_of(&to.uri));
    let user = named.filter(|user| context.directory.has_user(user)).ok_or(Refusal::NotFound(None))?;
    // Nobody is kept from signing off.
    let expires =
        |contact: &NameAddr| contact.params().get("expires").and_then(|seconds| seconds.parse().ok());
    if deciders.screens()
        && request
            .headers
            .addresses("Contact")
            .any(|contact| expires(&contact).or(request.headers.number("Expires")) != Some(0))
    {
        screen_registration(context, deciders, request, &user)?;
    }
    let priority = authorize_priority(context, deciders, request, &user)?;

    let mut presence = presences.draft(&user, context.now.unix);
    let contacts: Vec<_> = request.headers.list("Contact").collect();
    let mut withdrawn = Vec::new();
    match contacts[..] {
        ["*"] if request.headers.number("Expires") == Some(0) => remove(&mut presence, request, |_| true)?,
        _ => {
            for contact in &contacts {
                withdrawn.extend(bind(context, sip, &mut presence, request, contact)?);
            }
        }
    }

    withdrawn.truncate(context.config.max_contacts);
    let mut response = Response::new(200).with("P-Associated-URI", format_args!("<{user}>"));
    for binding in &presence.bindings {
        let seconds = (binding.expires - context.now.unix).as_millis().div_ceil(1000);
        response.headers.push("Contact", format_args!("{};expires={seconds}", binding.contact));
    }
    response.headers.copy(&request.headers, &["Path"]);
    if priority.is_some() {
        response.headers.copy(&request.headers, &["Resource-Priority"]);
    }
    let event = Event::Registered { user: user.clone(), contacts: presence.bindings.len() };
    Ok((
        response,
        (!contacts.is_empty()).then_some(Change {
            user,
            withdrawn,
            part: super::Half::Contacts(presence.bindings),
            event,
        }),
    ))
}

/// Returns the binding if it is withdrawn.
fn bind(
    context: &Context,
    sip: &Endpoint,
    presence: &mut Presence,
    request: &Request,
    written: &str,
) -> Result<Option<Binding>, Refusal> {
    let bad_contact =
        || Refusal::BadRequest("A Contact is not a SIP address, or is * without Expires: 0".into());
    let contact =
        written.parse().ok().filter(|contact: &NameAddr| contact.uri.is_sip()).ok_or_else(bad_contact)?;
    let asked = contact.params().get("expires").and_then(|seconds| seconds.parse().ok());
    let seconds = lifetime(&context.config, asked.or(request.headers.number("Expires")))?;
    // Only a proxy that we trust may put itself on the way to a user.
    let path: Vec<_> =
        request.headers.list("Path").filter(|_| context.trusts(request.source)).map(str::to_owned).collect();
    let flow = if path.is_empty() { sip.flow_to_sender(request, &contact.uri) } else { request.source };
    let binding = Binding {
        contact: contact.without_params(&["expires"]),
        flow: flow.ok_or_else(bad_contact)?,
        path,
        call_id: request.headers.call_id().to_owned(),
        sequence: request.headers.cseq().map_or(0, |(sequence, _)| sequence),
        expires: end_after(context.now.unix, seconds),
        order: order_after(presence.bindings.last().map(|last| last.order), context.now.unix),
    };
    if written.len() + binding.call_id.len() + binding.path.iter().map(String::len).sum::<usize>()
        > MAX_BINDING_BYTES
    {
        return Err(Refusal::BadRequest(format!(
            "Contact, Path and Call-ID exceed {MAX_BINDING_BYTES} bytes"
        )));
    }
    remove(presence, request, |old| {
        old.is_box() == binding.is_box() && same_device(&old.contact, &binding.contact)
    })?;
    if seconds == 0 {
        return Ok(Some(binding));
    }
    presence.bindings.push(binding);
    // A device with no instance leaves a contact behind at each move, so the one that has gone longest unrefreshed gives way.
    presence.bindings.drain(..presence.bindings.len().saturating_sub(context.config.max_contacts));
    Ok(None)
}

/// The same instance (RFC 5626 4.1), or else the same URI. Two devices behind different NATs can have one URI.
fn same_device(old: &NameAddr, new: &NameAddr) -> bool {
    match (Device::named_in(old), Device::named_in(new)) {
        (Some(old), Some(new)) => old == new,
        _ => old.uri.as_str().eq_ignore_ascii_case(new.uri.as_str()),
    }
}

/// A REGISTER that was overtaken by a later one must not undo it.
fn remove(
    presence: &mut Presence,
    request: &Request,
    unwanted: impl Fn(&Binding) -> bool,
) -> Result<(), Refusal> {
    let sequence = request.headers.cseq().map_or(0, |(sequence, _)| sequence);
    let is_later =
        |binding: &Binding| binding.call_id == request.headers.call_id() && binding.sequence > sequence;
    if presence.bindings.iter().any(|binding| unwanted(binding) && is_later(binding)) {
        return Err(Refusal::OutOfOrder);
    }
    presence.bindings.retain(|binding| !unwanted(binding));
    Ok(())
}
