//! Each verdict that the standard forbids is a failure, and the stock policy answers in its place.

use std::sync::Arc;

use serde_json::{Value, json};
use talkburst_policy::wit::*;
use talkburst_policy::{Ask, Facts, Host, Policy, PolicyOptions};

use crate::{Bench, NOW};

/// Gives one verdict, to whichever hook it fits.
struct Says(Value);

macro_rules! says {
    ($($hook:ident),*) => {
        impl Policy for Says {$(
            fn $hook(&self, _: &$hook::Question, _: &mut Host) -> Option<$hook::Verdict> {
                Some(serde_json::from_value(self.0.clone()).unwrap())
            }
        )*}
    };
}
says!(
    admission,
    answer_mode,
    box_routing,
    crisis_entity,
    floor_policy,
    media_limits,
    member_selection,
    qoe_authorization
);

fn out_of_bounds<Q: Ask + serde::de::DeserializeOwned>(cases: &[(Value, Value, &str)]) {
    for (question, verdict, cause) in cases {
        let bench = Bench::new(PolicyOptions::default());
        bench.plugins.add_native("p", Says(verdict.clone())).unwrap();
        let question: Q = serde_json::from_value(question.clone()).unwrap();
        assert!(bench.plugins.chain().decide(question, &(Arc::new(()) as Arc<dyn Facts>), NOW).is_ok());
        assert!(bench.failure().contains(cause), "{verdict}: {}", bench.failure());
        assert_eq!(&*bench.last().decider().unwrap().plugin, "stock");
    }
}

#[test]
fn answer_mode() {
    out_of_bounds::<answer_mode::Question>(&[
        (json!({"manual-required": true}), json!("automatic"), "requires a manual answer"),
        (json!({}), json!("forced"), "no override"),
        (json!({}), json!({"reject": "a\r\nVia: x"}), "line break"),
        (json!({}), json!({"reject": "a".repeat(257)}), "longer than"),
    ]);
}

#[test]
fn box_routing() {
    out_of_bounds::<box_routing::Question>(&[
        (json!({}), json!({"network-box": null}), "does not subscribe"),
        (json!({"network-box-subscribed": true}), json!({"network-box": "http://x"}), "not served"),
        (json!({}), json!("ue-box"), "no UE box"),
        (json!({"barred": true}), json!("client"), "bars"),
        (json!({"moment": "unanswered"}), json!("client"), "only the network box"),
    ]);
}

#[test]
fn qoe_authorization() {
    out_of_bounds::<qoe_authorization::Question>(&[
        (json!({}), json!({"grant": "premium"}), "higher"),
        (json!({"requested": "premium", "mandatory": true}), json!({"grant": "basic"}), "mandatory"),
    ]);
}

#[test]
fn crisis_entity() {
    out_of_bounds::<crisis_entity::Question>(&[
        (json!({}), json!({"invite": []}), "one to eight"),
        (json!({}), json!({"invite": ["desk"]}), "not served"),
        (json!({}), json!({"refuse": "\n"}), "line break"),
    ]);
}

#[test]
fn media_limits() {
    out_of_bounds::<media_limits::Question>(&[
        (json!({}), json!({"strip": {"parts": [0]}}), "no such part"),
        (json!({}), json!({"unsupported": ["text/plain\r\nX: y"]}), "not a media type"),
        (json!({}), json!({"unsupported": vec!["a/b"; 17]}), "more than 16"),
    ]);
}

#[test]
fn admission() {
    let full = |qoe: &str, essential: bool| json!({"invitation": {"qoe": qoe}, "situation": {"full-session": [{"essential": essential}]}});
    out_of_bounds::<admission::Question>(&[
        (full("basic", false), json!("admit"), "full"),
        (full("professional", false), json!({"displace": 0}), "does not outrank"),
        (full("government-use", true), json!({"displace": 0}), "essential"),
        (full("government-use", false), json!({"displace": 1}), "no such participant"),
        (json!({}), json!({"displace": 0}), "nobody to displace"),
        (json!({}), json!({"retry-after": 86_401}), "longer than a day"),
    ]);
}

#[test]
fn member_selection() {
    let group = || json!({"members": [{"address": "sip:a@x"}]});
    out_of_bounds::<member_selection::Question>(&[
        (group(), json!({"invite": ["sip:b@x"]}), "outside the group"),
        (group(), json!({"confine-to": ["sip:a@x", "sip:a@x"]}), "twice"),
    ]);
}

#[test]
fn floor_policy() {
    out_of_bounds::<floor_policy::Question>(&[
        (json!({}), json!({"talk-seconds": 0}), "zero"),
        (json!({"role": "dispatcher"}), json!({"highest-priority": "high"}), "pre-emptive"),
    ]);
}
