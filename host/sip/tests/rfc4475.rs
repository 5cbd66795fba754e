//! The 13 valid torture messages of RFC 4475 section 3.1.1. They are not part of the project: set
//! `RFC4475_DIR` to a folder that holds them as `wsinv.dat` and so on.
#![allow(clippy::unwrap_used)]

use bytes::Bytes;
use talkburst_sip::sdp::Sdp;
use talkburst_sip::{Headers, Message, Method, NameAddr, Params, Request, Response, read_parts, unescape};

/// Reads a message, and checks that writing and reading it again changes no field.
fn read(name: &str) -> Message {
    let folder = std::env::var("RFC4475_DIR").expect("RFC4475_DIR");
    let fields = |message: &Message| -> (Bytes, Vec<String>, Bytes) {
        let (written, headers, body) = match message {
            Message::Request(request) => (request.to_bytes(), &request.headers, &request.body),
            Message::Response(response) => (response.to_bytes(), &response.headers, &response.body),
        };
        assert_eq!(headers.number("Content-Length"), Some(body.len() as u32));
        let others = headers.iter().filter(|(name, _)| *name != "Content-Length");
        (written, others.map(|(name, value)| format!("{name}:{value}")).collect(), body.clone())
    };
    let message = Message::parse(&std::fs::read(format!("{folder}/{name}.dat")).unwrap()).unwrap();
    assert_eq!(fields(&Message::parse(&fields(&message).0).unwrap()), fields(&message));
    message
}

/// Checks the method, Max-Forwards, CSeq, the From tag, and how the Call-ID starts.
fn request(name: &str, method: &str, hops: u32, sequence: u32, tag: &str) -> Request {
    let Message::Request(request) = read(name) else { panic!("not a request") };
    assert_eq!((request.method.as_str(), request.headers.number("Max-Forwards")), (method, Some(hops)));
    assert_eq!(request.headers.cseq(), Some((sequence, Method::from(method))));
    assert!(address(&request.headers, "From").params().get("tag").unwrap().starts_with(tag));
    assert!(request.headers.call_id().starts_with(name) || name == "mpart01");
    request
}

fn response(name: &str) -> Response {
    let Message::Response(response) = read(name) else { panic!("not a response") };
    assert!(
        response.headers.call_id().starts_with(name) && response.headers.cseq() == Some((35, Method::Invite))
    );
    response
}

fn address(headers: &Headers, name: &str) -> NameAddr {
    headers.address(name).unwrap()
}

fn users(headers: &Headers, name: &str) -> Vec<String> {
    headers.addresses(name).map(|address| unescape(address.uri.user().unwrap()).into_owned()).collect()
}

fn branches(headers: &Headers) -> Vec<String> {
    headers.list("Via").filter_map(|via| Params::split(via).1.get("branch")).map(String::from).collect()
}

fn ports(body: Option<Bytes>) -> Vec<u16> {
    Sdp::parse(&body.unwrap()).unwrap().media.iter().map(|media| media.port).collect()
}

#[test]
fn wsinv() {
    let invite = request("wsinv", "INVITE", 68, 9, "98asjd8");
    let headers = &invite.headers;
    assert!(
        invite.uri.params().has("unknownparam")
            && address(headers, "Route").uri.params().has("unknown-no-value")
    );
    assert_eq!(address(headers, "To").params().get("tag").unwrap(), "1918181833n");
    assert_eq!(address(headers, "From").name.unwrap(), "J Rosenberg \\\"");
    assert_eq!(branches(headers), ["390skdjuw", "z9hG4bK9ikj8", "z9hG4bK30239"]);
    assert_eq!(
        (headers.get("Subject"), headers.get("UnknownHeaderWithUnusualValue")),
        (Some(""), Some(";;,,;;,;"))
    );
    assert_eq!(headers.get("newfangledheader").unwrap().split(' ').count(), 5);
    let contact = address(headers, "Contact");
    assert_eq!(
        ["newparam", "secondparam", "q"].map(|name| contact.params().get(name).unwrap()),
        ["newvalue", "", "0.33"]
    );
    assert_eq!(ports(invite.sdp()), [49217, 3227]);
}

#[test]
fn intmeth() {
    let odd = request(
        "intmeth",
        "!interesting-Method0123456789_*+`.%indeed'~",
        255,
        139_122_385,
        "_token~1'+`*%!-.",
    );
    let (to, from) = (address(&odd.headers, "To"), address(&odd.headers, "From"));
    assert!(
        odd.uri.user().unwrap().ends_with("crazy?,/;;*")
            && odd.uri.user() == to.uri.user()
            && odd.uri.host() == "example.com"
    );
    assert_eq!(to.name.unwrap(), "BEL:\u{7} NUL:\0 DEL:\u{7f}");
    assert_eq!(from.params().get("fromParam''~+*_!.-%").unwrap().chars().count(), 10);
    assert_eq!(odd.headers.get("extensionHeader-!.%*+_`'~").unwrap().chars().next(), Some('\u{feff}'));
}

