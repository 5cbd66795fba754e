//! The store's tests, on Redis, and a node's leases.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;
use std::sync::Mutex;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use talkburst_policy::fixtures::Fixture;
use talkburst_policy::wit::qoe_authorization;
use talkburst_policy::{Host, Policy};
use talkburst_system_tests::*;

use crate::any_store::{
    crash, has_the_released_rows, numbers, released, survives_kill_9, tables_survive_kill_9, value,
};

/// `tests/run` runs these tests on Valkey too.
fn redis_server() -> Command {
    Command::new(std::env::var_os("REDIS_SERVER").unwrap_or("redis-server".into()))
}

fn ask(port: &str, words: &[&str]) -> String {
    Process::run(Command::new("redis-cli").args(["-h", "127.0.0.1", "-p", port]).args(words))
}

fn plain_redis(dir: &Path, port: &str) -> Process {
    let mut command = redis_server();
    let mut redis =
        Process::start(command.current_dir(dir).args(["--bind", "127.0.0.1", "--port", port, "--save", ""]));
    redis.prints("eady to accept");
    redis
}

#[test]
fn redis_keeps_what_sqlite_keeps_and_a_store_that_cannot_be_used_is_named() {
    let (dir, port) = (tempfile::tempdir().unwrap(), free_port().to_string());
    write_certificate(dir.path(), "127.0.0.1", "authority.pem");
    let mut command = redis_server();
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

    ask(&["SET", "talkburst:poc.example:version", "3"]);
    for (top, cause) in [
        (top.clone(), "schema version 3"),
        (top.replace("s3cret", "wr0ng"), "WRONGPASS"),
        (top.replace("rediss://", "rediss:/"), "store must be"),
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
fn a_redis_store_of_each_schema_opens_whole() {
    ["store-1.redis", "store-2.redis"].into_iter().for_each(opens_whole);
}

fn opens_whole(sample: &str) {
    const SHA256: &str = "1b8ce689f47ab211a803c164a475a8faacc8339fb6bebb961b300d04149af785";
    let (dir, port) = (tempfile::tempdir().unwrap(), free_port().to_string());
    let _redis = plain_redis(dir.path(), &port);
    let feed = |file: &str, words: &[&str]| {
        let mut client = Command::new("redis-cli");
        client.args(["-h", "127.0.0.1", "-p", &port]).args(words).stdin(File::open(released(file)).unwrap());
        assert!(client.output().unwrap().status.success());
    };
    feed(sample, &[]);
    feed("all-ring-0.1.0.wasm", &["-x", "SET", &format!("talkburst:poc.example:wasm:old:{SHA256}")]);

    let server = has_the_released_rows(dir, &format!("store = \"redis://127.0.0.1:{port}\""));
    let plugin = &server.get("plugins")[0];
    assert_eq!(
        serde_json::json!([plugin["name"], plugin["sha256"], plugin["mode"], plugin["percent"]]),
        serde_json::json!(["old", SHA256, "canary", 5])
    );
    // Each of the ten tables was read once.
    let statistics = ask(&port, &["INFO", "commandstats"]);
    assert!(statistics.contains("cmdstat_hscan:calls=10,"), "{statistics}");
    assert_eq!(ask(&port, &["GET", "talkburst:poc.example:version"]).trim(), "2");
}

#[test]
fn tables_reach_every_node_and_loads_that_cross_leave_all_with_one() {
    let (dir, port) = (tempfile::tempdir().unwrap(), free_port().to_string());
    let (mut redis, top) = (plain_redis(dir.path(), &port), format!("store = \"redis://127.0.0.1:{port}\""));
    let first = tables_survive_kill_9(&top);
    let node = |rest: &str, roster: &str| {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("roster.csv"), roster).unwrap();
        File::options()
            .write(true)
            .open(dir.path().join("roster.csv"))
            .unwrap()
            .set_modified(std::time::UNIX_EPOCH)
            .unwrap();
        Server::start_in(dir, &format!("{top}\n{}", Server::config(rest)))
    };
    let second = node("[table.roster]\nfile = \"roster.csv\"", "mon,ann");
    let reaches = |server: &Server, table, key, wanted: &str| {
        eventually(wanted, || (value(server, table, key) == wanted).then_some(()))
    };
    reaches(&first, "roster", "mon", "ann");
    fs::write(second.path("roster.csv"), "mon,bob").unwrap();
    reaches(&first, "roster", "mon", "bob");
    let late = node("[table.roster]\nfile = \"roster.csv\"", "mon,stale");
    assert_eq!(value(&late, "roster", "mon"), "bob");

    std::thread::scope(|scope| {
        for (server, reason) in [(&first, "first"), (&second, "second")] {
            scope.spawn(move || assert_eq!(server.api("PUT", "tables/t", numbers(reason)).0, 200));
        }
    });
    let winner = value(&node("", ""), "t", "+490");
    [&first, &second, &late]
        .into_iter()
        .for_each(|server| reaches(server, "t", "+4919999", winner.as_str().unwrap()));
    assert_eq!(late.api("PUT", "tables/t/rows/+491", "edited").0, 200);
    reaches(&first, "t", "+491", "edited");

    assert_eq!(first.api("DELETE", "tables/roster", "").0, 204);
    eventually("the file's table", || value(&first, "roster", "mon").is_string().then_some(()));
    redis.stop();
    let _emptied = plain_redis(dir.path(), &port);
    reaches(&node("", ""), "t", "+491", "edited");
    assert!([first, second, late].iter().all(|server| value(server, "t", "+491") == "edited"));
}

/// Holds up signalling in a call to the desk, until it is let go.
struct Blocking(Sender<()>, Mutex<Receiver<()>>);

impl Policy for Blocking {
    fn qoe_authorization(
        &self,
        question: &qoe_authorization::Question,
        _: &mut Host,
    ) -> Option<qoe_authorization::Verdict> {
        if question.invitation.target == "sip:desk@poc.example" {
            self.0.send(()).unwrap();
            let _ = self.1.lock().unwrap().recv();
        }
        None
    }
}

#[test]
fn a_lease_is_renewed_while_signalling_stands_still() {
    let (dir, port) = (tempfile::tempdir().unwrap(), free_port().to_string());
    let _redis = plain_redis(dir.path(), &port);
    let text = format!("store = \"redis://127.0.0.1:{port}\"\n{}", Server::config(CREW));
    fs::write(dir.path().join("t.toml"), text).unwrap();
    let (runtime, (blocks, is_blocked), (release, released)) =
        (tokio::runtime::Runtime::new().unwrap(), channel(), channel());
    let builder =
        talkburst::Server::builder(talkburst::Config::from_file(dir.path().join("t.toml")).unwrap());
    let server =
        runtime.block_on(builder.policy("blocking", Blocking(blocks, released.into())).start()).unwrap();
    // Dropped before the runtime, which would wait for ever on a failed test.
    let _release: Sender<()> = release;

    let mut ann = Raw::udp("127.0.0.1", server.sip_address());
    let [chat, blocking] =
        ["canteen", "desk"].map(|name| ann.invite("ann", &format!("sip:{name}@poc.example")));
    load::connect(&mut ann, &chat);
    ann.send(&blocking.to_bytes());
    is_blocked.recv_timeout(PATIENCE).unwrap();
    // Longer than a lease lasts.
    std::thread::sleep(Duration::from_secs(4));
    let lease = ["-h", "127.0.0.1", "-p", &port, "GET", "talkburst:poc.example:host:sip:canteen@poc.example"];
    assert!(Process::run(Command::new("redis-cli").args(lease)).contains(&server.listeners()[0]));
}

fn node_on(port: &str, database: u8) -> Server {
    Server::start_in(
        tempfile::tempdir().unwrap(),
        &format!("store = \"redis://127.0.0.1:{port}/{database}\"\n{}", Server::config("")),
    )
}

#[test]
fn clusters_on_two_databases_are_apart_and_a_change_that_a_paused_redis_has_refused_is_not_made_later() {
    let (dir, port) = (tempfile::tempdir().unwrap(), free_port().to_string());
    let mut redis = plain_redis(dir.path(), &port);
    let [first, second, peer] = [0, 1, 1].map(|database| node_on(&port, database));
    let has = |server: &Server, name: &str| {
        server.api("GET", &format!("users/sip:{name}@poc.example"), "").0 == 200
    };
    assert_eq!(first.api("PUT", "users/sip:eve@poc.example", "{}").0, 200);
    assert_eq!(second.api("PUT", "users/sip:zed@poc.example", "{}").0, 200);
    eventually("the other node", || has(&peer, "zed").then_some(()));
    assert!(!has(&peer, "eve") && !has(&first, "zed"));

    redis.signal("STOP");
    let (status, problem) = first.api("PUT", "users/sip:late@poc.example", "{}");
    redis.signal("CONT");
    assert!(
        status == 503 && problem["error"].as_str().unwrap().ends_with("has not answered in time"),
        "{problem}"
    );
    eventually("a later change", || {
        (first.api("PUT", "users/sip:later@poc.example", "{}").0 == 200).then_some(())
    });
    assert!(!has(&node_on(&port, 0), "late"));
}

#[test]
fn a_version_that_is_uploaded_again_serves_on_every_node() {
    let (dir, port) = (tempfile::tempdir().unwrap(), free_port().to_string());
    let _redis = plain_redis(dir.path(), &port);
    let [first, second] = [0, 0].map(|database| node_on(&port, database));
    for reason in ["one", "two", "one"] {
        assert_eq!(first.api("PUT", "plugins/rule", Fixture::rejecting(reason).build()).0, 200);
        let wanted = first.get("plugins")[0]["sha256"].take();
        eventually(reason, || {
            second
                .get("plugins")
                .get(0)
                .filter(|own| own["sha256"] == wanted && own["state"] == "serving")
                .map(drop)
        });
    }
}

#[test]
fn a_clusters_backup_has_its_plugins_and_can_go_to_sqlite() {
    let (dir, port) = (tempfile::tempdir().unwrap(), free_port().to_string());
    let _redis = plain_redis(dir.path(), &port);
    let upload = |server: &Server| {
        assert_eq!(server.api("PUT", "plugins/rule", Fixture::rejecting("closed").build()).0, 200)
    };
    let node =
        crate::any_store::is_restored_from_a_backup(&format!("store = \"redis://127.0.0.1:{port}\""), upload);
    assert_eq!(node.get("plugins")[0]["name"], "rule");

    fs::write(dir.path().join("talkburst.toml"), Server::config(CREW)).unwrap();
    let output = Process::run(talkburst().current_dir(&dir).arg("restore").arg(node.path("first.backup")));
    assert!(output.contains("plugins are left out"), "{output}");
    assert_eq!(value(&Server::start_in(dir, &Server::config(CREW)), "t", "+491"), "kept");
}

fn contacts(server: &Server, name: &str) -> usize {
    server.get(&format!("registrations?search=sip:{name}@"))[0]["contacts"].as_array().map_or(0, Vec::len)
}

#[test]
fn devices_that_register_at_once_through_two_nodes_are_all_kept() {
    let (dir, port) = (tempfile::tempdir().unwrap(), free_port().to_string());
    let _redis = plain_redis(dir.path(), &port);
    let nodes = [0, 0].map(|database| node_on(&port, database));
    for name in ["u0", "u1", "u2", "u3", "u4"] {
        let address = format!("sip:{name}@poc.example");
        assert_eq!(nodes[0].api("PUT", &format!("users/{address}"), "{}").0, 200);
        eventually("the user", || {
            (nodes[1].api("GET", &format!("users/{address}"), "").0 == 200).then_some(())
        });
        let mut devices: Vec<_> =
            (0..8).map(|number| Raw::udp("127.0.0.1", nodes[number % 2].address("udp"))).collect();
        let requests: Vec<_> =
            devices.iter().map(|device| device.request("REGISTER", name, &address)).collect();
        devices.iter_mut().zip(&requests).for_each(|(device, request)| device.send(&request.to_bytes()));
        let kept = devices
            .iter_mut()
            .zip(&requests)
            .filter_map(|(device, request)| (device.final_to(request).status == 200).then_some(()))
            .count();
        assert_eq!(kept, 8);
        nodes
            .iter()
            .for_each(|node| eventually("eight contacts", || (contacts(node, name) == 8).then_some(())));
    }
    assert_eq!(contacts(&node_on(&port, 0), "u4"), 8);
}

#[test]
fn what_redis_loses_is_written_back_and_what_was_deleted_stays_so() {
    let (dir, port) = (tempfile::tempdir().unwrap(), free_port().to_string());
    let mut redis = plain_redis(dir.path(), &port);
    let mut nodes = [0, 0].map(|database| node_on(&port, database));
    let change = |node: &Server, method, name: &str, body: &str| {
        eventually("the change", || {
            (node.api(method, &format!("users/sip:{name}@poc.example"), body).0 < 300).then_some(())
        })
    };
    ["eve", "gone"].iter().for_each(|name| change(&nodes[0], "PUT", name, r#"{"name": "old"}"#));
    ask(&port, &["SAVE"]);
    change(&nodes[0], "PUT", "eve", r#"{"name": "new"}"#);
    assert_eq!(nodes[0].api("PUT", "plugins/rule", Fixture::rejecting("closed").build()).0, 200);
    Raw::udp("127.0.0.1", nodes[0].address("udp")).online("eve", "");
    eventually("the other node", || (contacts(&nodes[1], "eve") == 1).then_some(()));
    nodes[1].process.signal("STOP");
    change(&nodes[0], "DELETE", "gone", "");

    let is_whole = |node: &Server| {
        let users = node.get("users");
        let is_whole =
            users.as_array().unwrap().len() == 1 && users[0]["name"] == "new" && contacts(node, "eve") == 1;
        (is_whole && node.get("plugins")[0]["name"] == "rule").then_some(())
    };
    for loss in ["an old snapshot", "all, while it runs", "all, in a restart"] {
        if loss == "all, while it runs" {
            ask(&port, &["FLUSHALL"]);
        } else {
            redis.signal("KILL");
            redis.wait();
            if loss == "all, in a restart" {
                let _ = fs::remove_file(dir.path().join("dump.rdb"));
            }
            redis = plain_redis(dir.path(), &port);
        }
        nodes[1].process.signal("CONT");
        let late = node_on(&port, 0);
        nodes.iter().chain([&late]).for_each(|node| eventually(loss, || is_whole(node)));
    }
    assert!(
        nodes[0].process.output().contains("written back")
            || nodes[1].process.output().contains("written back")
    );
}

#[test]
fn a_mode_and_settings_that_are_set_at_once_on_two_nodes_reach_both_and_one_that_starts_later() {
    let (dir, port) = (tempfile::tempdir().unwrap(), free_port().to_string());
    let _redis = plain_redis(dir.path(), &port);
    let [first, second] = [0, 0].map(|database| node_on(&port, database));
    assert_eq!(first.api("PUT", "plugins/rule", Fixture::rejecting("none").build()).0, 200);
    eventually("the plugin", || (second.get("plugins")[0]["name"] == "rule").then_some(()));
    std::thread::scope(|scope| {
        scope.spawn(|| first.api("PUT", "plugins/rule/settings", r#"{"settings": {"a": "1"}}"#));
        second.api("PUT", "plugins/rule/mode", r#"{"mode": "shadow"}"#);
    });
    for node in [&first, &second, &node_on(&port, 0)] {
        let has_both = || {
            node.get("plugins")[0]["mode"] == "shadow"
                && node.get("plugins/rule/settings")["settings"]["a"] == "1"
        };
        eventually("both", || has_both().then_some(()));
    }
}

#[test]
fn changes_to_one_plugin_that_cross_on_two_nodes_both_hold() {
    let (dir, port) = (tempfile::tempdir().unwrap(), free_port().to_string());
    let _redis = plain_redis(dir.path(), &port);
    let [first, second] = [0, 0].map(|database| node_on(&port, database));
    assert_eq!(first.api("PUT", "plugins/rule", Fixture::rejecting("none").build()).0, 200);
    eventually("the plugin", || (second.get("plugins")[0]["name"] == "rule").then_some(()));
    for percent in 1..6 {
        let sha256 = std::thread::scope(|scope| {
            let upload = scope.spawn(|| first.api("PUT", "plugins/rule", Fixture::rejecting(&percent.to_string()).build()).1["sha256"].take());
            std::thread::sleep(Duration::from_millis(percent * 4));
            assert_eq!(
                second
                    .api("PUT", "plugins/rule/mode", format!(r#"{{"mode": "canary", "percent": {percent}}}"#))
                    .0,
                200
            );
            upload.join().unwrap()
        });
        for node in [&first, &second] {
            eventually("both", || {
                Some(&node.get("plugins")[0])
                    .filter(|own| own["sha256"] == sha256 && own["percent"] == percent)
                    .map(drop)
            });
        }
    }
}

#[test]
fn a_store_that_an_earlier_release_is_using_is_not_migrated() {
    let (dir, port) = (tempfile::tempdir().unwrap(), free_port().to_string());
    let _redis = plain_redis(dir.path(), &port);
    ask(&port, &["SET", "talkburst:poc.example:version", "1"]);
    ask(&port, &["ZADD", "talkburst:poc.example:nodes-seen", "4102444800000", "udp://127.0.0.1:9"]);
    fs::write(
        dir.path().join("t.toml"),
        format!("store = \"redis://127.0.0.1:{port}\"\n{}", Server::config("")),
    )
    .unwrap();
    let output = Process::start(talkburst().current_dir(&dir).args(["serve", "-c", "t.toml"])).fails();
    assert!(output.contains("stop every such node first"), "{output}");
    assert_eq!(ask(&port, &["GET", "talkburst:poc.example:version"]).trim(), "1");
}
