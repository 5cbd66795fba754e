//! Plugins in each language, built by its real toolchain.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::json;
use talkburst_policy::Hook;
use talkburst_system_tests::*;

use crate::any_store::released;

/// Rust projects share one target folder, and so take turns.
fn sharing_target(command: &mut Command) -> String {
    static TURN: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
    Process::run(command.env("CARGO_TARGET_DIR", build_folder().join("../tools/rust")))
}

fn command(dir: &Path, arguments: &[&str]) -> Command {
    let mut command = talkburst();
    command.current_dir(dir).arg("plugin").args(arguments);
    command
}

fn plugin(dir: &Path, arguments: &[&str]) -> String {
    if arguments[0] == "build" && dir.join(arguments[1]).join("src/lib.rs").exists() {
        sharing_target(&mut command(dir, arguments))
    } else {
        Process::run(&mut command(dir, arguments))
    }
}

fn edit(file: &Path, change: impl FnOnce(String) -> String) {
    let text = fs::read_to_string(file).unwrap();
    let changed = change(text.clone());
    assert_ne!(text, changed);
    fs::write(file, changed).unwrap();
}

/// Makes the project `p` with every hook, has `change` edit its source, and builds it. Its cases pass, and in a server
/// its policy refuses a caller with `trial = "yes"`.
fn every_hook(language: &str, source: &str, change: impl FnOnce(String) -> String) -> (PathBuf, Server) {
    let (dir, hooks) = (workshop(language), Hook::ALL.iter().map(|hook| hook.name()).collect::<Vec<_>>());
    plugin(&dir, &["new", "p", "--lang", language, "--hook", &hooks[1..].join(","), "--hook", hooks[0]]);
    edit(&dir.join("p").join(source), change);
    plugin(&dir, &["build", "p"]);
    assert!(plugin(&dir, &["test", "p"]).contains(&format!("{} passed, 0 failed", 2 * hooks.len())));
    let mut server = Server::start(&format!(
        "[plugin.p]\nsettings.try = \"\"{}",
        CREW.replace("wps = 1", "attributes = { trial = \"yes\" }")
    ));
    server.install("p", &fs::read(dir.join("p/p.wasm")).unwrap());
    assert!(server.start_client("ann", &[]).fails().contains("due to the trial"));
    call(&server);
    (dir, server)
}

/// A plugin that had to be compiled whole would be in the cache under its own digest.
fn assert_interpreter_is_cached_apart(server: &Server) {
    let digest = server.get("plugins")[0]["sha256"].as_str().unwrap().to_owned();
    let cached: Vec<_> =
        fs::read_dir(build_folder().join("test-cache/talkburst")).unwrap().flatten().collect();
    assert!(
        !cached.is_empty()
            && cached.iter().all(|file| !file.file_name().to_string_lossy().starts_with(&digest))
    );
}

fn call(server: &Server) {
    let mut bob = server.client("bob", &["--script", "answer; wait end"]);
    server.client("cat", &["--script", "invite bob; wait 0.2"]).succeeds();
    assert!(bob.succeeds().contains("answered automatically"));
}

/// The report on a case of `answer-mode` for each value of the setting `try`, at 23:30 UTC. Some must fail.
fn attempts(dir: &Path, names: &[&str]) -> String {
    let case = |name| format!("[[case]]\nname = '{name}'\nsettings.try = '{name}'\nexpect = 'none'\n");
    fs::write(
        dir.join("tries.toml"),
        format!("hook = 'answer-mode'\ntime = 23:30:00\n{}", names.iter().map(case).collect::<String>()),
    )
    .unwrap();
    Process::start(&mut command(dir, &["test", "p", "tries.toml"])).fails()
}

#[track_caller]
fn assert_has(report: &str, expected: &[&str]) {
    expected.iter().for_each(|part| assert!(report.contains(part), "no {part:?} in\n{report}"));
}

