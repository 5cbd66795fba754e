//! The radio's certificate, from files and from pebble, as curl sees it.

use serde_json::json;

use super::*;

fn curl(arguments: &[&str]) -> Option<String> {
    let output = Command::new("curl")
        .args(["--silent", "--fail", "--include", "--noproxy", "*"])
        .args(arguments)
        .output()
        .unwrap();
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into_owned())
}

#[test]
fn the_certificate_of_tls_is_served_and_read_again_and_plain_http_is_sent_on() {
    if !is_inside() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    write_certificate(folder.path(), "127.0.0.1", "own.pem");
    let config = Server::config(&format!("[tls]\ncertificate = \"own.pem\"\nkey = \"key.pem\"\n{PEOPLE}"));
    let mut server = Server::start_in(folder, &config);
    assert!(server.invite("ann").starts_with("https://127.0.0.1:8443/#invitation="));
    let authority = server.path("own.pem");
    let fetch = || curl(&["--cacert", authority.to_str().unwrap(), "https://127.0.0.1:8443/"]);
    assert!(fetch().unwrap().contains("content-security-policy: default-src 'none'"));
    assert!(curl(&["http://127.0.0.1:8443/"]).unwrap().contains("location: https://127.0.0.1:8443"));
    write_certificate(server.dir.path(), "127.0.0.1", "own.pem");
    server.process.prints("configuration reloaded");
    eventually("the new certificate", fetch);
}

#[test]
fn pebble_certifies_the_radio_and_a_restart_keeps_the_certificate() {
    if !is_inside() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let file = |name: &str| folder.path().join(name).to_str().unwrap().to_owned();
    write_certificate(folder.path(), "127.0.0.2", "pebble.pem");
    let settings = json!({ "pebble": {
        "listenAddress": "127.0.0.2:14000", "managementListenAddress": "127.0.0.2:15000",
        "certificate": file("pebble.pem"), "privateKey": file("key.pem"), "httpPort": 8080, "tlsPort": 8443,
    }});
    std::fs::write(file("pebble.json"), settings.to_string()).unwrap();
    let names = [
        "--no-daemon",
        "--conf-file=/dev/null",
        "--no-resolv",
        "--port=5353",
        "--local=/poc.example/",
        "--host-record=radio.poc.example,127.0.0.1",
    ];
    let mut dns = Process::start(Command::new("dnsmasq").args(names));
    dns.prints("started");
    let mut pebble = Command::new("pebble");
    pebble
        .args(["-config", &file("pebble.json"), "-dnsserver", "127.0.0.1:5353"])
        .envs([("PEBBLE_VA_NOSLEEP", "1"), ("PEBBLE_WFE_NONCEREJECT", "0")]);
    let pebble = Process::start(&mut pebble);
    let (own_certificate, root_file) = (file("pebble.pem"), file("root.pem"));
    let root =
        eventually("pebble", || curl(&["--cacert", &own_certificate, "https://127.0.0.2:15000/roots/0"]));
    std::fs::write(&root_file, root).unwrap();

    let web = "[web]\nlisten = \"127.0.0.1:8443\"\nurl = \"https://radio.poc.example:8443\"\nadvertise = \"127.0.0.1\"\n\
               media_listen = \"127.0.0.1:8443\"\n[web.acme]\ndirectory = \"https://127.0.0.2:14000/dir\"\nemail = \"desk@poc.example\"\n";
    let mut server =
        Server::start_in(folder, &Server::config(&format!("[tls]\nauthorities = \"pebble.pem\"\n{web}")));
    let fetch = || {
        curl(&[
            "--cacert",
            &root_file,
            "--resolve",
            "radio.poc.example:8443:127.0.0.1",
            "https://radio.poc.example:8443/",
        ])
    };
    server.process.prints("ACME has given a new certificate");
    assert!(fetch().unwrap().contains("<title>Radio</title>"));
    eventually("its file", || (std::fs::read_dir(server.path("acme")).unwrap().count() == 2).then_some(()));

    drop(pebble);
    server.process.stop();
    let mut server = server.restart();
    server.process.prints("the kept certificate");
    assert!(fetch().is_some());
}
