//! A room whose floor is controlled here.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::audience::Spoken;
use super::fan_out::FanOut;
use super::first_words::FirstWords;
use super::media_buffer::{Buffered, MediaBuffer};
use super::peer::Peer;
use super::peer_table::Peers;
use super::player::Player;
use super::recorder::Recorder;
use super::replay::{Replay, Sent};
use super::sources::Sources;
use crate::floor::tbcp::Tbcp;
use crate::floor::{Arbiter, FloorTimers, Signal, Talker};
use crate::{Arrival, Notice, PeerId, RoomId, Scope, Sink, rtp};

/// Players that may wait for the floor, and clips that each may have.
const MAX_CLIPS: usize = 64;

pub(super) struct Session {
    first_words: Option<Box<FirstWords>>,
    arbiter: Arbiter,
    sources: Sources,
    fan_out: FanOut,
    buffer: Option<MediaBuffer>,
    players: Vec<Player>,
    recorder: Option<Box<Recorder<Scope>>>,
    idle_limit: Option<Duration>,
    /// `None` while the floor is held, and once inactivity has been reported.
    idle_since: Option<Instant>,
}

impl Session {
    pub fn new(timers: FloorTimers) -> Self {
        Self {
            arbiter: Arbiter::new(timers),
            sources: Sources::default(),
            fan_out: FanOut::default(),
            first_words: None,
            buffer: None,
            players: Vec::new(),
            recorder: None,
            idle_limit: None,
            idle_since: None,
        }
    }

    pub fn has_admitted(&self, peer: PeerId) -> bool {
        self.arbiter.knows(peer)
    }

    pub fn admit(&mut self, peer: &mut Peer, talker: Talker, arrival: Arrival, now: Instant) {
        peer.in_fleet = talker.in_fleet;
        if self.arbiter.knows(peer.id) {
            return self.arbiter.change_rights(peer.id, talker, now);
        }
        self.arbiter.join(peer.id, talker, arrival == Arrival::Opens, now);
        if let Some(first_words) = &mut self.first_words {
            first_words.admit(peer, arrival, now);
        }
        match self.arbiter.holder() {
            Some(holder) if holder == peer.id => {
                (self.buffer, self.first_words) = (Some(MediaBuffer::new(peer)), Some(Box::default()));
            }
            Some(_) => {}
            None => self.idle_since = Some(now),
        }
    }

    pub fn on_latch(&mut self, peer: &mut Peer, is_elsewhere: bool, now: Instant) {
        if let Some(first_words) = &mut self.first_words {
            first_words.on_latch(peer, is_elsewhere, now);
        }
    }

    pub fn remind(&mut self, peer: PeerId, now: Instant) {
        self.arbiter.remind(peer, now);
    }

    pub fn remove(&mut self, peer: PeerId, is_replaced: bool, now: Instant) {
        // While the first words wait for a listener, others who were invited may still come.
        self.arbiter.leave(peer, is_replaced || self.buffer.is_some(), now);
    }

    pub fn watch_idle(&mut self, limit: Option<Duration>, now: Instant) {
        self.idle_limit = limit;
        self.idle_since = (self.arbiter.holder().is_none() && !self.arbiter.is_empty()).then_some(now);
    }

    /// It waits for the floor behind whoever is talking, and is over if it is pre-empted. Clips of one `id` make one burst.
    pub fn play(&mut self, (id, ssrc): (PeerId, u32), talker: Talker, speech: Bytes, now: Instant) {
        if let Some(player) = self.players.iter_mut().find(|player| player.id == id) {
            return player.clips.extend((player.clips.len() < MAX_CLIPS).then_some(speech));
        }
        if self.players.len() < MAX_CLIPS {
            self.players.push(Player::new(id, ssrc, talker.in_fleet, speech));
            self.arbiter.join(id, Talker { queues: true, talk_seconds: None, ..talker }, false, now);
            self.arbiter.on_message(id, ssrc, &Tbcp::Request { priority: None, time: None }, now);
        }
    }

    pub fn stop_playing(&mut self, now: Instant) {
        // The holder last, so that none of the others is granted the floor.
        self.players.sort_by_key(|player| player.started);
        self.players.drain(..).for_each(|player| self.arbiter.leave(player.id, true, now));
    }

