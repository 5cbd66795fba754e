//! A client's side of floor control, for a user who holds a button down.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::tbcp::{TAKEN_WITH_ACK, Tbcp, revoke};

/// Request and Release are repeated at this gap, this often.
const REPEAT_GAP: Duration = Duration::from_millis(500);
const REPEATS: u8 = 6;
/// A request that is queued is repeated at this gap, in case its Granted was lost.
const QUEUED_GAP: Duration = Duration::from_secs(2);
/// News of the button comes by another way than speech, and may overtake the last words by this much.
const TAIL: Duration = Duration::from_millis(120);

/// What has come of the user's press.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Turn {
    /// The button is up.
    #[default]
    Idle,
    Requesting,
    /// With the place in the queue, from 1.
    Queued(u16),
    /// Until this time, if there is a limit.
    Granted(Option<Instant>),
    Denied(String),
    Revoked(&'static str),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct FloorView {
    pub turn: Turn,
    /// The address and the nick name of another participant who has the floor.
    pub talker: Option<(String, String)>,
}

#[derive(Clone, Copy)]
enum Pending {
    Request,
    /// The floor is still ours, with this limit.
    Tail(Option<Instant>),
    Release,
}

#[derive(Default)]
pub(crate) struct FloorClient {
    pub view: FloorView,
    /// What is done next and when, and how many times it has been done.
    pending: Option<(Pending, Instant, u8)>,
    /// The sequence number of the last packet of our burst.
    last: Option<u16>,
    pub outbox: VecDeque<Tbcp>,
}

impl FloorClient {
    pub fn press(&mut self, now: Instant) {
        match (self.pending, &self.view.turn) {
            (Some((Pending::Tail(until), ..)), _) => {
                (self.view.turn, self.pending) = (Turn::Granted(until), None)
            }
            (_, Turn::Requesting | Turn::Queued(_) | Turn::Granted(_)) => {}
            _ => (self.view.turn, self.pending) = (Turn::Requesting, Some((Pending::Request, now, 0))),
        }
    }

    pub fn release(&mut self, now: Instant) {
        match std::mem::take(&mut self.view.turn) {
            Turn::Granted(until) => self.pending = Some((Pending::Tail(until), now + TAIL, 0)),
            Turn::Requesting | Turn::Queued(_) => self.give_back(now),
            Turn::Idle | Turn::Denied(_) | Turn::Revoked(_) => {}
        }
    }

    /// A release with no tail, for when what is said next is meant for another call.
    pub fn release_at_once(&mut self, now: Instant) {
        self.release(now);
        if self.may_talk() {
            self.give_back(now);
        }
    }

    /// A caller may have been given the floor unasked. If it has not, the answer says who has it.
    pub fn give_back_unless_pressed(&mut self, now: Instant) {
        if self.view.turn == Turn::Idle {
            self.give_back(now);
        }
    }

    fn give_back(&mut self, now: Instant) {
        self.pending = Some((Pending::Release, now, 0));
    }

    pub fn may_talk(&self) -> bool {
        matches!(self.view.turn, Turn::Granted(_)) || matches!(self.pending, Some((Pending::Tail(_), ..)))
    }

    pub fn note_sent(&mut self, sequence: u16) {
        if self.last.is_none_or(|last| sequence.wrapping_sub(last) < 0x8000) {
            self.last = Some(sequence);
        }
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        self.pending.map(|(_, due, _)| due)
    }

    pub fn on_timeout(&mut self, now: Instant) {
        let Some((pending, _, times)) = self.pending.take_if(|(_, due, _)| *due <= now) else { return };
        match pending {
            Pending::Request if times == REPEATS => {
                self.view.turn = Turn::Denied("The request got no answer".into());
                self.give_back(now);
            }
            Pending::Request => {
                self.outbox.push_back(Tbcp::Request { priority: None, time: None });
                self.pending = Some((Pending::Request, now + REPEAT_GAP, times + 1));
            }
            Pending::Release if times == REPEATS => {}
            Pending::Tail(_) | Pending::Release => {
                self.outbox.push_back(Tbcp::Release { last: self.last });
                self.pending = Some((Pending::Release, now + REPEAT_GAP, times + 1));
            }
        }
    }

