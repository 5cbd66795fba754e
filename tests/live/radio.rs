//! The radio's WebSocket as a program sees it: signing in, the port's guards, and calls with PoC clients.

use std::io::Read;
use std::net::TcpStream;

use serde_json::{Value, json};
use talkburst_system_tests::*;

const DAN: &str = "[[user]]\naddress = \"sip:dan@poc.example\"\npassword = \"secret\"\n";

fn start(web: &str, rest: &str) -> Server {
    Server::start(&format!("[web]\nlisten = \"127.0.0.1:0\"\n{web}\n{CREW}{DAN}{rest}"))
}

fn secret_of(link: &Value) -> Value {
    json!({ "invitation": link["url"].as_str().unwrap().split_once('=').unwrap().1 })
}

#[track_caller]
fn assert_closed(bot: &mut Bot, code: &str) {
    bot.gets(json!({ "type": "closed", "code": code }));
}

fn party(name: &str) -> Value {
    json!({ "address": format!("sip:{name}@poc.example") })
}

#[test]
fn a_link_works_once_until_it_expires_and_only_hashes_are_stored() {
    let mut server = start("", "");
    let invite = |body: &str| server.api("POST", "users/sip:ann@poc.example/invitations", body);
    let [unused, raced, brief] = ["", "", "{\"valid_seconds\": 1}"].map(|body| secret_of(&invite(body).1));
    assert_eq!(
        [
            invite("{\"valid_seconds\": 0}").0,
            server.api("POST", "users/sip:eve@poc.example/invitations", "").0
        ],
        [400, 404]
    );

    let mut racers = [(); 4].map(|()| Bot::connect(&server, raced.clone()));
    let tokens: Vec<_> = racers
        .iter_mut()
        .filter_map(|bot| bot.gets(json!({}))["token"].as_str().map(str::to_owned))
        .collect();
    let [token] = &tokens[..] else { panic!("{tokens:?}") };
    std::thread::sleep(std::time::Duration::from_secs(2));
    assert_closed(&mut Bot::connect(&server, brief), "invitation");

    server.process.stop();
    let stored = String::from_utf8_lossy(&std::fs::read(server.path("talkburst.db")).unwrap()).into_owned()
        + &server.process.output();
    assert!(
        stored.contains("\"user\":\"sip:ann@poc.example\"")
            && !stored.contains(token)
            && !stored.contains(unused["invitation"].as_str().unwrap())
    );
    let server = server.restart();
    assert_closed(&mut Bot::connect(&server, raced), "invitation");
    for proof in [json!({ "token": token }), unused] {
        Bot::connect(&server, proof).gets(json!({ "type": "signed-in", "address": "sip:ann@poc.example" }));
    }
}

#[test]
fn revoking_ends_a_devices_calls_and_a_deleted_user_leaves_no_token_behind() {
    let server = start("", "");
    let (mut ann, token) = Bot::with_token(&server, "ann");
    ann.join("canteen");
    let unused = secret_of(&json!({ "url": server.invite("ann") }));
    assert_eq!(server.api("DELETE", "users/sip:ann@poc.example/radios", "").0, 204);
    assert_closed(&mut ann, "signed-out");
    assert_closed(&mut Bot::connect(&server, json!({ "token": token })), "signed-out");
    assert_closed(&mut Bot::connect(&server, unused), "invitation");
    eventually("nothing left", || {
        (server.get("sessions") == json!([]) && server.get("registrations") == json!([])).then_some(())
    });

    let add = || assert_eq!(server.api("PUT", "users/sip:eve@poc.example", "{}").0, 200);
    add();
    let tokens: Vec<_> = (0..33).map(|_| Bot::with_token(&server, "eve").1).collect();
    assert_closed(&mut Bot::connect(&server, json!({ "token": tokens[0] })), "signed-out");
    Bot::connect(&server, json!({ "token": tokens[1] })).gets(json!({ "type": "ready" }));
    server.api("DELETE", "users/sip:eve@poc.example", "");
    add();
    assert_closed(&mut Bot::connect(&server, json!({ "token": tokens[1] })), "signed-out");
}

