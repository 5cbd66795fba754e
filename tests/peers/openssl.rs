//! SIP over TLS with OpenSSL at the other end.

use std::fs;
use std::process::Command;

use talkburst_system_tests::*;

fn server(name: &str, sip: &str) -> Server {
    let dir = tempfile::tempdir().unwrap();
    write_certificate(dir.path(), name, "authority.pem");
    let tls = "[tls]\ncertificate = \"cert.pem\"\nkey = \"key.pem\"\nauthorities = \"authority.pem\"";
    Server::start_in(dir, &Server::config(&format!("{sip}\n{tls}{CREW}")).replace("tcp://", "tls://"))
}

fn openssl(server: &Server, script: &str) -> Process {
    Process::start(
        Command::new("bash").current_dir(&server.dir).args(["-c", &format!("exec openssl {script}")]),
    )
}

#[test]
fn s_client_registers_over_tls_1_2_and_1_3() {
    let server = server("127.0.0.1", "");
    for version in ["tls1_2", "tls1_3"] {
        let mut register =
            Raw::udp("127.0.0.1", server.address("udp")).request("REGISTER", "ann", "sip:ann@poc.example");
        register.headers.set("Via", format_args!("SIP/2.0/TLS 127.0.0.1:9;branch=z9hG4bK{version}"));
        fs::write(server.path("request"), register.to_bytes()).unwrap();
        let options = "-quiet -verify_return_error -CAfile authority.pem";
        openssl(
            &server,
            &format!("s_client -{version} {options} -connect {} < request", server.address("tls")),
        )
        .prints("SIP/2.0 200");
    }
}

#[test]
fn a_next_hop_is_called_only_if_its_certificate_names_it() {
    for (name, is_right) in [("127.0.0.1", true), ("other.test", false)] {
        let port = free_port();
        let mut server = server(name, &format!("next_hop = \"sip:127.0.0.1:{port};transport=tls\""));
        // It stops at the end of its input, so it gets a pipe that it holds open itself.
        Process::run(Command::new("mkfifo").arg(server.path("input")));
        let mut hop = openssl(
            &server,
            &format!("s_server -accept 127.0.0.1:{port} -cert cert.pem -key key.pem <> input"),
        );
        hop.prints("ACCEPT");
        let mut ann = Raw::udp("127.0.0.1", server.address("udp"));
        ann.send(&ann.invite("ann", "sip:crew@far.example").to_bytes());
        if is_right {
            hop.prints("INVITE sip:crew@far.example");
        } else {
            server.process.prints("not valid for name");
            assert!(!hop.output().contains("INVITE"));
        }
    }
}
