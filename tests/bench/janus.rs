//! Janus, with only its streaming plugin and its WebSocket transport.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, TcpStream};
use std::process::Command;

use serde_json::json;
use str0m::change::SdpOffer;
use talkburst_system_tests::*;
use tempfile::TempDir;
use tungstenite::ClientRequestBuilder;

use crate::crowd::Listener;

/// The card that tests/benchmark makes.
const CARD: Ipv4Addr = Ipv4Addr::new(10, 18, 0, 1);

pub struct Janus {
    pub process: Process,
    control: SocketAddrV4,
    /// Opus that is sent here goes to every listener.
    pub source: SocketAddr,
    _dir: TempDir,
}

impl Janus {
    pub fn start() -> Self {
        assert!(
            std::net::UdpSocket::bind((CARD, 0)).is_ok(),
            "this part needs the network that tests/benchmark makes"
        );
        let (port, dir) = (free_port(), tempfile::tempdir().unwrap());
        let (folder, source) = (dir.path().display(), port + 2);
        let installed = format!("/usr/lib/{}-linux-gnu/janus", std::env::consts::ARCH);
        for (kind, name) in [("plugins", "streaming"), ("transports", "websockets")] {
            let library = format!("{kind}/libjanus_{name}.so");
            fs::create_dir(dir.path().join(kind)).unwrap();
            std::os::unix::fs::symlink(format!("{installed}/{library}"), dir.path().join(library)).unwrap();
        }
        let core = format!(
            "general: {{ plugins_folder = \"{folder}/plugins\"; transports_folder = \"{folder}/transports\"; \
             events_folder = \"{folder}\"; loggers_folder = \"{folder}\"; debug_level = 3; session_timeout = 0 }}
             nat: {{ ice_enforce_list = \"card\" }}"
        );
        let stream = format!(
            "speech: {{ type = \"rtp\"; id = 1; audio = true; audioiface = \"127.0.0.1\"; audioport = {source}; \
             audiopt = 111; audiocodec = \"opus\" }}"
        );
        let transport = format!("general: {{ ws = true; ws_ip = \"127.0.0.1\"; ws_port = {port} }}");
        for (name, text) in [("", core), (".plugin.streaming", stream), (".transport.websockets", transport)]
        {
            fs::write(dir.path().join(format!("janus{name}.jcfg")), text + "\n").unwrap();
        }
        let process = Process::start(Command::new("janus").arg("--configs-folder").arg(dir.path()));
        let control = SocketAddrV4::new(Ipv4Addr::LOCALHOST, port);
        eventually("Janus", || is_bound(control, true).then_some(()));
        // It listens before it has finished starting.
        std::thread::sleep(std::time::Duration::from_secs(1));
        Self { process, control, source: (Ipv4Addr::LOCALHOST, source).into(), _dir: dir }
    }

    pub fn listener(&self) -> Listener {
        let request = ClientRequestBuilder::new(format!("ws://{}/", self.control).parse().unwrap());
        let stream = TcpStream::connect(self.control).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut listener = Listener::new(
            CARD,
            tungstenite::client(request.with_sub_protocol("janus-protocol"), stream).unwrap().0,
        );

        let mut order = json!({ "janus": "create", "transaction": "t" });
        order["session_id"] = listener.ask(order.clone(), "/data/id");
        (order["janus"], order["plugin"]) = ("attach".into(), "janus.plugin.streaming".into());
        order["handle_id"] = listener.ask(order.clone(), "/data/id");
        (order["janus"], order["body"]) = ("message".into(), json!({ "request": "watch", "id": 1 }));
        let offer =
            SdpOffer::from_sdp_string(listener.ask(order.clone(), "/jsep/sdp").as_str().unwrap()).unwrap();
        let answer = listener.rtc.sdp_api().accept_offer(offer).unwrap().to_sdp_string();
        (order["body"], order["jsep"]) =
            (json!({ "request": "start" }), json!({ "type": "answer", "sdp": answer }));
        listener.ask(order, "/plugindata/data/result");
        listener
    }
}
