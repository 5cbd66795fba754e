//! Kamailio and rtpengine, on loopback.

use std::net::{SocketAddr, UdpSocket};
use std::process::Command;
use std::time::Duration;

use talkburst_system_tests::*;
use tempfile::TempDir;

pub struct Rtpengine {
    pub process: Process,
    port: u16,
}

impl Rtpengine {
    pub fn start() -> Self {
        let (port, mut command) = (free_port(), Command::new("rtpengine"));
        command.args(["--config-file=none", "--foreground", "--log-stderr", "--log-level=3", "--table=-1"]);
        command.args([
            "--interface=127.0.0.1",
            "--port-min=30000",
            "--port-max=32700",
            "--num-threads=1",
            "--delete-delay=0",
        ]);
        let engine =
            Self { process: Process::start(command.arg(format!("--listen-ng=127.0.0.1:{port}"))), port };
        eventually("rtpengine", || engine.order(&[("command", "ping")]));
        engine
    }

    /// Sends a dictionary in its control protocol, and returns the answer.
    pub fn order(&self, fields: &[(&str, &str)]) -> Option<String> {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
        let body: String = fields
            .iter()
            .flat_map(|(key, value)| [key, value])
            .map(|text| format!("{}:{text}", text.len()))
            .collect();
        let cookie = socket.local_addr().unwrap().port();
        socket.send_to(format!("{cookie} d{body}e").as_bytes(), ("127.0.0.1", self.port)).unwrap();
        let mut buffer = [0; 4096];
        socket.recv(&mut buffer).ok().map(|length| String::from_utf8_lossy(&buffer[..length]).into_owned())
    }
}

pub struct Kamailio {
    pub process: Process,
    pub address: SocketAddr,
    _dir: TempDir,
}

impl Kamailio {
    pub fn start(rtpengine: Option<&Rtpengine>) -> Self {
        let (port, dir, bench) =
            (free_port(), tempfile::tempdir().unwrap(), repository().join("tests/bench"));
        let mut command = Command::new("/usr/sbin/kamailio");
        command.args([
            "-DD",
            "-E",
            "-x",
            "tlsf",
            "-X",
            "tlsf",
            "-m",
            "512",
            "-l",
            &format!("udp:127.0.0.1:{port}"),
        ]);
        command.current_dir(&bench).arg("-w").arg(&bench).args(["-f", "kamailio.cfg", "-Y"]).arg(dir.path());
        if let Some(engine) = rtpengine {
            command.args(["-A", &format!("RTPENGINE=\"udp:127.0.0.1:{}\"", engine.port)]);
        }
        let mut process = Process::start(&mut command);
        process.prints("Listening on");
        std::thread::sleep(Duration::from_secs(1));
        Self { process, address: ([127, 0, 0, 1], port).into(), _dir: dir }
    }
}
