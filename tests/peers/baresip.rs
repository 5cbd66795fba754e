//! baresip, an ordinary SIP phone, shares a group with our client.

use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::process::Command;

use talkburst_system_tests::*;

struct Baresip {
    process: Process,
    control: TcpStream,
}

impl Baresip {
    /// Registers as Cat. Its microphone repeats voice 1.
    fn start(server: &Server, account: &str) -> Self {
        let (port, dir) = (free_port(), server.dir.path().display());
        write_speech(&server.path("1.wav"), 1, 8000, 1);
        let spec = hound::WavReader::open(server.path("1.wav")).unwrap().spec();
        let (mut microphone, voice) = (
            hound::WavWriter::create(server.path("microphone.wav"), spec).unwrap(),
            read_wav(&server.path("1.wav")),
        );
        voice
            .iter()
            .cycle()
            .take(8000 * 120)
            .for_each(|sample| microphone.write_sample(*sample as i16).unwrap());
        microphone.finalize().unwrap();
        let modules =
            ["g711", "aufile", "aubridge", "sndfile"].map(|name| format!("module {name}.so\n")).concat();
        let programs = ["account", "menu", "ctrl_tcp"].map(|name| format!("module_app {name}.so\n")).concat();
        let config = format!(
            "sip_listen 127.0.0.1:{port}\nnet_interface 127.0.0.1\ndns_server 127.0.0.1:{}\nctrl_tcp_listen 127.0.0.1:{}\n\
             audio_source aufile,{dir}/microphone.wav\naudio_player aubridge,speaker\naudio_alert aubridge,bell\n\
             snd_path {dir}\nmodule_path /usr/lib/baresip/modules\n{modules}{programs}",
            port + 4,
            port + 5
        );
        fs::write(server.path("config"), config).unwrap();
        let outbound = format!("outbound=\"sip:{}\"", server.address("udp"));
        fs::write(
            server.path("accounts"),
            format!("<sip:cat@poc.example>;auth_pass=secret;{outbound};{account}\n"),
        )
        .unwrap();
        let mut process = Process::start(
            Command::new("stdbuf").args(["-oL", "baresip", "-4", "-t", "120", "-f"]).arg(server.dir.path()),
        );
        process.prints("200 OK");
        Self { process, control: TcpStream::connect(("127.0.0.1", port + 5)).unwrap() }
    }

    fn command(&mut self, command: &str, argument: &str) {
        let json = serde_json::json!({ "command": command, "params": argument }).to_string();
        self.control.write_all(format!("{}:{json},", json.len()).as_bytes()).unwrap();
    }
}

/// Nobody is trusted, so both must log in.
fn start(kind: &str) -> Server {
    let config = format!(
        "domain = \"poc.example\"\nadmin.listen = \"127.0.0.1:0\"\nsip.listen = [\"udp://127.0.0.1:0\"]\n\
         [[user]]\naddress = \"sip:ann@poc.example\"\npassword = \"secret\"\n\
         [[user]]\naddress = \"sip:cat@poc.example\"\npassword = \"secret\"\nplain_phone = true\n\
         [[group]]\naddress = \"sip:crew@poc.example\"\nkind = \"{kind}\"\nmembers = [\"sip:ann@poc.example\", \"sip:cat@poc.example\"]"
    );
    let server = Server::start_in(tempfile::tempdir().unwrap(), &config);
    write_speech(&server.path("0.wav"), 0, 8000, 1);
    server
}

#[test]
fn baresip_dials_in_or_is_invited_and_each_hears_the_other() {
    for (kind, account) in
        [("chat", "audio_codecs=PCMU"), ("prearranged", "audio_codecs=PCMA;answermode=auto;dtmfmode=info")]
    {
        let server = start(kind);
        let mut phone = Baresip::start(&server, account);
        if kind == "chat" {
            phone.command("dial", "sip:crew@poc.example");
            phone.process.prints("Call established");
        }
        let script = "call crew; talk 0.wav; wait burst";
        let mut ann =
            server.client("ann", &["--password", "secret", "--record", "ann.wav", "--script", script]);
        // As a busy machine may. Her words must all still come through.
        ann.prints("floor granted");
        for (milliseconds, signal) in [(200, "STOP"), (150, "CONT")] {
            std::thread::sleep(std::time::Duration::from_millis(milliseconds));
            ann.signal(signal);
        }
        ann.prints("finished talking");
        eventually("a free floor", || server.get("sessions")[0]["talker"].is_null().then_some(()));
        // The grant's beep would be mixed into words that the phone has yet to be played.
        std::thread::sleep(std::time::Duration::from_secs(1));
        let relayed = server.metric("media_packets_received_total");
        phone.command("sndcode", "*");
        eventually("the phone to talk", || {
            (server.get("sessions")[0]["talker"] == "sip:cat@poc.example").then_some(())
        });
        // Each of its packets is read twice, so this is two seconds of them.
        eventually("its speech", || {
            (server.metric("media_packets_received_total") > relayed + 200.0).then_some(())
        });
        phone.command("sndcode", "#");
        ann.succeeds();
        phone.process.stop();

        let mut files = fs::read_dir(&server.dir).unwrap().map(|file| file.unwrap().path());
        let earpiece = files.find(|path| path.to_string_lossy().ends_with("-dec.wav")).unwrap();
        let in_earpiece = |voice| likeness_without_pauses(&earpiece, voice);
        let heard = [in_earpiece(0), likeness(&server.path("ann.wav"), 1), in_earpiece(1)];
        assert!(heard[0] > 0.9 && heard[1] > 0.9 && heard[2] < 0.5, "{kind}: {heard:?}");
    }
}
