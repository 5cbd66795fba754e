//! Sums up each session from its events, and logs it as one line when it ends.

use std::collections::BTreeMap;
use std::time::{Duration, UNIX_EPOCH};

use chrono::{DateTime, SecondsFormat, Utc};
use foldhash::HashMap;
use serde_json::{Value, json};
use talkburst_poc::{Address, Event, SessionId, SessionKind};

use crate::json_log::JsonLog;

const VERSION: u32 = 1;

/// Times are since the Unix epoch.
struct Tally {
    kind: SessionKind,
    target: Address,
    caller: Address,
    started: Duration,
    had_crisis: bool,
    talker: Option<(Address, Duration)>,
    parts: BTreeMap<Address, Part>,
}

#[derive(Default)]
struct Part {
    first_joined: Duration,
    /// How many of its devices are in the session, and since when any is.
    present: (u32, Duration),
    time: Duration,
    bursts: u32,
    talk: Duration,
}

pub(super) struct SessionLog {
    file: JsonLog,
    running: HashMap<SessionId, Tally>,
}

impl Tally {
    fn pass_floor(&mut self, talker: Option<&Address>, now: Duration) {
        if let Some((before, since)) =
            std::mem::replace(&mut self.talker, talker.map(|talker| (talker.clone(), now)))
            && let Some(part) = self.parts.get_mut(&before)
        {
            part.bursts += 1;
            part.talk += now.saturating_sub(since);
        }
    }

    fn line(mut self, session: SessionId, now: Duration) -> Value {
        self.pass_floor(None, now);
        let time =
            |unix| DateTime::<Utc>::from(UNIX_EPOCH + unix).to_rfc3339_opts(SecondsFormat::Millis, true);
        let seconds = |time: Duration| time.as_millis() as f64 / 1000.0;
        let participant = |(address, part): (&Address, &Part)| json!({ "address": address.as_str(), "joined": time(part.first_joined), "seconds": seconds(part.time), "bursts": part.bursts, "talk_seconds": seconds(part.talk) });
        json!({
            "version": VERSION,
            "session": session.to_string(),
            "kind": self.kind.name(),
            "target": self.target.as_str(),
            "caller": self.caller.as_str(),
            "started": time(self.started),
            "ended": time(now),
            "crisis": self.had_crisis,
            "participants": self.parts.iter().map(participant).collect::<Value>(),
        })
    }
}

impl SessionLog {
    pub fn new(file: JsonLog) -> Self {
        Self { file, running: HashMap::default() }
    }

    pub fn note(&mut self, event: &Event, now: Duration) -> Option<()> {
        match event {
            Event::SessionStarted { session, kind, target, caller } => {
                let (target, caller) = (target.clone(), caller.clone());
                self.running.insert(
                    *session,
                    Tally {
                        kind: *kind,
                        target,
                        caller,
                        started: now,
                        had_crisis: false,
                        talker: None,
                        parts: BTreeMap::new(),
                    },
                );
            }
            Event::Joined { session, participant } => {
                let parts = &mut self.running.get_mut(session)?.parts;
                let Part { present, .. } =
                    parts.entry(participant.clone()).or_insert(Part { first_joined: now, ..Part::default() });
                *present = (present.0 + 1, if present.0 == 0 { now } else { present.1 });
            }
            Event::Left { session, participant } => {
                let part = self.running.get_mut(session)?.parts.get_mut(participant)?;
                part.present.0 = part.present.0.checked_sub(1)?;
                if part.present.0 == 0 {
                    part.time += now.saturating_sub(part.present.1);
                }
            }
            Event::Floor { session, talker } => {
                self.running.get_mut(session)?.pass_floor(talker.as_ref(), now)
            }
            Event::Crisis { session, .. } => self.running.get_mut(session)?.had_crisis = true,
            Event::SessionEnded { session } => {
                self.file.write(self.running.remove(session)?.line(*session, now))
            }
            Event::Registered { .. } | Event::Published { .. } | Event::CallSettled { .. } => {}
        }
        Some(())
    }
}