#[test]
fn wrong_passwords_are_slowed_down_by_the_address_that_the_proxy_gives() {
    let server = start(
        "tls_proxy = true\nurl = \"https://Radio.poc.example:443/\"\nmedia_listen = \"127.0.0.1:0\"",
        "",
    );
    assert!(server.invite("dan").starts_with("https://radio.poc.example/#invitation="));
    assert_eq!(server.api("PUT", "users/sip:eve@poc.example", "{\"password\": \"hashed\"}").0, 200);
    let attempt = |source: &str, address: &str, password: &str| {
        let forwarded = format!("127.0.0.9, {source}");
        let mut bot = Bot::try_connect(
            &server,
            &[("x-forwarded-for", &forwarded), ("origin", "https://radio.poc.example")],
        )
        .unwrap();
        bot.send(json!({ "type": "sign-in", "address": address, "password": password }));
        let first = bot.gets(json!({}));
        first["code"].as_str().or(first["type"].as_str()).unwrap().to_owned()
    };
    assert_eq!([attempt("127.0.0.2", "ann", ""), attempt("127.0.0.2", "nobody", "secret")], ["password"; 2]);
    let outcomes: Vec<_> = (0..20).map(|_| attempt("127.0.0.2", "dan", "wrong")).collect();
    assert!(
        outcomes[..4] == ["password"; 4] && outcomes.contains(&"too-many-attempts".into()),
        "{outcomes:?}"
    );
    assert_eq!(
        [attempt("127.0.0.3", "Dan", "secret"), attempt("127.0.0.2", "sip:eve@poc.example", "hashed")],
        ["signed-in"; 2]
    );
    eventually("no device to be remembered", || {
        (server.get("users/sip:dan@poc.example/radios") == json!([])).then_some(())
    });
}

#[test]
fn other_sites_long_messages_floods_and_too_many_connections_are_refused() {
    let server = start("connections_per_source = 8", "");
    let (own, port) = (format!("http://{}", server.radio_address()), server.radio_address().port());
    let rebound = [format!("evil.example:{port}"), format!("http://evil.example:{port}")];
    for headers in [
        &[("origin", "https://evil.example")][..],
        &[("origin", "null")],
        &[("host", &rebound[0]), ("origin", &rebound[1])],
    ] {
        assert_eq!(Bot::try_connect(&server, headers).err(), Some(403));
    }
    let mut stranger = Bot::try_connect(&server, &[("origin", &own)]).unwrap();
    stranger.send(json!({ "type": "call", "group": "canteen" }));
    assert_closed(&mut stranger, "bad-message");

    let mut ann = Bot::online(&server, "ann");
    let malformed = [
        (json!({ "type": "cal" }), "unknown variant"),
        (json!({ "type": "press" }), "missing field"),
        (json!({ "type": "call", "people": ["bob>\r\nPriority: crisisevent"] }), "is not an address"),
        (json!({ "type": "rejoin", "session": "sip:bob@127.0.0.1:9" }), "is over"),
        (json!({ "type": "offer", "sdp": "v=0\r\nm=video 9 UDP/TLS/RTP/SAVPF 96\r\n" }), "audio lines"),
        (json!({ "type": "offer", "sdp": "m=audio 9\u{0}" }), "cannot be used"),
    ];
    for (message, cause) in malformed {
        ann.send(message);
        let error = ann.gets(json!({ "type": "error" }));
        assert!(error["reason"].as_str().unwrap().contains(cause), "{error}");
    }
    ann.send(json!({ "type": "offer", "sdp": "x".repeat(100_000) }));
    assert_closed(&mut ann, "bad-message");
    let mut bob = Bot::online(&server, "bob");
    (0..1000).for_each(|_| bob.send(json!({ "type": "release" })));
    assert_closed(&mut bob, "too-fast");

    drop((stranger, ann, bob));
    let mut held: Vec<_> =
        (0..8).map(|_| eventually("room", || Bot::try_connect(&server, &[]).ok())).collect();
    assert_eq!(TcpStream::connect(server.radio_address()).unwrap().read(&mut [0]).unwrap_or(0), 0);
    assert_eq!(Bot::try_connect(&server, &[]).err(), Some(0));
    held.pop();
    eventually("room again", || Bot::try_connect(&server, &[]).ok());
}