#[test]
fn esc01() {
    let invite = request("esc01", "INVITE", 87, 234_234, "938");
    assert_eq!(
        (unescape(invite.uri.user().unwrap()).as_ref(), invite.uri.host()),
        ("sips:user@example.com", "example.net")
    );
    assert_eq!(
        ["To", "From", "Contact"].map(|name| users(&invite.headers, name).concat()),
        ["user", "I have spaces", "caller"]
    );
    let contact = address(&invite.headers, "Contact").uri;
    assert!(contact.params().has("lr") && unescape(&contact.params().get("name").unwrap()) == "value%41");
    assert_eq!(ports(invite.sdp()), [49217, 3227]);
}

#[test]
fn escnull() {
    let headers = request("escnull", "REGISTER", 70, 14_398_234, "839923423").headers;
    assert_eq!(
        (users(&headers, "To").concat().as_str(), users(&headers, "Contact").join(" ").as_str()),
        ("null-\0-null", "\0 \0\0")
    );
}

#[test]
fn esc02() {
    let odd = request("esc02", "RE%47IST%45R", 70, 29344, "f232jadfj23");
    assert!(matches!(odd.method, Method::Unknown(_)) && address(&odd.headers, "To").name.unwrap() == "%Z%45");
    assert_eq!(users(&odd.headers, "Contact"), ["alias1", "alias3"]);
}

#[test]
fn lwsdisp() {
    let from = address(&request("lwsdisp", "OPTIONS", 70, 60, "323").headers, "From");
    assert_eq!((from.name.as_deref(), from.uri.user()), (Some("caller"), Some("caller")));
}

#[test]
fn longreq() {
    let invite = request("longreq", "INVITE", 70, 3_882_340, "12982982");
    let to = address(&invite.headers, "To");
    assert!(to.name.unwrap().ends_with("extreme proportion") && to.uri.port() == Some(6000));
    assert_eq!((invite.headers.list("Via").count(), branches(&invite.headers).len()), (34, 1));
    assert_eq!(ports(invite.sdp()), [49217, 3227]);
}

#[test]
fn dblreq() {
    let first = request("dblreq", "REGISTER", 8, 8, "43251j3j324");
    assert!(first.body.is_empty() && users(&first.headers, "Contact") == ["j.user"]);
}

#[test]
fn semiuri() {
    let options = request("semiuri", "OPTIONS", 3, 8, "33242");
    assert_eq!(
        (options.uri.user(), options.uri.params().iter().count()),
        (Some("user;par=u%40example.net"), 0)
    );
    assert_eq!(options.headers.list("Accept").count(), 6);
}

#[test]
fn transports() {
    let headers = request("transports", "OPTIONS", 70, 60, "323").headers;
    let transports: Vec<_> = headers.list("Via").map(|via| via.split(['/', ' ']).nth(2).unwrap()).collect();
    assert_eq!((transports, branches(&headers).len()), (vec!["UDP", "SCTP", "TLS", "UNKNOWN", "TCP"], 5));
}

#[test]
fn mpart01() {
    let message = request("mpart01", "MESSAGE", 70, 1, "2fb0dcc9");
    let parts = read_parts(&message.headers, &message.body).unwrap();
    assert_eq!(
        parts.iter().map(|part| part.media_type()).collect::<Vec<_>>(),
        ["text/plain", "application/octet-stream"]
    );
    // The signature is DER, whose first four bytes give its own length.
    let length = usize::from(u16::from_be_bytes([parts[1].body[2], parts[1].body[3]]));
    assert_eq!((&parts[0].body[..], parts[1].body.len()), (&b"Hello"[..], length + 4));
}

#[test]
fn unreason() {
    let ok = response("unreason");
    assert!(ok.status == 200 && ok.reason.starts_with("= 2**3 * 5**2 но"));
    assert_eq!(ports(ok.sdp()), [49217, 3227]);
}

#[test]
fn noreason() {
    let trying = response("noreason");
    assert_eq!(
        (
            trying.status,
            trying.reason.as_ref(),
            address(&trying.headers, "To").params().get("tag").unwrap().as_ref()
        ),
        (100, "", "902jndnke3")
    );
}