    pub fn revoke(&mut self, now: Instant) {
        self.arbiter.revoke(now);
    }

    pub fn record(&mut self, scope: Option<Scope>, room: RoomId, now: Instant, out: &mut impl Sink) {
        match (&mut self.recorder, scope) {
            (Some(recorder), Some(scope)) => recorder.mailbox = scope,
            (None, Some(scope)) => self
                .recorder
                .insert(Box::new(Recorder::new(scope, String::new())))
                .on_tbcp(&self.arbiter.state(), now),
            (_, None) => {
                self.recorder.iter_mut().for_each(|recorder| recorder.finish(now));
                self.deliver_bursts(room, now, out);
                self.recorder = None;
            }
        }
    }

    fn deliver_bursts(&mut self, room: RoomId, now: Instant, out: &mut impl Sink) {
        for burst in self.recorder.iter_mut().flat_map(|recorder| recorder.process(now)) {
            out.notify(room, Notice::Burst(Box::new(burst)));
        }
    }

    fn run_players(&mut self, peers: &mut Peers, now: Instant, out: &mut impl Sink) {
        for mut player in std::mem::take(&mut self.players) {
            let has_floor = self.arbiter.holder() == Some(player.id);
            while has_floor && let Some((spoken, mut packet)) = player.pop_due(now) {
                self.relay(peers, spoken, &mut packet, now, out);
            }
            if (has_floor || self.arbiter.is_queued(player.id)) && !player.clips.is_empty() {
                self.players.push(player);
            } else {
                self.arbiter.leave(player.id, true, now);
            }
        }
    }

    pub fn on_tbcp(&mut self, peer: PeerId, ssrc: u32, message: &Tbcp, now: Instant) {
        match (self.buffer.as_mut().filter(|buffer| buffer.talker == peer), message) {
            (Some(buffer), Tbcp::Release { last }) => {
                self.arbiter.note_buffered();
                return buffer.push(Buffered::Release(ssrc, *last), now);
            }
            (Some(buffer), Tbcp::Request { .. }) => buffer.withdraw_release(),
            _ => {}
        }
        self.arbiter.on_message(peer, ssrc, message, now);
    }

    pub fn on_rtp(
        &mut self,
        peers: &mut Peers,
        from: PeerId,
        slot: usize,
        packet: &mut [u8],
        now: Instant,
        out: &mut impl Sink,
    ) {
        // A keep-alive is not speech.
        let Some(spoken) = peers.get(from).and_then(|talker| Spoken::read(talker, slot, packet)) else {
            return;
        };
        match self.buffer.as_mut().filter(|buffer| buffer.talker == from) {
            Some(buffer) => {
                self.arbiter.note_buffered();
                buffer.push(Buffered::Media { spoken, packet: packet.to_vec() }, now);
            }
            None => self.relay(peers, spoken, packet, now, out),
        }
    }

    fn relay(
        &mut self,
        peers: &mut Peers,
        mut spoken: Spoken,
        packet: &mut [u8],
        now: Instant,
        out: &mut impl Sink,
    ) {
        let speech = peers.get(spoken.talker).and_then(|talker| talker.streams.first());
        let is_speech = speech.is_some_and(|speech| speech.slot == spoken.slot);
        let is_played = speech.is_none();
        if !self.arbiter.on_media(spoken.talker, is_speech.then_some(spoken.header.sequence), now) {
            return;
        }
        if is_speech {
            spoken.header.ssrc = self.sources.shown(&spoken.header);
            packet[8..rtp::HEADER_BYTES].copy_from_slice(&spoken.header.ssrc.to_be_bytes());
        }
        if let Some(replay) = self.replay() {
            replay.push(Sent::media(spoken, packet), now);
        }
        self.fan_out.send(peers, spoken, packet, now, out);
        // Only once the listeners have it.
        if let Some((recorder, (header, payload))) =
            self.recorder.as_mut().filter(|_| is_speech || is_played).zip(rtp::Header::read(packet))
        {
            recorder.mailbox.is_from_fleet = spoken.in_fleet;
            let _ = recorder.on_rtp(header, spoken.codec, payload, now);
        }
    }

