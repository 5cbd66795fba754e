use std::fs::{self, File};
use std::process::{Child, Command, ExitStatus, Stdio};

use tempfile::NamedTempFile;

use crate::eventually;

/// A running program, with everything that it has printed.
pub struct Process {
    child: Child,
    name: String,
    output: NamedTempFile,
}

impl Process {
    /// A missing program fails the test.
    #[track_caller]
    pub fn start(command: &mut Command) -> Self {
        let (name, output) = (
            format!("{:?} {:?}", command.get_program(), command.get_args().collect::<Vec<_>>()),
            NamedTempFile::new().unwrap(),
        );
        let file = || File::options().append(true).open(output.path()).unwrap();
        let child = command.stdin(Stdio::null()).stdout(file()).stderr(file()).spawn();
        Self {
            child: child.unwrap_or_else(|error| {
                panic!("{name} cannot be started ({error}); tests/run installs what is needed")
            }),
            name,
            output,
        }
    }

    /// Runs to the end, which must be a success, and returns the output.
    #[track_caller]
    pub fn run(command: &mut Command) -> String {
        Self::start(command).succeeds()
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path()).unwrap()).into_owned()
    }

    /// Waits until `count` lines hold the text, and returns the last of those.
    #[track_caller]
    pub fn prints_times(&mut self, text: &str, count: usize) -> String {
        eventually(text, || {
            let ended = self.child.try_wait().unwrap();
            let output = self.output();
            let line = output
                .split_inclusive('\n')
                .filter(|line| line.contains(text) && line.ends_with('\n'))
                .nth(count - 1);
            assert!(line.is_some() || ended.is_none(), "{} ended without printing {text:?}", self.name);
            line.map(|line| line.trim_end().to_owned())
        })
    }

    #[track_caller]
    pub fn prints(&mut self, text: &str) -> String {
        self.prints_times(text, 1)
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        eventually(&self.name, || self.child.try_wait().unwrap())
    }

    #[track_caller]
    pub fn succeeds(&mut self) -> String {
        assert!(self.wait().success(), "{} failed", self.name);
        self.output()
    }

    #[track_caller]
    pub fn fails(&mut self) -> String {
        assert!(!self.wait().success(), "{} succeeded", self.name);
        self.output()
    }

    pub fn signal(&mut self, name: &str) {
        if self.is_running() {
            Command::new("kill").args(["-s", name, &self.id().to_string()]).status().unwrap();
        }
    }

    /// Asks it to stop, and waits until it has.
    pub fn stop(&mut self) -> String {
        self.signal("TERM");
        self.succeeds()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Gently first, so that a peer takes its own children with it.
        self.signal("TERM");
        for _ in (0..300).take_while(|_| self.is_running()) {
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        let _ = (self.child.kill(), self.child.wait());
        if std::thread::panicking() {
            let output = self.output();
            eprintln!(
                "--- {}\n{}",
                self.name,
                &output[output.ceil_char_boundary(output.len().saturating_sub(1500))..]
            );
        }
    }
}
