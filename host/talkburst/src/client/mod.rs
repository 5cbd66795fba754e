//! A PoC client, on the same SIP core as the server.

pub(crate) mod audio;
mod call;
mod instance;
mod media;
mod messages;
mod presence;
mod speech;
mod stream;
mod task;

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use talkburst_media::codec::Codec;
use talkburst_poc::{Address, QoeProfile};
use talkburst_sip::{Transport, Uri};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

pub(crate) use self::messages::{Content, Letter};

#[derive(Clone)]
pub(crate) struct Options {
    pub user: Address,
    pub name: Option<String>,
    pub transport: Transport,
    pub server: SocketAddr,
    /// The name that its certificate must hold.
    pub server_name: String,
    pub authorities: Option<PathBuf>,
    pub password: Option<String>,
    /// The published answer mode.
    pub automatic: bool,
    pub qoe: Option<QoeProfile>,
    pub wps: Option<u8>,
    pub dispatcher: bool,
    pub anonymous: bool,
    /// The floor priority to ask for.
    pub priority: u8,
    /// The preferred first.
    pub codecs: Vec<Codec>,
    /// It insists on SRTP. Otherwise it uses that only where the server does.
    pub encrypts: bool,
    pub record: Option<PathBuf>,
    /// The folder for the files that it is sent.
    pub save: Option<PathBuf>,
    /// It is busy until it has made a call of its own, since coming online can bring an invitation.
    pub calls_first: bool,
}

impl Options {
    pub fn new(user: Address, server: SocketAddr) -> Self {
        Self {
            user,
            name: None,
            transport: Transport::Udp,
            server,
            server_name: server.ip().to_string(),
            authorities: None,
            password: None,
            automatic: true,
            qoe: None,
            wps: None,
            dispatcher: false,
            anonymous: false,
            priority: 1,
            codecs: vec![Codec::Pcmu, Codec::Pcma, Codec::G722, Codec::Opus],
            encrypts: false,
            record: None,
            save: None,
            calls_first: false,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Command {
    /// Calls a group or session, or else the conference factory, with a URI list if there is one.
    Call {
        target: Option<Uri>,
        list: Vec<Uri>,
        crisis: bool,
    },
    Answer,
    /// Asks for the floor, sends these samples, and lets go.
    Talk(Arc<[i16]>),
    Release,
    /// Asks for crisis handling, or for its end.
    Crisis(bool),
    /// To a user or a group, or with `None` within the call.
    Send(Option<Uri>, Content),
    /// Ends the call, or declines it.
    HangUp,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Event {
    Online,
    /// The server has been lost, and is being tried again.
    Offline,
    Incoming {
        caller: String,
        automatic: bool,
    },
    Ringing,
    Connected,
    /// The call goes on, after its server was lost.
    CalledBack,
    Granted,
    Queued(u16),
    Taken(String),
    Idle,
    /// All of a `Talk` has been sent.
    Spoke,
    /// Someone's talk burst is over.
    Heard {
        talker: String,
        samples: Vec<i16>,
    },
    Crisis(bool),
    Message(Letter),
    /// A message of ours has been taken: by its receiver's device, if `true`, and else by the server.
    Sent(bool),
    Ended,
    /// A command did not work, for this reason.
    Failed(String),
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Online => f.write_str("registered, and settings published"),
            Self::Offline => f.write_str("the server is lost; trying again"),
            Self::Incoming { caller, automatic: true } => {
                write!(f, "call from {caller}, answered automatically")
            }
            Self::Incoming { caller, automatic: false } => write!(f, "call from {caller}, ringing"),
            Self::Ringing => f.write_str("ringing at the other end"),
            Self::Connected => f.write_str("connected"),
            Self::CalledBack => f.write_str("called back; the call goes on"),
            Self::Granted => f.write_str("floor granted"),
            Self::Queued(position) => write!(f, "queued for the floor, at position {position}"),
            Self::Taken(talker) => write!(f, "{} is talking", talker.escape_debug()),
            Self::Idle => f.write_str("floor idle"),
            Self::Spoke => f.write_str("finished talking"),
            Self::Heard { talker, samples } => {
                write!(f, "heard {:.2} s from {}", audio::seconds(samples), talker.escape_debug())
            }
            Self::Crisis(active) => {
                write!(f, "crisis handling {}", if *active { "applies" } else { "has ended" })
            }
            Self::Message(letter) => letter.fmt(f),
            Self::Sent(is_delivered) => {
                f.write_str(if *is_delivered { "message delivered" } else { "message sent" })
            }
            Self::Ended => f.write_str("call ended"),
            Self::Failed(why) => f.write_str(&why.replace(char::is_control, " ")),
        }
    }
}

pub(crate) struct Client {
    commands: mpsc::UnboundedSender<Command>,
    events: mpsc::Receiver<Event>,
    task: JoinHandle<anyhow::Result<()>>,
}

impl Client {
    /// Starts to register. `Online` follows, or the events end and `quit` says why.
    pub fn start(options: Options) -> anyhow::Result<Self> {
        let ((commands, command_queue), (event_queue, events)) =
            (mpsc::unbounded_channel(), mpsc::channel(1024));
        let task = tokio::spawn(task::Task::new(options, event_queue)?.run(command_queue));
        Ok(Self { commands, events, task })
    }

    pub fn command(&self, command: Command) {
        let _ = self.commands.send(command);
    }

    pub async fn next(&mut self) -> Option<Event> {
        self.events.recv().await
    }

    /// Hangs up, and withdraws the registration and the settings.
    pub async fn quit(self) -> anyhow::Result<()> {
        drop(self.commands);
        self.task.await?
    }
}
