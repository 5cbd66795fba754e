//! The recent messages, calls and decisions, within fixed bounds.

use std::net::SocketAddr;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use talkburst_policy::{Decision, Hook, Outcome, Question, Step, Verdict};

use super::tape::{Reader, Tape};

/// Times are since the Unix epoch.
pub(crate) struct History {
    pub messages: Mutex<Tape>,
    pub calls: Mutex<Tape>,
    pub decisions: Mutex<Tape>,
    /// Kept apart, so that ordinary traffic does not push them out.
    pub disagreements: Mutex<Tape>,
}

#[derive(Deserialize)]
pub(crate) struct Message<'a> {
    pub time: Duration,
    pub sent: bool,
    pub peer: SocketAddr,
    pub bytes: &'a [u8],
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Call<'a> {
    pub time: Duration,
    pub id: &'a str,
    pub caller: &'a str,
    pub target: &'a str,
    pub status: u16,
    pub after: Duration,
}

pub(crate) struct Decided<'a> {
    pub time: Duration,
    pub call: &'a str,
    pub question: Question,
    pub steps: Vec<(Said<'a>, Option<Verdict>)>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Said<'a> {
    pub plugin: &'a str,
    pub shadow: bool,
    pub disagrees: bool,
    pub reason: &'a str,
    pub nanoseconds: u64,
    pub failure: Option<&'a str>,
}

impl Default for History {
    fn default() -> Self {
        let [messages, calls, decisions, disagreements] =
            [8 << 20, 128 << 10, 512 << 10, 128 << 10].map(|bytes| Mutex::new(Tape::new(bytes)));
        Self { messages, calls, decisions, disagreements }
    }
}

impl History {
    pub fn saw(&self, Message { time, sent, peer, bytes }: Message<'_>) {
        self.messages.lock().record(&(time, sent, peer, bytes.len()), bytes);
    }

    pub fn settled(&self, call: &Call<'_>) {
        self.calls.lock().record(call, &[]);
    }

    pub fn decided(&self, time: Duration, decision: &Decision) {
        let record = (time, &decision.call, decision.question.hook(), &decision.question, Steps(decision));
        self.decisions.lock().record(&record, &[]);
        if decision.disagreements().next().is_some() {
            self.disagreements.lock().record(&record, &[]);
        }
    }
}

struct Steps<'a>(&'a Decision);

impl Serialize for Steps<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer
            .collect_seq(self.0.steps.iter().map(|step| (Said::of(step, self.0), step.outcome.verdict())))
    }
}

impl<'a> Said<'a> {
    fn of(step: &'a Step, decision: &Decision) -> Self {
        Self {
            plugin: &step.plugin,
            shadow: step.shadow,
            disagrees: decision.disagreements().any(|other| std::ptr::eq(other, step)),
            reason: &step.reason,
            nanoseconds: step.time.as_nanos() as u64,
            failure: if let Outcome::Failed(cause) = &step.outcome { Some(cause) } else { None },
        }
    }
}

impl<'a> Decided<'a> {
    /// A question and a verdict do not say whose they are, so this cannot be derived.
    pub fn read(reader: &mut Reader<'a>) -> postcard::Result<Self> {
        let (time, call, hook): (_, _, Hook) = Deserialize::deserialize(&mut *reader)?;
        let question = Question::read(hook, &mut *reader)?;
        let count = usize::deserialize(&mut *reader)?;
        let step = |_| {
            let (said, has_verdict): (_, bool) = Deserialize::deserialize(&mut *reader)?;
            Ok((said, has_verdict.then(|| Verdict::read(hook, &mut *reader)).transpose()?))
        };
        Ok(Self { time, call, question, steps: (0..count).map(step).collect::<postcard::Result<_>>()? })
    }
}
