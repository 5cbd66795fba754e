//! References to content on an External Media Content Server (7.2.1.3.1 step 10 i), and retrieving that (7.2.1.23A.2).

use std::time::{Duration, Instant};

use talkburst_media::floor::Talker;
use talkburst_media::msrp::Message;
use talkburst_media::{Command, PeerId};
use talkburst_policy::wit::types::Invitation;
use talkburst_sip::{Method, Part, Request};

use super::inviting::InviteTemplate;
use super::participant::State;
use super::session::Session;
use super::setup::Invitees;
use crate::node::{Fetched, Node, Output, ProbeId, Timer};
use crate::request::{Refusal, Warning};

/// How long invitations wait for a content server.
const PATIENCE: Duration = Duration::from_secs(2);
const MAX_PROBES: usize = 4;
/// How long content is kept for those who come late.
const KEEPING_TIME: Duration = Duration::from_secs(60);

/// Invitations that wait until their references have been checked.
pub(super) struct Probing {
    template: InviteTemplate,
    invitees: Invitees,
    waiting: Vec<usize>,
    available: Vec<usize>,
}

/// The peer that plays fetched speech. Those of participants count from 1.
pub(super) const PLAYER: PeerId = PeerId(0);

/// Content that is fetched once someone has answered, and goes out in the caller's name.
pub(super) struct Retrieval {
    pub invitation: Invitation,
    from: String,
    talker: Talker,
    /// Those that have yet to be asked for, each with its part.
    urls: Vec<(usize, String)>,
    under_way: usize,
    /// Kept for those who answer later.
    files: Vec<Message>,
    kept_until: Instant,
}

fn is_reference(part: &Part) -> bool {
    part.headers.is("Content-Disposition", "relay")
}

/// The part's URL, if it is the only one there and lies under a configured origin.
fn permitted_url(part: &Part, origins: &[String]) -> Option<String> {
    let text = format!(
        "{} {}",
        part.headers.get("Content-Type").unwrap_or_default(),
        String::from_utf8_lossy(&part.body)
    );
    let words = text.split(|c: char| c.is_whitespace() || "\"<>".contains(c));
    let mut urls =
        words.filter_map(|word| Some(&word[word.find("http://").or_else(|| word.find("https://"))?..]));
    let url = urls.next().filter(|first| urls.all(|other| other == *first))?;
    let lower = url.to_ascii_lowercase();
    let escapes_origin = ["..", "\\", "%2e", "%2f", "%5c"].iter().any(|trick| lower.contains(trick));
    let is_under = |origin: &String| {
        url.strip_prefix(origin.trim_end_matches('/')).is_some_and(|rest| rest.starts_with('/'))
    };
    (!escapes_origin && origins.iter().any(is_under)).then(|| url.to_owned())
}

impl Session {
    pub fn probe_then_invite(&mut self, node: &mut Node, template: InviteTemplate, invitees: Invitees) {
        // A crisis waits for nothing, so its references go unchecked and are removed.
        let references = template
            .content
            .parts
            .iter()
            .enumerate()
            .filter(|(_, part)| is_reference(part) && !template.inviter.invitation.crisis);
        let urls = references.filter_map(|(position, part)| {
            Some((position, permitted_url(part, &node.context.config.content_origins)?))
        });
        let (waiting, urls): (Vec<_>, Vec<_>) = urls.take(MAX_PROBES).unzip();
        node.outputs
            .extend(waiting.iter().zip(urls).map(|(part, url)| Output::Probe(ProbeId(self.id, *part), url)));
        let nothing_to_wait_for = waiting.is_empty();
        self.probing = Some(Box::new(Probing { template, invitees, waiting, available: Vec::new() }));
        if nothing_to_wait_for {
            self.finish_probing(node)
        } else {
            node.timers.set(Timer::Probes(self.id), node.context.after(PATIENCE))
        }
    }

    pub fn on_probed(&mut self, node: &mut Node, part: usize, available: bool) {
        let Some(probing) = &mut self.probing else { return };
        probing.waiting.retain(|waiting| *waiting != part);
        probing.available.extend(available.then_some(part));
        if probing.waiting.is_empty() {
            self.finish_probing(node);
        }
    }

