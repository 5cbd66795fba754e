//! The emergency button, and the page of whoever it calls.

use super::*;

fn raise(browser: &mut Browser, outcome: &str) {
    browser.run(&["hold", "Hold for emergency"]);
    browser.shows("#banners", outcome);
    browser.let_go();
}

#[test]
fn a_crisis_reaches_the_dispatchers_page_whose_alarm_stays_until_it_is_taken() {
    if !is_inside() {
        return;
    }
    let server = Server::start(PEOPLE);
    let [mut ann, mut desk] =
        [("ann", 0), ("desk", 2)].map(|(name, sentence)| radio(&server, name, sentence));
    let _bob = server.client("bob", &[]);
    ann.click("Crew");
    ann.shows("#turn", "2 listening");
    ann.click("Hold for emergency");
    sleep(Duration::from_secs(2));
    assert_eq!(server.get("sessions")[0]["crisis"], false);

    ann.run(&["moveTo", "52.52", "13.405"]);
    let switch_sharing = |ann: &mut Browser| {
        ann.click("Settings");
        ann.run(&["evaluate", "document.getElementById('sharesPosition').click()"]);
        ann.run(&["keyDown", "Escape"]);
    };
    raise(&mut ann, "has reached Desk");
    desk.shows("#banners", "Emergency from Ann in Crew");
    desk.lacks("#banners", "52.52");
    switch_sharing(&mut ann);
    desk.shows("#banners", "Ann: 52.52000, 13.40500 within 12 m");
    desk.run(&["reload"]);
    desk.shows("#link", "Online");
    desk.shows("#banners", "Emergency from Ann in Crew");
    desk.photograph("alarm");
    ann.photograph("emergency-raised");
    assert_heard(&mut ann, 0, &mut desk);
    desk.click("Take");
    desk.lacks("#banners", "Emergency");
    desk.shows("#selected", "Crew");
    desk.shows("#people", "52.52000");
    switch_sharing(&mut ann);
    desk.lacks("#people", "52.52000");

    desk.click("Add Bob");
    ann.shows("#people", "Who is here (3)");
    desk.photograph("dispatching");
    desk.click("Expel Bob");
    ann.shows("#people", "Who is here (2)");
    ann.press("Go ahead");
    desk.press("Go ahead");
    ann.shows("#turn", "Someone with priority has cut in");
    [&mut ann, &mut desk].into_iter().for_each(Browser::let_go);
    desk.click("End the emergency");
    ann.shows("#banners", "Your emergency has been ended");
    desk.lacks("#channels", "Emergency");
}

#[test]
fn a_crisis_that_is_missed_or_reaches_nobody_says_so_and_one_raised_offline_is_sent_later() {
    if !is_inside() {
        return;
    }
    let mut server = Server::start(PEOPLE);
    let mut ann = radio(&server, "ann", 0);
    raise(&mut ann, "Your emergency has reached nobody");
    ann.photograph("emergency-failed");

    ann.click("Stop");

    // The desk is in sessions already, so the stock policy has it ring.
    let mut desk = radio(&server, "desk", 2);
    desk.shows("#channels", "Only you are here");
    ann.click("Rescue");
    raise(&mut ann, "Calling for help");
    desk.shows("#banners", "Emergency from Ann in Rescue");
    ann.click("Leave");
    desk.shows("#banners", "Missed emergency from Ann in Rescue");
    desk.click("Take");
    desk.shows("#selected", "Ann");

    server.process.stop();
    ann.shows("#link", "Offline");
    raise(&mut ann, "has not been sent yet");
    drop(desk);
    let server = server.restart();
    ann.shows("#banners", "Your emergency has reached nobody");
    // It keeps trying.
    let mut desk = Bot::online(&server, "desk");
    desk.answers();
    ann.shows("#banners", "has reached Desk");
}

#[test]
fn an_emergency_outlasts_a_restart_and_a_closed_tab_and_the_page_says_only_what_is_true() {
    if !is_inside() {
        return;
    }
    let mut server = Server::start(PEOPLE);
    let [mut ann, mut desk] =
        [("ann", 0), ("desk", 2)].map(|(name, sentence)| radio(&server, name, sentence));
    ann.click("Crew");
    ann.shows("#turn", "2 listening");
    raise(&mut ann, "in Crew has reached Desk");
    desk.click("Take");
    server.process.stop();
    desk.shows("#link", "Offline");
    let server = server.restart();
    desk.shows("#banners", "Emergency from Ann in Crew");
    desk.click("Take");
    ann.shows("#banners", "in Crew has reached Desk");

    ann.click("Rescue");
    raise(&mut ann, "in Rescue is raised. Calling for help");
    ann.shows("#banners", "in Crew has reached Desk. Choose it");
    desk.shows("#banners", "Emergency from Ann in Rescue");
    // The alarm that was raised again after the restart may still stand before it.
    while desk
        .run(&["evaluate", "document.querySelector('#banners').innerText.includes('from Ann in Rescue')"])
        == true
    {
        desk.click("Take");
    }
    desk.run(&["reload"]);
    desk.shows("#selected", "Rescue");

    ann.run(&["open", "about:blank"]);
    eventually("her radio to go", || {
        (server.get("registrations?search=ann") == serde_json::json!([])).then_some(())
    });
    ann.open("http://127.0.0.1:8443/");
    ann.shows("#banners", "in Rescue has reached Desk");
    ann.lacks("#banners", "Missed");
    desk.click("Hang up");
    ann.shows("#banners", "Your emergency call has ended");

    desk.click("Yard");
    raise(&mut desk, "has alarmed nobody");
    desk.click("Settings");
    desk.run(&["click", "Bar incoming calls You still hear the groups that you are in.", "switch"]);
    desk.shows("#banners", "Calls are barred");
}
