//! Steps for a client to take by itself.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail};
use talkburst_poc::Address;
use talkburst_sip::Uri;

use crate::client::{Client, Command, Event, audio};
use crate::config::read_text;

pub const HELP: &str = "\
On a terminal, keys drive the client: space talks and lets go, a answers, c calls, h hangs up,
! asks for crisis handling, q quits. Otherwise it calls or answers, says its file, and exits; with
nothing to do it listens until it is stopped.

Steps for --script, one to a line or separated by '; ':
  call GROUP [USER...]    call a group or session; users make a dispatch sub-group
  invite USER...          a one-to-one or ad hoc call
  crisis [GROUP]          a crisis call, or crisis handling for this call
  normal                  end crisis handling, if you are its entity
  answer                  wait for a call, and answer it
  talk FILE               take the floor, send a WAV file, and let go
  release                 let go of the floor that calling gave you
  wait SECONDS | burst | crisis | end
  hangup
A name with no scheme is in your own domain. A step that fails ends the script with an error.";

/// A step that waits for something gives up after this long.
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Clone, Debug)]
pub enum Step {
    WaitOnline,
    Do(Command),
    Answer,
    /// `None` waits for ever.
    Wait(Option<Duration>),
    WaitForBurst,
    WaitForCrisis,
    WaitForEnd,
}

pub fn uri(name: &str, user: &Address) -> anyhow::Result<Uri> {
    let (bare, params) = name.split_at(name.find(';').unwrap_or(name.len()));
    let text = match bare {
        _ if bare.contains(':') && !bare.split(':').next().is_some_and(|scheme| scheme.contains('@')) => {
            name.to_owned()
        }
        _ if bare.contains('@') => format!("sip:{name}"),
        _ => format!("sip:{bare}@{}{params}", user.domain()),
    };
    text.parse().ok().with_context(|| format!("{name:?} is not an address"))
}

/// `script` is the steps themselves, or the name of a file that holds them.
pub fn read(script: &str, user: &Address) -> anyhow::Result<Vec<Step>> {
    let text = if Path::new(script).is_file() { read_text(Path::new(script))? } else { script.to_owned() };
    let lines = text.lines().filter(|line| !line.trim_start().starts_with('#'));
    let steps = lines
        .flat_map(|line| line.split("; "))
        .map(|step| step.trim().trim_end_matches(';'))
        .filter(|step| !step.is_empty());
    steps.map(|step| parse(step, user).with_context(|| format!("the step {step:?} cannot be used"))).collect()
}

fn parse(step: &str, user: &Address) -> anyhow::Result<Step> {
    let (verb, rest) =
        step.split_once(char::is_whitespace).map_or((step, ""), |(verb, rest)| (verb, rest.trim()));
    let names = || rest.split_whitespace().map(|name| uri(name, user)).collect::<anyhow::Result<Vec<_>>>();
    Ok(match (verb.to_lowercase().as_str(), rest) {
        ("crisis", "") => Step::Do(Command::Crisis(true)),
        (verb @ ("call" | "crisis"), _) if !rest.is_empty() => {
            let mut list = names()?;
            Step::Do(Command::Call { target: Some(list.remove(0)), list, crisis: verb == "crisis" })
        }
        ("invite", _) if !rest.is_empty() => {
            Step::Do(Command::Call { target: None, list: names()?, crisis: false })
        }
        ("normal", "") => Step::Do(Command::Crisis(false)),
        ("answer", "") => Step::Answer,
        ("talk", file) if !file.is_empty() => {
            Step::Do(Command::Talk(audio::read_wav(Path::new(file))?.into()))
        }
        ("release", "") => Step::Do(Command::Release),
        ("hangup", "") => Step::Do(Command::HangUp),
        ("wait", "burst") => Step::WaitForBurst,
        ("wait", "crisis") => Step::WaitForCrisis,
        ("wait", "end") => Step::WaitForEnd,
        ("wait", seconds) => {
            let time = seconds.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
            Step::Wait(Some(time.context("wait takes seconds, burst, crisis or end")?))
        }
        _ => bail!("see `talkburst client --help` for the steps"),
    })
}

