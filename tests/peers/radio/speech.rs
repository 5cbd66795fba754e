//! Who hears whom, and when a microphone is sent.

use serde_json::json;

use super::*;
use crate::baresip::Baresip;

#[test]
fn two_browsers_baresip_and_a_poc_client_hear_each_other() {
    if !is_inside() {
        return;
    }
    let server = Server::start(PEOPLE);
    let words = [0, 1, 2, 3].map(words);
    write_wav(
        &server.path("words.wav"),
        &words[3].iter().copied().map(f64::from).collect::<Vec<_>>(),
        8000,
        1,
    );
    let mut browsers = [radio(&server, "ann", 0), radio(&server, "bob", 1)];
    let mut phone = Baresip::start(&server, 2, "audio_codecs=PCMA");
    phone.command("dial", "sip:crew@poc.example");
    for browser in &mut browsers {
        browser.click("Crew");
        browser.run(&["record"]);
    }
    let script = "call crew; wait burst; wait burst; wait burst; talk words.wav";
    let mut client = server.client("desk", &["--record", "desk.wav", "--script", script]);
    for (sentence, browser) in browsers.iter_mut().enumerate() {
        browser.shows("#turn", "4 listening");
        browser.press("Go ahead");
        wait_for_sentence(sentence);
        browser.let_go();
    }
    browsers[0].shows("#turn", "4 listening");
    sleep(Duration::from_secs(1));
    phone.command("sndcode", "*");
    browsers[0].shows("#turn", "u2 is talking");
    wait_for_sentence(2);
    phone.command("sndcode", "#");
    client.succeeds();
    sleep(Duration::from_secs(1));

    let [ann, bob] = browsers.each_mut().map(Browser::recording);
    let scores = [ann, bob, phone.earpiece(), played(&server.path("desk.wav"))]
        .map(|ear| words.each_ref().map(|words| resemblance(&ear, words)));
    println!("{scores:.2?}");
    for (listener, scores) in scores.iter().enumerate() {
        assert_eq!(
            scores.map(|score| score > HEARD),
            [0, 1, 2, 3].map(|talker| talker != listener),
            "{listener}: {scores:?}"
        );
    }
}

#[test]
fn the_microphone_is_sent_from_the_press_until_the_floor_is_refused_or_lost_and_each_outcome_is_shown() {
    if !is_inside() {
        return;
    }
    let mut server = Server::start(&format!("[floor]\ntalk_seconds = 12\n{PEOPLE}"));
    let [mut ann, mut bob, mut cat] =
        [("ann", 0), ("bob", 1), ("cat", 2)].map(|(name, sentence)| radio(&server, name, sentence));
    let sent = |browser: &mut Browser| browser.count("outbound-rtp", "packetsSent");
    let has_played = |browser: &mut Browser, hertz: u32| {
        browser.run(&["evaluate", &format!("seen.notes.includes({hertz})")]) == true
    };
    ann.photograph("no-group");
    [&mut ann, &mut bob, &mut cat].into_iter().for_each(|browser| browser.click("Crew"));
    ann.shows("#turn", "3 listening");
    ann.photograph("idle");

    // Her first words leave before the server has answered, and it passes none of them on.
    server.process.signal("STOP");
    cat.run(&["hold", "Talk"]);
    eventually("her first words", || (sent(&mut cat) > 0).then_some(()));
    server.process.signal("CONT");
    cat.shows("#turn", "Denied. Listen only");
    cat.photograph("denied");
    let when_denied = sent(&mut cat);
    sleep(Duration::from_secs(1));
    cat.let_go();
    assert_eq!(
        [sent(&mut cat) - when_denied, sent(&mut ann), ann.count("inbound-rtp", "packetsReceived")],
        [0; 3]
    );
    assert!(has_played(&mut cat, 220) && !has_played(&mut cat, 1320));

    ann.press("s left");
    bob.shows("#turn", "Ann is talking");
    bob.run(&["keyDown", "Space"]);
    bob.shows("#turn", "Queued: number 1");
    assert_eq!(sent(&mut bob), 0);
    bob.photograph("queued");
    ann.photograph("granted");
    cat.photograph("listening");
    // She holds on past her time, and the floor goes to him.
    ann.shows("#turn", "Stopped. Your talk time is up");
    bob.shows("#turn", "Go ahead");
    ann.photograph("revoked");
    let when_revoked = sent(&mut ann);
    sleep(Duration::from_secs(1));
    bob.run(&["keyUp", "Space"]);
    assert!(when_revoked > 0 && sent(&mut ann) == when_revoked && sent(&mut bob) > 0);
    assert!(has_played(&mut ann, 1320) && has_played(&mut ann, 300) && has_played(&mut bob, 660));
    ann.let_go();

    cat.shows("#turn", "3 listening");
    let when_let_go = sent(&mut bob);
    sleep(Duration::from_secs(1));
    assert_eq!(sent(&mut bob), when_let_go);
}

