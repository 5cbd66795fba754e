//! Whatever floor messages come, in whatever order and with whatever missing, at most one participant is
//! relayed, and the floor comes free. A lost message is one that a sequence leaves out.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use talkburst_media::floor::tbcp::Tbcp;

use crate::world::*;

#[derive(Clone, Debug)]
enum Action {
    Send(usize, Tbcp),
    Talk(usize, u16),
    /// Everyone sends one packet at the same moment.
    AllTalk,
    Wait(f64),
    LeaveAndReturn(usize),
}

fn action() -> impl Strategy<Value = Action> {
    let message = prop_oneof![
        4 => prop::option::of(0..4_u8).prop_map(|priority| Tbcp::Request { priority, time: None }),
        3 => prop::option::of(0..20_u16).prop_map(|last| Tbcp::Release { last }),
        1 => prop::sample::select(vec![Tbcp::QueueQuery, Tbcp::Idle, Tbcp::Granted { seconds: None, participants: None }]),
    ];
    prop_oneof![
        6 => (0..3_usize, message).prop_map(|(who, message)| Action::Send(who, message)),
        3 => (0..3_usize, 0..20_u16).prop_map(|(who, sequence)| Action::Talk(who, sequence)),
        4 => Just(Action::AllTalk),
        3 => (0.0..3.5).prop_map(Action::Wait),
        1 => (0..3_usize).prop_map(Action::LeaveAndReturn),
    ]
}

const MEDIA: &str = "m=audio $0 RTP/AVP 0\nm=application $2 udp TBCP\na=fmtp:TBCP queuing=1;tb_priority=3\n";

/// Follows what the server tells each participant: whether it holds the floor.
fn update(holds: &mut [bool; 3], calls: &[Call; 3]) {
    for (holds, call) in holds.iter_mut().zip(calls) {
        for message in call.floor_messages() {
            *holds = match message {
                Tbcp::Granted { .. } => true,
                Tbcp::Taken { .. } | Tbcp::Idle => false,
                _ => *holds,
            };
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 300, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn one_is_relayed_at_most_and_the_floor_always_frees(actions in prop::collection::vec(action(), 1..80)) {
        let world = World::with(|setup| {
            (setup.config.idle_session, setup.config.talk_seconds) = (None, 6);
            setup.user("bob").attributes.insert("floor".into(), "high".into());
            setup.user("cat").attributes.insert("floor".into(), "pre-emptive".into());
        });
        let (mut calls, mut holds) = (world.session_with(MEDIA), [false; 3]);
        for action in actions {
            let talks = match action {
                Action::Talk(who, sequence) => vec![(who, sequence)],
                Action::AllTalk => (0..3).map(|who| (who, 5)).collect(),
                Action::Send(who, message) => (calls[who].tbcp(message), Vec::new()).1,
                Action::Wait(seconds) => (world.wait(seconds), Vec::new()).1,
                Action::LeaveAndReturn(who) => {
                    calls[who].bye();
                    calls[who] = calls[who].peer.calls(calls[who].peer.invite(FIRE).media(MEDIA));
                    Vec::new()
                }
            };
            update(&mut holds, &calls);
            for (talker, sequence) in talks {
                calls[talker].talk(sequence);
                let expected: Vec<_> = (0..3).map(|listener| usize::from(holds[talker] && listener != talker)).collect();
                prop_assert_eq!(calls.iter().map(|call| call.heard().len()).collect::<Vec<_>>(), expected);
                update(&mut holds, &calls);
            }
            prop_assert!(holds.iter().filter(|holds| **holds).count() <= 1);
        }
        // The holder and both who may be queued each lapse in turn.
        world.wait(3.0 * 4.0);
        update(&mut holds, &calls);
        prop_assert_eq!((holds, world.network().core.sessions()[0].talker.clone()), ([false; 3], None));
    }
}