    pub fn on_message(&mut self, message: Tbcp, now: Instant) {
        let is_asking = matches!(self.view.turn, Turn::Requesting | Turn::Queued(_));
        match message {
            Tbcp::Granted { seconds, .. } => {
                self.view.talker = None;
                if is_asking {
                    let until = seconds.map(|seconds| now + Duration::from_secs(seconds.into()));
                    (self.view.turn, self.pending, self.last) = (Turn::Granted(until), None, None);
                } else if !self.may_talk() && self.pending.is_none() {
                    self.last = None;
                    self.give_back(now);
                }
            }
            Tbcp::QueueStatus { position: position @ 1.., .. } if is_asking => {
                self.view.turn = Turn::Queued(position);
                self.pending = Some((Pending::Request, now + QUEUED_GAP, 0));
            }
            Tbcp::Deny { phrase, .. } if is_asking => {
                let phrase = if phrase.is_empty() { "The floor was refused".into() } else { phrase };
                (self.view.turn, self.pending) = (Turn::Denied(phrase), None);
            }
            Tbcp::Revoke { reason, .. } if self.may_talk() => {
                self.lose(match reason {
                    revoke::ONLY_PARTICIPANT => "Nobody else is in the session",
                    revoke::TOO_LONG => "Your talk time is up",
                    revoke::PRE_EMPTED => "Someone with priority has cut in",
                    _ => "You may no longer talk",
                });
                self.give_back(now);
            }
            Tbcp::Taken { uri, nick_name, wants_ack, .. } => {
                self.outbox.extend(wants_ack.then_some(Tbcp::Ack { of: TAKEN_WITH_ACK, reason: 0 }));
                self.note_holder(Some((uri, nick_name)));
            }
            Tbcp::Idle => self.note_holder(None),
            _ => {}
        }
    }

    /// Someone else has the floor, or nobody has. A request of ours still stands.
    fn note_holder(&mut self, talker: Option<(String, String)>) {
        self.lose("The floor was lost, since no speech arrived");
        self.pending.take_if(|(pending, ..)| !matches!(pending, Pending::Request));
        (self.view.talker, self.last) = (talker, None);
    }

    fn lose(&mut self, reason: &'static str) {
        if matches!(self.view.turn, Turn::Granted(_)) {
            self.view.turn = Turn::Revoked(reason);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GRANTED: Tbcp = Tbcp::Granted { seconds: None, participants: None };
    const REQUEST: Tbcp = Tbcp::Request { priority: None, time: None };

    /// Runs every timer that falls due within `millis`, and returns what was sent.
    fn sent_within(client: &mut FloorClient, start: Instant, millis: u64) -> Vec<Tbcp> {
        while let Some(due) =
            client.next_timeout().filter(|due| *due <= start + Duration::from_millis(millis))
        {
            client.on_timeout(due);
        }
        client.outbox.drain(..).collect()
    }

    #[test]
    fn a_request_is_repeated_and_with_no_answer_is_denied_and_withdrawn() {
        let (mut client, start) = (FloorClient::default(), Instant::now());
        client.press(start);
        assert_eq!(sent_within(&mut client, start, 2900), [REQUEST; 6]);
        assert_eq!(sent_within(&mut client, start, 60_000), [const { Tbcp::Release { last: None } }; 6]);
        assert!(matches!(client.view.turn, Turn::Denied(_)) && client.next_timeout().is_none());
    }

    #[test]
    fn the_last_words_follow_a_release_and_a_press_within_them_keeps_the_floor() {
        let (mut client, start) = (FloorClient::default(), Instant::now());
        client.press(start);
        client.on_message(GRANTED, start);
        client.release(start);
        client.press(start);
        assert_eq!(
            (sent_within(&mut client, start, 1000), &client.view.turn),
            (vec![], &Turn::Granted(None))
        );
        client.release(start);
        assert!(client.may_talk());
        [u16::MAX, 1, 0].into_iter().for_each(|sequence| client.note_sent(sequence));
        assert_eq!(sent_within(&mut client, start, 200), [Tbcp::Release { last: Some(1) }]);
        client.on_message(Tbcp::Idle, start);
        assert!(!client.may_talk() && client.next_timeout().is_none());
    }

    #[test]
    fn a_press_in_another_call_cuts_the_tail_short() {
        let (mut client, start) = (FloorClient::default(), Instant::now());
        client.press(start);
        client.on_message(GRANTED, start);
        client.release(start);
        client.release_at_once(start);
        assert!(!client.may_talk());
        assert_eq!(sent_within(&mut client, start, 0), [Tbcp::Release { last: None }]);
    }

    #[test]
    fn a_floor_that_comes_with_the_button_up_is_given_back() {
        let (mut client, start) = (FloorClient::default(), Instant::now());
        client.on_message(GRANTED, start);
        assert!(!client.may_talk());
        assert_eq!(sent_within(&mut client, start, 0), [Tbcp::Release { last: None }]);
    }
}
