//! Replaying a recorded group, and the box, in the page.

use super::*;

const HAS_PLAYED: &str =
    "seen.players.some((player) => player.src.startsWith('blob:') && player.ended && player.duration > 0.4)";

#[test]
fn a_member_sees_that_a_group_is_recorded_and_replays_it_and_plays_its_own_box() {
    if !is_inside() {
        return;
    }
    let people = PEOPLE
        .replace("name = \"Yard\"", "name = \"Yard\"\nrecord = true")
        .replace("name = \"Bob\"", "name = \"Bob\"\nnetwork_box = true");
    let server = Server::start(&people.replace("name = \"Ann\"", "name = \"<img src=x> Ann\""));
    let [mut ann, mut bob] = [("ann", 0), ("bob", 1)].map(|(name, sentence)| radio(&server, name, sentence));
    for radio in [&mut bob, &mut ann] {
        radio.click("Yard");
        radio.shows("#channel-list", "Recorded");
    }
    eventually("both", || server.get("sessions")[0]["participants"].get(1).map(drop));
    ann.press("Go ahead");
    sleep(Duration::from_secs(2));
    ann.let_go();
    eventually("the burst", || server.get("history").get(0).map(drop));
    bob.click("Replay");
    bob.shows("#history-list", "<img src=x> Ann");
    bob.click("Play");
    bob.run(&["until", HAS_PLAYED]);
    bob.photograph("replay");
    bob.click("Done");
    bob.photograph("recorded");

    bob.click("Settings");
    bob.run(&["evaluate", "document.querySelector('#barred').click()"]);
    bob.click("Done");
    bob.shows("#link", "Calls barred");
    eventually("barring", || {
        (server.get("registrations?search=bob")[0]["settings"]["barred"] == true).then_some(())
    });
    write_speech(&server.path("0.wav"), 0, 8000, 1);
    server.client("desk", &["--script", "invite bob; talk 0.wav; wait 0.5"]).succeeds();
    eventually("the message", || server.get("recordings").get(0).map(drop));
    bob.click("Your box");
    bob.shows("#history-list", "Desk");
    bob.run(&["evaluate", "seen.players.forEach((player) => player.src && (player.src = ''))"]);
    bob.click("Play");
    bob.run(&["until", HAS_PLAYED]);
    bob.click("Delete");
    bob.lacks("#history-list", "Desk");
    assert_eq!(server.get("recordings"), serde_json::json!([]));
}
