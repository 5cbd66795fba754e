//! baresip, an ordinary SIP phone, in one group with itself in other codecs, and with our client.

use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use talkburst_system_tests::*;

pub const SENTENCES: [&str; 4] = [
    "Engine four is at the gate.",
    "We need more water here.",
    "Stay back from the roof.",
    "Copy that, on my way.",
];
/// Measured: the words through two codecs are above 0.85, other words below 0.6.
const HEARD: f32 = 0.75;

fn write_words(path: &Path, samples: impl Iterator<Item = i16>) {
    write_wav(path, &samples.map(f64::from).collect::<Vec<_>>(), 8000, 1);
}

pub struct Baresip {
    process: Process,
    control: TcpStream,
    dir: PathBuf,
}

impl Baresip {
    /// Registers as user `number`. Its microphone repeats that sentence.
    pub fn start(server: &Server, number: usize, account: &str) -> Self {
        let (port, folder) = (free_port(), server.path(&format!("u{number}")));
        fs::create_dir(&folder).unwrap();
        write_words(
            &folder.join("microphone.wav"),
            spoken(SENTENCES[number], 8000).into_iter().cycle().take(8000 * 120),
        );
        let modules = ["g711", "g722", "opus", "amr", "srtp", "aufile", "aubridge", "sndfile"];
        let modules = modules.map(|name| format!("module {name}.so\n")).concat();
        let programs = ["account", "menu", "ctrl_tcp"].map(|name| format!("module_app {name}.so\n")).concat();
        let config = format!(
            "sip_listen 127.0.0.1:{port}\nnet_interface 127.0.0.1\ndns_server 127.0.0.1:{}\nctrl_tcp_listen 127.0.0.1:{}\n\
             audio_source aufile,{dir}/microphone.wav\naudio_player aubridge,speaker\naudio_alert aubridge,bell\n\
             ausrc_srate 8000\nausrc_channels 1\nopus_complexity 3\n\
             snd_path {dir}\nmodule_path /usr/lib/baresip/modules\n{modules}{programs}",
            port + 4,
            port + 5,
            dir = folder.display()
        );
        fs::write(folder.join("config"), config).unwrap();
        let outbound = format!("outbound=\"sip:{}\"", server.address("udp"));
        let account =
            format!("<sip:u{number}@poc.example>;auth_pass=secret;{outbound};answermode=auto;{account}\n");
        fs::write(folder.join("accounts"), account).unwrap();
        let mut process = Process::start(
            Command::new("stdbuf").args(["-oL", "baresip", "-4", "-t", "120", "-f"]).arg(&folder),
        );
        process.prints("200 OK");
        Self { process, control: TcpStream::connect(("127.0.0.1", port + 5)).unwrap(), dir: folder }
    }

    pub fn command(&mut self, command: &str, argument: &str) {
        let json = serde_json::json!({ "command": command, "params": argument }).to_string();
        self.control.write_all(format!("{}:{json},", json.len()).as_bytes()).unwrap();
    }

    /// Hangs up, and gives all that it has decoded.
    pub fn earpiece(mut self) -> Vec<i16> {
        self.process.stop();
        let mut files = fs::read_dir(&self.dir).unwrap().map(|file| file.unwrap().path());
        played(&files.find(|path| path.to_string_lossy().ends_with("-dec.wav")).unwrap())
    }
}

