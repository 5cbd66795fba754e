//! Calls to served users: in bulk from SIPp, and one at a time for the stopwatch.

use std::fs;
use std::net::SocketAddr;
use std::ops::Range;

use talkburst_sip::{Request, Response};

use tempfile::TempDir;

use crate::{Process, Raw, Sipp};

pub const USERS: usize = 500;

pub fn users(count: usize) -> String {
    (0..count).map(|n| format!("[[user]]\naddress = \"sip:u{n}@poc.example\"\n")).collect()
}

pub fn group(name: &str, kind: &str, members: Range<usize>) -> String {
    let members: Vec<_> = members.map(|n| format!("sip:u{n}@poc.example")).collect();
    format!("[[group]]\naddress = \"sip:{name}@poc.example\"\nkind = \"{kind}\"\nmembers = {members:?}\n")
}

/// Those of [`users`], who let anyone's call be answered automatically.
pub fn accepting_users(count: usize) -> String {
    users(count).replace("\"\n", "\"\naccept_from = [\"*\"]\n")
}

/// Chats `g0`, `g1` and so on, among which the first `people` users are divided.
pub fn chats(people: usize, size: usize) -> String {
    (0..people / size).map(|n| group(&format!("g{n}"), "chat", n * size..(n + 1) * size)).collect()
}

/// Users who are online at one SIPp, which rings and answers.
pub struct Callees {
    server: SocketAddr,
    dir: TempDir,
    sipp: (Process, Sipp),
}

pub struct Run {
    process: Process,
    sipp: Sipp,
    statistics: TempDir,
}

const ROOMY: [&str; 4] = ["-buff_size", "4000000", "-l", "1000000"];

impl Callees {
    pub fn online(server: SocketAddr, count: usize) -> Self {
        Self::online_at(Sipp::new(server, false), count)
    }

    pub fn online_at(sipp: Sipp, count: usize) -> Self {
        let (server, dir) = (sipp.server, tempfile::tempdir().unwrap());
        let names: String = (0..count).map(|n| format!("u{n}\n")).collect();
        fs::write(dir.path().join("users"), format!("SEQUENTIAL\n{names}")).unwrap();
        let mut register = sipp.command("online-many", "u", &[("mode", "manual")]);
        register
            .args(["-m", &count.to_string(), "-r", "5000", "-l", "200", "-inf"])
            .arg(dir.path().join("users"));
        sipp.finish(sipp.launch(&mut register));
        let process = sipp.launch(sipp.command("callee", "u", &[]).args(&ROOMY[..2]));
        Self { server, dir, sipp: (process, sipp) }
    }

    /// Starts to invite them in turn. Each call is held for `hold` seconds.
    pub fn call(&self, rate: usize, count: usize, hold: usize) -> Run {
        let (sipp, statistics) =
            (Sipp::new(self.server, false).at(self.sipp.1.host), tempfile::tempdir().unwrap());
        let mut command = sipp.command("focus-many", "u", &[]);
        command.args(ROOMY).args(["-recv_timeout", "10000", "-inf"]).arg(self.dir.path().join("users"));
        for (flag, value) in [("-r", rate), ("-m", count), ("-d", hold * 1000)] {
            command.args([flag, &value.to_string()]);
        }
        command.args(["-trace_stat", "-stf"]).arg(statistics.path().join("csv"));
        Run { process: sipp.launch(&mut command), sipp, statistics }
    }
}

impl Run {
    pub fn is_running(&mut self) -> bool {
        self.process.is_running()
    }

    /// Waits for the end, and returns how many calls succeeded and how many failed.
    pub fn counts(mut self) -> (usize, usize) {
        while self.is_running() {
            std::thread::sleep(std::time::Duration::from_millis(100));
        }
        let table = fs::read_to_string(self.statistics.path().join("csv")).unwrap();
        let last = |column| {
            let position = table.lines().next().unwrap().split(';').position(|name| name == column).unwrap();
            table.lines().last().unwrap().split(';').nth(position).unwrap().parse().unwrap()
        };
        (last("SuccessfulCall(C)"), last("FailedCall(C)"))
    }

    /// Starts no more calls, and checks that all so far succeed.
    pub fn stop(mut self) -> usize {
        self.process.signal("USR1");
        let (succeeded, failed) = self.counts();
        assert_eq!(failed, 0, "calls failed");
        succeeded
    }

    pub fn succeeds(self) {
        self.sipp.finish(self.process);
    }
}

/// A request in the dialog that a 2xx made.
pub fn in_dialog(peer: &Raw, method: &str, answer: &Response) -> Request {
    let mut request = peer.request(method, "any", answer.headers.address("Contact").unwrap().uri.as_str());
    ["From", "To", "Call-ID"]
        .iter()
        .for_each(|name| request.headers.set(name, answer.headers.get(name).unwrap()));
    request.headers.set("CSeq", format_args!("{} {method}", if method == "ACK" { 1 } else { 2 }));
    answer.headers.list("Record-Route").for_each(|route| request.headers.push("Route", route));
    request
}

/// Sends an INVITE that must succeed, and its ACK.
#[track_caller]
pub fn connect(peer: &mut Raw, invite: &Request) -> Response {
    let answer = peer.ask(invite);
    assert_eq!(answer.status, 200, "{answer:?}");
    peer.send(&in_dialog(peer, "ACK", &answer).to_bytes());
    answer
}

/// Another server's invitation to a served user.
pub fn invitation(peer: &Raw, user: &str) -> Request {
    let mut invite = peer.invite("any", &format!("sip:{user}@poc.example"));
    invite.headers.set("From", "<sip:zoe@far.example>;tag=1");
    invite
        .headers
        .set("Contact", format_args!("<sip:s@{};session=1-1>;isfocus;+g.poc.talkburst", peer.local));
    invite
}

/// Makes a whole call, and returns the µs from its INVITE to its 200.
pub fn timed_call(peer: &mut Raw, invite: &Request) -> f64 {
    let start = std::time::Instant::now();
    let answer = connect(peer, invite);
    let time = start.elapsed().as_secs_f64() * 1e6;
    assert_eq!(peer.ask(&in_dialog(peer, "BYE", &answer)).status, 200);
    time
}
