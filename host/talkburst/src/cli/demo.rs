//! `talkburst demo`: a real server and three real clients, with every claim checked.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use audio_codec_algorithms::{decode_ulaw, encode_ulaw};
use talkburst_policy::PluginEvent;

use super::client::runner::Runner;
use super::client::script::Step;
use super::say;
use crate::client::{self, Client, Command, Options, audio};
use crate::config::{Group, GroupKind, User};
use crate::{Config, Event, Events, Server};

const ALL_RING: &[u8] = include_bytes!("../../prebuilt/all-ring.wasm");
const GROUP: &str = "sip:fire@poc.example";
const NAMES: [&str; 3] = ["ann", "bob", "cat"];
const TIME_LIMIT: Duration = Duration::from_secs(60);

type Radio = Runner<fn(&client::Event)>;

fn address(name: &str) -> String {
    format!("sip:{name}@poc.example")
}

struct Demo {
    events: Events,
    radios: Vec<Radio>,
}

pub async fn run() -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let mut config = Config::new("poc.example");
    config.sip.listen = vec!["udp://127.0.0.1:0".into()];
    config.sip.trusted_peers = vec!["127.0.0.1".into()];
    config.plugins.dir = Some(folder.path().into());
    config.users =
        NAMES.map(|name| User { accept_from: vec![GROUP.into()], ..User::new(&address(name)) }).into();
    config.groups = vec![Group::new(GROUP, GroupKind::Prearranged, NAMES.map(address))];
    let server = Server::start(config).await?;
    say!("A server is up on {}, with one group: {GROUP}", server.listeners().join(" "));

    let mut demo = Demo { events: server.events(), radios: Vec::new() };
    let story = async {
        for name in NAMES {
            let options =
                Options::new(address(name).parse().map_err(anyhow::Error::msg)?, server.sip_address());
            demo.radios.push_mut(Runner::new(Client::start(options)?, |_| {})).run(&Step::WaitOnline).await?;
            say!("  {name} registered, and published automatic answer");
        }
        demo.story(folder.path()).await
    };
    let outcome = tokio::time::timeout(TIME_LIMIT, story)
        .await
        .context("the demo is stuck")
        .and_then(|outcome| outcome);
    for radio in demo.radios {
        radio.client.quit().await?;
    }
    server.shutdown().await;
    outcome
}

impl Demo {
    async fn story(&mut self, plugin_folder: &std::path::Path) -> anyhow::Result<()> {
        say!("\n1. Ann calls the group. Each choice on the way is put to a WebAssembly plugin.");
        self.call(true).await?;

        say!("\n2. Ann talks, in G.711 over RTP.");
        self.talk(0, audio::sweep(300.0, 900.0, 1.0)).await?;

        say!("\n3. With the call still up, all-ring.wasm is dropped into the plugin folder.");
        std::fs::write(plugin_folder.join("all-ring.wasm"), ALL_RING)?;
        loop {
            match self.events.next().await.context("the server has stopped")? {
                Event::Plugin(event @ PluginEvent::Loaded { .. }) => break say!("  {event}"),
                Event::Plugin(event @ PluginEvent::Rejected { .. }) => say!("  {event}"),
                _ => {}
            }
        }
        say!("  The call goes on: Bob presses to talk, and gets the floor.");
        self.talk(1, audio::sweep(1000.0, 500.0, 0.6)).await?;
        self.hang_up().await?;

        say!("\n4. Ann calls again, and the new plugin decides.");
        self.call(false).await?;
        self.talk(0, audio::sweep(500.0, 700.0, 0.4)).await?;
        self.hang_up().await?;
        say!("\nAll of this really happened, over SIP and RTP on loopback.");
        if cfg!(feature = "web") {
            say!("To talk in your own voice, from a browser, run: talkburst try");
        }
        Ok(())
    }

    async fn call(&mut self, expect_automatic: bool) -> anyhow::Result<()> {
        self.radios[0].client.command(Command::Call {
            target: Some(GROUP.parse()?),
            list: Vec::new(),
            crisis: false,
        });
        let mut decided_by = Vec::new();
        while decided_by.len() < 2 {
            if let Event::Decision(decision) = self.events.next().await.context("the server has stopped")? {
                say!("  {decision}");
                decided_by.extend(
                    decision
                        .decider()
                        .filter(|_| decision.question.hook().name() == "answer-mode")
                        .map(|step| step.plugin.clone()),
                );
            }
        }
        let expected = if expect_automatic { "stock" } else { "all-ring" };
        ensure!(
            decided_by.iter().all(|plugin| &**plugin == expected),
            "the answer mode was not decided by {expected}"
        );
        for (radio, name) in self.radios.iter_mut().zip(NAMES).skip(1) {
            let incoming = radio
                .until("the call", |_, event| matches!(event, Some(client::Event::Incoming { .. })))
                .await?;
            let automatic = matches!(incoming, Some(client::Event::Incoming { automatic: true, .. }));
            ensure!(automatic == expect_automatic, "{name} was invited in the wrong answer mode");
            radio.run(&Step::Answer).await?;
            say!(
                "  {name}'s radio {}",
                if automatic { "answered by itself" } else { "rang, and was picked up" }
            );
        }
        self.radios[0].until("the answer", |_, event| event == Some(&client::Event::Granted)).await?;
        // Both must have joined before she talks, or the slower would miss her first packet.
        for radio in &mut self.radios[1..] {
            radio.until("the floor", |_, event| matches!(event, Some(client::Event::Taken(_)))).await?;
        }
        say!("  ann is connected, and has the floor");
        Ok(())
    }

    async fn talk(&mut self, talker: usize, speech: Vec<i16>) -> anyhow::Result<()> {
        let expected: Vec<_> = speech.iter().map(|sample| decode_ulaw(encode_ulaw(*sample))).collect();
        self.radios[talker].run(&Step::Do(Command::Talk(Arc::from(speech)))).await?;
        for (radio, name) in self.radios.iter_mut().zip(NAMES).filter(|(_, name)| *name != NAMES[talker]) {
            let heard = radio
                .until("the talk burst", |_, event| matches!(event, Some(client::Event::Heard { .. })))
                .await?;
            let intact = heard
                == Some(client::Event::Heard { talker: address(NAMES[talker]), samples: expected.clone() });
            ensure!(intact, "{name} did not hear what {} said", NAMES[talker]);
            say!(
                "  {name} heard {:.1} s from {}, sample for sample",
                audio::seconds(&expected),
                NAMES[talker]
            );
        }
        Ok(())
    }

    async fn hang_up(&mut self) -> anyhow::Result<()> {
        for radio in &mut self.radios[..2] {
            radio.run(&Step::Do(Command::HangUp)).await?;
        }
        self.radios[2].run(&Step::WaitForEnd).await?;
        say!("  ann and bob hang up, and the server ends the session");
        Ok(())
    }
}
