//! `talkburst client`.

mod keys;
pub(super) mod runner;
pub(super) mod script;

use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::{Context, anyhow};
use talkburst_media::codec::Codec;
use talkburst_poc::offer::profile_named;
use talkburst_poc::{Address, QoeProfile};
use talkburst_sip::{Transport, Uri};

use self::runner::Runner;
use self::script::Step;
use super::{interruption, say};
use crate::client::{Client, Command, Content, Options, audio};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum AnswerMode {
    Auto,
    Manual,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum CodecName {
    Pcmu,
    Pcma,
    G722,
    Opus,
}

impl From<CodecName> for Codec {
    fn from(name: CodecName) -> Self {
        match name {
            CodecName::Pcmu => Self::Pcmu,
            CodecName::Pcma => Self::Pcma,
            CodecName::G722 => Self::G722,
            CodecName::Opus => Self::Opus,
        }
    }
}

#[derive(clap::Args)]
#[command(after_help = script::HELP)]
pub struct Arguments {
    /// Who you are, such as sip:ann@poc.example.
    #[arg(long, short)]
    user: Address,
    /// The server, as udp://HOST:PORT, tcp://HOST:PORT or tls://HOST:PORT.
    #[arg(long, short, default_value = "udp://127.0.0.1:5060")]
    server: String,
    /// Your password, for digest.
    #[arg(long, short, env = "TALKBURST_PASSWORD", hide_env_values = true)]
    password: Option<String>,
    /// A PEM file of the authorities that may vouch for a TLS server [default: the public web's].
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// The nick name that others see.
    #[arg(long)]
    name: Option<String>,
    /// The answer mode to publish.
    #[arg(long, value_enum, default_value = "auto")]
    answer: AnswerMode,
    /// Call this group, or rejoin this session.
    #[arg(long, value_name = "GROUP", conflicts_with = "script")]
    call: Option<String>,
    /// Call these people: one-to-one, ad hoc, or with --call a dispatch sub-group.
    #[arg(long, value_name = "USER", num_args = 1.., conflicts_with = "script")]
    invite: Vec<String>,
    /// Make it a crisis call.
    #[arg(long, conflicts_with = "script")]
    crisis: bool,
    /// The WAV file to send when talking.
    #[arg(long, value_name = "FILE", conflicts_with = "script")]
    say: Option<PathBuf>,
    /// Save what is heard to this WAV file.
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    /// Send this text: to the call, or with --to outside one.
    #[arg(long, value_name = "WORDS", conflicts_with = "script", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    text: Option<String>,
    /// Send this file, in the same way.
    #[arg(long, value_name = "FILE", conflicts_with = "script")]
    file: Option<PathBuf>,
    /// The user or group that messages go to, with no call.
    #[arg(long, value_name = "NAME", conflicts_with = "script")]
    to: Option<String>,
    /// Save the files that are sent to you in this folder.
    #[arg(long, value_name = "FOLDER")]
    save: Option<PathBuf>,
    /// Run these steps, or those in this file, and exit.
    #[arg(long, value_name = "STEPS")]
    script: Option<String>,
    /// The QoE profile to ask for.
    #[arg(long, value_parser = profile_named)]
    qoe: Option<QoeProfile>,
    /// The Resource-Priority level, from 0, the highest, to 4. It implies government-use.
    #[arg(long, value_parser = clap::value_parser!(u8).range(0..=4))]
    wps: Option<u8>,
    /// The floor priority to ask for: 1 normal, 2 high, 3 pre-emptive.
    #[arg(long, default_value = "1", value_parser = clap::value_parser!(u8).range(1..=3))]
    priority: u8,
    /// Use only these codecs, the preferred first [default: all four].
    #[arg(long, value_enum, ignore_case = true, value_delimiter = ',', value_name = "CODECS")]
    codec: Vec<CodecName>,
    /// Insist on SRTP. A call to a group that requires encryption needs this; a call from one does not.
    #[arg(long)]
    encrypt: bool,
    /// Act as a dispatcher.
    #[arg(long)]
    dispatcher: bool,
    /// Hide your address from the others.
    #[arg(long)]
    anonymous: bool,
}

impl Arguments {
    async fn options(&self) -> anyhow::Result<Options> {
        let (transport, host) = self.server.split_once("://").unwrap_or(("udp", &self.server));
        let transport: Transport = transport.parse().map_err(|cause: String| anyhow!(cause))?;
        let uri: Uri = format!("sip:{host}").parse().map_err(|_| anyhow!("{host:?} is not a HOST:PORT"))?;
        let name = uri.host().trim_matches(['[', ']']);
        let found = tokio::net::lookup_host((name, uri.port().unwrap_or(transport.default_port()))).await;
        let server = found.ok().and_then(|found| found.into_iter().min_by_key(|address| address.is_ipv6()));
        let usual = Options::new(
            self.user.clone(),
            server.with_context(|| format!("the server {host} cannot be found"))?,
        );
        Ok(Options {
            name: self.name.clone(),
            transport,
            server_name: name.to_owned(),
            authorities: self.ca.clone(),
            password: self.password.clone(),
            automatic: self.answer == AnswerMode::Auto,
            qoe: self.qoe,
            wps: self.wps,
            dispatcher: self.dispatcher,
            anonymous: self.anonymous,
            priority: self.priority,
            record: self.record.clone(),
            save: self.save.clone(),
            codecs: if self.codec.is_empty() {
                usual.codecs.clone()
            } else {
                self.codec.iter().copied().map(Codec::from).collect()
            },
            encrypts: self.encrypt,
            ..usual
        })
    }

    fn messages(&self) -> anyhow::Result<(Option<Uri>, Vec<Step>)> {
        let to = self.to.as_deref().map(|name| script::uri(name, &self.user)).transpose()?;
        let file = self.file.as_deref().map(Content::of_file).transpose()?;
        let contents = self.text.clone().map(Content::Text).into_iter().chain(file);
        let steps = contents.map(|content| Step::Do(Command::Send(to.clone(), content))).collect();
        Ok((to, steps))
    }

    fn call(&self) -> anyhow::Result<Option<Command>> {
        let target = self.call.as_deref().map(|name| script::uri(name, &self.user)).transpose()?;
        let list: Vec<_> =
            self.invite.iter().map(|name| script::uri(name, &self.user)).collect::<Result<_, _>>()?;
        anyhow::ensure!(
            !self.crisis || target.is_some() || !list.is_empty(),
            "--crisis needs --call or --invite"
        );
        Ok((target.is_some() || !list.is_empty()).then_some(Command::Call {
            target,
            list,
            crisis: self.crisis,
        }))
    }
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let (call, speech) = (arguments.call()?, arguments.say.as_deref().map(audio::read_wav).transpose()?);
    let (to, messages) = arguments.messages()?;
    anyhow::ensure!(
        messages.is_empty() || to.is_some() || call.is_some(),
        "--text and --file need --to, --call or --invite"
    );
    let interactive = arguments.script.is_none() && messages.is_empty() && std::io::stdin().is_terminal();
    let steps = match (&arguments.script, &call, &speech) {
        (Some(script), ..) => script::read(script, &arguments.user)?,
        _ if interactive => Vec::new(),
        _ if !messages.is_empty() => {
            let talk = speech.as_ref().map_or(Command::Release, |speech| Command::Talk(speech[..].into()));
            call.iter().flat_map(|call| [call.clone(), talk.clone()]).map(Step::Do).chain(messages).collect()
        }
        (None, call, Some(speech)) => {
            vec![call.clone().map_or(Step::Answer, Step::Do), Step::Do(Command::Talk(speech[..].into()))]
        }
        (None, Some(call), None) => {
            vec![Step::Do(call.clone()), Step::Do(Command::Release), Step::WaitForEnd]
        }
        (None, None, None) => vec![Step::Wait(None)],
    };
    let interrupted = interruption()?;
    let calls_first = matches!(steps.first(), Some(Step::Do(Command::Call { .. })));
    let mut runner =
        Runner::new(Client::start(Options { calls_first, ..arguments.options().await? })?, |event| {
            say!("{event}")
        });
    let work = async {
        runner.run(&Step::WaitOnline).await?;
        for step in &steps {
            runner.run(step).await?;
        }
        if interactive { keys::run(&mut runner.client, call, speech, to).await } else { Ok(()) }
    };
    let outcome = tokio::select! {
        outcome = work => outcome,
        () = interrupted => Ok(()),
    };
    // If the client has stopped by itself, its reason is the real one.
    runner.client.quit().await.and(outcome)
}
