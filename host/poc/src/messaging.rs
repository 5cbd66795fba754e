//! MESSAGE outside a session: Discrete Media, Instant Personal Alerts and Group Advertisements, to users, groups and lists.

use std::sync::Arc;

use talkburst_media::Scope;
use talkburst_policy::wit::screening::{Question, RequestKind};
use talkburst_sip::{Headers, Method, NameAddr, Part, Request, RequestId, Response, Uri};

use crate::context::Context;
use crate::decider::Halt;
use crate::directory::{Address, Group, GroupKind, Pattern, User};
use crate::node::{KeptMessage, Node, Output, Way};
use crate::presence::{Binding, Presences};
use crate::request::{
    Message, Purpose, Refusal, SessionKind, Warning, can_carry, check_anonymous_content, claims,
    named_in_wrapper, tags, unwrapped,
};
use crate::roles::remote_target;

type Copies = Vec<(Request, Way)>;

fn unavailable(cause: &str) -> Refusal {
    Refusal::Unavailable(Some(Warning::Plain(cause.into())))
}

/// The sender of a message to one user gets its device's response. For several, 202 says that some have been sent it.
pub(crate) fn on_message(node: &mut Node, id: RequestId, request: &Arc<Request>) -> Result<(), Halt> {
    let (context, mut message) = (&node.context, Message::read(&node.context, request)?);
    let group = context.directory.group(&message.target);
    let is_list = context.config.is_conference_factory(&message.target);
    let mut listed: Vec<_> =
        message.content.recipients().iter().filter_map(|entry| context.address_of(&entry.uri)).collect();
    listed.sort();
    listed.dedup();
    let people = match &group {
        Some(_) => Vec::new(),
        None if is_list => listed,
        None => vec![message.target.clone()],
    };
    if group.is_some()
        && named_in_wrapper(context, request).iter().any(|named| context.directory.has_user(named))
    {
        return Err(Refusal::not_allowed("a group having no private messages").into());
    }
    message
        .content
        .parts
        .iter()
        .filter(|_| message.is_anonymous)
        .try_for_each(|part| check_anonymous_content(&part.media_type()))?;
    apply_policy(node, request, &mut message, group.as_deref(), &people)?;

    let copies = match (&group, &people[..]) {
        (Some(group), _) => copies_for_group(node, &mut message, group)?,
        (None, []) => return Err(Refusal::BadRequest("The URI list names nobody".into()).into()),
        (None, [only]) if context.directory.has_group(only) => return Err(Refusal::NotFound(None).into()),
        (None, [only]) => {
            copies_for(node, &message, only, if is_list { only.uri() } else { request.uri.clone() }, false)?
        }
        (None, people) => copies_for_each(node, &message, people.iter(), false)?,
    };
    let awaited = (people.len() == 1).then_some(id);
    node.with_outbox(|outbox, post| outbox.send(post, &message.sender.address, copies, awaited))?;
    if let Some(group) = group.filter(|group| group.is_recorded && message.purpose == Purpose::DiscreteMedia)
    {
        keep(node, &message, &group);
    }
    if awaited.is_none() {
        node.calls.sip.respond(id, Response::new(202));
    }
    Ok(())
}

fn keep(node: &mut Node, message: &Message, group: &Group) {
    let is_from_fleet = !group.dispatchers.is_empty() && !group.dispatchers.contains(&message.sender.address);
    for (description, content, _) in
        message.content.parts.iter().flat_map(|part| unwrapped(&part.headers, &part.body))
    {
        let scope = Scope { group: group.address.to_string(), session: None, audience: None, is_from_fleet };
        let sender = message.shown().address.to_string();
        node.outputs.push_back(Output::Keep(Box::new(KeptMessage {
            scope,
            sender,
            description,
            content: Some(content),
        })));
    }
}