#[test]
fn a_radios_token_opens_nothing_on_the_admin_port_and_its_address_nothing_on_sips() {
    let rest = format!("[web]\nlisten = \"127.0.0.1:0\"\n{CREW}{DAN}");
    let config = format!("admin.token = \"t\"\n{}", Server::config(&rest)).replace("[\"127.0.0.1\"]", "[]");
    let server = Server::start_in(tempfile::tempdir().unwrap(), &config);
    let mut dan = Bot::connect(&server, json!({ "address": "dan", "password": "secret", "remember": true }));
    let bearer = format!("Bearer {}", dan.gets(json!({ "type": "signed-in" }))["token"].as_str().unwrap());
    assert_eq!(server.http("GET", "/api/v1/users", &[("Authorization", &bearer)], b"").0, 401);

    // Over TCP the answer comes back even though the Via names the gateway's port.
    let mut sip = TcpStream::connect(server.address("tcp")).unwrap();
    let register = "REGISTER sip:poc.example SIP/2.0\r\nVia: SIP/2.0/TCP 127.0.0.1:9;branch=z9hG4bK1\r\nFrom: <sip:dan@poc.example>;tag=1\r\n\
                    To: <sip:dan@poc.example>\r\nCall-ID: 1\r\nCSeq: 1 REGISTER\r\nContact: <sip:dan@127.0.0.1:9>\r\nContent-Length: 0\r\n\r\n";
    let udp = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    udp.send_to(
        register.replace("TCP", "UDP").replace("bK1", "bK2").replace("Call-ID: 1", "Call-ID: 2").as_bytes(),
        server.address("udp"),
    )
    .unwrap();
    std::io::Write::write_all(&mut sip, register.as_bytes()).unwrap();
    let mut status = [0; 11];
    sip.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"SIP/2.0 401");
    assert_eq!(server.http("GET", "/api/v1/registrations", &[("Authorization", "Bearer t")], b"").1, b"[]");
}

#[test]
fn a_radio_that_is_back_in_time_finds_its_calls_and_one_that_is_not_leaves_nothing() {
    let server = start("", "");
    let ((mut ann, token), mut bob) = (Bot::with_token(&server, "ann"), Bot::online(&server, "bob"));
    let (call, _) = (ann.join("canteen"), bob.join("canteen"));
    ann.order("press", &call);
    bob.gets(json!({ "type": "floor", "talker": party("ann") }));
    bob.catch_up();

    let mut again = Bot::connect(&server, json!({ "token": token }));
    assert_closed(&mut ann, "replaced");
    again.gets(json!({ "type": "call", "call": call, "state": "active" }));
    bob.gets(json!({ "type": "floor", "talker": null }));
    again.gets(json!({ "type": "participants", "participants": [party("ann"), party("bob")] }));
    bob.catch_up();

    again.socket.close(None).unwrap();
    bob.gets(json!({ "type": "participants", "participants": [party("bob")] }));
    eventually("her contact to go", || (server.get("registrations?search=ann") == json!([])).then_some(()));
}

