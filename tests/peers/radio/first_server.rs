//! The commands of docs/first-server.md, on a server in a network namespace of its own, with browsers outside its firewall.

use std::fs;
use std::net::TcpStream;

use super::*;

const NETWORK: &str = "mount -t tmpfs none /run; ip link set lo up; ip netns add server
    ip link add name outside type veth peer name card netns server
    ip address add 192.0.2.2/24 dev outside; ip link set outside up; ip route add default via 192.0.2.1
    nsenter --net=/run/netns/server sh -ec 'ip link set lo up; ip address add 192.0.2.1/24 dev card; ip link set card up'";

/// In place of what would change this machine. packaging/check installs the real package.
const STAND_INS: &str = r#"
trap 'kill $(jobs -p)' EXIT
sudo() { [ "$1" != -u ] || shift 2; "$@"; }
apt-get() { :; }
dpkg() { mkdir -p etc/talkburst etc/sysctl.d var/lib/talkburst/plugins; }
curl() { command curl --noproxy '*' --cacert root.pem --resolve radio.poc.example:443:192.0.2.1 "$@"; }
systemctl() {
  [ "$3" = talkburst ] || { nft -f etc/nftables.conf; return; }
  printf 'directory = "https://192.0.2.2:14000/dir"\n[tls]\nauthorities = "%s/pebble.pem"\n' "$PWD" >>etc/talkburst/talkburst.toml
  setpriv --bounding-set=-all --inh-caps=-all --pdeathsig=KILL talkburst serve --config etc/talkburst/talkburst.toml &
}
"#;

#[test]
fn the_commands_of_the_manual_lead_from_an_empty_server_to_people_who_hear_each_other() {
    let _turn = take_turn();
    if !is_in_own_network(NETWORK) {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let _authority = https::start_pebble(folder.path(), "192.0.2.2", ([192, 0, 2, 1], 443).into());
    let page = fs::read_to_string(repository().join("docs/first-server.md")).unwrap();
    let commands: String =
        page.split("```sh\n").skip(1).map(|block| block.split("```").next().unwrap()).collect();
    let commands = ["/etc/", "/var/"]
        .iter()
        .fold(commands, |text, root| text.replace(root, &format!("{}{root}", folder.path().display())));
    let script = format!("{STAND_INS}{}echo 'all done'; wait", commands.replace("$(packaging/deb)", ""));
    let path = format!(
        "{}:{}",
        std::path::Path::new(talkburst().get_program()).parent().unwrap().display(),
        std::env::var("PATH").unwrap()
    );
    let mut server = Process::start(
        Command::new("nsenter")
            .args(["--net=/run/netns/server", "bash", "-ec", &script])
            .env("PATH", path)
            .current_dir(&folder),
    );
    server.prints("all done");

    let output = server.output();
    let mut invitations =
        output.split("https://radio.poc.example/#").skip(1).map(|rest| rest.lines().next().unwrap());
    let [mut ann, mut bob] = [0, 1].map(|sentence| {
        let mut radio = speaker(folder.path(), sentence);
        radio.open(&format!("https://192.0.2.1/#{}", invitations.next().unwrap()));
        radio.click("Crew");
        radio
    });
    bob.shows("#turn", "2 listening");
    assert_heard(&mut ann, 0, &mut bob);
    // With no firewall a closed port would refuse at once.
    let elsewhere = TcpStream::connect_timeout(&([192, 0, 2, 1], 8080).into(), Duration::from_secs(1));
    assert_eq!(elsewhere.unwrap_err().kind(), std::io::ErrorKind::TimedOut);
    assert!(
        fs::read_to_string(folder.path().join("var/lib/talkburst/first.backup"))
            .unwrap()
            .contains("sip:crew@poc.example")
    );
}
