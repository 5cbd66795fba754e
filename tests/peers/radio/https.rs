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

/// An authority at the address `own`, and a name server that tells it where radio.poc.example is. Its own certificate goes
/// to `pebble.pem`, and the root of those that it issues to `root.pem`.
pub(super) fn start_pebble(
    folder: &std::path::Path,
    own: &str,
    radio: std::net::SocketAddr,
) -> (Process, Process) {
    let file = |name: &str| folder.join(name).to_str().unwrap().to_owned();
    write_certificate(folder, own, "pebble.pem");
    let settings = json!({ "pebble": {
        "listenAddress": format!("{own}:14000"), "managementListenAddress": format!("{own}:15000"),
        "certificate": file("pebble.pem"), "privateKey": file("key.pem"), "httpPort": 8080, "tlsPort": radio.port(),
    }});
    std::fs::write(file("pebble.json"), settings.to_string()).unwrap();
    let names = [
        "--no-daemon",
        "--conf-file=/dev/null",
        "--no-resolv",
        "--port=5353",
        "--local=/poc.example/",
        &format!("--host-record=radio.poc.example,{}", radio.ip()),
    ];
    let mut dns = Process::start(Command::new("dnsmasq").args(names));
    dns.prints("started");
    let mut pebble = Command::new("pebble");
    pebble
        .args(["-config", &file("pebble.json"), "-dnsserver", "127.0.0.1:5353"])
        .envs([("PEBBLE_VA_NOSLEEP", "1"), ("PEBBLE_WFE_NONCEREJECT", "0")]);
    let pebble = Process::start(&mut pebble);
    let (own_certificate, root_file) = (file("pebble.pem"), file("root.pem"));
    let root = eventually("pebble", || {
        curl(&["--cacert", &own_certificate, &format!("https://{own}:15000/roots/0")])
    });
    std::fs::write(&root_file, root).unwrap();

    (dns, pebble)
}

#[test]
fn port_443_at_a_private_address_gets_a_warning_that_speech_needs_another() {
    if !is_inside() {
        return;
    }
    for (more, is_warned) in [("", true), ("media_listen = \"127.0.0.1:8443\"", false)] {
        let server = Server::start(&format!("[web]\nlisten = \"127.0.0.1:443\"\n{more}"));
        assert_eq!(server.process.output().contains("Chromium will send no speech"), is_warned);
    }
}

#[test]
fn pebble_certifies_the_radio_and_a_restart_keeps_the_certificate() {
    if !is_inside() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let (_dns, pebble) = start_pebble(folder.path(), "127.0.0.2", ([127, 0, 0, 1], 8443).into());
    let root_file = folder.path().join("root.pem").to_str().unwrap().to_owned();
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
