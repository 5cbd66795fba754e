//! The policy engine with no server, no sockets and no runtime, for a SIP stack of your own.

use std::sync::Arc;

use talkburst::policy::wit::answer_mode::{Question, Verdict};
use talkburst::policy::{Facts, Plugins, PolicyOptions};

/// What plugins may ask about the request.
struct Request;

impl Facts for Request {
    fn header(&self, name: &str) -> Vec<String> {
        name.eq_ignore_ascii_case("Subject").then(|| "drill".to_owned()).into_iter().collect()
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    // With `dir` set in the options, that folder's plugins are loaded and kept current.
    let plugins = Plugins::start(PolicyOptions::default())?;
    plugins.on_decision(|decision| println!("{decision}"));

    let mut question = Question { prefers_automatic: true, caller_accepted: true, ..Question::default() };
    question.invitation.target = "sip:bob@poc.example".into();
    let (facts, now): (Arc<dyn Facts>, _) = (Arc::new(Request), std::time::UNIX_EPOCH.elapsed()?.as_secs());
    assert_eq!(plugins.chain().decide(question, &facts, now)?, Verdict::Automatic);
    Ok(())
}
