//! Networks that lose packets, block UDP and change, and a cluster whose node dies.

use std::time::Instant;

use super::*;

fn pair_in_crew(server: &Server) -> [Browser; 2] {
    let mut both = [radio(server, "ann", 0), radio(server, "bob", 1)];
    both.iter_mut().for_each(|browser| browser.click("Crew"));
    both.iter_mut().for_each(|browser| browser.shows("#turn", "2 listening"));
    both
}

fn protocol(browser: &mut Browser) -> String {
    let pair =
        browser.statistics("candidate-pair").into_iter().find(|pair| pair["nominated"] == true).unwrap();
    let mut candidates = browser.statistics("remote-candidate").into_iter();
    candidates.find(|one| one["id"] == pair["remoteCandidateId"]).unwrap()["protocol"]
        .as_str()
        .unwrap()
        .to_owned()
}

#[test]
fn speech_survives_a_tenth_lost_and_a_change_of_address() {
    if !is_inside() {
        return;
    }
    // With a rule here, the connections made so far are tracked, and keep their address.
    nft(
        "table ip way { chain out { type nat hook postrouting priority 100; ip daddr 127.9.9.9 snat to 127.9.9.8; }; chain in { type filter hook input priority 0; }; }",
    );
    let server = Server::start(PEOPLE);
    let [mut ann, mut bob] = pair_in_crew(&server);
    assert_eq!(protocol(&mut ann), "udp");

    for (direction, talker, sentence, listener) in [("dport", 0, 0, 1), ("sport", 1, 1, 0)] {
        nft(&format!(
            "flush chain ip way in; add rule ip way in udp {direction} 8443 numgen random mod 10 0 drop"
        ));
        let mut both = [Some(&mut ann), Some(&mut bob)];
        let (talker, listener) = (both[talker].take().unwrap(), both[listener].take().unwrap());
        assert_heard(talker, sentence, listener);
        assert!(listener.count("inbound-rtp", "packetsLost") > 5);
    }

    // Nothing more gets through from the old address, and nobody is told.
    nft(
        "flush chain ip way in; add rule ip way out th dport 8443 snat to 127.0.0.77; add rule ip way in th dport 8443 ip saddr 127.0.0.1 drop",
    );
    let moved = Instant::now();
    for browser in [&mut ann, &mut bob] {
        browser.run(&["until", "seen.peers.length > 1 && seen.peers.at(-1).connectionState === 'connected'"]);
        browser.shows("#turn", "2 listening");
    }
    println!("back in the group after {:.1?}", moved.elapsed());
    assert_heard(&mut ann, 0, &mut bob);
    assert_eq!(server.get("calls").as_array().unwrap().len(), 2, "nobody had to call again");
}

#[test]
fn speech_goes_over_tcp_where_udp_is_blocked() {
    if !is_inside() {
        return;
    }
    nft("table ip way { chain in { type filter hook input priority 0; udp dport 8443 drop; }; }");
    let server = Server::start(PEOPLE);
    let [mut ann, mut bob] = pair_in_crew(&server);
    assert_eq!([protocol(&mut ann), protocol(&mut bob)], ["tcp"; 2]);
    assert_heard(&mut ann, 0, &mut bob);
}

#[test]
fn browsers_on_two_nodes_share_groups_and_calls_and_outlive_the_host() {
    if !is_inside() {
        return;
    }
    let mut redis = Process::start(Command::new("redis-server").args(["--bind", "127.0.0.3", "--save", ""]));
    redis.prints("eady to accept");
    let node = |number: u8| {
        let config = Server::config(PEOPLE)
            .replace("[\"127.0.0.1\"]", "[\"127.0.0.8/29\"]")
            .replace("127.0.0.1:0", "127.0.0.1:5060");
        let config = config.replace(
            "admin.listen = \"127.0.0.1:5060\"",
            "admin.listen = \"127.0.0.1:0\"\nstore = \"redis://127.0.0.3\"",
        );
        Server::start_in(
            tempfile::tempdir().unwrap(),
            &config.replace("127.0.0.1:", &format!("127.0.0.1{number}:")),
        )
    };
    let [mut first, second] = [1, 2].map(node);
    let (mut ann, mut bob) = (radio(&first, "ann", 0), speaker(second.dir.path(), 1));
    // A link from one node works at another.
    bob.open(&first.invite("bob").replace("127.0.0.11", "127.0.0.12"));
    ann.click("Crew");
    ann.shows("#turn", "Only you are here");
    bob.click("Crew");
    bob.shows("#turn", "2 listening");
    let hosted = |node: &Server| node.get("sessions").as_array().unwrap().len();
    assert_eq!([hosted(&first), hosted(&second)], [1, 0]);
    assert_heard(&mut ann, 0, &mut bob);
    assert_heard(&mut bob, 1, &mut ann);

    ann.click("Rescue");
    ann.press("Calling");
    bob.click("Answer");
    ann.shows("#turn", "Go ahead");
    bob.shows("#turn", "Ann is talking");
    ann.let_go();
    assert_heard(&mut bob, 1, &mut ann);

    // A device that has been at another node for a while is reached here again.
    let (mut here, token) = Bot::with_token(&first, "desk");
    let mut there = eventually("the token", || {
        let mut bot = Bot::connect(&second, serde_json::json!({ "token": token }));
        bot.gets(serde_json::json!({}))["radio"].is_string().then_some(bot)
    });
    there.settle(serde_json::json!({}));
    here.catch_up();
    there.socket.close(None).unwrap();
    here.gets(serde_json::json!({ "type": "presence", "online": true }));

    first.process.signal("KILL");
    eventually("the chat and the call to move", || (hosted(&second) == 2).then_some(()));
    let first = first.restart();
    ann.click("Crew");
    ann.shows("#turn", "2 listening");
    bob.click("Crew");
    assert_eq!([hosted(&first), hosted(&second)], [0, 2]);
    assert_heard(&mut ann, 0, &mut bob);
}

#[test]
fn after_kill_9_browsers_are_back_in_a_group_call_unasked() {
    if !is_inside() {
        return;
    }
    let server = Server::start(PEOPLE);
    let [mut ann, mut bob] = [("ann", 0), ("bob", 1)].map(|(name, sentence)| radio(&server, name, sentence));
    ann.click("Rescue");
    ann.press("Go ahead");
    ann.let_go();
    server.has_stored_session("sip:bob@127.0.0.1");
    let server = crate::any_store::crash(server);
    let joined = || {
        server.get("sessions")[0]["participants"]
            .as_array()
            .map(|all| all.iter().filter(|one| one["joined"] == true).count())
    };
    eventually("both", || joined().filter(|count| *count == 2));
    bob.shows("#turn", "2 listening");
    bob.lacks("#banners", "missed");
    assert_heard(&mut ann, 0, &mut bob);
}
