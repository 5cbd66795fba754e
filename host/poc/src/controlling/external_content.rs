//! References to content on an External Media Content Server (7.2.1.3.1 step 10 i).

use std::time::Duration;

use talkburst_sip::Part;

use super::inviting::InviteTemplate;
use super::participant::State;
use super::session::Session;
use super::setup::Invitees;
use crate::node::{Node, Output, ProbeId, Timer};
use crate::request::Warning;

/// How long invitations wait for a content server.
const PATIENCE: Duration = Duration::from_secs(2);
const MAX_PROBES: usize = 4;

/// Invitations that wait until their references have been checked.
pub(super) struct Probing {
    template: InviteTemplate,
    invitees: Invitees,
    waiting: Vec<usize>,
    available: Vec<usize>,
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
}