fn apply_policy(
    node: &Node,
    request: &Arc<Request>,
    message: &mut Message,
    group: Option<&Group>,
    people: &[Address],
) -> Result<(), Halt> {
    let context = &node.context;
    let invitation = message.invitation(if let [only] = people { only } else { &message.target });
    let group =
        group.map(|group| group.address.clone()).or_else(|| context.address_of(&message.group.as_ref()?.uri));
    let decider = node.deciders.of_sender(context, request, group.as_ref(), &message.sender.address, None);
    if node.deciders.screens() {
        let recipients = people.iter().map(Address::to_string).collect();
        decider.require_leave(
            context,
            Question { invitation: invitation.clone(), kind: RequestKind::Message, recipients },
        )?;
    }
    let had_parts = !message.content.parts.is_empty();
    if let Some(question) = message.content.question(|| invitation, None) {
        message.content.limit(decider.ask(context, question)?)?;
    }
    match message.purpose {
        Purpose::Alert => Ok(()),
        _ if !message.content.parts.is_empty() => Ok(()),
        _ if had_parts => Err(Refusal::not_allowed("the content not being allowed").into()),
        _ => Err(Refusal::BadRequest("The message has no content".into()).into()),
    }
}

/// Whoever may call or join a group may write to it. As in a session, a fleet's members reach only their dispatchers.
fn copies_for_group(node: &Node, message: &mut Message, group: &Group) -> Result<Copies, Refusal> {
    let sender = &message.sender.address;
    if message.group.is_some()
        || !(group.allows(&group.initiate, sender) || group.allows(&group.join, sender))
    {
        return Err(Refusal::not_allowed("the sender not being allowed to write to this group"));
    }
    if message.is_anonymous && !group.allows(&group.anonymity, sender) {
        return Err(Refusal::Forbidden(Some(Warning::NoAnonymity)));
    }
    let kind = if group.kind == GroupKind::Chat { SessionKind::Chat } else { SessionKind::Prearranged };
    message.group = Some(NameAddr::new(group.name.as_deref(), kind.mark(&group.address.uri())));
    let reaches_all = group.dispatchers.is_empty() || group.dispatchers.contains(sender);
    let members = group.members().iter().filter(|member| reaches_all && !group.dispatchers.contains(member));
    copies_for_each(
        node,
        message,
        group.dispatchers.iter().chain(members).filter(|member| *member != sender),
        true,
    )
}

fn copies_for_each<'a>(
    node: &Node,
    message: &Message,
    people: impl Iterator<Item = &'a Address>,
    are_members: bool,
) -> Result<Copies, Refusal> {
    let copies: Copies = people
        .flat_map(|one| copies_for(node, message, one, one.uri(), are_members).unwrap_or_default())
        .collect();
    if copies.is_empty() { Err(unavailable("Nobody can be sent it")) } else { Ok(copies) }
}

/// Never none. `is_member` says that the operator has chosen the address, which may then be contacted directly.
fn copies_for(
    Node { context, presences, .. }: &Node,
    message: &Message,
    to: &Address,
    uri: Uri,
    is_member: bool,
) -> Result<Copies, Refusal> {
    if let Some(user) = context.directory.user(to) {
        return copies_for_user(context, presences, message, &user);
    }
    let way = match () {
        () if context.directory.has_group(to) => None,
        () if is_member => context.route(&uri, true).map(|flow| (uri, flow)),
        () => remote_target(context, &uri).filter(|_| context.directory.has_user(&message.sender.address)),
    };
    let (uri, flow) = way.ok_or(Refusal::NotFound(None))?;
    Ok(vec![(copy(message, to, uri, context.trusts(Some(flow))), Way::To(flow))])
}

