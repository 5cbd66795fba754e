//! A real browser, with the radio's page in it. tests/browser/driver.mjs has the commands.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use serde_json::{Value, json};

use crate::{build_folder, repository};

pub struct Browser {
    driver: Child,
    replies: BufReader<ChildStdout>,
}

impl Browser {
    /// Its microphone repeats this file. With none, the user refuses the microphone.
    pub fn chromium(microphone: Option<&Path>) -> Self {
        Self::start("chromium", microphone.unwrap_or(Path::new("")))
    }

    /// Its microphone gives a tone of 1 kHz.
    pub fn firefox() -> Self {
        Self::start("firefox", Path::new(""))
    }

    fn start(kind: &str, microphone: &Path) -> Self {
        let target = build_folder().with_file_name("");
        std::fs::create_dir_all(target.join("radio")).unwrap();
        let mut command = Command::new("node");
        command.arg(repository().join("tests/browser/driver.mjs")).arg(target).arg(kind).arg(microphone);
        let mut driver = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        Self { replies: BufReader::new(driver.stdout.take().unwrap()), driver }
    }

    /// It fails too if the page has thrown an error, broken its content security policy, or loaded from elsewhere.
    #[track_caller]
    pub fn run(&mut self, command: &[&str]) -> Value {
        writeln!(self.driver.stdin.as_mut().unwrap(), "{}", json!(command)).unwrap();
        let mut line = String::new();
        self.replies.read_line(&mut line).unwrap();
        let mut reply: Value = serde_json::from_str(&line).expect("the browser has gone");
        assert!(reply["error"].is_null(), "{command:?}: {}", reply["error"].as_str().unwrap());
        reply["value"].take()
    }

    /// Opens a link, and waits until the radio can talk.
    #[track_caller]
    pub fn open(&mut self, link: &str) {
        self.run(&["open", link]);
        self.shows("#link", "Online");
    }

    #[track_caller]
    pub fn shows(&mut self, selector: &str, words: &str) {
        self.run(&["shows", selector, words]);
    }

    #[track_caller]
    pub fn lacks(&mut self, selector: &str, words: &str) {
        self.run(&["lacks", selector, words]);
    }

    #[track_caller]
    pub fn click(&mut self, button: &str) {
        self.run(&["click", button]);
    }

    /// Holds Talk with the mouse until the page says this.
    #[track_caller]
    pub fn press(&mut self, outcome: &str) {
        self.run(&["hold", "Talk"]);
        self.shows("#turn", outcome);
    }

    #[track_caller]
    pub fn let_go(&mut self) {
        self.run(&["letGo"]);
    }

    /// What it has played since the command `record`, at 8 kHz.
    pub fn recording(&mut self) -> Vec<i16> {
        self.run(&["recording"])
            .as_array()
            .unwrap()
            .iter()
            .map(|sample| sample.as_i64().unwrap() as i16)
            .collect()
    }

    /// WebRTC's own reports of this type.
    pub fn statistics(&mut self, kind: &str) -> Vec<Value> {
        self.run(&["statistics"])
            .as_array()
            .unwrap()
            .iter()
            .filter(|report| report["type"] == kind)
            .cloned()
            .collect()
    }

    pub fn count(&mut self, kind: &str, field: &str) -> i64 {
        self.statistics(kind).iter().filter_map(|report| report[field].as_i64()).sum()
    }

    /// Saves it at both widths in `target/radio`, and checks that it fits them.
    #[track_caller]
    pub fn photograph(&mut self, name: &str) {
        assert_eq!(self.run(&["photograph", name]), json!([]), "{name} does not fit");
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        drop(self.driver.stdin.take());
        let _ = self.driver.wait();
    }
}
