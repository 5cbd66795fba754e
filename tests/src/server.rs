use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;

use serde_json::Value;
use tempfile::TempDir;

use crate::{Process, talkburst};

/// Ann, Bob and Cat in a pre-arranged group and a chat, and a desk that is in neither.
pub const CREW: &str = r#"
[[user]]
address = "sip:ann@poc.example"
accept_from = ["*"]
qoe = "government-use"
wps = 1
[[user]]
address = "sip:bob@poc.example"
accept_from = ["*"]
[[user]]
address = "sip:cat@poc.example"
accept_from = ["*"]
[[user]]
address = "sip:desk@poc.example"
accept_from = ["*"]
[[group]]
address = "sip:fire@poc.example"
kind = "prearranged"
members = ["sip:ann@poc.example", "sip:bob@poc.example", "sip:cat@poc.example"]
[[group]]
address = "sip:canteen@poc.example"
kind = "chat"
members = ["sip:ann@poc.example", "sip:bob@poc.example"]
"#;

/// `talkburst serve` in a folder of its own.
pub struct Server {
    pub process: Process,
    pub dir: TempDir,
    /// As the ready line gives them: `udp://…`, then `tcp://…`, and last the console's `http://…`.
    pub listeners: Vec<String>,
}

impl Server {
    /// A whole configuration: free ports on loopback, which is trusted, and then `rest`.
    /// `rest` starts within `[sip]`.
    pub fn config(rest: &str) -> String {
        let listen = "listen = [\"udp://127.0.0.1:0\", \"tcp://127.0.0.1:0\"]";
        format!(
            "domain = \"poc.example\"\nadmin.listen = \"127.0.0.1:0\"\ndrain_seconds = 0\n[sip]\n{listen}\ntrusted_peers = [\"127.0.0.1\"]\n{rest}"
        )
    }

    pub fn start(rest: &str) -> Self {
        Self::start_in(tempfile::tempdir().unwrap(), &Self::config(rest))
    }

    pub fn start_in(dir: TempDir, config: &str) -> Self {
        Self::start_by(talkburst(), dir, config)
    }

    /// `program` is talkburst, or something that passes its arguments on to talkburst.
    pub fn start_by(mut program: std::process::Command, dir: TempDir, config: &str) -> Self {
        fs::create_dir_all(dir.path().join("plugins")).unwrap();
        fs::write(dir.path().join("talkburst.toml"), config).unwrap();
        Self::running(
            Process::start(program.arg("serve").arg("--config").arg(dir.path().join("talkburst.toml"))),
            dir,
        )
    }

    /// Waits until a server that has been started is ready.
    pub fn running(mut process: Process, dir: TempDir) -> Self {
        let listeners = process
            .prints("talkburst ready")
            .split(' ')
            .filter(|word| word.contains("://"))
            .map(str::to_owned)
            .collect();
        Self { process, dir, listeners }
    }

    /// Starts again in the same folder, once the process has ended.
    pub fn restart(mut self) -> Self {
        self.process.wait();
        let config = fs::read_to_string(self.path("talkburst.toml")).unwrap();
        Self::start_in(self.dir, &config)
    }

    /// The status and the body of a request to the admin port.
    pub fn http(&self, method: &str, path: &str, headers: &[(&str, &str)], body: &[u8]) -> (u16, Vec<u8>) {
        let request = ureq::http::Request::builder()
            .method(method)
            .uri(format!("http://{}{path}", self.address("http")));
        let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let agent = ureq::Agent::config_builder().proxy(None).http_status_as_error(false).build().new_agent();
        let mut response = agent.run(request.body(body).unwrap()).unwrap();
        (response.status().as_u16(), response.body_mut().read_to_vec().unwrap())
    }

    pub fn api(&self, method: &str, path: &str, body: impl AsRef<[u8]>) -> (u16, Value) {
        let (status, body) = self.http(method, &format!("/api/v1/{path}"), &[], body.as_ref());
        (status, serde_json::from_slice(&body).unwrap_or_default())
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        let (status, body) = self.api("GET", path, "");
        assert_eq!(status, 200, "{body}");
        body
    }

    /// A link to the radio of a user in poc.example.
    #[track_caller]
    pub fn invite(&self, name: &str) -> String {
        let (status, made) = self.api("POST", &format!("users/sip:{name}@poc.example/invitations"), "");
        assert_eq!(status, 200, "{made}");
        made["url"].as_str().unwrap().to_owned()
    }

    /// Where the radio's page is served.
    pub fn radio_address(&self) -> SocketAddr {
        let output = self.process.output();
        let line = output.lines().find(|line| line.starts_with("the radio is at ")).unwrap();
        line.rsplit(' ').next().unwrap().parse().unwrap()
    }

    /// The sum of the metrics whose line starts so.
    pub fn metric(&self, start: &str) -> f64 {
        let text = String::from_utf8(self.http("GET", "/metrics", &[], b"").1).unwrap();
        let lines = text.lines().filter(|line| line.starts_with(&format!("talkburst_{start}")));
        lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }

    /// Waits until the record of a session in its SQLite file holds this text.
    pub fn has_stored_session(&self, text: &str) {
        let database = rusqlite::Connection::open_with_flags(
            self.path("talkburst.db"),
            rusqlite::OpenFlags::SQLITE_OPEN_READ_ONLY,
        )
        .unwrap();
        crate::eventually(text, || {
            database.query_row("SELECT 1 FROM sessions WHERE instr(json, ?)", [text], |_| Ok(())).ok()
        });
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// The listener whose URL has this scheme.
    pub fn address(&self, scheme: &str) -> SocketAddr {
        self.listeners
            .iter()
            .find_map(|listener| listener.strip_prefix(&format!("{scheme}://")))
            .unwrap()
            .parse()
            .unwrap()
    }

    /// Starts a client in the server's folder, and waits until it is online. A name with no domain is in
    /// poc.example.
    #[track_caller]
    pub fn client(&self, name: &str, arguments: &[&str]) -> Process {
        let mut client = self.start_client(name, arguments);
        client.prints("registered");
        client
    }

    pub fn start_client(&self, name: &str, arguments: &[&str]) -> Process {
        let mut command = talkburst();
        let domain = if name.contains('@') { "" } else { "@poc.example" };
        command
            .current_dir(&self.dir)
            .args(["client", "--user", &format!("sip:{name}{domain}")])
            .args(arguments);
        if !arguments.contains(&"--server") {
            command.args(["--server", &self.listeners[0]]);
        }
        Process::start(&mut command)
    }

    /// Puts a plugin in place, and waits until it serves.
    pub fn install(&mut self, name: &str, wasm: &[u8]) {
        let loaded = format!("plugin {name} loaded");
        let before = self.process.output().matches(&loaded).count();
        fs::write(self.path("plugins/.draft"), wasm).unwrap();
        fs::rename(self.path("plugins/.draft"), self.path(&format!("plugins/{name}.wasm"))).unwrap();
        self.process.prints_times(&loaded, before + 1);
    }

    /// Edits the configuration, and returns the line in which the server says what came of that.
    pub fn edit(&mut self, change: impl FnOnce(String) -> String) -> String {
        let before = self.process.output().matches("configuration ").count();
        let path = self.path("talkburst.toml");
        fs::write(&path, change(fs::read_to_string(&path).unwrap())).unwrap();
        self.process.prints_times("configuration ", before + 1)
    }
}
