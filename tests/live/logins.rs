//! Digest and TLS between the client and a server that trusts nobody.

use std::fs;

use talkburst_sip::digest::Algorithm;
use talkburst_system_tests::*;

fn start(listen: &str) -> Server {
    let dir = tempfile::tempdir().unwrap();
    write_certificate(dir.path(), "127.0.0.1", "first.pem");
    let ha1 = |algorithm: Algorithm, name| algorithm.hash(&[name, "poc.example", "secret"]);
    let with = |crew: String, (name, key): (&str, String)| {
        let address = format!("address = \"sip:{name}@poc.example\"");
        crew.replace(&address, &format!("{address}\n{key}"))
    };
    let keys = [
        ("ann", "password = \"secret\"".to_owned()),
        ("bob", format!("ha1 = \"{}\"", ha1(Algorithm::Sha256, "bob"))),
        ("cat", format!("ha1 = [\"{}\"]", ha1(Algorithm::Md5, "cat").to_uppercase())),
    ];
    let config = format!(
        "domain = \"poc.example\"\nadmin.listen = \"127.0.0.1:0\"\n[sip]\nlisten = [\"{listen}://127.0.0.1:0\"]\n\
         [tls]\ncertificate = \"cert.pem\"\nkey = \"key.pem\"\n{}",
        keys.into_iter().fold(CREW.to_owned(), with)
    );
    Server::start_in(dir, &config)
}

#[test]
fn users_log_in_by_password_or_ha1_and_talk_over_udp_and_tls() {
    for transport in ["udp", "tls"] {
        let server = start(transport);
        write_speech(&server.path("0.wav"), 0, 8000, 1);
        let client = |name: &str, script| {
            let record = format!("{name}.wav");
            server.client(
                name,
                &["--password", "secret", "--ca", "first.pem", "--record", &record, "--script", script],
            )
        };
        let listeners = ["bob", "cat"].map(|name| (name, client(name, "answer; wait burst")));
        client("ann", "call fire; talk 0.wav").succeeds();
        for (name, mut listener) in listeners {
            listener.succeeds();
            assert!(likeness(&server.path(&format!("{name}.wav")), 0) > 0.9);
        }
        let ladder =
            server.get(&format!("calls/{}", server.get("calls")[0]["id"].as_str().unwrap())).to_string();
        assert!(ladder.contains("Authorization: (hidden)") && !ladder.contains("response="), "{ladder}");
    }
}

#[test]
fn a_wrong_or_missing_password_is_refused_and_said_so() {
    let server = start("udp");
    for (name, arguments) in
        [("ann", &["--password", "guess"][..]), ("ann", &[]), ("desk", &["--password", "secret"])]
    {
        let output = server.start_client(name, arguments).fails();
        assert!(output.contains("401") && output.contains("--password"), "{output}");
    }
    assert_eq!(server.get("status")["registered"], 0);
}

#[test]
fn a_new_certificate_serves_with_connections_up_and_a_broken_one_does_not() {
    let mut server = start("tls");
    let client = |server: &Server, name, authority, script| {
        server.start_client(name, &["--password", "secret", "--ca", authority, "--script", script])
    };
    let mut bob = client(&server, "bob", "first.pem", "answer");
    bob.prints("registered");
    write_certificate(server.dir.path(), "127.0.0.1", "second.pem");
    server.process.prints("configuration reloaded");
    assert!(client(&server, "ann", "first.pem", "wait 0").fails().contains("invalid peer certificate"));

    fs::write(server.path("key.pem"), "half a key").unwrap();
    server.process.prints("key.pem: it holds no PEM private key");
    client(&server, "ann", "second.pem", "call fire; wait 0.5").succeeds();
    assert!(bob.succeeds().contains("connected"));
}

#[test]
fn a_client_on_tls_comes_back_after_the_server_has_restarted() {
    let mut server = start("tls");
    let login = ["--password", "secret", "--ca", "first.pem"];
    let mut bob = server.client("bob", &login);
    let config = fs::read_to_string(server.path("talkburst.toml")).unwrap();
    server.process.signal("KILL");
    bob.prints("the server is lost");
    fs::write(server.path("talkburst.toml"), config.replace("tls://127.0.0.1:0", &server.listeners[0]))
        .unwrap();
    let server = server.restart();
    bob.prints_times("registered", 2);
    server.client("ann", &[&login[..], &["--script", "call fire"]].concat()).succeeds();
    bob.prints("connected");
}