#[test]
fn both_of_a_users_radios_ring_and_an_anonymous_caller_stays_so() {
    let server = start("", "");
    let mut twins = [(); 2].map(|()| Bot::online(&server, "bob"));
    twins.iter_mut().for_each(|twin| twin.settle(json!({})));
    let mut caller = server.client("desk", &["--anonymous", "--script", "invite bob; wait end"]);
    let call = twins[0].gets(json!({ "type": "call", "state": "ringing", "automatic": false }));
    let answered = twins[1].answers();
    twins[0].gets(json!({ "type": "ended", "call": call["call"], "answered_elsewhere": true }));
    let present = twins[1].gets(json!({ "type": "participants", "participants": [party("bob"), {}] }));
    let news = twins.iter_mut().flat_map(Bot::catch_up).filter(|news| news["type"] != "directory");
    let all = json!([call, answered, present, news.collect::<Value>()]).to_string();
    assert!(all.contains("anonymous") && !all.contains("desk"), "{all}");
    twins[1].order("hang-up", &answered["call"]);
    caller.succeeds();
}

#[test]
fn someone_with_a_plain_phone_is_called_in_the_browser_too() {
    let server = start("", "plain_phone = true\n");
    let (mut ann, mut dan) = (Bot::online(&server, "ann"), Bot::online(&server, "dan"));
    ann.send(json!({ "type": "call", "people": ["dan"], "press": true }));
    dan.answers();
    ann.gets(json!({ "type": "floor", "state": "granted" }));
    dan.gets(json!({ "type": "floor", "talker": party("ann") }));
}

#[test]
fn a_dispatcher_is_called_by_its_fleet_and_a_groups_profile_is_asked_for() {
    let fleet = "[[group]]\naddress = \"sip:vans@poc.example\"\nkind = \"prearranged\"\nqoe = \"premium\"\n\
                 members = [\"sip:ann@poc.example\"]\ndispatchers = [\"sip:dan@poc.example\"]\n";
    let server = start("", &format!("qoe = \"premium\"\n{fleet}"));
    let (mut ann, mut dan) = (Bot::online(&server, "ann"), Bot::online(&server, "dan"));
    dan.gets(json!({ "type": "directory", "groups": [{ "kind": "dispatch", "dispatcher": true, "members": [party("ann"), party("dan")] }] }));
    ann.send(json!({ "type": "call", "group": "vans" }));
    let call = dan.answers();
    assert_eq!([&call["role"], &call["people"][0]["name"]], ["dispatcher", "ann"]);
    dan.gets(json!({ "type": "participants", "participants": [party("ann"), { "role": "dispatcher" }] }));
    dan.send(json!({ "type": "expel", "call": call["call"], "address": "ann" }));
    ann.gets(json!({ "type": "ended" }));
}

#[test]
fn an_entity_that_is_listening_is_alarmed_even_where_participants_are_hidden() {
    let hidden = "[[group]]\naddress = \"sip:quiet@poc.example\"\nkind = \"chat\"\nallow_conference_state = false\n\
                  members = [\"sip:ann@poc.example\", \"sip:desk@poc.example\"]\n[crisis]\nentity = \"sip:desk@poc.example\"\n";
    let server = start("", hidden);
    let (mut ann, mut desk) = (Bot::online(&server, "ann"), Bot::online(&server, "desk"));
    desk.gets(json!({ "type": "directory", "crisis_entity": true, "groups": [{ "members": [] }] }));
    let (own, desks) = (ann.join("quiet"), desk.join("quiet"));
    std::thread::sleep(std::time::Duration::from_millis(500));
    ann.order("raise-crisis", &own);
    ann.gets(json!({ "type": "call", "crisis": "active", "raised": true, "alarm": false }));
    desk.gets(json!({ "type": "call", "alarm": true, "role": "crisis-entity" }));
    desk.gets(json!({ "type": "participants", "participants": [{ "name": "ann", "raised_crisis": true }, party("desk")] }));
    ann.order("end-crisis", &own);
    ann.gets(json!({ "type": "error" }));
    ann.catch_up();
    desk.catch_up();
    desk.order("end-crisis", &desks);
    for bot in [&mut ann, &mut desk] {
        bot.gets(json!({ "type": "call", "crisis": "none", "alarm": false, "role": "member" }));
    }
}