/// Puts `code` on the line after `marker`.
fn after(source: &str, marker: &str, code: &str) -> String {
    let end = source.find(marker).map(|start| start + source[start..].find('\n').unwrap()).unwrap();
    format!("{}\n{code}{}", &source[..end], &source[end..])
}

#[test]
fn rust() {
    let code = r#"assert!(host::setting("try").as_deref() != Some("panic"), "no luck");"#;
    let (dir, _) = every_hook("rust", "src/lib.rs", |source| after(&source, "fn decide_answer_mode", code));
    assert_has(&attempts(&dir, &["panic"]), &["it trapped: panicked at src/lib.rs", "no luck"]);
}

#[test]
fn python() {
    let code = r#"        {
            "key": lambda: {}["station"],
            "date": lambda: print(datetime.datetime.strptime("2026-03-01", "%Y-%m-%d").weekday(), len(os.urandom(9000))),
            "zone": lambda: zoneinfo.ZoneInfo("Europe/Berlin"),
            "late": lambda: __import__("fractions"),
            "file": lambda: open("/etc/hostname"),
            "socket": lambda: socket.socket(),
            "sleep": lambda: time.sleep(60),
        }.get(host.setting("try"), int)()"#;
    let source = |source: String| {
        format!(
            "import datetime, os, socket, time, zoneinfo\n{}",
            after(&source, "question: answer_mode.Question", code)
        )
    };
    let (dir, mut server) = every_hook("python", "app.py", source);
    assert_interpreter_is_cached_apart(&server);
    assert_has(
        &attempts(&dir, &["date", "zone", "late", "file", "socket", "sleep"]),
        &[
            "| 6 9000",
            "local-time function",
            "import it at the top",
            "FileNotFoundError",
            "wasi:sockets/",
            "wasi:clocks/",
        ],
    );
    server.edit(|text| text.replace("try = \"\"", "try = \"key\""));
    call(&server);
    assert_has(
        server.get("plugins")[0]["last_error"].as_str().unwrap(),
        &["KeyError: 'station' (app.py, line"],
    );
}

#[test]
fn javascript() {
    let code = r#"const attempt = setting("try");
        if (attempt === "clock") console.log(new Date().toISOString(), Math.random() !== Math.random(), localTime("Asia/Tokyo").hour);
        if (attempt === "throw") throw new RangeError("no luck");"#;
    let source = |source: String| {
        source.replace("{ attribute,", "{ attribute, localTime, setting,").replacen(
            "answerMode = {\n  decide(question) {",
            &format!("answerMode = {{ decide(question) {{ {code}"),
            1,
        )
    };
    let (dir, server) = every_hook("js", "plugin.js", source);
    assert_interpreter_is_cached_apart(&server);
    assert_has(
        &attempts(&dir, &["clock", "throw"]),
        &["| 2026-01-05T23:30:00.000Z true 8", "it trapped: ", "no luck"],
    );
}

#[test]
fn go() {
    let code = r#"switch host.Setting("try").SomeOr("") {
        case "clock": fmt.Println(time.Now().UTC().Hour(), host.LocalTime("Asia/Tokyo").Hour)
        case "litter": time.AfterFunc(time.Second, func() {}); for range 20 { fmt.Sprint(len(make([]byte, 200_000+len(host.Setting("try").Some())))) }
        case "panic": var stations map[string]int; stations["north"]++
        }"#;
    let source = |source: String| {
        after(&source, "func AnswerMode", code).replace("import (", "import (\n\"fmt\"\n\"time\"")
    };
    let (dir, _) = every_hook("go", "policy.go", source);
    assert_has(
        &attempts(&dir, &["clock", "panic"]),
        &["| 23 8", "it trapped: panic: assignment to entry in nil map"],
    );
    // With this much garbage, it takes many instances.
    fs::write(
        dir.join("one.toml"),
        "[[case]]\nhook = 'answer-mode'\nsettings.try = 'litter'\nexpect = 'none'",
    )
    .unwrap();
    plugin(&dir, &["bench", "p", "one.toml"]);
}

