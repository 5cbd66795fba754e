//! What happens in a running server.

use std::sync::Arc;
use std::time::Duration;

use talkburst_policy::{Decision, PluginEvent};
use tokio::sync::broadcast::{self, error::RecvError};

/// Something that happened. Users and groups are named by their addresses, and sessions by their ids.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the fields are named for what they hold")]
pub enum Event {
    /// A user's contacts changed, and there are now this many.
    #[non_exhaustive]
    Registered { user: String, contacts: usize },
    /// A user published, refreshed or withdrew its settings.
    #[non_exhaustive]
    Published { user: String },
    /// A call got its final response, this long after it came.
    #[non_exhaustive]
    CallSettled { call_id: String, caller: String, target: String, status: u16, after: Duration },
    /// A session began. `kind` is its session type, such as `prearranged`.
    #[non_exhaustive]
    SessionStarted { session: String, kind: &'static str, target: String, caller: String },
    /// Someone became part of a session.
    #[non_exhaustive]
    Joined { session: String, participant: String },
    /// Someone is no longer part of a session.
    #[non_exhaustive]
    Left { session: String, participant: String },
    /// The floor has a new holder, or none.
    #[non_exhaustive]
    Floor { session: String, talker: Option<String> },
    /// Crisis handling began or ended.
    #[non_exhaustive]
    Crisis { session: String, active: bool },
    /// A session is over.
    #[non_exhaustive]
    SessionEnded { session: String },
    /// The policy answered a question.
    Decision(Arc<Decision>),
    /// The set of plugins changed.
    Plugin(PluginEvent),
    /// This many events were dropped, because the reader was too slow. The server never waits for it.
    Missed(u64),
}

impl From<talkburst_poc::Event> for Event {
    fn from(event: talkburst_poc::Event) -> Self {
        use talkburst_poc::Event as Core;
        let text = |value: &dyn ToString| value.to_string();
        match event {
            Core::Registered { user, contacts } => Self::Registered { user: text(&user), contacts },
            Core::Published { user } => Self::Published { user: text(&user) },
            Core::CallSettled { call_id, caller, target, status, after } => {
                Self::CallSettled { call_id, caller: text(&caller), target: text(&target), status, after }
            }
            Core::SessionStarted { session, kind, target, caller } => Self::SessionStarted {
                session: text(&session),
                kind: kind.name(),
                target: text(&target),
                caller: text(&caller),
            },
            Core::Joined { session, participant } => {
                Self::Joined { session: text(&session), participant: text(&participant) }
            }
            Core::Left { session, participant } => {
                Self::Left { session: text(&session), participant: text(&participant) }
            }
            Core::Floor { session, talker } => {
                Self::Floor { session: text(&session), talker: talker.map(|talker| text(&talker)) }
            }
            Core::Crisis { session, active } => Self::Crisis { session: text(&session), active },
            Core::SessionEnded { session } => Self::SessionEnded { session: text(&session) },
        }
    }
}

/// The events of a server, from the moment that [`Server::events`](crate::Server::events) was called.
#[derive(Debug)]
pub struct Events(pub(crate) broadcast::Receiver<Event>);

impl Events {
    /// The next event, or `None` once the server has gone.
    pub async fn next(&mut self) -> Option<Event> {
        match self.0.recv().await {
            Ok(event) => Some(event),
            Err(RecvError::Lagged(count)) => Some(Event::Missed(count)),
            Err(RecvError::Closed) => None,
        }
    }
}