    pub fn finish_probing(&mut self, node: &mut Node) {
        let Some(probing) = self.probing.take() else { return };
        let Probing { mut template, invitees, available, .. } = *probing;
        node.timers.cancel(&Timer::Probes(self.id));
        let content = &mut template.content;
        let url_of = |part: &usize| {
            Some((*part, permitted_url(content.parts.get(*part)?, &node.context.config.content_origins)?))
        };
        let urls: Vec<_> = available.iter().filter_map(url_of).collect();
        self.retrieval = self.participants.first().filter(|_| !urls.is_empty()).map(|caller| {
            let (from, talker) = (caller.shown().header().to_string(), self.talker_for(caller));
            Box::new(Retrieval {
                invitation: self.invitation_by(caller),
                from,
                talker,
                urls,
                under_way: 0,
                files: Vec::new(),
                kept_until: node.context.after(KEEPING_TIME),
            })
        });
        let missing: Vec<_> = (0..content.parts.len())
            .filter(|part| is_reference(&content.parts[*part]) && !available.contains(part))
            .collect();
        content.remove_parts(|part| missing.contains(&part));
        if let Some(State::Calling(calling)) =
            self.participants.first().map(|first| &first.state).filter(|_| !missing.is_empty())
        {
            let warning = Warning::MediaDiscarded.header(&node.context.config, &calling.request.headers);
            self.gather_warnings(&talkburst_sip::Response::new(200).with("Warning", warning));
        }
        self.invite_all(node, template, invitees);
    }

    /// Someone other than the caller has joined.
    pub fn retrieve_for(&mut self, node: &mut Node, position: usize) {
        let Some(retrieval) = &mut self.retrieval else { return };
        retrieval.under_way += retrieval.urls.len();
        node.outputs
            .extend(retrieval.urls.drain(..).map(|(part, url)| Output::Fetch(ProbeId(self.id, part), url)));
        for file in retrieval.files.clone() {
            let _ = self.deliver(node, &self.initiator, &file, [&self.participants[position]].into_iter());
        }
    }

    pub fn on_fetched(&mut self, node: &mut Node, outcome: Result<Fetched, String>) -> Option<()> {
        let (to, retrieval) = (self.addressee(&node.context), self.retrieval.as_mut()?);
        retrieval.under_way = retrieval.under_way.checked_sub(1)?;
        let cause = match outcome {
            Ok(Fetched::Speech(_)) if retrieval.talker.highest_priority == 0 => {
                "the caller may only listen".into()
            }
            Ok(Fetched::Speech(speech)) => {
                node.media
                    .command(self.room, Command::Play(PLAYER, Box::new(retrieval.talker.clone()), speech));
                return Some(());
            }
            Ok(Fetched::File(description, content)) => {
                let file = retrieval
                    .files
                    .push_mut(Message { from: retrieval.from.clone(), to, description, content })
                    .clone();
                self.keep_message(
                    node,
                    self.joined().find(|one| one.identity.address == self.initiator),
                    &file.description,
                    Some(&file.content),
                );
                let others = self.joined().filter(|one| one.identity.address != self.initiator);
                self.deliver(node, &self.initiator, &file, others).err()?;
                "nobody who has answered so far takes it".into()
            }
            Err(cause) => cause,
        };
        tracing::warn!("external content has not reached {}: {cause}", self.id);
        let mut update = Request::new(Method::Update, self.target.uri());
        update.headers = Refusal::Upstream(502, format!("The external content is not delivered: {cause}"))
            .warning(&node.context.config);
        node.calls.sip.modify(self.participants[self.position_of(&self.initiator)?].call, update).map(drop)
    }

    pub fn forget_delivered_content(&mut self, now: Instant) {
        let is_inviting = || self.participants.iter().any(|one| matches!(one.state, State::Invited(_)));
        self.retrieval
            .take_if(|retrieval| retrieval.under_way == 0 && retrieval.kept_until <= now && !is_inviting());
    }
}