#[test]
fn the_list_of_participants_goes_when_a_group_hides_it_and_comes_back() {
    let server = start("", "");
    let show = |is_shown: bool| {
        let group = json!({ "kind": "chat", "members": ["sip:ann@poc.example", "sip:bob@poc.example"], "allow_conference_state": is_shown });
        assert!(server.api("PUT", "groups/sip:yard@poc.example", group.to_string()).0 < 300);
    };
    show(true);
    let (mut ann, mut bob) = (Bot::online(&server, "ann"), Bot::online(&server, "bob"));
    let call = [ann.join("yard"), bob.join("yard")];
    ann.gets(json!({ "type": "participants", "participants": [party("ann"), party("bob")] }));
    ann.catch_up();
    show(false);
    ann.gets(json!({ "type": "participants", "participants": [] }));
    ann.gets(json!({ "type": "directory" }));
    bob.order("hang-up", &call[1]);
    show(true);
    ann.gets(json!({ "type": "participants", "participants": [party("ann")] }));
}

#[test]
fn the_radio_works_where_sip_is_only_on_tcp() {
    let config = Server::config(&format!("[web]\nlisten = \"127.0.0.1:0\"\n{CREW}"))
        .replace("\"udp://127.0.0.1:0\", ", "");
    let server = Server::start_in(tempfile::tempdir().unwrap(), &config);
    let (mut ann, mut bob) = (Bot::online(&server, "ann"), Bot::online(&server, "bob"));
    ann.send(json!({ "type": "call", "group": "fire", "press": true }));
    assert_eq!(bob.answers()["automatic"], true);
    bob.gets(json!({ "type": "floor", "talker": party("ann") }));
}

const DESK: &str = "[crisis]\nentity = \"sip:desk@poc.example\"\n";

#[test]
fn a_crisis_gets_past_a_groups_profile_and_past_a_group_that_refuses() {
    let gold = "[[group]]\naddress = \"sip:gold@poc.example\"\nkind = \"chat\"\nqoe = \"premium\"\nmembers = [\"sip:ann@poc.example\", \"sip:bob@poc.example\"]\n";
    let server = start("", &format!("{gold}{DESK}"));
    let [mut ann, mut bob, mut desk] = ["ann", "bob", "desk"].map(|name| Bot::online(&server, name));
    bob.send(json!({ "type": "raise-crisis", "group": "gold" }));
    let call = desk.answers();
    assert_eq!([&call["group"]["name"], &call["alarm"]], [&json!("gold"), &json!(true)]);
    bob.gets(json!({ "type": "call", "crisis": "active" }));

    ann.join("gold");
    desk.send(json!({ "type": "expel", "call": call["call"], "address": "ann" }));
    ann.gets(json!({ "type": "ended", "reason": "You have been removed from the session" }));
    ann.send(json!({ "type": "raise-crisis", "group": "gold" }));
    desk.gets(json!({ "type": "call", "alarm": true, "group": null, "people": [party("ann")] }));
}

#[test]
fn a_crisis_waits_for_an_entity_that_reconnects_and_any_of_its_devices_can_end_it() {
    let chat = "[[group]]\naddress = \"sip:yard@poc.example\"\nkind = \"chat\"\nmembers = [\"sip:ann@poc.example\", \"sip:desk@poc.example\"]\n";
    let server = start("", &format!("{chat}{DESK}"));
    let (mut ann, (away, token)) = (Bot::online(&server, "ann"), Bot::with_token(&server, "desk"));
    drop(away);
    ann.send(json!({ "type": "raise-crisis" }));
    let own = ann.gets(json!({ "type": "crisis-raised" }))["call"].take();
    let mut desk = Bot::connect(&server, json!({ "token": token }));
    assert_eq!(desk.answers()["alarm"], true);
    ann.gets(json!({ "type": "call", "crisis": "active" }));
    ann.order("hang-up", &own);

    let mut second = Bot::online(&server, "desk");
    let [own, _, seconds] = [&mut ann, &mut desk, &mut second].map(|bot| bot.join("yard"));
    ann.order("raise-crisis", &own);
    second.gets(json!({ "type": "call", "role": "crisis-entity" }));
    ann.gets(json!({ "type": "call", "call": own, "crisis": "active" }));
    ann.catch_up();
    second.order("end-crisis", &seconds);
    ann.gets(json!({ "type": "call", "call": own, "crisis": "none" }));
}