/// A client, with what its events have shown so far.
pub struct Runner<F> {
    pub client: Client,
    show: F,
    ringing: bool,
    connected: bool,
    crisis: bool,
    /// Bursts that no step has waited for yet.
    bursts: usize,
}

impl<F: FnMut(&Event)> Runner<F> {
    pub fn new(client: Client, show: F) -> Self {
        Self { client, show, ringing: false, connected: false, crisis: false, bursts: 0 }
    }

    async fn next(&mut self) -> anyhow::Result<Event> {
        let event = self.client.next().await.context("the client has stopped")?;
        (self.show)(&event);
        match &event {
            Event::Incoming { automatic, .. } => self.ringing = !automatic,
            Event::Connected => (self.ringing, self.connected) = (false, true),
            Event::Ended => (self.ringing, self.connected, self.crisis) = (false, false, false),
            Event::Crisis(active) => self.crisis = *active,
            Event::Heard { .. } => self.bursts += 1,
            _ => {}
        }
        Ok(event)
    }

    /// Takes events until `done`. A failure on the way is an error, and so is the call's end unless awaited.
    pub async fn until(
        &mut self,
        what: &str,
        done: impl Fn(&Self, Option<&Event>) -> bool,
    ) -> anyhow::Result<Option<Event>> {
        let wait = async {
            let mut last = None;
            while !done(self, last.as_ref()) {
                let event = self.next().await?;
                match &event {
                    Event::Failed(why) => bail!("{why}"),
                    Event::Ended if !done(self, Some(&event)) => {
                        bail!("the call ended while waiting for {what}")
                    }
                    _ => last = Some(event),
                }
            }
            Ok(last)
        };
        tokio::time::timeout(PATIENCE, wait)
            .await
            .ok()
            .with_context(|| format!("waited too long for {what}"))?
    }

    async fn expect(&mut self, what: &str, wanted: &[Event]) -> anyhow::Result<()> {
        self.until(what, |_, event| event.is_some_and(|event| wanted.contains(event))).await.map(drop)
    }

    pub async fn run(&mut self, step: &Step) -> anyhow::Result<()> {
        match step {
            Step::WaitOnline => self.expect("the server", &[Event::Online]).await?,
            Step::Do(Command::HangUp) if !self.connected && !self.ringing => {}
            Step::Do(command) => {
                self.client.command(command.clone());
                match command {
                    Command::Call { .. } => self.expect("an answer", &[Event::Connected]).await?,
                    Command::HangUp => self.expect("the end", &[Event::Ended]).await?,
                    Command::Talk(_) => self.finish_talking().await?,
                    Command::Answer | Command::Release | Command::Crisis(_) => {}
                }
            }
            Step::Answer => {
                self.until("a call", |runner, _| runner.ringing || runner.connected).await?;
                if self.ringing {
                    self.client.command(Command::Answer);
                    self.expect("the call to connect", &[Event::Connected]).await?;
                }
            }
            Step::Wait(time) => self.listen(*time).await?,
            Step::WaitForBurst => {
                self.until("a talk burst", |runner, _| runner.bursts > 0).await?;
                self.bursts -= 1;
            }
            Step::WaitForCrisis => drop(self.until("crisis handling", |runner, _| runner.crisis).await?),
            Step::WaitForEnd => {
                while self.connected {
                    self.next().await?;
                }
            }
        }
        Ok(())
    }

    /// Our words have all been played only when the floor has moved on.
    async fn finish_talking(&mut self) -> anyhow::Result<()> {
        self.expect("the floor", &[Event::Spoke]).await?;
        self.until("the floor to be released", |_, event| {
            matches!(event, Some(Event::Idle | Event::Taken(_) | Event::Ended))
        })
        .await
        .map(drop)
    }

    async fn listen(&mut self, time: Option<Duration>) -> anyhow::Result<()> {
        let listen = async {
            loop {
                self.next().await?;
            }
        };
        tokio::time::timeout(time.unwrap_or(Duration::MAX), listen).await.unwrap_or(Ok(()))
    }
}
