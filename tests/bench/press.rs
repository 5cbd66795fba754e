//! From a press of Talk in one Chromium to sound in another.

use std::thread::sleep;
use std::time::Duration;

use serde_json::Value;
use talkburst_system_tests::load::{accepting_users, group};
use talkburst_system_tests::*;

use crate::browsers::WEB;
use crate::crowd::{Crowd, Listener};
use crate::measure::{percentile, row, versus};

const GROUP: usize = 50;
const PRESSES: usize = 15;
/// The first of the two tones that tests/browser/stopwatch.js says.
const SYLLABLE_MS: f64 = 100.0;
/// Opus takes a frame to reach a tone's loudness, on a direct connection too.
const SYLLABLE_SLACK_MS: f64 = 10.0;

struct Pair {
    talker: Browser,
    listener: Browser,
}

/// In milliseconds, for each press.
#[derive(Default)]
struct Timings {
    until_sound: Vec<f64>,
    syllable: Vec<f64>,
}

fn evaluate(browser: &mut Browser, expression: &str) -> Value {
    browser.run(&["evaluate", expression])
}

impl Pair {
    /// The listener is the last to be invited.
    fn open(server: &Server) -> Self {
        let silence = server.path("silence.wav");
        write_wav(&silence, &[0.0; 48_000], 48_000, 1);
        let [mut talker, mut listener] = [0, GROUP - 1].map(|user| {
            let mut browser = Browser::chromium(Some(&silence));
            browser.run(&["preload", repository().join("tests/browser/stopwatch.js").to_str().unwrap()]);
            browser.open(&server.invite(&format!("u{user}")));

            browser
        });
        let offer = evaluate(&mut talker, "stopwatch.offer()");
        let answer = evaluate(&mut listener, &format!("stopwatch.answer({offer})"));
        evaluate(&mut talker, &format!("stopwatch.connect({answer})"));
        Self { talker, listener }
    }

    fn choose(&mut self, group: &str) {
        [&mut self.talker, &mut self.listener].into_iter().for_each(|browser| browser.click(group));
    }

    /// `way` is `radio` or `direct`.
    fn time(&mut self, way: &str, timings: &mut Timings) {
        sleep(Duration::from_millis(700));
        evaluate(&mut self.listener, &format!("stopwatch.listen('{way}')"));
        let pressed = evaluate(&mut self.talker, &format!("stopwatch.talk('{way}')")).as_f64().unwrap();
        let heard = evaluate(&mut self.listener, "stopwatch.heard()");
        timings.until_sound.push(heard["at"].as_f64().expect("nothing was heard") - pressed);
        timings.syllable.push(heard["syllable"].as_f64().unwrap());
    }

    /// The two ways take turns.
    fn compare(&mut self, work: &str, at_most: f64, mut after_press: impl FnMut()) {
        let (mut ours, mut direct) = (Timings::default(), Timings::default());
        for _ in 0..PRESSES {
            self.time("direct", &mut direct);
            self.time("radio", &mut ours);
            after_press();
        }

        let beside = ("direct WebRTC", percentile(direct.until_sound, 50));
        versus(work, "ms", percentile(ours.until_sound, 50), beside, at_most);
        let [ours, direct] = [ours.syllable, direct.syllable].map(|heard| percentile(heard, 50));
        let work = format!("Heard of a syllable of {SYLLABLE_MS} ms that begins with that press");
        let is_whole = ours >= direct.min(SYLLABLE_MS) - SYLLABLE_SLACK_MS;
        row(
            &work,
            &format!("{ours:.0} ms"),
            &format!("{direct:.0} ms: direct WebRTC"),
            "",
            "all of it",
            is_whole,
        );
    }
}

pub fn run() {
    let people = accepting_users(GROUP);
    let groups = group("open", "chat", 0..GROUP) + &group("called", "prearranged", 0..GROUP);
    let server = Server::start(&format!("{WEB}{people}{groups}"));
    let mut pair = Pair::open(&server);
    let end_session = || {
        let session = server.get("sessions")[0].clone();
        assert_eq!(
            session["participants"].as_array().unwrap().iter().filter(|one| one["joined"] == true).count(),
            GROUP
        );
        assert!(server.api("DELETE", &format!("sessions/{}", session["id"].as_str().unwrap()), "").0 < 300);
    };
    Crowd::gather(GROUP - 2, |number| Listener::radio(&server, number + 1, None)).during(|| {
        pair.choose("called");
        pair.compare(
            &format!("From Talk to sound, when the press calls a group of {GROUP}"),
            2.0,
            end_session,
        );
    });
    pair.choose("open");
    pair.compare("From Talk to sound, in an open group", 1.2, || {});
}