fn copies_for_user(
    context: &Context,
    presences: &Presences,
    message: &Message,
    user: &User,
) -> Result<Copies, Refusal> {
    let group = message.group.as_ref().and_then(|group| context.address_of(&group.uri));
    if [&message.sender.address]
        .into_iter()
        .chain(&group)
        .any(|origin| Pattern::any(&user.reject_from, origin))
    {
        return Err(Refusal::Forbidden(None));
    }
    if message.is_anonymous && user.reject_anonymous {
        return Err(Refusal::AnonymityDisallowed);
    }
    let (now, mut wanted) = (context.now.unix, Headers::default());
    let is_barred = |settings: Option<crate::presence::Settings>| {
        settings.is_some_and(|settings| match message.purpose {
            Purpose::DiscreteMedia => settings.barred,
            Purpose::Alert => settings.alerts_barred,
            Purpose::Advertisement => false,
        })
    };
    if presences.bindings(&user.address, now).next().is_none() {
        // A user who registers at the SIP core is found by the core.
        let settings = presences.settings_of(user, now).filter(|settings| !is_barred(Some(settings.clone())));
        let core = settings.and(context.next_hop()).ok_or(Refusal::Unavailable(None))?;
        return Ok(vec![(
            copy(message, &user.address, user.address.uri(), context.trusts(Some(core))),
            Way::To(core),
        )]);
    }
    wanted.push("Accept-Contact", message.purpose.accept_contact());
    let capable = presences.targets(&user.address, false, &wanted, now);
    let (mut copies, mut refusal) = (Vec::new(), unavailable("No device of the user takes such a message"));
    for binding @ Binding { contact, flow, path, .. } in
        presences.bindings(&user.address, now).filter(|one| !one.is_box())
    {
        let uri = contact.uri.without_headers();
        let request = match user.plain_phone && !claims(Some(contact), tags::TALKBURST) {
            true => copy_for_phone(message, &user.address, uri),
            false => capable.contains(binding).then(|| copy(message, &user.address, uri, false)),
        };
        match request {
            None => {}
            Some(_) if is_barred(presences.settings_of_device(user, binding.device(), now)) => {
                refusal = Refusal::Unavailable(None)
            }
            Some(request) if !can_carry(context, *flow, &request) => {
                refusal = Refusal::TooLarge(Some(Warning::Plain(
                    "It is too large for a device that uses UDP".into(),
                )))
            }
            Some(request) => copies.push((
                path.iter().fold(request, |request, route| request.with("Route", route)),
                Way::To(*flow),
            )),
        }
    }
    if copies.is_empty() { Err(refusal) } else { Ok(copies) }
}

fn addressed(message: &Message, from: NameAddr, to: &Address, uri: Uri) -> Request {
    Request::new(Method::Message, uri)
        .with("From", from)
        .with("To", format_args!("<{to}>"))
        .with("Max-Forwards", message.hops_left)
}

/// As in an invitation, a group is in P-Asserted-Identity, and its member in From. `may_know` is true of a trusted server.
fn copy(message: &Message, to: &Address, uri: Uri, may_know: bool) -> Request {
    let mut request = addressed(message, message.shown().header(), to, uri)
        .with("Accept-Contact", message.purpose.accept_contact());
    let own = (may_know || !message.is_anonymous).then(|| message.sender.header());
    if let Some(asserted) = message.group.clone().or(own) {
        request.headers.push("P-Asserted-Identity", asserted);
    }
    if message.is_anonymous {
        request.headers.push("Privacy", "id");
    }
    message.content.write(&mut request, None, None);
    request
}

/// A plain phone shows text, and replies to From. `None` if there is nothing that it could show.
fn copy_for_phone(message: &Message, to: &Address, uri: Uri) -> Option<Request> {
    let is_text = |part: &&Part| part.media_type() == "text/plain";
    let text = message.content.parts.iter().find(is_text).map(|part| String::from_utf8_lossy(&part.body));
    let sender = message.shown();
    let name = sender.nick_name.as_deref().unwrap_or(sender.address.user());
    let text = match (message.purpose, text) {
        (Purpose::Alert, None) => format!("{name} asks you to call back."),
        (Purpose::Alert, Some(text)) => format!("{name} asks you to call back: {text}"),
        (Purpose::DiscreteMedia, Some(text)) if message.group.is_some() => format!("{name}: {text}"),
        (Purpose::DiscreteMedia, Some(text)) => text.into_owned(),
        _ => return None,
    };
    let from = message
        .group
        .as_ref()
        .map_or_else(|| sender.header(), |group| NameAddr::new(group.name.as_deref(), group.uri.bare()));
    Some(addressed(message, from, to, uri).with_body("text/plain;charset=UTF-8", text))
}
