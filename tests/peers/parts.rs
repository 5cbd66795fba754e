//! The parts of the cluster in examples/cluster, each as a process of its own.

use std::net::{SocketAddr, SocketAddrV4};
use std::process::Command;

use talkburst_system_tests::*;
use tempfile::TempDir;

pub const KAMAILIO_READY: &str = "Listening on";

pub struct Parts {
    pub port: u16,
    pub state: TempDir,
    pub has_sentinels: bool,
}

impl Parts {
    pub fn new() -> Self {
        let parts = Self { port: free_port(), state: tempfile::tempdir().unwrap(), has_sentinels: false };
        write_speech(&parts.state.path().join("0.wav"), 0, 8000, 1);
        parts
    }

    pub fn start(&self, part: &[&str], ready: &str) -> Process {
        let mut command = Command::new(repository().join("examples/cluster/run"));
        command.args(part).env("PORT", self.port.to_string()).env("STATE", self.state.path());
        command.envs(self.has_sentinels.then_some(("SENTINEL", "1")));
        let mut process = Process::start(command.env("TALKBURST", talkburst().get_program()));
        process.prints(ready);
        if ready == KAMAILIO_READY {
            eventually("Kamailio", || {
                is_bound(SocketAddrV4::new([127, 0, 0, 2].into(), self.port), false).then_some(())
            });
        }
        process
    }

    pub fn redis(&self) -> Process {
        self.start(&["redis"], "eady to accept")
    }

    pub fn ask_redis(&self, words: &[&str]) -> String {
        Process::run(
            Command::new("redis-cli")
                .args(["-h", "127.0.0.3", "-p", &self.port.to_string(), "-a", "change-me"])
                .args(words),
        )
    }

    pub fn node(&self, index: usize) -> Server {
        Server::running(
            self.start(&["node", &(index + 1).to_string()], "talkburst ready"),
            tempfile::tempdir().unwrap(),
        )
    }

    pub fn edge(&self) -> SocketAddr {
        ([127, 0, 0, 2], self.port).into()
    }

    pub fn client(&self, name: &str, server: SocketAddr, script: &str) -> Process {
        let mut command = talkburst();
        command.current_dir(&self.state).args([
            "client",
            "-u",
            &format!("sip:{name}@poc.example"),
            "-p",
            "change-me",
        ]);
        command.args(["-s", &server.to_string(), "--record", &format!("{name}.wav"), "--script", script]);
        let mut client = Process::start(&mut command);
        client.prints("registered");
        client
    }

    pub fn heard(&self, name: &str) -> bool {
        likeness(&self.state.path().join(format!("{name}.wav")), 0) > 0.9
    }
}
