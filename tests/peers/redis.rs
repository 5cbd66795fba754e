//! The store's tests, on Redis.

use std::fs::{self, File};
use std::process::Command;

use talkburst_system_tests::*;

use crate::any_store::{crash, has_the_released_rows, released, survives_kill_9};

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

#[test]
fn a_redis_store_of_schema_1_opens_whole() {
    const SHA256: &str = "1b8ce689f47ab211a803c164a475a8faacc8339fb6bebb961b300d04149af785";
    let (dir, port) = (tempfile::tempdir().unwrap(), free_port().to_string());
    let mut command = Command::new("redis-server");
    let mut redis = Process::start(command.current_dir(&dir).args([
        "--bind",
        "127.0.0.1",
        "--port",
        &port,
        "--save",
        "",
    ]));
    redis.prints("eady to accept");
    let feed = |file: &str, words: &[&str]| {
        let mut client = Command::new("redis-cli");
        client.args(["-h", "127.0.0.1", "-p", &port]).args(words).stdin(File::open(released(file)).unwrap());
        assert!(client.output().unwrap().status.success());
    };
    feed("store-1.redis", &[]);
    feed("all-ring-0.1.0.wasm", &["-x", "SET", &format!("talkburst:poc.example:wasm:old:{SHA256}")]);

    let server = has_the_released_rows(dir, &format!("store = \"redis://127.0.0.1:{port}\""));
    let plugin = &server.get("plugins")[0];
    assert_eq!(
        serde_json::json!([plugin["name"], plugin["sha256"], plugin["mode"], plugin["percent"]]),
        serde_json::json!(["old", SHA256, "canary", 5])
    );
    // Each of the five tables was read once.
    let statistics = Process::run(Command::new("redis-cli").args([
        "-h",
        "127.0.0.1",
        "-p",
        &port,
        "INFO",
        "commandstats",
    ]));
    assert!(statistics.contains("cmdstat_hscan:calls=5,"), "{statistics}");
}
