//! How a procedure that starts again finds the verdicts that it has had.

use std::hash::{DefaultHasher, Hash, Hasher};

use talkburst_policy::wit::admission::Situation;
use talkburst_policy::wit::box_routing::Moment;
use talkburst_policy::{Hook, Question};

/// What a question is about. It leaves out what drifts during any wait, such as the load, and holds
/// what would make an earlier verdict wrong, such as who is in a full session.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Topic(Hook, u64);

impl Topic {
    pub fn of(question: &Question) -> Self {
        let flags = |flags: [bool; 2]| u64::from(flags[0]) << 1 | u64::from(flags[1]);
        let detail = match question {
            Question::QoeAuthorization(question) => question.stage as u64,
            Question::FloorPolicy(question) => question.role as u64,
            Question::AnswerMode(question) => {
                u64::from(question.sessions) << 2
                    | flags([question.prefers_automatic, question.caller_accepted])
            }
            Question::MediaLimits(question) => {
                flags([question.user_takes_media.is_some(), question.user_takes_media == Some(true)])
            }
            Question::BoxRouting(question) => flags([question.moment == Moment::Invitation, question.barred]),
            Question::Admission(question) => match &question.situation {
                Situation::NewSession => 0,
                Situation::FullSession(participants) => {
                    let mut hasher = DefaultHasher::new();
                    participants.iter().for_each(|one| (&one.address, one.essential).hash(&mut hasher));
                    hasher.finish()
                }
            },
            _ => 0,
        };
        Self(question.hook(), detail)
    }
}
