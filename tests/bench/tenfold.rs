//! Time and memory at a usual size, and at ten times that.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use serde_json::json;
use talkburst_system_tests::load::{accepting_users, chats, group, users};
use talkburst_system_tests::*;

use crate::browsers::{cost_at_rest, server_for_radios};
use crate::crowd::{Crowd, Listener};
use crate::measure::*;
use crate::scale::{SLACK, without_slack};

/// What was measured, its unit, and the figure for the whole size.
type Figure = (&'static str, &'static str, f64);

fn compare(what: &str, usual: usize, measure: fn(usize) -> Vec<Figure>) {
    for ((work, unit, small), (_, _, large)) in measure(usual).into_iter().zip(measure(10 * usual)) {
        let work = format!("{work}, with {} {what}", 10 * usual);
        versus(&work, unit, large, (&format!("with {usual}"), small), 10.0 * SLACK);
    }
}

fn median_milliseconds(mut work: impl FnMut()) -> f64 {
    percentile((0..9).map(|_| microseconds(&mut work) / 1e3).collect(), 50)
}

fn start(dir: tempfile::TempDir, rest: &str) -> Server {
    Server::start_by(without_slack(), dir, &Server::config(rest))
}

fn megabytes_beyond_an_empty_server(server: &Server) -> f64 {
    let empty = start(tempfile::tempdir().unwrap(), "");
    sleep(Duration::from_secs(1));
    (memory(server.process.id()) - memory(empty.process.id())) / 1e3
}

fn browser_group(size: usize) -> Vec<Figure> {
    let people = accepting_users(size);
    let server = server_for_radios(&(people + &group("g", "prearranged", 0..size)));
    let call = Crowd::gather(size, |user| Listener::radio(&server, user, None)).during(|| {
        let once = |_| {
            let mut session = json!(null);
            let cost = cpu_during(&[server.process.id()], || {
                session = server.api("POST", "groups/sip:g@poc.example/call", "").1["session"].take();
                sleep(Duration::from_secs(3));
            });
            let joined = server.get("sessions")[0]["participants"]
                .as_array()
                .unwrap()
                .iter()
                .filter(|one| one["joined"] == true)
                .count();
            assert_eq!(joined, size);
            server.api("DELETE", &format!("sessions/{}", session.as_str().unwrap()), "");
            sleep(Duration::from_secs(1));
            cost / 1e3
        };
        percentile((0..3).map(once).collect(), 50)
    });
    let server = server_for_radios(&(users(size) + &group("g", "chat", 0..size)));
    let each = cost_at_rest(&server.process, size, |user| Listener::radio(&server, user, Some("g"))).0;
    vec![("CPU to call a group", "ms", call), ("Memory for a chat", "MB", each * size as f64 / 1e3)]
}

fn table(rows: usize) -> Vec<Figure> {
    let server = start(tempfile::tempdir().unwrap(), "");
    let list: String =
        (0..rows).map(|number| format!("+4915{:09},reported\n", number * 7919 % rows)).collect();
    let time = median_milliseconds(|| assert_eq!(server.api("PUT", "tables/blocked", &list).1["rows"], rows));
    vec![("Loading a table", "ms", time), ("Memory for it", "MB", megabytes_beyond_an_empty_server(&server))]
}

/// Every ten users are a group.
fn directory(size: usize) -> Vec<Figure> {
    let groups = chats(size, 10);
    let (people, mut server) = (users(size) + &groups, None);
    let starting = microseconds(|| server = Some(server_for_radios(&people))) / 1e3;
    let server = server.unwrap();
    let memory = megabytes_beyond_an_empty_server(&server);
    let search =
        median_milliseconds(|| assert!(server.get("users?search=u9999@").to_string().contains("u9999@")));
    let sign_in = median_milliseconds(|| drop(Bot::online(&server, "u7")));
    vec![
        ("Starting", "ms", starting),
        ("Memory for the directory", "MB", memory),
        ("Searching it", "ms", search),
        ("Signing a radio in", "ms", sign_in),
    ]
}

/// One real message in each of ten groups, and copies of its note. All are of one hour, which is the worst case.
fn history(entries: usize) -> Vec<Figure> {
    const GROUPS: usize = 10;
    let groups: String =
        (0..GROUPS).map(|n| group(&format!("g{n}"), "chat", 0..2) + "record = true\n").collect();
    let server = server_for_radios(&(users(2) + &groups));
    let mut bots = [0, 1].map(|user| Bot::online(&server, &format!("u{user}")));
    bots[1].settle(json!({ "messages": true }));
    for group in 0..GROUPS {
        bots[0].send(
            json!({ "type": "message", "id": "m", "group": format!("g{group}"), "text": "Gate 4 is open" }),
        );
        let message = bots[1].gets(json!({ "type": "message" }))["message"].take();
        bots[1].send(json!({ "type": "received", "message": message }));
        bots[0].gets(json!({ "type": "sent" }));
    }
    let notes = eventually("the messages", || {
        Some(files_under(&server.path("history"))).filter(|notes| notes.len() == GROUPS)
    });
    for (copy, note) in notes.iter().cycle().enumerate().take(entries).skip(GROUPS) {
        let id = note.file_stem().unwrap().to_str().unwrap();
        let new_id = format!("{}-{copy:08x}", id.rsplit_once('-').unwrap().0);
        fs::write(
            note.with_file_name(format!("{new_id}.json")),
            fs::read_to_string(note).unwrap().replace(id, &new_id),
        )
        .unwrap();
    }
    let list =
        |query: &str| median_milliseconds(|| assert!(server.get(query).to_string().contains("Gate 4")));
    vec![
        ("Listing a group's newest", "ms", list("history?group=sip:g3@poc.example")),
        ("Listing the newest of all groups", "ms", list("history")),
        ("Memory of the whole server", "MB", memory(server.process.id()) / 1e3),
    ]
}

fn files_under(path: &std::path::Path) -> Vec<std::path::PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files_under(&entry.unwrap().path())).collect(),
        Err(_) => path
            .extension()
            .filter(|extension| *extension == "json")
            .map(|_| path.to_owned())
            .into_iter()
            .collect(),
    }
}

pub fn run() {
    compare("browsers", 50, browser_group);
    compare("rows", 100_000, table);
    compare("users", 10_000, directory);
    compare("entries in the history", 5000, history);
}