#[test]
fn c() {
    let code = r#"extern void report(void); if (setting_is("try", "print")) report();"#;
    let (dir, _) = every_hook("c", "plugin.c", |source| {
        let dir = build_folder().join("../tools/projects/c/p/lib");
        fs::create_dir(&dir).unwrap();
        fs::write(dir.join("last.h"), "#define LAST \"three\"\n").unwrap();
        let report = r#"void report(void) { printf("one\n"); printf("two %d\n", 2); printf(LAST); __builtin_trap(); }"#;
        fs::write(dir.join("report.c"), format!("#include <stdio.h>\n#include \"last.h\"\n{report}"))
            .unwrap();
        after(&source, "bool decide_answer_mode", code)
    });
    assert_has(&attempts(&dir, &["print"]), &["| one", "| two 2", "| three"]);
    edit(&dir.join("p/lib/last.h"), |header| header.replace("three", "four"));
    assert_has(&attempts(&dir, &["print"]), &["older than its source lib/last.h"]);
}

#[test]
fn the_tools_refuse_a_verdict_that_the_server_would() {
    let dir = workshop("bounds");
    plugin(&dir, &["new", "p", "--lang", "c", "--hook", "crisis-entity"]);
    edit(&dir.join("p/plugin.c"), |source| {
        source
            .replace("&question->default_entity.val", "&question->invitation.target")
            .replace("if (!question->default_entity.is_some) return false;", "")
    });
    plugin(&dir, &["build", "p"]);
    let question = json!({ "invitation": { "caller": { "address": "sip:ann@poc.example" }, "target": "sip:gone@poc.example" } });
    let entry = json!({ "version": 1, "now": 1, "call": "", "group": null, "hook": "crisis-entity", "question": question, "verdict": { "refuse": "no" },
        "reason": "", "plugin": "stock", "sha256": "", "host": [], "fuel": 0, "nanoseconds": 0 });
    fs::write(dir.join("log"), entry.to_string()).unwrap();
    let case = "[[case]]\nattributes.'sip:ann@poc.example'.trial = 'yes'\nquestion.invitation.target = 'sip:gone@poc.example'\nexpect.invite = ['sip:gone@poc.example']";
    fs::write(dir.join("p/cases.toml"), case).unwrap();
    fs::write(dir.join("t.toml"), Server::config(&CREW.replace("wps = 1", "attributes.trial = 'yes'")))
        .unwrap();
    plugin(&dir, &["test", "p"]);
    assert_has(
        &Process::start(&mut command(&dir, &["test", "p", "--config", "t.toml"])).fails(),
        &["an address that is not served"],
    );
    assert_has(
        &plugin(&dir, &["replay", "log", "p", "--config", "t.toml"]),
        &["It failed 1 times", "an address that is not served"],
    );
    edit(&dir.join("t.toml"), |config| config + "[plugin.P]\nmode = 'shadow'");
    assert_has(
        &Process::start(&mut command(&dir, &["check", "p", "--config", "t.toml"])).fails(),
        &["would hold p back"],
    );
}

/// Builds an example in `dir`, and checks its cases.
fn example(dir: &Path, name: &str) -> Vec<u8> {
    Process::run(Command::new("cp").arg("-r").arg(repository().join("examples/plugins").join(name)).arg(dir));
    plugin(dir, &["build", name]);
    plugin(dir, &["test", name]);
    fs::read(dir.join(name).join(format!("{name}.wasm"))).unwrap()
}

#[test]
fn every_hook_has_an_example_that_builds_and_passes_its_cases() {
    let (dir, mut hooks) = (workshop("examples"), Vec::new());
    for entry in fs::read_dir(repository().join("examples/plugins"))
        .unwrap()
        .map(Result::unwrap)
        .filter(|entry| entry.path().is_dir())
    {
        example(&dir, entry.file_name().to_str().unwrap());
        let manifest = fs::read_to_string(entry.path().join("plugin.toml")).unwrap();
        hooks.push(manifest.rsplit('"').nth(1).unwrap().parse::<Hook>().unwrap());
    }
    hooks.sort();
    hooks.dedup();
    assert_eq!(hooks, Hook::ALL);
}

