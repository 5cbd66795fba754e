//! The client on a real terminal, by tmux.

use std::process::Command;

use talkburst_system_tests::*;

#[test]
fn keys_answer_a_call_and_take_the_floor() {
    let server = Server::start(CREW);
    let tmux = |arguments: &[&str]| {
        Process::run(Command::new("tmux").arg("-S").arg(server.path("tmux")).args(arguments))
    };
    let shows = |text: &str| eventually(text, || tmux(&["capture-pane", "-p"]).contains(text).then_some(()));
    let program = talkburst().get_program().to_str().unwrap().to_owned();
    // The time limit ends tmux too, should the test fail.
    tmux(&[
        "new-session",
        "-d",
        "timeout",
        "--foreground",
        "120",
        &program,
        "client",
        "-u",
        "sip:bob@poc.example",
        "-s",
        &server.listeners[0],
        "--answer",
        "manual",
    ]);
    shows("space: talk");

    let mut ann = server.client("ann", &["--script", "call fire; release; wait burst; wait end"]);
    shows("ringing");
    tmux(&["send-keys", "a"]);
    shows("floor idle");
    tmux(&["send-keys", "Space"]);
    shows("floor granted");
    ann.prints("from sip:bob@poc.example");
    tmux(&["send-keys", "q"]);
    ann.succeeds();
}
