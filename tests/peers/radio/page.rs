//! Signing in, calls, and what the page says when something is wrong.

use serde_json::json;
use talkburst_policy::fixtures::{Fixture, MANUAL};

use super::*;

#[test]
fn try_prints_links_and_codes_that_lead_to_speech_over_its_own_certificate() {
    if !is_inside() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let mut program = Process::start(talkburst().args(["try", "--network", "127.0.0.9"]));
    program.prints("talkburst ready");
    let printed = program.output();
    let links: Vec<_> =
        printed.split_whitespace().filter(|word| word.starts_with("https://127.0.0.9:8443/#")).collect();
    assert!(printed.contains("http://127.0.0.1:8080"), "{printed}");

    // Each character is two modules, one above the other.
    let code: Vec<Vec<char>> = printed
        .lines()
        .skip(1)
        .take_while(|line| !line.starts_with("Bob"))
        .map(|line| line.chars().collect())
        .collect();
    let rows = code.iter().flat_map(|line| {
        ['▀', '▄'].map(|half| {
            line.iter()
                .map(|glyph| if [half, '█'].contains(glyph) { "1 " } else { "0 " }.repeat(4))
                .collect::<String>()
                .repeat(4)
        })
    });
    let picture = folder.path().join("code.pbm");
    std::fs::write(
        &picture,
        format!("P1 {} {}\n{}", code[0].len() * 4, code.len() * 8, rows.collect::<String>()),
    )
    .unwrap();
    assert!(
        Process::run(Command::new("zbarimg").args(["-q", "--raw", "--nodbus"]).arg(picture))
            .contains(links[0])
    );

    let [mut ann, mut bob] = [0, 1].map(|number| {
        let mut browser = speaker(folder.path(), number);
        browser.open(links[number]);
        browser
    });
    // The press starts the call, and Bob's radio answers by itself.
    ann.click("Rescue");
    assert_heard(&mut ann, 0, &mut bob);
    assert_heard(&mut bob, 1, &mut ann);
    ann.click("Crew");
    ann.click("Rescue");
    bob.press("Go ahead");
    ann.photograph("try");
    program.stop();
    assert!(program.wait().success());
}

#[test]
fn a_link_works_once_and_the_device_stays_until_it_is_revoked() {
    if !is_inside_with_network_card() {
        return;
    }
    let mut server = Server::start(PEOPLE);
    let (link, mut ann, mut other) =
        (server.invite("ann"), speaker(server.dir.path(), 0), Browser::chromium(None));
    ann.open(&link);
    assert_eq!(ann.run(&["evaluate", "location.href"]), "http://127.0.0.1:8443/");
    assert_eq!(ann.run(&["installErrors"]), json!([]));
    other.run(&["open", &link]);
    other.shows("#welcome", "has been used already");
    other.photograph("spent-link");

    other.run(&["fill", "#address", "Ann"]);
    for (password, selector, outcome) in
        [("wrong", "#welcome", "password is wrong"), ("secret", "#banners", "The microphone is refused")]
    {
        other.run(&["fill", "#password", password]);
        other.click("Sign in");
        other.shows(selector, outcome);
    }
    other.click("Crew");
    other.press("The microphone is not available");
    other.photograph("no-microphone");
    other.let_go();

    // In the browser that has spent it, the link still opens the radio. Only one tab can be that radio.
    ann.click("Crew");
    ann.run(&["newTab"]);
    ann.open(&link);
    ann.run(&["toTab", "0"]);
    ann.shows("#welcome", "open somewhere else");
    ann.click("Carry on here as ann@poc.example");
    ann.shows("#link", "Online");

    ann.run(&["until", "caches.match('view.js').then(Boolean)"]);
    server.process.stop();
    ann.shows("#banners", "The connection is lost");
    ann.photograph("offline");
    ann.run(&["reload"]);
    ann.shows("#banners", "The connection is lost");
    let server = server.restart();
    ann.shows("#turn", "Only you are here");

    let radios = server.get("users/sip:ann@poc.example/radios");
    assert_eq!(
        server
            .api(
                "DELETE",
                &format!("users/sip:ann@poc.example/radios/{}", radios[0]["id"].as_str().unwrap()),
                ""
            )
            .0,
        204
    );
    ann.shows("#welcome", "This device is signed out");
    other.shows("#link", "Online");
    other.click("Settings");
    other.click("Sign out");
    other.shows("#welcome", "Sign in");
    other.photograph("sign-in");
    assert_eq!(server.get("users/sip:ann@poc.example/radios"), json!([]));
}