#[test]
fn every_end_that_the_user_did_not_choose_says_why() {
    let mut server = start(
        "",
        "max_sessions = 1\n[[group]]\naddress = \"sip:own@poc.example\"\nkind = \"chat\"\nmembers = [\"sip:dan@poc.example\"]\n",
    );
    server.edit(|text| text.replace("[sip]", "[sip]\nring_seconds = 2"));
    let [mut ann, mut dan, _bob] = ["ann", "dan", "bob"].map(|name| Bot::online(&server, name));
    dan.join("own");
    ann.send(json!({ "type": "call", "people": ["dan"] }));
    dan.answers();
    dan.gets(json!({ "type": "ended", "reason": "Too many Simultaneous PoC Sessions" }));
    for (order, reason) in [
        (json!({ "type": "call", "people": ["bob"] }), "Nobody has answered"),
        (
            json!({ "type": "call", "group": "bob" }),
            "A person cannot be called as a group, nor a group as a person",
        ),
    ] {
        ann.send(order);
        ann.gets(json!({ "type": "ended", "reason": reason }));
    }
    ann.send(json!({ "type": "call", "group": "conference" }));
    ann.gets(json!({ "type": "error" }));
    server.process.signal("TERM");
    dan.gets(json!({ "type": "ended", "reason": "The server is stopping", "temporary": true }));
}

#[test]
fn two_people_who_call_each_other_at_once_share_one_call() {
    let server = start("", "");
    let (mut ann, mut bob) = (Bot::online(&server, "ann"), Bot::online(&server, "bob"));
    [&mut ann, &mut bob].into_iter().for_each(|bot| bot.settle(json!({})));
    bob.send(json!({ "type": "call", "people": ["ann"], "press": true }));
    let (own, crossed) = (
        bob.gets(json!({ "type": "call" }))["call"].take(),
        ann.gets(json!({ "type": "call" }))["call"].take(),
    );
    ann.send(json!({ "type": "call", "people": ["bob"] }));
    ann.gets(json!({ "type": "ended", "call": crossed }));
    bob.gets(json!({ "type": "floor", "call": own, "state": "granted" }));
    ann.gets(json!({ "type": "floor", "talker": party("bob") }));
    assert_eq!(server.get("sessions").as_array().unwrap().len(), 1);
}

#[test]
fn a_bot_can_be_seen_and_signed_out_and_an_address_that_is_used_again_inherits_no_device() {
    let mut server = start("", "");
    let mut bot = Bot::connect(&server, json!({ "address": "dan", "password": "secret" }));
    let id = bot.gets(json!({ "type": "signed-in", "token": null }))["radio"].take();
    assert_eq!(server.get("users/sip:dan@poc.example/radios")[0]["id"], id);
    server.api("DELETE", "users/sip:dan@poc.example/radios", "");
    assert_closed(&mut bot, "signed-out");

    let (mut dan, token) = Bot::with_token(&server, "dan");
    // A configuration that is half written signs nobody out.
    server.edit(|text| text.replace(DAN, ""));
    assert_closed(&mut dan, "unavailable");
    server.edit(|text| text + DAN);
    Bot::connect(&server, json!({ "token": token })).gets(json!({ "type": "signed-in" }));

    server.api("PUT", "users/sip:eve@poc.example", "{}");
    let (mut eve, token) = Bot::with_token(&server, "eve");
    server.api("DELETE", "users/sip:eve@poc.example", "");
    assert_closed(&mut eve, "signed-out");
    server.api("PUT", "users/sip:eve@poc.example", "{}");
    assert_closed(&mut Bot::connect(&server, json!({ "token": token })), "signed-out");
}

