//! Included content (7.3.2.2 steps 7 to 9), URI lists, and the language of warnings.

use serde_json::json;
use talkburst_policy::Hook;
use talkburst_sip::read_parts;

use crate::assert_refused;
use crate::world::*;

const TAKES_MEDIA: &str =
    "<x:included-media-settings xmlns:x=\"urn:any\"><x:support active=\"true\"/></x:included-media-settings>";
const PICTURE: &[u8] = b"\x89PNG\r\n\0\xff--\r\n\r\n";

fn types(request: &talkburst_sip::Request) -> Vec<String> {
    read_parts(&request.headers, &request.body).unwrap().iter().map(|part| part.media_type()).collect()
}

#[test]
fn allowed_media_arrive_byte_for_byte_and_the_rest_is_stripped_with_108() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", TAKES_MEDIA), world.focus());
    let invite =
        focus.invites("bob").part("application/x-evil", "x").part("IMAGE/png; name=a", PICTURE).send();
    let sent = bob.answers().invite;
    assert_eq!(types(&sent), ["application/sdp", "image/png"]);
    assert_eq!(
        read_parts(&sent.headers, &sent.body).unwrap()[1],
        read_parts(&invite.headers, &invite.body).unwrap()[2]
    );
    assert_eq!(
        focus.established(&invite).answer.header("Warning"),
        "399 poc.example \"108 Media in INVITE discarded\""
    );
}

#[test]
fn nothing_is_included_for_a_user_who_has_not_asked_for_it_or_past_the_size_limit() {
    let world = World::with(|setup| {
        setup.policy.plugins.entry("stock".into()).or_default().settings =
            [("max_media_bytes".into(), "20".into())].into()
    });
    let (bob, cat, focus) = (world.online("bob", AUTOMATIC), world.online("cat", TAKES_MEDIA), world.focus());
    let invite = focus.invites("bob").part("image/png", PICTURE).send();
    assert_eq!(types(&bob.expect("INVITE")), ["application/sdp"]);
    assert!(focus.response(&invite, 183).header("Warning").contains("108 "));

    focus.invites("cat").part("image/png", PICTURE).part("image/png", PICTURE).send();
    assert_eq!(types(&cat.expect("INVITE")), ["application/sdp"]);
}

#[test]
fn each_verdict_of_media_limits_has_its_effect() {
    let world = World::new();
    let (bob, focus) = (world.online("bob", MANUAL), world.focus());
    let rich = || {
        focus
            .invites("bob")
            .add("s", "Hi")
            .add("Alert-Info", "<http://127.0.0.1/a>")
            .add("Call-Info", "<http://127.0.0.1/c>")
            .part("image/png", PICTURE)
    };
    world.says(Hook::MediaLimits, json!("too-large"));
    assert_refused!(rich().result(), 413, "");
    world.says(Hook::MediaLimits, json!({"unsupported": ["text/plain", "image/gif"]}));
    let refusal = rich().result();
    assert_eq!((refusal.status, refusal.header("Accept")), (415, "text/plain, image/gif".into()));
    focus.invites("bob").send();
    bob.declines(486);

    world.says(Hook::MediaLimits, json!("keep"));
    let invite = rich().send();
    assert!(["Hi", "/a>", "/c>", "PNG"].iter().all({
        let sent = bob.answers().invite;
        move |text| sent.mentions(text)
    }));
    assert_eq!(focus.established(&invite).answer.header("Warning"), "");

    world.says(
        Hook::MediaLimits,
        json!({"strip": {"parts": [0], "subject": true, "alert-info": true, "call-info": true}}),
    );
    let invite = rich().send();
    assert!(["Hi", "/a>", "/c>", "PNG"].iter().all({
        let sent = bob.answers().invite;
        move |text| !sent.mentions(text)
    }));
    assert_eq!(focus.established(&invite).answer.headers.all("Warning").count(), 3);
}

#[test]
fn warnings_are_in_the_language_that_the_caller_prefers() {
    let world = World::with(|setup| {
        setup.config.warnings = [
            ("de".into(), [(106, "Kein \"isfocus\"".into())].into()),
            ("fr".into(), [(106, "Pas de focus".into())].into()),
        ]
        .into();
    });
    let focus = world.focus();
    for (languages, text) in [
        ("fr;q=0.5, DE-at", r#""106 Kein \"isfocus\"""#),
        ("sv, fr;q=0.1", "\"106 Pas de focus\""),
        ("en-GB, de;q=0.9", "\"106 Isfocus not assigned\""),
        ("de;q=0", "\"106 Isfocus not assigned\""),
    ] {
        assert_refused!(
            focus.invites("bob").set("Contact", &focus.contact()).add("Accept-Language", languages).result(),
            403,
            text
        );
    }
}

#[test]
fn the_uri_list_is_no_media_and_shows_only_those_who_may_be_seen() {
    let world = World::new();
    let bob = world.online("bob", MANUAL);
    let list = [
        "bob c:copyControl=\"to\"",
        "cat",
        "dan c:copyControl=\"bcc\"",
        "ann c:copyControl=\"cc\" c:anonymize=\"true\"",
    ];
    world.focus().invites("bob").list(&list).send();
    let sent = bob.expect("INVITE");
    assert!(sent.mentions("Content-Disposition: recipient-list-history;handling=optional"));
    let hidden = |class| {
        format!("<entry uri=\"sip:anonymous@anonymous.invalid\" cp:copyControl=\"{class}\" cp:count=\"1\"/>")
    };
    assert!(
        sent.mentions(&format!(
            "<list><entry uri=\"sip:bob@poc.example\" cp:copyControl=\"to\"/>{}{}</list>",
            hidden("to"),
            hidden("cc")
        )),
        "{}",
        sent.text()
    );
}
