//! Plugins in each language, built by its real toolchain.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use talkburst_policy::Hook;
use talkburst_system_tests::*;

/// An empty folder under target/tools, where tests/run has put the JavaScript toolchain.
fn workshop(name: &str) -> PathBuf {
    let dir = build_folder().join("../tools/projects").join(name);
    let _ = fs::remove_dir_all(&dir);
    fs::create_dir_all(&dir).unwrap();
    dir
}

/// Rust projects share one target folder, and so take turns.
fn sharing_target(command: &mut Command) -> String {
    static TURN: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
    Process::run(command.env("CARGO_TARGET_DIR", build_folder().join("../tools/rust")))
}

fn plugin(dir: &Path, arguments: &[&str]) -> String {
    let mut command = talkburst();
    command.current_dir(dir).arg("plugin").args(arguments);
    if arguments[0] == "build" && dir.join(arguments[1]).join("src/lib.rs").exists() {
        sharing_target(&mut command)
    } else {
        Process::run(&mut command)
    }
}

fn new_build_test(dir: &Path, language: &str, hook: &str) {
    plugin(dir, &["new", hook, "--lang", language, "--hook", hook]);
    plugin(dir, &["build", hook]);
    assert!(plugin(dir, &["test", hook]).contains("2 passed, 0 failed"));
}

/// The new project's policy makes calls from a caller with `trial = "yes"` ring.
fn from_new_project_to_live_call(language: &str) {
    let dir = workshop(language);
    new_build_test(&dir, language, "answer-mode");
    let mut server = Server::start(&CREW.replace("wps = 1", "wps = 1\nattributes = { trial = \"yes\" }"));
    server.install("trial", &fs::read(dir.join("answer-mode/answer-mode.wasm")).unwrap());
    for (caller, how) in [("ann", "ringing"), ("cat", "answered automatically")] {
        let mut bob = server.client("bob", &["--script", "answer; wait end"]);
        server.client(caller, &["--script", "invite bob; wait 0.2"]).succeeds();
        assert!(bob.succeeds().contains(how));
    }
}

#[test]
fn rust() {
    from_new_project_to_live_call("rust");
}

#[test]
fn python() {
    from_new_project_to_live_call("python");
}

#[test]
fn javascript() {
    from_new_project_to_live_call("js");
}

#[test]
fn c() {
    from_new_project_to_live_call("c");
}

/// Python and JavaScript take most of a minute each, so their templates are type-checked by `.ci/lint` instead.
#[test]
fn the_template_of_every_hook_passes_its_cases_in_rust_and_c() {
    for language in ["rust", "c"] {
        let dir = workshop(&format!("every-hook-{language}"));
        Hook::ALL.iter().for_each(|hook| new_build_test(&dir, language, hook.name()));
    }
}

#[test]
fn every_hook_has_an_example_that_builds_and_passes_its_cases() {
    let (dir, mut hooks) = (workshop("examples"), Vec::new());
    for example in fs::read_dir(repository().join("examples/plugins"))
        .unwrap()
        .map(Result::unwrap)
        .filter(|entry| entry.path().is_dir())
    {
        Process::run(Command::new("cp").arg("-r").arg(example.path()).arg(&dir));
        let name = example.file_name().into_string().unwrap();
        plugin(&dir, &["build", &name]);
        plugin(&dir, &["test", &name]);
        hooks.push(
            fs::read_to_string(example.path().join("plugin.toml"))
                .unwrap()
                .rsplit('"')
                .nth(1)
                .unwrap()
                .parse::<Hook>()
                .unwrap(),
        );
    }
    hooks.sort();
    assert_eq!(hooks, Hook::ALL);
}

#[test]
fn python_finds_no_files_sockets_or_sleep_and_the_call_completes() {
    let dir = workshop("prying");
    plugin(&dir, &["new", "prying", "--lang", "python", "--hook", "answer-mode"]);
    let source = fs::read_to_string(dir.join("prying/app.py")).unwrap();
    let attempts = "        {'file': lambda: open('/etc/hostname'), 'socket': lambda: socket.socket(), 'sleep': lambda: time.sleep(60)}[host.setting('try')]()\n";
    fs::write(
        dir.join("prying/app.py"),
        format!(
            "import socket, time\n{}",
            source.replace("        if host", &format!("{attempts}        if host"))
        ),
    )
    .unwrap();
    plugin(&dir, &["build", "prying"]);

    let mut server = Server::start(&format!("[plugin.prying]\nsettings.try = \"\"{CREW}"));
    server.install("prying", &fs::read(dir.join("prying/prying.wasm")).unwrap());
    let mut previous = "";
    for (round, (attempt, cause)) in
        (1..).zip([("file", "FileNotFoundError"), ("socket", "wasi:sockets/"), ("sleep", "wasi:clocks/")])
    {
        server.edit(|text| text.replace(&format!("try = \"{previous}\""), &format!("try = \"{attempt}\"")));
        let mut bob = server.client("bob", &["--script", "answer; wait end"]);
        server.client("ann", &["--script", "invite bob; wait 0.2"]).succeeds();
        bob.succeeds();
        let line = server.process.prints_times("plugin prying failed on answer-mode", round);
        assert!(line.contains(cause), "{line}");
        previous = attempt;
    }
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
