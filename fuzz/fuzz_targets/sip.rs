//! Any bytes are read or refused, what is read survives being written, and an endpoint takes them all.
#![no_main]

use std::time::{Duration, Instant};

use talkburst_sip::{
    CallEvent, Capabilities, Endpoint, Event, Flow, Message, Method, NameAddr, Refresher, Response,
    preferences,
};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(message) = Message::parse(bytes) else { return };
    let parts = |message: Message| match message {
        Message::Request(request) => (request.to_bytes(), request.headers, request.body),
        Message::Response(response) => (response.to_bytes(), response.headers, response.body),
    };
    let (written, headers, body) = parts(message);
    // Writing adds Content-Length, which can be one header too many.
    if headers.iter().count() < 256 {
        assert_eq!(parts(Message::parse(&written).expect("what we wrote")).2, body);
    }
    for address in headers.iter().filter_map(|(_, value)| value.parse::<NameAddr>().ok()) {
        let uri = address.uri.with_param("lr").bare();
        let _ = (
            uri.user(),
            uri.socket_address(),
            address.uri.header("x"),
            preferences::score(address.params(), &headers),
        );
    }

    let (listener, now) = ("udp://127.0.0.1:5060".parse().unwrap(), Instant::now());
    let methods = vec![Method::Invite, Method::Bye, Method::Options];
    let capabilities = Capabilities {
        product: String::new(),
        methods,
        options: vec!["100rel"],
        advertised: "",
        session_seconds: 90,
    };
    let mut endpoint = Endpoint::new(capabilities, vec![listener], [0; 32], now);
    let _ = endpoint.receive(bytes, Flow::new(listener, "127.0.0.1:9".parse().unwrap()), &mut |_, _| Ok(()));
    if let Some(Event::Call(call, CallEvent::Invited(_))) = endpoint.poll_event() {
        endpoint.progress(call, Response::new(180));
        endpoint.accept(call, Response::new(200), Refresher::Callee);
    }
    (1..4).for_each(|minute| endpoint.advance(now + Duration::from_secs(60 * minute)));
    assert_eq!(endpoint.held(), 0);
});
