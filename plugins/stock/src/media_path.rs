use talkburst_plugin::because;
use talkburst_plugin::media_path::{Question, Verdict};

pub fn decide(question: Question) -> Option<Verdict> {
    if question.anchor {
        because("the configuration anchors media", Verdict::Stay)
    } else {
        because("the configuration does not anchor media", Verdict::Leave)
    }
}
