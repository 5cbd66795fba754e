//! The console in headless Chromium. Its screenshots go to `target/console`.

use std::process::Command;

use talkburst_policy::fixtures::{Fixture, MANUAL};
use talkburst_system_tests::*;

#[test]
fn the_console_shows_sessions_reasons_disagreements_and_recordings() {
    let rest = format!("[floor]\ntalk_seconds = 600\nend_of_media_seconds = 600{CREW}");
    let rest = format!("{rest}[[user]]\naddress = \"sip:dan@poc.example\"\nnetwork_box = true\n");
    let config = format!("admin.token = \"s3cret\"\n{}", Server::config(&rest));
    let mut server = Server::start_in(tempfile::tempdir().unwrap(), &config);
    write_speech(&server.path("0.wav"), 0, 8000, 1);
    let barred = "<isb-settings><incoming-session-barring active=\"true\"/></isb-settings>";
    Raw::udp("127.0.0.1", server.address("udp")).online("dan", barred);
    server.client("desk", &["--script", "invite dan; talk 0.wav; wait 0.5"]).succeeds();
    server.install("quiet-hours", &Fixture::rejecting("<b>quiet</b> hours").build());
    let _listeners = ["bob", "cat"].map(|name| server.client(name, &[]));
    server.client("desk", &["--script", "invite bob"]).fails();

    server.edit(|text| text + "[plugin.quiet-hours]\nmode = \"shadow\"\n");
    server.install("quiet-hours", &Fixture::answer_mode(MANUAL).build());
    let mut ann = server.client("ann", &["--script", "call fire; wait end"]);
    ann.prints("floor granted");

    let target = build_folder().with_file_name("");
    let mut browser = Command::new("node");
    browser
        .arg(repository().join("tests/browser/console.mjs"))
        .arg(format!("http://{}", server.address("http")))
        .arg(target);
    assert!(Process::run(&mut browser).contains("the console works"));
    ann.succeeds();
}
