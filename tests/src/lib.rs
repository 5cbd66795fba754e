//! Runs talkburst and its peers as processes on loopback, and stops each when its handle is dropped.

mod bot;
mod browser;
mod certificate;
pub mod load;
pub mod member;
mod namespace;
mod process;
mod raw;
mod server;
mod sipp;
mod sound;
mod words;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

pub use bot::Bot;
pub use browser::Browser;
pub use certificate::write_certificate;
pub use namespace::is_in_own_network;
pub use process::Process;
pub use raw::Raw;
pub use server::{CREW, Server};
pub use sipp::Sipp;
pub use sound::{likeness, read_wav, speech, write_speech, write_wav};

pub use words::{played, resemblance, spoken};

/// How long anything may take. It is no target, only the point at which a test gives up.
pub const PATIENCE: Duration = Duration::from_secs(if cfg!(feature = "peers") { 300 } else { 60 });

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// The `target` folder that the running test or benchmark is in, with its profile.
pub fn build_folder() -> PathBuf {
    let program = std::env::current_exe().unwrap();
    program.ancestors().skip(1).find(|folder| !folder.ends_with("deps")).unwrap().to_owned()
}

/// The program under test. `cargo test` builds it when run for the whole workspace.
pub fn talkburst() -> std::process::Command {
    let program =
        std::env::var_os("TALKBURST").map_or_else(|| build_folder().join("talkburst"), PathBuf::from);
    let mut command = std::process::Command::new(program);
    command.env("XDG_CACHE_HOME", build_folder().join("test-cache"));
    command
}

#[track_caller]
pub fn eventually<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let end = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(Instant::now() < end, "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Whether some process has bound this IPv4 address.
pub fn is_bound(address: std::net::SocketAddrV4, tcp: bool) -> bool {
    let entry =
        format!(" {:08X}:{:04X} 00000000:0000", u32::from_ne_bytes(address.ip().octets()), address.port());
    std::fs::read_to_string(if tcp { "/proc/net/tcp" } else { "/proc/net/udp" }).unwrap().contains(&entry)
}

/// A port for a peer that cannot pick its own. It is below the ephemeral range, with the next nine unused.
pub fn free_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let is_free = |port| {
        std::net::UdpSocket::bind(("127.0.0.1", port)).is_ok()
            && std::net::TcpListener::bind(("127.0.0.1", port)).is_ok()
    };
    let candidates = std::iter::repeat_with(|| {
        10_000 + (std::process::id() as u16 % 1000 + NEXT.fetch_add(1, Ordering::Relaxed)) % 1000 * 10
    });
    candidates.take(1000).find(|port| (*port..port + 10).all(is_free)).expect("no port is free")
}

/// An empty folder under target/tools, where tests/run has put the JavaScript toolchain.
pub fn workshop(name: &str) -> PathBuf {
    let dir = build_folder().join("../tools/projects").join(name);
    let _ = std::fs::remove_dir_all(&dir);
    std::fs::create_dir_all(&dir).unwrap();
    dir
}
