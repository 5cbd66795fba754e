//! The admin port as curl, schemathesis and promtool find it.

use std::fs;
use std::process::Command;

use talkburst_policy::fixtures::{Fixture, MANUAL};
use talkburst_system_tests::*;

/// It has something in every list.
fn busy_server() -> (Server, [Process; 2]) {
    let mut server = Server::start(&format!(
        "[web]\nlisten = \"127.0.0.1:0\"{CREW}record = true\n[plugin.p]\nmode = \"shadow\"\n"
    ));
    server.install("p", &Fixture::answer_mode(MANUAL).build());
    server.api("PUT", "tables/t", "a,1");
    write_speech(&server.path("0.wav"), 0, 8000, 1);
    let bob = server.client("bob", &[]);
    let mut ann = server
        .client("ann", &["--script", "invite bob; hangup; call canteen; to canteen text Hello; wait 600"]);
    ann.prints_times("connected", 2);
    eventually("a message", || server.get("history").get(0).map(drop));
    (server, [ann, bob])
}

#[test]
fn schemathesis_finds_the_server_as_its_description_says() {
    let (server, _clients) = busy_server();
    let known = "[parameters]\n\"path.address\" = \"ADDRESS\"\n\"path.name\" = \"NAME\"\n";
    // With made-up names nearly every answer is a refusal, so further runs name things that exist.
    for names in [None, Some(("sip:ann@poc.example", "t")), Some(("sip:canteen@poc.example", "p"))] {
        fs::write(
            server.path("schemathesis.toml"),
            names
                .map(|(address, name)| known.replace("ADDRESS", address).replace("NAME", name))
                .unwrap_or_default(),
        )
        .unwrap();
        let mut run = Command::new("schemathesis");
        run.current_dir(&server.dir)
            .env("NO_PROXY", "127.0.0.1")
            .args(["run", &format!("http://{}/openapi.json", server.address("http"))]);
        run.args([
            "--checks",
            "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance",
        ]);
        run.args([
            "--exclude-path",
            "/api/v1/events",
            "--phases",
            "fuzzing",
            "--seed",
            "1",
            "--suppress-health-check",
            "all",
            "--no-color",
        ]);
        run.args(if names.is_some() {
            &["--max-examples", "3", "--exclude-method", "DELETE"][..]
        } else {
            &["--max-examples", "15"]
        });
        let report = Process::run(&mut run);
        assert!(report.contains("passed"), "{report}");
    }
}

#[test]
fn promtool_finds_no_fault_in_the_metrics() {
    let (server, _clients) = busy_server();
    let script = "curl -sf --noproxy '*' -H 'Accept: text/plain' \"$0\" >metrics && promtool check metrics <metrics && cat metrics";
    let metrics = Process::run(Command::new("sh").current_dir(&server.dir).args([
        "-c",
        script,
        &format!("http://{}/metrics", server.address("http")),
    ]));
    assert!(metrics.contains("talkburst_plugin_decisions_total{plugin=\"p\""), "{metrics}");
}

#[test]
fn curl_and_the_status_command_reach_the_port_by_tls_and_plain_http_is_told_so() {
    let dir = tempfile::tempdir().unwrap();
    write_certificate(dir.path(), "127.0.0.1", "ca.pem");
    let config = format!(
        "admin.tls = true\n{}[tls]\ncertificate = \"cert.pem\"\nkey = \"key.pem\"\nauthorities = \"ca.pem\"\n",
        Server::config(CREW)
    );
    let server = Server::start_in(dir, &config);
    let address = server.address("https").to_string();
    let curl = |scheme: &str| {
        Process::run(Command::new("curl").current_dir(&server.dir).args([
            "-s",
            "--noproxy",
            "*",
            "--cacert",
            "ca.pem",
            &format!("{scheme}://{address}/healthz"),
        ]))
    };
    assert_eq!([curl("https").trim(), curl("http").trim()], ["ok", "This port takes only https."]);
    assert!(
        Process::run(talkburst().current_dir(&server.dir).args([
            "status",
            "--config",
            "talkburst.toml",
            "--admin",
            &address
        ]))
        .contains("users      4")
    );
}
