//! Plain phones, and converting between codecs. Everything here runs at the pace of speech.

use std::time::Duration;

use talkburst_media::codec::{Amr, Codec, Decoder, Encoder, Resampler};
use talkburst_media::rtp::Header;
use talkburst_system_tests::load::{group, users};
use talkburst_system_tests::member::{Device, Hosts, Member, trusting_server};
use talkburst_system_tests::{Server, spoken};

use crate::measure::*;
use crate::media::{PATIENT_FLOOR, empty, packet};

const FRAME: Duration = Duration::from_millis(20);
const ROUNDS: u32 = 7;
const PACKETS: u32 = 100;
const OPUS: Device = Device::Client("111\r\na=rtpmap:111 opus/48000/2");
const SENTENCE: &str = "Engine four is at the north gate, and needs two more people with a ladder.";

/// A chat of one PCMU talker, and its listeners.
struct Chat {
    server: Server,
    talker: Member,
    listeners: Vec<Member>,
    words: Vec<Vec<u8>>,
    sent: u32,
}

#[derive(Clone, Copy, PartialEq)]
enum Sending {
    Talker,
    /// As phones do that suppress no silence.
    Listeners,
    Both,
}

impl Chat {
    fn new(count: usize, device: Device<'_>) -> Self {
        let mut people = users(count + 1);
        if matches!(device, Device::Phone) {
            people =
                people.replace("[[user]]\n", "[[user]]\nplain_phone = true\n").replacen("true", "false", 1);
        }
        let server = trusting_server(&format!("{PATIENT_FLOOR}{people}{}", group("g", "chat", 0..count + 1)));
        let talker = Member::join(&server, Hosts::Many, 0, "g", Device::Client("0"));
        let listeners =
            (1..=count).map(|user| Member::join(&server, Hosts::Many, user, "g", device)).collect();
        talker.take_floor();
        let words = Encoder::new(Codec::Pcmu).unwrap().encode(&spoken(SENTENCE, 8000));
        Self { server, talker, listeners, words, sent: 0 }
    }

    /// The µs that the server uses in each 20 ms.
    fn round(&mut self, sending: Sending) -> f64 {
        let ears = || self.listeners.iter().map(|listener| empty(&listener.speech)).sum::<u32>();
        let slots = self.listeners.len() as u32 + 1;
        ears();
        let cost = cpu_during(&[self.server.process.id()], || {
            // Each sends at a moment of its own.
            paced(FRAME / slots, |count| {
                let (sequence, slot) = (self.sent + count / slots, (count % slots) as usize);
                if slot == 0 && sending != Sending::Listeners {
                    let header = Header::read(&packet(sequence)).unwrap().0;
                    let words = &self.words[sequence as usize % self.words.len()];
                    self.talker.speech.send_to(&header.write(words), self.talker.far[0]).unwrap();
                } else if let Some(phone) =
                    self.listeners.get(slot.wrapping_sub(1)).filter(|_| sending != Sending::Talker)
                {
                    phone.speech.send_to(&packet(sequence), phone.far[0]).unwrap();
                }
                count + 1 < PACKETS * slots
            });
            std::thread::sleep(FRAME);
        });
        let heard = ears();
        assert!(sending == Sending::Listeners || heard >= PACKETS * (slots - 1), "packets were lost");
        self.sent += PACKETS;
        cost / f64::from(PACKETS)
    }
}

/// The median of each, from turns that alternate so that all meet the same machine.
fn medians<const COUNT: usize>(mut turn: impl FnMut() -> [f64; COUNT]) -> [f64; COUNT] {
    let rounds: Vec<_> = (0..ROUNDS).map(|_| turn()).collect();
    std::array::from_fn(|which| percentile(rounds.iter().map(|round| round[which]).collect(), 50))
}

pub fn phones() {
    let [mut clients, mut phones] = [Device::Client("0"), Device::Phone].map(|device| Chat::new(100, device));
    let [client, phone, sending, silent] = medians(|| {
        let client = clients.round(Sending::Talker);
        let [phone, silent, sending] =
            [Sending::Talker, Sending::Listeners, Sending::Both].map(|who| phones.round(who));
        [client, phone, sending, silent]
    });
    let beside = ("a PoC client", client / 100.0);
    versus("CPU per packet for a listening phone, of 100", "µs", phone / 100.0, beside, 1.5);
    versus(
        "The same, with the packet that the phone itself sends meanwhile",
        "µs",
        sending / 100.0,
        beside,
        1.5,
    );
    alone("100 silent phones, each sending 50 packets/s", "% of a core", silent / 200.0, Some(2.0));
}

pub fn conversion() {
    let mut chats = [(5, OPUS), (100, OPUS), (5, Device::Client("0")), (100, Device::Client("0"))]
        .map(|(count, device)| Chat::new(count, device));
    let [few, many] = medians(|| {
        let [few, many, few_alike, many_alike] = chats.each_mut().map(|chat| chat.round(Sending::Talker));
        [few - few_alike, many - many_alike]
    });
    versus(
        "CPU added per packet by converting PCMU to Opus for 100 listeners",
        "µs",
        many,
        ("for 5", few),
        1.25,
    );

    let amr = |is_wideband| Codec::Amr(Amr::new(is_wideband, true));
    for (name, codec) in [
        ("G.711", Codec::Pcmu),
        ("G.722", Codec::G722),
        ("Opus", Codec::Opus),
        ("AMR", amr(false)),
        ("AMR-WB", amr(true)),
    ] {
        let other_rate = 24_000 - codec.sample_rate();
        let samples = spoken(SENTENCE, other_rate);
        let percent = |work: &mut dyn FnMut()| {
            let before = own_thread_cpu();
            work();
            (own_thread_cpu() - before) * f64::from(other_rate) / samples.len() as f64 / 1e4
        };
        let [encode, decode] = medians(|| {
            let (mut resampler, mut payloads) = (Resampler::to(codec.sample_rate()), Vec::new());
            let (mut encoder, mut decoder) = (Encoder::new(codec).unwrap(), Decoder::new(codec).unwrap());
            let encode =
                percent(&mut || payloads = encoder.encode(&resampler.resample(&samples, other_rate)));
            [
                encode,
                percent(&mut || payloads.iter().for_each(|payload| drop(decoder.decode(payload).unwrap()))),
            ]
        });
        let reserved = codec.costs();
        for (work, used, reserved) in
            [("Resampling and encoding", encode, reserved.encode), ("Decoding", decode, reserved.decode)]
        {
            alone(&format!("{work} {name}"), "% of a core", used, Some(f64::from(reserved) / 1e4));
        }
    }
}
