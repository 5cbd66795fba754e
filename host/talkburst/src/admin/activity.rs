//! Calls, talk and plugin time in each minute of the last hour.

use std::time::{Duration, UNIX_EPOCH};

use foldhash::HashSet;
use serde_json::{Value, json};
use talkburst_poc::SessionId;

const MINUTES: u64 = 60;

#[derive(Clone, Copy, Default)]
struct Minute {
    /// Since the Unix epoch.
    number: u64,
    calls: u64,
    talk: Duration,
    plugin_time: Duration,
}

/// Times are since the Unix epoch.
pub(super) struct Activity {
    minutes: [Minute; MINUTES as usize],
    talking: HashSet<SessionId>,
    talk_counted_to: Duration,
}

impl Default for Activity {
    fn default() -> Self {
        Self {
            minutes: [Minute::default(); MINUTES as usize],
            talking: HashSet::default(),
            talk_counted_to: Duration::ZERO,
        }
    }
}

impl Activity {
    fn minute(&mut self, time: Duration) -> &mut Minute {
        let number = time.as_secs() / 60;
        let minute = &mut self.minutes[(number % MINUTES) as usize];
        if minute.number != number {
            *minute = Minute { number, ..Minute::default() };
        }
        minute
    }

    pub fn add_call(&mut self, now: Duration) {
        self.minute(now).calls += 1;
    }

    pub fn add_plugin_time(&mut self, now: Duration, time: Duration) {
        self.minute(now).plugin_time += time;
    }

    pub fn set_talking(&mut self, now: Duration, session: SessionId, is_talking: bool) {
        self.count_talk(now);
        let _ = if is_talking { self.talking.insert(session) } else { self.talking.remove(&session) };
    }

    fn count_talk(&mut self, now: Duration) {
        let mut from = std::mem::replace(&mut self.talk_counted_to, now)
            .max(now.saturating_sub(Duration::from_mins(MINUTES)));
        while from < now && !self.talking.is_empty() {
            let (to, talkers) =
                (now.min(Duration::from_mins(from.as_secs() / 60 + 1)), self.talking.len() as u32);
            self.minute(from).talk += (to - from) * talkers;
            from = to;
        }
    }

    /// The oldest first.
    pub fn view(&mut self, now: Duration) -> Value {
        self.count_talk(now);
        let view = |ago| {
            let Minute { number, calls, talk, plugin_time } =
                *self.minute(now.saturating_sub(Duration::from_mins(ago)));
            json!({ "time": super::time(UNIX_EPOCH + Duration::from_mins(number)), "calls": calls, "talk_seconds": talk.as_secs_f64(), "plugin_seconds": plugin_time.as_secs_f64() })
        };
        (0..MINUTES).rev().map(view).collect()
    }
}

#[cfg(test)]
#[allow(clippy::unwrap_used)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_shared_among_its_minutes_and_forgotten_after_an_hour() {
        let (mut activity, at) =
            (Activity::default(), |second: u64| Duration::from_secs(1_800_000_000 + second));
        let session = "session-0000000000000001".parse().ok().unwrap();
        activity.add_call(at(50));
        activity.set_talking(at(50), session, true);
        activity.set_talking(at(65), session, false);
        let view = activity.view(at(130));
        assert_eq!(
            [57, 58, 59].map(|minute| view[minute]["talk_seconds"].as_f64().unwrap()),
            [10.0, 5.0, 0.0]
        );
        assert_eq!([&view[57]["calls"], &activity.view(at(3600))[59]["calls"]], [1, 0]);
    }
}