    fn replay(&mut self) -> Option<&mut Replay> {
        self.first_words.as_mut().map(|first_words| &mut first_words.replay)
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        let replayed = self.first_words.as_ref().and_then(|first_words| first_words.replay.next_due());
        let inactive = self.idle_since.zip(self.idle_limit).map(|(since, limit)| since + limit);
        [
            self.arbiter.next_timeout(),
            self.fan_out.next_timeout(),
            self.buffer.as_ref().and_then(MediaBuffer::next_due),
            self.players.iter().filter_map(Player::next_due).min(),
            replayed,
            inactive,
            self.recorder.as_ref().and_then(|recorder| recorder.next_timeout()),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    /// Does what is due, and sends what the arbiter has to say.
    pub fn process(&mut self, peers: &mut Peers, now: Instant, out: &mut impl Sink) {
        self.play_buffer(peers, now, out);
        self.run_players(peers, now, out);
        self.fan_out.process(peers, now, out);
        if self.arbiter.next_timeout().is_some_and(|due| due <= now) {
            self.arbiter.on_timeout(now);
        }
        while let Some(signal) = self.arbiter.signals.pop_front() {
            self.send(peers, signal, now, out);
        }
        if let Some(replay) = self.replay() {
            replay.play(peers, now, out);
        }
        self.first_words.take_if(|first_words| first_words.is_over(now));
        self.deliver_bursts(peers.room, now, out);
        if self
            .idle_limit
            .is_some_and(|limit| self.idle_since.take_if(|since| *since + limit <= now).is_some())
        {
            out.notify(peers.room, Notice::Inactive);
        }
    }

    fn send(&mut self, peers: &mut Peers, signal: Signal, now: Instant, out: &mut impl Sink) {
        let is_new = matches!(signal, Signal::ToOthers(..));
        match signal {
            Signal::To(peer, Tbcp::Taken { .. } | Tbcp::Idle)
                if peers.get(peer).is_some_and(|peer| peer.is_behind) => {}
            Signal::To(peer, message) => peers.send_tbcp(peer, &message, now, out),
            Signal::ToOthers(except, message) | Signal::AgainToOthers(except, message) => {
                let (packet, is_urgent) = (peers.encode(&message), self.arbiter.is_held_by_crisis_entity());
                if is_new {
                    self.fan_out.finish(peers, now, out);
                    self.sources.end_burst();
                    self.recorder.iter_mut().for_each(|recorder| {
                        recorder.finish(now);
                        recorder.on_tbcp(&message, now)
                    });
                }
                if let Some(replay) = self.replay().filter(|_| is_new) {
                    // Whoever talks has stopped listening, and a crisis entity is heard at once.
                    replay.skip(peers, |follower| is_urgent || Some(follower) == except);
                    replay.push(Sent::State(packet.clone()), now);
                }
                peers.tell_all(|peer| Some(peer.id) != except && !peer.is_behind, &packet, now, out);
            }
            Signal::Holder(holder) => {
                self.buffer.take_if(|buffer| Some(buffer.talker) != self.arbiter.holder());
                self.idle_since = holder.is_none().then_some(now);
                if let Some(player) = self.players.iter_mut().find(|player| Some(player.id) == holder) {
                    player.started = Some(now);
                }
                out.notify(peers.room, Notice::Holder(holder));
            }
        }
    }

    fn play_buffer(&mut self, peers: &mut Peers, now: Instant, out: &mut impl Sink) {
        let Some(mut buffer) = self.buffer.take() else { return };
        if buffer.is_waiting() && self.arbiter.holder() == Some(buffer.talker) {
            self.arbiter.restart_talk_time(now);
            if peers.all.iter().any(|peer| peer.id != buffer.talker && self.arbiter.knows(peer.id)) {
                buffer.start(now);
            }
        }
        self.arbiter.keep_alive(now);
        while self.arbiter.holder() == Some(buffer.talker)
            && let Some(item) = buffer.pop_due(now)
        {
            match item {
                Buffered::Media { spoken, mut packet } => self.relay(peers, spoken, &mut packet, now, out),
                Buffered::Release(ssrc, last) => {
                    self.arbiter.on_message(buffer.talker, ssrc, &Tbcp::Release { last }, now)
                }
            }
        }
        self.buffer = Some(buffer).filter(|buffer| !buffer.is_played());
    }
}
