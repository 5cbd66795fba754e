//! A room whose floor is controlled here.

use std::time::{Duration, Instant};

use super::first_words::{FirstWords, Word};
use super::seats::Seats;
use super::{Notice, Outlet, SeatId, rtp};
use crate::floor::tbcp::Tbcp;
use crate::floor::{Arbiter, FloorTimers, Signal, Talker};

/// Members who answer automatically do so moments apart. One that is at most this far behind the first
/// is sent what it has missed.
const CATCH_UP: Duration = Duration::from_millis(300);
const MAX_CATCH_UP_PACKETS: usize = 64;

/// The start of the first burst, as it was relayed.
struct Opening {
    talker: SeatId,
    until: Instant,
    packets: Vec<(usize, Vec<u8>)>,
}

pub(super) struct Session {
    opening: Option<Opening>,
    arbiter: Arbiter,
    first_words: Option<FirstWords>,
    idle_limit: Option<Duration>,
    /// `None` while the floor is held, and once inactivity has been reported.
    idle_since: Option<Instant>,
}

impl Session {
    pub fn new(timers: FloorTimers) -> Self {
        Self {
            arbiter: Arbiter::new(timers),
            opening: None,
            first_words: None,
            idle_limit: None,
            idle_since: None,
        }
    }

    pub fn has_admitted(&self, seat: SeatId) -> bool {
        self.arbiter.knows(seat)
    }

    pub fn admit(&mut self, seat: SeatId, talker: Talker, opens: bool, now: Instant) {
        if self.arbiter.knows(seat) {
            return self.arbiter.change_rights(seat, talker, now);
        }
        self.arbiter.join(seat, talker, opens, now);
        match self.arbiter.holder() {
            Some(holder) if holder == seat => self.first_words = Some(FirstWords::new(seat)),
            Some(_) => {}
            None => self.idle_since = Some(now),
        }
    }

    /// Sends a newcomer the opening of the first burst, if that has only just begun.
    pub fn catch_up(&mut self, seats: &Seats, newcomer: SeatId, now: Instant, out: &mut impl Outlet) {
        let (Some(listener), Some(talker)) =
            (seats.get(newcomer), self.arbiter.holder().and_then(|holder| seats.get(holder)))
        else {
            return;
        };
        let hears = !(self.arbiter.knows(newcomer) || (listener.in_fleet && talker.in_fleet));
        for (slot, packet) in self
            .opening
            .iter_mut()
            .filter(|opening| hears && now < opening.until)
            .flat_map(|opening| &mut opening.packets)
        {
            listener.stream(*slot).into_iter().for_each(|stream| stream.send_rtp(packet, out));
        }
    }

    pub fn unseat(&mut self, seat: SeatId, now: Instant) {
        // While the first words wait for a listener, others who were invited may still come.
        self.arbiter.leave(seat, self.first_words.is_some(), now);
    }

    pub fn watch_idle(&mut self, limit: Option<Duration>, now: Instant) {
        self.idle_limit = limit;
        self.idle_since = self.idle_since.map(|_| now);
    }

    pub fn on_tbcp(&mut self, seat: SeatId, ssrc: u32, message: &Tbcp, now: Instant) {
        match (self.first_words.as_mut().filter(|words| words.talker == seat), message) {
            (Some(words), Tbcp::Release { last }) => return words.push(Word::Release(ssrc, *last), now),
            (Some(words), Tbcp::Request { .. }) => words.withdraw_release(),
            _ => {}
        }
        self.arbiter.on_message(seat, ssrc, message, now);
    }

    pub fn on_rtp(
        &mut self,
        seats: &Seats,
        from: SeatId,
        slot: usize,
        packet: &mut [u8],
        now: Instant,
        out: &mut impl Outlet,
    ) {
        match self.first_words.as_mut().filter(|words| words.talker == from) {
            Some(words) => words.push(Word::Media { slot, packet: packet.to_vec() }, now),
            None => self.relay(seats, from, slot, packet, now, out),
        }
    }

    fn relay(
        &mut self,
        seats: &Seats,
        from: SeatId,
        slot: usize,
        packet: &mut [u8],
        now: Instant,
        out: &mut impl Outlet,
    ) {
        let (Some(talker), Some((header, _))) = (seats.get(from), rtp::Header::read(packet)) else { return };
        let counted = talker.wire.0.first().is_some_and(|first| first.slot == slot);
        if !self.arbiter.on_media(from, counted.then_some(header.sequence), now) {
            return;
        }
        self.opening.take_if(|opening| opening.until <= now);
        if let Some(opening) =
            self.opening.as_mut().filter(|opening| opening.packets.len() < MAX_CATCH_UP_PACKETS)
        {
            opening.packets.push((slot, packet.to_vec()));
        }
        let listeners =
            seats.all.iter().filter(|seat| seat.id != from && !(seat.in_fleet && talker.in_fleet));
        out.send_copies(packet, listeners.filter_map(|listener| listener.stream(slot)?.ear()));
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        let inactive = self.idle_since.zip(self.idle_limit).map(|(since, limit)| since + limit);
        [self.arbiter.next_timeout(), self.first_words.as_ref().and_then(FirstWords::next_due), inactive]
            .into_iter()
            .flatten()
            .min()
    }

    /// Does what is due, and sends what the arbiter has to say.
    pub fn settle(&mut self, seats: &Seats, now: Instant, out: &mut impl Outlet) {
        self.play_first_words(seats, now, out);
        if self.arbiter.next_timeout().is_some_and(|due| due <= now) {
            self.arbiter.on_timeout(now);
        }
        while let Some(signal) = self.arbiter.signals.pop_front() {
            match signal {
                Signal::To(seat, message) => {
                    seats.get(seat).into_iter().for_each(|seat| seat.send_tbcp(&seats.encode(&message), out))
                }
                Signal::ToOthers(except, message) => {
                    let packet = seats.encode(&message);
                    seats
                        .all
                        .iter()
                        .filter(|seat| Some(seat.id) != except)
                        .for_each(|seat| seat.send_tbcp(&packet, out));
                }
                Signal::Holder(holder) => {
                    self.first_words.take_if(|words| Some(words.talker) != self.arbiter.holder());
                    self.opening.take_if(|opening| Some(opening.talker) != self.arbiter.holder());
                    self.idle_since = holder.is_none().then_some(now);
                    out.notify(seats.room, Notice::Holder(holder));
                }
            }
        }
        if self
            .idle_limit
            .is_some_and(|limit| self.idle_since.take_if(|since| *since + limit <= now).is_some())
        {
            out.notify(seats.room, Notice::Inactive);
        }
    }

    fn play_first_words(&mut self, seats: &Seats, now: Instant, out: &mut impl Outlet) {
        let Some(mut words) = self.first_words.take() else { return };
        // A pre-established client is not listening until it has acknowledged the Connect.
        if seats
            .all
            .iter()
            .any(|seat| seat.id != words.talker && self.arbiter.knows(seat.id) && seat.announcement.is_none())
            && words.start(now)
        {
            self.opening = Some(Opening { talker: words.talker, until: now + CATCH_UP, packets: Vec::new() });
        }
        self.arbiter.keep_alive(now);
        while self.arbiter.holder() == Some(words.talker)
            && let Some(word) = words.pop_due(now)
        {
            match word {
                Word::Media { slot, mut packet } => {
                    self.relay(seats, words.talker, slot, &mut packet, now, out)
                }
                Word::Release(ssrc, last) => {
                    self.arbiter.on_message(words.talker, ssrc, &Tbcp::Release { last }, now)
                }
            }
        }
        self.first_words = Some(words).filter(|words| !words.is_played());
    }
}
