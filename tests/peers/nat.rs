//! Radios behind Linux's NAT, in network namespaces of the test's own.

use std::collections::HashSet;
use std::process::Command;

use talkburst_system_tests::*;

/// Each radio is at 192.168.N.2, in a namespace of its own. The namespace `nat` lies between them and the server.
const NETWORK: &str = r#"
    mount -t tmpfs none /run
    at() { name=$1; shift; nsenter --net="/run/netns/$name" "$@"; }
    ip link set lo up
    ip netns add nat
    ip link add name server type veth peer name outside netns nat
    ip address add 10.0.0.1/24 dev server
    ip link set server up
    at nat ip address add 10.0.0.2/24 dev outside
    at nat ip address add 10.0.0.3/24 dev outside
    at nat ip link set outside up
    at nat sysctl -q net.ipv4.ip_forward=1
    number=0
    for radio in ann bob cat; do
        number=$((number + 1))
        ip netns add $radio
        ip link add name radio netns $radio type veth peer name "to-$radio" netns nat
        at nat ip address add 192.168.$number.1/24 dev "to-$radio"
        at nat ip link set "to-$radio" up
        at $radio ip address add 192.168.$number.2/24 dev radio
        at $radio ip link set radio up
        at $radio ip route add default via 192.168.$number.1
    done"#;
/// Ann and Bob have different public addresses, so they share the server's ports. Cat has Bob's.
const PUBLIC: [&str; 3] = ["10.0.0.2", "10.0.0.3", "10.0.0.3"];

fn at(namespace: &str, program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new("nsenter");
    command.arg(format!("--net=/run/netns/{namespace}")).arg(program);
    command
}

/// Forgets every mapping, and makes the next ones from these ports.
fn map_to(ports: &str) {
    let rule = |(number, public)| {
        format!("ip saddr 192.168.{number}.2 ip protocol udp snat to {public}:{ports} random;")
    };
    let rules: String = (1..).zip(PUBLIC).map(rule).collect();
    let table =
        format!("table ip nat {{ chain out {{ type nat hook postrouting priority srcnat; {rules} }}; }}");
    Process::run(at("nat", "nft").arg(format!("flush ruleset; {table}")));
    Process::run(at("nat", "conntrack").arg("--flush"));
}

/// The server's ports that a radio has sent to.
fn far_ports(number: u8) -> HashSet<String> {
    let table =
        Process::run(at("nat", "conntrack").args(["--dump", "--src", &format!("192.168.{number}.2")]));
    table
        .lines()
        .filter_map(|line| line.split(' ').find(|word| word.starts_with("dport=")))
        .map(String::from)
        .collect()
}

#[test]
fn a_burst_and_its_call_go_on_when_every_mapping_changes() {
    if !is_in_own_network(NETWORK) {
        return;
    }
    map_to("40000-40999");
    let crew = CREW.replace("accept_from", "password = \"secret\"\naccept_from");
    let config = Server::config(&crew).replace("//127.0.0.1", "//10.0.0.1").replace("[\"127.0.0.1\"]", "[]");
    let server = Server::start_in(tempfile::tempdir().unwrap(), &config);
    let long = [speech(0, 8000), speech(3, 8000).repeat(12), speech(1, 8000)].concat();
    write_wav(&server.path("long.wav"), &long, 8000, 1);
    write_speech(&server.path("reply.wav"), 2, 8000, 1);
    let radio = |name: &str, script: &str| {
        let mut client = at(name, talkburst().get_program());
        client.current_dir(&server.dir).args(["client", "-p", "secret", "--server", &server.listeners[0]]);
        client.args(["--user", &format!("sip:{name}@poc.example"), "--record", &format!("{name}.wav")]);
        let mut client = Process::start(client.args(["--script", script]));
        client.prints("registered");
        client
    };
    let mut bob = radio("bob", "answer; wait burst; talk reply.wav; wait end");
    let mut cat = radio("cat", "answer; wait burst; wait burst");
    let mut ann = radio("ann", "call fire; talk long.wav; wait burst");
    bob.prints("is talking");
    cat.prints("is talking");
    eventually("the first words", || (server.metric("media_packets_sent") > 100.0).then_some(()));
    let [anns, bobs, cats] = [1, 2, 3].map(far_ports);
    assert!(anns.len() == 3 && bobs != cats && (anns == bobs || anns == cats), "{anns:?} {bobs:?} {cats:?}");

    map_to("50000-50999");
    // Each BYE comes from a port that the server has never seen.
    ann.succeeds();
    cat.succeeds();
    let hears =
        |name: &str| [0, 1, 2].map(|voice| likeness(&server.path(&format!("{name}.wav")), voice) > 0.9);
    assert_eq!(["ann", "bob", "cat"].map(hears), [[false, false, true], [true, true, false], [true; 3]]);
    eventually("the session's end", || (server.get("sessions") == serde_json::json!([])).then_some(()));
    bob.succeeds();
}
