//! The store's tests, on Redis with a password and TLS.

use std::fs;
use std::process::Command;

use talkburst_system_tests::*;

use crate::any_store::{crash, survives_kill_9};

#[test]
fn redis_keeps_what_sqlite_keeps_and_a_store_that_cannot_be_used_is_named() {
    let (dir, port) = (tempfile::tempdir().unwrap(), free_port().to_string());
    write_certificate(dir.path(), "127.0.0.1", "authority.pem");
    let mut command = Command::new("redis-server");
    command.current_dir(&dir).args([
        "--bind",
        "127.0.0.1",
        "--port",
        "0",
        "--tls-port",
        &port,
        "--unixsocket",
        "socket",
    ]);
    command.args(["--tls-cert-file", "cert.pem", "--tls-key-file", "key.pem", "--tls-auth-clients", "no"]);
    let mut redis = Process::start(command.args(["--requirepass", "s3cret", "--save", ""]));
    redis.prints("eady to accept");
    let ask = |words: &[&str]| {
        Process::run(
            Command::new("redis-cli").current_dir(&dir).args(["-s", "socket", "-a", "s3cret"]).args(words),
        )
    };

    let top = format!(
        "store = \"rediss://:s3cret@127.0.0.1:{port}\"\ntls.authorities = {:?}",
        dir.path().join("authority.pem")
    );
    let server = survives_kill_9(&top);
    let users = ask(&["HVALS", "talkburst:poc.example:users"]);
    assert!(users.contains("sip:eve@poc.example") && !users.contains("hunter2"));

    ask(&["CONFIG", "SET", "maxmemory", "1"]);
    assert_eq!(server.api("PUT", "users/sip:zed@poc.example", "{}").0, 503);
    assert_eq!(server.http("GET", "/readyz", &[], b"").0, 503);
    ask(&["CONFIG", "SET", "maxmemory", "0"]);
    assert_eq!(crash(server).get("users").as_array().unwrap().len(), 5);

    ask(&["SET", "talkburst:poc.example:version", "2"]);
    for (top, cause) in [
        (top.clone(), "schema version 2"),
        (top.replace("s3cret", "wr0ng"), "WRONGPASS"),
        (top.lines().next().unwrap().to_owned(), "certificate"),
    ] {
        fs::write(dir.path().join("t.toml"), format!("{top}\n{}", Server::config(""))).unwrap();
        let output = Process::start(talkburst().current_dir(&dir).args(["serve", "-c", "t.toml"])).fails();
        assert!(
            output.contains(cause) && !output.contains("s3cret") && !output.contains("wr0ng"),
            "{output}"
        );
    }
}
