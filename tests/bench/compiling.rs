//! How long an operator waits for a plugin that carries an interpreter.

use std::fs;
use std::path::PathBuf;

use talkburst_system_tests::load::{Callees, USERS, invitation, timed_call};
use talkburst_system_tests::*;
use wasmtime::component::Component;
use wasmtime::{Config, Engine};

use crate::measure::{microseconds, versus};
use crate::swaps::server_with_own_cache;

/// A project from `plugin new`, with a cache of its own.
pub struct Project(PathBuf);

impl Project {
    pub fn new(language: &str, hooks: &str) -> Self {
        let project = Self(workshop(&format!("benchmark-{language}-{hooks}")));
        project.run(&["new", "p", "--lang", language, "--hook", hooks]);
        project
    }

    fn run(&self, arguments: &[&str]) -> String {
        let mut command = talkburst();
        command.env("XDG_CACHE_HOME", self.0.join("cache")).current_dir(&self.0);
        Process::run(command.arg("plugin").args(arguments))
    }

    pub fn build(&self) -> Vec<u8> {
        self.run(&["build", "p"]);
        fs::read(self.0.join("p/p.wasm")).unwrap()
    }

    fn edit_one_line(&self, file: &str) {
        let path = self.0.join("p").join(file);
        let source = fs::read_to_string(&path).unwrap();
        assert!(source.contains("explain("));
        fs::write(path, source.replacen("explain(", "explain(\"edited: \" + ", 1)).unwrap();
    }

    fn seconds_to_test(&self) -> f64 {
        microseconds(|| assert!(self.run(&["test", "p"]).contains("2 passed, 0 failed"))) / 1e6
    }
}

/// With fuel and epochs, as any host needs that limits its plugins.
fn seconds_for_stock_wasmtime(wasm: &[u8]) -> f64 {
    let engine = Engine::new(Config::new().consume_fuel(true).epoch_interruption(true)).unwrap();
    microseconds(|| drop(Component::new(&engine, wasm).unwrap())) / 1e6
}

fn seconds_to_first_decision(server: &mut Server, name: &str, wasm: &[u8]) -> f64 {
    let _callees = Callees::online(server.address("udp"), USERS);
    let mut peer = Raw::udp("127.0.0.1", server.address("udp"));
    let (invite, decisions) = (invitation(&peer, "u0"), format!("plugin_decisions_total{{plugin=\"{name}\""));
    let before = server.metric(&decisions);
    let time = microseconds(|| {
        server.install(name, wasm);
        timed_call(&mut peer, &invite);
    });
    assert!(server.metric(&decisions) > before && server.metric("plugin_failures") == 0.0);
    time / 1e6
}

pub fn run() {
    for (title, language, source) in [("Python", "python", "app.py"), ("JavaScript", "js", "plugin.js")] {
        let project = Project::new(language, "answer-mode");
        let (first, other) = (project.build(), Project::new(language, "admission,answer-mode").build());
        project.seconds_to_test();
        project.edit_one_line(source);
        let edited = project.build();
        assert!(first != edited);

        let stock = ("stock wasmtime on all cores", seconds_for_stock_wasmtime(&first));
        let row =
            |work: &str, seconds, at_most| versus(&format!("{title}: {work}"), "s", seconds, stock, at_most);
        let mut server = server_with_own_cache();
        row(
            "the first plugin on a machine, to its first decision",
            seconds_to_first_decision(&mut server, "p", &first),
            0.5,
        );
        row("after a one-line edit", seconds_to_first_decision(&mut server, "p", &edited), 0.25);
        row("`plugin test` after that edit", project.seconds_to_test(), 0.25);

        server.process.stop();
        fs::remove_file(server.path("plugins/p.wasm")).unwrap();
        row(
            "a new plugin, on a machine that has had another",
            seconds_to_first_decision(&mut server.restart(), "q", &other),
            0.5,
        );
    }
}
