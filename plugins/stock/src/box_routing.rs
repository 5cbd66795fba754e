use talkburst_plugin::because;
use talkburst_plugin::box_routing::{BoxRule, Moment, Question, Verdict, Willingness};

const NETWORK_BOX: Verdict = Verdict::NetworkBox(None);

pub fn decide(question: Question) -> Option<Verdict> {
    match question.moment {
        Moment::Invitation => before_inviting(&question),
        _ => after_failure(&question),
    }
}

/// 7.3.2.2.5.1. The first step that matches wins.
fn before_inviting(question: &Question) -> Option<Verdict> {
    let requested = question.box_requested && question.willingness != Willingness::Unwilling;
    let unconditional = question.willingness == Willingness::Unconditional;
    let diverted = (unconditional || question.barred) && !question.box_rejected;

    let network = question.network_box_subscribed && question.network_box_rule != BoxRule::Refused;
    let ue = question.ue_box_registered && question.ue_box_rule != BoxRule::Refused;
    let prefers_network = network && question.network_box_rule == BoxRule::Preferred;
    let prefers_ue = ue && question.ue_box_rule == BoxRule::Preferred;

    let steps = [
        (
            requested && !question.box_rejected && prefers_network,
            NETWORK_BOX,
            "step 1: the caller wants a box, and the user prefers the network's",
        ),
        (
            requested && !question.box_rejected && prefers_ue,
            Verdict::UeBox,
            "step 2: the caller wants a box, and the user prefers its own",
        ),
        (requested && ue, Verdict::UeBox, "step 3: the caller wants a box, and the user has its own"),
        (requested && network, NETWORK_BOX, "step 4: the caller wants a box, and the user has the network's"),
        (
            diverted && prefers_network,
            NETWORK_BOX,
            "step 5: the user takes no calls, and prefers the network box",
        ),
        (diverted && prefers_ue, Verdict::UeBox, "step 6: the user takes no calls, and prefers its own box"),
        (diverted && network, NETWORK_BOX, "step 7: the user takes no calls, and has the network box"),
        (diverted && ue, Verdict::UeBox, "step 8: the user takes no calls, and has its own box"),
        (
            unconditional || question.box_requested,
            Verdict::Unavailable,
            "step 9: only a box will do, and there is none",
        ),
        (question.barred, Verdict::Unavailable, "the user bars incoming sessions, and has no box"),
    ];
    match steps.into_iter().find(|(matches, ..)| *matches) {
        Some((_, verdict, reason)) => because(reason, verdict),
        None => because("nobody asked for a box", Verdict::Client),
    }
}

/// 7.3.2.2.5.2.
fn after_failure(question: &Question) -> Option<Verdict> {
    if question.box_rejected {
        because("the caller wants no box", Verdict::Unavailable)
    } else if !question.network_box_subscribed {
        because("the user has no network box", Verdict::Unavailable)
    } else if question.moment == Moment::Redirected {
        because("the user sent the call to the box", NETWORK_BOX)
    } else if question.network_box_rule == BoxRule::Refused {
        because("the user's rules refuse the network box", Verdict::Unavailable)
    } else {
        because("the user did not take the call", NETWORK_BOX)
    }
}