/// Our client, as user 0, and three phones talk in turn. Nobody is trusted, so all must log in.
fn each_hears_each(kind: &str, accounts: [&str; 3], client: &[&str]) -> Server {
    let users = load::users(4).replace("[[user]]\n", "[[user]]\nplain_phone = true\npassword = \"secret\"\n");
    let config = Server::config(&(users.replacen("true", "false", 1) + &load::group("crew", kind, 0..4)));
    let server = Server::start_in(tempfile::tempdir().unwrap(), &config.replace("[\"127.0.0.1\"]", "[]"));
    let words = SENTENCES.map(|sentence| spoken(sentence, 8000));
    write_words(&server.path("words.wav"), words[0].iter().copied());
    let mut phones: Vec<_> =
        (1..).zip(accounts).map(|(number, account)| Baresip::start(&server, number, account)).collect();
    for phone in phones.iter_mut().filter(|_| kind == "chat") {
        phone.command("dial", "sip:crew@poc.example");
        phone.process.prints("Call established");
    }
    let script = "call crew; talk words.wav; wait burst; wait burst; wait burst";
    let mut client = server.client(
        "u0",
        &[&["--password", "secret", "--record", "u0.wav", "--script", script], client].concat(),
    );
    // As a busy machine may. Its words must all still come through.
    client.prints("floor granted");
    for (milliseconds, signal) in [(200, "STOP"), (150, "CONT")] {
        std::thread::sleep(Duration::from_millis(milliseconds));
        client.signal(signal);
    }
    client.prints("finished talking");
    for (number, phone) in (1..).zip(&mut phones) {
        eventually("a free floor", || server.get("sessions")[0]["talker"].is_null().then_some(()));
        // The grant's beep would take the place of words that the phone has yet to be played.
        std::thread::sleep(Duration::from_secs(1));
        phone.command("sndcode", "*");
        eventually("the phone to talk", || {
            (server.get("sessions")[0]["talker"] == format!("sip:u{number}@poc.example")).then_some(())
        });
        // Wherever its microphone stands, that holds the whole sentence.
        std::thread::sleep(Duration::from_secs_f64(words[number].len() as f64 / 4000.0 + 0.5));
        phone.command("sndcode", "#");
    }
    client.succeeds();

    let ears = [played(&server.path("u0.wav"))].into_iter().chain(phones.into_iter().map(Baresip::earpiece));
    let scores: Vec<_> = ears.map(|ear| words.each_ref().map(|words| resemblance(&ear, words))).collect();
    println!("{scores:.2?}");
    for (listener, scores) in scores.iter().enumerate() {
        assert_eq!(
            scores.map(|score| score > HEARD),
            [0, 1, 2, 3].map(|talker| talker != listener),
            "user {listener}"
        );
    }
    assert_eq!(server.metric("media_packets_dropped_total{reason=\"undecodable\"}"), 0.0);
    server
}

#[test]
fn the_measure_fails_on_silence_and_on_noise() {
    let words = spoken(SENTENCES[0], 8000);
    let noise = std::iter::successors(Some(1_u32), |last| {
        Some(last.wrapping_mul(1_664_525).wrapping_add(1_013_904_223))
    });
    let noise: Vec<_> = noise.map(|random| (random >> 16) as i16).take(40_000).collect();
    let scores = [&words[..], &[0; 40_000], &noise].map(|recording| resemblance(recording, &words));
    assert!(scores[0] > 0.99 && scores[1] < 0.3 && scores[2] < 0.3, "{scores:?}");
}

const MIXED: [&str; 3] = [
    "audio_codecs=opus/48000/2;mediaenc=srtp-mand",
    "audio_codecs=G722/16000/1",
    "audio_codecs=PCMA;dtmfmode=info",
];

#[test]
fn opus_over_srtp_g722_pcma_and_pcmu_dial_in_and_each_hears_each() {
    let server = each_hears_each("chat", MIXED, &["--codec", "pcmu"]);
    let calls = server.get("calls");
    let ladders: String = calls
        .as_array()
        .unwrap()
        .iter()
        .map(|call| server.get(&format!("calls/{}", call["id"].as_str().unwrap())).to_string())
        .collect();
    assert!(
        ladders.contains("inline:(hidden)") && !ladders.replace("inline:(hidden)", "").contains("inline:")
    );
}

#[test]
fn the_same_phones_are_invited_by_our_client_with_opus_over_srtp() {
    each_hears_each("prearranged", MIXED, &["--codec", "opus", "--encrypt"]);
}

#[cfg(feature = "amr")]
#[test]
fn amr_and_amr_wb_join_in() {
    let accounts = ["audio_codecs=AMR/8000/1", "audio_codecs=AMR-WB/16000/1;mediaenc=srtp", MIXED[0]];
    each_hears_each("chat", accounts, &["--codec", "pcmu"]);
}

#[test]
fn a_phone_is_called_back_after_kill_9_and_hears_the_group() {
    let users = load::users(2).replace("u1@poc.example\"\n", "u1@poc.example\"\nplain_phone = true\n");
    let config = Server::config(&(users + &load::group("crew", "chat", 0..2)));
    let server = Server::start_in(
        tempfile::tempdir().unwrap(),
        &config.replace("udp://127.0.0.1:0", &format!("udp://127.0.0.1:{}", free_port())),
    );
    let words = spoken(SENTENCES[0], 8000);
    write_words(&server.path("words.wav"), words.iter().copied());
    let mut phone = Baresip::start(&server, 1, "audio_codecs=PCMA");
    phone.command("dial", "sip:crew@poc.example");
    phone.process.prints("Call established");
    server.has_stored_session("sip:u1@");
    let server = crate::any_store::crash(server);
    phone.process.prints_times("Call established", 2);
    server.client("u0", &["--script", "call crew; talk words.wav; wait 1"]).succeeds();
    phone.process.stop();
    let heard = fs::read_dir(&phone.dir)
        .unwrap()
        .map(|file| file.unwrap().path())
        .filter(|path| path.to_string_lossy().ends_with("-dec.wav"));
    assert!(resemblance(&heard.flat_map(|path| played(&path)).collect::<Vec<_>>(), &words) > HEARD);
}