#[test]
fn a_radio_that_has_lost_a_call_rejoins_it_and_starts_no_new_one_once_it_is_over() {
    let server = start("", "");
    let [mut ann, mut bob, mut cat] = ["ann", "bob", "cat"].map(|name| Bot::online(&server, name));
    let own = ann.join("fire");
    let (call, cats) = (bob.answers(), cat.answers());
    ann.gets(json!({ "type": "participants", "participants": [party("ann"), party("bob"), party("cat")] }));
    bob.order("hang-up", &call["call"]);
    bob.gets(json!({ "type": "ended" }));
    bob.catch_up();
    let rejoin = json!({ "type": "rejoin", "session": call["session"] });
    bob.send(rejoin.clone());
    bob.gets(json!({ "type": "call", "state": "active", "group": party("fire") }));
    ann.order("hang-up", &own);
    cat.order("hang-up", &cats["call"]);
    bob.gets(json!({ "type": "ended", "reason": null }));
    bob.send(rejoin);
    bob.gets(json!({ "type": "ended", "reason": "There is no such person, group or call" }));
}

#[test]
fn policies_see_a_pages_source_and_position_and_the_page_sees_whom_a_redirected_call_has_reached() {
    let mut server = start("", "[decision_log]\npath = \"log\"");
    let (mut ann, mut cat) = (Bot::online(&server, "ann"), Bot::online(&server, "cat"));
    ann.send(json!({ "type": "position", "latitude": 91, "longitude": 0 }));
    ann.gets(json!({ "type": "error" }));
    ann.send(json!({ "type": "position", "latitude": 52.5, "longitude": 13.4, "accuracy": 8 }));
    let plugin = talkburst_policy::fixtures::Fixture::redirecting("sip:cat@poc.example");
    server.install("p", &plugin.asking("position", "sip:ann@poc.example").build());
    for called in [json!({ "type": "call", "group": "fire" }), json!({ "type": "call", "people": ["bob"] })] {
        ann.send(called);
        cat.answers();
        let call =
            ann.gets(json!({ "type": "call", "state": "active", "group": null, "people": [party("cat")] }));
        ann.order("hang-up", &call["call"]);
        cat.gets(json!({ "type": "ended" }));
        ann.catch_up();
    }
    let told = |server: &Server, by: &str| {
        let is_wanted = |entry: &Value| {
            entry["plugin"] == "p" && entry["question"]["invitation"]["caller"]["address"] == by
        };
        let log = || std::fs::read_to_string(server.path("log")).unwrap();
        eventually("a decision", || {
            log().lines().filter_map(|line| serde_json::from_str(line).ok()).find(is_wanted)
        })["host"]
            .take()
    };
    let host = told(&server, "sip:ann@poc.example");
    let source = ["address", "transport", "client", "media-encrypted", "signalling-encrypted"]
        .map(|field| &host[0]["source"][field]);
    assert_eq!(json!(source), json!(["127.0.0.1", "websocket", "browser", true, false]));
    assert_eq!(host[1]["position"]["accuracy"], 8.0);

    // A later write is stored after it.
    server.api("PUT", "users/sip:eve@poc.example", "{}");
    let server = crate::any_store::crash(server);
    let position_after_a_call_by = |name| {
        let mut caller = Raw::udp("127.0.0.1", server.address("udp"));
        caller.send(&caller.invite(name, "sip:fire@poc.example").to_bytes());
        told(&server, &format!("sip:{name}@poc.example"))[1]["position"]["latitude"].take()
    };
    assert_eq!(position_after_a_call_by("bob"), 52.5);
    assert_eq!(server.api("DELETE", "users/sip:ann@poc.example/radios", "").0, 204);
    assert_eq!(position_after_a_call_by("dan"), Value::Null);
}
