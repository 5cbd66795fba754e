//! The state of one floor. It sees messages and sequence numbers, never sockets.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use super::reminders::{Reminder, Reminders};
use super::tbcp::{Tbcp, UNKNOWN_SSRC, deny, revoke};
use super::{FloorTimers, LISTEN_ONLY, NORMAL, PRE_EMPTIVE, Talker};
use crate::PeerId;

/// How long the packet that a Release names is waited for. The floor is not kept for one that was lost.
const LAST_PACKET_WAIT: Duration = Duration::from_millis(500);

/// Above any priority that a message can name.
const CRISIS: u8 = PRE_EMPTIVE + 1;

#[derive(Debug, PartialEq)]
pub(crate) enum Signal {
    To(PeerId, Tbcp),
    /// To everyone but this peer.
    ToOthers(Option<PeerId>, Tbcp),
    /// The same, for those who have missed it.
    AgainToOthers(Option<PeerId>, Tbcp),
    /// The floor has a new holder, or none.
    Holder(Option<PeerId>),
}

struct Member {
    talker: Talker,
    ssrc: u32,
    /// Requests are denied until then.
    barred_until: Option<Instant>,
    /// Stray media gets no Revoke until then.
    quiet_until: Option<Instant>,
}

struct Burst {
    peer: PeerId,
    priority: u8,
    /// When the floor is freed if nothing more comes.
    lapses: Instant,
    talk_ends: Option<Instant>,
    /// The next repeat of Revoke, and the end of the grace.
    revoked: Option<(Instant, Instant)>,
    /// The holder has talked or let go, so it has had its Granted.
    is_known: bool,
    newest: Option<u16>,
    /// The packet that a Release named, and that has not come yet.
    awaited: Option<u16>,
}

pub(crate) struct Arbiter {
    timers: FloorTimers,
    members: HashMap<PeerId, Member>,
    burst: Option<Burst>,
    /// By priority, then by arrival.
    queue: Vec<(PeerId, u8)>,
    reminders: Reminders,
    pub signals: VecDeque<Signal>,
}

/// Sequence numbers wrap (RFC 3550 A.1).
fn reaches(sequence: u16, target: u16) -> bool {
    sequence.wrapping_sub(target) < 0x8000
}

impl Talker {
    /// The priority of a request.
    fn priority(&self, asked: Option<u8>) -> u8 {
        let priority = asked.filter(|asked| *asked >= NORMAL).unwrap_or(self.usual_priority);
        if self.is_crisis_entity { self.ceiling() } else { priority.min(self.ceiling()) }
    }

    fn ceiling(&self) -> u8 {
        if self.is_crisis_entity && self.highest_priority > LISTEN_ONLY {
            CRISIS
        } else {
            self.highest_priority
        }
    }
}

impl Arbiter {
    pub fn new(timers: FloorTimers) -> Self {
        Self {
            timers,
            members: HashMap::new(),
            burst: None,
            queue: Vec::new(),
            reminders: Reminders::default(),
            signals: VecDeque::new(),
        }
    }

    pub fn holder(&self) -> Option<PeerId> {
        self.burst.as_ref().map(|burst| burst.peer)
    }