#[test]
fn a_block_list_of_a_million_numbers_stands_in_one_chain_with_a_plugin_for_1_0_0() {
    let (dir, mut server) =
        (workshop("million"), Server::start(&format!("[decision_log]\npath = 'log'\n{CREW}")));
    let list: String = (0..1_000_000_u64)
        .map(|number| format!("+4915{:09},reported\n", number * 7919 % 1_000_000))
        .collect();
    assert_eq!(server.api("PUT", "tables/blocked", list).1["rows"], 1_000_000);
    assert_eq!(server.api("PUT", "tables/blocked-ranges", "").0, 200);
    server.install("new", &example(&dir, "block-list"));
    server.install("old", &fs::read(released("all-ring-0.1.0.wasm")).unwrap());
    let mut gateway = Raw::udp("127.0.0.1", server.address("udp"));
    for (number, is_barred) in [("+4915000999999", true), ("+4915001000000", false)] {
        let refusal = gateway.ask(&gateway.invite(number, "sip:nobody@poc.example"));
        assert_eq!(refusal.status, if is_barred { 403 } else { 404 });
    }
    let mut bob = server.client("bob", &["--script", "answer; wait end"]);
    server.client("ann", &["--script", "invite bob; wait 0.2"]).succeeds();
    assert!(bob.succeeds().contains("ringing"));
    assert_eq!(server.api("PUT", "tables/blocked/rows/ann", "left").0, 200);
    assert!(server.start_client("ann", &[]).fails().contains("the caller being barred"));

    server.process.stop();
    let log = server.path("log");
    assert_has(
        &plugin(&dir, &["replay", log.to_str().unwrap(), "block-list", "--fail-on-change"]),
        &["6 of", "in the place of its logged version"],
    );
}

#[test]
fn a_javascript_project_for_1_0_0_still_builds_and_a_stock_toolchains_component_loads() {
    let dir = workshop("stock");
    plugin(&dir, &["new", "p", "--lang", "js", "--hook", "answer-mode"]);
    edit(&dir.join("p/plugin.js"), |source| source.replace("@1.1.0", "@1.0.0"));
    plugin(&dir, &["build", "p"]);
    // With every feature on, it imports WASI's HTTP too.
    let jco = build_folder().join("../tools/node_modules/.bin/jco");
    let arguments =
        ["componentize", "plugin.js", "--wit", "build/wit", "--world-name", "plugin", "--out", "stock.wasm"];
    Process::run(Command::new(jco).current_dir(dir.join("p")).args(arguments));
    assert_has(&plugin(&dir, &["test", "p/stock.wasm"]), &["2 passed, 0 failed"]);
}

#[test]
fn the_tutorial_s_commands_work() {
    let tutorial = fs::read_to_string(repository().join("docs/tutorial.md")).unwrap();
    let blocks: Vec<_> =
        tutorial.split("```sh\n").skip(1).map(|block| block.split("```").next().unwrap()).collect();
    // Whatever the commands leave running stops with them.
    let script = format!(
        "set -e\ntrap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n{}",
        blocks.concat().replace("5060", &free_port().to_string())
    );
    let path = format!(
        "{}:{}",
        Path::new(talkburst().get_program()).parent().unwrap().display(),
        std::env::var("PATH").unwrap()
    );
    let output = sharing_target(
        Command::new("bash").args(["-c", &script]).env("PATH", path).current_dir(workshop("tutorial")),
    );
    let shown =
        tutorial.split("```text\n").skip(1).flat_map(|block| block.split("```").next().unwrap().lines());
    for line in shown.flat_map(|line| line.split('…')) {
        assert!(output.contains(line.trim()), "the tutorial shows {line:?}, which is not in\n{output}");
    }
}
