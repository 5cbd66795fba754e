//! The radio in real browsers, each test in a network namespace of its own. Screenshots go to `target/radio`.

mod emergency;
mod first_server;
mod history;
mod https;
mod messages;
mod network;
mod page;
mod speech;

use std::process::Command;
use std::sync::{Mutex, MutexGuard};
use std::thread::sleep;
use std::time::Duration;

use talkburst_system_tests::*;

use crate::baresip::SENTENCES;

/// Measured: the words through a browser are above 0.9, even with a tenth of the packets lost. Other words are below 0.6.
const HEARD: f32 = 0.75;

const PEOPLE: &str = r#"
[web]
listen = "127.0.0.1:8443"
[crisis]
entity = "sip:desk@poc.example"
[[user]]
address = "sip:ann@poc.example"
name = "Ann"
password = "secret"
accept_from = ["*"]
[[user]]
address = "sip:bob@poc.example"
name = "Bob"
accept_from = ["*"]
[[user]]
address = "sip:cat@poc.example"
name = "Cat"
accept_from = ["*"]
attributes.floor = "listen-only"
[[user]]
address = "sip:desk@poc.example"
name = "Desk"
accept_from = ["*"]
[[user]]
address = "sip:u2@poc.example"
password = "secret"
plain_phone = true
[[group]]
address = "sip:crew@poc.example"
name = "Crew"
kind = "chat"
members = ["sip:ann@poc.example", "sip:bob@poc.example", "sip:cat@poc.example", "sip:desk@poc.example", "sip:u2@poc.example"]
[[group]]
address = "sip:yard@poc.example"
name = "Yard"
kind = "chat"
members = ["sip:ann@poc.example", "sip:bob@poc.example", "sip:desk@poc.example"]
[[group]]
address = "sip:rescue@poc.example"
name = "Rescue"
kind = "prearranged"
members = ["sip:ann@poc.example", "sip:bob@poc.example"]
"#;

/// Browsers are heavy and speech is in real time, so these tests run one at a time.
pub fn take_turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
}

#[track_caller]
fn is_inside() -> bool {
    let _turn = take_turn();
    is_in_own_network("ip link set lo up")
}

/// Firefox, and a Chromium that may not use the microphone, find no way for speech on a machine with only loopback.
/// This namespace has a network card too, which leads nowhere.
#[track_caller]
fn is_inside_with_network_card() -> bool {
    let _turn = take_turn();
    is_in_own_network(
        "ip link set lo up; ip link add card type veth peer name far; ip address add 10.18.0.1/24 dev card
         ip link set card up; ip link set far up; ip route add default via 10.18.0.2",
    )
}

fn words(sentence: usize) -> Vec<i16> {
    spoken(SENTENCES[sentence], 8000)
}

/// A Chromium whose user says this sentence again and again.
fn speaker(folder: &std::path::Path, sentence: usize) -> Browser {
    let file = folder.join(format!("microphone-{sentence}.wav"));
    write_wav(
        &file,
        &spoken(SENTENCES[sentence], 48_000).into_iter().map(f64::from).collect::<Vec<_>>(),
        48_000,
        1,
    );
    Browser::chromium(Some(&file))
}

fn radio(server: &Server, name: &str, sentence: usize) -> Browser {
    let mut browser = speaker(server.dir.path(), sentence);
    browser.open(&server.invite(name));
    browser
}

/// Wherever its microphone stands, that holds the whole sentence twice, so one hiccup of a busy machine spoils nothing.
fn wait_for_sentence(sentence: usize) {
    sleep(Duration::from_secs_f64(words(sentence).len() as f64 * 3.0 / 8000.0 + 0.5));
}

/// One holds Talk, and the other must hear its sentence.
#[track_caller]
fn assert_heard(talker: &mut Browser, sentence: usize, listener: &mut Browser) {
    listener.run(&["record"]);
    talker.press("Go ahead");
    wait_for_sentence(sentence);
    talker.let_go();
    let score = resemblance(&listener.recording(), &words(sentence));
    println!("heard {score:.2}");
    assert!(score > HEARD, "{score}");
}

fn nft(rules: &str) {
    Process::run(Command::new("nft").arg(rules));
}