    pub fn is_held_by_crisis_entity(&self) -> bool {
        self.burst.as_ref().is_some_and(|burst| burst.priority == CRISIS)
    }

    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
    }

    pub fn knows(&self, peer: PeerId) -> bool {
        self.members.contains_key(&peer)
    }

    /// Adds a participant. One that `opens` the session has asked for the floor by its INVITE.
    pub fn join(&mut self, peer: PeerId, talker: Talker, opens: bool, now: Instant) {
        let priority = talker.priority(None);
        self.members
            .insert(peer, Member { talker, ssrc: UNKNOWN_SSRC, barred_until: None, quiet_until: None });
        if opens && self.burst.is_none() && priority > LISTEN_ONLY {
            self.grant(peer, priority, now);
        } else {
            self.tell_state(peer);
            self.reminders.add(peer, now);
        }
    }

    pub fn change_rights(&mut self, peer: PeerId, talker: Talker, now: Instant) {
        let (highest, is_crisis_entity) = (talker.ceiling(), talker.is_crisis_entity);
        let limits =
            [self.members.get(&peer).and_then(|member| member.talker.talk_seconds), talker.talk_seconds];
        let [old_limit, new_limit] =
            limits.map(|seconds| seconds.map(|seconds| Duration::from_secs(seconds.into())));
        self.members.entry(peer).and_modify(|member| member.talker = talker);
        self.queue.retain(|(queued, priority)| *queued != peer || *priority <= highest);
        if let Some(burst) = self.burst.as_mut().filter(|burst| burst.peer == peer) {
            burst.priority = if is_crisis_entity { highest } else { burst.priority.min(highest) };
            let began = burst.talk_ends.zip(old_limit).and_then(|(ends, limit)| ends.checked_sub(limit));
            burst.talk_ends = new_limit.map(|limit| began.unwrap_or(now) + limit);
            if highest == LISTEN_ONLY {
                self.take_away(revoke::NO_PERMISSION, now);
            }
        }
    }

    /// A holder who is left alone loses the floor, unless others are `expected`.
    pub fn leave(&mut self, peer: PeerId, expected: bool, now: Instant) {
        self.members.remove(&peer);
        self.reminders.remove(peer);
        self.queue.retain(|(queued, _)| *queued != peer);
        if self.holder() == Some(peer) {
            self.free(now);
        } else if self.members.len() == 1 && !expected {
            self.take_away(revoke::ONLY_PARTICIPANT, now);
        }
    }

    pub fn on_message(&mut self, peer: PeerId, ssrc: u32, message: &Tbcp, now: Instant) {
        self.members.entry(peer).and_modify(|member| member.ssrc = ssrc);
        match *message {
            Tbcp::Request { priority, .. } => self.request(peer, priority, now),
            Tbcp::Release { last } => self.release(peer, last, now),
            Tbcp::QueueQuery => self.tell_position(peer),
            _ => {}
        }
    }

    /// Whether a packet may be relayed. `sequence` is given for the stream that Release counts.
    pub fn on_media(&mut self, peer: PeerId, sequence: Option<u16>, now: Instant) -> bool {
        let Some(burst) = self.burst.as_mut().filter(|burst| burst.peer == peer) else {
            if let Some(member) = self.members.get_mut(&peer).filter(|member| member.quiet_until <= Some(now))
            {
                member.quiet_until = Some(now + self.timers.revoke_repeat);
                self.signals.push_back(Signal::To(
                    peer,
                    Tbcp::Revoke { reason: revoke::NO_PERMISSION, retry_seconds: 0 },
                ));
            }
            return false;
        };
        burst.is_known = true;
        burst.newest =
            sequence.filter(|new| burst.newest.is_none_or(|old| reaches(*new, old))).or(burst.newest);
        match (burst.awaited, sequence) {
            (Some(awaited), Some(sequence)) if reaches(sequence, awaited) => self.free(now),
            (Some(_), _) => {}
            (None, _) => burst.lapses = now + self.timers.end_of_media,
        }
        true
    }

    /// The holder has sent something that waits in a buffer.
    pub fn note_buffered(&mut self) {
        self.burst.iter_mut().for_each(|burst| burst.is_known = true);
    }

    /// Keeps the floor with its holder while its words wait in a buffer.
    pub fn keep_alive(&mut self, now: Instant) {
        if let Some(burst) = &mut self.burst {
            burst.lapses = now + self.timers.end_of_media;
        }
    }

    /// Counts the holder's talk time from now. Waiting for a listener is not talking.
    pub fn restart_talk_time(&mut self, now: Instant) {
        if let Some(burst) = &mut self.burst {
            let seconds = self.members.get(&burst.peer).and_then(|member| member.talker.talk_seconds);
            burst.talk_ends = seconds.map(|seconds| now + Duration::from_secs(seconds.into()));
        }
    }

    fn request(&mut self, peer: PeerId, asked: Option<u8>, now: Instant) {
        let Some(member) = self.members.get(&peer) else { return };
        let talker = &member.talker;
        let priority = talker.priority(asked);
        let (queues, barred) = (talker.queues, member.barred_until > Some(now) && priority < CRISIS);
        match &mut self.burst {
            _ if priority == LISTEN_ONLY => self.deny(peer, deny::LISTEN_ONLY, "Listen only"),
            _ if barred => self.deny(peer, deny::RETRY_LATER, "Wait before talking again"),
            // Its Granted was lost, or it presses again at once. The talk time runs on.
            Some(burst) if burst.peer == peer => {
                (burst.awaited, burst.lapses) = (None, now + self.timers.end_of_media);
                self.tell_granted(now);
            }
            _ if self.members.len() == 1 => {
                self.deny(peer, deny::ONLY_PARTICIPANT, "Nobody else is in the session")
            }
            None => self.grant(peer, priority, now),
            // No grace here: whoever pre-empts must be heard at once.
            Some(burst) if priority >= PRE_EMPTIVE && burst.priority < priority => {
                self.signals.push_back(Signal::To(
                    burst.peer,
                    Tbcp::Revoke { reason: revoke::PRE_EMPTED, retry_seconds: 0 },
                ));
                self.end_burst(now);
                self.grant(peer, priority, now);
            }
            Some(_) if queues => self.enqueue(peer, priority),
            Some(_) => self.deny(peer, deny::FLOOR_HELD, "Someone else is talking"),
        }
    }

    pub fn is_queued(&self, peer: PeerId) -> bool {
        self.queue.iter().any(|(queued, _)| *queued == peer)
    }

    fn enqueue(&mut self, peer: PeerId, priority: u8) {
        if !self.queue.contains(&(peer, priority)) {
            self.queue.retain(|(queued, _)| *queued != peer);
            self.queue.insert(self.queue.partition_point(|(_, ahead)| *ahead >= priority), (peer, priority));
        }
        self.tell_position(peer);
    }

    fn release(&mut self, peer: PeerId, last: Option<u16>, now: Instant) {
        let Some(burst) = self.burst.as_mut().filter(|burst| burst.peer == peer) else {
            // It gives up its place, or the answer to its first Release was lost.
            self.queue.retain(|(queued, _)| *queued != peer);
            return self.tell_state(peer);
        };
        match last.filter(|last| burst.newest.is_none_or(|newest| !reaches(newest, *last))) {
            Some(last) => {
                burst.is_known = true;
                (burst.awaited, burst.lapses) = (Some(last), burst.lapses.min(now + LAST_PACKET_WAIT))
            }
            None => self.free(now),
        }
    }

    fn grant(&mut self, peer: PeerId, priority: u8, now: Instant) {
        self.queue.retain(|(queued, _)| *queued != peer);
        self.burst = Some(Burst {
            peer,
            priority,
            lapses: now + self.timers.end_of_media,
            talk_ends: None,
            revoked: None,
            is_known: false,
            newest: None,
            awaited: None,
        });
        self.restart_talk_time(now);
        self.reminders.restart(now);
        self.tell_granted(now);
        self.signals.extend([Signal::ToOthers(Some(peer), self.state()), Signal::Holder(Some(peer))]);
    }

    /// At the operator's word. A button that is stuck cannot take the floor back at once.
    pub fn revoke(&mut self, now: Instant) {
        self.burst.iter_mut().for_each(|burst| burst.revoked = Some((now, now)));
        self.take_away(revoke::NO_PERMISSION, now);
    }

    fn take_away(&mut self, reason: u16, now: Instant) {
        if let Some(peer) = self.holder() {
            self.signals.push_back(Signal::To(peer, Tbcp::Revoke { reason, retry_seconds: 0 }));
            self.free(now);
        }
    }

    fn end_burst(&mut self, now: Instant) {
        let Some(burst) = self.burst.take() else { return };
        if let Some(member) = self.members.get_mut(&burst.peer) {
            // Its last packets may still be on their way, and deserve no Revoke.
            member.quiet_until = Some(now + self.timers.revoke_repeat);
            member.barred_until = burst.revoked.map(|_| now + self.timers.retry_after);
        }
    }

    /// Ends the burst, and serves the head of the queue.
    fn free(&mut self, now: Instant) {
        self.end_burst(now);
        match self.queue.first() {
            Some(&(peer, priority)) if self.members.len() > 1 => self.grant(peer, priority, now),
            _ => {
                self.queue.clear();
                self.reminders.restart(now);
                self.signals.extend([Signal::ToOthers(None, Tbcp::Idle), Signal::Holder(None)]);
            }
        }
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        let Some(burst) = &self.burst else { return self.reminders.next_due() };
        let revoke = burst.revoked.map(|(repeat, grace_ends)| repeat.min(grace_ends)).or(burst.talk_ends);
        [revoke, Some(burst.lapses), self.reminders.next_due()].into_iter().flatten().min()
    }

    pub fn on_timeout(&mut self, now: Instant) {
        self.time_burst(now);
        match self.reminders.pop_due(now) {
            Some(Reminder::Everyone) => {
                self.holder().into_iter().for_each(|holder| self.remind(holder, now));
                self.signals.push_back(Signal::AgainToOthers(self.holder(), self.state()))
            }
            Some(Reminder::Newcomers(peers)) => peers.into_iter().for_each(|peer| self.remind(peer, now)),
            None => {}
        }
    }

    /// Tells one peer how the floor stands.
    pub fn remind(&mut self, peer: PeerId, now: Instant) {
        match &self.burst {
            Some(burst) if burst.peer == peer && burst.is_known => {}
            Some(burst) if burst.peer == peer => self.tell_granted(now),
            _ if self.knows(peer) => self.tell_state(peer),
            _ => {}
        }
    }

    fn time_burst(&mut self, now: Instant) {
        let Some(burst) = &mut self.burst else { return };
        let grace_ends = burst.revoked.map_or(now + self.timers.grace, |(_, grace_ends)| grace_ends);
        if burst.revoked.map(|(repeat, _)| repeat).or(burst.talk_ends).is_some_and(|due| due <= now) {
            burst.revoked = Some((now + self.timers.revoke_repeat, grace_ends));
            if grace_ends > now || self.timers.grace.is_zero() {
                let retry_seconds = self.timers.retry_after.as_secs().try_into().unwrap_or(u16::MAX);
                self.signals.push_back(Signal::To(
                    burst.peer,
                    Tbcp::Revoke { reason: revoke::TOO_LONG, retry_seconds },
                ));
            }
        }
        if burst.lapses <= now || (burst.revoked.is_some() && grace_ends <= now) {
            self.free(now);
        }
    }

    fn participants(&self) -> Option<u16> {
        Some(self.members.len().try_into().unwrap_or(u16::MAX))
    }

    /// Taken or Idle.
    pub fn state(&self) -> Tbcp {
        let Some(Member { talker, ssrc, .. }) = self.holder().and_then(|peer| self.members.get(&peer)) else {
            return Tbcp::Idle;
        };
        let (uri, nick_name) = (talker.uri.clone(), talker.nick_name.clone());
        Tbcp::Taken { ssrc: *ssrc, uri, nick_name, participants: self.participants(), wants_ack: false }
    }

    fn tell_state(&mut self, peer: PeerId) {
        self.signals.push_back(Signal::To(peer, self.state()));
    }

    fn tell_granted(&mut self, now: Instant) {
        let Some(burst) = &self.burst else { return };
        let seconds =
            burst.talk_ends.map(|ends| ends.saturating_duration_since(now).as_millis().div_ceil(1000) as u16);
        self.signals
            .push_back(Signal::To(burst.peer, Tbcp::Granted { seconds, participants: self.participants() }));
    }

    fn tell_position(&mut self, peer: PeerId) {
        let place = (1..=u16::MAX).zip(&self.queue).find(|(_, (queued, _))| *queued == peer);
        let (position, priority) = place.map_or((0, 0), |(position, (_, priority))| (position, *priority));
        self.signals
            .push_back(Signal::To(peer, Tbcp::QueueStatus { priority: priority.min(PRE_EMPTIVE), position }));
    }

    fn deny(&mut self, peer: PeerId, reason: u8, phrase: &str) {
        self.signals.push_back(Signal::To(peer, Tbcp::Deny { reason, phrase: phrase.to_owned() }));
    }
}