#[test]
fn touch_a_headset_and_a_screen_reader_talk_too_and_leaving_the_page_lets_go() {
    if !is_inside() {
        return;
    }
    let server = Server::start(PEOPLE);
    let _listener = server.client("bob", &["--script", "call crew; wait end"]);
    let mut ann = radio(&server, "ann", 0);
    ann.click("Settings");
    ann.photograph("settings");
    ann.run(&["click", "Headset key One press starts talking, and the next stops.", "switch"]);
    ann.click("Done");
    ann.click("Crew");
    let click = "document.getElementById('talk').click()";
    let ways: [[&[&str]; 2]; 4] = [
        [&["evaluate", click], &["evaluate", click]],
        [&["touch", "Talk"], &["lift"]],
        [&["evaluate", "seen.keys.play()"], &["evaluate", "seen.keys.pause()"]],
        [&["keyDown", "Space"], &["evaluate", "dispatchEvent(new Event('blur'))"]],
    ];
    for [down, up] in ways {
        ann.shows("#turn", "2 listening");
        ann.run(down);
        ann.shows("#turn", "Go ahead");
        eventually("her turn", || {
            (server.get("sessions")[0]["talker"] == "sip:ann@poc.example").then_some(())
        });
        ann.run(up);
        ann.run(&["until", "seen.peers.at(-1).getSenders().every((sender) => !sender.track)"]);
        eventually("a free floor", || server.get("sessions")[0]["talker"].is_null().then_some(()));
    }
    assert_eq!(ann.run(&["evaluate", "seen.wakeLocks"]), json!(1));
    ann.run(&["evaluate", "document.getElementById('emergency').click()"]);
    ann.click("Raise it");
    ann.shows("#banners", "Your emergency");
}

#[test]
fn two_groups_are_heard_at_once_and_speech_goes_to_the_chosen_one() {
    if !is_inside() {
        return;
    }
    let server =
        Server::start(&PEOPLE.replace("name = \"Yard\"", "name = \"Yard\"\nencryption = \"required\""));
    let [mut ann, mut bob, mut desk] =
        [("ann", 0), ("bob", 1), ("desk", 2)].map(|(name, sentence)| radio(&server, name, sentence));
    ann.click("Crew");
    bob.click("Yard");
    bob.shows("#turn", "2 listening");
    bob.run(&["record"]);
    // The crisis entity listens to all its chats unasked.
    assert_heard(&mut ann, 0, &mut desk);
    assert!(resemblance(&bob.recording(), &words(0)) < HEARD);
    assert_heard(&mut bob, 1, &mut desk);

    ann.press("Go ahead");
    bob.press("Go ahead");
    ["Ann is talking", "Bob is talking"].iter().for_each(|words| desk.shows("#channels", words));
    desk.photograph("two-talkers");
    let playing = "seen.peers.at(-1).getReceivers().filter((one) => one.getSynchronizationSources().some((source) => performance.timeOrigin + performance.now() - source.timestamp < 300)).length === 2";
    desk.run(&["until", playing]);
}

#[test]
fn firefox_hears_chromium_and_is_heard() {
    if !is_inside_with_network_card() {
        return;
    }
    let (folder, mut program) =
        (tempfile::tempdir().unwrap(), Process::start(talkburst().args(["try", "--network"])));
    let (mut ann, mut bob) = (speaker(folder.path(), 0), Browser::firefox());
    for (browser, name) in [(&mut ann, "  Ann"), (&mut bob, "  Bob")] {
        browser.open(program.prints(name).split_whitespace().last().unwrap());
    }
    [&mut ann, &mut bob].into_iter().for_each(|browser| browser.click("Crew"));
    bob.shows("#turn", "2 listening");
    assert_heard(&mut ann, 0, &mut bob);
    assert_eq!(bob.count("outbound-rtp", "packetsSent"), 0);
    bob.press("Go ahead");
    eventually("his tone", || {
        ann.statistics("inbound-rtp")
            .iter()
            .any(|track| track["totalAudioEnergy"].as_f64() > Some(1e-4))
            .then_some(())
    });
    bob.photograph("firefox");
}
