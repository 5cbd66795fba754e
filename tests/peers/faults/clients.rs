//! Clients that keep changing things, and remember what they were promised.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rand::Rng;
use rand::rngs::StdRng;
use talkburst_system_tests::*;

const GIVE_UP: Duration = Duration::from_secs(4);
const BETWEEN_CHANGES: Duration = Duration::from_millis(40);
pub const RADIO_USERS: usize = 8;

/// What a thing is set to. `None` is a deletion.
type Setting = Option<u64>;

#[derive(Default)]
pub struct Promises {
    /// By thing: the last change that was acknowledged, and then each since that was not, but may have been made.
    possible: BTreeMap<String, Vec<Setting>>,
    pub acknowledged: Vec<Instant>,
    pub unacknowledged: usize,
}

impl Promises {
    fn note(&mut self, thing: String, setting: Setting, is_acknowledged: bool) {
        let possible = self.possible.entry(thing).or_insert_with(|| vec![None]);
        if is_acknowledged {
            possible.clear();
            self.acknowledged.push(Instant::now());
        } else {
            self.unacknowledged += 1;
        }
        possible.push(setting);
        std::thread::sleep(BETWEEN_CHANGES);
    }

    pub fn things(&self) -> usize {
        self.possible.len()
    }

    pub fn broken_in(&self, held: &BTreeMap<String, u64>) -> Vec<String> {
        let is_broken =
            |(thing, possible): &(&String, &Vec<Setting>)| !possible.contains(&held.get(*thing).copied());
        self.possible
            .iter()
            .filter(is_broken)
            .map(|(thing, possible)| format!("{thing} is {:?}, not {possible:?}", held.get(thing)))
            .collect()
    }
}

/// Every thing that a node has, with its setting.
pub fn held_by(node: &Server) -> BTreeMap<String, u64> {
    let (list, mut held) = (
        |path: &str| node.get(&format!("{path}?limit=1000000")).as_array().unwrap().clone(),
        BTreeMap::new(),
    );
    for (path, entry) in ["users", "groups"]
        .into_iter()
        .flat_map(|path| list(path).into_iter().map(move |entry| (path, entry)))
    {
        let number = entry["name"].as_str().and_then(|name| name.parse().ok());
        held.extend(
            number.map(|number: u64| (format!("{path}/{}", entry["address"].as_str().unwrap()), number)),
        );
    }
    for user in list("registrations") {
        for contact in user["contacts"].as_array().unwrap() {
            let Some((device, rest)) = contact["contact"].as_str().unwrap()[5..]
                .split_once('@')
                .filter(|_| contact.to_string().contains(";n="))
            else {
                continue;
            };
            held.insert(
                format!("contact {device}"),
                rest.split(";n=").nth(1).unwrap().split('>').next().unwrap().parse().unwrap(),
            );
        }
        let name = user["user"].as_str().unwrap()[4..].split('@').next().unwrap();
        held.extend(
            user["settings"]["automatic_answer"]
                .as_bool()
                .map(|automatic| (format!("settings {name}"), automatic.into())),
        );
    }
    held
}

/// Half of the changes are to a few things, and the rest to new ones, which no later change would mend if they were lost.
pub fn edit(nodes: [SocketAddr; 3], mut random: StdRng, is_over: &AtomicBool) -> Promises {
    let agent = ureq::Agent::config_builder()
        .proxy(None)
        .http_status_as_error(false)
        .timeout_global(Some(GIVE_UP))
        .build()
        .new_agent();
    let mut promises = Promises::default();
    for number in (100..).take_while(|_| !is_over.load(Relaxed)) {
        let (path, kind) =
            [("users", ""), ("groups", r#""kind": "chat", "members": [], "#)][random.random_range(0..2)];
        let name = if random.random() { random.random_range(0..20) } else { number };
        let (thing, setting) = (
            format!("{path}/sip:{path}{name}@poc.example"),
            Some(number).filter(|_| name == number || random.random_ratio(2, 3)),
        );
        let url = format!("http://{}/api/v1/{thing}", nodes[random.random_range(0..3)]);
        let answer = match setting {
            Some(number) => agent.put(url).send(format!(r#"{{{kind}"name": "{number}"}}"#)),
            None => agent.delete(url).call(),
        };
        promises.note(thing, setting, answer.is_ok_and(|answer| answer.status().is_success()));
    }
    promises
}

/// Each user has eight devices. A request goes through Kamailio, or straight to any node.
pub fn register(
    edge: SocketAddr,
    nodes: [SocketAddr; 3],
    mut random: StdRng,
    is_over: &AtomicBool,
) -> Promises {
    let mut ways: Vec<_> = nodes.map(|node| Raw::udp("127.0.0.2", node)).into();
    ways.extend([(); 3].map(|()| Raw::udp("127.0.0.4", edge)));
    let mut promises = Promises::default();
    for number in (1..).take_while(|_| !is_over.load(Relaxed)) {
        let (user, way) =
            (format!("r{}", random.random_range(0..RADIO_USERS)), &mut ways[random.random_range(0..6)]);
        let (address, is_publish) = (format!("sip:{user}@poc.example"), random.random_ratio(1, 4));
        let device = format!("{user}-{}", if is_publish { 0 } else { random.random_range(0..8) });
        let mut request = way.request(if is_publish { "PUBLISH" } else { "REGISTER" }, &user, &address);
        request.headers.set(
            "Contact",
            format_args!("<sip:{device}@127.0.0.4:9;n={number}>;+sip.instance=\"<urn:x:{device}>\""),
        );
        request.headers.set("Call-ID", &device);
        request.headers.set("CSeq", format_args!("{number} {}", request.method));
        request.headers.push("Max-Forwards", 70);
        let (thing, setting) = if is_publish {
            let mode = random.random_range(0..2);
            let document = format!(
                "<poc-settings><am-settings><answer-mode>{}</answer-mode></am-settings></poc-settings>",
                ["manual", "automatic"][mode]
            );
            request = request
                .with("Event", "poc-settings")
                .with("Expires", 86_400)
                .with_body("application/poc-settings+xml", document);
            (format!("settings {user}"), Some(mode as u64))
        } else {
            let setting = Some(number).filter(|_| random.random_ratio(2, 3));
            request.headers.push("Expires", setting.map_or(0, |_| 86_400));
            (format!("contact {device}"), setting)
        };
        promises.note(
            thing,
            setting,
            way.ask_within(&request, GIVE_UP).is_some_and(|answer| answer.status == 200),
        );
    }
    promises
}
