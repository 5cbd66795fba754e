use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;

use tempfile::TempDir;

use crate::{Process, eventually, free_port, is_bound, repository};

/// A SIPp at one address, which runs the scenarios in tests/sipp one after another.
pub struct Sipp {
    pub host: Ipv4Addr,
    pub port: u16,
    pub server: SocketAddr,
    pub tcp: bool,
    dir: TempDir,
}

impl Sipp {
    pub fn new(server: SocketAddr, tcp: bool) -> Self {
        Self { host: Ipv4Addr::LOCALHOST, port: free_port(), server, tcp, dir: tempfile::tempdir().unwrap() }
    }

    /// At another loopback address.
    pub fn at(self, host: Ipv4Addr) -> Self {
        Self { host, ..self }
    }

    /// The port on the floor line of its SDP. SIPp does not bind it.
    pub fn floor_port(&self) -> u16 {
        self.port + 8
    }

    /// A command with no limit on calls, and no trace. `user` is the scenario's `[service]`.
    pub fn command(&self, scenario: &str, user: &str, keys: &[(&str, &str)]) -> Command {
        let mut command = Command::new("sipp");
        command
            .current_dir(&self.dir)
            .arg(self.server.to_string())
            .arg("-sf")
            .arg(repository().join(format!("tests/sipp/{scenario}.xml")));
        let host = self.host.to_string();
        command.args(["-i", &host, "-mi", &host, "-ci", &host, "-bind_local", "-nostdin", "-s", user]);
        command.args(["-t", if self.tcp { "t1" } else { "u1" }, "-trace_err", "-error_file", "errors"]);
        for (flag, port) in [("-p", self.port), ("-mp", self.port + 2), ("-cp", self.port + 9)] {
            command.args([flag, &port.to_string()]);
        }
        for (key, value) in
            keys.iter().copied().chain([("floor_port", self.floor_port().to_string().as_str())])
        {
            command.args(["-key", key, value]);
        }
        command
    }

    /// Starts one call of a scenario, and waits until SIPp listens.
    pub fn start(&self, scenario: &str, user: &str, keys: &[(&str, &str)]) -> Process {
        self.start_with(scenario, user, keys, &[])
    }

    pub fn start_with(&self, scenario: &str, user: &str, keys: &[(&str, &str)], flags: &[&str]) -> Process {
        let once =
            ["-m", "1", "-timeout", "60s", "-timeout_error", "-trace_msg", "-message_file", "messages"];
        self.launch(self.command(scenario, user, keys).args(once).args(flags))
    }

    pub fn launch(&self, command: &mut Command) -> Process {
        let mut process = Process::start(command);
        let address = std::net::SocketAddrV4::new(self.host, self.port);
        eventually("SIPp to listen", || (!process.is_running() || is_bound(address, self.tcp)).then_some(()));
        process
    }

    /// What the running scenario has sent or received so far.
    pub fn messages(&self) -> String {
        fs::read_to_string(self.dir.path().join("messages")).unwrap_or_default()
    }

    /// Waits for a scenario to succeed, and returns every message that it sent or received.
    #[track_caller]
    pub fn finish(&self, mut process: Process) -> String {
        let read = |name| fs::read_to_string(self.dir.path().join(name)).unwrap_or_default();
        assert!(
            process.wait().success(),
            "SIPp failed:\n{:.3000}\n{:.6000}",
            read("errors"),
            read("messages")
        );
        read("messages")
    }

    #[track_caller]
    pub fn run(&self, scenario: &str, user: &str, keys: &[(&str, &str)]) -> String {
        self.finish(self.start(scenario, user, keys))
    }

    /// Registers, and publishes `automatic` or `manual`.
    #[track_caller]
    pub fn online(self, user: &str, mode: &str) -> Self {
        self.run("online", user, &[("mode", mode)]);
        self
    }
}
