use talkburst_plugin::media_limits::{Question, Removal, Verdict};
use talkburst_plugin::{because, host};

const DEFAULT_TYPES: &str =
    "text/plain text/vcard text/x-vcard image/* audio/* application/sdp application/vnd.cbus.*";
const DEFAULT_MAX_BYTES: u32 = 32 * 1024;

/// 7.2.1.3.1 step 10 d, and 7.3.2.2 step 7. Content is dropped, and never costs the call.
pub fn decide(question: Question) -> Option<Verdict> {
    let types = host::setting("media_types").unwrap_or_else(|| DEFAULT_TYPES.into()).to_ascii_lowercase();
    let allowed = |media_type: &str| {
        types.split([' ', ',']).any(|pattern| match pattern.strip_suffix('*') {
            Some(start) => media_type.starts_with(start),
            None => media_type == pattern,
        })
    };
    let (kept, unwanted): (Vec<_>, Vec<_>) =
        (0..).zip(&question.parts).partition(|(_, part)| allowed(&part.media_type));
    let kept_bytes = kept.iter().fold(0u32, |sum, (_, part)| sum.saturating_add(part.size));
    let every_part = || (0..).take(question.parts.len()).collect();

    let (reason, parts) = if question.user_takes_media == Some(false) && !question.parts.is_empty() {
        ("the user does not take included media", every_part())
    } else if kept_bytes > crate::number_setting("max_media_bytes", DEFAULT_MAX_BYTES) {
        ("the included media are too large", every_part())
    } else if !unwanted.is_empty() {
        ("a media type is not allowed", unwanted.iter().map(|(position, _)| *position).collect())
    } else {
        return because("the content is within the limits", Verdict::Keep);
    };
    because(reason, Verdict::Strip(Removal { parts, subject: false, alert_info: false, call_info: false }))
}
