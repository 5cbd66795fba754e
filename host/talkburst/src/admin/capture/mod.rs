//! The recent messages, calls and decisions, within fixed bounds.

mod ring;

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use talkburst_policy::{Decision, Hook, Outcome, Question, Step, Verdict};

use self::ring::Reader;
pub(super) use self::ring::Ring;

/// Messages stay at least this long. Under traffic that would push them out sooner, nobody could open a call
/// in time, so recording pauses instead.
const SHORTEST_STAY: Duration = Duration::from_secs(10);

/// Times are since the Unix epoch.
pub(crate) struct Capture {
    pub messages: Mutex<Ring>,
    pub calls: Mutex<Ring>,
    pub decisions: Mutex<Ring>,
    /// Kept apart, so that ordinary traffic does not push them out.
    pub disagreements: Mutex<Ring>,
    /// While recording pauses: when the oldest message was recorded, in milliseconds.
    paused_for: AtomicU64,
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

impl Call<'_> {
    pub fn outcome(&self) -> &'static str {
        match self.status {
            ..300 => "answered",
            300..400 => "redirected",
            408 | 480 => "unanswered",
            486 | 600 | 603 => "declined",
            487 => "cancelled",
            500..600 => "failed",
            _ => "refused",
        }
    }
}

pub(crate) struct CapturedDecision<'a> {
    pub time: Duration,
    pub call: &'a str,
    pub group: Option<&'a str>,
    pub question: Question,
    pub steps: Vec<(CapturedStep<'a>, Option<Verdict>)>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct CapturedStep<'a> {
    pub plugin: &'a str,
    pub shadow: bool,
    pub disagrees: bool,
    pub reason: &'a str,
    pub nanoseconds: u64,
    pub failure: Option<&'a str>,
}

impl Default for Capture {
    fn default() -> Self {
        let [messages, calls, decisions, disagreements] =
            [8 << 20, 128 << 10, 512 << 10, 128 << 10].map(|bytes| Mutex::new(Ring::new(bytes)));
        Self { messages, calls, decisions, disagreements, paused_for: AtomicU64::new(0) }
    }
}

impl Capture {
    fn is_paused(&self, time: Duration) -> bool {
        // Either way round, since the clock may be set back.
        time.abs_diff(Duration::from_millis(self.paused_for.load(Relaxed))) < SHORTEST_STAY
    }

    pub fn saw(&self, Message { time, sent, peer, bytes }: Message<'_>) {
        if self.is_paused(time) {
            return;
        }
        let mut messages = self.messages.lock();
        if let Some(oldest) =
            messages.oldest_if_full().and_then(|page| postcard::from_bytes::<Duration>(page).ok())
        {
            self.paused_for.store(oldest.as_millis() as u64, Relaxed);
        }
        if !self.is_paused(time) {
            messages.record(&(time, sent, peer, bytes.len()), bytes);
        }
    }

    pub fn settled(&self, call: &Call<'_>) {
        if !self.is_paused(call.time) {
            self.calls.lock().record(call, &[]);
        }
    }

    pub fn decided(&self, time: Duration, decision: &Decision) {
        let record = (
            time,
            &decision.call,
            &decision.group,
            decision.question.hook(),
            &decision.question,
            Steps(decision),
        );
        if !self.is_paused(time) {
            self.decisions.lock().record(&record, &[]);
        }
        if decision.disagreements().next().is_some() {
            self.disagreements.lock().record(&record, &[]);
        }
    }
}

struct Steps<'a>(&'a Decision);

impl Serialize for Steps<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(
            self.0.steps.iter().map(|step| (CapturedStep::of(step, self.0), step.outcome.verdict())),
        )
    }
}

impl<'a> CapturedStep<'a> {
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

impl<'a> CapturedDecision<'a> {
    /// A question and a verdict do not say whose they are, so this cannot be derived.
    pub fn read(reader: &mut Reader<'a>) -> postcard::Result<Self> {
        let (time, call, group, hook): (_, _, _, Hook) = Deserialize::deserialize(&mut *reader)?;
        let question = Question::read(hook, &mut *reader)?;
        let count = usize::deserialize(&mut *reader)?;
        let step = |_| {
            let (said, has_verdict): (_, bool) = Deserialize::deserialize(&mut *reader)?;
            Ok((said, has_verdict.then(|| Verdict::read(hook, &mut *reader)).transpose()?))
        };
        Ok(Self {
            time,
            call,
            group,
            question,
            steps: (0..count).map(step).collect::<postcard::Result<_>>()?,
        })
    }
}

#[cfg(test)]
#[allow(clippy::unwrap_used)]
mod tests {
    use std::sync::Arc;

    use talkburst_policy::fixtures::Fixture;
    use talkburst_policy::wit::*;
    use talkburst_policy::{Facts, Plugins, PolicyOptions};

    use super::*;

    const NOON: Duration = Duration::from_secs(1_800_000_000);

    #[test]
    fn under_heavy_traffic_what_is_recorded_stays_for_ten_seconds() {
        let (capture, peer) = (Capture::default(), ([127, 0, 0, 1], 5060).into());
        let send = |second: u64, count: usize| {
            let time = NOON + Duration::from_secs(second);
            (0..count).for_each(|_| capture.saw(Message { time, sent: true, peer, bytes: &[0; 60_000] }));
            capture.settled(&Call {
                time,
                id: "",
                caller: "",
                target: "",
                status: 200,
                after: Duration::ZERO,
            });
            let ring = capture.messages.lock().clone();
            let last =
                ring.records(|reader| Message::deserialize(reader)).last().map(|message| message.time - NOON);
            (last.unwrap().as_secs(), capture.calls.lock().records(|reader| Call::deserialize(reader)).len())
        };
        assert_eq!([send(0, 1), send(1, 200), send(9, 1), send(10, 1)], [(0, 1), (1, 1), (1, 1), (10, 2)]);
    }

    #[test]
    fn a_decision_of_every_hook_reads_back_as_it_was_made() {
        let (capture, made) = (Arc::new(Capture::default()), Arc::new(Mutex::new(Vec::new())));
        let plugins = Plugins::start(PolicyOptions::default()).unwrap();
        plugins.load("a", &Fixture::answer_mode(0).running("unreachable").build()).unwrap();
        plugins.load("b", &Fixture::rejecting("closed").build()).unwrap();
        let (own_capture, own_made) = (capture.clone(), made.clone());
        plugins.on_decision(move |decision| {
            own_capture.decided(NOON, decision);
            own_made.lock().push(decision.clone());
        });
        let (chain, facts) = (plugins.chain(), Arc::new(()) as Arc<dyn Facts>);
        macro_rules! ask {
            ($($hook:ident)*) => { $(let _ = chain.decide($hook::Question::default(), &facts, 0);)* };
        }
        ask!(admission answer_mode box_routing crisis_entity floor_policy media_limits media_path);
        ask!(member_selection qoe_authorization screening extra_headers);

        let (ring, made) = (capture.decisions.lock(), made.lock());
        let read = ring.records(CapturedDecision::read);
        assert_eq!([read.len(), made.len()], [Hook::ALL.len(); 2]);
        for (read, made) in read.iter().zip(made.iter()) {
            assert_eq!(read.question, made.question);
            let steps = read.steps.iter().map(|(said, verdict)| (said.plugin, said.reason, verdict.as_ref()));
            assert!(steps.eq(made.steps.iter().map(|step| (
                &*step.plugin,
                &*step.reason,
                step.outcome.verdict()
            ))));
        }
        assert!(read[1].steps[0].0.failure.is_some_and(|cause| cause.contains("trapped")));
    }
}
