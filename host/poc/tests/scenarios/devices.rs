//! The ways in which real devices write things. Each gives the same result as the clean form.

use talkburst_sip::{Message, Request};

use crate::world::*;

type Change = (&'static str, fn(&str) -> String);

/// Rewrites a message's head and body as text, and mends its Content-Length.
fn rewritten(request: &Request, change: fn(&str) -> String) -> Vec<u8> {
    let clean = String::from_utf8(request.to_bytes().into()).unwrap();
    let text = change(
        &clean.replace(&format!("Content-Length: {}\r\n", request.body.len()), "Content-Length: $L\r\n"),
    );
    let body = text.split_once("\r\n\r\n").or_else(|| text.split_once("\n\n")).unwrap().1;
    text.replace("$L", &body.len().to_string()).into()
}

/// What a member and the caller are sent, when Ann's INVITE is written in this way.
fn outcome(change: fn(&str) -> String) -> Vec<String> {
    let world = World::new();
    let (ann, bob) = (world.online("ann", MANUAL), world.online("bob", "<included-media active=\"true\"/>"));
    let invite = ann
        .invite(FACTORY)
        .set("From", "\"Ann Lee\" <sip:ann@poc.example>;tag=1")
        .add("Supported", "timer, 100rel")
        .add("Subject", "Gate 4");
    let media = "a=poc-qoe:basic\nm=audio $0 RTP/AVP 0\nb=AS:64\na=ptime:20\nm=application $2 udp TBCP\na=fmtp:TBCP queuing=1;tb_priority=1\n";
    let invite =
        invite.media(media).list(&["bob c:copyControl=\"to\"", "cat"]).part("text/plain", "hello").build();
    ann.send_bytes(&rewritten(&invite, change));
    let (member, call) = (bob.answers(), ann.established(&invite));
    call.talk(1);
    let parts = talkburst_sip::read_parts(&member.invite.headers, &member.invite.body).unwrap();
    let mut seen: Vec<_> =
        parts[1..].iter().map(|part| String::from_utf8_lossy(&part.body).into_owned()).collect();
    seen.extend(["Referred-By", "Subject", "Accept-Contact"].map(|name| member.invite.header(name)));
    seen.extend([
        member.invite.lines(),
        call.answer.lines(),
        call.answer.header("Session-Expires"),
        call.floor(),
        format!("{:?}", member.heard()),
    ]);
    seen
}

#[test]
fn an_invite_however_written() {
    let changes: &[Change] = &[
        ("compact names", |text| {
            let names = [
                ("Via", "v"),
                ("From", "f"),
                ("To", "t"),
                ("Call-ID", "i"),
                ("Contact", "m"),
                ("Accept-Contact", "a"),
                ("Supported", "k"),
                ("Subject", "s"),
                ("Content-Length", "l"),
            ];
            names.iter().fold(text.replacen("Content-Type", "c", 1), |text, (long, short)| {
                text.replace(&format!("\n{long}:"), &format!("\n{short}:"))
            })
        }),
        ("folded lines", |text| {
            text.replace(";tag=", "\r\n\t;tag=")
                .replace("timer, ", "timer,\r\n   ")
                .replace("Gate 4", "Gate\r\n 4")
        }),
        ("letter case", |text| {
            text.replace("Call-ID", "CALL-id")
                .replace("talkburst;require", "TalkBurst;REQUIRE")
                .replace("@poc.example", "@POC.Example")
                .replace("application/sdp", "Application/SDP")
                .replace("timer", "Timer")
        }),
        ("spaces", |text| {
            text.replace("\nTo: ", "\nTo  :\t")
                .replace(";tag=1", " ; tag = 1")
                .replace("SIP/2.0/UDP", "SIP / 2.0 / UDP")
                .replace(";boundary=", " ; boundary=")
        }),
        ("a list over two lines", |text| text.replace("timer, ", "100rel\r\nSupported: timer, ")),
        ("no leading star", |text| text.replace("*;+g.poc", "+g.poc")),
        ("a tag with a value", |text| text.replace("talkburst;require", "talkburst=\"TRUE\";require")),
        ("an unquoted name", |text| text.replace("\"Ann Lee\"", "Ann Lee")),
        ("escapes, a port and parameters", |text| {
            text.replace(
                "INVITE sip:conference@poc.example",
                "INVITE sip:%63onference@poc.example:5060;user=ip",
            )
            .replace("sip:cat@poc.example", "sips:c%61t@poc.example;transport=tcp")
        }),
        ("our address for our domain", |text| {
            text.replacen("conference@poc.example", "conference@127.0.0.1:5060", 1)
                .replace("ann@poc.example", "ann@127.0.0.1")
        }),
        ("an asserted number beside the address", |text| {
            text.replace(
                "Subject:",
                "P-Asserted-Identity: <tel:+1-555>, \"Ann Lee\" <sip:ann@poc.example>\r\nSubject:",
            )
        }),
        ("an instance in Contact", |text| {
            text.replace(">;+g.poc.talkburst\r", ">;+sip.instance=\"<urn:uuid:1,2;3>\";+g.poc.talkburst\r")
        }),
        ("an IPv6 Via behind a translator", |text| {
            text.replace("UDP 127.0.0.1:", "UDP [::1]:").replace(";branch", ";rport;branch")
        }),
        ("line ends before the message", |text| format!("\r\n{text}")),
        ("bare line feeds", |text| text.replace("\r\n", "\n")),
        ("a quoted boundary, a preamble and an epilogue", |text| {
            let (head, body) = text.split_once("\r\n\r\n").unwrap();
            let boundary = body[2..].lines().next().unwrap();
            format!(
                "{}\r\n\r\nMIME follows\r\n{body}the end",
                head.replace(boundary, &format!("\"{boundary}\""))
            )
        }),
        ("bandwidth after an attribute", |text| {
            text.replace("b=AS:64\r\na=ptime:20", "a=ptime:20\r\nb=AS:64")
        }),
        ("host names in SDP", |text| text.replace("IN IP4 127.0.0.1", "IN IP4 phone.example")),
        ("no last line end in SDP", |text| text.replace("tb_priority=1\r\n", "tb_priority=1")),
        ("spaced floor parameters", |text| {
            text.replace("queuing=1;", "queuing=1; ")
                .replace("udp TBCP", "UDP TBCP")
                .replace("poc-qoe:basic", "poc_qoe:Basic")
        }),
        ("namespace prefixes and a byte-order mark", |text| {
            let prefixed = ["resource-lists", "list", "entry"].iter().fold(text.to_owned(), |text, name| {
                text.replace(&format!("<{name}"), &format!("<r:{name}"))
                    .replace(&format!("</{name}"), &format!("</r:{name}"))
            });
            prefixed
                .replace("xmlns=", "xmlns:r=")
                .replace("<r:resource-lists", "\u{feff}<?xml version=\"1.0\"?><!-- list --><r:resource-lists")
        }),
    ];
    let clean = outcome(|text| text.to_owned());
    for (name, change) in changes {
        let normal = |seen: Vec<String>| {
            seen.join("|").replace("POC.Example", "poc.example").replace("UDP TBCP", "udp TBCP")
        };
        assert_eq!(normal(outcome(*change)), normal(clean.clone()), "{name}");
    }
}

#[test]
fn settings_however_written() {
    let prefixed = "<p:poc-settings xmlns:p=\"urn:oma:params:xml:ns:poc:poc-settings\"><p:entity id=\"é\"><p:am-settings>\r\n\
        <p:answer-mode> <!-- c --><![CDATA[Automatic]]>\r\n</p:answer-mode></p:am-settings></p:entity></p:poc-settings>";
    let declared = |encoding: &str| format!("<?xml version=\"1.0\" encoding=\"{encoding}\"?>\n{prefixed}");
    let utf_16 =
        format!("\u{feff}{}", declared("UTF-16")).encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin_1 = declared("ISO-8859-1").chars().map(|character| character as u8).collect();
    for document in [
        format!("\u{feff}{prefixed}").into_bytes(),
        format!("\r\n{}", declared("utf-8")).into(),
        utf_16,
        latin_1,
    ] {
        let world = World::new();
        let bob = world.online("bob", MANUAL);
        let publish = bob
            .request("PUBLISH", "sip:bob@POC.example")
            .add("o", "poc-settings;id=1")
            .part("Application/PoC-Settings+XML;charset=x", document);
        assert_eq!(publish.result().status, 200);
        world.focus().invites("bob").send();
        assert_eq!(bob.expect("INVITE").header("Answer-Mode"), "Auto");
    }
}

#[test]
fn a_user_with_a_telephone_number_is_found_however_that_is_punctuated() {
    let world = World::with(|setup| setup.user("dan").address = "tel:+15550100".parse().unwrap());
    let dan = world.peer_at("tel:+1-555-0100", "127.0.0.1");
    dan.register("");
    dan.publish(MANUAL);
    world.client("ann").invite(FACTORY).list(&["tel:+1(555)0100;phone-context=x"]).send();
    assert_eq!(dan.expect("INVITE").header("To"), "<tel:+15550100>");
}

#[test]
fn the_floor_line_may_come_first_and_the_answer_keeps_the_order() {
    let world = World::new();
    let [ann, bob, _] = world.crew(MANUAL);
    let invite = ann.invite(FIRE).media("m=application $2 udp TBCP\nm=audio $0 RTP/AVP 0\n").send();
    let (member, call) = (bob.answers(), ann.established(&invite));
    call.talk(1);
    assert_eq!(
        (call.answer.lines().as_str(), call.floor(), member.heard()),
        ("m=application # udp TBCP\nm=audio # RTP/AVP 0\n", "granted".into(), vec![1])
    );
}

#[test]
fn a_name_in_latin_1_is_read() {
    let bytes = World::new()
        .client("ann")
        .invite(FIRE)
        .set("From", "\"Zo~\" <sip:ann@poc.example>;tag=1")
        .build()
        .to_bytes();
    let bytes: Vec<_> = bytes.iter().map(|byte| if *byte == b'~' { 0xeb } else { *byte }).collect();
    let Ok(Message::Request(invite)) = Message::parse(&bytes) else { panic!("not read") };
    assert_eq!(invite.headers.address("From").unwrap().name.unwrap(), "Zoë");
}
