//! The admin port's tokens, limits and log of changes.

use std::fs;
use std::io::Read;
use std::net::TcpStream;

use serde_json::{Value, json};
use talkburst_system_tests::*;

fn start(admin: &str) -> Server {
    Server::start_in(tempfile::tempdir().unwrap(), &format!("{admin}\n{}", Server::config(CREW)))
}

#[test]
fn a_read_token_changes_nothing_and_each_change_is_logged_with_its_operator_and_no_secret() {
    let server = start(
        "admin.operators.maria = \"m\"\nadmin.read_token = \"r\"\nadmin.change_log = \"changes.jsonl\"",
    );
    let ask = |token: &str, method: &str, path: &str, body: &str| {
        server.http(method, path, &[("Authorization", &format!("Bearer {token}"))], body.as_bytes())
    };
    let description: Value = serde_json::from_slice(&ask("", "GET", "/openapi.json", "").1).unwrap();
    for (path, methods) in description["paths"].as_object().unwrap() {
        for method in methods.as_object().unwrap().keys().filter(|method| *method != "get") {
            assert_eq!(
                ask("r", &method.to_uppercase(), &path.replace(['{', '}'], ""), "").0,
                403,
                "{method} {path}"
            );
        }
    }
    let eve = "/api/v1/users/sip:eve@poc.example";
    assert_eq!(ask("m", "PUT", eve, "{}").0, 200);
    assert_eq!(ask("m", "PATCH", eve, r#"{"name": "Eve", "password": "hunter2"}"#).0, 200);
    assert_eq!(
        [ask("r", "GET", eve, "").0, ask("x", "GET", eve, "").0, ask("m", "PATCH", eve, "{").0],
        [200, 401, 400]
    );
    let lines = eventually("the log", || {
        fs::read_to_string(server.path("changes.jsonl")).ok().filter(|text| text.lines().count() == 2)
    });
    let last: Value = serde_json::from_str(lines.lines().last().unwrap()).unwrap();
    assert_eq!(
        json!(["version", "operator", "source", "method", "path", "detail"].map(|key| &last[key])),
        json!([1, "maria", "127.0.0.1", "PATCH", eve, "changed: name, password"])
    );
    assert_eq!(serde_json::from_slice::<Value>(&ask("r", "GET", "/api/v1/changes", "").1).unwrap()[0], last);
    assert!(!(lines + &server.process.output()).contains("hunter2"));
}

#[test]
fn connections_and_bodies_are_limited_and_an_idle_connection_gives_its_place_back() {
    let server = start("admin.connections = 2\nadmin.max_body_bytes = 100");
    let mut connections = [0; 3].map(|_| TcpStream::connect(server.address("http")).unwrap());
    assert_eq!(connections[2].read(&mut [0]).unwrap(), 0);
    eventually("a warning", || server.process.output().contains("has its 2 connections").then_some(()));
    connections.iter_mut().for_each(|idle| drop(idle.read_to_end(&mut Vec::new())));
    let (status, problem) = server.api("PUT", "tables/t", "a,1\n".repeat(26));
    assert!(status == 413 && problem["error"].as_str().unwrap().contains("max_body_bytes"), "{problem}");
}
