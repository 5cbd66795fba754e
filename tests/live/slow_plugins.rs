//! A plugin that never finishes its decisions for groups, on the running server.

use std::fs;

use talkburst_policy::fixtures::{Fixture, MANUAL};
use talkburst_system_tests::load::timed_call;
use talkburst_system_tests::*;

const NO_LIMITS: &str = "limits = { fuel = 1000000000000000, milliseconds = 3600000 }";

fn endless_for_groups() -> Vec<u8> {
    Fixture::answer_mode(MANUAL).only_for_groups().running("(loop $again (br $again))").build()
}

fn job_threads(server: &Server) -> usize {
    let tasks = fs::read_dir(format!("/proc/{}/task", server.process.id())).unwrap().flatten();
    tasks
        .filter(|task| {
            fs::read_to_string(task.path().join("comm")).is_ok_and(|name| name.trim() == "plugin-job")
        })
        .count()
}

#[test]
fn other_calls_go_on_meanwhile_and_a_cancel_stops_the_plugin() {
    let mut server =
        Server::start(&format!("[limits]\nplugin_wait_milliseconds = 30000\n[plugin.p]\n{NO_LIMITS}{CREW}"));
    server.install("p", &endless_for_groups());
    let mut bob = server.client("bob", &[]);
    let mut ann = Raw::udp("127.0.0.1", server.address("udp"));
    let invite = ann.invite("ann", "sip:fire@poc.example");
    ann.send(&invite.to_bytes());
    eventually("the plugin to run", || (job_threads(&server) == 1).then_some(()));

    server.client("desk", &["--script", "invite bob"]).succeeds();
    bob.prints("answered automatically");
    assert_eq!(server.metric("decisions_waiting"), 1.0);
    let mut cancel = invite.clone();
    cancel.method = "CANCEL".into();
    cancel.headers.set("CSeq", "1 CANCEL");
    ann.send(&cancel.to_bytes());
    assert_eq!(ann.final_to(&invite).status, 487);
    eventually("the plugin to stop", || (job_threads(&server) == 0).then_some(()));
    assert!(!bob.output().contains("call from sip:ann") && server.metric("plugin_failures_total") == 0.0);
}

#[test]
fn the_call_itself_goes_on_at_the_limit_and_the_log_says_why() {
    let mut server = Server::start(&format!("[plugin.p]\n{NO_LIMITS}{CREW}"));
    server.install("p", &endless_for_groups());
    let mut bob = server.client("bob", &[]);
    server.client("ann", &["--script", "call fire"]).succeeds();
    bob.prints("answered automatically");
    server.process.prints("plugin p failed on answer-mode: the call had waited 2000 ms for plugins");
}

#[test]
fn in_shadow_not_even_that_call_waits_and_what_is_skipped_is_counted() {
    let rest = format!(
        "[limits]\nplugin_wait_milliseconds = 30000\n[decision_log]\npath = \"log.jsonl\"\n\
        [plugin.p]\nmode = \"shadow\"\nlimits = {{ fuel = 1000000000000000, milliseconds = 1100 }}{CREW}"
    );
    let mut server = Server::start(&rest);
    server.install("p", &endless_for_groups());
    let _members = ["bob", "cat"].map(|name| server.client(name, &[]));
    let mut ann = Raw::udp("127.0.0.1", server.address("udp"));
    let invite = ann.invite("ann", "sip:fire@poc.example");
    timed_call(&mut ann, &invite);
    assert_eq!(server.metric("decisions_waiting"), 0.0);

    eventually("the shadow to be skipped", || (server.metric("plugin_skipped_total") == 1.0).then_some(()));
    assert_eq!(server.get("plugins")[0]["skipped"], 1);
    assert!(server.process.stop().contains("shadow plugin p has fallen behind on answer-mode"));
    let log = fs::read_to_string(server.path("log.jsonl")).unwrap();
    assert_eq!(
        [log.matches(r#""hook":"answer-mode""#).count(), log.matches(r#""shadow":true"#).count()],
        [2, 1]
    );
}