#[test]
fn a_plugin_makes_the_page_ring_and_barring_keeps_it_quiet() {
    if !is_inside() {
        return;
    }
    let mut server = Server::start(PEOPLE);
    let (mut ann, mut bob) = (radio(&server, "ann", 0), radio(&server, "bob", 1));
    let call = |ann: &mut Browser, people: &[&str]| {
        ann.click("Call people");
        people.iter().for_each(|name| {
            drop(ann.run(&["click", &format!("{name} {}@poc.example", name.to_lowercase()), "checkbox"]))
        });
        ann.photograph("picker");
        ann.click("Call");
    };
    call(&mut ann, &["Bob", "Cat"]);
    bob.shows("#turn", "2 listening");
    assert_heard(&mut bob, 1, &mut ann);
    ann.click("Hang up");
    // His next words must not go to a group.
    bob.shows("#turn", "Talking starts a call");
    bob.shows("#selected", "Ann");

    server.install("all-ring", &Fixture::answer_mode(MANUAL).build());
    call(&mut ann, &["Bob"]);
    bob.shows("#banners", "Ann is calling");
    bob.photograph("ringing");
    ann.shows("#turn", "Calling");
    bob.click("Decline");
    ann.shows("#banners", "declined");
    ann.press("Calling");
    bob.click("Answer");
    ann.shows("#turn", "Go ahead");
    ann.let_go();
    bob.click("Hang up");
    ann.shows("#turn", "Talking starts a call");

    bob.click("Settings");
    bob.run(&["click", "Bar incoming calls You still hear the groups that you are in.", "switch"]);
    bob.shows("#link", "Calls barred");
    eventually("the barring", || {
        (server.get("registrations?search=bob")[0]["settings"]["barred"] == true).then_some(())
    });
    ann.press("Denied. Nobody can be reached");
}

#[test]
fn names_stay_text_and_an_edit_shows_at_once() {
    if !is_inside() {
        return;
    }
    let server = Server::start(PEOPLE);
    let name = format!("<img src=x onerror=alert(1)>\"&amp;{}", "W".repeat(120));
    assert_eq!(server.api("PUT", "users/sip:eve@poc.example", json!({ "name": name }).to_string()).0, 200);
    let (mut ann, mut eve) = (radio(&server, "ann", 0), radio(&server, "eve", 1));
    eve.shows("#channels", "You are in no group yet");
    let group = json!({ "name": "<b>Night</b>", "kind": "chat", "members": ["sip:ann@poc.example", "sip:eve@poc.example"] });
    assert_eq!(server.api("PUT", "groups/sip:night@poc.example", group.to_string()).0, 200);
    [&mut ann, &mut eve].into_iter().for_each(|browser| browser.click("<b>Night</b>"));
    eve.shows("#turn", "2 listening");
    eve.press("Go ahead");
    ann.shows("#turn", &format!("{name} is talking"));
    ann.shows("#people", &name);
    assert_eq!(ann.run(&["evaluate", "document.querySelectorAll('#radio img, #radio b').length"]), 0);
    ann.photograph("long-names");
    eve.photograph("long-own-name");
    assert_eq!(server.api("DELETE", "users/sip:eve@poc.example", "").0, 204);
    eve.shows("#welcome", "signed out");
}

#[test]
fn the_example_bot_says_who_talks() {
    let server = Server::start(&PEOPLE.replace(":8443", ":0"));
    let mut python = Command::new(build_folder().with_file_name("tools/python/bin/python"));
    python.arg(repository().join("examples/bot/watch.py")).arg(format!("ws://{}", server.radio_address()));
    let mut bot =
        Process::start(python.args(["ann", "crew"]).env("TALKBURST_PASSWORD", "secret").env("no_proxy", "*"));
    bot.prints("here: Ann");
    write_speech(&server.path("0.wav"), 0, 8000, 1);
    server.client("bob", &["--script", "call crew; talk 0.wav"]).succeeds();
    bot.prints("Bob is talking");
}

#[test]
fn a_dispatchers_rows_a_recorder_a_twin_and_the_keyboard_are_what_they_seem() {
    if !is_inside() {
        return;
    }
    let fleet = "[[group]]\naddress = \"sip:vans@poc.example\"\nname = \"Vans\"\nkind = \"prearranged\"\n\
             members = [\"sip:ann@poc.example\"]\ndispatchers = [\"sip:bob@poc.example\"]\n[box]\nalert_seconds = 1\n";
    let server =
        Server::start(&(PEOPLE.replace("name = \"Cat\"", "name = \"Cat\"\nnetwork_box = true") + fleet));
    let (mut bob, mut ann) = (radio(&server, "bob", 1), Bot::online(&server, "ann"));
    ann.send(json!({ "type": "call", "group": "vans" }));
    bob.click("Answer");
    bob.shows("#selected", "Vans: Ann");
    bob.click("Vans");
    bob.shows("#turn", "Talking starts a call");

    // By keyboard, the space bar chooses a group, and talks only on the chosen one.
    ["keyDown", "keyUp"].iter().for_each(|stroke| drop(bob.run(&[stroke, "Tab"])));
    bob.run(&[
        "evaluate",
        "[...document.querySelectorAll('button.name')].find((one) => one.textContent === 'Yard').focus()",
    ]);
    ["keyDown", "keyUp"].iter().for_each(|stroke| drop(bob.run(&[stroke, "Space"])));
    bob.shows("#selected", "Yard");
    bob.run(&["keyDown", "Space"]);
    bob.shows("#turn", "Nobody else is in the session");
    bob.run(&["keyUp", "Space"]);

    let (mut twin, mut desk) = (Bot::online(&server, "bob"), Bot::online(&server, "desk"));
    twin.settle(json!({}));
    desk.send(json!({ "type": "call", "people": ["bob"] }));
    bob.shows("#banners", "Desk is calling");
    twin.answers();
    bob.lacks("#banners", "Desk");

    Bot::online(&server, "cat").settle(json!({ "barred": true }));
    bob.click("Crew");
    bob.click("Call Cat");
    bob.shows("#turn", "You can leave a message");
    bob.photograph("recorder");
}
